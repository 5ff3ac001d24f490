"""A physics-informed Equinox network for u'' = -π² sin(πt), with u(0) = u(1) = 0."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxcg

points = jnp.linspace(0, 1, 64)
model = eqx.nn.MLP("scalar", "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))
params, rest = eqx.partition(model, eqx.is_inexact_array)
optimizer = jaxcg.optimizer()


def loss(params):
    u = eqx.combine(params, rest)
    residual = jax.vmap(jax.grad(jax.grad(u)))(points) + jnp.pi**2 * jnp.sin(jnp.pi * points)
    return jnp.mean(residual**2) + u(points[0]) ** 2 + u(points[-1]) ** 2


@jax.jit
def train(params, state):
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


state = optimizer.init(params)
for _ in range(500):
    params, state = train(params, state)
error = abs(jax.vmap(eqx.combine(params, rest))(points) - jnp.sin(jnp.pi * points)).max()
print(f"loss {state.value:.1e}, largest error {error:.5f}")
