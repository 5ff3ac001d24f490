"""Larger sums of squares that the learned metric cannot solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks import stiff

pytestmark = pytest.mark.usefixtures("lenient")


@jax.jit
def smoothed(seen, weight, lower, limit):
    residuals = lambda x: (x - seen, weight * jnp.diff(x, 2))
    return jaxcg.least_squares(residuals, 0 * seen, lower=lower, max_evaluations=limit)


SEEN = np.sin(np.linspace(0, 9, 600)) + 0.3 * np.random.default_rng(0).normal(size=600)


@pytest.mark.newest
@pytest.mark.parametrize(("weight", "lower"), [(1e4, -np.inf), (1e2, -0.9)])
def test_a_smoothing_spline_is_that_of_a_direct_solve(weight, lower):
    matrix = np.vstack([np.eye(600), weight * np.diff(np.eye(600), 2, axis=0)])
    right = np.pad(SEEN, (0, 598))
    expected = scipy.optimize.lsq_linear(matrix, right, (lower, np.inf), "bvls").x
    result = smoothed(SEEN, weight, lower, 10**6)
    assert result.success
    assert result.iterations < 4000
    np.testing.assert_allclose(result.x, expected, atol=1e-5)


@pytest.mark.parametrize("limit", [1000, 1600, 2500])
def test_the_matrices_keep_to_the_budget(limit):
    result = smoothed(SEEN, 1e4, -np.inf, limit)
    assert result.gradient_evaluations + result.value_evaluations <= limit


@pytest.mark.long
def test_heavy_equations_of_motion():
    residuals, start = stiff.pendulum()
    result = jaxcg.least_squares(residuals, start)
    flat = jax.jit(lambda x: jnp.concatenate([r.ravel() for r in residuals(x.reshape(-1, 2))]))
    polished = scipy.optimize.least_squares(
        flat, result.x.ravel(), jax.jit(jax.jacfwd(flat)), method="lm"
    )
    assert result.success
    assert result.iterations < 4000
    assert float(result.value) == pytest.approx(2 * polished.cost, rel=1e-8)
