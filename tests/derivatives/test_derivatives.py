import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from jax.test_util import check_grads

import jaxcg
from jaxcg import Implicit, Method, Unrolled, beta, linesearch, precondition, restart
from tests.common import START, assert_close, regression, ridge, ridge_solution, rosenbrock

DATA = regression()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_closed_over_values_and_the_start(mode):
    solve = lambda theta, x0: jaxcg.minimize(lambda x: (theta * x - 6) ** 2 / 2, x0).x
    assert_close(mode(solve, (0, 1))(2.0, 1.0), (-1.5, 0.0))


@pytest.mark.long
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_order_of_x_value_and_aux(outer, inner):
    def solve(theta):
        fun = lambda x, theta: (
            (x - 1) ** 2 / 2 + theta * x**2 / 2,
            {"square": theta * x**2, "count": 3},
        )
        result = jaxcg.minimize(fun, 0.0, (theta,), has_aux=True)
        return jnp.stack([result.x, result.value, result.aux["square"]])

    exact = lambda t: jnp.stack([1 / (1 + t), t / (2 + 2 * t), t / (1 + t) ** 2])
    assert_close(jax.jit(outer(inner(solve)))(1.0), jax.hessian(exact)(1.0))


def fit(penalty, targets=DATA[1], **options):
    return jaxcg.minimize(ridge, jnp.zeros(5), (penalty, DATA[0], targets), **options).x


@pytest.mark.long
def test_jit_vmap_and_grad_in_any_order():
    penalties, score = jnp.array([0.1, 1.0, 3.0]), lambda c: jnp.sum(fit(c) ** 3)
    expected = jax.vmap(jax.grad(lambda c: jnp.sum(ridge_solution(c, *DATA) ** 3)))(penalties)
    assert_close(jax.vmap(jax.grad(jax.jit(score)))(penalties), expected)
    assert_close(jax.jit(jax.grad(lambda c: jax.vmap(score)(c).sum()))(penalties), expected)


@pytest.mark.long
@pytest.mark.usefixtures("lenient")
def test_finite_differences_and_optimistix_agree():
    fun = lambda x, c: jnp.sum(jnp.cosh(x - c) + c * x**2) + x[0] * x[1]
    solve, c = (
        jax.jit(lambda c: jaxcg.minimize(fun, START, (c,), gtol=1e-12).x),
        jnp.array([0.7, 1.5]),
    )
    check_grads(solve, (c,), order=2)
    peer = lambda c: (
        optimistix.minimise(fun, optimistix.BFGS(1e-10, 1e-10), jnp.asarray(START), c).value
    )
    assert_close(jax.jacrev(solve)(c), jax.jacrev(peer)(c), 1e-6)


@pytest.mark.long
def test_an_ill_conditioned_hessian_is_right_or_nan_at_any_size_of_cotangent():
    diagonal, many = np.array([1, 1e3, 1e6]), np.geomspace(1, 1e6, 70)

    def slope(options, weight=1.0, diagonal=diagonal, **more):
        fun = lambda x, b: jnp.sum(diagonal * x**2 / 2 - b * x)
        return jax.grad(
            lambda b: (
                weight * jaxcg.minimize(fun, 0 * diagonal, (b,), derivative=options, **more).x.sum()
            )
        )(np.ones_like(diagonal))

    for weight in (1.0, 1e-200, 1e200):
        np.testing.assert_allclose(slope(Implicit(), weight), weight / diagonal, rtol=1e-8)
    assert np.isnan(slope(Implicit(max_iterations=1), diagonal=many)).all()
    assert np.isnan(slope(Implicit(solver=lambda matvec, b: b))).all()
    np.testing.assert_allclose(slope(Implicit(solver=lambda matvec, b: b / diagonal)), 1 / diagonal)
    preconditioned = Method(preconditioner=precondition.Diagonal(many))
    np.testing.assert_allclose(
        slope(Implicit(max_iterations=1), diagonal=many, method=preconditioned), 1 / many
    )


@pytest.mark.long
def test_a_run_that_did_not_converge_gives_nan_for_that_problem_alone():
    def batch(penalties, **options):
        return jax.vmap(lambda c, n: fit(c, max_iterations=n, method=Method(), **options)[0])(
            penalties, jnp.array([50, 1])
        )

    expected = jax.grad(lambda c: ridge_solution(c, *DATA)[0])(0.5)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(
            mode(batch)(jnp.full(2, 0.5)), [[expected, 0], [0, np.nan]], rtol=1e-6
        )
    estimate = jax.grad(lambda c: batch(c, derivative=Implicit(strict=False)).sum())(
        jnp.full(2, 0.5)
    )
    np.testing.assert_allclose(estimate, [expected, expected], rtol=0.5)
    assert np.isnan(
        jax.grad(lambda c: jaxcg.minimize(ridge, jnp.zeros(5), (c, *DATA), max_iterations=1).value)(
            0.5
        )
    )


@pytest.mark.long
def test_the_value_needs_no_linear_solve():
    useless = Implicit(solver=lambda matvec, b: b * np.nan)
    solve = lambda c: jaxcg.minimize(ridge, jnp.zeros(5), (c, *DATA), derivative=useless)
    assert_close(
        jax.grad(lambda c: solve(c).value)(0.5), jnp.sum(ridge_solution(0.5, *DATA) ** 2) / 2
    )
    assert np.isnan(jax.grad(lambda c: solve(c).x[0])(0.5))


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.usefixtures("lenient")
def test_a_softmax_with_a_free_bias(dtype):
    features, labels = DATA[0].astype(dtype), np.digitize(DATA[1], [-1, 1])

    def score(penalty, pinned):
        def loss(p):
            errors = optax.softmax_cross_entropy_with_integer_labels(features @ p[0] + p[1], labels)
            return errors.mean() + penalty * jnp.sum(p[0] ** 2) + pinned * p[1].sum() ** 2

        w, b = jaxcg.minimize(loss, (jnp.zeros((5, 3), dtype), jnp.zeros(3, dtype))).x
        return jax.nn.log_softmax(features[:9] @ w + b)[:, 0].sum()

    for mode in (jax.jacfwd, jax.jacrev):
        slope = jax.jit(mode(score))
        assert_close(
            slope(jnp.array(0.1, dtype), 0.0),
            slope(jnp.array(0.1, dtype), 1.0),
            1e-6 if dtype == "float64" else 1e-3,
        )


def test_complex_parameters():
    matrix = np.array([[2, 1j], [0.5, 1 - 1j]])
    solve = lambda b: (
        jaxcg.minimize(
            lambda z: jnp.vdot(matrix @ z - b, matrix @ z - b).real, jnp.zeros(2, complex)
        ).x
    )
    score = lambda solve: lambda b: jnp.sum((solve(b) ** 2 * (1 + 2j)).real)
    b = jnp.array([1 + 1j, 2j])
    assert_close(
        jax.grad(score(solve))(b), jax.grad(score(lambda b: jnp.linalg.solve(matrix, b)))(b)
    )


def test_an_objective_with_only_a_custom_vjp_and_data_where_a_slope_is_infinite():
    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))
    solve = lambda c: (
        jaxcg.minimize(lambda x, data: square(x - c - jnp.sqrt(data)), 0.0, (jnp.zeros(()),)).x
    )
    assert_close(jax.value_and_grad(solve)(3.0), (3.0, 1.0))


@pytest.mark.long
def test_unrolled_agrees_with_finite_differences():
    def solve(numbers):
        x0, scale, (lam, mu, omega) = numbers[:3], numbers[3], numbers[4:]
        method = Method(
            beta.ThreeParameter(lam, mu, omega), linesearch.StrongWolfe(), restart.Never()
        )
        fun = lambda x, scale: (
            rosenbrock(x) - scale * jnp.sum(jnp.log(1.3 - x))
        )  # some trials are NaN
        return jaxcg.minimize(fun, x0, (scale,), method=method, derivative=Unrolled(4)).value

    numbers, solve = jnp.array([-1.2, 1.0, 0.5, 0.3, 0.6, 0.3, 0.2]), jax.jit(solve)
    expected = np.array(
        [(solve(numbers + h) - solve(numbers - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
    )
    assert (abs(expected) > 1e-6).all()
    assert_close(jax.jacfwd(solve)(numbers), expected, 1e-5)
    assert_close(jax.grad(solve)(numbers), expected, 1e-5)


@pytest.mark.long
def test_unrolled_has_no_nan_after_early_convergence():
    def solve(c, x0):
        return jaxcg.minimize(lambda x: jnp.sum((x - c) ** 2), x0, derivative=Unrolled(10)).x.sum()

    slopes = jax.vmap(jax.grad(solve, (0, 1)), (None, 0))(
        2.0, jnp.array([[0.0, 0.0], [1.0, 5.0], [2.0, 2.0]])
    )
    assert_close(slopes, (np.array([2.0, 2, 0]), np.array([[0.0, 0], [0, 0], [1, 1]])))
