"""Derivatives are right in any units and under symmetry, or else they are NaN."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Implicit
from tests import offsets, sensitivities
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
            ("factorisation", "float32", None, False),
            ("random subspace", "float64", 1e-6, False),
            ("softmax", "float64", 1e-6, True),
        ],
        3,
    ),
)
def test_invariant_quantities(name, dtype, gtol, reverse):
    outcomes = list(sensitivities.under_symmetry(name, dtype, gtol, reverse, 60))
    assert "wrong" not in outcomes
    assert outcomes.count("right") >= (50 if name == "random subspace" else 56)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dtype", "gtol", "reverse"),
    quick_then_slow(
        [
            ("eigenvector near an axis", "float32", 1e-6, True),
            ("eigenvector along an axis", "float64", None, False),
            ("subspace along the axes", "float64", 1e-6, False),
        ],
        1,
    ),
)
def test_a_symmetry_along_the_axes_gives_no_wrong_derivative(name, dtype, gtol, reverse):
    assert "wrong" not in list(sensitivities.under_symmetry(name, dtype, gtol, reverse, 30))


@pytest.mark.long
def test_with_retract_an_eigenvector_near_an_axis_has_its_derivative():
    problem = lambda t: sensitivities.SYMMETRIC["eigenvector near an axis"](
        t, np.random.default_rng(0)
    )

    def quantity(t, x0):
        fun, measure, _ = problem(t)
        return measure(jaxcg.minimize(fun, x0, retract=lambda x: x / jnp.linalg.norm(x)).x)

    expected = jax.grad(lambda t: problem(t)[1](problem(t)[2]))(np.float64(0))
    slope = jax.jit(jax.jacfwd(quantity))
    for x0 in np.random.default_rng(0).normal(size=(10, 20, 1)):
        assert_close(slope(np.float64(0), x0), expected, 1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dtype", "as_squares", "what"),
    quick_then_slow(
        [
            ("growth", "float32", False, "forward"),
            ("parabola", "float32", True, "errors"),
            ("logistic regression", "float32", False, "errors"),
            ("decay", "float32", True, "forward"),
            ("cubic", "float64", True, "reverse"),
            ("logistic curve", "float32", True, "reverse"),
        ],
        3,
    ),
)
def test_against_raw_abscissae(name, dtype, as_squares, what):
    found = collections.Counter(
        offsets.outcome(name, seed, dtype, as_squares, what) for seed in range(45)
    )
    assert found["wrong"] == 0
    assert found["right"] >= 5


@pytest.mark.long
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_slope_of_a_line_against_years_in_float32(mode):
    t = np.linspace(2000, 2005, 30, dtype="f")
    residuals = lambda p, s: p[0] + p[1] * t - s * (t - 2000)
    slope = lambda s: jaxcg.least_squares(residuals, np.zeros(2, "f"), (s,)).x[1]
    assert_close(jax.jit(mode(slope))(np.float32(1)), 1.0, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_among_many_variables_a_valley_is_not_taken_for_a_symmetry(mode):
    """Each of 80 groups has its own level, and all have one slope. One level is redundant."""
    rng = np.random.default_rng(0)
    groups, t = np.arange(400) % 80, rng.uniform(0, 5, 400).astype("f")

    def slope(s, offset):
        residuals = lambda p: p[groups] + p[80] + p[81] * (t + offset) - s * t
        start = jnp.zeros(82, "f").at[80:].set(jnp.stack([-offset, 1]))
        return jaxcg.minimize(lambda p: jnp.sum(residuals(p) ** 2), start, gtol=1e3).x[81]

    found = jax.jit(mode(slope))
    assert_close(found(np.float32(1), np.float32(0)), 1.0, 1e-3)
    for offset in (30, 300, 2000, 1e4):
        assert not abs(found(np.float32(1), np.float32(offset)) - 1) > 0.01


@pytest.mark.long
def test_a_minimum_with_no_curvature_is_not_taken_for_a_symmetry():
    def solve(t, start):
        return jaxcg.minimize(lambda x: (x[0] - t) ** 4 + (x[1] - 1) ** 2, start).x[0]

    slope = jax.jit(jax.jacfwd(solve))
    assert np.isnan(slope(2.0, np.array([2.0, 1])))
    for start in ([0.0, 0.0], [2.0, 0.0], [5.0, 3.0]):
        assert not abs(slope(2.0, np.array(start)) - 1) > 0.01


def test_a_ratio_beside_larger_variables_has_no_wrong_derivative():
    """The length of the pair is free, and its second entry is far below the error of the run."""

    def ratio(t, start):
        fun = lambda x: 1 + (x[1] / x[0] - t) ** 2 + jnp.sum((x[2:] - 5) ** 2)
        x = jaxcg.minimize(fun, start, gtol=1e-5).x
        return x[1] / x[0]

    slope = jax.jit(jax.jacfwd(ratio))
    for t in (0.0, 1e-8, 1e-5, 1e-2):
        for start in np.random.default_rng(0).uniform(1, 3, (5, 4)):
            assert not abs(slope(t, start) - 1) > 1e-3
    assert_close(slope(1.0, start), 1.0, 1e-3)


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
