"""The direction, `d = -M⁻¹g + β d₋`, and the one place that takes inner products for it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow
from jaxcg._base.metric import Metric, Secant
from jaxcg._base.products import Products, Rule
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.bounds import Box
from jaxcg._core.state import DirectionScalars, State, Step
from jaxcg.precondition._rescaled import first_scales
from jaxcg.restart import Reason

FIRST_SHARE = 0.01  # of x, by which a learned metric moves first, to find the nearest well
GUESS_BLEND = 1 / 3  # the weight of the last decrease in the geometric mean; chosen by measurement
GUESS_SPREAD = 1e4  # how far apart the two estimates of the next step are allowed to be


class Direction(NamedTuple):
    """A direction `d`, with the gradient that it was made from and its scalars."""

    grad: Tree
    vector: Tree
    scalars: DirectionScalars


def direction_of(state: State) -> Direction:
    return Direction(grad=state.grad, vector=state.direction, scalars=state.course)


def can_search(slope: Array, generalized: Array | bool) -> Array:
    """Whether a line search can make use of a direction whose `g·d` is `slope`."""
    return (slope < 0) | ((slope > 0) & generalized)


def _unit(norm: Array) -> Array:
    """One, or `1 / norm` when products of such gradients could leave the range of the dtype."""
    exponent = jnp.finfo(norm.dtype).maxexp
    safe = 2.0 ** (exponent // 4)
    extreme = 2.0 ** (exponent - 4)
    ordinary = (norm < safe) & (norm > 1 / safe)
    return lax.stop_gradient(jnp.where(ordinary, 1, 1 / jnp.clip(norm, 1 / extreme, extreme)))


class Point(NamedTuple):
    """Where a step has ended."""

    x: Tree
    grad: Tree
    iterations: Array  # the number of that step


class _Gradient(NamedTuple):
    """A gradient as the metric sees it, less the variables that are held on a bound."""

    z: Tree  # M⁻¹g
    gg: Array  # g·M⁻¹g, times `unit`
    unit: Array
    norm: Array  # max|g|, of the projected gradient
    indefinite: Array  # whether a learned metric had to be left out


def _precondition(algorithm: Algorithm, memory: Any, x: Tree, grad: Tree) -> _Gradient:
    """Apply the metric to a gradient. Where M proves not to be positive definite, leave it out."""
    metric = algorithm.metric
    box = algorithm.box
    free = box.without_held(grad, x, grad)
    size = tree.max_abs(grad)  # of the whole gradient, since `unit` multiplies all of it
    unit = _unit(size)
    plain = tree.conj(free)
    z = box.without_held(metric.apply(memory, plain), x, grad)
    gg = tree.slope(grad, z, unit)
    positive = jnp.array(True)
    if not metric.is_contraction:
        positive = (gg > 0) & jnp.isfinite(gg)
        z = tree.where(positive, z, plain)
        gg = jnp.where(positive, gg, tree.slope(grad, plain, unit))
    norm = tree.max_abs(box.projected(grad, x)) if box.bounded else size
    indefinite = ~positive & (norm > 0) & metric.learns
    return _Gradient(z=z, gg=gg, unit=unit, norm=norm, indefinite=indefinite)


def _within_bounds(box: Box, x: Tree, direction: Direction) -> Direction:
    """Drop the entries that point out of the box. They were uphill, so the slope only steepens."""
    if not box.bounded:
        return direction
    vector = box.feasible(direction.vector, x)
    gd = tree.slope(direction.grad, vector, direction.scalars.unit)
    return direction._replace(vector=vector, scalars=direction.scalars._replace(gd=gd))


def _first_guess(x_size: Array, d_size: Array, value: Array, gg: Array, unit: Array) -> Array:
    """A step as long as x itself; at x = 0, one that would bring a parabola's value to zero."""
    by_value = ratio(2 * abs(value) * unit, gg)
    guess = jnp.where(x_size > 0, ratio(x_size, d_size), by_value)
    return jnp.where((guess > 0) & jnp.isfinite(guess), guess, ratio(1.0, d_size, 1.0))


def _cautious(guess: Array, box: Box, x: Tree, grad: Tree, gg: Array, unit: Array) -> Array:
    """The `guess`, cut down to a step that gains what moving x by `FIRST_SHARE` would."""
    leverage = tree.leverage(box.without_held(grad, x, grad), x, unit)
    step = ratio(FIRST_SHARE * leverage, gg)
    return jnp.where((step > 0) & (step < guess), step, guess)


def in_first_units(algorithm: Algorithm, memory: Any, x: Tree, grad: Tree) -> Any:
    """An empty `memory`, in the units that suit a start at `x`."""
    if not algorithm.chooses_units:
        return memory
    return memory._replace(scales=first_scales(x, algorithm.box.without_held(grad, x, grad)))


def initial_direction(
    algorithm: Algorithm, memory: Any, x: Tree, value: Array, grad: Tree, flow: Flow
) -> Direction:
    """Steepest descent in the metric."""
    z, gg, unit, norm, _ = _precondition(algorithm, memory, x, grad)
    guess = flow.scalars(_first_guess, tree.max_abs(x), tree.max_abs(z), value, gg, unit)
    if algorithm.chooses_units:
        guess = _cautious(guess, algorithm.box, x, grad, gg, unit)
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
        guess=guess,
        last_change=zero,
    )
    return _within_bounds(algorithm.box, x, Direction(grad, tree.negate(z), scalars))


def learn(algorithm: Algorithm, memory: Any, old: Direction, step: Step, here: Point) -> Any:
    """The metric's memory after `step` along `old`, which has led `here`."""
    if not algorithm.metric.learns:
        return memory
    scalars = old.scalars
    change = tree.subtract(here.grad, old.grad)
    gd = tree.slope(old.grad, old.vector, scalars.unit) if algorithm.box.bounded else scalars.gd
    # One failure may only have shown the noise in the value, which the next search allows for.
    stuck = step.failed & (step.step == 0)
    failed_before = scalars.reason == Reason.FAILED_SEARCH.value
    secant = Secant(
        step=step.step,
        direction=old.vector,
        change=algorithm.box.where_moved(change, old.vector, here.x),
        expected=gd * ratio(gd, scalars.gg) / scalars.unit,
        iterations=here.iterations,
        misled=(stuck & failed_before) | (scalars.reason == Reason.INDEFINITE.value),
        bend=step.bend,
    )
    return algorithm.metric.learn(memory, secant)


def _on_this_face(box: Box, old: Direction, step: Step, here: Point) -> tuple[Direction, Step]:
    """The last direction and step, as if the variables that are now stopped had never moved.

    While the active set stands still this changes nothing, and CG stays conjugate.
    """
    if not box.bounded:
        return old, step
    vector = box.feasible(box.without_held(old.vector, here.x, here.grad), here.x)
    changes = box.face_changes(here.x, old.vector, box.without_held(here.grad, here.x, here.grad))
    unit = old.scalars.unit
    scalars = old.scalars._replace(gd=tree.slope(old.grad, vector, unit))
    step = step._replace(
        gd=tree.slope(here.grad, vector, unit), bend=jnp.where(changes, 1, step.bend)
    )
    return old._replace(vector=vector, scalars=scalars), step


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


def _ask(name: str, rule: Rule, p: Products, dtype: Any) -> Array:
    answer = rule(p)
    if answer is None or jnp.shape(answer) != ():
        raise TypeError(f"A {name} rule must return a scalar, not {answer!r}.")
    return jnp.asarray(answer, dtype)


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
    beta = _ask("beta", algorithm.beta, p, p.gg.dtype)
    gd = beta * p.gd - p.gg
    dd = p.gg - beta * (2 * p.gd - beta * p.dd)
    uphill = ~can_search(gd, algorithm.searcher.generalized) | (dd <= 0)
    reason = first_of(
        (new.indefinite, Reason.INDEFINITE),
        (step.failed, Reason.FAILED_SEARCH),
        (_ask("restart", algorithm.restart, p, bool), Reason.RULE),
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
    # Bounds add masked products, each of which XLA would store in a vector of its own.
    plain = algorithm.metric.is_contraction
    frugal = algorithm.box.bounded and plain and tree.is_large(here.grad)
    with tree.reducing_in_turn(step.step, frugal):
        last, step = _on_this_face(algorithm.box, old, step, here)
        new = _precondition(algorithm, memory, here.x, here.grad)
        products = _products(algorithm.metric, last, step, new, here.iterations, flow)
    scalars = flow.scalars(
        _choose_beta, algorithm, products, old.scalars, step, new._replace(z=None)
    )
    steepest = tree.negate(new.z)
    conjugate = tree.move(steepest, scalars.beta, last.vector)
    vector = tree.where(scalars.beta == 0, steepest, conjugate)  # the old one may not be finite
    direction = Direction(grad=here.grad, vector=vector, scalars=scalars)
    return _within_bounds(algorithm.box, here.x, direction), products


def descent_after(algorithm: Algorithm, state: State, step: Step, here: Point, flow: Flow) -> Array:
    """`-g·d / g·g` of the direction that the rules would give after `step`, with no safeguard."""
    old = direction_of(state)
    memory = learn(algorithm, state.pairs, old, step, here)
    new = _precondition(algorithm, memory, here.x, here.grad)
    p = _products(algorithm.metric, old, step, new, here.iterations, flow)
    descent = 1 - _ask("beta", algorithm.beta, p, p.gg.dtype) * ratio(p.gd, p.gg)
    restarts = _ask("restart", algorithm.restart, p, bool) | (p.gg == 0)
    return lax.stop_gradient(jnp.where(restarts, 1, descent))
