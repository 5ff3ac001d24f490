"""Residuals so small that their squares would underflow, as fluxes of 1e-20 do in float32.

The run sees them multiplied by a power of two, which is one for data of any ordinary size.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcg._base import ranges, tree
from jaxcg._base.flow import only_if
from jaxcg._base.packing import Packing
from jaxcg._base.tree import Tree
from jaxcg._core.run.loop import Ending
from jaxcg._core.state import State
from jaxcg._solve.bounds import Bounds, box_for
from jaxcg._solve.given import Given

Reached = TypeVar("Reached", State, Ending)


class Magnified(NamedTuple):
    factor: Array
    evaluations: Array  # that it took to choose

    def given(self, user: Given) -> Given:
        return user._replace(data=[*user.data, self.factor])

    def undone(self, state: Reached) -> Reached:
        """`state`, as the user's own objective has it."""
        back = lambda v: tree.scale(1 / self.factor, tree.scale(1 / self.factor, v))
        if isinstance(state, State):
            state = state._replace(
                course=state.course._replace(grad_norm=back(state.course.grad_norm))
            )
        return state._replace(
            value=back(state.value),
            grad=back(state.grad),
            value_evaluations=state.value_evaluations + self.evaluations,
        )


def may_underflow(user: Given, x: Tree) -> bool:
    """The range of float64 has room for the square of any measurement."""
    return user.is_squares and tree.scalar_dtype(x) == jnp.float32


def magnified(user: Given, x: Tree, bounds: Bounds | None, affordable: Array) -> Magnified:
    """The largest residual at `x` is raised to the fourth root of the least normal number."""
    one = Magnified(jnp.ones((), tree.scalar_dtype(x)), jnp.int32(0))
    data = one.given(user).data

    def measured(one: Magnified) -> Magnified:
        inside = box_for(bounds, x, Packing()).retract(x)
        inside = inside if user.retract is None else user.retract(inside, data)
        _, (residuals, _) = user.objective(inside, data)
        largest = tree.max_abs(residuals).astype(one.factor.dtype)
        wanted = tree.ratio(ranges.smallest(largest.dtype, 1 / 4), largest)
        factor = jnp.where(wanted > 1, jnp.ldexp(one.factor, jnp.frexp(wanted)[1]), 1)
        return tree.stop_gradient(Magnified(factor, one.evaluations + 1))

    return only_if(affordable, measured, one)
