import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der

import jaxcg
from tests.common import assert_close, rosenbrock

minimize = functools.partial(scipy.optimize.minimize, x0=[-1.2, 1, 0], method=jaxcg.scipy_method)


@pytest.fixture(autouse=True)
def _x64_is_off():
    with jax.enable_x64(False):
        yield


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


def test_a_tolerance_below_the_error_of_central_differences_is_met():
    for x0 in np.random.default_rng(0).normal(size=(12, 3)):
        result = minimize(rosen, x0=x0, tol=1e-10)
        assert result.success
        assert abs(rosen_der(result.x)).max() < 2e-10  # second order alone leaves 1.5e-8


@pytest.mark.parametrize(("offset", "success"), [(0, True), (1e7, True), (1e13, False)])
def test_differences_that_round_to_zero_are_no_success(offset, success):
    result = minimize(lambda x: offset + np.sum((x - 2) ** 4))
    assert result.success == success
    assert abs(4 * (result.x - 2) ** 3).max() < (2e-5 if success else 10)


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
        assert_close(
            result.x, np.asarray(jaxcg.minimize(rosenbrock, [-1.2, 1, 0], max_iterations=9).x)
        )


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
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ftol"):
        minimize(rosen, options={"ftol": 0, "maxiter": 0})


def test_a_callback_stops_the_run_and_exceptions_pass_through():
    def callback(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = minimize(rosen, jac=rosen_der, callback=callback)
    assert (result.status, result.success) == (99, False)
    assert 1e-3 < result.fun < 1
    with pytest.raises(KeyError):
        minimize(lambda x: {}["missing"])


@pytest.mark.parametrize(
    "given", [{"bounds": [(0, 1)] * 3}, {"constraints": {"type": "eq", "fun": sum}}]
)
def test_bounds_and_constraints_are_refused(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        minimize(rosen, **given)
