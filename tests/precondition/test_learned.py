"""`Dense`, `LimitedMemory` over a diagonal, and the choice between them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, linesearch, methods, precondition, restart
from jaxcg.precondition import Automatic, Dense, LimitedMemory
from tests.common import (
    RULES,
    assert_close,
    random_system,
    rosenbrock,
    rule_number,
    states_of,
    wavy,
)

MATRIX, B = random_system(0)
LEARNED = [Dense(), LimitedMemory(3, diagonal=True), precondition.Kronecker(3)]


def pairs_of(preconditioner):
    method = Method(restart=restart.Every(1), preconditioner=preconditioner)
    states = states_of(method, wavy, np.ones(8), 7, (MATRIX, B))
    pairs = [
        (np.asarray(b.x - a.x), np.asarray(b.grad - a.grad))
        for a, b in zip(states, states[1:], strict=False)
    ]
    return pairs, states[-1]


def bfgs(inverse, s, y):
    v = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return v.T @ inverse @ v + np.outer(s, s) / (s @ y)


def test_dense_is_self_scaled_bfgs():
    pairs, last = pairs_of(Dense())
    s, y = pairs[0]
    inverse = bfgs(1.5 * (s @ y) / (y @ y) * np.eye(8), s, y)
    for s, y in pairs[1:]:
        inverse = bfgs(max(0.7, s @ np.linalg.solve(inverse, s) / (s @ y)) * inverse, s, y)
    assert_close(last.direction, -inverse @ last.grad)


def test_the_compact_form_is_bfgs_on_its_last_pairs_over_its_diagonal():
    pairs, last = pairs_of(LimitedMemory(3, diagonal=True))
    inverse = np.diag(last.pairs.inner.diagonal)
    for s, y in pairs[-3:]:
        inverse = bfgs(inverse, s, y)
    assert_close(last.direction, -inverse @ last.grad)


@pytest.mark.long
@pytest.mark.parametrize("preconditioner", LEARNED)
def test_every_rule_on_a_tree_of_every_dtype(preconditioner):
    dtypes = ("bfloat16", "float32", "float64", "complex64")
    x0 = {name: [jnp.zeros(2, name), jnp.zeros((), name)] for name in dtypes}

    def fun(x):
        leaves = enumerate(jax.tree.leaves(x), 1)
        return sum(i * jnp.sum(abs(leaf - 2).astype(float) ** 2) for i, leaf in leaves)

    def solve(rule):
        method = Method(rule_number(rule), linesearch.StrongWolfe(), preconditioner=preconditioner)
        return jaxcg.minimize(fun, x0, method=method, gtol=0.2)

    result = jax.vmap(solve)(jnp.arange(len(RULES)))
    assert result.success.all()
    for leaf, like in zip(jax.tree.leaves(result.x), jax.tree.leaves(x0), strict=True):
        assert leaf.dtype == like.dtype
        assert abs(np.asarray(leaf).astype(complex) - 2).max() <= 0.1


@pytest.mark.parametrize("preconditioner", [Dense(), LimitedMemory(10, diagonal=True)])
def test_bad_scales_are_learned_at_one_evaluation_an_iteration(preconditioner):
    scales = np.geomspace(1, 100, 30)
    fun = lambda x: jnp.sum(jnp.cosh(scales * x - 1))
    learned = dataclasses.replace(methods.automatic(), preconditioner=preconditioner)
    ours, plain = (
        jaxcg.minimize(fun, jnp.zeros(30), method=m, gtol=1e-6) for m in (learned, Method())
    )
    spent = lambda result: int(result.gradient_evaluations + result.value_evaluations)
    assert_close(ours.x, 1 / scales, 1e-6)
    assert spent(ours) < 1.3 * int(ours.iterations)
    assert spent(ours) < spent(plain) / 2


@pytest.mark.long
def test_the_matrix_preconditions_the_derivative():
    matrix = random_system(1, n=70, condition=1e4)[0]

    def slope(method):
        fun = lambda x, b: x @ matrix @ x / 2 - b @ x
        options = {"method": method, "gtol": 1e-7, "derivative": jaxcg.Implicit(1e-7, 70)}
        return jax.grad(lambda b: jaxcg.minimize(fun, jnp.zeros(70), (b,), **options).x[0])(
            jnp.ones(70)
        )

    assert_close(slope(methods.automatic()), np.linalg.inv(matrix)[0], 1e-5)
    assert np.isnan(slope(Method())).all()


def cheap(x):
    return jnp.sum((x - 1) ** 4)


def dear(x):
    return jnp.sum(jnp.tanh(jnp.linspace(0, 1, 2000)[:, None] * x[None]) ** 2)


@pytest.mark.parametrize(
    ("fun", "n", "max_bytes", "numbers"),
    [
        (cheap, 50, None, 50**2),
        (cheap, 200, None, 10 * 200),
        (dear, 600, None, 600**2),
        (dear, 600, 10**6, 30 * 600),
        (cheap, 50, 0, 0),
        (cheap, 10**7, None, 0),
    ],
)
def test_the_choice_follows_work_and_memory(fun, n, max_bytes, numbers):
    method = Method(preconditioner=Automatic(max_bytes=max_bytes))
    state = jax.eval_shape(lambda x: method.init(fun, x), jax.ShapeDtypeStruct((n,), float))
    assert max((leaf.size for leaf in jax.tree.leaves(state.pairs)), default=0) == numbers


@pytest.mark.long
def test_the_choice_is_printed_and_without_a_metric_it_is_plain_cg():
    none = dataclasses.replace(
        methods.automatic(), preconditioner=precondition.Automatic(max_bytes=0)
    )
    default, chosen, plain = (
        jaxcg.minimize(rosenbrock, jnp.zeros(4), method=method, gtol=0, max_iterations=9)
        for method in (methods.automatic(), none, Method())
    )
    assert "Dense()" in str(default)
    assert "plain CG" in str(chosen)
    assert_close(chosen, plain, 1e-12)
    unrolled = jaxcg.minimize(rosenbrock, jnp.zeros(4), gtol=0, derivative=jaxcg.Unrolled(9))
    assert_close(unrolled.x, plain.x, 1e-9)
