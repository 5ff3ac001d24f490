"""Networks to train. Each is a function of a seed, and gives a loss and its first parameters.

`TUNED` are those on which the Kronecker metric was tuned. `HELD_OUT` were first run when the
tuning was over. The data ship with scikit-learn.
"""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn import datasets

from benchmarks.jobs import cross_entropy, decay, layers, network


def grey(name, size):
    """A square of a photograph, averaged down to `size` by `size`."""
    block = 420 // size
    image = datasets.load_sample_image(name).mean(-1)[: block * size, 100 : 100 + block * size]
    return image.reshape(size, block, size, block).mean((1, 3)) / 255


def grid(size, reach):
    line = np.linspace(-reach, reach, size)
    return np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)


def along(u, axis):
    """The derivative of `u` in one coordinate."""
    return lambda point: jax.jvp(u, (point,), (jnp.zeros_like(point).at[axis].set(1),))[1]


def deep_digits(seed=0):
    images, labels = datasets.load_digits(return_X_y=True)
    loss = lambda p: cross_entropy(network(p, images / 16), labels) + 1e-4 * decay(p)
    return loss, layers([64, 64, 64, 10], seed)


def poisson_loss(params, points):
    def residual(point):
        u = lambda z: 16 * jnp.prod(z * (1 - z)) * network(params, z)[0]
        source = 5 * np.pi**2 * jnp.sin(np.pi * point[0]) * jnp.sin(2 * np.pi * point[1])
        return sum(along(along(u, axis), axis)(point) for axis in range(2)) + source

    return jnp.mean(jax.vmap(residual)(points) ** 2)


def square_poisson(seed=0):
    points = np.random.default_rng(0).uniform(size=(400, 2))
    return lambda p: poisson_loss(p, jnp.asarray(points)), layers([2, 40, 40, 40, 1], seed)


def picture(seed=0):
    pixels = grey("china.jpg", 43).ravel()
    pixels = (pixels - pixels.mean()) / pixels.std()
    loss = lambda p: jnp.mean((network(p, grid(43, 3))[:, 0] - pixels) ** 2)
    return loss, layers([2, 48, 48, 48, 1], seed)


class Convolutions(nn.Module):
    @nn.compact
    def __call__(self, images):
        features = nn.gelu(nn.Conv(12, (3, 3), padding="VALID", param_dtype=float)(images))
        features = nn.gelu(nn.Conv(16, (3, 3), padding="VALID", param_dtype=float)(features))
        return nn.Dense(10, param_dtype=float)(features.reshape(len(images), -1))


def convolutional(seed=0):
    """A Flax classifier of 600 digits."""
    images, labels = (array[:600] for array in datasets.load_digits(return_X_y=True))
    images = images.reshape(-1, 8, 8, 1) / 16
    model = Convolutions()

    def loss(params):
        penalty = 1e-4 * optax.tree.norm(params, squared=True)
        return cross_entropy(model.apply(params, images), labels) + penalty

    return loss, model.init(jax.random.key(seed), images)


def burgers(seed=0):
    """An Equinox network for `uₜ + u uₓ = 0.05 uₓₓ`, from `-sin πx` and with ends of zero."""
    points = np.random.default_rng(0).uniform([-1, 0], [1, 1], (600, 2))
    model = eqx.nn.MLP(2, "scalar", 32, 4, jnp.tanh, key=jax.random.key(seed))
    params, rest = eqx.partition(model, eqx.is_inexact_array)

    def loss(params):
        model = eqx.combine(params, rest)
        u = lambda z: z[1] * (1 - z[0] ** 2) * model(z) - jnp.sin(np.pi * z[0])
        slope = along(u, 0)
        residual = lambda z: along(u, 1)(z) + u(z) * slope(z) - 0.05 * along(slope, 0)(z)
        return jnp.mean(jax.vmap(residual)(jnp.asarray(points)) ** 2)

    return loss, params


def autoencoder(seed=0):
    images = datasets.load_digits().data[:1000] / 16
    loss = lambda p: jnp.mean((network(p, images) - images) ** 2) + 1e-6 * decay(p)
    return loss, layers([64, 48, 8, 48, 64], seed)


def wide_picture(seed=0):
    pixels = grey("flower.jpg", 60).ravel()
    pixels = (pixels - pixels.mean()) / pixels.std()
    loss = lambda p: jnp.mean((network(p, grid(60, 3))[:, 0] - pixels) ** 2)
    return loss, layers([2, 128, 128, 128, 128, 1], seed)


TUNED = {"deep digits": deep_digits, "square Poisson": square_poisson, "picture": picture}
HELD_OUT = {
    "convolutional": convolutional,
    "Burgers": burgers,
    "autoencoder": autoencoder,
    "wide picture": wide_picture,
}
