"""Fits as people pose them: from zeros, with raw numbers, redundant terms and tiny data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks.models import resonance
from jaxcg import Status
from tests import offsets
from tests.common import quick_then_slow

pytestmark = [pytest.mark.usefixtures("lenient"), pytest.mark.newest]


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def fitted(entry, residuals, start, *args):
    if entry == "least_squares":
        return jaxcg.least_squares(residuals, start, args)
    return jaxcg.minimize(lambda p, *args: jnp.sum(residuals(p, *args) ** 2), start, args)


ENTRIES = pytest.mark.parametrize("entry", ["minimize", "least_squares"])


@ENTRIES
def test_a_start_of_zeros_that_is_a_saddle_is_left(entry, dtype):
    times = np.linspace(0, 4, 30)
    model = lambda p: p[0] * (1 - jnp.exp(-p[1] * times))
    result = fitted(entry, lambda p: model(p) - model([2, 1.5]), np.zeros(2))
    assert result.success
    np.testing.assert_allclose(result.x, [2, 1.5], 1e-4)


@pytest.mark.parametrize(
    ("fun", "least"), [(lambda x: np.cos(x).sum(), -2), (lambda x: (x[0] * x[1] - 1) ** 2, 0)]
)
def test_a_saddle_is_left_with_differences_for_a_gradient(fun, least):
    result = scipy.optimize.minimize(fun, np.zeros(2), method=jaxcg.scipy_method)
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-9)


def redundant_surface(p):
    """On this design `u²` and `v²` are proportional. From ones, both terms are 1e10 and cancel."""
    corners = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    u, v = (np.vstack([(0, 0), corners, corners / 2]) * [1.3e5, 8.7e4]).T
    model = lambda p: p[0] + p[1] * u + p[2] * v + p[3] * u**2 + p[4] * v**2
    return model(p) - model([4, 1e-5, -2e-5, 1e-10, 0])


def test_redundant_terms_do_not_excuse_the_rest():
    result = jaxcg.least_squares(redundant_surface, np.ones(5))
    assert result.success
    np.testing.assert_allclose(result.x[:3], [4, 1e-5, -2e-5], 1e-5)


@ENTRIES
def test_redundant_terms_whose_rounding_hides_the_rest_are_a_failure(entry):
    with jax.enable_x64(False):
        assert not fitted(entry, redundant_surface, np.ones(5)).success


TIMES = np.linspace(0, 10, 50)
PEAK = np.exp(-((TIMES - 4) ** 2) / 2) + 0.01 * np.sin(37 * TIMES)


def peak(p, data):
    return p[0] * jnp.exp(-(((TIMES - p[1]) / p[2]) ** 2) / 2) - data


@pytest.mark.parametrize("size", [1e-12, 1e-20, 1e-30])
def test_a_peak_in_tiny_data_is_that_of_data_of_size_one(size):
    expected = scipy.optimize.least_squares(lambda p: peak(p, PEAK), [0.8, 4.3, 1.3])
    with jax.enable_x64(False):
        start = [0.8 * size, 4.3, 1.3]
        result = jaxcg.least_squares(peak, start, (size * PEAK,), history=True, max_iterations=50)
    assert result.success
    np.testing.assert_allclose(result.x, expected.x * [size, 1, 1], 1e-5)
    values = [result.value, result.history.value[int(result.iterations)]]
    np.testing.assert_allclose(values, 2 * expected.cost * size**2, 1e-4, 1e-38)


def test_a_value_that_underflows_is_a_failure_that_says_so():
    with jax.enable_x64(False):
        result = fitted("minimize", peak, [0.8e-20, 4.3, 1.3], 1e-20 * PEAK)
    assert result.status == Status.NO_PROGRESS
    assert "underflows" in result.message


DOSES = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
RESPONSES = 2 / (1 + (DOSES / 2.5) ** 0.7)


@ENTRIES
def test_a_gradient_that_is_nan_where_the_value_is_lower_is_named_at_once(entry, dtype):
    result = fitted(entry, lambda p: p[0] / (1 + (DOSES / p[1]) ** p[2]) - RESPONSES, np.ones(3))
    assert result.status == Status.NON_FINITE
    assert result.iterations < 100
    assert np.isfinite(result.value)
    assert "dose of zero" in result.message


def test_a_curvature_that_is_nan_is_measured_by_differences(dtype):
    """At a time of zero, JAX's second derivative of `(t / scale) ** 1.5` is NaN."""
    times = np.linspace(0, 5, 21)
    model = lambda p: p[0] * jnp.exp(-((times / p[1]) ** p[2]))
    fun = lambda p: jnp.sum((model(p) - model([3, 2, 1.5])) ** 2)
    assert np.isnan(jax.hessian(fun)(jnp.array([3, 2, 1.5]))).any()
    result = jaxcg.minimize(fun, [2.0, 3.0, 1.8])
    assert result.success
    np.testing.assert_allclose(result.x, [3, 2, 1.5], 1e-4)


@pytest.mark.parametrize("start", [(30, 124, 2000, 30), (10, 126, 500, 80)])
def test_a_weak_peak_waits_for_its_background(start):
    masses = np.arange(101.0, 160, 2)
    mean = resonance(np.array([100.0, 125, 3000, 40]), masses)
    toys = np.random.default_rng(0).poisson(mean, (100, 30)).astype(float)
    fun = lambda p, counts: jnp.sum(resonance(p, masses) - counts * jnp.log(resonance(p, masses)))
    limits = np.array([[0, 115, 0, -np.inf], [np.inf, 135, np.inf, np.inf]])
    start = np.array(start, float)

    solve = lambda counts: jaxcg.minimize(fun, start, (counts,), lower=limits[0], upper=limits[1])
    ours = jax.vmap(solve)(toys)
    both = jax.jit(jax.value_and_grad(fun))
    peers = [
        scipy.optimize.minimize(both, start, (toy,), jac=True, bounds=limits.T) for toy in toys
    ]
    lost = lambda x: np.sum(abs(np.asarray(x)[:, 1] - 125) > 4)
    assert ours.success.all()
    assert lost(ours.x) <= min(lost([peer.x for peer in peers]), 5)


@pytest.mark.long
@pytest.mark.parametrize("name", quick_then_slow(["parabola", "cubic"], 1))
def test_a_polynomial_in_raw_julian_days_is_not_taken_for_a_line(name):
    fit = jax.jit(lambda p, *data: jaxcg.least_squares(partial(offsets.residuals, name), p, data))
    claims = []  # of the fits that end short of the minimum
    for seed in range(2, 150, 3):
        _, q, t, y, _, middle, half = offsets.draw(name, seed, "float32")
        best = offsets.reference(name, q, t, y, middle, half)[0]
        result = fit(np.zeros(len(q), "f"), t.astype("f"), y.astype("f"))
        values = [offsets.loss(name, np.float64(p), t, y) for p in (result.x, best)]
        if values[0] >= 1.1 * values[1]:
            claims.append(bool(result.success))
    assert set(claims) == {False}
