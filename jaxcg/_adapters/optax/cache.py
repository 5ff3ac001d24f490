"""`value_and_grad_from_state`, which reuses the last evaluation of the line search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._adapters.optax.checksum import checksum, checksum_of_parameters
from jaxcg._adapters.optax.loss import with_loss, with_zeros
from jaxcg._adapters.optax.state import (
    ConjugateGradientState,
    Handover,
    is_laid_out_like,
    nodes_of_type,
    shaped_like,
)
from jaxcg._base import variables
from jaxcg._base.flow import only_if
from jaxcg._base.packing import usual_packing
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import trace_objective, with_gradient
from jaxcg._compile.precision import with_quick_products
from jaxcg._compile.programs import call_compiled
from jaxcg._solve.given import Given

_NO_STATE = (
    "This state contains no state of jaxcg.optimizer or jaxcg.conjugate_gradient. Pass what their "
    "init or update returned, or the state of a chain that has them. For optax's own line "
    "searches, use optax.value_and_grad_from_state."
)
_MULTI_STEPS = (
    "jaxcg cannot run inside optax.MultiSteps, which hands on the mean gradient of several batches "
    "with the loss of the last one alone. A line search needs the loss that the gradient belongs "
    "to. Take the mean over the batches inside the loss: see the manual's recipe for large batches."
)


@with_quick_products
def _cached_or_fresh(
    user: Given, x: Tree, value: Array, grad: Tree, handover: Handover
) -> tuple[Array, Tree]:
    x = shaped_like(grad, x, "params")
    packing = usual_packing(x)  # as in an update, so that XLA compiles the loss once for both
    packed = packing.pack(x)
    objective = with_gradient(trace_objective(user.objective, x, user.data), packed, packing)
    has_same_data = handover.has_data(checksum(objective.constants))
    is_same_point = handover.has_destination(checksum_of_parameters(x))
    is_valid = jnp.isfinite(value) & has_same_data & is_same_point

    def evaluate(_: Any) -> tuple[Array, Tree]:
        (value, _), grad = objective.with_grad(packed)
        return value, grad

    value = value.astype(jax.eval_shape(objective, packed)[0].dtype)
    value, grad = only_if(~is_valid, evaluate, (value, packing.pack(grad)))
    return value, packing.unpack(grad)


def value_and_grad_from_state(fun: Callable[..., Array]) -> Callable[..., tuple[Array, Tree]]:
    """Like `jax.value_and_grad(fun)`, but reuses the last evaluation that the optimizer made.

    The result is called as `(params, *args, state=state, **kwargs)`, where `state` is that of
    `optimizer` or `conjugate_gradient`, alone or anywhere in a chain. It evaluates
    `fun(params, *args, **kwargs)` afresh if the parameters are not those that the last update led
    to, or if any array that the loss reads has changed. It always does so if the optimizer holds
    only a part of the parameters, as under `optax.partition`.

    Unlike optax's function of this name, it accepts parameters of any names and a loss of any
    floating dtype.

    Args:
        fun: The loss that `update` is given as `value_fn`. It returns a scalar.

    Examples:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> loss, params = lambda p: jnp.sum((p["value"] - 2) ** 2), {"value": jnp.zeros(2)}
        >>> optimizer = jaxcg.conjugate_gradient(value_fn=loss)
        >>> state = optimizer.init(params)
        >>> for _ in range(2):
        ...     value, grad = jaxcg.value_and_grad_from_state(loss)(params, state=state)
        ...     updates, state = optimizer.update(grad, state, params, value=value, grad=grad)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params["value"].round(4))
        [2. 2.]
    """

    def value_and_grad(params: Tree, *args: Any, state: Any, **kwargs: Any) -> tuple[Array, Tree]:
        states = nodes_of_type(ConjugateGradientState, state)
        if not states:
            raise ValueError(_NO_STATE)
        if nodes_of_type(ConjugateGradientState, nodes_of_type(optax.MultiStepsState, state)):
            raise ValueError(_MULTI_STEPS)
        own = states[0]
        if not is_laid_out_like(own.grad, params):
            return jax.value_and_grad(fun)(params, *args, **kwargs)
        x, carried = variables.split_like(own.grad, params)
        use = lambda user: call_compiled(
            _cached_or_fresh, user, x, own.value, own.grad, own.handover
        )
        value, grad = with_loss(use, fun, carried, args, kwargs)
        return value, with_zeros(grad, carried)

    return value_and_grad
