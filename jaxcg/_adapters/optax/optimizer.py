"""`conjugate_gradient`, a whole optax optimizer."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._adapters.optax.state import (
    ConjugateGradientState,
    no_direction,
)
from jaxcg._adapters.optax.update import Inputs, one_update
from jaxcg._base import tree, variables
from jaxcg._base.part import Opaque
from jaxcg._base.tree import Tree
from jaxcg._base.warn import check_data
from jaxcg._compile.diagnosis import UntraceableError
from jaxcg._compile.objective import value_and_aux
from jaxcg._compile.programs import call_compiled
from jaxcg._core import record
from jaxcg._core.state import Step
from jaxcg._core.status import Status
from jaxcg._solve.bounds import read_bounds
from jaxcg._solve.given import given
from jaxcg._solve.method import Method, automatic, check_method

_USAGE = """conjugate_gradient needs {}. Call it as

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)

or, where no keywords can be passed, build it with conjugate_gradient(value_fn=loss)."""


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


def _with_zeros(updates: Tree, carried: Tree) -> Tree:
    """Integer parameters get an update of zero."""
    zero = lambda leaf: jnp.zeros_like(leaf) if isinstance(leaf, variables.ARRAYS) else None
    return variables.merge(updates, jax.tree.map(zero, carried))


def conjugate_gradient(
    method: Method = Method(),
    *,
    value_fn: Callable[..., Array] | None = None,
    lower: Any = None,
    upper: Any = None,
    has_aux: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """A whole optax optimizer: the direction and the line search. Use it as `optax.lbfgs()`.

    `update(updates, state, params, *, value, grad, value_fn, **extra)` passes on to `value_fn` the
    extra arguments that it names, or all of them if it takes `**kwargs`. `value` and `grad` are
    computed if they are left out. The state has `status`, `iterations` and the counts of
    evaluations, and serves `optax.value_and_grad_from_state`.

    Args:
        method: The beta rule, line search, restart rule and preconditioner. The default is plain
            CG, in three vectors; `jaxcg.optimizer()` is far quicker on a network.
        value_fn: The loss, for a caller that cannot pass it to `update`, as Flax's `TrainState`.
        lower: As in `minimize`. Parameters outside the bounds are clipped by the first update.
        upper: Likewise.
        has_aux: Whether `value_fn` returns `(loss, aux)`. The `aux` is not used.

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
            bearing=no_direction(method, x),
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
        check_data("extra_args", extra)
        bounds = read_bounds(lower, upper, x, carried)
        if has_aux and isinstance(value, tuple):
            value = value[0]
        inputs = Inputs(updates=updates, value=value, grad=grad)

        def with_extra(traced: Tree, fixed: Tree) -> tuple[Tree, ConjugateGradientState]:
            def fun(x: Tree, traced: Tree) -> Array:
                return value_and_aux(loss(x, **variables.merge(traced, fixed)), has_aux)[0]

            user = given(fun, carried, (traced,), has_aux=False, owner=loss)
            return call_compiled(one_update, method, user, x, bounds, inputs, state)

        try:
            steps, new = with_extra(extra, None)
        except UntraceableError:  # the loss may test a Python float, which optax never traces
            steps, new = with_extra(*_untraced(extra))
        return _with_zeros(steps, carried), new

    return optax.GradientTransformationExtraArgs(init, update)


def optimizer(**options: Any) -> optax.GradientTransformationExtraArgs:
    """The optax optimizer for training small models. It has no learning rate.

    This is `conjugate_gradient` with `methods.automatic(kronecker=True)`, which learns a full
    matrix for a few hundred parameters, and Kronecker factors for the weights of a larger network.

    Args:
        **options: Those of `conjugate_gradient`: `value_fn`, `has_aux`, `lower` and `upper`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxcg, optax
        >>> loss, params = lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2)
        >>> optimizer = jaxcg.optimizer()
        >>> state = optimizer.init(params)
        >>> for _ in range(3):
        ...     value, grad = jax.value_and_grad(loss)(params)
        ...     updates, state = optimizer.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=loss
        ...     )
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(4))
        [2. 2.]
    """
    options.setdefault("method", automatic(kronecker=True))
    return conjugate_gradient(**options)
