"""`retract` and `initial`, against `eigh`, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from benchmarks import sciences
from benchmarks.sciences import orthonormal, unit, unit_spins
from jaxcg import Method, Status, precondition
from jaxcg.precondition import LimitedMemory
from tests.common import Compilations, assert_close, quick_then_slow, random_system, rosenbrock

N = 12
MATRIX, _ = random_system(0, N)
SHIFT = np.diag(np.linspace(0, 1, N))
VALUES = np.linalg.eigvalsh(MATRIX)
START = np.random.default_rng(1).normal(size=(N, 3))


def trace(frame, matrix=MATRIX):
    return jnp.sum(frame.conj() * (matrix @ frame)).real


def over(initial):
    return Method(preconditioner=LimitedMemory(5, initial=initial))


METHODS = {
    "default": jaxcg.methods.automatic(kronecker=True),
    "initial": over(lambda x, v: np.linalg.inv(MATRIX) @ v),
    "plain": Method(),
    "operator": Method(preconditioner=lambda v: np.linalg.inv(MATRIX) @ v),
    "pairs": Method(preconditioner=LimitedMemory()),
    "diagonal": Method(preconditioner=LimitedMemory(diagonal=True)),
    "kronecker": Method(preconditioner=precondition.Kronecker()),
    "paper": jaxcg.methods.polak_ribiere_plus(approximate=True),
}


@pytest.mark.long
@pytest.mark.parametrize("name", quick_then_slow(list(METHODS), 3))
def test_the_lowest_subspace_is_found_and_the_objective_sees_only_frames(name):
    def guarded(frame):
        return jnp.where(abs(frame.T @ frame - np.eye(3)).max() < 1e-12, trace(frame), -1e9)

    result = jaxcg.minimize(guarded, START, retract=orthonormal, method=METHODS[name])
    assert result.success
    assert_close(result.value, VALUES[:3].sum(), 1e-12)
    assert_close(result.x.T @ result.x, np.eye(3), 1e-14)


def test_gtol_tests_the_gradient_along_the_set():
    result = jaxcg.minimize(trace, START[:, 0], retract=unit, gtol=1e-3)
    along = 2 * (MATRIX @ result.x - result.value * result.x)
    assert result.success and 1e-6 < abs(along).max() <= 1e-3
    assert_close(result.grad, along, 1e-12)


@pytest.mark.long
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-3)])
def test_from_an_eigenvector_along_an_axis_it_goes_on_to_the_lowest_and_has_its_derivative(
    dtype, tolerance
):
    """By perturbation theory, the lowest eigenvector of `D + t E` has `dxᵢ = -Eᵢ₀ / (Dᵢ - D₀)`."""
    diagonal, push = np.arange(1, N + 1, dtype=dtype), MATRIX.astype(dtype)

    def lowest(t):
        energy = lambda x: trace(x, np.diag(diagonal) + t * push)
        x = jaxcg.minimize(energy, np.eye(N, dtype=dtype)[4], retract=unit).x
        return x * jnp.sign(x[0])

    zero = np.zeros((), dtype)
    x, slope = jax.jvp(lowest, (zero,), (zero + np.ones((), dtype),))
    assert_close(x, np.eye(N)[0], tolerance)
    assert_close(slope / 10, np.r_[0, -MATRIX[1:, 0] / (diagonal[1:] - 1)] / 10, tolerance)


@pytest.mark.long
@pytest.mark.parametrize("derivative", [jaxcg.Implicit(), jaxcg.Unrolled(80)])
def test_an_invariant_of_a_complex_subspace_has_the_derivative_of_eigh(derivative, lenient):
    hermitian = MATRIX + 1j * (np.triu(MATRIX, 1) - np.tril(MATRIX, -1))

    def by_jaxcg(t):
        start = START[:, :2] + 1j * START[:, 1:]
        given = {"retract": orthonormal, "derivative": derivative}
        return trace(jaxcg.minimize(trace, start, (hermitian + t * SHIFT,), **given).x, SHIFT)

    by_eigh = lambda t: trace(jnp.linalg.eigh(hermitian + t * SHIFT)[1][:, :2], SHIFT)
    assert_close(jax.value_and_grad(by_jaxcg)(1.0), jax.value_and_grad(by_eigh)(1.0), 1e-6)


@pytest.mark.long
def test_a_pytree_under_vmap_follows_a_set_that_moves():
    """The nearest point of a sphere to c is `r c / |c|`, whatever the free variable's units."""
    centre = np.array([3.0, 0, 4])

    def nearest(radius):
        fun = lambda p: jnp.sum((p["point"] - centre) ** 2) + (1e6 * p["free"] - p["point"][0]) ** 2
        onto = lambda p: p | {"point": radius * unit(p["point"])}
        return jaxcg.minimize(fun, {"point": np.ones(3), "free": 0.0, "name": "a"}, retract=onto).x[
            "point"
        ]

    assert_close(jax.vmap(jax.jacrev(nearest))(np.array([1.0, 9])), np.tile(centre / 5, (2, 1)))


@pytest.mark.long
def test_a_simplex_has_exact_zeros_and_their_derivatives():
    def nearest(c):
        fun = lambda x: jnp.where(x.min() >= 0, jnp.sum((x - c) ** 2), -1e9)
        return jaxcg.minimize(fun, np.ones(4), lower=0, retract=lambda x: x / x.sum()).x

    c = np.array([0.9, 0.5, -0.3, 0.1])
    x, pull_back = jax.vjp(nearest, c)
    assert_close(x, np.array([0.7, 0.3, 0, 0]))
    assert (x[2:] == 0).all()
    assert_close(pull_back(np.eye(4)[0])[0], np.array([0.5, -0.5, 0, 0]))


@pytest.mark.long
def test_spins_from_a_random_start_end_in_a_minimum_in_float32():
    with jax.enable_x64(False):
        job = sciences.spins(side=8, field=1.0)
        start = job.start(np.random.default_rng(0))
        result = jaxcg.minimize(job.energy, start, retract=unit_spins)
    assert result.success
    assert_close(result.x, np.broadcast_to([0.0, 0, 1], start.shape), 1e-3)


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.cpu
def test_steps_batches_and_sharded_frames():
    state = Method().init(trace, START[:, 0], retract=unit)
    while state.status == Status.RUNNING:
        state = Method().step(trace, state, retract=unit)
    assert state.status == Status.CONVERGED
    batch = jaxcg.minimize_batch(trace, START.T, retract=unit, gtol=1e-8)
    with jax.set_mesh(jax.make_mesh((4,), ("d",))):
        start = jax.device_put(START[:, 0], jax.P("d"))
        sharded = jaxcg.minimize(lambda x: jnp.sum(VALUES * x**2), start, retract=unit)
    assert sharded.success and sharded.x.sharding == start.sharding
    assert_close(np.r_[state.value, batch.value, sharded.value], np.full(5, VALUES[0]), 1e-12)


def test_a_new_radius_compiles_nothing_and_a_custom_rule_is_kept():
    solve = lambda onto: jaxcg.minimize(trace, START[:, 0], retract=onto, gtol=1e-8).value
    solve(lambda x: 2.0 * unit(x))
    with Compilations() as compilations:
        value = solve(lambda x: 3.0 * unit(x))
    assert compilations.count == 0
    ruled = jax.custom_jvp(lambda x: lax.stop_gradient(unit(x)))
    ruled.defjvp(lambda primals, tangents: jax.jvp(unit, primals, tangents))
    assert_close(np.r_[value / 9, solve(ruled)], np.full(2, VALUES[0]), 1e-12)


@pytest.mark.parametrize(
    ("retract", "bounds", "words"),
    [
        (lambda x: x / 2, {}, "moves its own output"),
        (lambda x: x / x.sum(), {"lower": 0, "upper": 0.5}, "keep the box"),
        (lambda x: x[1:], {}, "retract returned"),
    ],
)
def test_a_wrong_retract_is_an_error(retract, bounds, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.minimize(trace, np.ones(N), retract=retract, gtol=1e-6, **bounds)


def test_nan_at_the_start_or_a_traced_mistake_is_a_status_and_keeps_the_start():
    result = jaxcg.minimize(trace, np.zeros(N), retract=unit, gtol=1e-6)
    assert result.status == Status.INVALID_PARAMETERS and "retract gives NaN" in result.message
    assert (result.x == 0).all()
    result = jax.jit(lambda x: jaxcg.minimize(trace, x, retract=lambda x: x / 2, gtol=1e-6))(
        np.ones(N)
    )
    assert result.status == Status.INVALID_PARAMETERS and "retract" in result.message


def test_an_operator_that_follows_x_gives_about_newtons_method_within_bounds():
    weights = np.geomspace(1, 1e8, 50)
    targets = np.linspace(-2, 3, 50)
    fun = lambda x: jnp.sum(weights * (jnp.exp(x) - np.exp(targets) * x))
    method = over(lambda x, v: v / (weights * jnp.exp(x)))
    result = jaxcg.minimize(fun, np.ones(50), method=method, lower=0)
    assert result.success and result.iterations < 25
    assert_close(result.x, np.maximum(targets, 0), 1e-6)


def test_an_operator_that_is_not_positive_definite_is_dropped():
    solve = jax.jit(
        lambda signs: jaxcg.minimize(rosenbrock, np.zeros(4), method=over(lambda x, v: signs * v))
    )
    for signs in ([-1, -1, -1, -1], [1, -1, 1, -1], [1, 1, 1, 0], [1, 1, np.nan, 1], [0, 0, 0, 0]):
        result = solve(np.array(signs, float))
        assert result.success and result.gradient_evaluations < 500, signs
        assert_close(result.x, np.ones(4), 1e-6)


def test_initial_takes_the_place_of_the_diagonal():
    with pytest.raises(ValueError, match="not both"):
        LimitedMemory(diagonal=True, initial=lambda x, v: v)
