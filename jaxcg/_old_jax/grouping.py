"""Finds the stretches of simple operations in a program, and makes each a kernel."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxcg._old_jax.mark import marked_call, plain_call
from jaxcg._old_jax.simple import Lengths

Out = TypeVar("Out")

SHORTEST = 12  # operations in a kernel; XLA fuses fewer well enough
LONGEST = 400  # a longer kernel compiles more slowly than its parts, and on one core
LONGEST_WHOLE = 1500  # of one loop or call, which is still worth a kernel for the time that it runs

_kernel = core.Primitive("jaxcg_kernel")
_kernel.multiple_results = True


@dataclasses.dataclass
class _Stage:
    """Simple equations, and then the others that need their results."""

    simple: list[core.JaxprEqn] = dataclasses.field(default_factory=list)
    others: list[core.JaxprEqn] = dataclasses.field(default_factory=list)


def _variables(atoms: Sequence[Any]) -> list[core.Var]:
    return [atom for atom in atoms if not isinstance(atom, core.Literal)]


def _stages(jaxpr: core.Jaxpr, lengths: Lengths) -> list[_Stage]:
    """Each equation goes as early as it can, to make few stages. Effects keep their order."""
    stages: dict[int, _Stage] = collections.defaultdict(_Stage)
    made_in: dict[core.Var, tuple[int, bool]] = {}
    last_effect = 0
    for equation in jaxpr.eqns:
        simple = lengths.of_equation(equation) <= LONGEST_WHOLE
        sources = [made_in[v] for v in _variables(equation.invars) if v in made_in]
        index = max((index + (simple and not too) for index, too in sources), default=0)
        if equation.effects:
            index = last_effect = max(index, last_effect)
        (stages[index].simple if simple else stages[index].others).append(equation)
        made_in.update(dict.fromkeys(equation.outvars, (index, simple)))
    return [stages[index] for index in sorted(stages)]


def _stretches(
    equations: list[core.JaxprEqn], lengths: Lengths
) -> Iterator[tuple[list[core.JaxprEqn], float]]:
    """Consecutive equations, with their length. Only a single one may exceed `LONGEST`."""
    stretch: list[core.JaxprEqn] = []
    total = 0.0
    for equation in equations:
        length = lengths.of_equation(equation)
        if total + length > LONGEST:
            yield stretch, total
            stretch = []
            total = 0.0
        stretch.append(equation)
        total += length
    yield stretch, total


def _as_kernel(
    stretch: list[core.JaxprEqn], within: core.Jaxpr, uses: collections.Counter[core.Var]
) -> list[core.JaxprEqn]:
    reads = collections.Counter(v for one in stretch for v in _variables(one.invars))
    made = dict.fromkeys(v for one in stretch for v in one.outvars)
    inputs: list[Any] = [v for v in reads if v not in made]
    outputs = [v for v in made if uses[v] > reads[v]]
    if not inputs or not outputs:
        return stretch
    body = within.replace(
        constvars=[],
        invars=inputs,
        outvars=outputs,
        eqns=stretch,
        effects=core.no_effects,
        debug_info=within.debug_info.with_unknown_names(),
    )
    params = {"body": body}
    return [stretch[0].replace(invars=inputs, outvars=outputs, primitive=_kernel, params=params)]


def _grouped_within(equation: core.JaxprEqn, lengths: Lengths) -> core.JaxprEqn:
    """The solver's loops and branches get kernels. A call, such as the objective, stays whole."""

    def grouped(closed: Any) -> Any:
        return core.ClosedJaxpr(_grouped(closed.jaxpr, lengths), closed.consts)

    params = dict(equation.params)
    if equation.primitive.name == "while":
        params["body_jaxpr"] = grouped(params["body_jaxpr"])
    elif equation.primitive.name == "cond":
        params["branches"] = tuple(map(grouped, params["branches"]))
    return equation.replace(params=params)


def _grouped(jaxpr: core.Jaxpr, lengths: Lengths) -> core.Jaxpr:
    uses = collections.Counter(_variables(jaxpr.outvars))
    uses.update(v for equation in jaxpr.eqns for v in _variables(equation.invars))
    equations = []
    for stage in _stages(jaxpr, lengths):
        for stretch, length in _stretches(stage.simple, lengths):
            equations += _as_kernel(stretch, jaxpr, uses) if length >= SHORTEST else stretch
        equations += [_grouped_within(equation, lengths) for equation in stage.others]
    return jaxpr.replace(eqns=equations)


def _has_kernels() -> bool:
    config: Any = jax.config  # simplified constants would become operands that we cannot see
    plain = config.jax_disable_jit or config.jax_use_simplified_jaxpr_constants
    return not plain and jax.default_backend() == "cpu"


def _as_arrays(outputs: Sequence[Any]) -> list[Any]:
    """The outputs of a jaxpr may be Python literals."""
    return [out if isinstance(out, jax.Array) else jnp.asarray(out) for out in outputs]


def _evaluate(*operands: Any, body: core.Jaxpr) -> list[Any]:
    return _as_arrays(jax.core.eval_jaxpr(body, [], *operands))


def in_kernels(function: Callable[..., Out], *args: Any) -> Out:
    """`function(*args)`, with its small operations in as few kernels as can hold them."""
    if not _has_kernels():
        return function(*args)
    closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
    outputs = jax.core.eval_jaxpr(_grouped(closed.jaxpr, Lengths()), closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), _as_arrays(outputs))


def _differentiate(primals: Any, tangents: Any, *, body: core.Jaxpr) -> Any:
    """As `jax.jvp` of the plain operations, but tangents that are known to be zero stay so."""
    with core.take_current_trace() as parent:
        trace = ad.JVPTrace(parent, core.TraceTag())
        given = [
            primal if type(tangent) is ad.Zero else ad.JVPTracer(trace, primal, tangent)
            for primal, tangent in zip(primals, tangents, strict=True)
        ]
        with core.set_current_trace(trace):
            pairs = [trace.to_primal_tangent_pair(out) for out in _evaluate(*given, body=body)]
    return [primal for primal, _ in pairs], [tangent for _, tangent in pairs]


def _batch(operands: Any, axes: Any, *, body: core.Jaxpr) -> Any:
    """A result that no batched operand leads to stays unbatched, as it would outside a kernel."""
    batched = {v for v, axis in zip(body.invars, axes, strict=True) if axis is not None}
    for equation in body.eqns:
        if batched.intersection(_variables(equation.invars)):
            batched.update(equation.outvars)
    out_axes = [0 if v in batched else None for v in body.outvars]
    evaluate = jax.vmap(functools.partial(_evaluate, body=body), tuple(axes), out_axes)
    return in_kernels(evaluate, *operands), out_axes


_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(lambda *_, body: [v.aval for v in body.outvars])
ad.primitive_jvps[_kernel] = _differentiate
batching.primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, plain_call)
mlir.register_lowering(_kernel, marked_call, platform="cpu")
