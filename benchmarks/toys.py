"""Profile intervals of 1,000 toy spectra, beside iminuit's MINOS with the same jitted gradient."""

import time

import iminuit
import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import table
from benchmarks.timing import compiled, race

jax.config.update("jax_enable_x64", True)

ENERGIES = np.linspace(0, 10, 50)
TRUTH = np.array([15.0, 4.0, 0.6, 40.0, 5.0])  # a peak's height, place and width, and a background
LOWER = np.array([0.0, 2.0, 0.1, 0.0, 0.5])
UPPER = np.array([np.inf, 6.0, 3.0, np.inf, np.inf])


def expected(p):
    peak = p[0] * jnp.exp(-(((ENERGIES - p[1]) / p[2]) ** 2) / 2)
    return peak + p[3] * jnp.exp(-ENERGIES / p[4])


def poisson(p, counts):
    return jnp.sum(expected(p) - counts * jnp.log(expected(p)))


def ours(counts):
    fit = jaxcg.minimize(poisson, TRUTH, (counts,), lower=LOWER, upper=UPPER)
    return jnp.stack(jaxcg.intervals(poisson, fit.x, (counts,), lower=LOWER, upper=UPPER))


value, grad = jax.jit(poisson), jax.jit(jax.grad(poisson))


def minos(counts):
    """An end that MINOS calls invalid is NaN."""
    counts = jax.device_put(counts)
    fit = iminuit.Minuit(
        lambda p: float(value(p, counts)), TRUTH, grad=lambda p: np.asarray(grad(p, counts))
    )
    fit.errordef, fit.limits = 0.5, list(zip(LOWER, UPPER, strict=True))
    if not fit.migrad().valid:
        return np.full((2, TRUTH.size), np.nan)
    ends = [
        (e.lower, e.upper) if e.is_valid else (np.nan,) * 2 for e in fit.minos().merrors.values()
    ]
    return np.array(fit.values) + np.transpose(ends)


def main(count=1000):
    toys = np.random.default_rng(0).poisson(expected(TRUTH), (count, ENERGIES.size)).astype(float)
    start = time.perf_counter()
    program = compiled(jax.vmap(ours), toys)
    compiling = time.perf_counter() - start
    mine = np.asarray(program(toys))
    minos(toys[0])
    start = time.perf_counter()
    theirs = np.array([minos(toy) for toy in toys])
    their_time = time.perf_counter() - start
    gaps = abs(mine - theirs) / np.diff(theirs, axis=1)
    line = [
        f"{np.mean(gaps[~np.isnan(gaps)] <= 0.01):.1%}",
        f"{np.isnan(mine).sum()}, {np.isnan(theirs).sum()}",
        f"{their_time:.1f} s",
        f"{race({'': lambda: program(toys)})[''] / their_time:.3f}",
        f"{compiling:.0f} s",
    ]
    header = ["ends within 1% of the width", "NaN: ours, its", "iminuit", "our ratio", "compiling"]
    print(table.markdown(header, [line]))


if __name__ == "__main__":
    main()
