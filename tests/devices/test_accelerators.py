"""What a CPU can show of a GPU or a TPU: their rounding, and the programs that they would get."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxcg
from jaxcg import Status
from jaxcg._base import ranges
from jaxcg._compile.precision import with_quick_products
from tests import units
from tests.common import assert_close, regression, ridge, ridge_solution, rosenbrock
from tests.devices.rounding import rounded_products

FEATURES, TARGETS = (np.asarray(array, "float32") for array in regression(n=8))
POINTS = np.linspace(-2, 2, 50, dtype="float32")[:, None]
_RNG = np.random.default_rng(0)
LAYERS = [_RNG.normal(size=shape).astype("float32") / 2 for shape in [(1, 8), (8, 8), (8, 1)]]


def network(layers):
    hidden = jnp.tanh(jnp.tanh(POINTS @ layers[0]) @ layers[1])
    decay = sum(jnp.sum(layer**2) for layer in layers)
    return jnp.mean((hidden @ layers[2] - np.sin(2 * POINTS)) ** 2) + 1e-4 * decay


def regression_loss(w, penalty=0.1):
    return ridge(w, penalty, FEATURES, TARGETS)


JOBS = {"fit": (regression_loss, np.zeros(8, "float32")), "network": (network, LAYERS)}


@pytest.mark.long
@pytest.mark.parametrize("job", JOBS)
def test_rounded_products_do_not_reach_a_solve(job):
    fun, x0 = JOBS[job]
    solve = lambda: jax.jit(lambda x: jaxcg.minimize(fun, x))(x0)
    exact = solve()
    with rounded_products(7):
        result = solve()
        assert fun(result.x) != result.value  # the emulation is at work
    assert result.success and result.gradient_evaluations == exact.gradient_evaluations
    assert_close(result.x, exact.x, 1e-6)


@pytest.mark.long
def test_nor_its_derivatives_and_standard_errors():
    """A custom rule is traced only when it is needed, long after the call."""
    product = jax.custom_jvp(lambda w: FEATURES @ w)
    product.defjvp(lambda primals, tangents: (product(*primals), FEATURES @ tangents[0]))
    loss = lambda w, penalty: jnp.mean((product(w) - TARGETS) ** 2) / 2 + penalty * w @ w / 2
    fit = lambda penalty: jaxcg.minimize(loss, np.zeros(8, "float32"), (penalty,)).x
    penalties = np.array([0.1, 1], "float32")
    with rounded_products(7):
        slopes = jax.jit(jax.vmap(jax.jacrev(fit)))(penalties)
        errors = jaxcg.standard_errors(loss, np.zeros(8, "float32"), (0.1,))
    solution = lambda penalty: ridge_solution(penalty, *regression(n=8))
    assert_close(slopes, jax.vmap(jax.jacfwd(solution))(penalties.astype(float)), 1e-5)
    hessian = FEATURES.T @ FEATURES / 60 + 0.1 * np.eye(8)
    assert_close(errors, np.diag(np.linalg.inv(hessian)) ** 0.5, 1e-5)


def ends_well(ended, value, least):
    assert ended.gradient_evaluations < 3000 and value < 1.3 * least


def test_a_run_that_stalls_names_the_matrix_precision_as_a_cause():
    result = jaxcg.minimize(lambda x: abs(x - 1 / 3) + x / 2, 1.0, gtol=1e-3)
    assert result.status == Status.NO_PROGRESS
    assert "matrix precision" in result.message


@pytest.mark.long
@pytest.mark.parametrize("job", JOBS)
def test_a_precision_that_the_user_chose_is_kept_and_is_noise(job):
    fun, x0 = JOBS[job]
    optimizer = jaxcg.optimizer(value_fn=fun)

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad)
        return (optax.apply_updates(x, updates), state), state.gradient_evaluations

    with rounded_products(10):
        (x, state), spent = lax.scan(step, (x0, optimizer.init(x0)), length=1000)
        with jax.default_matmul_precision("bfloat16"):
            result = jaxcg.minimize(fun, x0)
    assert fun(result.x) != result.value
    for ended, point in ((result, result.x), (state, x)):
        ends_well(ended, fun(point), jaxcg.minimize(fun, point).value)
    assert spent[-1] == spent[-100] + 99  # one for each update, to see that the loss is the same


def exported(function, *args, platform):
    program = jax.export.export(jax.jit(function), platforms=[platform])(*args)
    return re.sub(r"loc\(.*", "", program.mlir_module())


@pytest.mark.newest
def test_a_batch_runs_together_on_an_accelerator_and_one_by_one_on_a_cpu():
    solves = jax.vmap(lambda x: jaxcg.minimize(rosenbrock, x, gtol=1e-6).x)
    batch = lambda x: jaxcg.minimize_batch(rosenbrock, x, gtol=1e-6).x
    together = r"dot_general.*tensor<3000x7x7xf64>"
    for function in (solves, batch):
        assert re.search(together, exported(function, np.zeros((3000, 7)), platform="cuda"))
        assert not re.search(together, exported(function, np.zeros((3000, 7)), platform="cpu"))


def test_an_accelerator_gets_chunks_when_the_batch_would_not_fit():
    solves = jax.vmap(lambda x: jaxcg.minimize(rosenbrock, x, gtol=1e-6).x)
    text = exported(solves, jax.ShapeDtypeStruct((10**6, 100), "float32"), platform="cuda")
    (width,) = set(map(int, re.findall(r"dot_general.*tensor<(\d+)x100x100xf32>", text)))
    assert 2**26 < width * 100**2 < 2**29


def solved(w):
    return jaxcg.minimize(regression_loss, w, gtol=1e-4).x


def stepped(w):
    method = jaxcg.methods.automatic()
    shapes = jax.eval_shape(lambda: method.init(regression_loss, w))
    return method.step(regression_loss, jax.tree.map(jnp.zeros_like, shapes)._replace(x=w)).x


@pytest.mark.newest
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="an older JAX is as quick either way")
@pytest.mark.parametrize(
    ("function", "shape"), [(solved, 8), (jax.vmap(solved), (5, 8)), (stepped, 8)]
)
def test_the_highest_precision_is_asked_of_an_accelerator_and_not_of_a_cpu(function, shape):
    for platform in ("cpu", "cuda", "tpu"):
        text = exported(function, np.zeros(shape, "float32"), platform=platform)
        asked = {"HIGHEST" in product for product in re.findall("dot_general.*", text)}
        assert asked == {platform != "cpu"}


def trained(x):
    optimizer = jaxcg.optimizer(value_fn=lambda w: jnp.sum(jnp.tanh(w @ w) ** 2))
    return optimizer.update(x, optimizer.init(x), x)


def test_a_gpu_gets_no_small_product_of_kronecker_factors_to_tune():
    factors = r"dot_general.*tensor<\dx30x30xf32>"
    x = np.ones((30, 30), "float32")
    assert re.search(factors, exported(trained, x, platform="cpu"))
    assert not re.search(factors, exported(trained, x, platform="cuda"))


@pytest.mark.newest
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="an older JAX is not given this form")
@pytest.mark.parametrize(
    "options",
    [
        {"dimension_numbers": ("NCHW", "OIHW", "NCHW"), "rhs_dilation": (1, 2)},
        {"dimension_numbers": ("NHWC", "HWIO", "NHWC"), "feature_group_count": 2},
    ],
)
def test_convolutions_are_canonical_on_a_cpu_and_give_the_same_gradient(options):
    groups = options.get("feature_group_count", 1)
    operands = _RNG.normal(size=(3, 6, 7, 6)), _RNG.normal(size=(2, 6, 3, 2 * groups))
    convolve = lambda pair: lax.conv_general_dilated(*pair, (2, 1), "SAME", **options)
    gradient = jax.grad(lambda pair: jnp.sum(jnp.sin(convolve(pair))))
    assert_close(jax.jit(with_quick_products(gradient))(operands), gradient(operands), 1e-10)
    for platform in ("cpu", "cuda"):
        text = exported(with_quick_products(gradient), operands, platform=platform)
        orders = set(re.findall(r"dim_numbers = (.*?), window", text))
        assert (orders == {"[b, 0, 1, f]x[0, 1, i, o]->[b, 0, 1, f]"}) == (platform == "cpu")


PROGRAMS = {
    "a derivative": (
        jax.grad(lambda c: jaxcg.minimize(lambda x: rosenbrock(x - c), np.zeros(3), lower=-1).x[0]),
        1.0,
    ),
    "plain CG": (lambda x: jaxcg.minimize(rosenbrock, x, method=jaxcg.Method()), np.zeros(3)),
    "a fit": (lambda x: jaxcg.least_squares(jnp.cos, x, lower=0), np.zeros(3)),
    "training": (trained, np.ones((30, 30))),
}


@pytest.mark.long
@pytest.mark.newest
@pytest.mark.parametrize("name", PROGRAMS)
def test_float64_for_a_tpu_has_no_bits_and_only_the_range_of_float32(name):
    text = exported(*PROGRAMS[name], platform="tpu")
    assert not re.search(r"bitcast_convert.*f64", text)
    numbers = [abs(float(n)) for n in re.findall(r"dense<(-?\d\.\d+[eE][+-]\d+)>", text)]
    numbers += [
        abs(np.frombuffer(bytes.fromhex(n), ">f8")[0])
        for n in re.findall(r"dense<0x(\w{16})>", text)
    ]
    finite = [number for number in numbers if 0 < number < np.inf]
    assert min(finite) > 1e-38 and max(finite) < 3.5e38


@pytest.mark.long
def test_fits_in_float64_are_right_within_the_range_of_float32(monkeypatch, lenient):
    as_a_tpu = type("lax", (), {"platform_dependent": lambda *args, tpu, default: tpu(*args)})
    monkeypatch.setattr(ranges, "lax", as_a_tpu)
    jax.clear_caches()
    assert ranges.largest(np.dtype(float)) < 1e39
    outcomes = [units.outcome(seed, "default", "float64")[0] for seed in range(45)]
    jax.clear_caches()
    assert set(outcomes) == {"right"}


@pytest.mark.cpu
def test_scipy_method_works_on_the_first_cpu_whatever_the_default_device(monkeypatch):
    import scipy.optimize

    from jaxcg._adapters.scipy import flow

    used, call = set(), flow.call_compiled

    def noted(*args):
        result = call(*args)
        used.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
        return result

    monkeypatch.setattr(flow, "call_compiled", noted)
    with jax.default_device(jax.devices()[2]):
        assert scipy.optimize.minimize(
            scipy.optimize.rosen, [0, 0], method=jaxcg.scipy_method
        ).success
    assert used == {jax.devices()[0]}
