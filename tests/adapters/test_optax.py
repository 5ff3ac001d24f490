import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import Method, Status, linesearch, methods, precondition
from tests.common import (
    START,
    Compilations,
    Counter,
    assert_close,
    regression,
    ridge,
    ridge_solution,
    rosenbrock,
)

pytestmark = pytest.mark.usefixtures("lenient")
DATA = regression()


def loss(w):
    return ridge(w, 0.1, *DATA)


def stepper(optimizer, fun, cached=False, **ignored):
    @jax.jit
    def step(params, state, **extra):
        if cached:
            value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(fun)(params, **extra)
        updates, state = optimizer.update(
            optax.tree.conj(grad),
            state,
            params,
            value=value,
            grad=grad,
            value_fn=fun,
            **extra,
            **ignored,
        )
        return optax.apply_updates(params, updates), state

    return step


def train(optimizer, fun, params, steps, cached=False):
    params = jax.tree.map(jnp.asarray, params)
    step, state = stepper(optimizer, fun, cached), optimizer.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    return params, state


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        Method(),
        Method(preconditioner=precondition.LimitedMemory(3)),
        methods.grippo_lucidi(),
        methods.polak_ribiere_armijo(),
        methods.sellami_ndcg_weak(),
        Method(line_search=linesearch.StrongWolfe(trials=2)),
    ],
)
def test_the_iterates_and_the_evaluations_are_those_of_minimize(method):
    fun = Counter(rosenbrock)
    params, state = train(jaxcg.conjugate_gradient(method), fun, START, 12, cached=True)
    jax.effects_barrier()
    result = jaxcg.minimize(rosenbrock, START, method=method, max_iterations=12)
    assert_close((params, state.value, state.grad), (result.x, result.value, result.grad), 1e-6)
    assert (fun.gradients, fun.values) == (result.gradient_evaluations, result.value_evaluations)


@pytest.mark.long
def test_a_learned_metric_starts_in_the_units_that_minimize_does():
    unit = np.array([1e-4, 1e3])
    fun = lambda x: rosenbrock(x * unit)
    params, _ = train(jaxcg.conjugate_gradient(methods.automatic()), fun, START / unit, 4)
    assert_close(params * unit, jaxcg.minimize(fun, START / unit, max_iterations=4).x * unit, 1e-6)
    assert (abs(params * unit - START) > 1e-2).all()


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_compiles_once_and_stays_put_at_the_end(dtype):
    optimizer, params = jaxcg.conjugate_gradient(), jnp.array([-1.2, 1.0], dtype)
    step, state = stepper(optimizer, rosenbrock, cached=True), optimizer.init(params)
    params, state = step(params, state)
    with Compilations() as compilations:
        for _ in range(150):
            params, state = step(params, state)
    assert (compilations.count, state.status) == (0, Status.NO_PROGRESS)
    assert_close(params, np.ones(2), 1e-4)
    later, later_state = step(params, state)
    assert_close(later, params, 0)
    assert later_state.gradient_evaluations == state.gradient_evaluations + 1
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(later_state))


@pytest.mark.long
@pytest.mark.parametrize(
    "wrap",
    [
        lambda cg: optax.chain(optax.clip_by_global_norm(0.5), cg()),
        lambda cg: optax.chain(cg(), optax.scale(0.7)),
        lambda cg: optax.apply_if_finite(cg(), 3),
        lambda cg: optax.inject_hyperparams(
            lambda c2: cg(Method(line_search=linesearch.StrongWolfe(c2=c2)))
        )(c2=optax.linear_schedule(0.1, 0.4, 5)),
        lambda _: optax.chain(
            jaxcg.scale_by_conjugate_gradient(),
            optax.scale(-1),
            optax.scale_by_zoom_linesearch(30, curv_rtol=0.1),
        ),
        lambda _: optax.chain(
            jaxcg.scale_by_conjugate_gradient(),
            optax.scale(-1),
            optax.scale_by_backtracking_linesearch(30),
        ),
    ],
)
def test_with_the_rest_of_optax(wrap):
    params, _ = train(wrap(jaxcg.conjugate_gradient), loss, jnp.zeros(5), 60)
    assert_close(params, ridge_solution(0.1, *DATA), 1e-5)


def test_a_projection_after_it():
    optimizer = optax.chain(jaxcg.conjugate_gradient(), optax.keep_params_nonnegative())
    fun = lambda x: jnp.sum(jnp.arange(1.0, 4.0) * (x - jnp.array([1, -0.5, 2])) ** 2)
    assert_close(train(optimizer, fun, jnp.ones(3), 60)[0], np.array([1.0, 0, 2]), 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["masked", "partition"])
def test_on_part_of_the_parameters(kind):
    params, cg = {"free": jnp.zeros(5), "frozen": jnp.array(0.1)}, jaxcg.conjugate_gradient()
    if kind == "masked":
        optimizer = optax.masked(
            cg, {"free": True, "frozen": False}, mask_compatible_extra_args=True
        )
    else:
        labels = {"free": "cg", "frozen": "none"}
        optimizer = optax.partition(
            {"cg": cg, "none": optax.set_to_zero()}, labels, mask_compatible_extra_args=True
        )
    params, _ = train(optimizer, lambda p: loss(p["free"]), params, 20)
    assert_close(params, {"free": ridge_solution(0.1, *DATA), "frozen": 0.1})


def test_a_failed_search_harms_nothing_and_the_next_step_recovers():
    fun = lambda x, wall, poison: jnp.where(
        jnp.all(x == wall) | ~jnp.isfinite(wall[0]), loss(x) * poison, jnp.nan
    )
    optimizer, params, free = jaxcg.conjugate_gradient(), jnp.zeros(5), jnp.full(5, jnp.inf, float)
    step = stepper(optimizer, fun)
    params, state = step(params, optimizer.init(params), wall=free, poison=1.0)
    for walled, poison, status in (
        (True, 1.0, Status.NO_PROGRESS),
        (False, np.nan, Status.NON_FINITE),
    ):
        same, state = step(params, state, wall=params if walled else free, poison=poison)
        assert (same == params).all()
        assert state.status == status
        params, state = step(params, state, wall=free, poison=1.0)
        assert state.status == Status.RUNNING
        assert loss(params) < loss(same)


@pytest.mark.long
def test_large_batches_that_change():
    features, targets = regression(rows=20_000)
    fun = lambda w, rows: ridge(w, 0.0, jnp.asarray(features)[rows], jnp.asarray(targets)[rows])
    optimizer, params, rng = jaxcg.conjugate_gradient(), jnp.zeros(5), np.random.default_rng(0)
    step, state = stepper(optimizer, fun, unrelated=3), optimizer.init(params)
    for _ in range(40):
        rows, old = rng.choice(20_000, 2000), params
        params, state = step(params, state, rows=rows)
        assert fun(params, rows) < fun(old, rows)
    assert_close(params, ridge_solution(0.0, features, targets), 0.01)


def test_complex_parameters():
    fun = lambda z: jnp.sum(jnp.array([1, 7]) * abs(z - jnp.array([1 + 2j, -1j])) ** 2)
    assert_close(
        train(jaxcg.conjugate_gradient(), fun, jnp.zeros(2, complex), 2, cached=True)[0],
        np.array([1 + 2j, -1j]),
    )


def test_a_missing_value_fn_shows_the_right_call():
    optimizer = jaxcg.conjugate_gradient()
    update = functools.partial(optimizer.update, START, optimizer.init(START))
    with pytest.raises(TypeError, match=r"needs value_fn(.|\n)*value_fn=loss"):
        update(START)
    with pytest.raises(TypeError, match="needs params"):
        update(value_fn=rosenbrock)


def test_the_state_is_under_a_quarter_of_that_of_lbfgs():
    size = lambda optimizer: optax.tree.size(optimizer.init(jnp.zeros(1000)))
    assert size(jaxcg.conjugate_gradient()) < size(optax.lbfgs()) / 4


def eager_loop(optimizer, params, fun, **extra):
    state = optimizer.init(params)
    for _ in range(2):
        value, grad = jax.value_and_grad(functools.partial(fun, **extra))(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, **extra
        )
        params = optax.apply_updates(params, updates)
    return params


def test_a_loss_with_any_keywords_gets_them_all():
    fun = lambda p, **kw: jnp.sum((p - kw.get("c", 0)) ** 2)
    assert_close(eager_loop(jaxcg.conjugate_gradient(), jnp.zeros(2), fun, c=2.0), np.full(2, 2))


def test_python_floats_as_parameters():
    fun = lambda p: (p[0] - 2) ** 2 + (p[1] - 3) ** 2
    assert_close(eager_loop(jaxcg.conjugate_gradient(), [0.0, 0.0], fun), [2, 3])


def with_a_test(p, weight):
    return jnp.sum((p - (weight if weight > 0 else 0)) ** 2)


LOOPS = {  # the parameters, the loss and its extra arguments; every minimum is at 2
    "a float that is tested": (jnp.zeros(2), with_a_test, {"weight": 2.0}),
    "bfloat16": (jnp.zeros(2, "bfloat16"), lambda p: jnp.sum((p - 2) ** 2), {}),
}


@pytest.mark.long
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_that_works_with_lbfgs_works(name):
    params, fun, extra = LOOPS[name]
    for optimizer in (optax.lbfgs(), jaxcg.conjugate_gradient()):
        found = eager_loop(optimizer, params, fun, **extra)
        assert_close(np.asarray(found, float), np.full(2, 2.0), 0.02)


@pytest.mark.long
def test_the_cache_of_optax_serves_half_precision_parameters_with_a_float32_loss():
    fun = lambda p: jnp.sum((p.astype("float32") - 2) ** 2)
    params, _ = train(jaxcg.conjugate_gradient(), fun, jnp.zeros(2, "bfloat16"), 3, cached=True)
    assert params.tolist() == [2, 2]


def test_a_loss_that_reads_a_loop_variable():
    optimizer = jaxcg.conjugate_gradient()
    fun = lambda p: jnp.sum((p - target) ** 2)
    params = jnp.zeros(2)
    state = optimizer.init(params)
    for target in (1.0, 5.0):
        updates, state = optimizer.update(jax.grad(fun)(params), state, params, value_fn=fun)
        params = optax.apply_updates(params, updates)
        assert_close(params, np.full(2, target))
