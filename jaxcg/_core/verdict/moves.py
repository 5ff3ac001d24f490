"""Long moves from a point where Newton's step says nothing, judged by the values that they reach.

The moves lie on rays. A ray is walked from its far end towards the point, until the value is level.

- One ray is the origin alone, since at the bottom of a bowl x has no size to compare a step with.
- Two go either way along a direction of negative curvature, in case the point is a saddle.
- Two shrink and enlarge variables that have no effect, in case they are on a plateau.

Far away the objective may have lost its digits, as where two columns have become nearly parallel.
So the lowest value on a ray counts only if it is found again at a second point close by.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices, tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow
from jaxcg._base.tree import Tree
from jaxcg._core.curvature.model import Model, Path
from jaxcg._core.curvature.operator import Centre
from jaxcg._core.curvature.tolerances import Limits, Tolerances
from jaxcg._core.search.line import Evaluation
from jaxcg._core.status import Finding

HALVINGS = 2  # of a move, from one rung of a ray to the next
FARTHEST = 12  # the rungs on a plateau, which span seven decades
MOST_RUNGS = 40  # along negative curvature, where the value should be level long before
CLOSE_BY = 1 / 256  # of a move
AGREEMENT = 0.1  # the share of the fall by which the second point may differ

FORWARDS, BACKWARDS, INWARDS, OUTWARDS = range(4)  # the kinds of ray that each group has
KINDS = 4


class Reached(NamedTuple):
    """A point, the objective there, and what the metric has measured with it."""

    x: Tree
    evaluation: Evaluation
    measured: Any


class Best(NamedTuple):
    """On one ray."""

    rung: Array
    fall: Array
    slope: Array  # the change in the value that its gradient foretells at the point close by


class Walk(NamedTuple):
    ray: Array  # `KINDS` times its group of variables, plus its kind
    rung: Array
    is_second: Array  # whether the point to try is the one close by
    best: Best
    finding: Array  # NONE unless it has found something
    evaluations: Array
    last: Reached


def slight_effect(limits: Limits, n: int) -> Array:
    """The effect that is each variable's share of the gain allowed."""
    return jnp.sqrt(limits.gain / max(n, 1))


class Moves(NamedTuple):
    path: Path
    centre: Centre
    tolerances: Tolerances
    model: Model

    @property
    def far(self) -> Array:
        """The length, in units, of the first move along negative curvature."""
        size = self.model.norm2 + self.tolerances.value
        return jnp.sqrt(jnp.where(size > 0, size, 1))

    @property
    def slight(self) -> Array:
        return slight_effect(self.model.limits, tree.size(self.centre.x))

    @property
    def effects(self) -> Tree:
        of_leaf = lambda root, x: jnp.where(x == 0, 0, root * abs(x))
        return jax.tree.map(of_leaf, self.model.roots, self.centre.tangent(self.centre.wide_x))

    @property
    def idle(self) -> Tree:
        """x, in the variables that have no effect over their own size."""
        of_leaf = lambda x, effect: jnp.where(effect < self.slight, x, 0)
        return jax.tree.map(of_leaf, self.centre.tangent(self.centre.wide_x), self.effects)

    def promise(self, negative: Array, rung: Array) -> Array:
        """The fall that this `negative` curvature would give."""
        return -negative * (self.far * jnp.exp2(-HALVINGS * rung)) ** 2 / 2

    def rays(self, origin: Array, others: Array) -> Array:
        """Which of them are worth walking."""
        most = self.promise(self.model.negative, jnp.zeros_like(self.far))
        saddles = others & (most > self.model.limits.visible)
        plateaus = others & self.path.groups(self.idle)
        rays = jnp.stack([saddles, saddles, plateaus, plateaus], axis=1)
        return jnp.concatenate([rays.ravel(), origin[None]])

    def after(self, event: Array) -> "Moves":
        """See `tree.after`."""
        model = self.model._replace(roots=tree.after(event, self.model.roots))
        return self._replace(centre=self.centre.after(event), model=model)

    def point(self, group: Array, kind: Array, rung: Array) -> Tree:
        """A variable grows only until its effect is `slight`, or it would hide the others' fall."""
        share = jnp.exp2(-HALVINGS * rung)
        length = jnp.where(kind == BACKWARDS, -share, share) * self.far
        most = share * 2.0 ** (HALVINGS * FARTHEST)

        def of_leaf(x: Array, down: Array, member: Array, effect: Array) -> Array:
            outwards = jnp.clip(share * self.slight / effect, 1, most)
            factor = jnp.where(kind == INWARDS, 1 / most, outwards)
            on_plateau = tree.multiply(jnp.where(member != 0, factor, 1), x)
            return jnp.where(kind >= INWARDS, on_plateau, x + tree.scale(length, down))

        given = self.model.descent(group), self.path.members(group, self.idle), self.effects
        return self.centre.placed(jax.tree.map(of_leaf, self.centre.wide_x, *given))

    def close_by(self, point: Tree) -> Tree:
        """A little further. Each idle variable changes too, and so do its rounding errors."""
        wide = tree.widened(point, self.far.dtype)
        of_leaf = lambda new, old, idle: new + CLOSE_BY * jnp.where(idle != 0, new, new - old)
        return self.centre.placed(jax.tree.map(of_leaf, wide, self.centre.wide_x, self.idle))

    def slope(self, there: Reached) -> Array:
        step = tree.subtract(self.close_by(there.x), there.x)
        return tree.slope(there.evaluation.grad, tree.after(there.evaluation.value, step))


def _is_bottom(there: Reached, is_second: Array) -> Array:
    """The origin of a bowl has no value and no slope. Beside it, the value is not below zero."""
    value, grad, _ = there.evaluation
    return jnp.where(is_second, value >= 0, (value == 0) & ~(tree.max_abs(grad) > 0))


def _follows_its_slope(best: Best, second: Best, visible: Array) -> Array:
    """Whether the trapezoid rule holds between them."""
    change = best.fall - second.fall
    error = abs(change - (best.slope + second.slope) / 2)
    return error <= AGREEMENT * (abs(change) + CLOSE_BY * best.fall + visible)


def walk(
    moves: Moves,
    rays: Array,
    evaluate: Callable[[Tree], Reached],
    here: Reached,
    lowest: Array,
    budget: Array,
    flow: Flow,
) -> Walk:
    """Walk the `rays` in turn, until one leads below the `lowest` value that the run has seen."""
    limits = moves.model.limits
    value = here.evaluation.value.astype(lowest.dtype)
    index = jnp.arange(rays.size, dtype=jnp.int32)
    ray_after = lambda ray: jnp.min(jnp.where(rays & (index > ray), index, rays.size))
    zero = jnp.zeros_like(value)
    none = Best(zero, zero, zero)

    def turn(old: Walk) -> Walk:
        group, kind = old.ray >> 2, old.ray & 3
        at_origin = old.ray == rays.size - 1
        now = moves.after(old.rung)
        x = now.point(group, kind, old.rung)
        x = tree.where(old.is_second, now.close_by(x), x)
        beside = jnp.where(old.is_second, moves.tolerances.eps, jnp.zeros_like(value))
        origin = now.centre.placed(tree.scale(beside, now.centre.wide_x))
        there = evaluate(tree.where(at_origin, origin, x))
        fall = value - there.evaluation.value.astype(value.dtype)
        is_finite = jnp.isfinite(fall) & tree.all_finite(there.evaluation.grad)
        fall = jnp.where(is_finite, fall, -jnp.inf)

        on_plateau = kind >= INWARDS
        # On its way to infinity, a variable could gain a little at every check.
        counts = jnp.where(kind == OUTWARDS, 2 * limits.gain, limits.visible)
        counts += moves.tolerances.noise
        negative = matrices.entry(moves.model.negative, group)
        promises = ~on_plateau & (moves.promise(negative, old.rung) > counts)
        is_level = (abs(fall) <= counts) & ~promises
        is_past_best = (old.best.fall > 0) & (fall < old.best.fall - counts)
        is_last = jnp.where(on_plateau, old.rung >= FARTHEST - 1, old.rung >= MOST_RUNGS)
        new = Best(old.rung, fall, moves.after(fall).slope(there))
        is_best = fall > jnp.maximum(old.best.fall, counts + value - lowest)
        best = tree.where(is_best, new, old.best)

        is_second = old.is_second
        is_bottom = at_origin & _is_bottom(there, is_second)
        is_lower = fall > jnp.maximum(old.best.fall / 2, value - lowest)
        agrees = is_lower & _follows_its_slope(old.best, new, limits.visible)
        confirmed = is_second & ~at_origin & agrees
        walked = at_origin | is_level | is_past_best | is_last
        ends = is_second | (walked & jnp.where(at_origin, ~is_bottom, best.fall == 0))
        return Walk(
            ray=jnp.where(ends, ray_after(old.ray), old.ray),
            rung=jnp.where(ends, 0, jnp.where(walked, best.rung, old.rung + 1)),
            is_second=walked & ~ends,
            best=tree.where(ends, none, best),
            finding=first_of(
                (is_bottom & is_second, Finding.MINIMUM),
                (confirmed & on_plateau, Finding.LOWER),
                (confirmed, Finding.SADDLE),
                otherwise=Finding.NONE,
            ),
            evaluations=old.evaluations + 1,
            last=there,
        )

    def goes_on(now: Walk) -> Array:
        is_open = (now.finding == Finding.NONE.value) & (now.ray < rays.size)
        return is_open & (now.evaluations < budget)

    nothing = jnp.int32(Finding.NONE), jnp.int32(0), here
    first = Walk(ray_after(-1), zero, jnp.array(False), none, *nothing)
    first = tree.after(first.ray, first)
    return flow.loop(goes_on, turn, first)
