"""Has XLA compile a stretch of small operations, loops included, as one CPU kernel.

Otherwise each operation is compiled and dispatched on its own, which costs far more than its
arithmetic. From JAX 0.12 on, XLA fuses small loops itself, by a mark on a call. For earlier
releases we set that mark. The code generator behind it knows only some operations and fails on
others, so it is set only on one CPU device, over listed operations on small arrays.
"""

import contextvars
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func as _func
from jax.extend.mlir.dialects import stablehlo as _stablehlo
from jax.interpreters import ad, batching, mlir

Out = TypeVar("Out")
func: Any = _func  # their stubs do not match what the dialects take
stablehlo: Any = _stablehlo

NEEDS_MARK = jax.__version_info__ < (0, 12)
MARK = {"xla_cpu_small_call": "true", "inlineable": "false"}
LARGEST = 4095  # entries in an array; XLA hands a longer sum to a library
LARGEST_MATRIX = 2**15  # entries in one that is only multiplied by vectors, or handed on
LONGEST = 2000  # operations; a longer kernel compiles more slowly than its parts, and on one core
DTYPES = frozenset(map(np.dtype, ["bool", "int8", "int16", "int32", "int64", "float32", "float64"]))
OPERATIONS = frozenset(
    """
    abs add add_any and atan atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call custom_vmap_call div dot_general
    dynamic_slice dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jaxcg_kernel jit le log log1p logistic lt max min mul ne neg not optimization_barrier
    or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
    rsqrt scan select_n shift_left shift_right_arithmetic sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)
HANDS_ON = frozenset({"custom_vmap_call", "jaxcg_kernel", "jit", "stop_gradient", "while"})

_kernel = core.Primitive("jaxcg_kernel")
_kernel.multiple_results = True
_within_one = contextvars.ContextVar("within_one", default=False)


@dataclasses.dataclass(frozen=True, repr=False)  # JAX takes a repr, and a jaxpr is slow to print
class _Body:
    """The operations of a kernel, as a function of the arrays that they closed over."""

    jaxpr: core.Jaxpr

    def __call__(self, *constants: Any) -> list[Any]:
        outputs = jax.core.eval_jaxpr(self.jaxpr, constants)  # which may be Python literals
        return [out if isinstance(out, jax.Array) else jnp.asarray(out) for out in outputs]


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        own = equation.primitive is _kernel
        for inner in (
            [equation.params["body"].jaxpr] if own else core.jaxprs_in_params(equation.params)
        ):
            yield from equations(inner)


def _is_within(limit: int, aval: Any) -> bool:
    size = math.prod(aval.shape)  # not an int if the shape is symbolic
    ordinary = aval.dtype in DTYPES and aval.sharding.mesh.empty
    return ordinary and isinstance(size, int) and 0 < size <= limit


def _is_simple(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    avals: list[Any] = [v.aval for v in (*equation.invars, *equation.outvars)]
    if name not in OPERATIONS:
        return False
    if name != "dot_general":
        limit = LARGEST_MATRIX if name in HANDS_ON else LARGEST
        return all(_is_within(limit, aval) for aval in avals)
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    vector, matrix = sorted(avals[:2], key=lambda aval: aval.ndim)
    of_a_vector = vector.ndim == len(summed) and not batched  # no library takes those
    limit = LARGEST_MATRIX if (vector.ndim, matrix.ndim) == (1, 2) else LARGEST
    small = _is_within(LARGEST, vector) and _is_within(LARGEST, avals[2])
    return of_a_vector and small and _is_within(limit, matrix)


def is_simple(jaxpr: core.Jaxpr) -> bool:
    """Whether kernels could do all the work of `jaxpr`."""
    on_cpu = jax.default_backend() == "cpu"
    return on_cpu and not jaxpr.effects and all(map(_is_simple, equations(jaxpr)))


def fits(jaxpr: core.Jaxpr) -> bool:
    """Whether `jaxpr` is short and simple enough to be one kernel."""
    return sum(1 for _ in equations(jaxpr)) <= LONGEST and is_simple(jaxpr)


def kernel(function: Callable[..., Out], *args: Any) -> Out:
    """`function(*args)`, as one kernel if it fits."""
    config: Any = jax.config  # simplified constants would become operands that we cannot see
    if not NEEDS_MARK or config.jax_disable_jit or config.jax_use_simplified_jaxpr_constants:
        return function(*args)
    closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    jaxpr = closed.jaxpr
    # What is only handed on stays outside, since a kernel would copy it, and it may be large.
    outputs = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    read = {
        v for equation in jaxpr.eqns for v in equation.invars if not isinstance(v, core.Literal)
    }
    made = [v for v in jaxpr.outvars if isinstance(v, core.Literal) or v not in outputs]
    used = [v for v in jaxpr.constvars if v in read]
    debug_info = jaxpr.debug_info.with_unknown_names()
    body = _Body(jaxpr.replace(constvars=used, outvars=made, debug_info=debug_info))
    constants = [outputs[v] for v in used]
    worthwhile = constants and made and fits(body.jaxpr)
    results = iter(_kernel.bind(*constants, body=body) if worthwhile else body(*constants))
    leaves = [
        next(results)
        if isinstance(v, core.Literal) or v not in outputs
        else jnp.asarray(outputs[v])
        for v in jaxpr.outvars
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _plainly(*constants: Any, body: _Body) -> list[Any]:
    return body(*constants)


def _differentiate(primals: Any, tangents: Any, *, body: _Body) -> Any:
    """As `jax.jvp` of the plain operations, but tangents that are known to be zero stay so."""
    with core.take_current_trace() as parent:
        trace = ad.JVPTrace(parent, core.TraceTag())
        given = [
            primal if type(tangent) is ad.Zero else ad.JVPTracer(trace, primal, tangent)
            for primal, tangent in zip(primals, tangents, strict=True)
        ]
        with core.set_current_trace(trace):
            pairs = [trace.to_primal_tangent_pair(output) for output in body(*given)]
    return [primal for primal, _ in pairs], [tangent for _, tangent in pairs]


def _batch(constants: Any, axes: Any, *, body: _Body) -> Any:
    outputs = kernel(jax.vmap(body, tuple(axes)), *constants)
    return outputs, [0] * len(outputs)


def _lower_on_cpu(context: Any, *operands: Any, body: _Body) -> Any:
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    if _within_one.get() or not alone or module.lowering_parameters.for_export:
        return mlir.lower_fun(body)(context, *operands)

    # XLA aborts on a parameter that it finds unused, or has replaced by a constant. So there is
    # one, a tuple from behind a barrier, and an entry of it is returned beside the results.
    packed = stablehlo.tuple(stablehlo.OptimizationBarrierOp(operands).results)
    kept = min(range(len(operands)), key=lambda i: context.avals_in[i].size)
    function = func.FuncOp("jaxcg_kernel", ([packed.type], []), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    token = _within_one.set(True)
    try:
        with ir.InsertionPoint(block := function.add_entry_block()):
            given = [stablehlo.get_tuple_element(*block.arguments, i) for i in range(len(operands))]
            results = [*mlir.lower_fun(body)(context, *given), given[kept]]
            func.return_(results)
    finally:
        _within_one.reset(token)
    signature = ir.FunctionType.get([packed.type], [result.type for result in results])
    function.attributes["function_type"] = ir.TypeAttr.get(signature)
    call = func.CallOp(function, [packed])
    mark: dict[str, Any] = {name: ir.StringAttr.get(value) for name, value in MARK.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(mark)
    return list(call.results)[:-1]


if NEEDS_MARK:
    _kernel.def_impl(_plainly)
    _kernel.def_abstract_eval(lambda *_, body: [v.aval for v in body.jaxpr.outvars])
    ad.primitive_jvps[_kernel] = _differentiate
    batching.primitive_batchers[_kernel] = _batch
    mlir.register_lowering(_kernel, mlir.lower_fun(_plainly))
    mlir.register_lowering(_kernel, _lower_on_cpu, platform="cpu")
