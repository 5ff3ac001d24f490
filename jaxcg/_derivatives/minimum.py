"""What is measured of a minimum before any system is solved with its Hessian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import Flow
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import TracedObjective
from jaxcg._core.box import Box
from jaxcg._core.convergence import saddle
from jaxcg._core.convergence.stage import run_stage
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._core.status import Finding
from jaxcg._core.stopping import UNLIMITED
from jaxcg._derivatives import gauge, polish, scaling
from jaxcg._derivatives.linear import Operator, norm
from jaxcg._derivatives.modes import hessian_of
from jaxcg._derivatives.scaling import Scaling


class Ending(NamedTuple):
    """How a run has ended."""

    converged: Array
    examined: Array  # whether it has looked for a saddle itself
    suspected: Array  # whether it may have been held on one, for all that its path shows
    start: Tree
    decrease: Array
    evaluations: Array
    grad: Tree


class Minimum(NamedTuple):
    x: Tree
    grad: Tree
    nearby: Tree  # a point that might as well be the minimum, for all that is known
    scaling: Scaling
    null_rows: Tree  # the variables whose rows of the Hessian are only the error in x
    zero: Array  # the scaled curvature that the error in x could explain
    uses_metric: Array  # whether the run's preconditioner knows the variables' units
    sound: Array  # whether x is near a stationary point, and that is no saddle


def preconditioner(scaling: Scaling, inverse: Operator, uses_metric: Array) -> Operator:
    return lambda r: tree.where(uses_metric, scaling.of_inverse(inverse)(r), r)


class _WithoutAux(NamedTuple):
    objective: TracedObjective

    def __call__(self, x: Tree) -> tuple[Array, Any]:
        return self.objective(x)[0], None

    def with_grad(self, x: Tree) -> tuple[tuple[Array, Any], Tree]:
        (value, _), grad = self.objective.with_grad(x)
        return (value, None), grad


def measure(
    objective: TracedObjective,
    box: Box,
    inverse: Operator,
    x: Tree,
    value: Array,
    ending: Ending,
    goal: Array,
    limit: Array,
) -> Minimum:
    """Find the units, polish `x` until its relative error is `goal`, and look for a saddle.

    No linear solve takes more than `limit` steps. The point of a run that failed is not moved.
    """

    def evaluate(x: Tree) -> Centre:
        (value, _), grad = objective.with_grad(x)
        return Centre(box, x, value, box.finite(grad, x))

    def hessian_at(x: Tree) -> Operator:
        return hessian_of(lambda x: tree.conj(objective.with_grad(x)[1]), x, objective.forward)

    first = Centre(box, x, value, ending.grad)
    tolerances = Tolerances(
        value=abs(value).astype(ending.decrease.dtype),
        decrease=ending.decrease,
        stalling=jnp.array(False),
        eps=tree.epsilon((x, value)),
    )
    hessian = hessian_at(x)
    slopes = scaling.measure(objective, hessian, first, tolerances)
    sharp, null_rows = scaling.sharpened(
        Scaling(slopes.scales.units, x), lambda v: first.tangent(hessian(first.tangent(v)))
    )
    uses_metric = scaling.knows_the_units(sharp, inverse, first.tangent)
    polisher = polish.Polisher(
        evaluate=evaluate,
        hessian_at=hessian_at,
        precondition=preconditioner(sharp, inverse, uses_metric),
        scaling=sharp,
        tolerances=tolerances,
        norm2=norm(sharp.over(first.tangent(x))) ** 2,
        goal=goal,
        limit=jnp.where(ending.converged, limit, 0),
    )
    polished, held, stays = gauge.polish_in_a_gauge(polisher, first)
    centre = polished.centre

    wanted = ending.converged & ~ending.examined
    given = None, wanted, ending.evaluations, ending.start, ending.suspected
    budget = jnp.int32(UNLIMITED)
    _, searched = run_stage(
        _WithoutAux(objective), Flow(), saddle.STAGE, centre, budget, tolerances, slopes, *given
    )
    left = sharp.times(polished.step)
    settled = norm(polished.step) <= polish.NEAR * polisher.size
    settled &= polished.tries < polish.MOST_STEPS
    # Had it slid along a symmetry, the derivative would be that of another minimum.
    slid = lambda null, new, old: null & (abs(new - old) > polish.NEAR / 10 * abs(old))
    stays &= ~tree.any_true(jax.tree.map(slid, centre.tangent(null_rows), centre.x, x))
    settled &= ~polish.meets_a_bound(centre, left) & stays
    return Minimum(
        x=centre.x,
        grad=centre.grad,
        nearby=centre.moved_by(left),
        scaling=gauge.with_units(polisher, sharp, held, x),
        null_rows=jax.tree.map(jnp.logical_or, null_rows, held),
        zero=polisher.zero(jnp.where(ending.converged, polished.slope, 0)),
        uses_metric=uses_metric,
        sound=settled & (searched.finding == Finding.PASSED.value),
    )
