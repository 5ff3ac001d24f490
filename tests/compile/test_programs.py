"""A program is used again when it computes the same, and only then."""

import functools
import gc
import importlib
import sys
import threading
import types
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax

import jaxcg
from jaxcg import Method, linesearch
from jaxcg._compile import programs
from tests.common import START, Compilations, assert_close, rosenbrock

pytestmark = pytest.mark.newest
TARGET = 1.0
ZERO = np.zeros((), "float32")


@pytest.fixture(autouse=True)
def _as_users_have_it(lenient):
    with jax.enable_x64(False):
        yield


def solved(fun, *args, **options):
    """The gradient test makes a shorter program, and the cache treats both alike."""
    return jaxcg.minimize(fun, ZERO, args, gtol=1e-4, **options).x


class Model(eqx.Module):
    x: jax.Array

    def loss(self, x):
        return (x - TARGET) ** 2


class Named(NamedTuple):
    x: float

    def loss(self, x):
        return (x - TARGET) ** 2


class Made:
    def __init__(self):
        self.target = TARGET

    @classmethod
    def loss(cls, x):
        return (x - TARGET) ** 2


def by_import(x):
    from tests.compile import test_programs

    return (x - test_programs.TARGET) ** 2


NAMESPACE = types.SimpleNamespace(read=lambda: TARGET)
WAYS = {
    "a model in args": lambda: solved(lambda x, m: m.loss(x), Model(ZERO)),
    "a named tuple in args": lambda: solved(lambda x, m: m.loss(x), Named(0.0)),
    "a model as x0": lambda: jaxcg.minimize(lambda m: m.loss(m.x), Model(ZERO), gtol=1e-4).x.x,
    "a model's method": lambda: solved(Model(ZERO).loss),
    "a classmethod": lambda: solved(Made.loss),
    "an object made inside": lambda: solved(lambda x: (x - Made().target) ** 2),
    "a namespace": lambda: solved(lambda x: (x - NAMESPACE.read()) ** 2),
    "a module in args": lambda: solved(lambda x, m: (x - m.TARGET) ** 2, sys.modules[__name__]),
    "an import inside": lambda: solved(by_import),
    "a scan": lambda: solved(lambda x: lax.scan(lambda c, _: (c - TARGET, c), x, length=1)[0] ** 2),
    "a branch": lambda: solved(lambda x: lax.cond(x > 9, lambda: x, lambda: x - TARGET) ** 2),
    "a new jit": lambda: solved(jax.jit(lambda x: (x - TARGET * jnp.ones(())) ** 2)),
    "a batch": lambda: jaxcg.minimize_batch(Made.loss, np.zeros(2, "f"), gtol=1e-4).x[0],
    "step": lambda: Method().step(Made.loss, Method().init(Made.loss, ZERO)).x,
    "optax": lambda: (optimizer := jaxcg.conjugate_gradient(value_fn=Made.loss)).update(
        np.float32(-2 * TARGET), optimizer.init(ZERO), ZERO
    )[0],
}


@pytest.mark.long
@pytest.mark.parametrize("way", WAYS)
def test_a_changed_number_is_used_and_compiles_nothing(way, monkeypatch):
    assert_close(WAYS[way](), 1.0, 1e-4)
    monkeypatch.setitem(globals(), "TARGET", 2.0)
    with Compilations() as compilations:
        answer = WAYS[way]()
    assert compilations.count == 0
    assert_close(answer, 2.0, 1e-4)


def test_where_a_module_is_installed_makes_no_difference(tmp_path, monkeypatch):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    (folder / "installed.py").write_text("T = 1.0\ndef loss(x): return (x - T) ** 2\n")
    monkeypatch.syspath_prepend(folder)
    module = importlib.import_module("installed")
    for module.T in (1.0, 2.0):
        assert_close(solved(module.loss), module.T, 1e-4)


def test_what_the_loss_never_reads_compiles_nothing():
    class Trainer:
        def __init__(self):
            self.step = 0
            self.log = []
            self.rng = np.random.default_rng(0)

        def loss(self, x):
            return (x - 3.0) ** 2

    trainer = Trainer()
    solved(trainer.loss)
    trainer.step += 1
    trainer.log.append("text")
    with Compilations() as compilations:
        assert_close(solved(trainer.loss), 3.0, 1e-4)
    assert compilations.count == 0


def test_a_jitted_objective_is_traced_once():
    traces = []
    fun = jax.jit(lambda x: traces.append(1) or (jax.nn.relu(x + 1) - 3.0) ** 2)
    assert_close([solved(fun), solved(fun)], [2.0, 2.0], 1e-4)
    assert len(traces) == 1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("closed_over", [False, True])
def test_a_buffer_may_be_refilled_as_soon_as_the_call_returns(closed_over, dtype):
    room = np.zeros(200_064, dtype)
    buffer = room[-room.ctypes.data % 64 // room.itemsize :][:200_000]  # so JAX reads it in place
    fun = lambda x, data: jnp.mean(jnp.cosh(x - data))
    answers = []
    for value in range(8):
        buffer[:] = value
        answers.append(solved(lambda x: fun(x, buffer)) if closed_over else solved(fun, buffer))
    buffer[:] = -1
    assert_close(np.array(answers), np.arange(8), 1e-3)


def with_jvp(factor):
    square = jax.custom_jvp(lambda x: x**2)
    square.defjvp(lambda x, dx: (square(*x), 2 * factor * x[0] * dx[0]))
    return square


def with_vjp(factor):
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * factor * x * cotangent,))
    return square


def with_callback(factor):
    slope = lambda x: jax.pure_callback(lambda x: 2 * factor * np.asarray(x), x, x)
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (slope(x) * cotangent,))
    return square


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_objectives_that_differ_only_in_a_derivative_rule(make, wrap):
    for factor in (1.0, 3.0):
        assert Method().init(wrap(make(factor)), 1.0).grad == 2 * factor


def test_objectives_that_differ_only_in_a_host_callback():
    for factor in (1.0, 3.0):
        assert Method().init(with_callback(factor), 1.0).grad == 2 * factor


def test_host_callbacks_that_pose_as_a_function_of_jax():
    for shift in (1.0, 3.0):
        host = functools.wraps(jnp.sin)(lambda x, shift=shift: np.float32(shift))
        fun = lambda x, host=host: (x - jax.pure_callback(host, x, lax.stop_gradient(x))) ** 2
        assert_close(solved(fun), shift, 1e-4)


def test_objectives_that_differ_only_in_a_second_derivative():
    def slope(curvature):
        twice = jax.custom_jvp(lambda x: 2 * x)
        twice.defjvp(lambda x, dx: (twice(*x), curvature * dx[0]))
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda x, dx: (square(*x), twice(*x) * dx[0]))
        return jax.grad(lambda c: solved(lambda x: square(x) - c * x))(1.0)

    assert_close([slope(2.0), slope(4.0)], [0.5, 0.25], 1e-4)


def test_a_rule_over_new_data_and_a_repeated_callback_compile_nothing():
    log = []

    def run(factor):
        fun = lambda x: jax.debug.callback(lambda x: log.append(x), x) or with_vjp(factor)(x)
        return fun

    same = with_callback(1.0)
    first = run(np.array([1.0]).reshape(()))
    Method().init(first, 1.0), Method().init(same, 1.0)
    with Compilations() as compilations:
        states = Method().init(run(np.array(5.0)), 1.0), Method().init(same, 1.0)
    assert [state.grad for state in states] == [10, 2]
    jax.effects_barrier()
    assert (compilations.count, len(log)) == (0, 2)


class Halving(NamedTuple):
    """A user's line search, which reads a global."""

    shrink: float

    def start(self, line):
        return linesearch.Search(TARGET * jnp.ones_like(line.guess) / 64)

    def update(self, line, search, trial):
        return linesearch.Search(self.shrink * search.step, accepted=trial.value < line.value)


PARTS = {
    "beta": lambda: {"method": Method(beta=lambda p: TARGET * p.gg / p.gg_old / 4)},
    "restart": lambda: {"method": Method(restart=lambda p: p.k > 3 * TARGET - 2)},
    "preconditioner": lambda: {
        "method": Method(preconditioner=lambda v: v * np.array([1, TARGET]))
    },
    "callback": lambda: {"callback": lambda state: state.iterations >= TARGET},
    "search": lambda: {"method": Method(line_search=Halving(0.5))},
    "first step": lambda: {
        "method": Method(line_search=linesearch.Armijo(initial_step=lambda line: TARGET / 1e4))
    },
}


@pytest.mark.long
@pytest.mark.parametrize("part", PARTS)
def test_the_users_parts_are_used_as_they_are_now(part, monkeypatch):
    def run():
        return jaxcg.minimize(rosenbrock, START, gtol=0, max_iterations=3, **PARTS[part]()).x

    before = run()
    monkeypatch.setitem(globals(), "TARGET", 3.0)
    with Compilations() as compilations:
        after = run()
    assert compilations.count == 0
    assert abs(after - before).max() > 1e-3
    assert_close(after, jax.jit(run)(), 1e-4)


def test_the_scipy_adapter_uses_a_rule_as_it_is_now(monkeypatch):
    method = Method(beta=lambda p: (TARGET - 1) * p.gg / p.gg_old, restart=jaxcg.restart.Never())
    options = {"jac": scipy.optimize.rosen_der, "options": {"method": method, "maxiter": 4}}
    run = functools.partial(scipy.optimize.minimize, method=jaxcg.scipy_method, **options)
    before = run(scipy.optimize.rosen, START).x
    monkeypatch.setitem(globals(), "TARGET", 2.0)
    assert abs(run(scipy.optimize.rosen, START).x - before).max() > 1e-3


@pytest.mark.long
@pytest.mark.parametrize(
    "wrap",
    [
        lambda data: lambda x: jnp.sum((x - data) ** 2),
        lambda data: jax.jit(lambda x: jnp.sum((x - data) ** 2)),
        lambda data: jax.jit(lambda x: jnp.sum(with_jvp(1.0)(x - data))),
        lambda data: lambda x: jnp.sum(with_vjp(data)(x - 2 + 0 * data)),
        lambda data: lambda x: jax.debug.callback(lambda: data) or jnp.sum((x - data) ** 2),
    ],
)
def test_the_cache_holds_no_data(wrap):
    data = jnp.arange(1.0, 4.0)
    fun = wrap(data)
    assert_close(solved(fun), 2.0, 1e-4)
    jax.effects_barrier()
    references = weakref.ref(fun), weakref.ref(data)
    del fun, data
    gc.collect()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_the_cache_is_bounded_and_safe_under_threads(monkeypatch):
    monkeypatch.setattr(programs, "_programs", programs._Recent(2))
    barrier = threading.Barrier(4)

    def fits(thread):
        barrier.wait()
        powers = [2, 4, 2, 6, 2]
        return [Method().init(lambda x, p=p: thread * x**p / 1.0, 2.0).value for p in powers]

    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(fits, [1.0, 2.0, 3.0, 4.0]))
    assert_close(np.array(values), np.outer([1, 2, 3, 4], [4, 16, 4, 64, 4]))
    assert len(programs._programs._entries) == 2


def test_an_objective_may_read_a_ref():
    target = jax.new_ref(jnp.array(1.0))
    fun = lambda x: (x - target[...]) ** 2
    assert_close(solved(fun), 1.0, 1e-4)
    target[...] = 2.0
    assert_close(solved(fun), 2.0, 1e-4)
