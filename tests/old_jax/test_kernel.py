"""The mark that makes one kernel of a loop must never fail a compilation or change a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg._base.flow import in_any_problem
from jaxcg._compile import jaxprs
from jaxcg._compile.jaxprs import in_kernels
from tests.common import assert_close, rosenbrock

if jax.__version_info__ >= (0, 12):
    pytest.skip("this XLA sets the mark itself", allow_module_level=True)

from jaxcg._old_jax import grouping, simple  # noqa: E402

pytestmark = pytest.mark.cpu


@pytest.fixture
def however_short(monkeypatch):
    monkeypatch.setattr(grouping, "SHORTEST", 1)


def lowered(function, *args):
    return jax.jit(function).lower(*args).as_text()


def every_operation(x, index):
    unary = """abs atan ceil copy cos cosh exp exp2 expm1 floor log log1p negative sign sin sinh
    sqrt square tan tanh"""
    parts = [getattr(jnp, name)(x) for name in unary.split()]
    parts += [lax.erf(x), lax.logistic(x), lax.rsqrt(x), lax.stop_gradient(x), jax.nn.relu(x)]
    y, low = x[::-1], x < 0.5
    parts += [jnp.atan2(x, y), x / y, x**y, x**3, lax.rem(x, y), lax.clamp(x / 2, y, x)]
    parts += [jnp.maximum(x, y) - jnp.minimum(x, y), jnp.arange(x.size, dtype=x.dtype)]
    tests = [x == y, x != y, x >= y, x > y, x <= y, low & ~low[::-1], low | (x > y), low ^ (x > y)]
    parts += [test.astype(x.dtype) for test in (*tests, jnp.isfinite(x), low.all(), low.any())]
    parts += [x.max(), x.min(), x.prod(), x.sum(), x[index], x[:1].squeeze()]
    parts += [jnp.pad(x, 1), *jnp.split(x, 2), jnp.stack(jnp.unstack(x.reshape(2, -1))).T @ y[:2]]
    parts += [lax.dynamic_update_slice(x, lax.dynamic_slice(y, (index,), (1,)), (index,))]
    parts += [lax.optimization_barrier(x), lax.platform_dependent(x, tpu=jnp.sin, default=jnp.cos)]
    bits = lax.bitcast_convert_type(x, f"int{8 * x.itemsize}")
    parts += [lax.bitcast_convert_type(bits >> 3 << 3, x.dtype)]
    parts += [(9 * x).astype(small).astype(x.dtype) for small in ("int8", "int16")]
    parts += [lax.cond(low[0], jnp.sin, lambda _: y, x), lax.map(jnp.cos, x)]
    parts += [lax.while_loop(lambda x: in_any_problem(x[0] < 2), jnp.exp, x)]
    parts += [jax.grad(lambda x: jnp.sum(jnp.where(low, x * x, 0)))(x)]
    return jnp.concatenate([part.ravel() for part in parts])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", [4, 50])
def test_the_listed_operations_compile(dtype, size):
    args = np.linspace(0.1, 0.9, size, dtype=dtype), np.int32(1)
    marked = lambda *args: in_kernels(every_operation, *args)
    assert "xla_cpu_small_call" in lowered(marked, *args)
    assert_close(jax.jit(marked)(*args), jax.jit(every_operation)(*args), 1e-5)


def test_every_listed_operation_is_tested():
    equations = jaxprs.equations(jaxprs.trace(every_operation, np.ones(4), np.int32(1)).jaxpr)
    assert simple.OPERATIONS - {equation.primitive.name for equation in equations} == set()


def test_operands_that_xla_finds_unused_or_constant(however_short):
    def function(a, b):
        return lax.while_loop(lambda c: c[0] < 9, lambda c: (2 * c[0], c[1]), (a, b * 0))[0]

    marked = lambda a, b: in_kernels(function, jnp.asarray(a), jnp.asarray(b))
    assert jax.jit(marked)(1, 2) == 16
    assert jax.jit(lambda a: marked(a, 2))(1) == 16
    assert jax.jit(lambda: marked(1, 2))() == 16
    assert jax.jit(lambda a: in_kernels(lambda: 0 * a + 3))(1) == 3


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(4095,), (4096,), (63, 65), (64, 64), (1, 4095), (1365, 3)])
def test_sums_and_products_at_the_size_limit(shape, dtype, however_short):
    data = np.random.default_rng(0).uniform(size=shape).astype(dtype)
    vectors = lambda a: (a.sum(), a.max(), a.sum(0), a @ a.reshape(-1, shape[-1])[0])
    assert_close(jax.jit(lambda a: in_kernels(vectors, a))(data), vectors(data), 1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(4095, 8), (8, 4095), (181, 181)])
def test_a_matrix_that_only_multiplies_vectors_may_be_larger(shape, dtype, however_short):
    matrix = np.random.default_rng(0).uniform(size=shape).astype(dtype)

    def power(matrix, v):
        turn = lambda carry: (carry[0] + 1, (matrix @ carry[1]) @ matrix / matrix.size)
        return lax.while_loop(lambda carry: carry[0] < 3, turn, (0, v))[1]

    marked = lambda *args: in_kernels(power, *args)
    assert "xla_cpu_small_call" in lowered(marked, matrix, matrix[0])
    assert_close(jax.jit(marked)(matrix, matrix[0]), power(matrix, matrix[0]), 1e-4)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: jnp.sum(jnp.sort(x) ** 2),
        lambda x: jnp.sum(jnp.fft.rfft(x).real ** 2),
        lambda x: jnp.sum(x[jnp.array([0, 0, 3])] ** 2),
        lambda x: jnp.sum((jnp.ones((9, 9)) @ jnp.outer(jnp.ones(9), x)) ** 2),
        lambda x: jnp.sum(jnp.linalg.solve(2 * jnp.eye(8), x) ** 2),
    ],
)
def test_objectives_that_cannot_be_one_kernel(term):
    result = jaxcg.minimize(lambda x: term(x) + x @ x, np.arange(8.0), gtol=1e-9)
    assert result.success
    assert_close(result.x, np.zeros(8), 1e-8)


def test_a_small_solve_is_a_few_kernels_but_is_exported_with_none():
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, gtol=1e-6).x)
    entry = solve.lower(np.zeros(3)).compile().as_text().partition("ENTRY")[2]
    assert 1 <= entry.count(" call(") <= 6
    assert " while(" not in entry
    assert "xla_cpu_small_call" not in jax.export.export(solve)(np.zeros(3)).mlir_module()


def sines(x, count):
    for _ in range(count):
        x = jnp.sin(x)
    return x


def test_a_long_program_is_cut_into_several_kernels():
    count = lambda n: lowered(lambda x: in_kernels(sines, x, n), 1.0).count("xla_cpu_small_call")
    assert [count(n) for n in (5, 100, 1000)] == [0, 1, 3]


def test_kernels_form_on_each_side_of_an_operation_that_they_cannot_hold():
    def function(x):
        turn = lambda x: sines(jnp.sort(-sines(x, 20)), 20) + sines(x, 20) / 9
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, turn(c[1])), (0, x))[1]

    x = np.arange(4.0)
    assert lowered(lambda x: in_kernels(function, x), x).count("xla_cpu_small_call") == 2
    assert_close(jax.jit(lambda x: in_kernels(function, x))(x), function(x))


def test_effects_keep_their_order():
    seen = []

    def function(x):
        jax.debug.callback(lambda _: seen.append(1), sines(jnp.sort(x), 20), ordered=True)
        jax.debug.callback(lambda _: seen.append(2), x, ordered=True)

    jax.jit(lambda x: in_kernels(function, x))(np.ones(2))
    jax.effects_barrier()
    assert seen == [1, 2]


def test_a_tangent_that_is_known_to_be_zero_stays_so(however_short):
    def function(a, b):
        moving, fixed = jax.jit(lambda a, b: in_kernels(lambda: (2 * a, 2 * b)))(a, b)
        return moving + jnp.sqrt(fixed)

    assert jax.jvp(lambda a: function(a, 0.0), (1.0,), (1.0,))[1] == 2
