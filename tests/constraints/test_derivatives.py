"""Derivatives and standard errors under constraints."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from tests import constrained
from tests.common import assert_close, regression


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_they_are_those_of_the_kkt_matrix(dtype, lenient):
    outcomes = (constrained.derivative_outcomes(seed, dtype) for seed in range(60))
    counts = collections.Counter(one for some in outcomes for one in some)
    assert counts["wrong"] == 0
    assert counts["right"] > 0.8 * counts.total()  # some are redundant, or nearly so


@pytest.mark.long
def test_a_corner_has_no_derivative_and_a_side_has():
    """With caps of a half, two weights fill the budget, and then no more can be had."""

    def weights(budget, cap):
        return jaxcg.minimize(
            lambda w: jnp.sum((w - np.array([2.0, 1, -3])) ** 2),
            np.zeros(3),
            lower=0,
            upper=cap,
            equality=lambda w: w.sum() - budget,
        ).x

    slopes = jax.jit(jax.jacrev(weights, (0, 1)))
    assert_close(slopes(1.0, 0.7), (np.array([0, 1.0, 0]), np.array([1, -1.0, 0])))
    assert np.isnan(slopes(1.0, 0.5)[0]).all()


@pytest.mark.long
def test_redundant_equalities_leave_the_derivative_of_x():
    """The plan of greatest entropy with given margins is their product."""

    def corner(share):
        margins = lambda p: (
            p.sum(0) - jnp.stack([share, 1 - share]),
            p.sum(1) - np.array([0.2, 0.8]),
        )
        entropy = lambda p: jnp.sum(p * jnp.log(p))
        return jaxcg.minimize(entropy, np.ones((2, 2)), lower=1e-9, equality=margins).x[0, 0]

    assert_close(jax.value_and_grad(corner)(0.3), (0.06, 0.2))


@pytest.mark.slow
@pytest.mark.parametrize("n", [100, 400])
def test_among_many_variables(n):
    """The projection on a simplex moves with the mean of the entries that are not cut."""
    target = np.random.default_rng(0).normal(size=n) / 10

    def nearest(target):
        fun = lambda x: jnp.sum((x - target) ** 2)
        return jaxcg.minimize(fun, np.zeros(n), lower=0, equality=lambda x: x.sum() - 1).x

    x, pull = jax.vjp(nearest, target)
    free, first = np.array(x > 0, float), np.eye(n)[target.argmax()]
    assert_close(pull(first)[0], first - free / free.sum())


@pytest.mark.slow
def test_second_derivatives():
    """The least of x + 2y on a circle of radius √θ is -√(5θ)."""

    def solve(theta):
        fun = lambda x: x[0] + 2 * x[1]
        result = jaxcg.minimize(fun, -np.ones(2), equality=lambda x: x @ x - theta)
        return result.value, result.x[0]

    assert_close(jax.jit(jax.jacfwd(jax.jacfwd(solve)))(1.0), (5**0.5 / 4, 5**-0.5 / 4))


def test_errors_are_those_of_an_explicit_parameterisation():
    """The weights sum to one, which is said twice, and the last is pressed against zero."""
    features, targets = regression(n=4)
    units = np.array([1, 1e6, 1e-5, 1])
    fun = jaxcg.SumOfSquares(lambda w: features @ (w * units) + 9 * features[:, 3] - targets)
    sets = {
        "equality": lambda w: (jnp.sum(w * units) - 1) * np.array([1, -3.0]),
        "inequality": lambda w: jnp.stack([w[3], 100 - w[0]]),
    }
    x = jaxcg.minimize(fun, np.zeros(4), **sets).x
    design = features[:, :2] - features[:, 2:3]
    _, (value,), _, _ = np.linalg.lstsq(design, targets - 9 * features[:, 3] - features[:, 2])
    chart = np.array([[1, 0], [0, 1], [-1, -1], [0, 0]])
    expected = value / 58 * chart @ np.linalg.inv(design.T @ design) @ chart.T
    for last in (x[3], 0.0, 1e-20):
        found = jaxcg.covariance(fun, x.at[3].set(last), **sets) * np.outer(units, units)
        np.testing.assert_allclose(found, expected, 1e-6, 1e-12)


def test_errors_count_the_curvature_of_a_constraint():
    """A von Mises likelihood is linear in the direction, whose angle has an error of 1 / √κ."""
    fun = lambda x: -25 * (0.6 * x[0] + 0.8 * x[1])
    errors = jaxcg.standard_errors(fun, np.array([0.6, 0.8]), equality=lambda x: x @ x - 1)
    assert_close(errors, np.array([0.8, 0.6]) / 5)
