"""Objectives that break line searches and stopping tests, through every entry point."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax import lax

import jaxcg
from jaxcg import Method, Status, linesearch
from tests.common import (
    RULES,
    START,
    assert_close,
    quick_then_slow,
    rosenbrock,
    rule_number,
    states_of,
)


@jax.custom_jvp
def wrong_sign(x):
    return (x - 1) ** 2


wrong_sign.defjvp(lambda x, dx: (wrong_sign(x[0]), -2 * (x[0] - 1) * dx[0]))

SOLVABLE = {  # the objective, its starts and its minimiser
    "well": (
        lambda x: 2.5 * (1 - jnp.exp(-1.5 * (x - 0.5))) ** 2,
        [1, 0, 0.9, 2, 5, -1, -3, -30],
        0.5,
    ),
    "raised well": (lambda x: 1e8 + 2.5 * (1 - jnp.exp(-1.5 * (x - 0.5))) ** 2, [1, 0], 0.5),
    "overflow": (lambda x: 100 - x + jnp.exp(x - 100), [0, -1e6, 1e-30, 700], 100),
    "edge": (lambda x: 100 * x - jnp.log(x), [0.5, 1e6, 1e-12], 0.01),
    "wall": (lambda x: jnp.where(x < 2, (x - 1.999) ** 2, jnp.inf), [0, -50], 1.999),
    "tiny": (lambda x: 1e-200 * jnp.cosh(x - 3), [0, 1], 3),
    "huge": (lambda x: 1e200 * jnp.cosh(x - 3), [0, 1], 3),
    "cancels": (lambda x: jnp.sqrt(1 + (x - 2) ** 2) - 1, [0, 1e4], 2),
}
HOPELESS = {  # the objective, a start and the status
    "line": (lambda x: -x, 0.0, Status.UNBOUNDED),
    "dome": (lambda x: -(x**2), 1.0, Status.UNBOUNDED),
    "cliff": (lambda x: -jnp.exp(x), 1.0, Status.UNBOUNDED),
    "nan value": (lambda x: jnp.log(x), -1.0, Status.NON_FINITE),
    "infinite gradient": (lambda x: jnp.sqrt(x), 0.0, Status.NON_FINITE),
    "wrong sign": (wrong_sign, 3.0, Status.NO_PROGRESS),
    "kink": (
        lambda x: jnp.maximum(x - 1, 2 - 2 * x) + (x == 1).astype(x.dtype),
        1.1,
        Status.NO_PROGRESS,
    ),
    "boundary": (lambda x: jnp.where(x < 2, -x, jnp.nan), 0.0, Status.NO_PROGRESS),
}
CASES = SOLVABLE | HOPELESS


def objective(x, index):
    return lax.switch(index, [case[0] for case in CASES.values()], x[0])


def number(name):
    return jnp.array(list(CASES).index(name))


def by_minimize(x0, index):
    result = jaxcg.minimize(objective, x0, (index,))
    return result.x, result.status


def by_step(x0, index):
    state = states_of(Method(), objective, x0, 1000, (index,))[-1]
    return state.x, state.status


def by_batch(x0, index):
    result = jaxcg.minimize_batch(objective, jnp.stack([x0, x0 + 1]), (index,), in_axes=(0, None))
    return result.x[0], result.status[0]


def by_optax(x, index):
    optimizer = jaxcg.conjugate_gradient(value_fn=objective)
    state = optimizer.init(x)
    for _ in range(1000):
        updates, state = optimizer.update(_both(x, index)[1], state, x, index=index)
        x = optax.apply_updates(x, updates)
        if state.status != Status.RUNNING:
            return x, state.status
    raise AssertionError("the run never ended")


def by_scipy(x0, index):
    result = scipy.optimize.minimize(
        _both,
        x0,
        (index,),
        jac=True,
        method=jaxcg.scipy_method,
        options={"maxiter": 1000},
        tol=1e-9 * min(1, abs(_both(x0, index)[1][0]) + 1e-300),
    )
    return result.x, result.jaxcg_status


_both = jax.jit(jax.value_and_grad(objective))
ENTRIES = [by_minimize, by_step, by_batch, by_optax, by_scipy]


@pytest.mark.long
@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("name", SOLVABLE)
def test_the_minimum_is_found(name, entry):
    _, starts, answer = SOLVABLE[name]
    for start in starts:
        x, status = entry(jnp.array([start], float), number(name))
        assert_close(x[0], answer, 1e-6)
        assert status == (Status.NO_PROGRESS if entry is by_optax else Status.CONVERGED)


@pytest.mark.long
@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("name", HOPELESS)
def test_failure_is_named(name, entry):
    fun, start, expected = HOPELESS[name]
    x, status = entry(jnp.array([start]), number(name))
    assert status == expected
    assert np.isfinite(x[0])
    assert x[0] == start if expected == Status.NON_FINITE else fun(x[0]) <= fun(jnp.array(start))


SEARCHES = [
    linesearch.StrongWolfe(),
    linesearch.WeakWolfe(),
    linesearch.GeneralizedWolfe(c3=0.0),
    linesearch.TwoStage(),
    linesearch.StrongWolfe(trials=3),
]
WEIGHTS = np.arange(1.0, 51)


@pytest.mark.long
@pytest.mark.parametrize("search", quick_then_slow(SEARCHES, 2))
def test_every_rule_and_wolfe_search(search):
    @functools.partial(jax.jit, static_argnums=0)
    def solve(fun, x0, rule, *args, **options):
        return jaxcg.minimize(fun, x0, args, method=Method(rule_number(rule), search), **options)

    raised = lambda x: 1e8 + jnp.sum(WEIGHTS * (x - 1) ** 2)
    either = lambda x, c: jnp.where(c == 0, rosenbrock(x), c * (x[0] ** 2 + 10 * x[1] ** 2))
    for rule in range(len(RULES)):
        for name in ("well", "overflow", "edge"):
            _, starts, answer = SOLVABLE[name]
            result = solve(objective, jnp.array(starts[:1], float), rule, number(name))
            assert result.success
            assert_close(result.x[0], answer, 1e-6)
        for start in (START, np.zeros(2)):
            assert_close(solve(either, start, rule, 0.0, gtol=1e-8, rtol=0.0).x, np.ones(2), 1e-6)
        scaled = [
            solve(either, np.ones(2), rule, c, gtol=0.0, rtol=1e-8) for c in (1.0, 1e-12, 1e12)
        ]
        assert all(r.success and r.iterations == scaled[0].iterations for r in scaled)
        result = solve(raised, np.zeros(50), rule, gtol=1e-8)
        assert result.success
        assert_close(result.x, np.ones(50), 1e-8)


@pytest.mark.parametrize("scale", [1e-25, 1e-12, 1.0, 1e12, 1e30])
@pytest.mark.parametrize("start", [START, np.zeros(2)])
def test_rosenbrock_in_float32_at_any_scale(start, scale):
    result = jaxcg.minimize(_scaled_rosenbrock, start.astype("float32"), (scale,))
    assert result.success
    assert result.x.dtype == "float32"
    assert_close(result.x, np.ones(2), 1e-3)


def _scaled_rosenbrock(x, scale):
    return scale * rosenbrock(x)


def test_a_given_tolerance_is_met_to_the_letter_or_not_at_all():
    fun = lambda x: jnp.exp(x) - 3 * x
    for start in (0.0, 1.0, -5.0, 20.0):
        result = jaxcg.minimize(fun, start, gtol=0)
        assert_close(result.x, np.log(3), 1e-14)
        assert result.gradient_evaluations + result.value_evaluations <= 200
        assert result.success == (result.grad == 0)


def test_a_kink_gives_its_own_value_and_gradient():
    result = jaxcg.minimize(jnp.abs, 1.1)
    assert abs(result.x) < 1e-8
    assert (result.value, result.grad) == jax.value_and_grad(jnp.abs)(result.x)


def test_an_unbounded_objective_is_seen_quickly_and_a_wrong_gradient_is_suspected():
    for name in ("line", "dome"):
        result = jaxcg.minimize(objective, jnp.ones(1), (number(name),))
        assert result.gradient_evaluations + result.value_evaluations < 40
    assert (
        "gradient may be wrong"
        in jaxcg.minimize(objective, jnp.zeros(1), (number("wrong sign"),)).message
    )


@pytest.mark.parametrize(
    ("x0", "options", "status"),
    [
        (np.ones(2), {}, Status.CONVERGED),
        (START, {"max_iterations": 0}, Status.MAX_ITERATIONS),
        (np.zeros(0), {}, Status.CONVERGED),
    ],
)
def test_nothing_to_do(x0, options, status):
    result = jaxcg.minimize(rosenbrock, x0, **options)
    assert (result.status, result.iterations) == (status, 0)
    assert_close((result.x, result.value), (x0, rosenbrock(x0)), 1e-15)


def test_one_nan_among_many_entries_of_the_gradient_is_seen():
    x0 = jnp.zeros(200_000).at[5000].set(1.0)
    result = jaxcg.minimize(lambda x: jnp.sum(x**2) * jnp.linalg.norm(x[5000:5001] - 1), x0)
    assert result.status == Status.NON_FINITE
