"""The optimizer among the other members of an optax chain, and inside each of optax's wrappers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxcg
from benchmarks.jobs import layers, network
from jaxcg import Status
from tests.common import assert_close, regression, ridge, ridge_solution

pytestmark = pytest.mark.usefixtures("lenient")
FEATURES, TARGETS = regression(n=6)
START = {"free": jnp.zeros(4), "fixed": jnp.array([1.0, -2.0])}
FIXED = {"free": False, "fixed": True}
SOLUTION = dict(zip(START, np.split(ridge_solution(0.1, FEATURES, TARGETS), [4]), strict=True))
PARTLY_FIXED = {
    "free": ridge_solution(0.1, FEATURES[:, :4], TARGETS - FEATURES[:, 4:] @ START["fixed"]),
    "fixed": START["fixed"],
}
EVALUATORS = {
    "fresh": lambda fun: lambda params, state, **extra: jax.value_and_grad(fun)(params, **extra),
    "our cache": jaxcg.value_and_grad_from_state,
    "optax's cache": optax.value_and_grad_from_state,
}


def loss(params, features=FEATURES, targets=TARGETS):
    return ridge(jnp.concatenate([params["free"], params["fixed"]]), 0.1, features, targets)


def history(optimizer, fun, params, steps, evaluator="fresh", **rows):
    """The parameters and the status after each update. Each has its own row of the `rows`."""

    def step(carry, extra):
        params, state = carry
        value, grad = EVALUATORS[evaluator](fun)(params, state=state, **extra)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, **extra
        )
        params = optax.apply_updates(params, updates)
        return (params, state), (params, optax.tree.get(state, "status"))

    return lax.scan(step, (params, optimizer.init(params)), rows, length=steps)[1]


def last(points):
    return jax.tree.map(lambda leaf: leaf[-1], points)


def zero_where(mask, since=0):
    """A member that freezes single entries, from some update on."""
    masked = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, ~mask, updates))
    return optax.conditionally_transform(masked, lambda step: step >= since)


@pytest.mark.long
@pytest.mark.parametrize("evaluator", EVALUATORS)
@pytest.mark.parametrize("make", [jaxcg.optimizer, jaxcg.conjugate_gradient])
def test_frozen_leaves_keep_every_bit_through_new_batches_and_restarts(make, evaluator):
    """The batch changes at first, then stays until the run has ended, and then changes again."""
    noise = np.random.default_rng(0).normal(size=(150, 60))
    noise[10:70] = 1
    noise[70:] = 0
    fun = lambda params, noise: loss(params, targets=TARGETS + noise)
    optimizer = optax.chain(optax.freeze(FIXED), make())
    points, statuses = history(optimizer, fun, START, 150, evaluator, noise=noise)
    assert (points["fixed"] == START["fixed"]).all()
    assert statuses[69] == statuses[-1] == Status.NO_PROGRESS
    assert_close(last(points), PARTLY_FIXED)


@pytest.mark.long
@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_a_frozen_leaf_stays_though_its_stale_gradient_is_zero(evaluator):
    fun = lambda p, target: sum(jnp.sum((leaf - target) ** 2) for leaf in p.values())
    start = jax.tree.map(jnp.zeros_like, START)
    optimizer = optax.chain(optax.freeze(FIXED), jaxcg.optimizer())
    points, statuses = history(
        optimizer, fun, start, 30, evaluator, target=np.arange(30) // 15 * 2.0
    )
    assert (points["fixed"] == 0).all()
    assert statuses[15] == Status.RUNNING
    assert_close(points["free"][-1], np.full(4, 2))


@pytest.mark.long
@pytest.mark.parametrize("since", [0, 5])
def test_kronecker_factors_spread_no_step_to_the_frozen_entries_of_a_matrix(since):
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(80, 30)), rng.normal(size=(80, 20))
    mask = rng.uniform(size=(30, 20)) < 0.3
    optimizer = optax.chain(zero_where(mask, since), jaxcg.optimizer())
    fun = lambda w: jnp.sum((inputs @ w - targets) ** 2)
    points, _ = history(optimizer, fun, jnp.ones((30, 20)), 150, "our cache")
    frozen = np.concatenate([np.ones((1, 30, 20)), points])[since]
    assert (points[since:, mask] == frozen[mask]).all()
    for column, held in enumerate(mask.T):
        rest = targets[:, column] - inputs[:, held] @ frozen[held, column]
        assert_close(points[-1, ~held, column], np.linalg.lstsq(inputs[:, ~held], rest)[0], 1e-5)


@pytest.mark.long
def test_the_direction_alone_drops_the_momentum_of_a_leaf_that_has_been_frozen():
    optimizer = optax.chain(
        optax.conditionally_transform(optax.freeze(FIXED), lambda step: step >= 2),
        jaxcg.scale_by_conjugate_gradient(jaxcg.Method(restart=jaxcg.restart.Never())),
        optax.scale(-1),
        optax.scale_by_zoom_linesearch(30, curv_rtol=0.1),
    )
    points, _ = history(optimizer, loss, START, 6)
    assert (points["fixed"][1:] == points["fixed"][1]).all()
    assert loss(last(points)) < jax.vmap(loss)(points)[1]


@pytest.mark.long
def test_a_leaf_that_is_unfrozen_after_the_end_is_trained():
    at_first = optax.conditionally_transform(optax.freeze(FIXED), lambda step: step < 60)
    points, statuses = history(optax.chain(at_first, jaxcg.optimizer()), loss, START, 120)
    assert statuses[59] == Status.NO_PROGRESS
    assert_close(last(points), SOLUTION)


@pytest.mark.long
def test_bounds_do_not_clip_a_frozen_leaf_but_do_clip_one_with_no_slope():
    optimizer = optax.chain(optax.freeze(FIXED), jaxcg.optimizer(lower=-1.5))
    assert PARTLY_FIXED["free"].min() > -1.5 > START["fixed"].min()
    points, _ = history(optimizer, loss, START, 40)
    assert (points["fixed"] == START["fixed"]).all()
    assert_close(last(points), PARTLY_FIXED)
    points, _ = history(jaxcg.optimizer(lower=1), lambda x: x @ x, jnp.zeros(2), 2)
    assert (points == 1).all()


def test_a_zero_in_the_gradient_itself_does_not_cost_plain_cg_its_conjugacy():
    """From zero, each gradient of this quadratic has a single entry that is not zero."""
    matrix = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    fun = lambda x: x @ matrix @ x / 2 - x[0]
    points, _ = history(jaxcg.conjugate_gradient(), fun, jnp.zeros(4), 4)
    assert jax.grad(fun)(points[0])[0] == 0
    assert_close(points[-1], np.linalg.inv(matrix)[0])


POINTS = np.random.default_rng(0).normal(size=(200, 3))


def network_loss(params):
    wanted = np.sin(2 * POINTS[:, 0]) * POINTS[:, 1] + POINTS[:, 2]
    decay = 1e-4 * optax.tree.norm(params, squared=True)
    return jnp.mean((network(params, POINTS)[:, 0] - wanted) ** 2) + decay


@pytest.mark.long
@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_a_later_freeze_is_reported_before_the_loss_can_climb(evaluator):
    optimizer = optax.chain(jaxcg.optimizer(), optax.freeze([True, False]))
    points, statuses = history(optimizer, network_loss, layers([3, 8, 1]), 100, evaluator)
    values = jax.vmap(network_loss)(points)
    assert (np.diff(values)[statuses[1:] == Status.RUNNING] < 0).all()
    assert statuses[-1] == Status.CHAIN_CONFLICT
    assert values[-1] < 1.05 * values.min()


@pytest.mark.long
def test_a_later_member_that_halves_the_steps_does_as_well_as_with_lbfgs():
    ours, theirs = (
        history(optax.chain(optimizer, optax.scale(0.5)), network_loss, layers([3, 24, 24, 1]), 100)
        for optimizer in (jaxcg.optimizer(), optax.lbfgs())
    )
    assert (ours[1] == Status.RUNNING).all()
    assert network_loss(last(ours[0])) < network_loss(last(theirs[0]))


HALVES = {"features": FEATURES.reshape(2, 30, 6), "targets": TARGETS.reshape(2, 30)}


@pytest.mark.long
def test_multi_steps_is_refused_or_reported():
    optimizer = optax.MultiSteps(jaxcg.optimizer(), 2, accumulator_dtype=float)
    in_turn = jax.tree.map(lambda halves: halves[np.arange(200) % 2], HALVES)
    with pytest.raises(ValueError, match="MultiSteps.*mean over the batches"):
        history(optimizer, loss, START, 200, "our cache", **in_turn)
    _, statuses = history(optimizer, loss, START, 200, **in_turn)
    assert statuses[-1] == Status.CHAIN_CONFLICT
    state = jaxcg.optimizer().init(START)._replace(status=statuses[-1])
    assert "MultiSteps" in state.message


@pytest.mark.long
def test_weight_decay_before_it_is_reported():
    optimizer = optax.chain(optax.add_decayed_weights(0.5), jaxcg.optimizer())
    assert history(optimizer, loss, START, 100)[1][-1] == Status.CHAIN_CONFLICT


TRANSPARENT = {
    "named_chain": lambda inner: optax.named_chain(("clip", optax.clip(1.0)), ("jaxcg", inner)),
    "apply_if_finite": lambda inner: optax.apply_if_finite(inner, 3),
    "conditionally_mask": lambda inner: optax.conditionally_mask(inner, lambda step: step % 2 == 0),
    "conditionally_transform": lambda inner: optax.chain(
        optax.conditionally_transform(optax.sgd(0.1), lambda step: step < 5),
        optax.conditionally_transform(inner, lambda step: step >= 5),
    ),
    "with_extra_args_support": optax.with_extra_args_support,
    "inject_hyperparams": lambda _: optax.inject_hyperparams(
        lambda lower: jaxcg.optimizer(lower=lower)
    )(lower=-9.0),
}


@pytest.mark.long
@pytest.mark.parametrize("name", TRANSPARENT)
def test_a_wrapper_that_passes_everything_on(name):
    points, statuses = history(TRANSPARENT[name](jaxcg.optimizer()), loss, START, 200, "our cache")
    assert statuses[-1] == Status.NO_PROGRESS
    assert_close(last(points), SOLUTION)


def without_keywords(optimizer, params, steps, fun=loss):
    """The loop for a wrapper that would not pass `value`, `grad` and `value_fn` on as they are."""

    def step(_, carry):
        params, state = carry
        grad = optax.tree.conj(jax.grad(fun)(getattr(params, "fast", params)))
        updates, state = optimizer.update(grad, state, params)
        return optax.apply_updates(params, updates), state

    return lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]


@pytest.mark.long
def test_flatten_takes_a_loss_of_the_flat_vector():
    _, unravel = jax.flatten_util.ravel_pytree(START)
    optimizer = optax.flatten(jaxcg.optimizer(value_fn=lambda flat: loss(unravel(flat))))
    assert_close(without_keywords(optimizer, START, 40), SOLUTION)
    with pytest.raises(ValueError, match="optax.flatten"):
        history(optax.flatten(jaxcg.optimizer()), loss, START, 1)


@pytest.mark.long
def test_selective_transform_takes_a_loss_of_the_trained_leaves():
    trained = jaxcg.optimizer(value_fn=lambda part: loss(START | {"free": part["free"]}))
    optimizer = optax.selective_transform(trained, freeze_mask=FIXED)
    assert_close(without_keywords(optimizer, START, 40), PARTLY_FIXED)
    with pytest.raises(ValueError, match="MaskedNode in the place"):
        history(optax.selective_transform(jaxcg.optimizer(), freeze_mask=FIXED), loss, START, 1)


@pytest.mark.long
def test_partition_beside_another_optimizer():
    optimizer = optax.partition(
        {"jaxcg": jaxcg.optimizer(), "sgd": optax.sgd(0.3)},
        {"free": "jaxcg", "fixed": "sgd"},
        mask_compatible_extra_args=True,
    )

    def step(_, carry):
        params, state = carry
        value, grad = jaxcg.value_and_grad_from_state(loss)(params, state=state)
        of_part = lambda part: loss(params | {"free": part["free"]})
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=of_part
        )
        return optax.apply_updates(params, updates), state

    assert_close(lax.fori_loop(0, 100, step, (START, optimizer.init(START)))[0], SOLUTION, 1e-6)


@pytest.mark.long
def test_lookahead_takes_the_loss_when_it_is_built():
    around = functools.partial(optax.lookahead, sync_period=5, slow_step_size=0.5)
    params = optax.LookaheadParams.init_synced(START)
    found = without_keywords(around(jaxcg.optimizer(value_fn=loss)), params, 200)
    assert_close(found.slow, SOLUTION, 1e-6)
    with pytest.raises(TypeError, match="needs value_fn(.|\n)*lookahead"):
        without_keywords(around(jaxcg.optimizer()), params, 1)


@pytest.mark.long
def test_a_wrapper_that_blends_states_is_refused():
    optimizer = optax.contrib.sam(jaxcg.optimizer(value_fn=loss), optax.sgd(0.01))
    _, state = optimizer.update(START, optimizer.init(START), START)
    with pytest.raises(TypeError, match="sam.*reset_state"):
        optimizer.update(START, state, START)


@pytest.mark.long
def test_split_real_and_imaginary_takes_a_loss_of_the_two_parts():
    fun = lambda z: jnp.sum(jnp.array([1, 7]) * abs(z - jnp.array([1 + 2j, -1j])) ** 2)
    inner = jaxcg.optimizer(value_fn=lambda parts: fun(lax.complex(*parts)))
    optimizer = optax.contrib.split_real_and_imaginary(inner)
    found = without_keywords(optimizer, jnp.zeros(2, complex), 20, fun)
    assert_close(found, np.array([1 + 2j, -1j]))


@pytest.mark.long
@pytest.mark.parametrize(
    "wrap", [optax.contrib.mechanize, lambda inner: optax.contrib.schedule_free(inner, 1.0)]
)
def test_a_wrapper_that_chooses_its_own_steps_is_reported(wrap):
    _, statuses = history(wrap(jaxcg.optimizer()), network_loss, layers([3, 8, 1]), 50)
    assert statuses[-1] == Status.CHAIN_CONFLICT
