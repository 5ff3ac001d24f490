"""Fit a classifier to scikit-learn's handwritten digits, then 256 variants of it at once."""

import time

import jax
import jax.numpy as jnp
import optax
from sklearn import datasets, model_selection

import jaxcg

images, labels = datasets.load_digits(return_X_y=True)
images, test_images, labels, test_labels = model_selection.train_test_split(
    images / 16, labels, random_state=0
)


def logits(params, images):
    return images @ params["weights"] + params["bias"]


def loss(params, penalty):
    errors = optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels)
    return errors.mean() + penalty * jnp.sum(params["weights"] ** 2) / 2


def fit(penalty):
    return jaxcg.minimize(loss, {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}, (penalty,))


def accuracy(params):
    return jnp.mean(logits(params, test_images).argmax(1) == test_labels)


def timed(function, *args):
    start = time.perf_counter()
    return jax.block_until_ready(function(*args)), time.perf_counter() - start


result, seconds = timed(fit, 1e-3)
print(result)
print(f"Held-out accuracy: {accuracy(result.x):.3f} ({seconds:.1f} s, compiling included)\n")

penalties = jnp.geomspace(1e-3, 1, 256)
results, seconds = timed(jax.vmap(fit), penalties)
scores = jax.vmap(accuracy)(results.x)
print(f"With vmap, {results.success.sum()} of 256 penalties converged in {seconds:.1f} s.")
for i in range(0, 256, 51):
    print(f"  penalty {penalties[i]:.4f}: accuracy {scores[i]:.3f}, {results.iterations[i]} steps")
