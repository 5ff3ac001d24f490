"""Inside `shard_map` and `pmap`: a problem for each device, or one over sharded data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P, lax

import jaxcg
from jaxcg import Method, linesearch, precondition
from tests.common import assert_close, quick_then_slow, regression, ridge, ridge_solution

pytestmark = [pytest.mark.newest, pytest.mark.cpu]
FEATURES, TARGETS = regression(n=3)
PENALTIES = np.array([0.1, 0.5, 2.0, 30.0])
solutions = jax.vmap(lambda penalty: ridge_solution(penalty, FEATURES, TARGETS))


def mapped(function, ins, out, shape=(4,), names=("d",), **options):
    mesh = jax.make_mesh(shape, names, axis_types=(jax.sharding.AxisType.Auto,) * len(names))
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=ins, out_specs=out, **options))


def by_residuals(penalty):
    residuals = lambda w: ((FEATURES @ w - TARGETS) / 60**0.5, penalty**0.5 * w)
    return jaxcg.least_squares(residuals, np.zeros(3), lower=-9).x


def by_minimize(**options):
    return lambda penalty: (
        jaxcg.minimize(ridge, np.zeros(3), (penalty, FEATURES, TARGETS), **options).x
    )


def in_a_batch(penalty):
    return jax.vmap(by_minimize(gtol=1e-9))(jnp.stack([penalty, 2 * penalty]))[0]


SEVERAL = Method(
    line_search=linesearch.StrongWolfe(trials=2), preconditioner=precondition.LimitedMemory(3)
)
WAYS = {
    "default": by_minimize(),
    "least squares": by_residuals,
    "vmap": in_a_batch,
    "bounds and history": by_minimize(lower=-9, history=True, max_iterations=99),
    "several trials": by_minimize(method=SEVERAL, gtol=1e-9),
    "unrolled": by_minimize(derivative=jaxcg.Unrolled(9), gtol=1e-11),
}


@pytest.mark.long
@pytest.mark.parametrize("way", quick_then_slow(list(WAYS), 2))
def test_a_problem_on_each_device_has_its_own_solution_and_derivative(way):
    solve = mapped(lambda penalty: WAYS[way](penalty[0])[None], P("d"), P("d"))
    total = lambda solve: jax.value_and_grad(lambda penalty: jnp.sum(solve(penalty) ** 2))
    assert_close(jax.jit(total(solve))(PENALTIES), total(solutions)(PENALTIES), 1e-6)


def shared_loss(w, penalty, features, targets):
    own = ridge(w, penalty, features, targets)
    return lax.pmean(own, "d"), own[None]


@pytest.mark.long
def test_one_problem_over_sharded_data_with_an_aux_for_each_device():
    def fit(*args):
        result = jaxcg.minimize(shared_loss, np.zeros(3), args, has_aux=True)
        return result.x, result.aux

    solve = mapped(fit, (P(), P("d"), P("d")), (P(), P("d")))
    total = lambda solve: jax.value_and_grad(lambda *args: solve(*args).sum(), argnums=(0, 2))
    found = jax.jit(total(lambda *args: solve(*args)[0]))(0.5, FEATURES, TARGETS)
    assert_close(found, total(ridge_solution)(0.5, FEATURES, TARGETS))
    slope = lambda solve: jax.jacfwd(solve)(0.5, FEATURES, TARGETS)
    assert_close(slope(lambda *args: solve(*args)[0]), slope(ridge_solution))


@pytest.mark.long
def test_the_derivative_among_many_variables_over_sharded_data():
    features, targets = regression(rows=200, n=70)
    fit = lambda *args: jaxcg.minimize(shared_loss, np.zeros(70), args, has_aux=True).x
    slopes = lambda solve: jax.grad(lambda *args: solve(*args).sum(), argnums=(0, 2))
    found = jax.jit(slopes(mapped(fit, (P(), P("d"), P("d")), P())))(0.5, features, targets)
    assert_close(found, slopes(ridge_solution)(0.5, features, targets))


def test_problems_along_one_axis_and_their_data_along_another():
    def fit(penalty, *data):
        loss = lambda w: shared_loss(w, penalty[0], *data)[0]
        return jaxcg.minimize(loss, np.zeros(3), gtol=1e-9).x[None]

    solve = mapped(fit, (P("p"), P("d"), P("d")), P("p"), (2, 2), ("p", "d"))
    assert_close(solve(PENALTIES[:2], FEATURES, TARGETS), solutions(PENALTIES[:2]))


@pytest.mark.slow
def test_steps_updates_batches_and_errors_on_each_device():
    def by_steps(penalty):
        method, args = Method(), (penalty, FEATURES, TARGETS)
        step = lambda _, state: method.step(ridge, state, args)
        return lax.fori_loop(0, 20, step, method.init(ridge, np.zeros(3), args)).x

    def by_optax(penalty):
        optimizer = jaxcg.optimizer(value_fn=lambda w: ridge(w, penalty, FEATURES, TARGETS))

        def step(_, carry):
            x, state = carry
            grad = jax.grad(ridge)(x, penalty, FEATURES, TARGETS)
            updates, state = optimizer.update(grad, state, x, grad=grad)
            return optax.apply_updates(x, updates), state

        first = lax.pcast((jnp.zeros(3), optimizer.init(jnp.zeros(3))), "d", to="varying")
        return lax.fori_loop(0, 30, step, first)[0]

    def by_batch(penalty):
        loss = lambda w, penalty: ridge(w, penalty, FEATURES, TARGETS)
        return jaxcg.minimize_batch(
            loss, np.zeros((2, 3)), (jnp.stack([penalty] * 2),), gtol=1e-9
        ).x[1]

    for way in (by_steps, by_optax, by_batch):
        solve = mapped(lambda penalty, way=way: way(penalty[0])[None], P("d"), P("d"))
        assert_close(solve(PENALTIES), solutions(PENALTIES))
    error = lambda weight: jaxcg.standard_errors(lambda x: weight[0] * x @ x / 2, np.zeros(1))
    assert_close(mapped(error, P("d"), P("d"))(PENALTIES), PENALTIES**-0.5)


def mean_square(x, target):
    return lax.pmean((x - target) ** 2, "d")


def test_devices_that_would_disagree_are_an_error():
    targets = np.arange(4.0)
    fit = lambda x0, target, **options: jaxcg.minimize(mean_square, x0, (target,), **options).x
    ways = [
        jax.pmap(lambda t: fit(0.0, t), "d"),
        mapped(lambda t: fit(0.0, t[0])[None], P("d"), P("d"), check_vma=False),
        mapped(lambda t: fit(t[0], t[0])[None], P("d"), P("d")),
        mapped(lambda t: fit(0.0, t[0], gtol=t[0])[None], P("d"), P("d")),
        mapped(lambda t: fit(0.0, t[0], lower=t[0])[None], P("d"), P("d")),
    ]
    for way in ways:
        with pytest.raises(ValueError, match="axis 'd'.*check_vma=True"):
            way(targets)


def test_pmap_works_with_no_collective_or_with_a_gradient_that_is_averaged_by_hand():
    averaged = jax.custom_vjp(mean_square)
    averaged.defvjp(
        lambda x, t: (mean_square(x, t), (x, t)),
        lambda kept, g: (g * lax.pmean(2 * (kept[0] - kept[1]), "d"), None),
    )
    fits = lambda fun: jax.pmap(lambda t: jaxcg.minimize(fun, 0.0, (t,), gtol=1e-9).x, "d")
    assert_close(fits(lambda x, t: (x - t) ** 2)(np.arange(4.0)), np.arange(4.0))
    assert_close(fits(averaged)(np.arange(4.0)), np.full(4, 1.5))
