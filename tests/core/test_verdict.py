"""The default stopping test in float32, on fits whose answer is known from float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Status
from tests.common import assert_close, regression

TIMES = np.linspace(80, 760, 14)
NOISE = 0.1 * np.random.default_rng(0).normal(size=14)
SATURATING = (240 * -np.expm1(-5.5e-4 * TIMES) + NOISE).astype("float32")
STARTS = np.array([[500, 1e-4], [250, 5e-4], [100, 2e-3]], "float32")


def saturation(b):
    """Its parameters are six orders of magnitude apart, and strongly correlated."""
    return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * TIMES.astype("float32"))) - SATURATING) ** 2)


def best_saturation():
    model = lambda t, height, rate: height * -np.expm1(-rate * t)
    return scipy.optimize.curve_fit(model, TIMES, SATURATING.astype(float), (240, 5.5e-4))[0]


def test_parameters_of_very_different_sizes_are_fitted():
    together = jax.vmap(lambda start: jaxcg.minimize(saturation, start))(STARTS)
    for result in (together, *(jaxcg.minimize(saturation, start) for start in STARTS)):
        assert result.success.all()
        assert abs(np.asarray(result.x) / best_saturation() - 1).max() < 1e-3


def test_a_stall_on_the_side_of_a_narrow_valley_is_no_success():
    # Only the default restart rule is rescaled, so this run stays where it stalls.
    method = jaxcg.Method(restart=jaxcg.restart.Powell())
    result = jaxcg.minimize(saturation, STARTS[0], method=method)
    assert result.value > 100 * saturation(best_saturation().astype("float32"))
    assert result.status == Status.NO_PROGRESS


def test_a_gentle_slope_far_above_the_minimum_is_no_success():
    times = np.arange(0, 330, 10, dtype="float32")
    model = lambda b: b[0] + b[1] * jnp.exp(-b[3] * times) + b[2] * jnp.exp(-b[4] * times)
    data = model(np.array([0.375, 1.936, -1.465, 0.0129, 0.0221], "float32"))
    # From here both terms have died out by the second sample. The least value is zero.
    starts = np.random.default_rng(0).uniform(0.9, 1.1, (8, 5)) * [50, 150, -100, 1, 2]
    fit = lambda start: jaxcg.minimize(lambda b: jnp.sum((model(b) - data) ** 2), start)
    result = jax.vmap(fit)(starts.astype("float32"))
    assert not (result.success & (result.value > 1e-3)).any()


@pytest.mark.parametrize("noise", [0, 1e-4, 1])
@pytest.mark.parametrize("scale", [1, 1e4])
def test_an_ordinary_fit_succeeds_whatever_its_residual(noise, scale):
    features, _ = regression(rows=200, n=8)
    rng = np.random.default_rng(1)
    targets = scale * (features @ rng.normal(size=8) + noise * rng.normal(size=200))
    data = features.astype("float32"), targets.astype("float32")
    result = jaxcg.minimize(squares, np.zeros(8, "float32"), data)
    assert result.success
    assert_close(np.asarray(result.x) / scale, np.linalg.lstsq(features, targets)[0] / scale, 1e-5)


def squares(w, features, targets):
    return jnp.sum((features @ w - targets) ** 2)
