"""Lowers a kernel to a call with XLA's private mark."""

from typing import Any

from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as _func
from jax.extend.mlir.dialects import stablehlo as _stablehlo
from jax.interpreters import mlir

func: Any = _func  # their stubs do not match what the dialects take
stablehlo: Any = _stablehlo

MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}


def plain_call(context: Any, *operands: Any, body: core.Jaxpr) -> Any:
    return mlir.core_call_lowering(context, *operands, name="jaxcg", call_jaxpr=body)


def marked_call(context: Any, *operands: Any, body: core.Jaxpr) -> Any:
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if not alone or module.lowering_parameters.for_export:
        return plain_call(context, *operands, body=body)

    # XLA aborts on a parameter that it finds unused, or has replaced by a constant. So there is
    # one, a tuple from behind a barrier, and an entry of it is returned beside the results.
    packed = stablehlo.tuple(stablehlo.OptimizationBarrierOp(operands).results)
    kept = min(range(len(operands)), key=lambda i: context.avals_in[i].size)
    function = func.FuncOp("jaxcg_kernel", ([packed.type], []), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        given = [stablehlo.get_tuple_element(*block.arguments, i) for i in range(len(operands))]
        results = [*plain_call(context, *given, body=body), given[kept]]
        func.return_(results)
    signature = ir.FunctionType.get([packed.type], [result.type for result in results])
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    call = func.CallOp(function, [packed])
    mark: dict[str, Any] = {name: ir.StringAttr.get(value) for name, value in MARK.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(mark)
    return list(call.results)[:-1]
