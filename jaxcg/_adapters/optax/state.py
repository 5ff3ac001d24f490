"""The states of the two transformations. Their fields are the format of users' checkpoints."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree, variables
from jaxcg._base.flow import Flow
from jaxcg._base.packing import Packing, may_be_sharded
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.messages import explain_update
from jaxcg._core.search.direction import learn, next_direction
from jaxcg._core.state import Direction, DirectionScalars, Point, Record, Step
from jaxcg._solve.method import Method
from jaxcg.precondition._choice import metric_for


class LastDirection(NamedTuple):
    """The last direction. It has no field named `grad`, which optax looks up by name."""

    previous: Tree
    direction: Tree
    course: DirectionScalars
    pairs: Any
    started: Array


class Handover(NamedTuple):
    """What an update leaves for the next one, so that it can tell what has happened in between."""

    data: Array  # the checksum of the arrays that the loss read
    destination: Array  # the checksum of the parameters, once the update has been added to them
    start_value: Array  # the loss before the step
    was_diverted: Array  # whether the update before had not reached its own destination

    def has_data(self, checksum: Array) -> Array:
        return self.data == checksum.astype(self.data.dtype)

    def has_destination(self, checksum: Array) -> Array:
        return self.destination == checksum.astype(self.destination.dtype)


class ConjugateGradientState(NamedTuple):
    """`value` and `grad` are of the updated parameters, and `status` is of the last update.

    `bearing` holds the last direction and what the preconditioner has learned, `move` the last
    step, and `record` the progress so far.
    """

    value: Array
    grad: Tree
    status: Array
    iterations: Array
    gradient_evaluations: Array
    value_evaluations: Array
    bearing: LastDirection
    move: Step
    record: Record

    @property
    def message(self) -> str:
        """What the status means, and what to try. Read it outside `jit`."""
        return explain_update(self.status)

    @property
    def handover(self) -> Handover:
        """Checkpoints have no fields for it, so it is kept in four that no update reads."""
        return Handover(
            data=self.move.gd,
            destination=self.bearing.course.grad_norm,
            start_value=self.record.first_norm,
            was_diverted=self.bearing.course.last_change > 0,
        )


def with_handover(state: ConjugateGradientState, handover: Handover) -> ConjugateGradientState:
    stored = Handover(*(number.astype(state.value.dtype) for number in handover))
    course = state.bearing.course._replace(
        grad_norm=stored.destination, last_change=stored.was_diverted
    )
    return state._replace(
        move=state.move._replace(gd=stored.data),
        bearing=state.bearing._replace(course=course),
        record=state.record._replace(first_norm=stored.start_value),
    )


class ScaleByConjugateGradientState(NamedTuple):
    bearing: LastDirection
    iterations: Array
    position: Tree


def nodes_of_type(kind: type, root: Tree) -> list[Any]:
    is_of_kind = lambda node: isinstance(node, kind)
    return list(filter(is_of_kind, jax.tree.leaves(root, is_leaf=is_of_kind)))


def no_direction(method: Method, x: Tree) -> LastDirection:
    zeros = tree.zeros_like(x)
    dtype = tree.scalar_dtype(zeros)
    metric, packing = metric_for(method.preconditioner, zeros, may_be_sharded(x), cost=None)
    ones = {name: jnp.ones((), dtype) for name in DirectionScalars._fields}
    return LastDirection(
        previous=zeros,
        direction=tree.zeros_like(x),
        course=DirectionScalars(**ones)._replace(reason=jnp.int32(1)),
        pairs=metric.init(packing.pack(zeros)),
        started=jnp.array(False),
    )


def remember(direction: Direction, memory: Any, started: Array, packing: Packing) -> LastDirection:
    return LastDirection(
        previous=packing.unpack(direction.grad),
        direction=packing.unpack(direction.vector),
        course=direction.scalars,
        pairs=memory,
        started=started,
    )


def is_laid_out_like(x: Tree, given: Tree) -> bool:
    """Whether `given` has the variables `x`. A wrapper may have masked or flattened one of them."""

    def layout(root: Tree) -> Any:
        return jax.tree.structure(root, is_leaf=lambda node: node is None)

    if given is None or layout(x) != layout(given):
        return False
    shapes = lambda root: [jnp.shape(leaf) for leaf in jax.tree.leaves(root)]
    return shapes(variables.split_like(x, given)[0]) == shapes(x)


def shaped_like(x: Tree, given: Tree, name: str) -> Tree:
    """The leaves of `given` that belong to the variables `x`, in their dtypes."""
    try:
        given = variables.split_like(x, given)[0]
        chex.assert_trees_all_equal_shapes(given, x)
    except (AssertionError, ValueError) as error:
        raise ValueError(
            f"{name} must have the structure and shapes of the parameters. Inside optax.masked or "
            "optax.partition, pass mask_compatible_extra_args=True. Inside optax.flatten or "
            "optax.selective_transform, leave grad out of the call to update."
        ) from error
    return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), given, x)


def packed(last: LastDirection, packing: Packing) -> LastDirection:
    return last._replace(
        previous=packing.pack(last.previous), direction=packing.pack(last.direction)
    )


def continue_from(
    algorithm: Algorithm, last: LastDirection, step: Step, here: Point
) -> tuple[Direction, Any]:
    """The next direction and the metric's memory. `here.grad` is what the chain handed on."""
    old = Direction(grad=last.previous, vector=last.direction, scalars=last.course)
    step = step._replace(gd=tree.slope(here.grad, old.vector, old.scalars.unit))
    memory = learn(algorithm, last.pairs, old, step, here)
    return next_direction(algorithm, memory, old, step, here, Flow())[0], memory
