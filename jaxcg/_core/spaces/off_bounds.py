"""Jacobians on a bound where a slope is infinite, as that of `√x` is at zero.

Forward mode multiplies that slope by the zero tangents of the other variables, which makes all of
the Jacobian NaN. It is then taken again, a rounding inside the bounds.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import while_loop
from jaxcg._base.part import Part
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Expansion
from jaxcg._core.spaces.box import Box


class _OffBounds(Part):
    """`function` gives a `FirstOrder` or a `SecondOrder`. Its value is always that of `x`."""

    function: Callable[[Tree], Any]
    box: Box

    def __call__(self, x: Tree) -> Any:
        def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            count, old = carry
            new = self.function(tree.where(count == 0, x, self.box.just_inside(x)))
            kept = {name: old._asdict()[name] for name in {"value", "aux"} & set(new._fields)}
            new = tree.where(count == 0, new, new._replace(**kept))
            return jnp.where(jnp.isfinite(jnp.sum(new.rows)), 2, count + 1), new

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.function, x))
        return while_loop(lambda carry: carry[0] < 2, turn, (jnp.int32(0), nothing))[1]


def off_bounds(expansion: Expansion, box: Box) -> Expansion:
    first_order = _OffBounds(expansion.first_order, box)
    return Expansion(first_order, expansion.second_order, expansion.residuals)
