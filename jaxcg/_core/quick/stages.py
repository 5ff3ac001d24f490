"""The quick pass as a `Shortcut`, which a batch takes before the run."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.flow import Stages
from jaxcg._base.packing import Packing
from jaxcg._base.part import Part, all_hold, static
from jaxcg._base.tree import Tree
from jaxcg._compile import residuals
from jaxcg._compile.objective import Traced
from jaxcg._core.curvature.tolerances import without_a_run
from jaxcg._core.quick.certificate import is_plainly_a_minimum
from jaxcg._core.quick.iteration import Fit, Turn, first_turn, next_turn
from jaxcg._core.run.loop import Ending, Start
from jaxcg._core.run.stopping import Stopping
from jaxcg._core.spaces.box import Box
from jaxcg._core.status import Finding, Status

MOST_EVALUATIONS = 40  # a slower fit has large residuals or a curved valley, which need the run


class QuickPass(Part):
    """`squares` takes the user's own leaves. `valid` is that of the run's `Algorithm`."""

    squares: Traced
    box: Box
    stopping: Stopping
    valid: Array
    packing: Packing = static()

    def _at(self, x: Tree) -> tuple[Array, residuals.WithResiduals]:
        return self.squares(self.packing.unpack(x))

    def _fit(self, x: Tree) -> Fit:
        vector = flatten(x)
        of_vector = lambda v: flatten(self._at(unflatten(v, x))[1].residuals).astype(v.dtype)
        limits = list(zip(*self.box.flat_limits(x), strict=True))
        eps = tree.epsilon(jax.eval_shape(lambda: (x, self._at(x)[0])))
        tolerances = without_a_run(x, vector[0], eps, eps)
        return Fit(of_vector, limits if any(self.box.limits) else None, tolerances)

    def applies(self, start: Start) -> bool:
        """Whether JAX has the second derivatives that it needs."""
        second_order = lambda: residuals.second_order_if_possible(self._at, start.x)
        return bool(jax.eval_shape(second_order))

    def stages(self, start: Start) -> Stages:
        """It leaves room in the budget for its own test, and for the run to begin."""
        like = start.x
        fit = self._fit(like)
        n = tree.size(like)
        budget = jnp.minimum(self.stopping.max_evaluations - n - 1, MOST_EVALUATIONS)
        is_valid = self.valid & all_hold(self.stopping.conditions())

        def is_stepping(now: Turn) -> Array:
            has_room = (now.evaluations < budget) & (now.iterations < self.stopping.max_iterations)
            return now.goes_on & has_room

        def result(last: Turn) -> tuple[Array, Ending, Start]:
            x = unflatten(jnp.stack(last.at.x), like)
            expansion: Any = residuals.second_order_if_possible(self._at, x)
            value, (_, aux) = self._at(x)
            ending = Ending(
                x=x,
                value=value,
                grad=unflatten(jnp.stack(last.at.grad), like),
                aux=aux,
                status=jnp.int32(Status.CONVERGED),
                iterations=last.iterations,
                gradient_evaluations=last.evaluations + n,
                value_evaluations=jnp.int32(0),
                finding=jnp.int32(Finding.MINIMUM),
            )
            has_begun = jnp.isfinite(last.at.value)
            counts = last.iterations, last.evaluations
            firsts = (jnp.where(has_begun, last.first_value, 0), last.first_norm)
            later = Start(tree.where(has_begun, x, like), *firsts, *counts)
            return is_plainly_a_minimum(fit, last, expansion), ending, later

        return Stages(
            begin=lambda: first_turn(fit, list(flatten(like)), is_valid),
            is_stepping=is_stepping,
            step=lambda now: next_turn(fit, now),
            settle=lambda now: now,
            is_live=is_stepping,
            result=result,
        )
