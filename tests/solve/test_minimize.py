import gc
import subprocess
import sys
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn import datasets, linear_model, preprocessing

import jaxcg
from jaxcg import Method, Status, beta, linesearch, restart
from tests.common import (
    START,
    Compilations,
    Counter,
    assert_close,
    random_system,
    regression,
    ridge,
    ridge_solution,
    rosenbrock,
    states_of,
    wavy,
)


def test_iterates_equal_a_plain_numpy_cg():
    """The reference is given each step's length, and works out all the rest."""
    matrix, b = random_system(0)
    gradient = lambda x: matrix @ x - b + x**3 - 4 * np.sin(2 * x)
    method = Method(beta.ThreeParameter(0.6, 0.3, 0.2), restart=restart.Powell(0.2))
    result = jaxcg.minimize(
        wavy, np.ones(8), (matrix, b), method=method, history=True, max_iterations=20
    )
    history, x = result.history, np.ones(8)
    g = gradient(x)
    d = -g
    for k in range(1, 21):
        x = x + float(history.step[k]) * d
        g, g0 = gradient(x), g
        y, restarts = g - g0, abs(g @ g0) > 0.2 * g @ g
        factor = (
            0
            if restarts
            else (0.4 * g @ g + 0.6 * g @ y) / (0.5 * g0 @ g0 + 0.3 * d @ y - 0.2 * d @ g0)
        )
        products, d = (g @ g, g @ g0, g @ d), -g + factor * d
        row = jax.tree.map(lambda column, k=k: column[k], history)
        assert row.restarted == restarts
        assert_close((row.gg, row.cross, row.gd, row.beta), (*products, factor), 1e-6)
        assert_close(
            (row.descent_ratio, row.zoutendijk), (-g @ d / (g @ g), (g @ d) ** 2 / (d @ d)), 1e-6
        )
        assert_close((row.value, row.grad_norm), (wavy(x, matrix, b), abs(g).max()), 1e-6)
    assert 0 < history.restarted.sum() < 20
    assert_close(result.x, x)


@pytest.mark.long
def test_a_loop_of_steps_is_minimize():
    states = states_of(Method(), rosenbrock, START, 500)
    result = jaxcg.minimize(rosenbrock, START, method=Method(), max_iterations=10)
    assert_close(
        (states[10].x, states[10].gradient_evaluations),
        (result.x, result.gradient_evaluations),
        1e-9,
    )
    assert states[-1].status == Status.CONVERGED
    assert_close(Method().step(rosenbrock, states[-1]), states[-1], 0)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.usefixtures("lenient")
def test_the_logistic_fit_is_scikit_learns(dtype):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    features = preprocessing.scale(features)
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(
        features, labels
    )

    def loss(p, features):
        return (
            optax.sigmoid_binary_cross_entropy(features @ p["w"] + p["b"], labels).sum()
            + p["w"] @ p["w"] / 2
        )

    with jax.enable_x64(dtype == "float64"):
        result = jaxcg.minimize(loss, {"w": jnp.zeros(30), "b": 0.0}, (features,))
        assert result.success
        assert jaxcg.minimize(loss, result.x, (features,)).success
    assert_close(
        result.x,
        {"w": peer.coef_[0], "b": peer.intercept_[0]},
        1e-7 if dtype == "float64" else 1e-4,
    )


@pytest.mark.long
def test_vmap_equals_one_by_one_and_a_nan_problem_stays_alone(capfd):
    features, targets = regression()
    penalties = np.geomspace(1e-3, 10, 8)
    penalties[3] = np.nan
    solve = lambda penalty: jaxcg.minimize(
        ridge, jnp.zeros(5), (penalty, features, targets), history=True, max_iterations=30
    )
    batch = jax.vmap(solve)(penalties)
    for i in (0, 1, 2, 4, 5, 6, 7):
        alone = solve(penalties[i])
        assert alone.success
        assert_close(alone.x, ridge_solution(penalties[i], features, targets))
        mine = jax.tree.map(lambda leaf, i=i: leaf[i], batch)
        assert_close(
            (mine.x, mine.status, mine.iterations, mine.history.value),
            (alone.x, alone.status, alone.iterations, alone.history.value),
            1e-9,
        )
    assert batch.status[3] == Status.NON_FINITE
    assert capfd.readouterr() == ("", "")
    assert "7 of 8" in batch.message
    assert len(str(batch).splitlines()) <= 8


@pytest.mark.long
@pytest.mark.parametrize(
    "search", [linesearch.StrongWolfe(), linesearch.WeakWolfe(trials=3), linesearch.Armijo()]
)
def test_counts_are_those_of_an_instrumented_objective(search):
    fun = Counter(rosenbrock)
    for limit in (1, 2, 3, 4, 7, 30, 10**5):
        fun.values = fun.gradients = 0
        result = jaxcg.minimize(
            fun, START, method=Method(line_search=search), max_evaluations=limit
        )
        jax.effects_barrier()
        assert (result.gradient_evaluations, result.value_evaluations) == (
            fun.gradients,
            fun.values,
        )
        assert fun.gradients + fun.values <= limit
        assert result.status == (Status.CONVERGED if limit > 30 else Status.MAX_EVALUATIONS)
        assert_close((result.value, result.grad), jax.value_and_grad(rosenbrock)(result.x), 1e-10)
    assert fun.traces == 14  # in each call, for its value and for its custom rule


@pytest.mark.long
def test_tolerances_and_the_callback():
    first = abs(jax.grad(rosenbrock)(START)).max()
    result = jaxcg.minimize(rosenbrock, START, gtol=0, rtol=1e-3, history=True, max_iterations=99)
    norms = result.history.grad_norm[: result.iterations + 1]
    assert norms[-1] <= 1e-3 * first < norms[:-1].min()
    stopped = jaxcg.minimize(rosenbrock, START, callback=lambda state: state.iterations == 3)
    assert (stopped.status, stopped.iterations, stopped.success) == (Status.STOPPED, 3, False)


def test_a_gradient_of_zero_is_not_recorded_as_uphill():
    fun = lambda x: jnp.maximum(x, 0) ** 2
    result = jaxcg.minimize(fun, 1.0, method=Method(restart=restart.Never()), history=True)
    assert (result.iterations, result.grad) == (1, 0)
    assert not result.history.restarted.any()


def test_aux_belongs_to_the_point_returned():
    result = jaxcg.minimize(lambda x: (abs(x - 0.3), {"x": x}), 1.1, has_aux=True)
    assert result.aux["x"] == result.x


@pytest.mark.long
@pytest.mark.newest
def test_export_for_accelerators_has_no_host_callback():
    def slope(penalty):
        return jaxcg.minimize(ridge, jnp.zeros(5), (penalty, *regression())).x.sum()

    exported = jax.export.export(
        jax.jit(jax.vmap(jax.value_and_grad(slope))), platforms=["cuda", "tpu"]
    )(jnp.ones(3))
    assert "stablehlo.while" in exported.mlir_module()
    assert "callback" not in exported.mlir_module().split("#loc")[0]
    assert not exported.unordered_effects
    assert not exported.ordered_effects


def test_new_data_and_new_numbers_do_not_recompile():
    def solve(seed, c2, gtol, limit):
        method = Method(line_search=linesearch.StrongWolfe(c2=c2))
        return jaxcg.minimize(
            ridge,
            np.zeros(5),
            (c2, *regression(seed)),
            method=method,
            gtol=gtol,
            max_iterations=limit,
        )

    with Compilations() as first:
        solve(0, 0.1, 1e-6, 10)
    with Compilations() as second:
        solve(1, 0.2, 1e-7, 20)
    assert first.count > second.count == 0


def test_a_closure_and_its_data_are_freed():
    def solve():
        data = jnp.arange(3.0)
        fun = lambda x: jnp.sum((x - data) ** 2)
        assert_close(jaxcg.minimize(fun, jnp.zeros(3)).x, data)
        return weakref.ref(fun), weakref.ref(data)

    references = solve()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.parametrize(
    "x0", [0.0, 0, [0, 0.5], [[0, 0]], np.zeros(2), np.array([0, 0]), jnp.array([0, 0])]
)
def test_starts_as_people_type_them(x0):
    result = jaxcg.minimize(lambda x: jnp.sum((x - 1.5) ** 2), x0, gtol=1e-9)
    assert_close(result.x, np.full(np.shape(x0), 1.5))


def test_lone_args_strings_none_and_a_value_of_shape_one():
    def fun(x, settings):
        assert (settings["kind"], settings["extra"]) == ("square", None)
        return (x - settings["target"]) ** settings["power"]

    result = jaxcg.minimize(
        fun, jnp.zeros(1), {"kind": "square", "extra": None, "target": 2.0, "power": 2}
    )
    assert_close(result.x, np.array([2.0]))


@pytest.mark.long
def test_each_leaf_keeps_its_dtype():
    x0 = {
        name: jnp.zeros(2, name)
        for name in ("bfloat16", "float16", "float32", "float64", "complex64")
    }
    fun = lambda x: sum(
        jnp.sum(abs(leaf - 2).astype(float) ** 2) * (i + 1) for i, leaf in enumerate(x.values())
    )
    result = jaxcg.minimize(fun, x0 | {"empty": jnp.zeros(0)})
    for name in x0:
        assert result.x[name].dtype == result.grad[name].dtype == name
        assert_close(np.asarray(result.x[name]).astype(complex), np.full(2, 2), 0.02)


@pytest.mark.long
def test_complex_least_squares():
    rng = np.random.default_rng(0)
    matrix, b = rng.normal(size=(6, 3, 2)) @ [1, 1j], rng.normal(size=(6, 2)) @ [1, 1j]
    fun = lambda z: jnp.sum(abs(matrix @ z - b) ** 2)
    result = jaxcg.minimize(fun, jnp.zeros(3, complex))
    assert_close(result.x, np.linalg.lstsq(matrix, b)[0])
    plain = jaxcg.minimize(fun, jnp.zeros(3, complex), method=Method())
    assert plain.iterations <= 4
    assert_close(jaxcg.minimize(lambda z: abs(z - (1 + 2j)) ** 2, 0j).x, 1 + 2j)


def test_an_equinox_model_keeps_its_other_leaves():
    class Model(eqx.Module):
        weight: jax.Array
        activation: object = jnp.tanh
        depth: int = 2
        rate: float = 0.5
        calls: jax.Array = eqx.field(default_factory=lambda: jnp.array(7))

    fun = lambda m: sum((m.activation(m.weight) - m.rate) ** 2 for _ in range(m.depth))
    for model in (
        jaxcg.minimize(fun, Model(jnp.zeros(()))).x,
        states_of(Method(), fun, Model(jnp.zeros(())), 30)[-1].x,
    ):
        assert (model.activation, model.depth, model.rate, model.calls) == (jnp.tanh, 2, 0.5, 7)
        assert_close(model.weight, np.arctanh(0.5))


@pytest.mark.parametrize(
    ("fun", "options", "error", "words"),
    [
        (lambda x: x, {}, TypeError, r"shape \(2,\).*jnp.sum"),
        (lambda x: (x.sum(), x), {}, TypeError, "has_aux=True"),
        (jnp.sum, {"has_aux": True}, TypeError, "pair"),
        (lambda x: np.exp(x).sum(), {}, TypeError, "jax.numpy"),
        (lambda x: x.astype(complex).sum(), {}, TypeError, "real"),
        (jnp.sum, {"gtol": -1}, ValueError, "gtol"),
        (jnp.sum, {"rtol": np.nan}, ValueError, "rtol"),
        (jnp.sum, {"max_iterations": 2.5}, ValueError, "max_iterations"),
        (jnp.sum, {"max_evaluations": 0}, ValueError, "max_evaluations"),
        (jnp.sum, {"method": "CG"}, TypeError, "method"),
        (jnp.sum, {"derivative": None}, TypeError, "derivative"),
        (jnp.sum, {"method": Method(beta.Sellami(np.ones(2)))}, ValueError, "vmap"),
        (jnp.sum, {"method": Method(preconditioner=jnp.sum)}, ValueError, "preconditioner"),
    ],
)
def test_mistakes_are_named(fun, options, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(fun, START, **options)


@pytest.mark.parametrize("kind", [Status, restart.Reason])
@pytest.mark.parametrize("array", [jnp.array, np.array])
def test_a_code_is_looked_up_by_its_array(kind, array):
    assert [kind(array(code.value, "int32")) for code in kind] == list(kind)
    for wrong in (99, [1, 2]):
        with pytest.raises(ValueError):
            kind(array(wrong))


def test_a_class_in_place_of_a_part_is_named():
    with pytest.raises(TypeError, match=r"DaiYuan\(\)"):
        Method(beta.DaiYuan)


def test_bad_traced_numbers_give_a_status():
    def solve(c2, omega, gtol):
        method = Method(beta.ThreeParameter(0.5, 0.5, omega), linesearch.StrongWolfe(0.01, c2))
        return jaxcg.minimize(rosenbrock, START, method=method, gtol=gtol)

    result = jax.vmap(solve)(
        *np.array([[0.1, 0.5, 1e-6], [0.001, 0.5, 1e-6], [0.1, 0.6, 1e-6], [0.1, 0.5, -1]]).T
    )
    assert result.status.tolist() == [Status.CONVERGED] + 3 * [Status.INVALID_PARAMETERS]
    assert (result.x[1:] == START[None]).all()


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.parametrize(
    "check", [jax.checking_leaks, jax.disable_jit, lambda: jax.debug_nans(True)]
)
def test_jaxs_own_checks(check):
    def solve(c):
        method = Method(preconditioner=lambda v: v / c)
        return jaxcg.minimize(
            lambda x: jnp.sum((x - c) ** 2 + (x - c) ** 4),
            START,
            method=method,
            history=True,
            max_iterations=50,
        ).x[0]

    with check():
        assert_close(jax.value_and_grad(solve)(2.0), (2.0, 1.0))


def test_progress_shows_a_bar_from_inside_jit(capsys):
    result = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, progress=True))(START)
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert f"{result.iterations}it" in shown
    assert "max|grad|=" in shown


@pytest.mark.long
def test_importing_changes_nothing():
    code = """import sys, jax, optax
before, settings = set(sys.modules), dict(jax.config.values)
import jaxcg
assert not {"matplotlib", "scipy", "flax", "tqdm"} & (set(sys.modules) - before)
assert settings == jax.config.values
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", code], check=True)
