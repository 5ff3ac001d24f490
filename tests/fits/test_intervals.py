"""Profile intervals, against closed forms and profiles by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxcg
from tests.common import regression

pytestmark = pytest.mark.usefixtures("lenient")


def assert_ends(found, expected, width):
    np.testing.assert_allclose(np.array(found, float), expected, 0, 2e-3 * width)


def counting(p, on, off):
    """A signal over a background, which a second count measures."""
    total = p["signal"] + p["background"]
    return total - on * jnp.log(total) + p["background"] - off * jnp.log(p["background"])


@jax.jit
def signals(on, off, sigmas):
    def one(on, off):
        options = {"lower": {"signal": 0, "background": 1e-9}}
        fit = jaxcg.minimize(counting, {"signal": 1.0, "background": 1.0}, (on, off), **options)
        low, high = jaxcg.intervals(counting, fit.x, (on, off), sigmas=sigmas, **options)
        return low["signal"], high["signal"]

    return jax.vmap(one)(on, off)


def signal_by_scipy(on, off, sigmas):
    def profile(signal):
        fun = lambda b: signal + 2 * b - on * np.log(signal + b) - off * np.log(b)
        return minimize_scalar(fun, bounds=(1e-3, 200), options={"xatol": 1e-9}).fun

    best = max(on - off, 0)
    rise = lambda signal: profile(signal) - profile(best) - sigmas**2 / 2
    return brentq(rise, 0, best) if rise(0) > 0 else 0, brentq(rise, best, 200)


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.parametrize("sigmas", [1.0, 2.5])
def test_a_yield_far_from_near_and_on_its_bound(sigmas):
    on, off = np.array([[40.0, 8], [9, 7], [3, 9]]).T
    for *ends, counts in zip(*signals(on, off, sigmas), zip(on, off, strict=True), strict=True):
        expected = signal_by_scipy(*counts, sigmas)
        assert_ends(ends, expected, expected[1] - expected[0])
        assert (ends[0] == 0) == (expected[0] == 0)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_those_of_a_linear_fit_are_its_standard_errors(dtype):
    features, targets = regression(n=3)
    features = features * [1e-4, 1, 1e3]
    x, (value,), _, _ = np.linalg.lstsq(features, targets)
    errors = np.sqrt(value / 57 * np.diag(np.linalg.inv(features.T @ features)))
    fun = jaxcg.SumOfSquares(lambda w: features.astype(dtype) @ w - targets.astype(dtype))
    low, high = jaxcg.intervals(fun, x.astype(dtype), sigmas=2)
    assert_ends([(low - x) / errors, (high - x) / errors], [[-2] * 3, [2] * 3], 4)


@pytest.mark.long
def test_an_end_is_infinite_if_the_profile_levels_out_and_nan_off_a_minimum():
    fun = lambda x: (1 - jnp.exp(-x[0])) ** 2 / 4 + x[1] ** 2 / 2
    low, high = jaxcg.intervals(fun, np.zeros(2))
    assert_ends([low, high], [[-np.log(1 + 2**0.5), -1], [np.inf, 1]], 2)
    assert np.isnan(jaxcg.intervals(fun, np.array([0, 3.0]))[0]).all()


@pytest.mark.long
def test_a_constraint_bends_the_profile_and_may_end_it():
    """The angle θ has the likelihood 2 (1 - cos θ), and is at most 0.5."""
    edge = np.arccos(0.75)
    low, high = jaxcg.intervals(
        lambda x: -2 * x[0],
        np.array([1.0, 0]),
        equality=lambda x: x @ x - 1,
        inequality=lambda x: np.sin(0.5) - x[1],
    )
    assert_ends([low, high], [[0.75, -np.sin(edge)], [1, np.sin(0.5)]], 1)


@pytest.mark.long
def test_on_a_simplex():
    counts = np.array([80.0, 15, 5])
    fun = lambda p: -counts @ jnp.log(p)
    low, high = jaxcg.intervals(fun, counts / 100, lower=1e-9, retract=lambda p: p / p.sum())
    for k, *ends in zip(counts, low, high, strict=True):
        binomial = lambda p, k=k: -k * np.log(p) - (100 - k) * np.log(1 - p)
        rise = lambda p, k=k, binomial=binomial: binomial(p) - binomial(k / 100) - 0.5
        assert_ends(ends, [brentq(rise, 1e-6, k / 100), brentq(rise, k / 100, 0.999)], 0.05)


def test_what_has_no_answer_is_refused():
    with pytest.raises(ValueError, match="sigmas must be positive"):
        jaxcg.intervals(jnp.square, 0.0, sigmas=0)
    with pytest.raises(TypeError, match="complex"):
        jaxcg.intervals(lambda z: abs(z) ** 2, 0j)
    with pytest.raises(TypeError, match="no derivative"):
        jax.make_jaxpr(jax.grad(lambda a: jaxcg.intervals(lambda x: a * x**2, 0.0)[1]))(1.0)
