"""Batches of curve fits, such as one for each pixel or spectrum. All of a batch share one start."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp


class Curve(NamedTuple):
    """The true parameters lie within `spread` of the `start`, as a share of it."""

    model: Callable
    times: np.ndarray
    start: list
    spread: float | list
    noise: float
    lower: float | None = None

    def residuals(self, p, data):
        return self.model(p, jnp.asarray(self.times, p.dtype)) - data

    def batch(self, count, dtype=float, seed=0):
        """The start, and the data of each fit."""
        rng = np.random.default_rng(seed)
        start = np.array(self.start, dtype)
        truth = start * (1 + np.array(self.spread) * rng.uniform(-1, 1, (count, len(start))))
        clean = jax.vmap(lambda p: self.model(p, self.times))(truth)
        return start, (np.asarray(clean) + self.noise * rng.normal(size=clean.shape)).astype(dtype)


def bell(t, height, centre, width):
    return height * exp(-(((t - centre) / width) ** 2) / 2)


def decay(p, t):
    return p[0] * exp(-t / p[1]) + p[2]


def peak(p, t):
    return bell(t, *p[:3]) + p[3]


def ringing(p, t):
    return p[0] * exp(-t / p[1]) * jnp.cos(p[2] * t + p[3]) + p[4]


def two_decays(p, t):
    return p[0] * exp(-t * p[1]) + p[2] * exp(-t * p[3])


def two_peaks(p, t):
    return bell(t, *p[:3]) + bell(t, *p[3:6]) + p[6] + p[7] * t


def dose(p, t):
    return p[0] + p[1] / (1 + exp(p[3] * (jnp.log(p[2]) - t)))


def spot(p, t):
    return p[0] * exp(-((t[0] - p[1]) ** 2 + (t[1] - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def diffusion(p, t):
    return p[0] * (p[1] * exp(-t * p[2]) + (1 - p[1]) * exp(-t * p[3]))


def resonance(p, t):
    detuning = (t - p[1]) / p[2]
    return (p[0] + p[3] * detuning) / (1 + detuning**2) + p[4] + p[5] * t


grid = np.linspace
TUNED = {
    "decay": Curve(decay, grid(0, 50, 40), [5, 10, 1], 0.6, 0.05),
    "peak": Curve(peak, grid(0, 10, 64), [3, 5, 1, 0.5], [0.5, 0.2, 0.4, 0.9], 0.1),
    "ringing": Curve(ringing, grid(0, 8, 100), [2, 4, 3, 1, 1], [0.5, 0.5, 0.1, 0.5, 0.9], 0.1),
    "two decays, ill determined": Curve(two_decays, grid(0, 4, 32), [1, 2, 1, 0.7], 0.4, 0.01),
    "two peaks, bounded": Curve(
        two_peaks,
        grid(0, 10, 100),
        [3, 3.5, 0.8, 1, 6.5, 0.8, 0.1, 0.01],
        [0.5, 0.1, 0.3, 0.7, 0.1, 0.3, 1, 1],
        0.1,
        lower=0.0,
    ),
}
HELD_OUT = {
    "dose and response": Curve(dose, grid(-22, -10, 24), [10, 90, 1e-7, 1], 0.7, 3.0),
    "spot": Curve(
        spot, np.mgrid[:9, :9].reshape(2, -1), [200, 4, 4, 1.4, 20], [0.5, 0.25, 0.25, 0.3, 0.5], 6
    ),
    "diffusion, bounded and ill determined": Curve(
        diffusion, grid(0, 30, 16) ** 2, [1000, 0.15, 0.02, 0.001], 0.7, 15.0, lower=0.0
    ),
    "resonance": Curve(
        resonance, grid(-5, 5, 80), [2, 0.5, 0.8, 0.5, 1, 0.1], [0.5, 1, 0.4, 1, 1, 1], 0.05
    ),
}
