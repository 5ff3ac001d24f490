"""The default stopping test, on fits whose answer is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxcg
from benchmarks import nist
from jaxcg import Method, Status, precondition
from jaxcg._base.flow import Flow
from jaxcg._core.curvature.linear_cg import conjugate_gradients
from tests import units
from tests.common import assert_close, quick_then_slow, regression, rosenbrock, states_of

TIMES = np.linspace(80, 760, 14)
NOISE = 0.1 * np.random.default_rng(0).normal(size=14)
SATURATING = (240 * -np.expm1(-5.5e-4 * TIMES) + NOISE).astype("float32")
STARTS = np.array([[500, 1e-4], [250, 5e-4], [100, 2e-3]], "float32")


def saturation(b):
    """Its parameters are six orders of magnitude apart, and strongly correlated."""
    return jnp.sum((b[0] * (1 - jnp.exp(-b[1] * TIMES.astype("float32"))) - SATURATING) ** 2)


def best_saturation():
    model = lambda t, height, rate: height * -np.expm1(-rate * t)
    return scipy.optimize.curve_fit(model, TIMES, SATURATING.astype(float), (240, 5.5e-4))[0]


@pytest.mark.long
def test_parameters_of_very_different_sizes_are_fitted():
    together = jax.vmap(lambda start: jaxcg.minimize(saturation, start))(STARTS)
    for result in (together, *(jaxcg.minimize(saturation, start) for start in STARTS)):
        assert result.success.all()
        assert abs(np.asarray(result.x) / best_saturation() - 1).max() < 1e-3


def test_a_stall_on_the_side_of_a_narrow_valley_is_no_success():
    # Only the default restart rule is rescaled, so this run stays where it stalls.
    method = jaxcg.Method(restart=jaxcg.restart.Powell())
    result = jaxcg.minimize(saturation, STARTS[0], method=method)
    assert result.value > 100 * saturation(best_saturation().astype("float32"))
    assert result.status == Status.NO_PROGRESS
    assert "test failed" in result.message


@pytest.mark.long
def test_a_gentle_slope_far_above_the_minimum_is_no_success():
    times = np.arange(0, 330, 10, dtype="float32")
    model = lambda b: b[0] + b[1] * jnp.exp(-b[3] * times) + b[2] * jnp.exp(-b[4] * times)
    data = model(np.array([0.375, 1.936, -1.465, 0.0129, 0.0221], "float32"))
    # From here both terms have died out by the second sample. The least value is zero.
    starts = np.random.default_rng(0).uniform(0.9, 1.1, (8, 5)) * [50, 150, -100, 1, 2]
    fit = lambda start: jaxcg.minimize(lambda b: jnp.sum((model(b) - data) ** 2), start)
    result = jax.vmap(fit)(starts.astype("float32"))
    assert not (result.success & (result.value > 1e-3)).any()
    assert fit(np.array([0.5, 1.5, -1, 0.01, 0.02], "float32")).value < 1e-6


@pytest.mark.parametrize("noise", [0, 1e-4, 1])
@pytest.mark.parametrize("scale", [1, 1e4])
def test_an_ordinary_fit_succeeds_whatever_its_residual(noise, scale):
    features, _ = regression(rows=200, n=8)
    rng = np.random.default_rng(1)
    targets = scale * (features @ rng.normal(size=8) + noise * rng.normal(size=200))
    data = features.astype("float32"), targets.astype("float32")
    result = jaxcg.minimize(squares, np.zeros(8, "float32"), data)
    assert result.success
    assert_close(np.asarray(result.x) / scale, np.linalg.lstsq(features, targets)[0] / scale, 1e-5)


def squares(w, features, targets):
    return jnp.sum((features @ w - targets) ** 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "dtype"),
    quick_then_slow(
        [
            ("default", "float64"),
            ("default", "float32"),
            ("plain", "float32"),
            ("family", "float64"),
        ],
        2,
    ),
)
@pytest.mark.newest
@pytest.mark.usefixtures("lenient")
def test_no_wrong_success_in_random_units(name, dtype):
    outcomes = [units.outcome(seed, name, dtype)[0] for seed in range(120)]
    assert "wrong" not in outcomes
    assert outcomes.count("right") >= (15 if name == "family" else 114)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dtype", "share", "floor"), [("float64", 1e-6, 1e-16), ("float32", 1e-3, 1e-8)]
)
@pytest.mark.usefixtures("lenient")
def test_a_second_run_from_a_success_gains_nothing(dtype, share, floor):
    """Both points are judged in float64, since a noisy value is lower here and there by chance."""
    again = jax.jit(lambda x, args: jaxcg.minimize(units.objective, x, args, gtol=0).x)
    widened = lambda a: a.astype(float) if a.dtype == "float32" else a
    exact = jax.jit(lambda x, args: units.objective(widened(x), *map(widened, args)))
    successes = 0
    for seed in range(120, 210):
        x0, args = units.draw(seed, dtype)
        first = units.solve(units.METHODS["default"], x0, args)
        gain = exact(first.x, args) - exact(again(first.x, args), args)
        assert not first.success or gain <= share * abs(first.value) + floor * args[1], seed
        successes += bool(first.success)
    assert successes >= 88


def spread_and_mean(p):
    data = 1e6 * jnp.arange(2, 7, dtype=p.dtype)
    return jnp.mean(jnp.log(p[1]) + ((data - p[0]) / p[1]) ** 2 / 2)


def slow_decay(p):
    times = jnp.linspace(0, 4000, 20, dtype=p.dtype)
    return jnp.sum((p[0] * jnp.exp(-times / p[1]) - 1e-3 * jnp.exp(-times / 1000)) ** 2)


def faint_peak(p):
    times = jnp.linspace(0, 1, 80, dtype=p.dtype)
    model = lambda height, centre, width: height * jnp.exp(-(((times - centre) / width) ** 2) / 2)
    return jnp.sum((model(*p) - model(1e-8, 0.4, 0.1)) ** 2)


def line_through_dates(p):
    days = jnp.arange(365, dtype=p.dtype)
    return jnp.mean((p[0] + p[1] * (738000 + days) - (10 + 0.01 * days)) ** 2)


def narrow_peak_far_out(p):
    times = 500 + jnp.linspace(-4, 4, 60, dtype=p.dtype)
    model = lambda height, centre, width: height * jnp.exp(-(((times - centre) / width) ** 2) / 2)
    return jnp.sum((model(*p) - model(3e3, 500.3, 1.1)) ** 2)


BADLY_SCALED = [  # the objective, a start and the answer
    (spread_and_mean, [1, 1], [4e6, 2**0.5 * 1e6]),
    (slow_decay, [2e-3, 2000], [1e-3, 1000]),
    (faint_peak, [1.3e-8, 0.55, 0.2], [1e-8, 0.4, 0.1]),
    (narrow_peak_far_out, [2e3, 500, 1.5], [3e3, 500.3, 1.1]),
    (line_through_dates, [0, 0], [-7370, 0.01]),
]


@pytest.mark.long
@pytest.mark.parametrize("dtype", quick_then_slow(["float32", "float64"], 1))
@pytest.mark.parametrize(("fun", "start", "answer"), BADLY_SCALED)
def test_a_small_gradient_is_not_taken_for_a_minimum(fun, start, answer, dtype):
    result = jaxcg.minimize(fun, np.array(start, dtype))
    if (fun, dtype) == (line_through_dates, "float32"):  # which is beyond that precision
        assert result.status == Status.NO_PROGRESS
        return
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=1e-2 if dtype == "float32" else 1e-6)


@pytest.mark.parametrize("seed", [641, 4391, 10796, 14096])
@pytest.mark.usefixtures("lenient")
def test_a_peak_in_bad_units_does_not_collapse_to_a_spike(seed):
    verdict, result = units.outcome(seed, "default", "float32")
    x_unit, _, _, _, _, truth, _ = units.draw(seed, "float32")[1]
    assert verdict == "right"
    np.testing.assert_allclose(abs(result.x * x_unit), truth, rtol=0.15)


def assert_right_or_honest(seed, name, dtype):
    """No wrong success; and the same fit succeeds from beside its answer, in the same units."""
    assert units.outcome(seed, name, dtype)[0] != "wrong"
    _, args = units.draw(seed, dtype)
    x_unit, _, _, _, _, truth, _ = args
    near = units.solve(units.METHODS[name], (1.01 * truth / x_unit).astype(dtype), args)
    assert near.success
    assert units.is_right(near.x, args)


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "name", "dtype"),
    [
        (2348, "default", "float32"),  # the third derivative is no noise
        (1926, "default", "float32"),  # noise hides no gain of ten times its size
        (922, "plain", "float64"),  # a constant in the value excuses no step
        (671, "default", "float32"),  # a faint slope leads away from a spike
        (3910, "default", "float32"),  # one direction of several is too gentle to measure
    ],
)
@pytest.mark.usefixtures("lenient")
def test_an_allowance_does_not_hide_a_real_gain(seed, name, dtype):
    assert_right_or_honest(seed, name, dtype)


@pytest.mark.long
@pytest.mark.parametrize(
    ("seed", "name"), [(27100, "default"), (1105, "pairs"), (7990, "pairs"), (54205, "pairs")]
)
@pytest.mark.usefixtures("lenient")
def test_rounding_excuses_nothing_once_x_has_run_off_along_a_valley(seed, name):
    """A decay turns into a straight line, whose height and offset are huge and cancel."""
    assert_right_or_honest(seed, name, "float32")


def test_a_start_where_large_terms_cancel_to_the_last_digit_is_a_success():
    times = np.linspace(0, 1, 40, dtype="float32")
    data = (3e4 * np.exp(-times.astype(float) / 7) - 29999).astype("float32")
    fun = lambda p: jnp.mean((p[0] * jnp.exp(-times / p[1]) + p[2] - data) ** 2)
    assert jaxcg.minimize(fun, np.array([3e4, 7, -29999], "float32")).success


def test_a_quartic_bowl_is_followed_to_the_last_digits_of_x():
    answer = np.arange(1, 5001, dtype="float32")
    result = jaxcg.minimize(lambda x: jnp.sum((x - answer) ** 4), np.full(5000, 2, "float32"))
    assert result.success
    assert result.value < 1e-3


def test_a_run_that_has_found_the_origin_to_be_the_minimum_ends_there():
    """From 2.5e15, the value has fallen to nothing while it is still in the thousands."""
    weights = np.arange(1, 10_001, dtype="float32")
    result = jaxcg.minimize(lambda x: jnp.sum(weights * x * x) ** 2, np.ones_like(weights))
    assert result.success
    assert result.value < 1e-10 and abs(result.x).max() < 1e-8


def by_optax(method, fun, x):
    optimizer = jaxcg.conjugate_gradient(method, value_fn=fun)
    state = optimizer.init(x)
    step = jax.jit(lambda x, state: optimizer.update(jax.grad(fun)(x), state, x))
    while state.status == Status.RUNNING:
        updates, state = step(x, state)
        x = optax.apply_updates(x, updates)
    return x, state.status


def by_step(method, fun, x):
    last = states_of(method, fun, x, 5000)[-1]
    return last.x, last.status


@pytest.mark.long
@pytest.mark.parametrize(
    ("entry", "at_the_answer"), [(by_step, Status.CONVERGED), (by_optax, Status.NO_PROGRESS)]
)
def test_a_stepped_run_gets_the_same_answer(entry, at_the_answer):
    start, answer = np.array(BADLY_SCALED[2][1:], "float32")
    x, status = entry(jaxcg.methods.automatic(), faint_peak, start)
    assert status == at_the_answer
    np.testing.assert_allclose(x, answer, rtol=1e-3)
    x, status = entry(Method(), faint_peak, start)
    assert status == Status.NO_PROGRESS


def test_a_stepped_run_that_cannot_rescale_says_what_to_use():
    last = states_of(Method(), saturation, STARTS[0], 5000)[-1]
    assert last.status == Status.NO_PROGRESS
    assert "jaxcg.minimize or jaxcg.methods.automatic()" in last.message
    assert jaxcg.minimize(saturation, STARTS[0], method=Method()).success


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "size"),
    quick_then_slow(
        [
            (Method(), 4001),
            (jaxcg.methods.automatic(), 70_000),
            (jaxcg.methods.automatic(), 40_000),
            (Method(), 11),
            (Method(), 1_000_000),
        ],
        2,
    ),
)
def test_a_badly_scaled_fit_succeeds_at_any_size(method, size):
    fun = lambda x: saturation(x[:2]) + jnp.mean((x[2:] - 1) ** 2)
    start = np.concatenate([STARTS[0], np.zeros(size - 2, "float32")])
    result = jaxcg.minimize(fun, start, method=method)
    assert result.success
    np.testing.assert_allclose(result.x[:2], best_saturation(), rtol=1e-2)
    np.testing.assert_allclose(result.x[2:], 1, atol=1e-2)


def test_a_large_problem_is_examined_and_goes_on_if_it_fails():
    """The last variable is so weak that the run thinks itself done before it has moved it."""
    weights = np.append(np.geomspace(1, 30, 99_999), 1e-30)
    answer = np.append(np.ones(99_999), 1e15)
    fun = lambda x, w, c: jnp.sum(w * (x - c) ** 2)
    solve = lambda **options: jaxcg.minimize(fun, answer / 2, (weights, answer), **options)
    assert solve(method=Method(), gtol=1e-9).x[-1] < 0.6e15
    result = solve(method=Method())
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("MGH17", jaxcg.methods.automatic()),
        ("Rat43", jaxcg.methods.automatic()),
        ("Nelson", Method(preconditioner=precondition.Dense())),
        ("Nelson", Method(preconditioner=precondition.LimitedMemory(11))),
        ("Nelson", Method(preconditioner=precondition.LimitedMemory(11, diagonal=True))),
    ],
)
def test_hard_regressions_of_nist(name, method):
    residuals, starts, certified = nist.regressions()[name]
    result = jaxcg.minimize(lambda b: jnp.sum(residuals(b) ** 2), starts[0], method=method)
    assert result.success
    assert_close(result.value / jnp.sum(residuals(certified) ** 2), 1.0, 1e-6)


@pytest.mark.long
@pytest.mark.usefixtures("lenient")
def test_no_success_far_along_a_valley_that_float32_cannot_measure():
    with jax.enable_x64(False):
        residuals, starts, certified = nist.regressions()["MGH10"]
        fun = lambda b: jnp.sum(residuals(b) ** 2)
        moved = np.repeat(starts, 400, 0) * np.random.default_rng(0).uniform(0.95, 1.05, (800, 3))
        result = jax.vmap(lambda start: jaxcg.minimize(fun, start))(moved)
        level = 1e9  # above this the model is a constant, on a plateau that may pass as a minimum
        far = (result.value > 1.2 * fun(certified)) & (result.value < level)
        assert not result.success[far].any()
        assert (result.success & (result.value < 1.2 * fun(certified))).sum() >= 100


@pytest.mark.parametrize("skew", [0.0, 0.2])
def test_newtons_step_is_found_though_the_hessian_is_not_symmetric(skew):
    rng = np.random.default_rng(0)
    other = np.triu(rng.normal(size=(4, 4)))
    hessian = np.diag([1.0, 2.0, 3.0, 4.0]) + skew * (other - other.T)
    residual = rng.normal(size=4)
    goes_on = lambda now: now.steps < (30 if skew else 4)
    found = conjugate_gradients(lambda v: hessian @ v, residual, jnp.zeros(()), goes_on, Flow())
    assert_close(found.step, np.linalg.solve(hessian, residual), 1e-9)


def gaussian_process(logs, times, data):
    kernel = jnp.exp(2 * logs[0] - ((times[:, None] - times[None]) / jnp.exp(logs[1])) ** 2 / 2)
    root = jnp.linalg.cholesky(
        kernel + jnp.exp(2 * logs[2]) * jnp.eye(len(times), dtype=logs.dtype)
    )
    white = jax.scipy.linalg.solve_triangular(root, data, lower=True)
    return white @ white / 2 + jnp.log(jnp.diag(root)).sum()


@pytest.mark.long
def test_a_noisy_likelihood_succeeds_at_its_minimum():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        times = np.sort(rng.uniform(0, 6, 40))
        data = np.array([times, np.sin(times) + 0.01 * rng.normal(size=40)])
        best = jaxcg.minimize(gaussian_process, np.zeros(3), tuple(data), gtol=1e-6)
        result = jaxcg.minimize(
            gaussian_process, np.zeros(3, "float32"), tuple(data.astype("float32"))
        )
        assert result.success, seed
        assert gaussian_process(result.x.astype(float), *data) - best.value < 1e-3 * abs(best.value)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", quick_then_slow([jaxcg.methods.automatic(), Method()], 1))
def test_minima_that_give_x_no_size(method, dtype):
    weights = np.geomspace(1, 1e3, 20).astype(dtype)
    kinds = [
        lambda x: jnp.sum(weights * x**2),
        lambda x: jnp.sum(weights * x**4),
        lambda x: jnp.sum(weights * (jnp.cosh(x) - 1)),
        lambda x: jnp.sum(weights * jnp.cosh(x)),
        lambda x: jnp.sum(weights * (jnp.exp(x) - 1 - x)),
        lambda x: jnp.sum(x**4 - x**2),
    ]
    solve = lambda kind, start: jaxcg.minimize(
        lambda x: jax.lax.switch(kind, kinds, x), start, method=method, max_iterations=3000
    )
    solve = jax.jit(solve)
    for kind in range(5):
        result = solve(kind, np.linspace(0.5, 1.5, 20, dtype=dtype))
        assert result.success, kind
        assert abs(result.x).max() < (0.02 if kind == 1 else 0.01 if dtype == "float32" else 1e-6)
    far = solve(5, np.linspace(1e7, 2e7, 20, dtype=dtype))  # from here it looks like the others
    assert far.success
    assert far.value < -4.5  # an entry may land on zero, which is stationary


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_variable_that_goes_to_infinity_for_no_gain_is_no_failure(dtype):
    fun = lambda x: 3 + (x[0] - 1) ** 2 + 1 / (1 + jnp.exp(2 * x[1]))
    result = jaxcg.minimize(fun, np.zeros(2, dtype))
    assert result.success
    assert_close(result.value, 3.0, 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_test_takes_a_hessian_or_two_on_an_easy_problem(dtype):
    features, targets = (a.astype(dtype) for a in regression(rows=200, n=30))
    result = jaxcg.minimize(squares, np.zeros(30, dtype), (features, targets))
    assert result.success
    options = {"gtol": 0, "max_iterations": result.iterations}
    unexamined = jaxcg.minimize(squares, np.zeros(30, dtype), (features, targets), **options)
    hessians = (result.gradient_evaluations - unexamined.gradient_evaluations) / 30
    assert 1 <= hessians <= 2


@pytest.mark.long
def test_the_message_names_the_test_that_failed():
    kink = lambda x: rosenbrock(x) + 30 * abs(x[0] - np.pi / 7) + (x[0] == np.pi / 7).astype(float)
    assert "slope test" in jaxcg.minimize(kink, np.zeros(2)).message
    assert "3 of 3: No step" in (message := jaxcg.minimize_batch(kink, np.zeros((3, 2))).message)
    assert "slope test" in message


@pytest.mark.long
@pytest.mark.parametrize("dtype", quick_then_slow(["float32", "float64"], 1))
def test_a_value_that_is_lower_only_by_rounding_is_not_followed(dtype):
    """Two eigenvectors along the axes. To shrink a row of x makes its columns nearly parallel."""
    diagonal = np.arange(1, 21, dtype=dtype)[:, None]
    fun = lambda x: jnp.trace(jnp.linalg.solve(x.T @ x, x.T @ (diagonal * x)))
    starts = np.random.default_rng(0).normal(size=(300, 20, 2)).astype(dtype)
    results = jax.vmap(lambda x0: jaxcg.minimize(fun, x0))(starts)
    stays = np.max(abs(results.x), axis=(1, 2)) < 1e4
    assert np.mean(results.success & (abs(results.value - 3) < 3e-5) & stays) >= 0.985


@pytest.mark.newest
@pytest.mark.parametrize("as_squares", [False, True])
def test_a_large_constant_in_the_value_does_not_hide_the_digits_of_x(as_squares):
    """The value is level to a few roundings, but its gradient still shows the way."""

    def error(matrix, truth, start):
        terms = lambda x: 100 + jnp.cosh(matrix @ (x - truth) / 2)
        if as_squares:
            result = jaxcg.least_squares(lambda x: jnp.sqrt(terms(x)), start)
        else:
            result = jaxcg.minimize(lambda x: jnp.sum(terms(x)), start)
        return result.success, jnp.linalg.norm(result.x - truth) / jnp.linalg.norm(truth)

    rng = np.random.default_rng(0)
    truth, offset = 0.02 * rng.normal(size=(2, 100, 4)).astype("float32")
    matrices = rng.normal(size=(100, 40, 4)).astype("float32")
    success, errors = jax.lax.map(lambda one: error(*one), (matrices, truth, truth + offset))
    assert success.all() and np.quantile(errors, 0.9) < 0.02
