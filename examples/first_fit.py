"""Fit a decay to noisy readings, with named parameters, and print them with their errors."""

import jax.numpy as jnp
import numpy as np

import jaxcg

seconds = np.arange(0, 3000, 50.0)
volts = 0.012 * np.exp(-seconds / 640) + 0.003 + 2e-4 * np.random.default_rng(0).normal(size=60)


@jaxcg.SumOfSquares
def misfit(p):
    return p["height"] * jnp.exp(-seconds / p["lifetime"]) + p["floor"] - volts


fit = jaxcg.minimize(misfit, {"height": 1.0, "lifetime": 100.0, "floor": 0.0})
print(fit.summary(jaxcg.standard_errors(misfit, fit.x)))
