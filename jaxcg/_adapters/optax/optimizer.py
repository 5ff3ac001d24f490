"""`conjugate_gradient`, a whole optax optimizer."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._adapters.optax.inputs import Inputs
from jaxcg._adapters.optax.loss import with_loss, with_zeros
from jaxcg._adapters.optax.state import ConjugateGradientState, no_direction, nodes_of_type
from jaxcg._adapters.optax.update import one_update
from jaxcg._base import tree, variables
from jaxcg._base.tree import Tree
from jaxcg._compile.programs import call_compiled
from jaxcg._core import record
from jaxcg._core.state import Step
from jaxcg._core.status import Status
from jaxcg._solve.bounds import read_bounds
from jaxcg._solve.method import Method, automatic, check_method

_USAGE = """conjugate_gradient needs {}. Call it as

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)

or, where no keywords can be passed, build it with conjugate_gradient(value_fn=loss). optax's
lookahead and split_real_and_imaginary pass no keywords on."""

_MASKED = (
    "Inside optax.masked, optax.partition or optax.selective_transform, value_fn is given only the "
    "parameters that jaxcg trains, with an optax.MaskedNode in the place of each other one. It "
    "must fill those in, as the manual's recipe for partition shows. To hold them still, it is "
    "simpler to use optax.chain(optax.freeze(mask), jaxcg.optimizer())."
)
_BLENDED = (
    "The flags in the optimizer's state have become numbers. optax.contrib.sam does that, and so "
    "does optax.lookahead with reset_state=True, since they blend two states by arithmetic. Leave "
    "reset_state off, and put the perturbation of sam inside the loss."
)


def _wanted_by(function: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """A chain hands every extra argument to every member, so they are matched by name."""
    parameters = list(inspect.signature(function).parameters.values()) if extra else []
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return extra
    return {p.name: extra[p.name] for p in parameters[1:] if p.name in extra}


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
    evaluations, and serves `value_and_grad_from_state`.

    A parameter whose gradient an earlier member zeroes, as `optax.freeze` does, is not moved. There
    is no stopping test, so the status is never `CONVERGED`: it is `NO_PROGRESS` once no step lowers
    the loss.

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
        if jnp.result_type(state.bearing.started) != jnp.bool_:
            raise TypeError(_BLENDED)
        x, carried = variables.split_like(state.grad, params)
        bounds = read_bounds(lower, upper, x, carried)
        if has_aux and isinstance(value, tuple):
            value = value[0]
        inputs = Inputs(updates=updates, value=value, grad=grad)
        use = lambda user: call_compiled(one_update, method, user, x, bounds, inputs, state)
        try:
            steps, new = with_loss(use, loss, carried, (), _wanted_by(loss, extra), has_aux)
        except Exception as error:
            if nodes_of_type(optax.MaskedNode, params):
                error.add_note(_MASKED)
            raise
        return with_zeros(steps, carried), new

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
