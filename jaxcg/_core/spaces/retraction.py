"""The space of points that a user's `retract` leaves alone, such as unit vectors.

The run minimises `F(x) = f(R(x))`, whose gradient is the one along the set, and retracts each new
point. The derivative of R at a point of the set is the projection P on its tangent space. Vectors
are carried from one point to the next by that projection.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import only_if
from jaxcg._base.pseudorandom import pseudorandom
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import TracedObjective
from jaxcg._core.spaces import penalty
from jaxcg._core.spaces.box import Box
from jaxcg._core.spaces.space import Space
from jaxcg._core.state import Direction, Point, State, Step
from jaxcg._core.status import Finding
from jaxcg.linesearch import Line, Trial

TURN = 0.2  # of x, which is about the angle by which the tangent space turns on a sphere
ROUNDINGS = 8.0  # by which R may miss a bound


class Retraction(Space):
    """`function` is R, on the points of `box`. That has no limits if there are no bounds."""

    function: Callable[[Tree], Tree]
    box: Box

    @property
    def ambient(self) -> Space:
        return self.box if any(self.box.limits) else Space()

    def _snapped(self, x: Tree) -> Tree:
        def of_leaf(lo: Array, up: Array, x: Array) -> Array:
            inside = jnp.clip(x, lo, up)
            by_rounding = abs(x - inside) <= ROUNDINGS * jnp.finfo(x.dtype).eps * abs(inside)
            return jnp.where(by_rounding & (x != inside), inside, x)

        return self.box.map(of_leaf, x)

    def onto(self, x: Tree) -> Tree:
        return self._snapped(self.function(x))

    def retract(self, x: Tree) -> Tree:
        return self.onto(self.box.retract(x))

    def push(self, v: Tree, x: Tree) -> Tree:
        return jax.jvp(self.function, (x,), (v,))[1]

    def _leaves_box(self, x: Tree) -> Array:
        """Whether R takes any of three points on its faces out of the box."""
        noise = pseudorandom(x, jnp.int32(0))
        is_first = lambda leaf: jnp.arange(leaf.size).reshape(leaf.shape) == 0
        first = jax.tree.map(lambda leaf: jnp.where(is_first(leaf), 1, -jnp.ones_like(leaf)), x)
        far = 2 * tree.max_abs(x)
        probes = [self.retract(tree.move(x, far, v)) for v in (noise, tree.negate(noise), first)]
        return tree.any_true(list(map(self.box.is_outside, probes)))

    def fault(self, start: Tree) -> Array:
        """What is wrong with R, as far as it shows at the `start`."""
        x = self.retract(start)

        def moves(new: Array, old: Array) -> Array:
            return ~(tree.max_abs(new - old) <= tree.epsilon(old) ** 0.5 * tree.max_abs(old))

        outside = any(self.box.limits) and self.box.is_outside(x) | self._leaves_box(x)
        return first_of(
            (~tree.all_finite(x), Finding.NO_RETRACTION),
            (tree.any_true(jax.tree.map(moves, self.function(x), x)), Finding.MOVES_ITS_OUTPUT),
            (outside, Finding.LEAVES_THE_BOX),
            otherwise=Finding.NONE,
        )

    def is_valid(self) -> Array:
        return self.box.is_valid()

    def finite(self, grad: Tree, x: Tree) -> Tree:
        return self.ambient.finite(grad, x)

    def true_gradient(self, grad: Tree, x: Tree) -> Tree:
        return self.ambient.true_gradient(grad, x)

    def free_gradient(self, grad: Tree, x: Tree) -> Tree:
        return self.ambient.free_gradient(grad, x)

    def project(self, v: Tree, x: Tree, grad: Tree) -> Tree:
        free = lambda v: self.ambient.project(v, x, grad)
        return free(self.push(free(v), x))

    def projected_gradient(self, grad: Tree, x: Tree) -> Tree:
        return self.ambient.projected_gradient(grad, x)

    def velocity(self, direction: Tree, x: Tree, ahead: Callable[[], Tree]) -> Tree:
        before = self.box.retract(ahead())
        return self.push(self.ambient.velocity(direction, before, ahead), before)

    def feasible(self, direction: Direction, x: Tree) -> Direction:
        return self.ambient.feasible(direction, x)

    def accepts(self, state: State, line: Line, x: Tree, trial: Trial) -> Array | bool:
        return self.ambient.accepts(state, line, x, trial)

    def chord(self, direction: Tree, step: Array, start: Tree, end: Tree) -> Tree:
        return self.push(self.ambient.chord(direction, step, start, end), end)

    def secant(self, old: Direction, here: Point) -> tuple[Tree, Array]:
        (carried,) = jax.vjp(self.function, here.x)[1](old.grad)
        return self.ambient.secant(old._replace(grad=carried), here)

    def turns(self, chord: Tree, step: Array, x: Tree) -> Array:
        return step**2 * tree.dot(chord, chord) > TURN**2 * tree.dot(x, x)

    def reductions(self, first: Array, like: Tree) -> contextlib.AbstractContextManager[Any]:
        return self.ambient.reductions(first, like)

    def transport(self, old: Direction, step: Step, here: Point) -> tuple[Direction, Step]:
        vector = self.push(old.vector, here.x)
        step = step._replace(gd=tree.slope(here.grad, vector, old.scalars.unit))
        return self.ambient.transport(old._replace(vector=vector), step, here)

    def tangent(self, v: Tree, x: Tree, grad: Tree) -> Tree:
        return self.ambient.tangent(v, x, grad)

    def curved(
        self, objective: TracedObjective, x: Tree, grad: Tree, budget: Array
    ) -> tuple[TracedObjective, Array]:
        given = tree.stop_gradient((objective, self.function, self.ambient, x, grad))
        one = jnp.ones((), tree.scalar_dtype(x))
        kappa = only_if(budget > 0, lambda _: penalty.stiffness(*given), one)
        return penalty.penalised(objective, self.function, kappa), (budget > 0).astype(jnp.int32)


def pulled_back(objective: TracedObjective, space: Retraction) -> TracedObjective:
    """`f(R(x))`. Where R leaves the bounds, the value is NaN, and f is evaluated within them."""

    def inside(space: Retraction, x: Tree) -> tuple[Tree, Array]:
        x = space.onto(x)
        outside = space.box.is_outside(x)
        of_leaf = lambda lo, up, x: jnp.where(outside, jnp.clip(x, lo, up), x)
        return space.box.map(of_leaf, x), outside

    def run(objective: TracedObjective, space: Retraction, x: Tree) -> Any:
        x, outside = inside(space, x)
        value, aux = objective(x)
        return jnp.where(outside, jnp.nan, value), aux

    def with_grad(objective: TracedObjective, space: Retraction, x: Tree) -> Any:
        x, pull_back, outside = jax.vjp(lambda x: inside(space, x), x, has_aux=True)
        (value, aux), grad = objective.with_grad(x)
        return (jnp.where(outside, jnp.nan, value), aux), *pull_back(grad)

    return objective.extended(space, run, with_grad)
