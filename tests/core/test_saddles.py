"""A maximum, a saddle or a value that falls for ever is no success."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Method, Status, methods
from tests import saddles
from tests.common import assert_close, quick_then_slow, states_of

DEFAULT = methods.automatic()


@pytest.fixture
def single(lenient):
    with jax.enable_x64(False):
        yield


def double_well(x):
    return jnp.sum(x**4 - 3 * x**2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dtype", "size"),
    quick_then_slow(
        [
            ("default", "float32", 5),
            ("default", "float64", 50),
            ("plain", "float32", 2),
            ("default", "float32", 30),
            ("plain", "float64", 5),
        ],
        3,
    ),
)
@pytest.mark.usefixtures("lenient")
@pytest.mark.newest
def test_starts_on_saddles_and_planes_of_symmetry(name, dtype, size):
    method = DEFAULT if name == "default" else Method()
    found = collections.Counter(saddles.outcome(i, method, dtype, [size]) for i in range(100))
    assert found["wrong"] == 0
    assert found["minimum"] >= 98


@pytest.mark.long
@pytest.mark.parametrize(("method", "dtype"), [(DEFAULT, "float32"), (Method(), "float64")])
@pytest.mark.usefixtures("lenient")
def test_planes_of_symmetry_that_lie_across_the_axes(method, dtype):
    """Half of these are in units so far apart that plain CG has to be rescaled on its way."""
    found = [saddles.outcome(i, method, dtype, [30], turned=True) for i in range(60)]
    assert found == 60 * ["minimum"]


def test_variables_that_start_alike_move_alike():
    """The first direction is skewed, but not so as to break a symmetry that makes a run cheap."""
    fun = lambda x: jnp.sum(100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2)
    x = jaxcg.minimize(fun, np.tile([-1.2, 1.0], (8, 1)), gtol=0, max_iterations=3).x
    assert abs(x[0, 0] + 1.2) > 0.1
    assert_close(x, np.tile(x[0], (8, 1)), 1e-10)


@pytest.mark.long
def test_a_run_ends_before_rounding_carries_it_along_a_symmetry():
    matrix = np.diag(np.arange(1.0, 21))
    fun = lambda x: jnp.trace(jnp.linalg.solve(x.T @ x, x.T @ matrix @ x))
    for seed in range(10):
        result = jaxcg.minimize(fun, np.random.default_rng(seed).normal(size=(20, 2)))
        assert result.success
        assert_close(result.value, 3.0)
        assert abs(result.x).max() < 100


@pytest.mark.long
@pytest.mark.parametrize("lower", [None, 0.0])
@pytest.mark.usefixtures("single")
def test_a_variance_component_leaves_its_maximum_at_zero(lower):
    def solve(c, start):
        variance = lambda t: 1 + 5 * t**2
        fun = lambda t: 50 * jnp.log(100 + c / variance(t)) + 10 * jnp.log(variance(t))
        return abs(jaxcg.minimize(fun, start, lower=lower).x)

    both = jax.jit(jax.value_and_grad(solve))
    for start in (1.0, 0.0):
        np.testing.assert_allclose(both(34.0, start), (0.268328, 0.014907), rtol=2e-3)


@pytest.mark.long
@pytest.mark.usefixtures("single")
def test_the_way_down_is_the_same_on_every_run():
    results = jax.vmap(lambda x: jaxcg.minimize(double_well, x))(jnp.zeros((2, 3)))
    assert results.success.all()
    assert_close(results.value, np.full(2, -6.75), 1e-5)
    assert (results.x[0] == results.x[1]).all()


@pytest.mark.long
@pytest.mark.parametrize("method", [DEFAULT, Method()])
def test_a_stepped_run_leaves_a_maximum(method):
    last = states_of(method, double_well, np.zeros(1), 200)[-1]
    assert last.status == Status.CONVERGED
    assert_close(last.value, -2.25)


@pytest.mark.long
def test_an_optimizer_claims_nothing_of_a_maximum_and_refers_to_minimize():
    optimizer, x = jaxcg.optimizer(value_fn=double_well), jnp.zeros(1)
    updates, state = optimizer.update(jax.grad(double_well)(x), optimizer.init(x), x)
    assert (updates, state.status) == (0, Status.NO_PROGRESS)
    assert "normal end" in state.message and "minimize(loss, params)" in state.message
    assert_close(jaxcg.minimize(double_well, x).value, -2.25)


def test_a_papers_method_stops_and_says_why():
    result = jaxcg.minimize(double_well, 0.0, method=methods.family())
    assert (result.status, result.x) == (Status.NO_PROGRESS, 0)
    assert "saddle or a maximum" in result.message


@pytest.mark.long
def test_a_given_gtol_is_still_met_on_a_maximum_and_a_limit_is_no_success():
    assert jaxcg.minimize(double_well, 0.0, gtol=1e-6).x == 0
    assert jaxcg.minimize(double_well, 0.0, max_evaluations=2).status == Status.MAX_EVALUATIONS


@pytest.mark.usefixtures("single")
def test_four_atoms_on_a_square_fold_into_a_tetrahedron():
    def energy(atoms):
        squares = jnp.sum((atoms[:, None] - atoms[None]) ** 2, -1)[np.triu_indices(4, 1)]
        return 4 * jnp.sum(squares**-6 - squares**-3)

    result = jaxcg.minimize(energy, 1.2 * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]]))
    assert result.success
    assert_close(result.value, -6.0, 1e-5)


@pytest.mark.long
@pytest.mark.usefixtures("single")
def test_a_network_of_zeros_with_thousands_of_parameters_is_fitted():
    inputs = np.random.default_rng(0).normal(size=(200, 30))
    targets = np.tanh(inputs[:, 0] - inputs[:, 1]) + np.sin(inputs[:, 2])

    def loss(p):
        return jnp.mean((jnp.tanh(inputs @ p[0] + p[1]) @ p[2] + p[3] - targets) ** 2)

    zeros = [jnp.zeros(shape) for shape in ((30, 80), 80, 80, ())]
    assert jaxcg.minimize(loss, zeros, max_iterations=500).value < 1e-3 * targets.var()


def test_hidden_units_that_start_alike_come_apart():
    times = np.linspace(-2, 2, 30)
    data = np.tanh(3 * times - 2) - np.tanh(times + 1)
    loss = lambda p: jnp.mean(
        (p[0] @ jnp.tanh(p[1, :, None] * times[None] + p[2, :, None]) - data) ** 2
    )
    assert jaxcg.minimize(loss, jnp.full((3, 2), 0.5)).value < 1e-12


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_flat_direction_is_no_saddle(dtype):
    kinds = [
        lambda x: (x[0] * x[1] - 1) ** 2 + x[2] ** 2,
        lambda x: (x @ x - 1) ** 2 + 7,
        lambda x: jnp.maximum(x[0] - 3, 0) ** 2 + x[1] ** 4,
    ]
    solve = lambda kind, start: jaxcg.minimize(
        lambda x: jax.lax.switch(kind, kinds, x), start, method=methods.family(approximate=True)
    )
    starts = np.array([[2, 0.5, 0], [0.6, 0.8, 0], [1, 0, 5]], dtype)
    result = jax.vmap(solve)(np.arange(3), starts)
    assert result.success.all()
    assert_close(result.x, starts, 1e-3)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_value_that_falls_for_ever_is_no_success(dtype):
    fun = lambda x, weight: weight * x[0] ** 2 - jnp.log(x[1])
    for weight in (0.0, 1.0):
        result = jaxcg.minimize(fun, np.ones(2, dtype), (weight,))
        assert result.status == Status.UNBOUNDED
        assert np.isfinite(result.value)


@pytest.mark.long
@pytest.mark.parametrize("dtype", quick_then_slow(["float32", "float64"], 1))
@pytest.mark.parametrize("method", [DEFAULT, Method()])
def test_an_infinite_slope_on_a_bound_strands_no_other_variable(method, dtype):
    fun = lambda x: jnp.sqrt(x[0]) + (x[1] - 3) ** 2
    for start in ([2, 0], [0, 0]):
        result = jaxcg.minimize(fun, np.array(start, dtype), lower=0, upper=7, method=method)
        assert result.success
        assert result.gradient_evaluations + result.value_evaluations < 30
        assert_close(result.x, np.array([0, 3]), 1e-5)
        assert result.grad[0] == np.inf
