"""What the iteration asks of a preconditioner."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.part import Part
from jaxcg._base.tree import Tree


class Site(NamedTuple):
    """What else a metric may know of a point.

    Attributes:
        measured: What its own `evaluate` found there.
        project: Gives the part of a vector along which the run may move from there.
    """

    measured: Any
    project: Callable[[Tree], Tree]


class Curvature(NamedTuple):
    """What was measured of the Hessian at a point.

    Attributes:
        units: `1 / √Hᵢᵢ` for each variable.
        root: Among few variables, a matrix T such that `TᵀT` is the inverse Hessian in those units,
            made positive definite. Otherwise None.
    """

    units: Tree
    root: Array | None


class Secant(NamedTuple):
    """A finished step `s = step * direction`, from which a metric may learn.

    Attributes:
        x: Where the step ended.
        step: The α of the step, which is zero if the search found no lower point.
        direction: The direction that was searched.
        change: `y`, the change in the gradient over the step.
        expected: `d·Md`, the curvature along the direction that the metric expected.
        iterations: The number of this step in the run.
        misled: Whether the metric has shown itself bad: the search found no lower point along
            its direction, or it proved not to be positive definite.
        outdates: Whether the step has turned the space so far that older steps mean little.
        bend: How far the line departed from a parabola, between 0 and 1.
        site: More about where it ended.
    """

    x: Tree
    step: Array
    direction: Tree
    change: Tree
    expected: Array
    iterations: Array
    misled: Array
    outdates: Array | bool
    bend: Array
    site: Site


class Metric(Part):
    """The matrix M in whose inner product CG works. All that changes in it is its `memory`.

    This one is the identity, which gives plain CG. The others override what differs.
    """

    @property
    def name(self) -> str:
        """What a printed `Result` calls it."""
        return "none (plain CG)"

    @property
    def learns(self) -> bool:
        """Whether `learn` changes M."""
        return False

    @property
    def is_definite(self) -> bool:
        """Whether M is positive definite by construction. If not, each direction is checked."""
        return not self.learns

    @property
    def needs_probes(self) -> bool:
        """Whether steps after the first may be untrusted, and so worth a value to size them."""
        return True

    @property
    def has_scales(self) -> bool:
        """Whether it knows the variables' scales, or has room for those that a check measures."""
        return False

    @property
    def damps(self) -> bool:
        """Whether it chooses the length of each step itself, so that a search need only shorten."""
        return False

    @property
    def begins_from_units(self) -> bool:
        """Whether `start` is to be given `1 / √Hᵢᵢ`, as what was measured at its site."""
        return False

    @property
    def has_constraints(self) -> bool:
        """Whether it holds their Jacobian, so that its step foretells how they will change."""
        return False

    def evaluate(self, objective: Any, x: Tree) -> tuple[tuple[Array, Any], Tree, Any]:
        """The objective with its gradient, and whatever else the metric measures at each trial."""
        output, grad = objective.with_grad(x)
        return output, grad, None

    def last_measured(self, memory: Any) -> Any:
        """That measurement, at the point that it last learned of."""
        return None

    def init(self, x: Tree) -> Any:
        """An empty memory for variables like `x`, as a pytree of arrays."""
        return None

    def start(self, memory: Any, x: Tree, grad: Tree, site: Site) -> Any:
        """The empty `memory`, made ready for a run that starts at `x`."""
        return memory

    def first_step(self, guess: Array, x: Tree, grad: Tree, gg: Array, unit: Array) -> Array:
        """The first α of a run, where `gg` is `g·M⁻¹g` times `unit`."""
        return guess

    def apply(self, memory: Any, x: Tree, v: Tree) -> Tree:
        """`M⁻¹v`, at the point `x`."""
        return v

    def descent(self, memory: Any, x: Tree, uphill: Tree) -> Tree:
        """Minus the step that it would take. That is `apply`, unless it knows of constraints."""
        return self.apply(memory, x, uphill)

    def with_curvatures(self, curvatures: Array, matrix: Array | None) -> "Metric":
        """For a run under constraints that is to begin with these flat `curvatures`.

        Among few variables, `matrix` is the objective's Hessian in the units that they give.
        """
        return self

    def curvatures(self, memory: Any, first: Array) -> Array:
        """What it has since learned of that diagonal."""
        return first

    def learn(self, memory: Any, secant: Secant) -> Any:
        """The memory after one more step."""
        return memory

    def is_trusted(self, memory: Any) -> Array:
        """Whether a step of α = 1 is likely to be accepted."""
        return jnp.array(False)

    def moved(self, memory: Any, x: Tree, site: Site) -> Any:
        """The memory for a run that has been put at `x`, by no step that it could learn from."""
        return memory

    def rescaled(self, memory: Any, x: Tree, curvature: Curvature, value: Array) -> Any:
        """A memory for a run that begins again, with as much of the `curvature` as it can hold."""
        return self.init(x)

    def is_overdue(self, x: Tree, iterations: Array) -> Array | bool:
        """Whether a run has gone on for so long that it should have its scales measured."""
        return False

    def gain_since_rescaling(self, memory: Any, value: Array) -> Array:
        """What the last change of scales has gained, or zero if another can do no good."""
        return jnp.zeros_like(value)
