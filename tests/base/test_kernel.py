"""The mark that makes one kernel of a loop must never fail a compilation or change a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg._base import kernel
from jaxcg._base.flow import in_any_problem
from tests.common import assert_close, rosenbrock

marks = pytest.mark.skipif(not kernel.NEEDS_MARK, reason="this XLA sets the mark itself")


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
    parts += [x.max(), x.min(), x.prod(), x.sum(), x[index], x[jnp.array([2, 0])], x[:1].squeeze()]
    parts += [jnp.pad(x, 1), *jnp.split(x, 2), jnp.stack(jnp.unstack(x.reshape(2, -1))).T @ y[:2]]
    parts += [lax.dynamic_update_slice(x, lax.dynamic_slice(y, (index,), (1,)), (index,))]
    parts += [lax.optimization_barrier(x)]
    bits = lax.bitcast_convert_type(x, f"int{8 * x.itemsize}")
    parts += [lax.bitcast_convert_type(bits >> 3 << 3, x.dtype)]
    parts += [(9 * x).astype(small).astype(x.dtype) for small in ("int8", "int16")]
    parts += [lax.cond(low[0], jnp.sin, lambda _: y, x), lax.map(jnp.cos, x)]
    parts += [lax.while_loop(lambda x: in_any_problem(x[0] < 2), jnp.exp, x)]
    parts += [jax.grad(lambda x: jnp.sum(jnp.where(low, x * x, 0)))(x)]
    return jnp.concatenate([part.ravel() for part in parts])


@marks
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", [4, 50])
def test_the_listed_operations_compile(dtype, size):
    args = np.linspace(0.1, 0.9, size, dtype=dtype), np.int32(1)
    marked = lambda *args: kernel.kernel(every_operation, *args)
    assert "xla_cpu_small_call" in lowered(marked, *args)
    assert_close(jax.jit(marked)(*args), jax.jit(every_operation)(*args), 1e-5)


@marks
def test_every_listed_operation_is_tested():
    function = lambda x: (every_operation(x, np.int32(1)), jaxcg.minimize(rosenbrock, x))
    equations = kernel.equations(jax.make_jaxpr(function)(np.ones(4)).jaxpr)
    assert kernel.OPERATIONS - {equation.primitive.name for equation in equations} == set()


def test_operands_that_xla_finds_unused_or_constant():
    def function(a, b):
        return lax.while_loop(lambda c: c[0] < 9, lambda c: (2 * c[0], c[1]), (a, b * 0))[0]

    marked = lambda a, b: kernel.kernel(function, jnp.asarray(a), jnp.asarray(b))
    assert jax.jit(marked)(1, 2) == 16
    assert jax.jit(lambda a: marked(a, 2))(1) == 16
    assert jax.jit(lambda: marked(1, 2))() == 16
    assert jax.jit(lambda a: kernel.kernel(lambda: 0 * a + 3))(1) == 3


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(4095,), (4096,), (63, 65), (64, 64), (1, 4095), (1365, 3)])
def test_sums_and_products_at_the_size_limit(shape, dtype):
    data = np.random.default_rng(0).uniform(size=shape).astype(dtype)
    vectors = lambda a: (a.sum(), a.max(), a.sum(0), a @ a.reshape(-1, shape[-1])[0])
    assert_close(jax.jit(lambda a: kernel.kernel(vectors, a))(data), vectors(data), 1e-4)


@marks
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(4095, 8), (8, 4095), (181, 181)])
def test_a_matrix_that_only_multiplies_vectors_may_be_larger(shape, dtype):
    matrix = np.random.default_rng(0).uniform(size=shape).astype(dtype)

    def power(matrix, v):
        turn = lambda carry: (carry[0] + 1, (matrix @ carry[1]) @ matrix / matrix.size)
        return lax.while_loop(lambda carry: carry[0] < 3, turn, (0, v))[1]

    marked = lambda *args: kernel.kernel(power, *args)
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


@marks
def test_a_small_solve_is_one_kernel_but_is_exported_with_none():
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, gtol=1e-6).x)
    assert lowered(solve, np.zeros(3)).count("xla_cpu_small_call") == 1
    assert "xla_cpu_small_call" not in jax.export.export(solve)(np.zeros(3)).mlir_module()


def test_a_long_program_is_not_one_kernel():
    sines = lambda count: jax.make_jaxpr(lambda x: [jnp.sin(x) for _ in range(count)])(1.0).jaxpr
    assert kernel.fits(sines(100))
    assert not kernel.fits(sines(6000))


def test_a_tangent_that_is_known_to_be_zero_stays_so():
    def function(a, b):
        moving, fixed = jax.jit(lambda a, b: kernel.kernel(lambda: (2 * a, 2 * b)))(a, b)
        return moving + jnp.sqrt(fixed)

    assert jax.jvp(lambda a: function(a, 0.0), (1.0,), (1.0,))[1] == 2
