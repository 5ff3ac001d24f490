"""The iteration as optax transformations.

An update turns first and searches afterwards, the other way round from `Method.step`, because it
has to build its direction from the `updates` that earlier members of a chain hand to it.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _direction, _iteration, _objective, _record
from jaxcg import _tree as tree
from jaxcg._compile import call_compiled
from jaxcg._convergence import settle
from jaxcg._direction import Heading, Move
from jaxcg._flow import Flow
from jaxcg._method import Method, check_method, in_dtype, prepare
from jaxcg._part import valid
from jaxcg._state import Course, Record, State
from jaxcg._status import Status, first_of
from jaxcg._tree import Tree

JUMP = 4.0  # a gradient this many times the cached one belongs to another objective or point

_USAGE = """conjugate_gradient needs {}. Call it as

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)

or, where no keywords can be passed, build it with conjugate_gradient(value_fn=loss)."""


class Bearing(NamedTuple):
    """The last heading. It has no field named `grad`, which optax looks up by name."""

    previous: Tree
    direction: Tree
    course: Course
    pairs: Any
    started: Array


class ConjugateGradientState(NamedTuple):
    """`value` and `grad` are of the updated parameters, and `status` is of the last update."""

    value: Array
    grad: Tree
    status: Array
    iterations: Array
    gradient_evaluations: Array
    value_evaluations: Array
    bearing: Bearing
    move: Move
    record: Record


class ScaleByConjugateGradientState(NamedTuple):
    bearing: Bearing
    iterations: Array
    position: Tree


def _no_bearing(method: Method, x: Tree) -> Bearing:
    zeros = tree.zeros_like(x)
    dtype = tree.scalar_dtype(zeros)
    course = Course(
        *(jnp.ones((), jnp.int32 if name == "reason" else dtype) for name in Course._fields)
    )
    return Bearing(
        zeros, tree.zeros_like(x), course, _direction.no_pairs(method, zeros), jnp.array(False)
    )


def _like(x: Tree, given: Tree, name: str) -> Tree:
    """The leaves of `given` that belong to the variables `x`, in their dtypes."""
    try:
        given = _objective.split_like(x, given)[0]
        chex.assert_trees_all_equal_shapes(given, x)
    except (AssertionError, ValueError) as error:
        raise ValueError(
            f"{name} must have the structure and shapes of the parameters. Inside optax.masked or "
            "optax.partition, pass mask_compatible_extra_args=True."
        ) from error
    return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), given, x)


def _with_zeros(updates: Tree, carried: Tree) -> Tree:
    """Integer parameters get an update of zero."""
    zeros = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) if isinstance(leaf, Array) else None, carried
    )
    return _objective.merge(updates, zeros)


def _turn(method: Method, bearing: Bearing, move: Move, given: Tree, iterations: Array) -> Heading:
    move = move._replace(gd=tree.pair(given, bearing.direction, bearing.course.unit))
    return _direction.turn(method, Heading(*bearing[:4]), move, given, iterations, Flow())[0]


def _update(
    method: Method,
    value_fn: Callable[..., Array],
    x: Tree,
    carried: Tree,
    extra: dict[str, Any],
    updates: Tree,
    value: Array | None,
    grad: Tree,
    old: ConjugateGradientState,
) -> tuple[Tree, ConjugateGradientState]:
    method, objective, x = prepare(method, lambda x: value_fn(x, **extra), x, carried, (), False)
    flow, dtype, given = Flow(), tree.scalar_dtype(x), tree.conj(_like(x, updates, "updates"))
    gradients, values = old.gradient_evaluations, old.value_evaluations
    if grad is None:
        ((value, _), grad), gradients = objective.with_grad(x), gradients + 1
    elif value is None:
        value, values = objective(x)[0], values + 1
    value, grad = (
        jnp.asarray(value, jax.eval_shape(objective, x)[0].dtype).reshape(()),
        _like(x, grad, "grad"),
    )
    level, norm = value.astype(dtype), tree.max_abs(grad)

    # The batch may have changed, or a later member of the chain may have altered the last step.
    tolerance = _iteration.epsilon(x, value) ** _record.SLACK * abs(level)
    same = (abs(level - old.value) <= tolerance) & (norm <= JUMP * tree.max_abs(old.grad))
    record = tree.where(same, old.record, _record.begin(level, norm))
    move = old.move._replace(bend=jnp.where(same, old.move.bend, 1))

    turned = _turn(method, old.bearing, move, given, old.iterations)
    slope = tree.pair(grad, turned.direction, turned.course.unit)
    usable = (slope < 0) | (jnp.isfinite(slope) & getattr(method.line_search, "generalized", False))

    def afresh() -> tuple[Heading, Array]:
        heading = _direction.set_out(method, x, level, given, turned.pairs, flow)
        return heading, tree.pair(grad, heading.direction, heading.course.unit)

    heading, slope = lax.cond(old.bearing.started & usable, lambda: (turned, slope), afresh)
    status = first_of(
        (~valid(method), Status.INVALID_PARAMETERS),
        (~jnp.isfinite(level) | ~jnp.isfinite(slope), Status.NON_FINITE),
        ((norm == 0) | (same & (old.status == Status.CONVERGED.value)), Status.CONVERGED),
        (~usable & (slope >= 0), Status.NO_PROGRESS),
    )
    course = heading.course._replace(gd=slope)
    state = State(
        x,
        value,
        grad,
        None,
        heading.direction,
        status,
        old.iterations,
        gradients,
        values,
        course,
        record,
        heading.pairs,
    )
    searched = _iteration.search(method, objective, state, _iteration.UNLIMITED, flow)
    (state, move), moved = _iteration.arrive(state, searched, flow), searched.outcome.moved
    stuck = (state.status == Status.RUNNING.value) & ~moved
    state = state._replace(status=first_of((stuck, Status.NO_PROGRESS), otherwise=state.status))
    state = settle(objective, state, _iteration.UNLIMITED)

    updates = tree.where(moved, tree.scale(move.step, heading.direction), tree.zeros_like(x))
    counts = state.iterations, state.gradient_evaluations, state.value_evaluations
    bearing = Bearing._make((*heading, moved))
    new = ConjugateGradientState(
        state.value.astype(dtype), state.grad, state.status, *counts, bearing, move, state.record
    )
    return _with_zeros(updates, carried), new


def _wanted_by(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    names = list(inspect.signature(function).parameters)[1:] if extra else []
    return {name: extra[name] for name in names if name in extra}


def conjugate_gradient(
    method: Method = Method(), *, value_fn: Callable[..., Array] | None = None
) -> optax.GradientTransformationExtraArgs:
    """A whole optax optimizer: the direction and the line search. Use it as `optax.lbfgs()`.

    `update(updates, state, params, *, value, grad, value_fn, **extra)` passes on to `value_fn` the
    extra arguments that it names. `value` and `grad` are computed if they are left out. The state
    has `status`, `iterations` and the counts of evaluations, and serves
    `optax.value_and_grad_from_state`.

    Args:
        method: The beta rule, line search, restart rule and preconditioner.
        value_fn: The loss, for a caller that cannot pass it to `update`, as Flax's `TrainState`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxcg, optax
        >>> loss, params = lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2)
        >>> optimizer = jaxcg.conjugate_gradient()
        >>> value, grad = jax.value_and_grad(loss)(params)
        >>> state = optimizer.init(params)
        >>> updates, state = optimizer.update(
        ...     grad, state, params, value=value, grad=grad, value_fn=loss
        ... )
        >>> print(optax.apply_updates(params, updates).round(4))
        [2. 2.]
    """
    check_method(method)
    own_value_fn = value_fn

    def init(params: Tree) -> ConjugateGradientState:
        x = tree.zeros_like(_objective.split(params)[0])
        zero, count = jnp.zeros((), tree.scalar_dtype(x)), jnp.int32(0)
        state = ConjugateGradientState(
            value=zero + jnp.inf,
            grad=x,
            status=jnp.int32(Status.RUNNING),
            iterations=count,
            gradient_evaluations=count,
            value_evaluations=count,
            bearing=_no_bearing(method, x),
            move=Move(zero, zero, zero, jnp.array(False)),
            record=_record.begin(zero, zero),
        )
        return jax.tree.map(jnp.copy, state)  # leaves that share a buffer could not be donated

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Array | None = None,
        grad: Tree = None,
        value_fn: Callable[..., Array] | None = None,
        **extra: Any,
    ) -> tuple[Tree, ConjugateGradientState]:
        loss = own_value_fn if value_fn is None else value_fn
        if loss is None or params is None:
            raise TypeError(_USAGE.format("value_fn" if loss is None else "params"))
        x, carried = _objective.split_like(state.grad, params)
        return call_compiled(
            _update, method, loss, x, carried, _wanted_by(loss, extra), updates, value, grad, state
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _rescale(
    method: Method, updates: Tree, x: Tree, old: ScaleByConjugateGradientState
) -> tuple[Tree, ScaleByConjugateGradientState]:
    bearing, dtype = old.bearing, tree.scalar_dtype(old.position)
    method, given = in_dtype(method, dtype), tree.conj(_like(old.position, updates, "updates"))
    one = step = jnp.ones((), dtype)
    if x is None:
        x = old.position
    else:  # the step that the rest of the chain took is read from the parameters
        x, across = _like(old.position, x, "params"), tree.conj(bearing.direction)
        along = tree.pair(across, tree.subtract(x, old.position), bearing.course.unit)
        step = tree.ratio(along, tree.pair(across, bearing.direction, bearing.course.unit))
    heading = _turn(method, bearing, Move(step, one, one, ~bearing.started), given, old.iterations)
    new = ScaleByConjugateGradientState(Bearing(*heading, jnp.array(True)), old.iterations + 1, x)
    return tree.scale(jnp.where(valid(method), -one, 0), heading.direction), new


def scale_by_conjugate_gradient(method: Method = Method()) -> optax.GradientTransformationExtraArgs:
    """The direction alone, as `-d`, to chain with `optax.scale(-1)` and an optax line search.

    The method's own line search is not used. CG needs nearly exact steps, so choose a small
    `curv_rtol`, such as 0.1, for `optax.scale_by_zoom_linesearch`.
    """
    check_method(method)

    def init(params: Tree) -> ScaleByConjugateGradientState:
        x = _objective.split(params)[0]
        return ScaleByConjugateGradientState(
            _no_bearing(method, x), jnp.int32(0), tree.zeros_like(x)
        )

    def update(
        updates: Tree, state: Any, params: Tree = None, **_: Any
    ) -> tuple[Tree, ScaleByConjugateGradientState]:
        given, carried = _objective.split_like(state.position, updates)
        x = None if params is None else _objective.split_like(state.position, params)[0]
        scaled, state = call_compiled(_rescale, method, given, x, state)
        return _objective.merge(scaled, carried), state

    return optax.GradientTransformationExtraArgs(init, update)
