"""The states of the two transformations. Their fields are the format of users' checkpoints."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._adapters.optax.cached_value import as_read
from jaxcg._base import tree, variables
from jaxcg._base.flow import Flow
from jaxcg._base.packing import Packing, may_be_sharded
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.messages import explain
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


class _Fields(NamedTuple):
    value: Array
    grad: Tree
    status: Array
    iterations: Array
    gradient_evaluations: Array
    value_evaluations: Array
    bearing: LastDirection
    move: Step
    record: Record


class ConjugateGradientState(_Fields):
    """`value` and `grad` are of the updated parameters, and `status` is of the last update."""

    __slots__ = ()

    @property
    def value(self) -> Array:  # type: ignore[override]
        return as_read(self[0], self.grad)

    @property
    def checksum(self) -> Array:
        """Of the loss's data. Checkpoints have no field for it, and `move.gd` is never read."""
        return self.move.gd

    @property
    def message(self) -> str:
        """What the status means, and what to try. Read it outside `jit`."""
        return explain(self.status, stepped=True)


class ScaleByConjugateGradientState(NamedTuple):
    bearing: LastDirection
    iterations: Array
    position: Tree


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


def shaped_like(x: Tree, given: Tree, name: str) -> Tree:
    """The leaves of `given` that belong to the variables `x`, in their dtypes."""
    try:
        given = variables.split_like(x, given)[0]
        chex.assert_trees_all_equal_shapes(given, x)
    except (AssertionError, ValueError) as error:
        raise ValueError(
            f"{name} must have the structure and shapes of the parameters. Inside optax.masked or "
            "optax.partition, pass mask_compatible_extra_args=True."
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
