"""`jaxcg.optimizer()` on networks, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from benchmarks.jobs import layers, network
from jaxcg._adapters.optax.checksum import checksum
from tests.common import assert_close

pytestmark = pytest.mark.usefixtures("lenient")
PARAMS = jax.tree.map(lambda leaf: leaf.astype("float32"), layers([2, 24, 24, 1]))
POINTS = np.random.default_rng(0).uniform(-1, 1, (150, 128, 2)).astype("float32")


def loss(params, points):
    return jnp.mean((network(params, points)[:, 0] - jnp.sin(3 * points.prod(1))) ** 2)


def trainer(optimizer, cached):
    def step(carry, points):
        params, state = carry
        if cached:
            value, grad = optax.value_and_grad_from_state(loss)(params, points=points, state=state)
        else:
            value, grad = jax.value_and_grad(loss)(params, points)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss, points=points
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.jit(lambda batches: jax.lax.scan(step, (PARAMS, optimizer.init(PARAMS)), batches)[0])


@pytest.mark.long
def test_the_cached_loop_is_right_for_fixed_points_and_for_new_ones():
    train = trainer(jaxcg.optimizer(), cached=True)
    fixed = np.broadcast_to(POINTS[0], POINTS.shape)
    params, state = train(fixed)
    lbfgs = trainer(optax.lbfgs(), cached=False)
    assert loss(params, POINTS[0]) < loss(lbfgs(fixed)[0], POINTS[0]) / 30
    assert state.gradient_evaluations < 1.2 * len(POINTS)

    params, state = train(POINTS)
    everywhere = POINTS.reshape(-1, 2)
    assert loss(params, everywhere) < loss(lbfgs(POINTS)[0], everywhere) / 30
    assert 2 * len(POINTS) - 1 <= state.gradient_evaluations < 2.4 * len(POINTS)


@pytest.mark.long
def test_the_checksum_sees_a_change_in_data_of_any_kind():
    rng = np.random.default_rng(0)
    table = rng.integers(0, 2, (20, 3))
    for kind in ("bool", "int8", "uint32", "int64", "bfloat16", "float32", "float64", "complex64"):
        data = jnp.asarray(table, kind)
        others = [data[::-1], data.at[7, 1].set(data[7, 1] == 0), data.T.reshape(data.shape)]
        assert checksum([data]) == checksum([data.copy()])
        assert len({float(checksum([one])) for one in (data, *others)}) == 4
    assert checksum([jnp.array(1.7e9)]) != checksum([jnp.array(1.7e9 + 1)])
    assert checksum([jax.random.key(0)]) != checksum([jax.random.key(1)])
    assert checksum([jnp.array(1j)]) != checksum([jnp.array(2j)])
    assert checksum([jnp.ones(2), jnp.zeros(2)]) != checksum([jnp.zeros(2), jnp.ones(2)])


@pytest.mark.long
def test_a_loss_with_metrics():
    with_metrics = lambda x: (jnp.sum((x - 2) ** 2), {"largest": x.max(), "name": "any"})
    x = jnp.zeros(2)
    grad = 2 * (x - 2)
    optimizer = jaxcg.conjugate_gradient(value_fn=with_metrics, has_aux=True)
    for value in (None, with_metrics(x)[0], with_metrics(x)):
        updates, _ = optimizer.update(grad, optimizer.init(x), x, value=value, grad=grad)
        assert_close(updates, np.full(2, 2.0))
    without = jaxcg.optimizer(value_fn=with_metrics)
    with pytest.raises(TypeError, match="has_aux=True"):
        without.update(grad, without.init(x), x)


def test_released_methods_keep_their_states():
    state = jax.eval_shape(jaxcg.conjugate_gradient(jaxcg.methods.automatic()).init, PARAMS)
    assert state.bearing.pairs.inner.diagonal[0].shape == (697,)
