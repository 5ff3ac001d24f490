"""Tune one penalty per feature by the gradient of a validation loss, taken through the fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets, preprocessing

import jaxcg

features, targets = map(preprocessing.scale, datasets.load_diabetes(return_X_y=True))
features = preprocessing.scale(
    preprocessing.PolynomialFeatures(2, include_bias=False).fit_transform(features)
)
order = np.random.default_rng(0).permutation(len(targets))
train, validation, test = np.split(order, [100, 300])


def error(weights, rows):
    return jnp.mean((features[rows] @ weights - targets[rows]) ** 2)


def fit(log_penalties):
    def loss(weights):
        return error(weights, train) + jnp.sum(jnp.exp(log_penalties) * weights**2)

    return jaxcg.minimize(loss, jnp.zeros(features.shape[1])).x


optimizer = optax.adam(0.1)


@jax.jit
def tune(log_penalties, state):
    weights, pull_back = jax.vjp(fit, log_penalties)
    (slope,) = pull_back(jax.grad(error)(weights, validation))
    updates, state = optimizer.update(slope, state)
    return optax.apply_updates(log_penalties, updates), state, weights


log_penalties = jnp.full(features.shape[1], -3.0, float)
state = optimizer.init(log_penalties)
for step in range(61):
    log_penalties, state, weights = tune(log_penalties, state)
    if step % 20 == 0:
        seen, unseen = error(weights, validation), error(weights, test)
        print(f"step {step}: validation {seen:.3f}, test {unseen:.3f}")
