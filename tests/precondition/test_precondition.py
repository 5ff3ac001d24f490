import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, precondition, restart
from tests.common import (
    RULES,
    assert_close,
    quadratic,
    random_system,
    rosenbrock,
    rule_number,
    states_of,
    wavy,
)

MATRIX, B = random_system(0)


@pytest.mark.long
def test_preconditioning_is_a_change_of_variables_for_every_rule():
    root = np.linalg.cholesky(random_system(1, condition=10)[0])

    def value_after_six(rule, fun, inverse):
        search = jaxcg.linesearch.StrongWolfe(1e-9, 1e-8)
        method = Method(rule_number(rule), search, restart.Never(), inverse)
        return jaxcg.minimize(fun, jnp.zeros(8), method=method, max_iterations=6).value

    fun, rules = lambda x: quadratic(x, MATRIX, B) + jnp.sum(x**4), jnp.arange(len(RULES))
    given = jax.vmap(lambda rule: value_after_six(rule, fun, lambda v: root @ (root.T @ v)))(rules)
    changed = jax.vmap(lambda rule: value_after_six(rule, lambda u: fun(root @ u), None))(rules)
    assert_close(given, changed)


def test_the_exact_diagonal_solves_in_one_step():
    diagonal = {"a": np.geomspace(1, 1e8, 5), "b": 3.0}
    fun = lambda x: jnp.sum(diagonal["a"] * (x["a"] - 1) ** 2) + 3 * jnp.sum((x["b"] - 2) ** 2)
    method = Method(preconditioner=precondition.Diagonal(diagonal))
    result = jaxcg.minimize(fun, {"a": jnp.zeros(5), "b": jnp.zeros(2)}, method=method, gtol=1e-5)
    assert (result.success, result.iterations) == (True, 1)
    with pytest.raises(ValueError, match="positive"):
        precondition.Diagonal(np.array([1, 0]))


def test_limited_memory_is_the_bfgs_update_of_its_last_pairs():
    method = Method(restart=restart.Every(1), preconditioner=precondition.LimitedMemory(3))
    states = states_of(method, wavy, np.ones(8), 7, (MATRIX, B))
    pairs = [
        (np.asarray(b.x - a.x), np.asarray(b.grad - a.grad))
        for a, b in zip(states, states[1:], strict=False)
    ]
    scales = [(s @ y) / (y @ y) for s, y in pairs]
    inverse = np.eye(8) * functools.reduce(lambda a, b: np.sqrt(a * b), scales)
    for s, y in pairs[-3:]:
        v = np.eye(8) - np.outer(y, s) / (s @ y)
        inverse = v.T @ inverse @ v + np.outer(s, s) / (s @ y)
    assert_close(states[-1].direction, -inverse @ states[-1].grad)


@pytest.mark.long
def test_limited_memory_serves_every_rule_and_saves_evaluations():
    def solve(rule, preconditioner):
        return jaxcg.minimize(
            rosenbrock,
            jnp.zeros(10),
            method=Method(rule_number(rule), preconditioner=preconditioner),
        )

    rules = jnp.arange(len(RULES))
    learnt, plain = (
        jax.vmap(solve, (0, None))(rules, p) for p in (precondition.LimitedMemory(), None)
    )
    assert learnt.success.all()
    assert (
        learnt.gradient_evaluations + learnt.value_evaluations
        < plain.gradient_evaluations + plain.value_evaluations
    ).all()


def test_limited_memory_ends_in_n_steps_on_a_quadratic():
    chain = lambda x: (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2)
    method = Method(preconditioner=precondition.LimitedMemory())
    result = jaxcg.minimize(chain, jnp.zeros(200), method=method, max_iterations=200)
    assert result.success
    assert_close(result.x, jnp.ones(200))


def test_limited_memory_starts_afresh_after_twenty_n_steps():
    method = Method(restart=restart.Every(1), preconditioner=precondition.LimitedMemory())
    states = states_of(method, rosenbrock, np.array([-30.0, 900.0]), 40)
    cosines = [
        -s.direction @ s.grad / np.linalg.norm(s.direction) / np.linalg.norm(s.grad) for s in states
    ]
    assert cosines[39] < 0.9
    assert cosines[40] == pytest.approx(1)


def test_one_that_is_not_positive_definite_is_left_out():
    result = jaxcg.minimize(
        quadratic, jnp.zeros(8), (MATRIX, B), method=Method(preconditioner=jnp.negative)
    )
    assert_close(result.x, np.linalg.solve(MATRIX, B))
