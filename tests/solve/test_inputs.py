"""What people really pass to `minimize`, with JAX's default of float32."""

import dataclasses
import gc
import subprocess
import sys
import types
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.sparse
from flax import nnx
from jax import lax

import jaxcg
from tests.common import Compilations, assert_close, quick_then_slow

TIMES = np.linspace(0, 9, 10, dtype="float32")
LINE = 3 + 2 * TIMES
SETTINGS = {"target": 1.0}


@pytest.fixture(autouse=True)
def _as_users_have_it(lenient):
    with jax.enable_x64(False):
        yield


def line(p):
    return jnp.sum((p[0] + p[1] * TIMES - LINE) ** 2)


@pytest.mark.parametrize(
    "start", [[jnp.float32(12), 0], [np.int64(1), 0.5], pandas.Series([1, 0], ["a", "b"])]
)
def test_every_number_of_a_flat_start_is_a_variable(start):
    assert_close(np.asarray(jaxcg.minimize(line, start).x), np.array([3, 2]), 1e-4)


def test_an_integer_that_is_held_is_named():
    fun = lambda p: line((p["b"], p["w"][0]))
    with pytest.warns(UserWarning, match=r"x0\['b'\].*0\.0") as caught:
        assert jaxcg.minimize(fun, {"b": 0, "w": jnp.zeros(1)}).x["b"] == 0
    assert caught[0].filename == __file__


class Plain:
    def __init__(self):
        self.target = 1.0
        self.table = np.ones(1)

    def loss(self, x):
        return (x - self.target * self.table[0] * SETTINGS["target"]) ** 2


@dataclasses.dataclass(unsafe_hash=True)
class Hashed:
    target: float = 1.0
    table: np.ndarray = dataclasses.field(default_factory=lambda: np.ones(1), compare=False)


def namespace():
    return types.SimpleNamespace(target=1.0, table=np.ones(1))


def through_args(x, thing):
    return Plain.loss(thing, x)


@pytest.mark.parametrize(
    ("make", "way"),
    quick_then_slow(
        [
            (Plain, "args"),
            (Plain, "closure"),
            (Hashed, "args"),
            (namespace, "args"),
            (Plain, "method"),
        ],
        2,
    ),
)
def test_what_has_changed_is_used_as_it_is_now(make, way, monkeypatch):
    thing = make()
    closure = lambda x: thing.loss(x)

    def solve():
        if way == "args":
            return jaxcg.minimize(through_args, 0.0, (thing,)).x
        return jaxcg.minimize(thing.loss if way == "method" else closure, 0.0).x

    assert_close(solve(), 1.0, 1e-5)
    with Compilations() as unchanged:
        solve()
    assert unchanged.count == 0
    thing.target = 2.0
    assert_close(solve(), 2.0, 1e-5)
    if way == "closure":
        thing.table[0] = 3.0
        assert_close(solve(), 6.0, 1e-5)
        monkeypatch.setitem(SETTINGS, "target", 5.0)
        assert_close(solve(), 30.0, 1e-5)


def test_a_global_that_only_shares_an_attributes_name_changes_nothing(monkeypatch):
    fun = lambda x: ((x - 1) ** 2).mean()
    jaxcg.minimize(fun, 0.0, gtol=1e-3)
    monkeypatch.setitem(globals(), "mean", 3)
    with Compilations() as compilations:
        jaxcg.minimize(fun, 0.0, gtol=1e-3)
    assert compilations.count == 0


def test_a_dead_objective_is_not_held():
    thing = Plain()
    thing.table = jnp.ones(1)
    jaxcg.minimize(thing.loss, 0.0)
    references = weakref.ref(thing), weakref.ref(thing.table)
    del thing
    gc.collect()
    assert [reference() for reference in references] == [None, None]


@pytest.mark.long
def test_numbers_that_32_bits_would_spoil_are_named():
    fun = lambda x, t: (x - jnp.std(t - t.mean())) ** 2
    with pytest.raises(OverflowError, match=r"args\[0\].*x64"):
        jaxcg.minimize(fun, 0.0, (np.array([1_700_000_000_000]),))
    stamps = 1.7e9 + np.arange(60)
    for data in (stamps, np.stack([stamps, np.arange(60.0)], 1), np.array([1e300, 1])):
        with pytest.warns(UserWarning, match=r"args\[0\].*x64"):
            jaxcg.minimize(fun, 0.0, (data,))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for data in (2000 + np.arange(60) / 12, np.full(60, 0.1), np.linspace(0, 1e9, 60)):
            jaxcg.minimize(fun, 0.0, (data,))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pandas.Series([1.0, 2.0]), "to_numpy"),
        (pandas.DataFrame(np.eye(2)), "to_numpy"),
        (scipy.sparse.eye_array(2).tocsr(), "toarray"),
        (np.zeros(2, [("a", float)]), "structured_to_unstructured"),
    ],
)
def test_a_container_that_jax_cannot_multiply_is_named(data, words):
    with pytest.raises(TypeError, match=rf"args\[1\].*{words}"):
        jaxcg.minimize(lambda x, _, data: jnp.sum((data @ x - 1) ** 2), jnp.zeros(2), (1.0, data))


def test_a_table_may_be_read_but_not_by_a_traced_index():
    table = np.array([(1.0,), (3.0,)], [("y", "float32")])
    assert_close(
        jaxcg.minimize(lambda x, t: jnp.sum((x - t["y"]) ** 2), 0.0, (table,)).x, 2.0, 1e-5
    )
    with pytest.raises(TypeError, match=r"args\[0\].*jnp.asarray"):
        jaxcg.minimize(lambda x, i: jnp.sum((x - LINE[i]) ** 2), 0.0, (np.arange(2),))


class Normalised(nnx.Module):
    def __init__(self):
        self.norm = nnx.BatchNorm(1, use_running_average=True, rngs=nnx.Rngs(0))
        self.linear = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
        self.depth = 1

    def __call__(self, t):
        return self.linear(self.norm(t))


@pytest.mark.filterwarnings("error::UserWarning")
def test_in_an_nnx_model_only_the_parameters_move():
    loss = lambda model: jnp.mean((model(TIMES[:, None])[:, 0] - LINE) ** 2)
    fitted = jaxcg.minimize(loss, Normalised(), gtol=1e-3).x
    assert loss(fitted) < 1e-6
    assert (fitted.norm.mean[...], fitted.norm.var[...]) == (0, 1)
    tied = Normalised()
    tied.norm.bias = tied.linear.bias
    with pytest.raises(ValueError, match="nnx.split"):
        jaxcg.minimize(loss, tied)


@pytest.mark.usefixtures("lenient")
def test_a_batch_norm_in_training_mode_gets_a_warning_whose_advice_works():
    loss = lambda model: jnp.mean((model(TIMES[:, None])[:, 0] - LINE) ** 2)
    model = Normalised()
    model.train()
    with pytest.warns(UserWarning, match=r"set_attributes\(momentum=0.0\)"):
        fitted = jaxcg.minimize(loss, model, gtol=1e-3).x
    fitted.set_attributes(momentum=0.0)
    loss(fitted)
    fitted.eval()
    assert loss(fitted) < 1e-6


@pytest.mark.long
def test_a_pytree_that_cannot_be_compared_or_printed_and_a_quiet_exit():
    code = """
import jax, jax.numpy as jnp, jaxcg

@jax.tree_util.register_pytree_node_class
class Box:
    def __init__(self, w): self.w = w
    def tree_flatten(self): return (self.w,), None
    @classmethod
    def tree_unflatten(cls, _, leaves): return cls(*leaves)
    def __eq__(self, other): raise AssertionError
    def __repr__(self): raise AssertionError

fun = lambda box: jnp.sum((box.w - 2) ** 2)
method = jaxcg.Method(preconditioner=lambda v: v)
print(jaxcg.minimize(fun, Box(jnp.zeros(2)), method=method).x.w.round(3))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[2. 2.]\n", "")


def root_by_a_loop(x):
    newton = lambda r: (r + x / r) / 2
    return lax.while_loop(lambda r: abs(r * r - x).max() > 1e-6 * x.max(), newton, x + 1)


@pytest.mark.long
def test_an_objective_with_forward_mode_alone():
    fun = lambda x, c: jnp.sum((root_by_a_loop(x) - c) ** 2)
    solve = lambda c: jaxcg.minimize(fun, jnp.ones(2), (c,)).x.sum()
    assert_close(jax.value_and_grad(solve)(3.0), (18.0, 12.0), 1e-3)
    with pytest.raises(ValueError, match="no reverse mode.*while_loop"):
        jaxcg.minimize(fun, jnp.ones(1001), (3.0,))


def test_an_objective_with_no_second_derivative_is_named():
    @jax.custom_vjp
    def square(x):
        return x**2

    twice = lambda x: jax.pure_callback(lambda x: 2 * x, jax.ShapeDtypeStruct((), x.dtype), x)
    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (twice(x) * cotangent,))
    with pytest.raises(TypeError, match="second derivative.*ForwardMode"):
        jax.grad(lambda c: jaxcg.minimize(lambda x: square(x - c), 0.0).x)(1.0)


@pytest.mark.long
@pytest.mark.cpu
def test_the_transfer_guard_and_the_default_device_are_respected():
    fun = lambda x, c: jnp.sum((x - c) ** 2)
    x0 = jnp.zeros((8, 2))
    targets = jnp.ones((8, 2))
    jaxcg.minimize(fun, x0, (targets,))
    with jax.transfer_guard("disallow"):
        result = jaxcg.minimize(fun, x0, (targets,))
    assert result.success
    with jax.default_device(jax.devices()[2]):
        result = jaxcg.minimize_batch(fun, np.zeros((600, 2), "f"), (np.ones((600, 2), "f"),))
    assert result.x.devices() == {jax.devices()[2]}
    assert result.success.all()
