"""The iteration as optax transformations.

An update forms its direction first and searches afterwards, the other way round from
`Method.step`, because the direction is built from the `updates` that a chain hands to it.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._adapters import landing
from jaxcg._adapters.cached_value import as_read
from jaxcg._base import tree, variables
from jaxcg._base.code import first_of
from jaxcg._base.diagnosis import UntraceableError
from jaxcg._base.flow import Flow, only_if
from jaxcg._base.packing import Packing, may_be_sharded
from jaxcg._base.part import Opaque
from jaxcg._base.programs import call_compiled
from jaxcg._base.tree import Tree
from jaxcg._base.warn import check_narrowing
from jaxcg._core import record, stopping
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.direction import (
    Direction,
    Point,
    can_search,
    initial_direction,
    learn,
    next_direction,
)
from jaxcg._core.search import search, take_step
from jaxcg._core.state import DirectionScalars, Record, State, Step, blank_scalars
from jaxcg._core.status import Status, is_running
from jaxcg._core.stopping import UNLIMITED
from jaxcg._core.verdict.review import review_if_stalled
from jaxcg._solve.bounds import Bounds, read_bounds
from jaxcg._solve.method import Method, check_method
from jaxcg._solve.problem import Problem, algorithm_for, prepare
from jaxcg.precondition._choice import metric_for

JUMP = 4.0  # a gradient this many times the cached one belongs to another objective or point

_USAGE = """conjugate_gradient needs {}. Call it as

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)

or, where no keywords can be passed, build it with conjugate_gradient(value_fn=loss)."""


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


class ScaleByConjugateGradientState(NamedTuple):
    bearing: LastDirection
    iterations: Array
    position: Tree


def _no_direction(method: Method, x: Tree) -> LastDirection:
    zeros = tree.zeros_like(x)
    dtype = tree.scalar_dtype(zeros)
    metric, packing = metric_for(method.preconditioner, zeros, may_be_sharded(x), cost=None)
    return LastDirection(
        previous=zeros,
        direction=tree.zeros_like(x),
        course=blank_scalars(jnp.zeros((), dtype)),
        pairs=metric.init(packing.pack(zeros)),
        started=jnp.array(False),
    )


def _remember(direction: Direction, memory: Any, started: Array, packing: Packing) -> LastDirection:
    return LastDirection(
        previous=packing.unpack(direction.grad),
        direction=packing.unpack(direction.vector),
        course=direction.scalars,
        pairs=memory,
        started=started,
    )


def _like(x: Tree, given: Tree, name: str) -> Tree:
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


def _with_zeros(updates: Tree, carried: Tree) -> Tree:
    """Integer parameters get an update of zero."""
    zeros = jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) if isinstance(leaf, Array) else None, carried
    )
    return variables.merge(updates, zeros)


def _packed(last: LastDirection, packing: Packing) -> LastDirection:
    return last._replace(
        previous=packing.pack(last.previous), direction=packing.pack(last.direction)
    )


def _continue_from(
    algorithm: Algorithm, last: LastDirection, step: Step, here: Point
) -> tuple[Direction, Any]:
    """The next direction and the metric's memory. `here.grad` is what the chain handed on."""
    old = Direction(grad=last.previous, vector=last.direction, scalars=last.course)
    step = step._replace(gd=tree.slope(here.grad, old.vector, old.scalars.unit))
    memory = learn(algorithm, last.pairs, old, step, here)
    return next_direction(algorithm, memory, old, step, here, Flow())[0], memory


class _Given(NamedTuple):
    """What `update` was told of the parameters. The value and the gradient may be None."""

    updates: Tree
    value: Any
    grad: Tree


def _completed(problem: Problem, x: Tree, given: _Given) -> tuple[_Given, Array, Array]:
    """`given` in the packed form, and the gradients and values spent on what it lacked."""
    algorithm, objective, params, packing = problem
    leaves = packing.unpack(params)
    updates = tree.conj(packing.pack(_like(leaves, given.updates, "updates")))
    if given.grad is None:
        (value, _), grad = objective.with_grad(x)
    else:
        grad = packing.pack(_like(leaves, given.grad, "grad"))
        value = objective(x)[0] if given.value is None else given.value
    value = jnp.asarray(value, jax.eval_shape(objective, x)[0].dtype).reshape(())
    gradients = jnp.int32(given.grad is None)
    values = jnp.int32(given.grad is not None and given.value is None)
    found = _Given(updates=updates, value=value, grad=grad)
    if algorithm.box.bounded:  # what was given for parameters outside the bounds is of no use

        def within(_: _Given) -> _Given:
            (value, _), grad = objective.with_grad(x)
            return _Given(updates=grad, value=value, grad=grad)

        outside = algorithm.box.is_outside(params)
        found = only_if(outside, within, found)
        gradients += outside.astype(jnp.int32)
    return found, gradients, values


def _resume(
    problem: Problem, given: _Given, old: ConjugateGradientState
) -> tuple[State, Direction]:
    """The state from which to search, and its direction with the gradient that it was made from."""
    algorithm, _, params, packing = problem
    box = algorithm.box
    last = _packed(old.bearing, packing)
    x = landing.intended(box, params, tree.scale(old.move.step, last.direction))
    given, gradients, values = _completed(problem, x, given)
    level = given.value.astype(tree.scalar_dtype(x))
    norm = tree.max_abs(box.projected(given.grad, x))

    # The batch may have changed, or a later member of the chain may have altered the last step.
    tolerance = record.epsilon(x, given.value) ** record.SLACK * abs(level)
    old_norm = tree.max_abs(box.projected(packing.pack(old.grad), x))
    same = (abs(level - old.value) <= tolerance) & (norm <= JUMP * old_norm)
    step = old.move._replace(bend=jnp.where(same, old.move.bend, 1))

    here = Point(x=x, grad=given.updates, iterations=old.iterations)
    conjugate, memory = _continue_from(algorithm, last, step, here)
    slope = tree.slope(given.grad, conjugate.vector, conjugate.scalars.unit)
    usable = can_search(slope, algorithm.searcher.generalized)

    def afresh() -> tuple[Direction, Array]:
        direction = initial_direction(algorithm, memory, x, level, given.updates, Flow())
        return direction, tree.slope(given.grad, direction.vector, direction.scalars.unit)

    direction, slope = lax.cond(last.started & usable, lambda: (conjugate, slope), afresh)
    status = stopping.initial_status(
        valid=algorithm.valid,
        finite=jnp.isfinite(level) & jnp.isfinite(slope),
        stationary=(norm == 0) | (same & (old.status == Status.CONVERGED.value)),
    )
    state = State(
        x=x,
        value=given.value,
        grad=given.grad,
        aux=None,
        direction=direction.vector,
        status=_stalled_if(~usable & (slope >= 0), status),
        iterations=old.iterations,
        gradient_evaluations=old.gradient_evaluations + gradients,
        value_evaluations=old.value_evaluations + values,
        course=direction.scalars._replace(gd=slope),
        record=tree.where(same, old.record, record.begin(level, norm)),
        pairs=memory,
    )
    return state, direction


def _update(
    method: Method,
    value_fn: Callable[..., Array],
    x: Tree,
    carried: Tree,
    bounds: Bounds | None,
    extra: tuple[Tree, Tree],
    given: _Given,
    old: ConjugateGradientState,
) -> tuple[Tree, ConjugateGradientState]:
    loss = lambda x: value_fn(x, **variables.merge(*extra))
    x = _like(old.grad, x, "params")
    problem = prepare(method, loss, x, carried, (), False, bounds, old.bearing.pairs, by_cost=False)
    algorithm, objective, params, packing = problem
    state, direction = _resume(problem, given, old)

    found = search(algorithm, objective, state, UNLIMITED, Flow())
    moved = found.outcome.moved
    state, step, taken = take_step(algorithm, state, found, Flow())
    state = stopping.after_search(algorithm, state, found.outcome)
    searched = state._replace(status=_stalled_if(~moved, state.status))
    state = review_if_stalled(algorithm, objective, searched, live=jnp.array(True))

    updates = tree.where(moved, tree.scale(step.step, taken.vector), tree.zeros_like(params))
    updates = tree.add(updates, tree.subtract(state.x, searched.x))  # a review may leave a plateau
    updates = landing.update_to(algorithm.box, updates, params, state.x)
    updates = tree.where(algorithm.valid, updates, tree.zeros_like(params))
    early = landing.misses_a_bound(algorithm.box, params, updates, state.x)
    early &= state.status == Status.CONVERGED.value
    goes_on = moved & is_running(searched.status)
    new = ConjugateGradientState(
        value=state.value.astype(tree.scalar_dtype(params)),
        grad=packing.unpack(state.grad),
        status=first_of((early, Status.RUNNING), otherwise=state.status),
        iterations=state.iterations,
        gradient_evaluations=state.gradient_evaluations,
        value_evaluations=state.value_evaluations,
        bearing=_remember(direction._replace(vector=taken.vector), state.pairs, goes_on, packing),
        move=step,
        record=state.record,
    )
    return _with_zeros(packing.unpack(updates), carried), new


def _stalled_if(stuck: Array, status: Array) -> Array:
    return first_of((is_running(status) & stuck, Status.NO_PROGRESS), otherwise=status)


def _wanted_by(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """A chain hands every extra argument to every member, so they are matched by name."""
    parameters = list(inspect.signature(function).parameters.values()) if extra else []
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return extra
    return {p.name: extra[p.name] for p in parameters[1:] if p.name in extra}


def _untraced(extra: dict[str, Any]) -> tuple[Tree, Tree]:
    """Split the extra arguments so that only JAX's own arrays are traced."""
    return (
        jax.tree.map(lambda leaf: leaf if isinstance(leaf, Array) else None, extra),
        jax.tree.map(lambda leaf: None if isinstance(leaf, Array) else Opaque(leaf), extra),
    )


def conjugate_gradient(
    method: Method = Method(),
    *,
    value_fn: Callable[..., Array] | None = None,
    lower: Any = None,
    upper: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """A whole optax optimizer: the direction and the line search. Use it as `optax.lbfgs()`.

    `update(updates, state, params, *, value, grad, value_fn, **extra)` passes on to `value_fn` the
    extra arguments that it names, or all of them if it takes `**kwargs`. `value` and `grad` are
    computed if they are left out. The state has `status`, `iterations` and the counts of
    evaluations, and serves `optax.value_and_grad_from_state`.

    Args:
        method: The beta rule, line search, restart rule and preconditioner. The default is plain
            CG; `jaxcg.methods.automatic()` learns the problem's scale.
        value_fn: The loss, for a caller that cannot pass it to `update`, as Flax's `TrainState`.
        lower: As in `minimize`. Parameters outside the bounds are clipped by the first update.
        upper: Likewise.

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
        x = tree.zeros_like(variables.split(params, "params", joins_lists=False)[0])
        zero = jnp.zeros((), tree.scalar_dtype(x))
        count = jnp.int32(0)
        state = ConjugateGradientState(
            value=zero + jnp.inf,
            grad=x,
            status=jnp.int32(Status.RUNNING),
            iterations=count,
            gradient_evaluations=count,
            value_evaluations=count,
            bearing=_no_direction(method, x),
            move=Step(step=zero, gd=zero, bend=zero, failed=jnp.array(False)),
            record=record.begin(zero, zero),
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
        x, carried = variables.split_like(state.grad, params)
        extra = _wanted_by(loss, extra)
        check_narrowing("extra_args", extra)
        problem = (method, loss, x, carried, read_bounds(lower, upper, x, carried))
        given = _Given(updates=updates, value=value, grad=grad)
        try:
            return call_compiled(_update, *problem, (extra, None), given, state)
        except UntraceableError:  # the loss may test a Python float, which optax never traces
            return call_compiled(_update, *problem, _untraced(extra), given, state)

    return optax.GradientTransformationExtraArgs(init, update)


def _scale(
    method: Method, updates: Tree, x: Tree, old: ScaleByConjugateGradientState
) -> tuple[Tree, ScaleByConjugateGradientState]:
    algorithm, packing = algorithm_for(method, old.position, None, None, old.bearing.pairs)
    last = _packed(old.bearing, packing)
    given = tree.conj(packing.pack(_like(old.position, updates, "updates")))
    one = step = jnp.ones((), tree.scalar_dtype(given))
    if x is None:
        x = old.position
    else:  # the step that the rest of the chain took is read from the parameters
        x = _like(old.position, x, "params")
        moved = tree.subtract(packing.pack(x), packing.pack(old.position))
        across = tree.conj(last.direction)
        along = tree.slope(across, moved, last.course.unit)
        step = tree.ratio(along, tree.slope(across, last.direction, last.course.unit))
    taken = Step(step=step, gd=one, bend=one, failed=~last.started)
    direction, memory = _continue_from(algorithm, last, taken, Point(None, given, old.iterations))
    new = ScaleByConjugateGradientState(
        bearing=_remember(direction, memory, jnp.array(True), packing),
        iterations=old.iterations + 1,
        position=x,
    )
    scaled = tree.scale(jnp.where(algorithm.valid, -one, 0), direction.vector)
    return packing.unpack(scaled), new


def scale_by_conjugate_gradient(method: Method = Method()) -> optax.GradientTransformationExtraArgs:
    """The direction alone, as `-d`, to chain with `optax.scale(-1)` and an optax line search.

    The method's own line search is not used. CG needs nearly exact steps, so choose a small
    `curv_rtol`, such as 0.1, for `optax.scale_by_zoom_linesearch`.
    """
    check_method(method)

    def init(params: Tree) -> ScaleByConjugateGradientState:
        x = variables.split(params, "params", joins_lists=False)[0]
        return ScaleByConjugateGradientState(
            _no_direction(method, x), jnp.int32(0), tree.zeros_like(x)
        )

    def update(
        updates: Tree, state: Any, params: Tree = None, **_: Any
    ) -> tuple[Tree, ScaleByConjugateGradientState]:
        given, carried = variables.split_like(state.position, updates)
        x = None if params is None else variables.split_like(state.position, params)[0]
        scaled, state = call_compiled(_scale, method, given, x, state)
        return variables.merge(scaled, carried), state

    return optax.GradientTransformationExtraArgs(init, update)
