"""Runs under equalities and inequalities, against closed forms and known KKT points."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests import constrained
from tests.common import assert_close


def hs71(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


HS71 = {
    "lower": 1,
    "upper": 5,
    "equality": lambda x: x @ x - 40,
    "inequality": lambda x: jnp.prod(x) - 25,
}
HS71_START = np.array([1.0, 5, 5, 1])
HS71_SOLUTION = np.array([1, 4.74299963, 3.82114998, 1.37940829])


@pytest.mark.newest
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_known_kkt_points_are_found_in_random_units(dtype, lenient):
    assert {constrained.outcome(seed, dtype)[0] for seed in range(100)} == {"right"}


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{}, {"gtol": 1e-8}, {"method": jaxcg.Method()}, {"method": jaxcg.methods.family()}]
)
def test_hock_and_schittkowskis_problem_71(options):
    result = jaxcg.minimize(hs71, HS71_START, **HS71, **options)
    assert result.success
    assert result.x[0] == 1
    np.testing.assert_allclose(result.x, HS71_SOLUTION, 1e-6)
    np.testing.assert_allclose(np.array(result.multipliers), [-0.161469, 0.552294], 2e-4)
    assert result.value == pytest.approx(float(hs71(result.x)), rel=1e-14)
    np.testing.assert_allclose(result.grad[1:], 0, atol=1e-3)


def test_pytrees_aux_history_callback_and_a_start_with_no_slope():
    """The nearest point of a circle to (3, 4), with a slack inequality and one that is infinite."""
    fun = lambda p, target: ((p["a"] - target[0]) ** 2 + (p["b"] - target[1]) ** 2, 2 * p["a"])
    result = jaxcg.minimize(
        fun,
        {"a": 0.0, "b": 0.0, "name": "circle"},
        (np.array([3.0, 4.0]),),
        equality=lambda p, _: {"radius": p["a"] ** 2 + p["b"] ** 2 - 1},
        inequality=lambda p, _: [np.array([[5, np.inf]]) - p["a"]],
        has_aux=True,
        history=True,
        max_iterations=200,
        callback=lambda state: state.aux != 2 * state.x["a"],
    )
    assert result.success
    assert_close((result.x["a"], result.x["b"], result.aux), (0.6, 0.8, 1.2))
    assert_close(result.multipliers.equality, {"radius": -4.0})
    assert result.multipliers.inequality[0].tolist() == [[0, 0]]
    assert result.history.value[0] == 25
    assert result.history.value[result.iterations] == result.value
    assert pickle.loads(pickle.dumps(result)).multipliers.equality == result.multipliers.equality


@jax.jit
def between(low, start, limit=10_000):
    gaps = lambda x: {"wide": x[1] + 3, "narrow": jnp.stack([x[0] - low, 2 - x[0]])}
    return jaxcg.minimize(lambda x: x @ x, start, inequality=gaps, max_evaluations=limit)


def test_constraints_that_cannot_be_met_say_which_is_worst():
    result = between(3.0, np.zeros(2), 10_000)
    assert result.status == Status.INFEASIBLE
    np.testing.assert_allclose(result.x, [2.5, 0], atol=1e-3)
    assert "The worst is inequality['narrow'][" in result.message
    assert between(2 + 1e-6, np.zeros(2), 10_000).status == Status.INFEASIBLE
    assert_close(between(2.0, np.zeros(2), 10_000).x, np.array([2.0, 0]))


@pytest.mark.long
def test_a_constraint_that_loses_its_slope_on_a_bound():
    """The can of least area is as high as it is wide. The start is far too large, or too small."""

    def can(volume):
        area = lambda p: 2 * np.pi * p[0] * (p[0] + p[1])
        holds = lambda p: np.pi * p[0] ** 2 * p[1] - volume
        return jaxcg.minimize(area, np.ones(2), lower=0, equality=holds)

    volumes = np.geomspace(1e-6, 1e6, 13)
    result = jax.vmap(can)(volumes)
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.outer(np.cbrt(volumes / 2 / np.pi), [1, 2]), 1e-5)


@pytest.mark.long
def test_a_far_start_excuses_no_violation():
    def solve(start, square):
        return jaxcg.minimize(jnp.sum, start, equality=lambda x: x @ x - square)

    starts = np.float32([[1e3, 2e3], [1e6, -3e5]] * 2)
    result = jax.vmap(solve)(starts, np.float32([2, 2, -1, -1]))
    assert result.status.tolist() == [Status.CONVERGED] * 2 + [Status.INFEASIBLE] * 2
    np.testing.assert_allclose(result.x[:2], -1, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_constraints_whose_terms_vanish_or_hide_a_constant(dtype):
    result = jaxcg.minimize(
        lambda x: (x[0] + x[1] + x[2] - 1) ** 2 + 3 * x[2] + jnp.cosh(x[3] - 1),
        np.array([0.3, 2, 1, 2], dtype),
        equality=lambda x: jnp.stack([x[0], jnp.exp(x[3]) - 1]),
        inequality=lambda x: x[2],
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0, 1, 0, 0], atol=1e-5)


def test_limits_and_bad_starts_end_in_their_statuses():
    needed = int(between(1.0, np.array([7.0, 7.0]), 10_000).gradient_evaluations)
    for limit in (*range(2, needed - 2), needed + 2):
        result = between(1.0, np.array([7.0, 7.0]), limit)
        assert result.gradient_evaluations + result.value_evaluations <= limit
        assert result.status == (Status.CONVERGED if limit > needed else Status.MAX_EVALUATIONS)
    assert between(np.nan, np.zeros(2), 10_000).status == Status.NON_FINITE


@pytest.mark.long
def test_a_penalty_that_cannot_hold_the_objective_is_stiffened():
    fun = lambda x, sign: -jnp.prod(x) * jnp.exp(sign * x[0])
    solve = lambda start: jaxcg.minimize(
        fun, start, (0.0,), lower=0, inequality=lambda x, _: 30 - jnp.sum(x)
    )
    result = jax.vmap(solve)(np.array([[1e-2, 1e-2, 1e-2], [1, 2, 3], [100, 100, 100]]))
    assert result.success.all()
    np.testing.assert_allclose(result.x, 10, 1e-6)


@pytest.mark.long
def test_an_objective_that_falls_for_ever_within_the_constraints_is_no_success():
    result = jaxcg.minimize(lambda x: -x[0], np.zeros(2), inequality=lambda x: x[0] - x[1] ** 2)
    assert result.status == Status.UNBOUNDED


@pytest.mark.long
def test_a_maximum_along_the_constraint_is_left():
    result = jaxcg.minimize(lambda x: x[0], np.array([1.0, 0]), equality=lambda x: x @ x - 1)
    assert result.success
    np.testing.assert_allclose(result.x, [-1, 0], atol=1e-7)


@pytest.mark.long
def test_a_batch_of_least_squares():
    targets = np.random.default_rng(0).normal(size=(40, 3))
    result = jaxcg.minimize_batch(
        jaxcg.SumOfSquares(lambda x, target: x - target),
        np.zeros(3),
        (targets,),
        in_axes=(None, 0),
        equality=lambda x, target: jnp.sum(x),
    )
    assert_close(result.x, targets - targets.mean(1, keepdims=True))
    assert_close(result[7].multipliers.equality, -2 * targets[7].mean())


@pytest.mark.long
def test_complex_variables():
    target = np.array([3 + 4j, 12j])
    fun = lambda z: jnp.sum(abs(z - target) ** 2)
    result = jaxcg.minimize(fun, np.ones(2, complex), equality=lambda z: jnp.vdot(z, z).real - 1)
    assert_close(result.x, target / 13)


@pytest.mark.long
def test_many_variables_need_only_products_with_the_jacobian():
    """Each pair has a given sum, and no entry is negative."""
    target = np.random.default_rng(0).normal(size=(2, 3000))
    solve = lambda total: jaxcg.minimize(
        lambda x: jnp.sum((x - target) ** 2),
        np.zeros_like(target),
        equality=lambda x: x.sum(0) - total,
        inequality=lambda x: x,
    )
    program = jax.jit(solve).lower(1.0).compile()
    result = program(1.0)
    first = np.clip((1 + target[0] - target[1]) / 2, 0, 1)
    assert result.success
    np.testing.assert_allclose(result.x, [first, 1 - first], atol=1e-7)
    assert program.memory_analysis().temp_size_in_bytes < 400 * target.nbytes


@pytest.mark.slow
@pytest.mark.cpu
def test_each_device_of_a_shard_map_with_a_progress_bar(capsys):
    def solve(total):
        equality = lambda x: x.sum() - total[0]
        return jaxcg.minimize(lambda x: x @ x, np.ones(2), equality=equality, progress=True).x

    mesh, spec = jax.make_mesh((4,), ("d",)), jax.P("d")
    totals = jax.device_put(np.arange(1.0, 5), jax.NamedSharding(mesh, spec))
    found = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec))(totals)
    assert_close(found, np.repeat(np.arange(1.0, 5) / 2, 2))
    jax.effects_barrier()
    assert "it" in capsys.readouterr().err


def test_functions_that_return_no_constraint():
    result = jaxcg.minimize(lambda x: (x - 1) ** 2, 0.0, equality=lambda x: jnp.zeros(0))
    assert result.success
    assert result.multipliers.equality.shape == (0,)
    assert result.multipliers.inequality is None
    assert jaxcg.minimize(lambda x: (x - 1) ** 2, 0.0).multipliers is None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"equality": 3}, r"equality is 3.*equality\(x, \*args\)"),
        ({"inequality": lambda x: x > 0}, "inequality returned bool"),
        ({"inequality": lambda x, y: x}, "inequality raised TypeError"),
        ({"equality": lambda x: np.sin(np.array(x))}, "equality cannot be traced"),
        ({"equality": jnp.sum, "retract": lambda x: x}, "retract cannot be used with"),
        ({"equality": jnp.sum, "derivative": jaxcg.Unrolled(3)}, "Unrolled cannot be used with"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.minimize(lambda x: x @ x, np.ones(2), **options)
