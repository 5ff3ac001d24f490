"""A call computes what it would under the user's own `jit`, and refuses what that would refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxcg
from jaxcg import Method
from tests.common import Compilations, assert_close
from tests.compile.test_programs import with_jvp, with_vjp

pytestmark = pytest.mark.newest
X = np.array([0.3, -0.4, 0.5], "float32")


@pytest.fixture(autouse=True)
def _as_users_have_it(lenient):
    with jax.enable_x64(False):
        yield


class Subclass(np.ndarray):
    pass


def in_double(x, c):
    with jax.enable_x64(True):
        large = (x.astype("float64") + 1e9) * c
        return (large - 1e9 * c + np.array([0.1, 0.2, 0.3]) * x).astype("float32")


def until(limit, x, c):
    return lax.while_loop(lambda s: s[0] < limit, lambda s: (s[0] + 1, s[1] * c + 1), (0, x))[1]


def from_the_host(c, data):
    return jax.pure_callback(lambda data: np.float32(c * np.asarray(data)), X, data)


# Each maps a vector to a vector, given a number and some data.
LAYERS = {
    "product": lambda x, c, data: c * x * data,
    "sign": lambda x, c, data: jnp.copysign(x, c),
    "power": lambda x, c, data: (2 + jnp.tanh(x)) ** (2 + c),
    "draw": lambda x, c, data: x * jax.random.normal(jax.random.key(int(2 * c)), (3,)),
    "half": lambda x, c, data: x + (jnp.asarray(data, "float16") * np.float16(c)),
    "double": lambda x, c, data: in_double(x, float(c)),
    "custom_jvp": lambda x, c, data: with_jvp(c)(x) + data,
    "custom_vjp": lambda x, c, data: with_vjp(data)(x),
    "relu": lambda x, c, data: jax.nn.relu(x + c),
    "callback": lambda x, c, data: x * from_the_host(c, data),
    "scan": lambda x, c, data: lax.scan(lambda s, row: (c * s + row, s), x[0], x * data)[1],
    "while": lambda x, c, data: until(2, x, c),
    "vmapped while": lambda x, c, data: jax.vmap(until, (0, 0, None))(jnp.arange(3), x, c),
    "unequal fori": lambda x, c, data: jax.vmap(
        lambda n, x: lax.fori_loop(0, n, lambda _, s: s * c + data[0], x)
    )(jnp.arange(3), x),
    "switch": lambda x, c, data: lax.switch(int(2 * c), [lambda: x * c, lambda: x + data]),
}
WRAPPERS = [
    lambda f: f,
    lambda f: f,
    jax.jit,
    jax.checkpoint,
    lambda f: lambda x: lax.scan(lambda x, _: (f(x) / 2.5, None), x, length=2)[0],
    lambda f: lambda x: lax.cond(x[0] < 9.5, f, lambda x: x, x),
]
CONTAINERS = [
    np.asarray,
    jnp.asarray,
    lambda data: data.astype("float32"),
    lambda data: (3 * data).astype("int16"),
    lambda data: data.view(Subclass),
    lambda data: np.ma.masked_array(data, [0, 1, 0]),
]


def random_problem(rng):
    pick = lambda options: options[rng.integers(len(options))]
    layers = [(pick(list(LAYERS.values())), pick(WRAPPERS)) for _ in range(2)]
    c = pick([0.5, 1.0, -0.0, 0.0, 2, np.float16(0.3), np.float32(0.3), np.float64(0.7)])
    own = pick(CONTAINERS)(rng.normal(size=3))

    def fun(x, data):
        for (layer, wrap), some in zip(layers, (data, own), strict=True):
            x = wrap(lambda x, layer=layer, some=some: layer(x, c, some))(x)
        return jnp.sum(x)

    return fun, pick(CONTAINERS)(rng.normal(size=3))


def first_evaluation(fun, data):
    result = jaxcg.minimize(fun, X, (data,), method=Method(), gtol=0, max_iterations=0)
    return result.value, result.grad


def outcome(call):
    try:
        return jax.block_until_ready(call())
    except TypeError:
        return TypeError
    except ValueError:
        return ValueError


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_generated_objectives_give_the_same_answer_or_the_same_refusal(seed):
    rng = np.random.default_rng(seed)
    refusals = 0
    for _ in range(12):
        fun, data = random_problem(rng)
        call = lambda data, fun=fun: first_evaluation(fun, data)
        direct = outcome(lambda: call(data))  # noqa: B023
        jitted = outcome(lambda: jax.jit(call)(data))  # noqa: B023
        if isinstance(jitted, type):
            assert direct is jitted
            refusals += 1
        else:
            assert_close(direct, jitted, 1e-5)
    assert 0 < refusals < 9


@pytest.mark.long
@pytest.mark.parametrize("name", sorted(LAYERS.keys() - {"callback", "draw", "switch"}))
def test_a_closure_over_new_numbers_gives_what_jax_gives_and_compiles_nothing(name):
    def closure(c, data):
        return lambda x: jnp.sum(WRAPPERS[-1](lambda x: LAYERS[name](x, c, data))(x))

    start = lambda fun: Method().init(fun, X)
    start(closure(0.3, np.array([1.0, 2.0, 3.0])))
    fun = closure(0.7, np.array([3.0, 1.0, 2.0]))
    with Compilations() as compilations:
        state = start(fun)
    assert compilations.count == 0
    slope = jax.grad if name == "custom_vjp" else jax.jacfwd
    assert_close((state.value, state.grad), (jax.jit(fun)(X), jax.jit(slope(fun))(X)), 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["vmapped while", "unequal fori", "double"])
def test_such_objectives_are_solved_with_no_options(name):
    model = lambda x: LAYERS[name](x, 0.5, np.ones(3))
    target = model(X)
    result = jaxcg.minimize(lambda x: jnp.sum((model(x) - target) ** 2), np.ones(3, "float32"))
    assert result.success
    assert_close(result.x, X, 1e-4)


def test_a_masked_array_is_refused_with_advice_that_works():
    y = np.ma.masked_array([1.0, 2.0, -999.0, 3.0], [0, 0, 1, 0])
    with pytest.raises(ValueError, match=r"args\[0\] is a NumPy masked array.*filled\(0\)"):
        jaxcg.least_squares(lambda mean, y: y - mean, 0.0, (y,))
    with pytest.raises(ValueError, match="masked array"):
        jaxcg.minimize(jnp.sum, np.ones(4), lower=y)
    advised = y.filled(0), ~np.ma.getmaskarray(y)
    fit = jaxcg.least_squares(lambda mean, y, known: known * (y - mean), 0.0, advised, gtol=1e-4)
    assert_close(fit.x, 2.0, 1e-4)


@pytest.mark.parametrize("table", [np.asarray, pd.Series])
def test_dates_are_refused_with_advice_that_works(table):
    t = table(np.array(["2020-01-01", "2020-01-03"], "datetime64[ns]"))
    fun = lambda x, t: jnp.sum((x * t - 4) ** 2)
    with pytest.raises(TypeError, match=r"\(t - t.min\(\)\) / numpy.timedelta64") as caught:
        Method().init(fun, 1.0, (t,))
    days = (t - t.min()) / np.timedelta64(1, "D")
    if "and then .to_numpy(float)" in str(caught.value):
        days = days.to_numpy(float)
    assert Method().init(fun, 1.0, (days,)).value == 20
