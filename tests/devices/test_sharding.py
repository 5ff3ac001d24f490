import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcg
from jaxcg import Method, precondition
from tests.common import assert_close, regression, ridge, ridge_solution

pytestmark = pytest.mark.cpu
DATA = regression(rows=64)


@pytest.fixture(params=[AxisType.Explicit, AxisType.Auto])
def place(request):
    mesh = jax.make_mesh((4,), ("d",), axis_types=(request.param,))
    with jax.set_mesh(mesh) if request.param == AxisType.Explicit else contextlib.nullcontext():
        yield lambda array, *spec: jax.device_put(array, NamedSharding(mesh, P(*spec)))


def separable(x, weights):
    return jnp.sum(weights * (x["w"] - 1) ** 2 + (x["w"] - 1) ** 4) + (x["b"] - 2) ** 2


def assert_sharded_alike(array, like):
    assert array.sharding.is_equivalent_to(like.sharding, like.ndim)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [jaxcg.methods.automatic(), Method(preconditioner=precondition.LimitedMemory(2))]
)
def test_sharded_parameters_stay_sharded_with_no_gather(place, method):
    x0, weights = (
        {"w": place(np.zeros((8, 6)), "d"), "b": place(np.zeros(()))},
        place(np.arange(1.0, 49).reshape(8, 6), "d"),
    )
    solve = (
        jax.jit(lambda x0, weights: jaxcg.minimize(separable, x0, (weights,), method=method))
        .lower(x0, weights)
        .compile()
    )
    result = solve(x0, weights)
    assert_close(result.x, {"w": np.ones((8, 6)), "b": 2.0})
    assert_sharded_alike(result.x["w"], x0["w"])
    assert_sharded_alike(result.grad["w"], x0["w"])
    assert "all-reduce" in solve.as_text()
    assert "all-gather" not in solve.as_text()


@pytest.mark.long
@pytest.mark.parametrize("spec", [("d",), (None, "d"), ()])
def test_a_sharded_side_gets_a_diagonal_factor(place, spec):
    method = dataclasses.replace(jaxcg.methods.automatic(), preconditioner=precondition.Kronecker())
    x0 = {"w": place(np.zeros((8, 12)), *spec), "b": place(np.zeros(()))}
    weights = place(np.arange(1.0, 97).reshape(8, 12), *spec)
    solve = jax.jit(lambda x0, w: jaxcg.minimize(separable, x0, (w,), method=method, gtol=1e-8))
    solve = solve.lower(x0, weights).compile()
    result = solve(x0, weights)
    assert_close(result.x, {"w": np.ones((8, 12)), "b": 2.0})
    assert_sharded_alike(result.x["w"], x0["w"])
    if x0["w"].sharding.mesh.explicit_axes:
        assert "all-gather" not in solve.as_text()
        memory = jax.eval_shape(jaxcg.conjugate_gradient(method).init, x0).bearing.pairs
        factors = memory.inner.roots[-1].factors
        assert [f.root.ndim == 2 for f in factors] == [axis == "d" for axis in (*spec, 0, 0)[:2]]


@pytest.mark.long
def test_bounds_and_a_matrix_on_sharded_parameters(place):
    x0 = {"w": place(np.zeros(8), "d"), "b": place(np.zeros(()))}
    upper = {"w": place(np.linspace(0.3, 1.7, 8), "d"), "b": None}
    method = Method(preconditioner=precondition.Dense())
    result = jaxcg.minimize(separable, x0, (2.0,), method=method, upper=upper)
    assert result.success
    assert_close(result.x, {"w": np.minimum(np.linspace(0.3, 1.7, 8), 1), "b": 2.0})


def test_the_optimizers_state_stays_sharded(place):
    params, weights = (
        {"w": place(np.zeros(8), "d"), "b": place(np.zeros(()))},
        place(np.arange(1.0, 9), "d"),
    )
    optimizer = jaxcg.conjugate_gradient(value_fn=separable)
    step = jax.jit(lambda p, s, w: optimizer.update(jax.grad(separable)(p, w), s, p, weights=w))
    step = step.lower(params, optimizer.init(params), weights).compile()
    updates, state = step(params, optimizer.init(params), weights)
    for tree in (updates, state.grad, state.bearing.direction, state.bearing.previous):
        assert_sharded_alike(tree["w"], params["w"])
    assert "all-gather" not in step.as_text()


@pytest.mark.long
def test_sharded_data_and_its_derivative(place):
    features, targets = place(DATA[0], "d"), place(DATA[1], "d")
    solve = lambda c: jaxcg.minimize(ridge, jnp.zeros(5), (c, features, targets)).x.sum()
    inverse = np.linalg.inv(DATA[0].T @ DATA[0] / 64 + 0.1 * np.eye(5))
    w = inverse @ DATA[0].T @ DATA[1] / 64
    assert_close(jax.value_and_grad(solve)(0.1), (w.sum(), -(inverse @ w).sum()))


PENALTIES = np.geomspace(0.01, 10, 16)
EXPECTED = np.stack([ridge_solution(c, *DATA) for c in PENALTIES])


def by_vmap(x0, penalties):
    return jax.vmap(lambda x0, c: jaxcg.minimize(ridge, x0, (c, *DATA)))(x0, penalties)


def by_batch(x0, penalties):
    return jaxcg.minimize_batch(ridge, x0, (penalties, *DATA), in_axes=(0, 0, None, None))


@pytest.mark.long
@pytest.mark.parametrize("solve", [by_vmap, by_batch, jax.jit(by_batch)])
def test_a_sharded_batch_of_problems(place, solve):
    x0 = place(np.zeros((16, 5)), "d")
    result = solve(x0, place(PENALTIES, "d"))
    assert_close(np.asarray(result.x), EXPECTED)
    assert_sharded_alike(result.x, x0)
