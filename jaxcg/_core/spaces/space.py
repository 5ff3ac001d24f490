"""Where the variables may go: how to move, and which directions are allowed."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.part import Part
from jaxcg._base.tree import Tree
from jaxcg._core.state import Direction, Point, State, Step
from jaxcg.linesearch import Line, Trial


class Space(Part):
    """This one has no constraint. The others override what differs."""

    @property
    def ambient(self) -> "Space":
        """The space about this one, in which curvature is measured."""
        return self

    def is_valid(self) -> Array:
        """Whether its own numbers are in range."""
        return jnp.array(True)

    def retract(self, x: Tree) -> Tree:
        """The allowed point that stands for `x`. A search follows `retract(x + α d)`."""
        return x

    def finite(self, grad: Tree, x: Tree) -> Tree:
        """`grad`, with a harmless number for an infinite entry that the space holds back."""
        return grad

    def true_gradient(self, grad: Tree, x: Tree) -> Tree:
        """The gradient that `finite` was given."""
        return grad

    def free_gradient(self, grad: Tree, x: Tree) -> Tree:
        """The part of `grad` from which a direction is built."""
        return self.project(grad, x, grad)

    def project(self, v: Tree, x: Tree, grad: Tree) -> Tree:
        """The part of `v` along which a run at `x` may move."""
        return v

    def projected_gradient(self, grad: Tree, x: Tree) -> Tree:
        """What is zero at a solution, and what `gtol` tests."""
        return grad

    def velocity(self, direction: Tree, x: Tree, ahead: Callable[[], Tree]) -> Tree:
        """The derivative in α of the path along `direction`, where `x` stands for `ahead()`."""
        return direction

    def feasible(self, direction: Direction, x: Tree) -> Direction:
        """A new direction, less what would leave the space at once."""
        return direction

    def accepts(self, state: State, line: Line, x: Tree, trial: Trial) -> Array | bool:
        """Whether to take the trial at `x`, whatever the line search makes of it."""
        return False

    def chord(self, direction: Tree, step: Array, start: Tree, end: Tree) -> Tree:
        """The direction of the straight line from `start` to `end`, which is `step` along it."""
        return direction

    def secant(self, old: Direction, here: Point) -> tuple[Tree, Array]:
        """The change in the gradient over a step along the chord `old`, and its first `g·d`."""
        return tree.subtract(here.grad, old.grad), old.scalars.gd

    def turns(self, chord: Tree, step: Array, x: Tree) -> Array | bool:
        """Whether the allowed directions at `x` are far from those before the step."""
        return False

    def reductions(self, first: Array, like: Tree) -> contextlib.AbstractContextManager[None]:
        """The context in which to take the inner products for a direction."""
        return contextlib.nullcontext()

    def transport(self, old: Direction, step: Step, here: Point) -> tuple[Direction, Step]:
        """The last direction and step, as they count for β at the point where they ended."""
        return old, step

    def tangent(self, v: Tree, x: Tree, grad: Tree) -> Tree:
        """The part of `v` along which curvature decides whether `x` is a minimum."""
        return v

    def just_inside(self, x: Tree) -> Tree:
        """`x`, a rounding away from any bound on which a slope might be infinite."""
        return x

    def curved(self, objective: Any, x: Tree, grad: Tree, budget: Array) -> tuple[Any, Array]:
        """An objective with the same minima, whose curvature judges them; and its evaluations."""
        return objective, jnp.int32(0)

    def inwards(self, offset: Tree, x: Tree) -> Tree:
        """An `offset` for a finite difference, turned to where there is room for it."""
        return offset

    def interior(self, v: Tree, x: Tree, distance: Tree) -> Tree:
        """The part of `v` along which there is room for `distance` on both sides of `x`."""
        return v
