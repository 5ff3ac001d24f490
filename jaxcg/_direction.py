"""The direction update, `d = -M⁻¹g + β d₋`, and the one place that takes inner products for it."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _tree as tree
from jaxcg import precondition
from jaxcg._flow import Flow
from jaxcg._products import Products, Rule
from jaxcg._state import Course
from jaxcg._tree import Tree, ratio
from jaxcg.restart import Reason

if TYPE_CHECKING:
    from jaxcg._method import Method

GUESS_BLEND = 1 / 3  # the weight of the last decrease in the geometric mean; chosen by measurement
GUESS_SPREAD = 1e4  # how far apart the two estimates of the next step are allowed to be


class Heading(NamedTuple):
    """A direction, with the gradient that it was made from and all that the next one needs."""

    grad: Tree
    direction: Tree
    course: Course
    pairs: Any


class Move(NamedTuple):
    """A step along a heading: its α, the new `g·d` times the heading's unit, and how it went."""

    step: Array
    gd: Array
    bend: Array
    failed: Array


def _unit(norm: Array) -> Array:
    """One, or `1 / norm` when products of such gradients could leave the range of the dtype."""
    info = jnp.finfo(norm.dtype)
    safe, extreme = 2.0 ** (info.maxexp // 4), 2.0 ** (info.maxexp - 4)
    ordinary = (norm < safe) & (norm > 1 / safe)
    return lax.stop_gradient(jnp.where(ordinary, 1, 1 / jnp.clip(norm, 1 / extreme, extreme)))


def _steepest(method: "Method", pairs: Any, grad: Tree, unit: Array) -> tuple[Tree, Array]:
    """`M⁻¹g` and `g·M⁻¹g`. Where M proves not to be positive definite, it is left out."""
    plain = tree.conj(grad)
    z = precondition._solve(method.preconditioner, pairs, plain)
    gg = tree.pair(grad, z, unit)
    if precondition._is_tame(method.preconditioner):
        return z, gg
    return tree.where((gg > 0) & jnp.isfinite(gg), (z, gg), (plain, tree.pair(grad, plain, unit)))


def _first_guess(x_size: Array, d_size: Array, value: Array, gg: Array, unit: Array) -> Array:
    """A step as long as x itself; at x = 0, one that would bring a parabola's value to zero."""
    by_value = ratio(2 * abs(value) * unit, gg)
    guess = jnp.where(x_size > 0, ratio(x_size, d_size), by_value)
    return jnp.where((guess > 0) & jnp.isfinite(guess), guess, ratio(1.0, d_size, 1.0))


def no_pairs(method: "Method", x: Tree) -> Any:
    learns = isinstance(method.preconditioner, precondition.LimitedMemory)
    return method.preconditioner._empty(x) if learns else None  # type: ignore[union-attr]


def set_out(method: "Method", x: Tree, value: Array, grad: Tree, pairs: Any, flow: Flow) -> Heading:
    """The first heading: steepest descent."""
    norm = tree.max_abs(grad)
    unit = _unit(norm)
    z, gg = _steepest(method, pairs, grad, unit)
    z_size = norm if method.preconditioner is None else tree.max_abs(z)
    guess = flow.scalars(_first_guess, tree.max_abs(x), z_size, value, gg, unit)
    zero = jnp.zeros_like(norm)
    course = Course(unit, norm, gg, -gg, gg, zero, jnp.int32(Reason.NONE), zero, zero, guess, zero)
    return Heading(grad, tree.negate(z), course, pairs)


def _products(
    old: Course, move: Move, unit: Array, gg: Array, cross: Array, k: Array, size: Array
) -> Products:
    rescale = unit / old.unit
    return Products(
        gg=gg,
        gg_old=old.gg * rescale,
        cross=cross,
        gd=move.gd * rescale,
        gd_old=old.gd * rescale,
        dd=old.dd * rescale,
        beta_old=old.beta,
        distance=abs(move.step) * jnp.sqrt(old.dd) / jnp.sqrt(old.unit),
        k=k,
        since_restart=old.since_restart + 1,
        size=size,
        bend=jnp.maximum(old.bend, move.bend),
    )


def _scalar(name: str, answer: Any, dtype: Any) -> Array:
    if answer is None or jnp.shape(answer) != ():
        raise TypeError(f"A {name} rule must return a scalar, not {answer!r}.")
    return jnp.asarray(answer, dtype)


def _ask(rules: tuple[Rule, Rule], p: Products) -> tuple[Array, Array]:
    return _scalar("beta", rules[0](p), p.gg.dtype), _scalar("restart", rules[1](p), bool)


def _next_guess(p: Products, step: Array, gd: Array, dd: Array) -> Array:
    """A blend of the steps that would repeat the last curvature and the last decrease."""
    by_decrease = abs(step * ratio(p.gd_old, gd))
    by_curvature = step * ratio(p.dd, p.dy) * ratio(abs(gd), dd)
    spread = jnp.clip(ratio(by_decrease, by_curvature), 1 / GUESS_SPREAD, GUESS_SPREAD)
    return jnp.where(by_curvature > 0, by_curvature * spread**GUESS_BLEND, by_decrease)


def _steer(
    rules: tuple[Rule, Rule],
    p: Products,
    old: Course,
    move: Move,
    unit: Array,
    norm: Array,
    keeps_uphill: Array,
) -> Course:
    beta, ruled = _ask(rules, p)
    gd = beta * p.gd - p.gg
    dd = p.gg - beta * (2 * p.gd - beta * p.dd)
    useless = (gd == 0) | ((gd > 0) & ~keeps_uphill) | (dd <= 0)
    reason = jnp.int32(Reason.NONE)
    for holds, why in (
        ((p.gg > 0) & useless, Reason.UPHILL),
        (~jnp.isfinite(gd) | ~jnp.isfinite(dd), Reason.NON_FINITE),
        (ruled, Reason.RULE),
        (move.failed, Reason.FAILED_SEARCH),
    ):
        reason = jnp.where(holds, jnp.int32(why), reason)
    beta, gd, dd, since_restart, bend = (
        jnp.where(reason == Reason.NONE.value, kept, fresh)
        for kept, fresh in ((beta, 0), (gd, -p.gg), (dd, p.gg), (p.since_restart, 0), (p.bend, 0))
    )
    guess = _next_guess(p, move.step, gd, dd)
    guess = jnp.where((guess > 0) & jnp.isfinite(guess), guess, old.guess)
    last_change = move.step / old.unit * old.gd
    return Course(unit, norm, p.gg, gd, dd, beta, reason, since_restart, bend, guess, last_change)


def _survey(
    method: "Method", old: Heading, move: Move, grad: Tree, iterations: Array, flow: Flow
) -> tuple[Tree, Products, Array, Array, Any]:
    pairs = old.pairs
    if isinstance(method.preconditioner, precondition.LimitedMemory):
        change = tree.subtract(grad, old.grad)
        pairs = method.preconditioner._learn(
            pairs,
            move.step,
            old.direction,
            change,
            iterations=iterations,
            failed=move.failed,
            bend=move.bend,
        )
        # In a new metric nothing stays conjugate, even on a parabola.
        move = move._replace(bend=jnp.ones_like(move.bend))
    norm = tree.max_abs(grad)
    unit = _unit(norm)
    z, gg = _steepest(method, pairs, grad, unit)
    cross = -tree.pair(old.grad, z, -unit)  # XLA would store a broadcast `unit` that was used twice
    k, size = iterations.astype(gg.dtype) + 1, jnp.asarray(float(tree.size(grad)), gg.dtype)
    return z, flow.scalars(_products, old.course, move, unit, gg, cross, k, size), unit, norm, pairs


def descent_after(
    method: "Method", old: Heading, move: Move, grad: Tree, iterations: Array, flow: Flow
) -> Array:
    """`-g·d / g·g` of the direction that the rules would give after `move`, with no safeguard."""
    p = _survey(method, old, move, grad, iterations, flow)[1]
    beta, ruled = _ask((method.beta, method.restart), p)
    return lax.stop_gradient(jnp.where(ruled | (p.gg == 0), 1, 1 - beta * ratio(p.gd, p.gg)))


def turn(
    method: "Method", old: Heading, move: Move, grad: Tree, iterations: Array, flow: Flow
) -> tuple[Heading, Products]:
    """The heading at the end of `move`, the run's step number `iterations`."""
    z, p, unit, norm, pairs = _survey(method, old, move, grad, iterations, flow)
    keeps_uphill = jnp.array(getattr(method.line_search, "generalized", False))
    course = flow.scalars(
        _steer, (method.beta, method.restart), p, old.course, move, unit, norm, keeps_uphill
    )
    steepest = tree.negate(z)
    conjugate = tree.move(steepest, course.beta, old.direction)
    return Heading(grad, tree.where(course.beta == 0, steepest, conjugate), course, pairs), p
