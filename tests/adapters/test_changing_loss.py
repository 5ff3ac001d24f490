"""In the cached loop, the optimizer follows any change of the loss, its data or the parameters."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import Status
from tests.common import assert_close

pytestmark = [pytest.mark.usefixtures("lenient"), pytest.mark.long]
OPTIMIZERS = {
    "default": jaxcg.optimizer(),
    "plain and bounded": jaxcg.conjugate_gradient(lower=-9.0),
}


def loss(p, target, data):
    return jnp.sum(jnp.cosh(p - target - (data - 1.7e9)) * jnp.array([1.0, 3.0]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def step(name, target, p, state, data):
    fun = lambda p, data: loss(p, target, data)
    value, grad = optax.value_and_grad_from_state(fun)(p, data=data, state=state)
    extra = {"value": value, "grad": grad, "value_fn": fun, "data": data}
    updates, state = OPTIMIZERS[name].update(grad, state, p, **extra)
    return optax.apply_updates(p, updates), state


def train(name, target, p, state, offsets, steps):
    data = 1.7e9 + np.array(offsets)
    for _ in range(steps):
        p, state = step(name, target, p, state, data)
        assert_close(state.value, loss(p, target, data), 1e-12)
    return p, state


@pytest.mark.parametrize("steps_before", [2, 40])
@pytest.mark.parametrize("change", ["a static argument", "the last digits of data", "parameters"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_it_reports_the_loss_and_reaches_the_new_minimum(name, change, steps_before):
    p = jnp.zeros(2)
    p, state = train(name, 1, p, OPTIMIZERS[name].init(p), [1.0, 2.0], steps_before)
    assert (state.status == Status.NO_PROGRESS) == (steps_before == 40)
    target, offsets = 1, [1.0, 2.0]
    if change == "parameters":
        p = p + jnp.array([-4.0, 3.0])
    elif change == "a static argument":
        target = -3
    else:
        offsets = [5.0, -2.0]
    for _ in range(50):
        p, state = train(name, target, p, state, offsets, 1)
        if state.status != Status.RUNNING:
            break
    assert state.status == Status.NO_PROGRESS
    assert_close(p, target + np.array(offsets), 1e-6)

    _, later = train(name, target, p, state, offsets, 5)
    assert later.gradient_evaluations - state.gradient_evaluations == 5
    assert (later.status, later.value_evaluations) == (state.status, state.value_evaluations)


def test_new_data_with_the_same_value_and_gradient_are_searched_again():
    """No step is possible under the first data, which are infinite everywhere but at the start."""
    fun = lambda p, wall: jnp.sum((p - 1) ** 2) + jnp.where(p.any(), wall, 0)
    optimizer, p = jaxcg.optimizer(), jnp.zeros(2)
    state = optimizer.init(p)
    for wall in jnp.array([jnp.inf] * 2 + [0.0] * 20):
        value, grad = jax.value_and_grad(fun)(p, wall)
        extra = {"value": value, "grad": grad, "value_fn": fun, "wall": wall}
        updates, state = optimizer.update(grad, state, p, **extra)
        p = optax.apply_updates(p, updates)
        assert wall == 0 or state.status == Status.NO_PROGRESS
    assert_close(p, np.ones(2), 1e-6)
