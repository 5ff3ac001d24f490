"""The space of variables between bounds.

A variable is *active* if it is on a bound and its gradient pushes outwards. The direction is built
from the other variables, and the search follows the bent path `clip(x + α d)`, along which many
bounds can be reached at once.
"""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import ranges, tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.tree import Tree
from jaxcg._core.spaces.space import Space
from jaxcg._core.state import Direction, Point, State, Step
from jaxcg.linesearch import Line, Trial

BENT_WOLFE = 0.1, 0.9  # the c1 and c2 that end a bent path: the usual loose pair


def _leaves_box(lo: Array, up: Array, d: Array, x: Array) -> Array:
    return ((x <= lo) & (d < 0)) | ((x >= up) & (d > 0))


def on_bound(lo: Array, up: Array, x: Array) -> Array:
    return (x <= lo) | (x >= up)


class Box(Space):
    """`limits` has an entry for each leaf of x: None, or a pair that broadcasts to the leaf."""

    limits: list[tuple[Array, Array] | None]

    def map(self, function: Callable[..., Array], v: Tree, *others: Tree) -> Tree:
        """`function(lower, upper, v, *others)` for each bounded leaf. The rest of `v` is kept."""
        leaves, structure = jax.tree.flatten(v)
        rows = zip(self.limits, leaves, *map(jax.tree.leaves, others), strict=True)
        return jax.tree.unflatten(
            structure, [row[0] if pair is None else function(*pair, *row) for pair, *row in rows]
        )

    def anywhere(self, test: Callable[..., Array], *trees: Tree) -> Array:
        """Whether `test(lower, upper, *leaves)` holds for some bounded variable."""
        rows = zip(self.limits, *map(jax.tree.leaves, trees), strict=True)
        return tree.any_true([test(*pair, *row) for pair, *row in rows if pair is not None])

    def _without(self, test: Callable[..., Array], v: Tree, *others: Tree) -> Tree:
        """`v`, with zeros where `test(lower, upper, *others)` holds."""
        return self.map(
            lambda lo, up, v, *rest: jnp.where(test(lo, up, *rest), jnp.zeros_like(v), v),
            v,
            *others,
        )

    def flat_limits(self, x: Tree) -> tuple[Array, Array]:
        """In the order of `flatten`, with infinities where there is no bound."""
        far = jnp.full_like(flatten(x), jnp.inf)
        return flatten(self.retract(unflatten(-far, x))), flatten(self.retract(unflatten(far, x)))

    def except_for(self, mask: Tree) -> "Box":
        """The box with no bounds on the variables where `mask` holds."""

        def of_leaf(lo: Array, up: Array, mask: Array) -> tuple[Array, Array]:
            return jnp.where(mask, -jnp.inf, lo), jnp.where(mask, jnp.inf, up)

        rows = zip(self.limits, jax.tree.leaves(mask), strict=True)
        return Box([None if pair is None else of_leaf(*pair, mask) for pair, mask in rows])

    def is_outside(self, x: Tree) -> Array:
        return self.anywhere(lambda lo, up, x: (x < lo) | (x > up), x)

    def is_valid(self) -> Array:
        return ~self.anywhere(lambda lo, up: ~((lo <= up) & (lo < jnp.inf) & (up > -jnp.inf)))

    def retract(self, x: Tree) -> Tree:
        """A tie goes to the bound, so that a derivative follows it."""
        return self.map(lambda lo, up, x: jnp.where(x <= lo, lo, jnp.where(x >= up, up, x)), x)

    def finite(self, grad: Tree, x: Tree) -> Tree:
        """Of the slope that presses a variable to its bound, only the sign matters."""

        def of_leaf(lo: Array, up: Array, g: Array, x: Array) -> Array:
            pressed = _leaves_box(lo, up, -g, x) & (abs(g) == jnp.inf)
            return jnp.where(pressed, jnp.sign(g) * ranges.smallest(g.dtype), g)

        return self.map(of_leaf, grad, x)

    def true_gradient(self, grad: Tree, x: Tree) -> Tree:
        def of_leaf(lo: Array, up: Array, g: Array, x: Array) -> Array:
            pressed = _leaves_box(lo, up, -g, x) & (abs(g) == ranges.smallest(g.dtype))
            return jnp.where(pressed, jnp.sign(g) * jnp.inf, g)

        return self.map(of_leaf, grad, x)

    def project(self, v: Tree, x: Tree, grad: Tree) -> Tree:
        is_active = lambda lo, up, x, g: ((x <= lo) & (g >= 0)) | ((x >= up) & (g <= 0))
        return self._without(is_active, v, x, grad)

    def projected_gradient(self, grad: Tree, x: Tree) -> Tree:
        """`x - clip(x - g)`, in a form in which a large x does not swallow g."""
        return self.map(lambda lo, up, g, x: jnp.clip(g, x - up, x - lo), grad, x)

    def _unblocked(self, direction: Tree, x: Tree) -> Tree:
        return self._without(_leaves_box, direction, direction, x)

    def velocity(self, direction: Tree, x: Tree, ahead: Callable[[], Tree]) -> Tree:
        return self._unblocked(direction, x)

    def feasible(self, direction: Direction, x: Tree) -> Direction:
        """The entries that are dropped were uphill, so the slope only steepens."""
        vector = self._unblocked(direction.vector, x)
        gd = tree.slope(direction.grad, vector, direction.scalars.unit)
        return direction._replace(vector=vector, scalars=direction.scalars._replace(gd=gd))

    def accepts(self, state: State, line: Line, x: Tree, trial: Trial) -> Array:
        """A trial that has reached new bounds, if it meets the weak Wolfe conditions.

        The slope jumps at each bound, so the search's own conditions may hold nowhere. The decrease
        is measured against the straight line to the trial, as in Bertsekas's projected Armijo rule.
        """
        c1, c2 = BENT_WOLFE
        bent = self.anywhere(_leaves_box, state.direction, x)
        predicted = tree.slope(state.grad, tree.subtract(x, state.x))
        change = trial.value - line.value
        decreases = (predicted < 0) & (change <= c1 * predicted)
        level = jnp.maximum(abs(change), abs(predicted)) <= line.slack
        return bent & (decreases | level) & (trial.slope >= c2 * line.slope)

    def chord(self, direction: Tree, step: Array, start: Tree, end: Tree) -> Tree:
        def of_leaf(lo: Array, up: Array, d: Array, start: Array, end: Array) -> Array:
            straight = tree.ratio((end - start).astype(step.dtype), step).astype(d.dtype)
            return jnp.where(on_bound(lo, up, end) & (step != 0), straight, d)

        return self.map(of_leaf, direction, start, end)

    def secant(self, old: Direction, here: Point) -> tuple[Tree, Array]:
        """Less the variables that stayed on a bound, so a metric learns the Hessian of the rest."""
        stayed = lambda lo, up, d, x: on_bound(lo, up, x) & (d == 0)
        change = self._without(stayed, tree.subtract(here.grad, old.grad), old.vector, here.x)
        return change, tree.slope(old.grad, old.vector, old.scalars.unit)

    def reductions(self, first: Array, like: Tree) -> contextlib.AbstractContextManager[None]:
        """Its products are masked, and XLA would store each in a vector of its own."""
        return tree.reducing_in_turn(first, like)

    def transport(self, old: Direction, step: Step, here: Point) -> tuple[Direction, Step]:
        """As if the variables that are now stopped had never moved.

        While the active set stands still this changes nothing, and CG stays conjugate.
        """
        vector = self._unblocked(self.project(old.vector, here.x, here.grad), here.x)
        free_grad = self.project(here.grad, here.x, here.grad)
        arrives_or_leaves = lambda lo, up, x, d, g: on_bound(lo, up, x) & ((d != 0) | (g != 0))
        new_face = self.anywhere(arrives_or_leaves, here.x, old.vector, free_grad)
        unit = old.scalars.unit
        scalars = old.scalars._replace(gd=tree.slope(old.grad, vector, unit))
        step = step._replace(
            gd=tree.slope(here.grad, vector, unit), bend=jnp.where(new_face, 1, step.bend)
        )
        return old._replace(vector=vector, scalars=scalars), step

    def tangent(self, v: Tree, x: Tree, grad: Tree) -> Tree:
        """A variable that is on a bound with no slope counts, since it may curve downwards."""
        is_pressed = lambda lo, up, x, g: _leaves_box(lo, up, -g, x) | (lo == up)
        return self._without(is_pressed, v, x, grad)

    def just_inside(self, x: Tree) -> Tree:
        def of_leaf(lo: Array, up: Array, x: Array) -> Array:
            rounding = jnp.maximum(jnp.finfo(x.dtype).eps * abs(x), ranges.least_exact(x.dtype))
            return jnp.where(x <= lo, x + rounding, jnp.where(x >= up, x - rounding, x))

        return self.retract(self.map(of_leaf, x))

    def inwards(self, offset: Tree, x: Tree) -> Tree:
        def of_leaf(lo: Array, up: Array, offset: Array, x: Array) -> Array:
            ahead = jnp.where(offset > 0, up - x, x - lo).astype(offset.dtype)
            behind = jnp.where(offset > 0, x - lo, up - x).astype(offset.dtype)
            return jnp.where((ahead < abs(offset)) & (behind > ahead), -offset, offset)

        return self.map(of_leaf, offset, x)

    def interior(self, v: Tree, x: Tree, distance: Tree) -> Tree:
        is_near = lambda lo, up, x, far: jnp.minimum(x - lo, up - x).astype(far.dtype) <= far
        return self._without(is_near, v, x, distance)
