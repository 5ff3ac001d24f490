"""Whether the devices of a `shard_map` or a `pmap` will agree on a run's every decision.

They must wherever the objective has a collective, since each then waits for all the others.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxcg._base import manual
from jaxcg._base.manual import Axes
from jaxcg._compile import jaxprs

AGREEING = ("psum", "pmax", "pmin", "all_gather")  # these give every device the same result
COLLECTIVES = (*AGREEING, "all_to_all", "pbroadcast", "ppermute", "ragged_all", "reduce_scatter")

_DISAGREE = (
    "The objective has a collective over the mesh axis {}, but {} may differ between its devices, "
    "which would then take different steps and wait for each other for ever. For one fit to "
    "sharded data, use jax.shard_map with its default check_vma=True, and not pmap: give P() to "
    "x0, the bounds and the options, and reduce the whole loss with lax.pmean or lax.psum. For "
    "sharded parameters, call jaxcg under jax.jit, with no shard_map. For a fit on each device, "
    "move the collective out of the objective."
)


def _axes(equation: core.JaxprEqn) -> Axes:
    if not equation.primitive.name.startswith(COLLECTIVES):
        return frozenset()
    names = equation.params.get("axes", equation.params.get("axis_name", ()))
    return frozenset(names if isinstance(names, tuple | list) else [names])


def _differ(jaxpr: core.Jaxpr, inputs: list[bool], axis: Any) -> list[bool]:
    """Which outputs may differ along `axis`, if its constants and these `inputs` may."""
    differs = dict(zip(jaxpr.invars, inputs, strict=True))
    read = lambda atom: not isinstance(atom, core.Literal) and differs.get(atom, True)
    for equation in jaxpr.eqns:
        given = list(map(read, equation.invars))
        inner = list(core.jaxprs_in_params(equation.params))
        name = equation.primitive.name
        if name.startswith(AGREEING) and axis in _axes(equation):
            found = [False] * len(equation.outvars)
        elif (
            name not in ("scan", "while", "cond")
            and len(inner) == 1
            and len(inner[0].invars) == len(given)
        ):
            found = _differ(inner[0], given, axis)
        else:
            found = [any(given) or name == "axis_index"] * len(equation.outvars)
        differs.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def check_agreement(decisive: Callable[[Any], Any], x: Any) -> None:
    """`decisive(x)` is the value and its derivatives. `x` varies wherever the problem does."""
    if not manual.manual_axes():
        return
    jaxpr = jaxprs.trace(decisive, x).jaxpr
    equations = list(jaxprs.equations(jaxpr))
    constants = [True] * (len(jaxpr.invars) - len(jax.tree.leaves(x)))  # a newer JAX lists them
    inputs = constants + [False] * len(jax.tree.leaves(x))
    is_checked = any(one.primitive.name == "psum_invariant" for one in equations)
    for axis in manual.manual_axes() & frozenset().union(*map(_axes, equations)):
        if axis in manual.varying(x):
            raise ValueError(_DISAGREE.format(repr(axis), "the value, x0, a bound or an option"))
        if not is_checked and any(_differ(jaxpr, inputs, axis)):
            raise ValueError(_DISAGREE.format(repr(axis), "its value or its gradient"))
