"""`scipy_method` on fits in their own units, with SciPy's options, and through its clients."""

import functools
import pickle

import lmfit
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from scipy.optimize import rosen, rosen_der

import jaxcg
from tests import units
from tests.common import assert_close, quick_then_slow, random_system

minimize = functools.partial(scipy.optimize.minimize, method=jaxcg.scipy_method)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.long
def test_a_bound_within_the_usual_gtol_is_no_solution():
    fun, jac = lambda x: ((x[0] - 3e-6) / 1e-6) ** 2, lambda x: 2e12 * (x - 3e-6)
    result = minimize(fun, [7e-6], jac=jac, bounds=[(0, 8e-6)])
    assert result.success and abs(result.x[0] / 3e-6 - 1) < 1e-6


@pytest.mark.long
def test_a_huge_variable_and_one_with_a_huge_offset():
    data = 9e15 + 1.5e15 * np.random.default_rng(0).normal(size=60)
    result = minimize(lambda x: np.sum(((data - x) / 1.5e15) ** 2), [1e15])
    assert result.success and abs(result.x[0] / data.mean() - 1) < 1e-6
    result = minimize(lambda x: -np.exp(-((x[0] - 1e7 - 1) ** 2)), [1e7])
    assert result.success and abs(result.x[0] - 1e7 - 1) < 1e-4


@pytest.mark.long
def test_ohms_and_farads():
    omega = 2 * np.pi * np.geomspace(1e3, 1e7, 25)
    impedance = lambda r, c: r / np.hypot(1, omega * r * c)
    fun = lambda x: np.sum((impedance(*x) / impedance(4.7e3, 2.2e-10) - 1) ** 2)
    result = minimize(fun, [1e3, 1e-10], bounds=zip([0, 0], [None, None], strict=True))
    assert result.success
    np.testing.assert_allclose(result.x, [4.7e3, 2.2e-10], rtol=1e-6)


def test_a_garch_likelihood_agrees_with_nelder_mead_in_better_units():
    from scipy.signal import lfilter

    variance, returns = 1e-4, []
    for shock in np.random.default_rng(0).normal(size=1000):
        returns.append(shock * variance**0.5)
        variance = 2e-6 + 0.08 * returns[-1] ** 2 + 0.9 * variance
    squares = np.square(returns)

    def fun(x):
        variances = lfilter([1], [1, -x[2]], np.r_[squares.mean(), x[0] + x[1] * squares[:-1]])
        return np.sum(np.log(variances) + squares / variances) / 2

    bounds, scale = [(0, 1)] * 3, np.array([1e-4, 1, 1])
    result = minimize(fun, [0.1, 0.1, 0.8], bounds=bounds)
    tight = {"method": "Nelder-Mead", "tol": 1e-9}
    peer = minimize(lambda z: fun(z * scale), [0.02, 0.08, 0.9], bounds=bounds, **tight)
    assert result.success and result.fun <= peer.fun + 1e-7
    np.testing.assert_allclose(result.x, peer.x * scale, rtol=0.01)


@pytest.mark.long
def test_a_large_value_and_a_given_step_that_is_too_short():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(2000, 3))
    targets = features @ [300, -200, 50] + 1e3 * rng.normal(size=2000)
    result = minimize(lambda w: np.sum((features @ w - targets) ** 2), np.zeros(3))
    assert result.success and result.nfev < 500
    np.testing.assert_allclose(result.x, np.linalg.lstsq(features, targets)[0], rtol=1e-6)
    data = rng.normal(3, 2, 5000)
    fun = lambda x: np.sum(np.log(x[1]) + ((data - x[0]) / x[1]) ** 2 / 2)
    result = minimize(fun, [0, 1], options={"eps": 1e-8})
    assert result.success
    np.testing.assert_allclose(result.x, [data.mean(), data.std()], rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", quick_then_slow(["scipy-jac-bounds", "scipy"], 1))
def test_fits_in_random_units(name, lenient):
    outcomes = [units.outcome(seed, name, "float64")[0] for seed in range(30)]
    assert "wrong" not in outcomes and outcomes.count("right") >= 29


@pytest.mark.long
def test_no_search_is_wasted_on_differences_that_are_noise(lenient):
    """Noisy fits, quartics and a singular one. Noise leaves the end of some in doubt."""
    seeds = 6, 21, 36, 51, 9, 24, 54, 17
    outcomes, results = zip(*(units.outcome(s, "scipy", "float32") for s in seeds), strict=True)
    assert "wrong" not in outcomes
    assert outcomes.count("right") >= 3
    assert np.median([result.gradient_evaluations for result in results]) < 3000


def test_a_failure_by_differences_asks_for_a_jac():
    result = minimize(lambda x: 1e12 + rosen(x), START, tol=1e-9)
    assert not result.success and "give a jac" in result.message


START = [-1.2, 1, 0]


@pytest.mark.long
def test_the_options_of_l_bfgs_b():
    solve = lambda **options: minimize(rosen, START, jac=rosen_der, constraints={}, options=options)
    short = solve(maxfun=10)
    assert short.status == 1 and 10 <= short.nfev < 15 and "maxfun" in short.message
    loose = solve(ftol=1e-3, return_all=True)
    falls = -np.diff(list(map(rosen, loose.allvecs)))
    assert loose.success and falls[-1] <= 1e-3 * max(loose.fun, 1) and falls[:-1].min() > 1e-3
    limited = solve(maxcor=4)
    assert limited.success and len(limited.hess_inv.sk) == 4
    assert limited.hess_inv.todense().shape == (3, 3)
    steep = lambda **options: minimize(
        lambda x: -x[0], [1.0], jac=lambda x: -np.ones(1), options={"gtol": 0, **options}
    )
    assert steep(maxls=3, maxiter=1).nfev <= steep(maxiter=0).nfev + 3 + 1


def test_the_options_of_bfgs():
    matrix, b = random_system(0, 3)
    fun = lambda x: (x @ matrix @ x / 2 - b @ x, matrix @ x - b)
    inverse = np.linalg.inv(matrix)
    newton = minimize(fun, START, jac=True, tol=1e-9, options={"hess_inv0": inverse})
    assert newton.success and newton.nit == 1
    assert_close(np.asarray(newton.hess_inv), inverse)
    with pytest.raises(ValueError, match="positive definite"):
        minimize(fun, START, jac=True, options={"hess_inv0": -inverse})
    loose = minimize(
        rosen, START, jac=rosen_der, options={"xrtol": 1e-2, "return_all": True, "c1": 0.6}
    )
    last = np.linalg.norm(loose.allvecs[-1] - loose.allvecs[-2])
    assert loose.success and 1e-5 < last < 1e-2 * (1e-2 + np.linalg.norm(loose.x))


def test_hess_inv_is_near_the_inverse_hessian_as_an_array_and_as_an_operator():
    result = pickle.loads(pickle.dumps(minimize(rosen, START, jac=rosen_der)))
    errors = np.sqrt(np.diag(np.linalg.inv(scipy.optimize.rosen_hess(result.x))))
    np.testing.assert_allclose(np.sqrt(np.diag(result.hess_inv)), errors, rtol=0.25)
    assert_close(result.hess_inv.matvec(np.ones(3)), result.hess_inv.todense().sum(1))


def test_statsmodels_with_and_without_bounds():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 3)) * [1, 1e3, 1e-3]
    model = sm.Logit(features @ [1, -1e-3, 1e3] > rng.logistic(size=200), features)
    fit = lambda method: model.fit(method="minimize", min_method=method, maxiter=500, disp=False)
    found = fit(jaxcg.scipy_method)
    assert found.mle_retvals["converged"]
    np.testing.assert_allclose(found.params, model.fit(disp=False).params, rtol=1e-6)
    bounded = lambda *args, **options: jaxcg.scipy_method(
        *args, **options | {"bounds": [(0, None)] * 3}
    )
    assert fit(bounded).params[1] == 0


def test_lmfit_really_calls_it():
    t = np.linspace(0, 4, 30)
    model = lmfit.Model(lambda t, height=1.0, rate=2.0: height * np.exp(-rate * t))
    data = 3 * np.exp(-t) + 0.01 * np.sin(37 * t)
    expected = model.fit(data, t=t).best_values
    residuals = lambda params: model.eval(params, t=t) - data
    assert_close(model.fit(data, t=t, method=jaxcg.scipy_method).best_values, expected, 1e-6)
    result = lmfit.minimize(residuals, model.make_params(), method=jaxcg.scipy_method)
    assert result.jaxcg_status == jaxcg.Status.CONVERGED and "height" in lmfit.fit_report(result)


@pytest.mark.long
def test_basinhopping_and_shgo_find_the_lowest_well_within_bounds():
    fun = lambda x: np.sum(x**4 - 16 * x**2 + 5 * x) / 2
    local = {"method": jaxcg.scipy_method}
    hopped = scipy.optimize.basinhopping(
        fun, [3.0, 3], 20, stepsize=5, minimizer_kwargs=local, rng=0
    )
    assert_close(hopped.x, np.full(2, -2.903534), 1e-6)
    found = scipy.optimize.shgo(fun, [(-2.5, 5), (-5, 5)], minimizer_kwargs=local, iters=3)
    assert_close(found.x, np.array([-2.5, -2.903534]), 1e-5)
