"""Derivatives are right in any units and under symmetry, or else they are NaN."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Implicit
from tests import sensitivities
from tests.common import assert_close, quick_then_slow

pytestmark = pytest.mark.usefixtures("lenient")


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dtype", "reverse", "with_gtol"),
    quick_then_slow(
        [
            ("default", "float32", False, True),
            ("default", "float64", True, False),
            ("plain", "float64", False, True),
            ("plain", "float32", True, False),
            ("pairs", "float32", True, True),
        ],
        2,
    ),
)
def test_in_random_units(name, dtype, reverse, with_gtol):
    seeds = range(300, 400)
    found = collections.Counter(
        sensitivities.in_units(seed, dtype, name, reverse, with_gtol) for seed in seeds
    )
    assert found["wrong"] == 0
    assert found["NaN"] <= 2
    assert found["right"] >= 90


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dtype", "gtol", "reverse"),
    quick_then_slow(
        [
            ("eigenvector", "float64", 1e-6, True),
            ("subspace", "float32", None, True),
            ("eigenvector along an axis", "float64", None, False),
            ("eigenvector near an axis", "float32", 1e-6, True),
            ("subspace along the axes", "float64", 1e-6, False),
            ("random subspace", "float64", 1e-6, False),
            ("factorisation", "float32", None, False),
            ("softmax", "float64", 1e-6, True),
        ],
        5,
    ),
)
def test_invariant_quantities(name, dtype, gtol, reverse):
    assert list(sensitivities.under_symmetry(name, dtype, gtol, reverse, 10)) == 10 * ["right"]


def test_a_ratio_beside_larger_variables_has_its_derivative():
    """The length of the pair is free, and its second entry is far below the error of the run."""

    def ratio(t, start):
        fun = lambda x: 1 + (x[1] / x[0] - t) ** 2 + jnp.sum((x[2:] - 5) ** 2)
        x = jaxcg.minimize(fun, start, gtol=1e-5).x
        return x[1] / x[0]

    slope = jax.jit(jax.jacfwd(ratio))
    for t in (0.0, 1e-8, 1e-5, 1e-2):
        for start in np.random.default_rng(0).uniform(1, 3, (5, 4)):
            assert_close(slope(t, start), 1.0, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_variable_that_is_all_but_zero_has_its_derivative(dtype):
    """Over its own size, the change in its slope is lost in rounding or underflows."""

    def solve(t, start):
        mean = lambda x: jnp.sum((x[0] - t - np.array([-1, 1], dtype)) ** 2)
        return jaxcg.minimize(lambda x: mean(x) + (x[1] - 2) ** 2 / 99, start, gtol=1e-5).x[0]

    slope = jax.jit(jax.jacfwd(solve))
    for small in (0, 1e-10, 1e-18, 2 * np.finfo(dtype).tiny):
        assert_close(slope(np.zeros((), dtype), np.array([small, 2], dtype)), 1.0, 1e-4)


def test_a_weak_variable_that_is_no_symmetry_is_not_held():
    """From afar `x[0]` stiffens as a gauge does, but it has a curvature of its own."""

    def solve(t):
        fun = lambda x: 1 + 1e-6 * (x[0] - t) ** 2 + (x[0] * x[1]) ** 2
        return jaxcg.minimize(fun, jnp.array([1.0, 1.0])).x[0]

    assert_close(jax.jacfwd(solve)(2.0), 1.0, 1e-6)


def test_a_point_that_is_far_from_a_curve_of_minima_has_no_derivative():
    def product(t, gtol):
        fun = lambda x: (x[0] * x[1] - t) ** 2
        result = jaxcg.minimize(fun, jnp.array([1.0, 3.0]), gtol=gtol)
        return result.x.prod(), result.success

    slope = jax.jit(jax.jacfwd(product, has_aux=True))
    assert_close(slope(2.0, 1e-6)[0], 1.0, 1e-5)
    found, success = slope(2.0, 10.0)
    assert success
    assert np.isnan(found)


@pytest.mark.long
@pytest.mark.parametrize(("weights", "dtype"), [((1e4, 1e-4), "float32"), ((1e16, 1.0), "float64")])
def test_two_variables_in_unequal_units(weights, dtype):
    def solve(t, start):
        fun = lambda x: jnp.sum(np.array(weights, dtype) * (x - t) ** 2)
        return jaxcg.minimize(fun, jnp.full(2, start, dtype)).x

    slope = jax.jit(jax.jacfwd(solve))
    for start in (0.3, 1.0):
        assert_close(slope(np.ones((), dtype), start), np.ones(2), 1e-4)


def test_least_squares_weights_on_features_of_very_different_sizes():
    def weights(y, features):
        return jaxcg.minimize(lambda w: jnp.sum((features @ w - y) ** 2), jnp.zeros(3, "f")).x

    slopes = jax.jit(jax.jacrev(weights))
    for seed in range(10):
        rng = np.random.default_rng(seed)
        features = np.stack([np.ones(100), rng.normal(size=100), 1e5 * rng.lognormal(size=100)], 1)
        inverse = np.linalg.pinv(features)
        found = slopes(rng.normal(size=100).astype("f"), features.astype("f"))
        sizes = abs(inverse).max(1, keepdims=True)
        assert_close(found / sizes, inverse / sizes, 1e-3)


def test_the_derivative_at_a_saddle_or_a_maximum_is_nan():
    def solve(t, signs):
        fun = lambda x: jnp.sum(signs * (x - jnp.array([t, 0.0])) ** 2 + x[1] ** 4)
        result = jaxcg.minimize(fun, jnp.array([1.0, 0.0]), gtol=1e-6)
        return result.x[0], result.success

    slope = jax.jit(jax.grad(solve, has_aux=True))
    assert_close(slope(1.0, np.array([1.0, 1.0]))[0], 1.0)
    for signs in ([1.0, -1.0], [-1.0, -1.0], [-1.0, 1.0]):
        found, success = slope(1.0, np.array(signs))
        assert success
        assert np.isnan(found)


@pytest.mark.long
def test_a_quantity_that_differs_between_minima_has_no_derivative():
    def solve(t):
        return jaxcg.minimize(lambda x: (x[0] * x[1] - t) ** 2, jnp.array([1.0, 3.0])).x

    slopes = jax.jit(jax.jacrev(lambda t: jnp.stack([solve(t).prod(), solve(t)[0]])))(2.0)
    assert_close(slopes[0], 1.0, 1e-6)
    assert np.isnan(slopes[1])


def test_a_solver_that_misses_a_weak_variable_is_caught():
    weights = np.array([1e12, 1.0])
    stiff_alone = Implicit(solver=lambda matvec, b: b / (2 * weights) * np.array([1, 0]))
    fun = lambda x, t: jnp.sum(weights * (x - t / np.sqrt(weights)) ** 2)
    solve = lambda t: jaxcg.minimize(fun, jnp.zeros(2), (t,), derivative=stiff_alone).x
    assert np.isnan(jax.jacfwd(solve)(1.0)).all()
