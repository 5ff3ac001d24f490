"""Models with normalisation, attention, recurrence and embeddings, made of Flax's own layers.

Each is a function of a seed, and gives a `Task`. As is usual, the weight decay is on the kernels
and the embeddings, and not on biases or on the gains of a normalisation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets, model_selection

from benchmarks.jobs import cross_entropy


class Task(NamedTuple):
    loss: Callable  # on the training data, with the weight decay
    held_out: Callable  # the loss on other data, without it
    params: Any


def squared_error(outputs, targets):
    return jnp.mean((outputs - targets) ** 2)


def squares_of_matrices(params):
    leaves = jax.tree.leaves_with_path(params)
    return sum(jnp.sum(leaf**2) for path, leaf in leaves if path[-1].key in ("kernel", "embedding"))


def task(model, inputs, targets, rows, seed, error=cross_entropy, decay=1e-3):
    """Training on so many `rows` of the data. The other rows are held out."""
    inputs, other_inputs, targets, other_targets = model_selection.train_test_split(
        inputs, targets, train_size=rows, random_state=seed
    )

    def loss(params):
        return error(model.apply(params, inputs), targets) + decay * squares_of_matrices(params)

    def held_out(params):
        return error(model.apply(params, other_inputs), other_targets)

    return Task(loss, held_out, jax.jit(model.init)(jax.random.key(seed), inputs[:1]))


def digits():
    images, labels = datasets.load_digits(return_X_y=True)
    return images.reshape(-1, 8, 8).astype("float32") / 16, labels


class Transformer(nn.Module):
    """It gives the logits of a token for each place of the sequence."""

    tokens: int = 10
    width: int = 32
    heads: int = 4
    blocks: int = 1

    @nn.compact
    def __call__(self, sequences):
        length = sequences.shape[1]
        x = nn.Embed(self.tokens, self.width)(sequences)
        x += nn.Embed(length, self.width)(jnp.arange(length))[None]
        for _ in range(self.blocks):
            x += nn.MultiHeadDotProductAttention(self.heads)(nn.LayerNorm()(x))
            hidden = nn.gelu(nn.Dense(2 * self.width)(nn.LayerNorm()(x)))
            x += nn.Dense(self.width)(hidden)
        return nn.Dense(self.tokens)(nn.LayerNorm()(x))


def transformer(seed=0):
    """One block, which learns to sort eight tokens."""
    sequences = np.random.default_rng(seed).integers(0, 10, (1500, 8))
    return task(Transformer(), sequences, np.sort(sequences), 500, seed)


class Recurrent(nn.Module):
    @nn.compact
    def __call__(self, sequences):
        last = nn.RNN(nn.GRUCell(32))(sequences)[:, -1]
        return nn.Dense(10)(nn.LayerNorm()(last))


def recurrent(seed=0):
    """A GRU that reads the picture of a digit row by row."""
    return task(Recurrent(), *digits(), 800, seed)


class Residual(nn.Module):
    @nn.compact
    def __call__(self, images):
        normalised = lambda x: nn.relu(nn.GroupNorm(4)(x))
        x = nn.Conv(16, (3, 3), strides=2)(images[..., None])
        for _ in range(2):
            hidden = nn.Conv(16, (3, 3))(normalised(x))
            x += nn.Conv(16, (3, 3))(normalised(hidden))
        return nn.Dense(10)(normalised(x).mean((1, 2)))


def residual(seed=0):
    """Two residual blocks of convolutions with GroupNorm, on the digits."""
    return task(Residual(), *digits(), 500, seed)


class Recommender(nn.Module):
    users: int
    items: int

    @nn.compact
    def __call__(self, pairs):
        user = nn.Embed(self.users, 8)(pairs[:, 0])
        item = nn.Embed(self.items, 8)(pairs[:, 1])
        features = nn.LayerNorm()(jnp.concatenate([user, item, user * item], axis=1))
        return nn.Dense(1)(nn.gelu(nn.Dense(32)(features)))[:, 0]


def embeddings(seed=0, users=120, items=80):
    """Noisy ratings from a table of rank three, which is seen through a saturating scale."""
    rng = np.random.default_rng(seed)
    table = 3 + 2 * np.tanh(rng.normal(size=(users, 3)) @ rng.normal(size=(3, items)) / 2)
    ratings = (table + 0.3 * rng.normal(size=table.shape)).ravel().astype("float32")
    pairs = np.argwhere(np.ones_like(table))
    return task(Recommender(users, items), pairs, ratings, 5000, seed, squared_error)


def normalised_classifier(seed=0):
    model = nn.Sequential([nn.Dense(32), nn.LayerNorm(), nn.gelu, nn.Dense(10)])
    images, labels = digits()
    return task(model, images.reshape(-1, 64), labels, 800, seed)


TASKS = {
    "transformer": transformer,
    "recurrent": recurrent,
    "residual": residual,
    "embeddings": embeddings,
    "LayerNorm classifier": normalised_classifier,
}
