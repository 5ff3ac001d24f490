"""`jaxcg.value_and_grad_from_state`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from tests.common import Compilations, Counter, assert_close, rosenbrock

pytestmark = pytest.mark.usefixtures("lenient")
OPTIMIZER = optax.chain(optax.zero_nans(), optax.apply_if_finite(jaxcg.conjugate_gradient(), 1))


def step(fun, params, state, **extra):
    value, grad = jaxcg.value_and_grad_from_state(fun)(params, state=state, **extra)
    updates, state = OPTIMIZER.update(
        grad, state, params, value=value, grad=grad, value_fn=fun, **extra
    )
    return optax.apply_updates(params, updates), state


def loss(params, target):
    return rosenbrock(params["value"] - target) + jnp.sum(jax.nn.relu(params["grad"]) ** 2)


START = {"value": jnp.zeros(3), "grad": jnp.ones(2)}


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_it_evaluates_only_at_the_start(transform, dtype):
    data = np.linspace(1, 2, 3, dtype=dtype)
    fun = Counter(lambda p: loss(p, data))
    params = optax.tree.cast(START, dtype)
    optimizer = jaxcg.optimizer(value_fn=fun)

    def step(params, state):
        value, grad = jaxcg.value_and_grad_from_state(fun)(params, state=state)
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad)
        return optax.apply_updates(params, updates), state

    step, state = transform(step), optimizer.init(params)
    params, state = step(params, state)
    jax.effects_barrier()
    uncounted = fun.gradients - state.gradient_evaluations
    for _ in range(10):
        params, state = step(params, state)
    jax.effects_barrier()
    assert state.iterations == 11
    assert fun.gradients - state.gradient_evaluations == uncounted


@pytest.mark.long
def test_it_is_right_for_any_names_and_after_any_change_of_the_data_or_the_parameters():
    target = jnp.zeros(3)
    params, state = START, OPTIMIZER.init(START)
    for _ in range(3):
        params, state = jax.jit(step, static_argnums=0)(loss, params, state, target=target)
    cached = jax.jit(jaxcg.value_and_grad_from_state(loss))
    moved = params | {"grad": params["grad"] + 1}
    for given in ((params, target), (moved, target), (params, target.at[1].set(1))):
        assert_close(cached(*given, state=state), jax.value_and_grad(loss)(*given), 1e-12)

    # A positional argument counts as the same data that `update` was given by keyword.
    own = state[1].inner_state
    assert cached(params, target, state=own._replace(value=own.value * 0 + 7))[0] == 7


@pytest.mark.long
@pytest.mark.parametrize(
    ("params", "value"),
    [("bfloat16", "bfloat16"), ("float16", "float16"), ("bfloat16", "float32"), ("float32", float)],
)
def test_the_value_has_the_dtype_of_the_loss(params, value):
    fun = lambda p: jnp.sum((p.astype(value) - 2) ** 2)
    x = jnp.zeros(2, params)
    state = OPTIMIZER.init(x)
    for _ in range(3):
        x, state = step(fun, x, state)
    found, grad = jaxcg.value_and_grad_from_state(fun)(x, state=state)
    assert (found.dtype, grad.dtype) == (jnp.dtype(value), x.dtype)
    assert x.tolist() == [2, 2]


def test_a_loop_outside_jit_compiles_once():
    optimizer = jaxcg.conjugate_gradient(value_fn=loss)
    state = optimizer.init(START)
    cached = jaxcg.value_and_grad_from_state(loss)
    cached(START, 1.0, state=state)
    with Compilations() as compilations:
        value, _ = cached(START, 2.0, state=state)
    assert compilations.count == 0
    assert_close(value, loss(START, 2.0))


def test_a_state_of_another_optimizer_is_named():
    with pytest.raises(ValueError, match="optax.value_and_grad_from_state"):
        jaxcg.value_and_grad_from_state(loss)(START, 0.0, state=optax.lbfgs().init(START))


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
def test_a_loss_that_reads_a_ref(transform):
    target = jax.new_ref(jnp.zeros(2))
    fun = lambda x: jnp.sum((x - target[...]) ** 2)
    train = transform(lambda x, state: step(fun, x, state))
    solve = transform(lambda x: jaxcg.minimize(fun, x).x)
    x = jnp.ones(2)
    state = OPTIMIZER.init(x)
    for number in (3.0, -2.0):
        target[...] = jnp.full(2, number)
        x, state = train(x, state)
        assert_close(x, np.full(2, number))
        assert_close(solve(jnp.ones(2)), np.full(2, number))
