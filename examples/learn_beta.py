"""Learn (λ, μ, ω) on one class of problems, by differentiating through the iterations.

A problem is a logistic regression on random rows of the breast cancer data. The search only
backtracks: with exact steps, all the members of the family would behave much alike.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets, preprocessing

import jaxcg

features, labels = datasets.load_breast_cancer(return_X_y=True)
features = preprocessing.scale(features)
rng = np.random.default_rng(0)


def draw(count):
    rows = rng.integers(len(labels), size=(count, 100))
    return features[rows], labels[rows]


def loss(weights, features, labels):
    return (
        optax.sigmoid_binary_cross_entropy(features @ weights, labels).mean()
        + 0.005 * weights @ weights
    )


def member(free):
    """Any four numbers, mapped into the family's range."""
    return jax.nn.sigmoid(free[0]), *jax.nn.softmax(free[1:])[:2]


def score(free, problems):
    """The mean of log10 of the gradient's norm after twelve iterations."""
    search = jaxcg.linesearch.Armijo(initial_step=1.0)
    method = jaxcg.Method(jaxcg.beta.ThreeParameter(*member(free)), search, jaxcg.restart.Never())

    def solve(*data):
        result = jaxcg.minimize(
            loss, jnp.zeros(30), data, method=method, derivative=jaxcg.Unrolled(12)
        )
        return jnp.log10(jnp.linalg.norm(result.grad))

    return jax.vmap(solve)(*problems).mean()


score_and_slope = jax.jit(jax.value_and_grad(score))
optimizer, free, fresh = optax.adam(0.2), jnp.zeros(4), draw(64)
state = optimizer.init(free)
for step in range(41):
    if step % 20 == 0:
        numbers = ", ".join(f"{number:.2f}" for number in member(free))
        held_out, _ = score_and_slope(free, fresh)
        print(f"step {step}: (λ, μ, ω) = ({numbers}), on fresh problems {held_out:.3f}")
    updates, state = optimizer.update(score_and_slope(free, draw(64))[1], state)
    free = optax.apply_updates(free, updates)
