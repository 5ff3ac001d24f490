"""Bounds, against closed forms, SciPy's `nnls` and the conditions of Karush, Kuhn and Tucker."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxcg
from jaxcg import Method, Status, linesearch, methods, precondition
from tests.common import (
    RULES,
    assert_close,
    quadratic,
    quick_then_slow,
    random_system,
    rule_number,
    wavy,
)

METHODS = {
    "default": methods.automatic(),
    "plain": Method(),
    "diagonal": Method(preconditioner=precondition.LimitedMemory(3, diagonal=True)),
    "pairs": Method(preconditioner=precondition.LimitedMemory(3)),
    "given": Method(preconditioner=lambda v: v + 0.1 * v.sum()),
    "trials": Method(line_search=linesearch.WeakWolfe(trials=3)),
    "armijo": Method(line_search=linesearch.Armijo()),
}


def squares(x, matrix, b):
    return jnp.sum((matrix @ x - b) ** 2)


def boxed_problem(seed, n=8):
    """Some bounds are infinite, and in some problems two are equal."""
    rng = np.random.default_rng(seed)
    lower = np.where(rng.uniform(size=n) < 0.2, -np.inf, rng.normal(size=n) - 0.3)
    upper = np.where(np.isinf(lower), 1, lower) + rng.choice([0, 0.1, 1, 1, 3, np.inf], n)
    matrix, b = random_system(seed, n)
    return 3 * rng.normal(size=n), (matrix, 10 * b), lower, upper


@pytest.mark.long
@pytest.mark.parametrize("name", quick_then_slow(METHODS, 3))
def test_the_end_is_a_kkt_point_and_nothing_outside_is_evaluated(name):
    outside = []

    def watched(x, matrix, b, lower, upper):
        jax.debug.callback(outside.append, jnp.any((x < lower) | (x > upper)))
        return wavy(x, matrix, b)

    for seed in range(12):
        x0, args, lower, upper = boxed_problem(seed)
        result = jaxcg.minimize(
            watched, x0, (*args, lower, upper), method=METHODS[name], lower=lower, upper=upper
        )
        x = np.asarray(result.x)
        grad = np.asarray(jax.grad(wavy)(x, *args))
        assert result.success, seed
        assert_close(result.grad, grad)
        assert abs(grad[(x > lower) & (x < upper)]).max(initial=0) < 1e-4
        assert (grad[(x == lower) & (x < upper)] > -1e-4).all()
        assert (grad[(x == upper) & (x > lower)] < 1e-4).all()
    jax.effects_barrier()
    assert outside
    assert not np.any(outside)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_zeros_are_those_of_nnls_in_any_units(dtype):
    rng = np.random.default_rng(0)
    units = 10 ** rng.uniform(-4, 4, (60, 1, 12))
    matrices = (rng.uniform(size=(60, 30, 12)) * units).astype(dtype)
    b = (rng.normal(size=(60, 30)) + 1).astype(dtype)
    result = jaxcg.minimize_batch(squares, np.zeros((60, 12), dtype), (matrices, b), lower=0)
    exact = np.array([scipy.optimize.nnls(*pair)[0] for pair in zip(matrices, b, strict=True)])
    assert result.success.all()
    assert ((np.asarray(result.x) == 0) == (exact == 0)).all()
    assert abs((np.asarray(result.x) - exact) * units[:, 0]).max() < (
        1e-3 if dtype == "float32" else 1e-7
    )


def test_every_rule_stays_conjugate_on_a_face():
    matrix, b = random_system(0)
    b[:3] = -1e3

    def solve(rule):
        method = Method(
            rule_number(rule), linesearch.StrongWolfe(1e-9, 1e-8), jaxcg.restart.Never()
        )
        lower = np.array(3 * [0] + 5 * [-np.inf])
        return jaxcg.minimize(
            quadratic, jnp.zeros(8), (matrix, b), method=method, lower=lower, gtol=1e-7
        )

    result = jax.vmap(solve)(jnp.arange(len(RULES)))
    assert (result.iterations == 5).all()
    assert_close(result.x[0], np.append(np.zeros(3), np.linalg.solve(matrix[3:, 3:], b[3:])))


def test_many_bounds_become_active_in_one_step():
    targets = np.linspace(-3, 3, 1001)
    fun = lambda x: jnp.sum((x - targets) ** 2)
    result = jaxcg.minimize(fun, jnp.zeros(1001), method=Method(), lower=-1, upper=1, gtol=1e-9)
    assert result.iterations <= 4
    assert_close(result.x, targets.clip(-1, 1), 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("dtype", quick_then_slow(["bfloat16", "float32", "float64"], 1))
def test_a_prefix_of_a_pytree_and_exact_bounds_in_every_dtype(dtype):
    x0 = {
        "a": (jnp.ones(2, dtype), jnp.ones((2, 2), dtype)),
        "z": jnp.ones((), "complex64"),
        "k": "a",
    }
    fun = lambda x: sum(jnp.sum(abs(v + 1).astype(float) ** 2) for v in (*x["a"], x["z"]))
    result = jaxcg.minimize(fun, x0, lower={"a": (0.1, [0.3, None]), "z": None, "k": None})
    assert result.success
    assert (result.x["a"][0] == jnp.asarray(0.1, dtype)).all()
    assert (result.x["a"][1][:, 0] == jnp.asarray(0.3, dtype)).all()
    assert_close(np.asarray(result.x["a"][1][:, 1], float), -np.ones(2), 0.02)


def test_an_infinite_slope_on_a_bound_is_stepped_back_from():
    costs = np.array([0.0, 3.0, 12.0])
    for method in (methods.automatic(), Method()):
        result = jaxcg.minimize(
            lambda x: x @ (jnp.log(x) + costs), jnp.ones(3), method=method, lower=0
        )
        assert result.success
        np.testing.assert_allclose(result.x, np.exp(-1 - costs), rtol=1e-5)


def test_a_start_that_is_clipped_to_the_answer_has_converged():
    result = jaxcg.minimize(lambda x: 100 * x.sum(), -np.ones(2), lower=0, gtol=0)
    assert (result.success, result.iterations, result.x.tolist()) == (True, 0, [0, 0])


def test_a_large_x_does_not_swallow_the_projected_gradient():
    result = jaxcg.minimize(lambda x: 1e-3 * x, 1e15, lower=0, gtol=1e-6)
    assert (result.success, result.x) == (True, 0)


def by_step(x0, args, **bounds):
    method = methods.automatic()
    state = method.init(quadratic, x0, args, **bounds)
    while state.status == Status.RUNNING:
        state = method.step(quadratic, state, args, **bounds)
    return state.x, state.status


@jax.jit
def _optax_step(params, state, args, method, lower, upper):
    fun = lambda x: quadratic(x, *args)
    value, grad = optax.value_and_grad_from_state(fun)(params, state=state)
    optimizer = jaxcg.conjugate_gradient(method, lower=lower, upper=upper)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=fun)
    return optax.apply_updates(params, updates), state


def by_optax(params, args, lower, upper, method=Method()):
    params = np.where(lower == upper, lower, params)  # no one update is sure to land on a point
    state = jaxcg.conjugate_gradient(method).init(params)
    while state.status == Status.RUNNING:
        params, state = _optax_step(params, state, args, method, lower, upper)
        assert ((params >= lower) & (params <= upper)).all()
    return params, state.status


def by_optax_with_a_metric(*given, **bounds):
    return by_optax(*given, **bounds, method=methods.automatic())


@pytest.mark.long
@pytest.mark.parametrize("entry", quick_then_slow([by_step, by_optax, by_optax_with_a_metric], 2))
@pytest.mark.usefixtures("lenient")
def test_a_stepped_run_ends_on_the_same_bounds(entry):
    for seed in range(20):
        x0, (matrix, b), lower, upper = boxed_problem(seed)
        root = np.linalg.cholesky(matrix).T
        box = lower, np.nextafter(upper, np.inf)
        exact = scipy.optimize.lsq_linear(root, np.linalg.solve(root.T, b), box, "bvls").x
        x, status = entry(x0, (matrix, b), lower=lower, upper=upper)
        assert status == (Status.CONVERGED if entry is by_step else Status.NO_PROGRESS)
        assert_close(x, exact, 1e-6)
        on_a_bound = np.minimum(exact - lower, upper - exact) < 1e-9
        assert (((x == lower) | (x == upper)) == on_a_bound).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("derivative", "mode"),
    [
        (jaxcg.Implicit(), jax.jacfwd),
        (jaxcg.Implicit(), jax.jacrev),
        (jaxcg.Unrolled(6), jax.jacfwd),
    ],
)
def test_derivatives_follow_the_active_set_and_reach_the_bounds(derivative, mode):
    def solve(numbers):
        c, low, high = numbers
        fun = lambda x: (x[0] + 1) ** 2 + (x[1] - c * x[0] - x[2]) ** 2 + (x[2] - 5) ** 2
        bounds = {"lower": [low, None, None], "upper": [None, None, high]}
        result = jaxcg.minimize(fun, jnp.ones(3), derivative=derivative, **bounds)
        return jnp.append(result.x, result.value)

    def exact(numbers):
        c, low, high = numbers
        return jnp.array([low, c * low + high, high, (low + 1) ** 2 + (high - 5) ** 2])

    numbers = jnp.array([3.0, 0.5, 2.0])
    assert_close(mode(solve)(numbers), jax.jacfwd(exact)(numbers), 1e-6)


def test_a_bound_with_a_zero_gradient_counts_as_active():
    solve = lambda c, low: jaxcg.minimize(lambda x: (x - c) ** 2, 0.0, lower=low).x
    assert jax.grad(solve, (0, 1))(1.0, 1.0) == (0, 1)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"lower": 1, "upper": 0}, ValueError, "at most upper"),
        ({"lower": [0, np.nan]}, ValueError, "NaN"),
        ({"lower": np.zeros(3)}, ValueError, r"shape \(3,\)"),
        ({"upper": {"a": 1}}, ValueError, "prefix"),
        ({"lower": 0, "x0": np.ones(2, complex)}, TypeError, "complex"),
        ({"lower": 0, "method": methods.polak_ribiere_armijo()}, ValueError, "honour bounds"),
    ],
)
def test_mistakes_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(lambda x: jnp.sum(abs(x) ** 2), **{"x0": np.ones(2)} | options)


@pytest.mark.long
def test_traced_bounds_are_swept_and_bad_ones_give_a_status():
    solve = lambda low: jaxcg.minimize(lambda x: x**2, 1.5, lower=low, upper=2)
    result = jax.vmap(solve)(jnp.array([-1, 1, 3, jnp.nan]))
    assert result.status.tolist() == 2 * [Status.CONVERGED] + 2 * [Status.INVALID_PARAMETERS]
    assert_close(result.x, np.array([0, 1, 1.5, 1.5]))
