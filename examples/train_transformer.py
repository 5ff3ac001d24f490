"""Train a small Flax transformer to sort eight digits, with no learning rate."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import jaxcg

WIDTH = 32


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, digits):
        x = nn.Embed(10, WIDTH)(digits) + nn.Embed(8, WIDTH)(jnp.arange(8))
        x += nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(x))
        hidden = nn.gelu(nn.Dense(2 * WIDTH)(nn.LayerNorm()(x)))
        x += nn.Dense(WIDTH)(hidden)
        return nn.Dense(10)(nn.LayerNorm()(x))


model = Transformer()
training, held_out = jax.random.randint(jax.random.key(0), (2, 500, 8), 0, 10)


def error(params, batch):
    logits = model.apply(params, batch)
    return optax.softmax_cross_entropy_with_integer_labels(logits, jnp.sort(batch)).mean()


def loss(params, batch):
    """The weight decay is part of the loss, and is on the matrices alone."""
    matrices = [leaf for leaf in jax.tree.leaves(params) if leaf.ndim > 1]
    return error(params, batch) + 1e-3 * optax.tree.norm(matrices, squared=True)


optimizer = jaxcg.optimizer()


@jax.jit
def step(params, state, batch):
    value, grad = jaxcg.value_and_grad_from_state(loss)(params, batch=batch, state=state)
    updates, state = optimizer.update(
        grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch
    )
    return optax.apply_updates(params, updates), state


params = jax.jit(model.init)(jax.random.key(1), training)
state = optimizer.init(params)
for count in range(1, 301):
    params, state = step(params, state, training)
    if count % 100 == 0:
        test_loss = jax.jit(error)(params, held_out)
        print(f"update {count}: training loss {state.value:.4f}, held-out loss {test_loss:.4f}")

predictions = jax.jit(model.apply)(params, held_out).argmax(-1)
is_sorted = (predictions == jnp.sort(held_out)).all(axis=1)
print(f"It sorts {is_sorted.mean():.1%} of the held-out sequences.")
