import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxcg
from tests.common import assert_close, rosenbrock

minimize = functools.partial(scipy.optimize.minimize, x0=[-1.2, 1, 0], method=jaxcg.scipy_method)


@pytest.fixture(autouse=True)
def _x64_is_off():
    with jax.enable_x64(False):
        yield


@pytest.mark.long
@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (rosen, rosen_der),
        (lambda x: (rosen(x), rosen_der(x)), True),
        (rosen, None),
        (rosenbrock, jax.grad(rosenbrock)),
        (jax.jit(rosenbrock), None),
    ],
)
def test_numpy_and_jax_objectives_in_double_precision(fun, jac):
    result = minimize(fun, jac=jac, tol=1e-9)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, type(result.x), result.x.dtype) == (
        True,
        0,
        np.ndarray,
        float,
    )
    assert_close(result.x, np.ones(3), 1e-6)
    assert abs(result.jac).max() <= 1e-9
    assert jnp.zeros(()).dtype == "float32"


@pytest.mark.long
def test_a_tolerance_below_the_error_of_central_differences_is_met():
    for x0 in np.random.default_rng(0).normal(size=(12, 3)):
        result = minimize(rosen, x0=x0, tol=1e-10)
        assert result.success
        assert abs(rosen_der(result.x)).max() < 2e-10  # second order alone leaves 1.5e-8


@pytest.mark.parametrize(("offset", "success"), [(0, True), (1e7, True), (1e13, False)])
def test_differences_that_round_to_zero_are_no_success(offset, success):
    result = minimize(lambda x: offset + np.sum((x - 2) ** 4), tol=1e-5)
    assert result.success == success
    assert abs(4 * (result.x - 2) ** 3).max() < (2e-5 if success else 10)


@pytest.mark.long
def test_the_iterates_are_those_of_minimize_and_the_counts_are_true():
    calls, seen = [], []
    fun = lambda x, c: calls.append("f") or c * rosen(x)
    jac = lambda x, c: calls.append("g") or c * rosen_der(x)
    result = minimize(
        fun, args=(1.0,), jac=jac, callback=seen.append, options={"maxiter": 9, "return_all": True}
    )
    assert (result.status, result.nit, result.nfev, result.njev) == (
        1,
        9,
        calls.count("f"),
        calls.count("g"),
    )
    assert_close(seen, result.allvecs[1:], 0)
    with jax.enable_x64(True):
        exact = jaxcg.minimize(rosenbrock, [-1.2, 1, 0], max_iterations=9)
    assert_close(result.x, np.asarray(exact.x), 1e-5)  # its first curvature is not a difference


def test_options(capsys):
    result = minimize(
        rosen,
        jac=rosen_der,
        tol=1.0,
        options={"gtol": 1e-7, "norm": 1, "c1": 1e-3, "c2": 0.01, "disp": True},
    )
    assert abs(result.jac).sum() <= 1e-7
    assert "Converged" in capsys.readouterr().out
    coarse = minimize(lambda x: np.sum(x**3), options={"eps": 0.5, "maxiter": 0})
    assert_close(coarse.jac, 3 * coarse.x**2 + 0.25)
    with pytest.raises(ValueError, match="c1 <= c2"):
        minimize(rosen, options={"c1": 0.5, "c2": 0.1})
    with pytest.warns(scipy.optimize.OptimizeWarning, match="xatol"):
        minimize(rosen, options={"xatol": 0, "maxiter": 0})


def test_a_callback_stops_the_run_and_exceptions_pass_through():
    def callback(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(rosen, jac=rosen_der, callback=callback)
    assert (result.status, result.success) == (99, False)
    assert 1e-3 < result.fun < 1
    with pytest.raises(KeyError):
        minimize(lambda x: {}["missing"])


@pytest.mark.long
@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (0.3, 0.3), (0.2, None)],
        scipy.optimize.Bounds([-np.inf, 0.3, 0.2], [0.5, 0.3, np.inf]),
    ],
)
def test_bounds_in_either_form(bounds, jac):
    def fun(x):
        assert x[0] <= 0.5 and x[1] == 0.3 and x[2] >= 0.2, "outside"
        seen.append(x)
        return rosen(x)

    seen = []
    result = minimize(fun, x0=[2, 1, 0], jac=jac, bounds=bounds)
    assert (result.success, result.nfev) == (True, len(seen))
    assert result.x.tolist() == [0.5, 0.3, 0.2]


def test_it_stands_in_for_l_bfgs_b_in_a_gaussian_process():
    def optimizer(fun, start, bounds):
        result = minimize(fun, x0=start, jac=True, bounds=bounds)
        assert result.success
        return result.x, result.fun

    rng = np.random.default_rng(0)
    times = rng.uniform(0, 6, (40, 1))
    data = np.sin(times[:, 0]) + 0.1 * rng.normal(size=40)
    kernel = 1.0 * kernels.RBF(1.0, (0.1, 1.2)) + kernels.WhiteKernel()
    ours, theirs = (
        GaussianProcessRegressor(kernel, optimizer=one).fit(times, data).kernel_.theta
        for one in (optimizer, "fmin_l_bfgs_b")
    )
    assert_close(ours, theirs, 1e-3)


@pytest.mark.long
def test_random_draws_are_the_users_own():
    draw = lambda: jax.random.normal(jax.random.key(0), (2,))
    for tol in (None, 1e-12):  # the second is beyond float32, and x64 would draw other numbers
        result = minimize(lambda x: jnp.sum((x - draw()) ** 2), x0=[0, 0], tol=tol)
        assert_close(result.x, draw(), 1e-5)


def by_scan(x):
    add = lambda total, entry: (total + (entry - 3) ** 2, None)
    return jax.lax.scan(add, jnp.float32(0), jnp.asarray(x))[0]


def by_while_loop(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * (x[0] - 3)), (0, 1.0)
    )[1]


def by_callback(x):
    square = lambda x: np.sum((x - 3) ** 2, dtype="float32")
    return jax.pure_callback(square, jax.ShapeDtypeStruct((), "float32"), x)


def catching(x):
    try:
        return jnp.array(float(np.sum((np.asarray(x) - 3) ** 2)))
    except Exception:
        return jnp.array(1e10)


@pytest.mark.long
@pytest.mark.parametrize(
    ("fun", "start", "answer"),
    [
        (by_scan, [0, 1], 3),
        (by_while_loop, [0], 3),
        (by_callback, [0], 3),
        (catching, [0], 3),
        (lambda x: jnp.sum(jax.lax.stop_gradient(x - 3) ** 2), [0], 3),
        (lambda x: (np.float32(x[0]) - 3) ** 2 + np.float32(1000), [1], 3),
        (lambda x: float(jnp.sum((x - 3) ** 2) + 10), [1], 3),
        (lambda x: np.sum(x * np.log(x)), [1e-6, 0.5], 1 / np.e),
        (lambda x: (math.sqrt(x[0]) - 1) ** 2, [0], 1),
        (lambda x: x[0] - 2.5 * math.log(x[0]), [5], 2.5),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_functions_as_people_write_them(fun, start, answer):
    result = minimize(fun, x0=start)
    assert result.success
    assert_close(result.x, np.full(len(start), answer), 1e-3)


def test_a_function_that_records_its_values_records_numbers():
    seen = []
    result = minimize(lambda x: seen.append(jnp.sum((x - 3) ** 2)) or seen[-1])
    assert_close(result.x, np.full(3, 3), 1e-3)
    assert np.isfinite(np.array(seen)).sum() == result.nfev


def test_an_error_that_does_not_depend_on_the_point_reaches_the_caller():
    calls = iter(range(100))

    def fun(x):
        if next(calls) == 9:
            raise ValueError("the licence has expired")
        return rosen(x)

    with pytest.raises(ValueError, match="licence"):
        minimize(fun)


def stop(_):
    raise StopIteration


@pytest.mark.long
@pytest.mark.parametrize(
    ("fun", "given"),
    [
        (lambda x: (x[0] - 1e9 - 5) ** 2, {"x0": [1e9], "options": {"eps": 1e-8}}),
        (lambda x: x[0] ** 2, {"x0": [1.0], "callback": stop}),
        (lambda x: np.nan, {"x0": [1.0]}),
        (lambda x: np.array([x @ x]), {"x0": [1, 2]}),
        (lambda x: np.square(np.subtract(x, 1, out=x)).sum(), {"x0": [5.0, 2.0]}),
        (rosen, {"x0": [0.0, 0.0], "options": {"maxiter": 1}}),
    ],
)
def test_the_status_is_as_good_as_that_of_scipys_cg(fun, given):
    assert minimize(fun, **given).status in (
        0 if "eps" in str(given) else None,
        minimize(fun, method="CG", **given).status,
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_whatever_scipys_cg_solves_is_solved():
    terms = [
        np.square,
        np.cosh,
        lambda z: z**4 + z**2,
        lambda z: z - np.log(z + 1),
        lambda z: np.hypot(1, z),
    ]
    solved = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        mixing = np.eye(3) + 0.2 * rng.normal(size=(3, 3))
        weights = 10 ** rng.uniform(-1, 2, 3)
        fun = lambda x, m=mixing, w=weights, term=terms[seed % 5]: w @ term(m @ (x - 1))
        start = 1 + np.linalg.solve(mixing, rng.uniform(-0.9, 3, 3))
        theirs = minimize(fun, x0=start, method="CG")
        ours = minimize(fun, x0=start)
        solved += theirs.success
        assert not theirs.success or (ours.success and ours.fun <= theirs.fun + 1e-9), seed
    assert solved > 15
