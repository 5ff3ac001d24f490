"""What is carried from one iteration to the next.

The names and order of these fields are the format of users' checkpoints.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxcg._base.tree import Tree
from jaxcg._core.messages import explain


class DirectionScalars(NamedTuple):
    """The scalars that go with a direction `d`. Inner products are multiplied by `unit`."""

    unit: Array  # one, unless the square of the gradient could leave the range of the dtype
    grad_norm: Array  # max|g|
    gg: Array
    gd: Array
    dd: Array
    beta: Array
    reason: Array  # a `restart.Reason`
    since_restart: Array
    bend: Array  # as in `beta.Products`
    guess: Array  # the α to try first along d
    last_change: Array  # α g·d of the last search


class Record(NamedTuple):
    """What the run has achieved, from which it tells slow progress from none."""

    first_value: Array
    first_norm: Array
    lowest_value: Array
    lowest_norm: Array
    noise: Array  # in the value, as measured by searches that failed
    idle: Array  # iterations since the value or the gradient reached a new low
    failures: Array  # searches in a row that met no conditions


class Step(NamedTuple):
    """The scalars of a step that was taken along a direction `d`."""

    step: Array  # α, or zero if the search found no lower point
    gd: Array  # the new gradient's g·d, times the `unit` of d
    bend: Array  # how far the line departed from a parabola
    failed: Array  # whether the search ended without meeting its conditions


class Direction(NamedTuple):
    """A direction `d`, with the gradient that it was made from and its scalars."""

    grad: Tree
    vector: Tree
    scalars: DirectionScalars


class Point(NamedTuple):
    """Where a step has ended."""

    x: Tree
    grad: Tree
    iterations: Array  # the number of that step
    measured: Any = None  # by the metric


class State(NamedTuple):
    """A run between two iterations: a pytree of arrays that can be saved and resumed.

    Attributes:
        x: The current point.
        value: The objective at `x`.
        grad: Its gradient, as `jax.grad` gives it, with None for leaves that are carried along.
        aux: Its auxiliary output, or None.
        direction: The direction that the next step searches.
        status: A `Status`, as an int32 array.
        iterations: The number of steps taken.
        gradient_evaluations: Calls of the objective with its gradient.
        value_evaluations: Calls without it.
        course: The solver's own scalars about `direction`.
        record: The solver's own record of progress.
        pairs: What the preconditioner has learned, or None.
    """

    x: Tree
    value: Array
    grad: Tree
    aux: Any
    direction: Tree
    status: Array
    iterations: Array
    gradient_evaluations: Array
    value_evaluations: Array
    course: DirectionScalars
    record: Record
    pairs: Any

    @property
    def message(self) -> str:
        """What the status means, and what to try. Read it outside `jit`."""
        return explain(self.status, stepped=True)


def direction_of(state: State) -> Direction:
    return Direction(grad=state.grad, vector=state.direction, scalars=state.course)


def evaluations(state: State) -> Array:
    """Of both kinds, as `max_evaluations` counts them."""
    return state.gradient_evaluations + state.value_evaluations
