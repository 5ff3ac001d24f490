"""Real fits, small networks and inverse problems, each a function of one flat vector.

The data sets ship with scikit-learn. `TUNED` are the jobs on which the default method was tuned.
`HELD_OUT` were first run when the tuning was over.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from sklearn import datasets, preprocessing


def flat(loss, params):
    x0, unravel = ravel_pytree(params)
    return lambda x: loss(unravel(x)), x0


def cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def layers(widths, seed=0):
    rng = np.random.default_rng(seed)
    shapes = zip(widths, widths[1:], strict=False)
    return [(rng.normal(size=shape) / np.sqrt(shape[0]), np.zeros(shape[1])) for shape in shapes]


def network(params, inputs):
    for weights, bias in params[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias)
    return inputs @ params[-1][0] + params[-1][1]


def decay(params):
    return sum(jnp.sum(weights**2) for weights, _ in params)


def photograph(name="china.jpg", size=128):
    return datasets.load_sample_image(name).mean(-1)[100 : 100 + size, 200 : 200 + size] / 255


def softmax(name, scaled):
    features, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    features = preprocessing.scale(features) if scaled else features
    classes = labels.max() + 1

    def loss(p):
        return cross_entropy(features @ p[0] + p[1], labels) + jnp.sum(p[0] ** 2) / 2 / len(labels)

    return flat(loss, (np.zeros((features.shape[1], classes)), np.zeros(classes)))


def poisson():
    features, counts = datasets.load_diabetes(return_X_y=True, scaled=False)

    def loss(x):
        rates = features @ x[1:] + x[0]
        return jnp.mean(jnp.exp(rates) - counts * rates)

    return loss, jnp.zeros(11)


def kriging():
    features, targets = (
        preprocessing.scale(a[:120]) for a in datasets.load_diabetes(return_X_y=True)
    )
    gaps = (features[:, None] - features[None]) ** 2

    def loss(x):
        kernel = jnp.exp(2 * x[0] - gaps @ jnp.exp(-2 * x[2:]) / 2)
        root = jnp.linalg.cholesky(kernel + jnp.exp(2 * x[1]) * jnp.eye(120))
        white = jax.scipy.linalg.solve_triangular(root, targets, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(root)).sum()

    return loss, jnp.zeros(12)


def digits_network():
    images, labels = datasets.load_digits(return_X_y=True)
    loss = lambda p: cross_entropy(network(p, images / 16), labels) + 1e-4 * decay(p)
    return flat(loss, layers([64, 32, 10]))


def physics_network():
    points = np.linspace(0, 1, 64)

    def loss(params):
        u = lambda t: network(params, t[None])[0]
        residual = jax.vmap(jax.grad(jax.grad(u)))(points) + np.pi**2 * np.sin(np.pi * points)
        return jnp.mean(residual**2) + u(jnp.zeros(())) ** 2 + u(jnp.ones(())) ** 2

    return flat(loss, layers([1, 16, 16, 1]))


def variation(image, smoothing):
    down = jnp.diff(image, axis=0)[:, :-1]
    across = jnp.diff(image, axis=1)[:-1]
    return jnp.sum(jnp.sqrt(down**2 + across**2 + smoothing))


def denoise():
    noisy = photograph() + 0.1 * np.random.default_rng(0).normal(size=(128, 128))
    return flat(lambda x: jnp.sum((x - noisy) ** 2) / 2 + 0.1 * variation(x, 3e-3**2), noisy)


def factors():
    rng = np.random.default_rng(0)
    images = datasets.load_digits().data[:500] / 16
    seen = rng.uniform(size=images.shape) < 0.5

    def loss(p):
        return jnp.sum(seen * (p[0] @ p[1] - images) ** 2) + 0.1 * optax.tree.norm(p, squared=True)

    return flat(loss, (0.1 * rng.normal(size=(500, 6)), 0.1 * rng.normal(size=(6, 64))))


def lennard_jones():
    grid = 1.1 * np.indices((4, 4, 4)).reshape(3, -1).T
    above = np.triu(np.ones((64, 64), bool), 1)

    def loss(atoms):
        squares = jnp.where(above, jnp.sum((atoms[:, None] - atoms[None]) ** 2, -1), 1)
        return 4 * jnp.sum(squares**-6 - squares**-3)

    return flat(loss, grid + 0.05 * np.random.default_rng(0).normal(size=grid.shape))


def robust_regression():
    table = datasets.load_breast_cancer().data
    return lambda x: optax.huber_loss(table[:, 1:] @ x[1:] + x[0], table[:, 0]).mean(), jnp.zeros(
        30
    )


def mixture():
    flowers = datasets.load_iris().data

    def loss(p):
        densities = jax.scipy.stats.norm.logpdf(flowers[:, None], p[0], jnp.exp(p[1])).sum(-1)
        return -jax.nn.logsumexp(densities + jax.nn.log_softmax(p[2]), axis=1).mean()

    return flat(loss, (flowers[[10, 60, 110]], np.zeros((3, 4)), np.zeros(3)))


def autoencoder():
    wines = preprocessing.scale(datasets.load_wine().data)
    loss = lambda p: jnp.mean((network(p, wines) - wines) ** 2) + 1e-4 * decay(p)
    return flat(loss, layers([13, 8, 3, 8, 13]))


def deblur():
    frequencies = np.fft.fftfreq(64)[:, None] ** 2 + np.fft.rfftfreq(64) ** 2
    blur = lambda image: jnp.fft.irfft2(jnp.fft.rfft2(image) * np.exp(-40 * frequencies))
    seen = blur(photograph("flower.jpg", 64)) + 0.01 * np.random.default_rng(0).normal(
        size=(64, 64)
    )
    return flat(lambda x: jnp.sum((blur(x) - seen) ** 2) + 2e-3 * variation(x, 1e-4), seen)


def embedding():
    wines = preprocessing.scale(datasets.load_wine().data)
    distances = lambda p: jnp.sqrt(jnp.sum((p[:, None] - p[None]) ** 2, -1) + 1e-6)
    wanted = distances(wines)
    return flat(lambda p: jnp.mean((distances(p) - wanted) ** 2), wines[:, [0, 6]])


TUNED = {
    f"{name} {kind}": functools.partial(softmax, name, kind == "scaled")
    for name in ("iris", "wine", "breast_cancer", "digits")
    for kind in ("raw", "scaled")
} | {
    "diabetes poisson": poisson,
    "diabetes kriging": kriging,
    "digits network": digits_network,
    "poisson equation network": physics_network,
    "denoise": denoise,
    "digits factors": factors,
    "lennard jones": lennard_jones,
}
HELD_OUT = {
    "robust regression, raw": robust_regression,
    "gaussian mixture": mixture,
    "wine autoencoder": autoencoder,
    "deblur": deblur,
    "wine embedding": embedding,
}
