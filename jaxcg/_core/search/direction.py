"""The direction, `d = -M⁻¹g + β d₋`, and the one place that takes inner products for it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import ranges, tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow
from jaxcg._base.metric import Metric, Secant, Site
from jaxcg._base.products import Products
from jaxcg._base.roles import BETA, RESTART
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.state import Direction, DirectionScalars, Point, State, Step, direction_of
from jaxcg.restart import Reason

GUESS_BLEND = 1 / 3  # the weight of the last decrease in the geometric mean; chosen by measurement
GUESS_SPREAD = 1e4  # how far apart the two estimates of the next step are allowed to be


def can_search(slope: Array, generalized: Array | bool) -> Array:
    """Whether a line search can make use of a direction whose `g·d` is `slope`."""
    return (slope < 0) | ((slope > 0) & generalized)


def _unit(norm: Array) -> Array:
    """One, or `1 / norm` when products of such gradients could leave the range of the dtype."""
    safe = ranges.largest(norm.dtype, 1 / 4)
    extreme = 1 / (4 * ranges.smallest(norm.dtype))
    ordinary = (norm < safe) & (norm > 1 / safe)
    return lax.stop_gradient(1 / jnp.where(ordinary, 1, jnp.clip(norm, 1 / extreme, extreme)))


class _Gradient(NamedTuple):
    """A gradient as the metric sees it, within the directions that the space allows."""

    z: Tree  # M⁻¹g
    gg: Array  # g·M⁻¹g, times `unit`
    unit: Array
    norm: Array  # max|g|, of the projected gradient
    indefinite: Array  # whether a learned metric had to be left out


def _precondition(algorithm: Algorithm, memory: Any, x: Tree, grad: Tree) -> _Gradient:
    """Apply the metric to a gradient. Where M proves not to be positive definite, leave it out."""
    metric = algorithm.metric
    space = algorithm.space
    size = tree.max_abs(grad)
    unit = _unit(size)  # of the whole gradient, since `unit` multiplies all of it
    plain = tree.conj(space.free_gradient(grad, x))
    z = space.project(metric.descent(memory, x, plain), x, grad)
    gg = tree.slope(grad, z, unit)
    projected = space.projected_gradient(grad, x)
    norm = size if projected is grad else tree.max_abs(projected)
    if metric.is_definite:
        return _Gradient(z=z, gg=gg, unit=unit, norm=norm, indefinite=jnp.array(False))
    positive = (gg > 0) & jnp.isfinite(gg)
    return _Gradient(
        z=tree.where(positive, z, plain),
        gg=jnp.where(positive, gg, tree.slope(grad, plain, unit)),
        unit=unit,
        norm=norm,
        indefinite=~positive & (norm > 0) & metric.learns,
    )


def _first_guess(x_size: Array, d_size: Array, value: Array, gg: Array, unit: Array) -> Array:
    """A step as long as x itself; at x = 0, one that would bring a parabola's value to zero."""
    by_value = ratio(2 * abs(value) * unit, gg)
    guess = jnp.where(x_size > 0, ratio(x_size, d_size), by_value)
    return jnp.where((guess > 0) & jnp.isfinite(guess), guess, ratio(1.0, d_size, 1.0))


def steepest_descent(algorithm: Algorithm, memory: Any, x: Tree, grad: Tree) -> Direction:
    """`d = -M⁻¹g`, with a guess of α = 1."""
    z, gg, unit, norm, _ = _precondition(algorithm, memory, x, grad)
    zero = jnp.zeros_like(norm)
    scalars = DirectionScalars(
        unit=unit,
        grad_norm=norm,
        gg=gg,
        gd=-gg,
        dd=gg,
        beta=zero,
        reason=jnp.int32(Reason.NONE),
        since_restart=zero,
        bend=zero,
        guess=jnp.ones_like(norm),
        last_change=zero,
    )
    return algorithm.space.feasible(Direction(grad, tree.negate(z), scalars), x)


def initial_direction(
    algorithm: Algorithm, memory: Any, x: Tree, value: Array, grad: Tree, flow: Flow
) -> Direction:
    """Steepest descent, with a first step for a run that knows nothing of the curvature."""
    direction = steepest_descent(algorithm, memory, x, grad)
    return as_first_direction(algorithm, direction, x, value, flow)


def as_first_direction(
    algorithm: Algorithm, direction: Direction, x: Tree, value: Array, flow: Flow
) -> Direction:
    """A `direction` of steepest descent, with the scalars of the first one in a run."""
    gg = direction.scalars.gg
    unit = direction.scalars.unit
    sizes = tree.max_abs(x), tree.max_abs(direction.vector)
    guess = flow.scalars(_first_guess, *sizes, value, gg, unit)
    grad = algorithm.space.free_gradient(direction.grad, x)
    scalars = direction.scalars._replace(
        guess=algorithm.metric.first_step(guess, x, grad, gg, unit),
        reason=jnp.int32(Reason.NONE),
        last_change=jnp.zeros_like(gg),
    )
    return direction._replace(scalars=scalars)


def expected_gain(algorithm: Algorithm, state: State) -> Array:
    """What the run expects of its next step. It may have missed a variable, so this is no proof."""
    step = jnp.where(algorithm.metric.is_trusted(state.pairs), 1, state.course.guess)
    gain = abs(state.course.gd) * step / state.course.unit
    return jnp.where(state.value > 0, jnp.minimum(gain, state.value.astype(gain.dtype)), gain)


def _site(algorithm: Algorithm, here: Point) -> Site:
    return Site(here.measured, project=lambda v: algorithm.space.project(v, here.x, here.grad))


def first_memory(algorithm: Algorithm, empty: Any, here: Point) -> Any:
    """The metric's memory for a run that starts `here`."""
    grad = algorithm.space.free_gradient(here.grad, here.x)
    return algorithm.metric.start(empty, here.x, grad, _site(algorithm, here))


def learn(algorithm: Algorithm, memory: Any, old: Direction, step: Step, here: Point) -> Any:
    """The metric's memory after `step` along `old`, which has led `here`."""
    scalars = old.scalars
    change, gd = algorithm.space.secant(old, here)
    # One failure may only have shown the noise in the value, which the next search allows for.
    stuck = step.failed & (step.step == 0)
    failed_before = scalars.reason == Reason.FAILED_SEARCH.value
    secant = Secant(
        x=here.x,
        step=step.step,
        direction=old.vector,
        change=change,
        expected=gd * ratio(gd, scalars.gg) / scalars.unit,
        iterations=here.iterations,
        misled=(stuck & failed_before) | (scalars.reason == Reason.INDEFINITE.value),
        outdates=algorithm.space.turns(old.vector, step.step, here.x),
        bend=step.bend,
        site=_site(algorithm, here),
    )
    return algorithm.metric.learn(memory, secant)


def _products(
    metric: Metric, old: Direction, step: Step, new: _Gradient, iterations: Array, flow: Flow
) -> Products:
    # The two signs cancel. They keep XLA from storing a broadcast `unit` that is used twice.
    cross = -tree.slope(old.grad, new.z, -new.unit)
    # In a new metric nothing stays conjugate, even on a parabola.
    bend = jnp.ones_like(step.bend) if metric.learns else step.bend
    size = float(tree.size(old.grad))

    def in_one_unit(last: DirectionScalars) -> Products:
        rescale = new.unit / last.unit
        return Products(
            gg=new.gg,
            gg_old=last.gg * rescale,
            cross=cross,
            gd=step.gd * rescale,
            gd_old=last.gd * rescale,
            dd=last.dd * rescale,
            beta_old=last.beta,
            distance=abs(step.step) * jnp.sqrt(last.dd) / jnp.sqrt(last.unit),
            k=iterations.astype(cross.dtype) + 1,
            since_restart=last.since_restart + 1,
            size=jnp.asarray(size, cross.dtype),
            bend=jnp.maximum(last.bend, bend),
        )

    return flow.scalars(in_one_unit, old.scalars)


def _next_guess(p: Products, step: Array, gd: Array, dd: Array) -> Array:
    """A blend of the steps that would repeat the last curvature and the last decrease."""
    by_decrease = abs(step * ratio(p.gd_old, gd))
    by_curvature = step * ratio(p.dd, p.dy) * ratio(abs(gd), dd)
    spread = jnp.clip(ratio(by_decrease, by_curvature), 1 / GUESS_SPREAD, GUESS_SPREAD)
    return jnp.where(by_curvature > 0, by_curvature * spread**GUESS_BLEND, by_decrease)


def _choose_beta(
    algorithm: Algorithm, p: Products, old: DirectionScalars, step: Step, new: _Gradient
) -> DirectionScalars:
    """Ask the rules for β, and restart if they say so or if their direction is of no use."""
    beta = BETA.scalar(algorithm.beta, p, p.gg.dtype)
    # Where β is the constant zero, these selections let XLA drop all that only β needs.
    gd = jnp.where(beta == 0, -p.gg, beta * p.gd - p.gg)
    dd = jnp.where(beta == 0, p.gg, p.gg - beta * (2 * p.gd - beta * p.dd))
    uphill = ~can_search(gd, algorithm.searcher.generalized) | (dd <= 0)
    reason = first_of(
        (new.indefinite, Reason.INDEFINITE),
        (step.failed, Reason.FAILED_SEARCH),
        (RESTART.scalar(algorithm.restart, p, bool), Reason.RULE),
        (~jnp.isfinite(gd) | ~jnp.isfinite(dd), Reason.NON_FINITE),
        ((p.gg > 0) & uphill, Reason.UPHILL),
        otherwise=Reason.NONE,
    )
    restarts = reason != Reason.NONE.value
    gd = jnp.where(restarts, -p.gg, gd)
    dd = jnp.where(restarts, p.gg, dd)
    guess = _next_guess(p, step.step, gd, dd)
    return DirectionScalars(
        unit=new.unit,
        grad_norm=new.norm,
        gg=p.gg,
        gd=gd,
        dd=dd,
        beta=jnp.where(restarts, 0, beta),
        reason=reason,
        since_restart=jnp.where(restarts, 0, p.since_restart),
        bend=jnp.where(restarts, 0, p.bend),
        guess=jnp.where((guess > 0) & jnp.isfinite(guess), guess, old.guess),
        last_change=step.step / old.unit * old.gd,
    )


def next_direction(
    algorithm: Algorithm, memory: Any, old: Direction, step: Step, here: Point, flow: Flow
) -> tuple[Direction, Products]:
    """The direction after `step` along `old`, which has led `here`."""
    with algorithm.space.reductions(step.step, here.grad):
        last, step = algorithm.space.transport(old, step, here)
        new = _precondition(algorithm, memory, here.x, here.grad)
        products = _products(algorithm.metric, last, step, new, here.iterations, flow)
    scalars = flow.scalars(
        _choose_beta, algorithm, products, old.scalars, step, new._replace(z=None)
    )
    steepest = tree.negate(new.z)
    conjugate = tree.move(steepest, scalars.beta, last.vector)
    conjugate = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), conjugate)
    vector = tree.where(scalars.beta == 0, steepest, conjugate)
    direction = Direction(grad=here.grad, vector=vector, scalars=scalars)
    return algorithm.space.feasible(direction, here.x), products


def descent_after(algorithm: Algorithm, state: State, step: Step, here: Point, flow: Flow) -> Array:
    """`-g·d / g·g` of the direction that the rules would give after `step`, with no safeguard."""
    old = direction_of(state)
    memory = learn(algorithm, state.pairs, old, step, here)
    new = _precondition(algorithm, memory, here.x, here.grad)
    p = _products(algorithm.metric, old, step, new, here.iterations, flow)
    descent = 1 - BETA.scalar(algorithm.beta, p, p.gg.dtype) * ratio(p.gd, p.gg)
    restarts = RESTART.scalar(algorithm.restart, p, bool) | (p.gg == 0)
    return lax.stop_gradient(jnp.where(restarts, 1, descent))
