"""Models as people pose them: raw abscissae, natural units, noisy data and redundant terms."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp
from jax.scipy.special import xlogy

STARTS = "zeros", "ones", "rough"


class Model(NamedTuple):
    """With a `noise` it is fitted by least squares, and with none by a Poisson likelihood.

    A rough guess is off by up to a factor of two, or by `reach` where that is given, as for the
    centre of a peak. The true parameters are drawn within a third of that.
    """

    curve: Callable
    abscissae: np.ndarray
    typical: list
    noise: float | None = None
    reach: dict = {}
    lower: list | None = None
    upper: list | None = None

    def mean(self, p):
        return self.curve(p, jnp.asarray(self.abscissae, p.dtype))

    def residuals(self, p, data):
        return self.mean(p) - data

    def loss(self, p, data):
        if self.noise is not None:
            return jnp.sum(self.residuals(p, data) ** 2)
        mean = self.mean(p)
        return jnp.sum(mean - data - xlogy(data, mean) + xlogy(data, data))

    def limits(self):
        full = lambda limit, none: np.array(
            [none if b is None else b for b in limit or [None] * len(self.typical)], float
        )
        return full(self.lower, -np.inf), full(self.upper, np.inf)

    def _around(self, centre, share, rng):
        shifts = share * rng.uniform(-1, 1, len(centre))
        moved = centre * 2**shifts
        for i, reach in self.reach.items():
            moved[i] = centre[i] + reach * shifts[i]
        return moved

    def draw(self, seed):
        """The true parameters, the data, and each kind of start."""
        rng = np.random.default_rng(seed)
        truth = self._around(np.array(self.typical, float), 1 / 3, rng)
        mean = np.asarray(self.mean(truth))
        if self.noise is None:
            data = rng.poisson(mean).astype(float)
        else:
            data = mean + self.noise * rng.normal(size=mean.shape)
        starts = np.zeros_like(truth), np.ones_like(truth), self._around(truth, 1, rng)
        return (
            truth,
            data,
            {k: np.clip(x, *self.limits()) for k, x in zip(STARTS, starts, strict=True)},
        )


def gauss(t, centre, width):
    return exp(-(((t - centre) / width) ** 2) / 2)


def lorentz(t, centre, width):
    return 1 / (1 + ((t - centre) / width) ** 2)


def resonance(p, mass):
    """Events in bins of 2 from 100 to 160: a peak of known width on a falling background."""
    peak = gauss(mass, p[1], 2.0) * 2 / (2 * (2 * np.pi) ** 0.5)
    falling = exp(-(mass - 100) / p[3])
    return p[0] * peak + p[2] * falling / jnp.sum(falling)


def consecutive(p, t):
    """The intermediate of A → B → C."""
    return p[0] * (exp(-p[1] * t) - exp(-p[2] * t))


DOSES = np.array([0.3, 1, 3, 10, 30, 100, 300, 1000, 3000]).repeat(3)
YEARS = np.arange(1990.0, 2021)

MODELS = {
    "a line in nm, on a slope": Model(
        lambda p, t: p[0] * gauss(t, p[1], p[2]) + p[3] + p[4] * t,
        np.linspace(650, 662, 80), [900, 656.3, 0.6, 300, 0.5], 20, {1: 1.0},
    ),
    "a Raman doublet": Model(
        lambda p, t: p[0] * lorentz(t, p[1], p[2]) + p[3] * lorentz(t, p[4], p[5]) + p[6],
        np.linspace(1500, 1700, 120), [4e4, 1582, 9, 1.5e4, 1620, 7, 2e3], 500, {1: 8, 4: 8},
    ),
    "a damped wave": Model(
        lambda p, t: p[0] * exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) + p[4],
        np.linspace(0, 2e-3, 100), [0.02, 900, 9e3, 0.5, 0.004], 1e-3, {2: 1500},
    ),
    "two lifetimes": Model(
        lambda p, t: p[0] * exp(-t / p[1]) + p[2] * exp(-t / p[3]) + p[4],
        np.linspace(0, 50, 100), [7e3, 1.5, 2e3, 9, 40], 15,
    ),
    "Michaelis-Menten, with a gain": Model(
        lambda p, t: p[0] * p[1] * t / (p[2] + t),
        np.geomspace(1e-6, 1e-3, 16), [3e-3, 20, 6e-5], 1e-3,
    ),
    "Arrhenius": Model(
        lambda p, t: exp(p[0] - p[1] / (8.314 * t)),
        np.linspace(300, 360, 13), [20, 6e4], 0.01, {0: 1.0, 1: 3e3},
    ),
    "consecutive reactions": Model(consecutive, np.linspace(0, 600, 40), [0.8, 0.006, 0.04], 0.01),
    "dose and response": Model(
        lambda p, t: p[0] + (p[1] - p[0]) / (1 + exp(p[3] * (jnp.log(t) - p[2]))),
        DOSES, [8, 100, 3.5, 1.1], 3,
    ),
    "logistic growth in years": Model(
        lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])), YEARS, [5e6, 0.3, 2006], 5e4, {2: 6}
    ),
    "a trend in years, with two offsets": Model(
        lambda p, t: p[0] + p[1] * t + p[2] * jnp.sin(t) + p[3], YEARS, [-3e3, 1.8, 3, 50], 0.5
    ),
    "von Bertalanffy": Model(
        lambda p, t: p[0] * (1 - exp(-p[1] * (t - p[2]))),
        np.arange(1.0, 16).repeat(2), [110, 0.2, -0.6], 3,
    ),
    "counts of a resonance": Model(
        resonance, np.arange(101.0, 160, 2), [100, 125, 3000, 40], None, {1: 1.5},
        [0, 115, 0, None], [None, 135, None, None],
    ),
    "counts of a decay": Model(
        lambda p, t: p[0] * exp(-p[1] * t) + p[2],
        np.arange(0.0, 3600, 60), [400, 1.5e-3, 12], None, {}, [0, 0, 0],
    ),
    "cases in years": Model(
        lambda p, t: exp(p[0] + p[1] * t), YEARS, [-95, 0.05], None, {0: 1.0, 1: 5e-4}
    ),
}  # fmt: skip
