"""Small fits in a batch begin with the quick pass. It may not show, but in the counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from benchmarks import curves
from jaxcg import Status
from tests import units

pytestmark = pytest.mark.usefixtures("lenient")

DECAY = curves.TUNED["decay"]


def by_scipy(curve, start, row, **options):
    residuals = lambda p: curve.model(p, curve.times) - row
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
    return scipy.optimize.least_squares(residuals, start, **tight, **options).x


@jax.jit
def decays(start, data, lower, limit):
    fit = lambda row: jaxcg.least_squares(
        DECAY.residuals, start, (row,), lower=lower, max_evaluations=limit
    )
    return jax.vmap(fit)(data)


@pytest.mark.newest
def test_each_fit_has_its_own_answer_and_status_when_lanes_are_refilled():
    start, data = DECAY.batch(700)
    data[5] = np.nan
    lower = np.array([0, 0, 0.9])
    result = decays(np.array(start), data, lower, 1000)
    assert np.flatnonzero(~result.success).tolist() == [5]
    assert result.status[5] == Status.NON_FINITE
    assert 100 < np.sum(result.x[:, 2] == 0.9) < 600
    assert np.median(result.gradient_evaluations) < 12
    for i in (0, 4, 6, 255, 256, 511, 699):
        expected = by_scipy(DECAY, start, data[i], bounds=(lower, np.inf))
        np.testing.assert_allclose(result.x[i], expected, 1e-6)
    value, grad = jax.vmap(jax.value_and_grad(jaxcg.SumOfSquares(DECAY.residuals)))(result.x, data)
    np.testing.assert_allclose(result.value, value, 1e-12)
    np.testing.assert_allclose(result.grad[6:], grad[6:], atol=1e-10)


@pytest.mark.parametrize("limit", [1, 2, 4, 6])
def test_the_two_passes_keep_to_one_budget(limit):
    start, data = DECAY.batch(700)
    result = decays(np.array(start), data, np.zeros(3), limit)
    assert np.all(result.gradient_evaluations + result.value_evaluations <= limit)
    assert np.all(result.status == Status.MAX_EVALUATIONS)
    first = jax.vmap(jaxcg.SumOfSquares(DECAY.residuals), (None, 0))(np.array(start), data)
    assert np.all(result.value <= first * (1 + 1e-12))


@pytest.mark.long
def test_a_saddle_and_a_lost_peak_are_left_to_the_run():
    times = np.linspace(0, 4, 30)
    model = lambda p: p[0] * (1 - jnp.exp(-p[1] * times))
    fit = lambda start: jaxcg.least_squares(lambda p: model(p) - model([2, 1.5]), start)
    result = jax.vmap(fit)(np.array([[0.0, 0], [1, 1], [1, 500]]))
    assert result.success.all()
    np.testing.assert_allclose(result.x, [[2, 1.5]] * 3, 1e-6)


@pytest.mark.long
def test_a_line_against_raw_years_keeps_its_digits_in_float32():
    """Its normal equations have none."""
    years = np.arange(2000, 2020, dtype="float32")
    data = (3 + np.random.default_rng(0).normal(size=(20, 20)) + years / 4).astype("float32")
    fit = lambda y: jaxcg.least_squares(lambda p: p[0] + p[1] * years - y, np.ones(2, "float32"))
    with jax.enable_x64(False):
        result = jax.device_get(jax.vmap(fit)(data))
    assert result.success.all()
    slopes, _ = np.polyfit(years.astype(float), data.T.astype(float), 1)
    np.testing.assert_allclose(result.x[:, 1], slopes, atol=2e-4)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["cubic", "product", "peak"])
def test_no_wrong_success_in_random_units(kind):
    first = list(units.KINDS).index(kind)
    seeds = range(first, 20 * len(units.KINDS), len(units.KINDS))
    assert {units.outcome(seed, "batch", "float32")[0] for seed in seeds} == {"right"}


@pytest.mark.long
def test_derivatives_pass_through_a_batch():
    design = np.vander(np.linspace(0, 1, 12), 3)
    data = np.random.default_rng(0).normal(size=(5, 12))
    fit = lambda y: jaxcg.least_squares(lambda p: design @ p - y, np.zeros(3)).x
    found = jax.grad(lambda data: jax.vmap(fit)(data)[:, 0].sum())(data)
    np.testing.assert_allclose(found, np.tile(np.linalg.pinv(design)[0], (5, 1)), atol=1e-9)
