"""`covariance` and `standard_errors`, against NIST, SciPy, statsmodels and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree

from benchmarks import nist
from jaxcg import SumOfSquares, covariance, standard_errors
from tests.common import assert_close, quick_then_slow, regression

FEATURES, TARGETS = regression(n=4)
OLS = sm.OLS(TARGETS, FEATURES).fit()
LINEAR = SumOfSquares(lambda w, features, targets: features @ w - targets)
LABELS = 1.0 * (TARGETS + np.random.default_rng(1).logistic(size=60) > 0)
PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-7), ("float32", 1e-3)])


def logistic(w, features, labels):
    return jnp.sum(jax.nn.softplus(features @ w) - labels * (features @ w))


def errors_in(dtype, fun, *arrays, **options):
    x, *args = (np.asarray(array, dtype) for array in arrays)
    return np.asarray(standard_errors(fun, x, tuple(args), **options))


# Lanczos1's residuals are below the rounding of its certified values.
NAMES = ["Bennett5", "Hahn1", *sorted(set(nist.STORED) - {"Bennett5", "Hahn1", "Lanczos1"})]


@pytest.mark.parametrize("name", quick_then_slow(NAMES, 2))
def test_nist_certified_deviations(name, lenient):
    residuals, _, certified = nist.regressions()[name]
    errors = standard_errors(SumOfSquares(residuals), certified)
    np.testing.assert_allclose(errors, nist.STORED[name]["deviations"], rtol=1e-6)


@pytest.mark.parametrize("absolute", [False, True])
def test_the_matrix_is_curve_fits_in_the_order_of_ravel_pytree(absolute):
    t = np.linspace(0, 4, 30)
    y, sigma = 3 * np.exp(-t) + 1 + 0.01 * np.sin(37 * t), 0.01 * (1 + t)
    model = lambda t, a, b, rate: a * jnp.exp(-rate * t) + b
    best, expected = scipy.optimize.curve_fit(model, t, y, sigma=sigma, absolute_sigma=absolute)
    x = {"rate": best[2], "heights": best[:2]}
    fun = SumOfSquares(lambda p: (model(t, *p["heights"], p["rate"]) - y) / sigma)
    np.testing.assert_allclose(covariance(fun, x, absolute=absolute), expected, rtol=1e-4)
    errors = standard_errors(fun, x, absolute=absolute)
    np.testing.assert_allclose(ravel_pytree(errors)[0], np.diag(expected) ** 0.5, rtol=1e-4)


@PRECISIONS
def test_regressions_and_likelihoods_agree_with_statsmodels_in_any_units(dtype, rtol):
    logit = sm.Logit(LABELS, FEATURES).fit(disp=False)
    for units in (np.ones(4), np.array([1e-22, 1, 1e22, 1e5])):
        errors = errors_in(dtype, LINEAR, OLS.params / units, FEATURES * units, TARGETS)
        np.testing.assert_allclose(errors * units, OLS.bse, rtol=rtol)
        errors = errors_in(dtype, logistic, logit.params / units, FEATURES * units, LABELS)
        np.testing.assert_allclose(errors * units, logit.bse, rtol=rtol)


@PRECISIONS
def test_a_variable_that_the_data_do_not_determine_has_no_finite_error(dtype, rtol):
    """The third feature is a small multiple of the fourth, or is zero. The first two stay known."""
    three = FEATURES[:, [0, 1, 3]]
    fits = sm.OLS(TARGETS, three).fit(), sm.Logit(LABELS, three).fit(disp=False)
    for fun, data, fit, scale in zip(
        (LINEAR, logistic), (TARGETS, LABELS), fits, (57 / 56, 1), strict=True
    ):
        for share in (0.003, 0):
            features = np.insert(three, 2, share * three[:, 2], axis=1)
            x = np.insert(fit.params, 2, 1) - [0, 0, 0, share]
            errors = errors_in(dtype, fun, x, features, data)
            known = np.array([True, True, False, share == 0])
            assert (errors[~known] == np.inf).all()
            np.testing.assert_allclose(
                errors[known], fit.bse[: known.sum()] * scale**0.5, rtol=rtol
            )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("error", [0, 1e-7, -1e-7, 1e-3, -1e-3])
def test_a_product_is_undetermined_even_where_the_fit_stopped_short(dtype, error):
    """Only `x₀ x₁` is known. Beside the minimum the Hessian is not singular."""
    fun = lambda x: 50 * (x[0] * x[1] - 6) ** 2 + 2 * (x[2] - 1) ** 2
    errors = errors_in(dtype, fun, [2 * (1 + error), 3, 1])
    np.testing.assert_allclose(errors, [np.inf, np.inf, 0.5], rtol=1e-4)


def test_a_saddle_nan_and_too_few_observations_give_no_number():
    assert np.isnan(standard_errors(lambda x: x[0] ** 2 - x[1] ** 2, np.zeros(2))).all()
    spoilt = np.where(np.arange(60) == 3, np.nan, TARGETS)
    assert np.isnan(standard_errors(LINEAR, OLS.params, (FEATURES, spoilt))).all()
    assert (standard_errors(LINEAR, OLS.params, (FEATURES[:4], TARGETS[:4])) == np.inf).all()
    few = covariance(LINEAR, OLS.params, (FEATURES[:2], TARGETS[:2]), absolute=True)
    assert (few == np.inf).all()


@pytest.mark.newest
def test_bounds_and_masks_under_jit_and_vmap():
    """A variable on a bound is left out of the regression, and so is a masked row."""
    fun = SumOfSquares(lambda w, y: jnp.where(jnp.isnan(y), 0, FEATURES @ w - y))
    data = np.where(np.arange(60) < np.array([[0], [20]]), np.nan, TARGETS)
    fits = [sm.OLS(y, FEATURES[:, 1:], missing="drop").fit() for y in data]
    lower = np.array([0, -np.inf, -np.inf, -np.inf])

    def matrix(w, y):
        return covariance(fun, w, (y,), lower=lower, observations=jnp.sum(~jnp.isnan(y)))

    found = jax.jit(jax.vmap(matrix))(np.array([[0, *fit.params] for fit in fits]), data)
    assert_close(found, np.array([np.pad(fit.cov_params(), (1, 0)) for fit in fits]), 1e-10)


def test_a_term_with_no_height_has_no_known_shape_and_an_infinite_slope_spoils_nothing():
    t = np.linspace(0, 1, 9)
    fun = SumOfSquares(lambda p: jnp.sqrt(p[0]) + p[1] + t)
    errors = standard_errors(fun, np.array([0, -0.5]), lower=[0, None], absolute=True)
    assert_close(errors, np.array([0, 1 / 3]))
    fun = SumOfSquares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] + t)
    errors = standard_errors(fun, np.array([0, 0, -0.5]), lower=[0, 0, None], absolute=True)
    assert_close(errors, np.array([0, np.inf, 1 / 3]))


def test_complex_variables_have_the_covariance_of_complex_least_squares():
    design = FEATURES[:, :2] + 1j * FEATURES[:, 2:]
    fun = SumOfSquares(lambda z: design @ z - (TARGETS + 0j))
    z = np.linalg.lstsq(design, TARGETS)[0]
    expected = 2 * np.linalg.inv(design.conj().T @ design)
    assert_close(covariance(fun, z, absolute=True), expected)
    assert_close(standard_errors(fun, z, absolute=True), np.diag(expected).real ** 0.5)


def test_an_error_can_be_differentiated_to_design_an_experiment():
    """The slope of a line through the origin has an error of `1 / ‖t‖`."""
    error = lambda t: standard_errors(SumOfSquares(lambda a: a * t), 1.0, absolute=True)
    assert_close(jax.grad(error)(np.array([3.0, 4.0])), -np.array([3, 4]) / 125)


def test_observations_are_refused_for_a_likelihood():
    with pytest.raises(TypeError, match="SumOfSquares"):
        covariance(lambda x: x**2, 0.0, observations=3)
