"""`scipy_method` with each of SciPy's forms of constraint."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import jaxcg
from tests.constraints.test_runs import HS71_SOLUTION, HS71_START

PRODUCT = {"type": "ineq", "fun": lambda x, least: np.prod(x) - least, "args": (25,)}
SPHERE = {"type": "eq", "fun": lambda x: x @ x - 40}
FORMS = {
    "dicts": [PRODUCT, SPHERE],
    "dicts with a jac": (
        PRODUCT | {"jac": lambda x, _: np.prod(x) / x},
        SPHERE | {"jac": lambda x: 2 * x},
    ),
    "one object": NonlinearConstraint(lambda x: [np.prod(x), x @ x], [25, 40], [np.inf, 40]),
}


def hs71(constraints, **options):
    fun = lambda x: x[0] * x[3] * np.sum(x[:3]) + x[2]
    options |= {"bounds": [(1, 5)] * 4, "constraints": constraints, "method": jaxcg.scipy_method}
    return minimize(fun, HS71_START, **options)


@pytest.mark.long
@pytest.mark.parametrize("form", FORMS)
def test_hock_and_schittkowskis_problem_71(form):
    result = hs71(FORMS[form])
    assert result.success
    assert result.maxcv < 1e-10
    assert result.fun == pytest.approx(17.0140173)
    np.testing.assert_allclose(result.x, HS71_SOLUTION, 1e-6)
    np.testing.assert_allclose(result.multipliers, [-0.16146857, 0.55229366], 1e-5)


@pytest.mark.long
def test_limits_and_a_callback():
    seen = []
    result = hs71(FORMS["dicts"], callback=seen.append, options={"maxiter": 3})
    assert (result.status, result.nit, len(seen)) == (1, 3, 3)
    assert hs71(FORMS["dicts"], options={"maxfun": 100}).status == 1


@pytest.mark.long
@pytest.mark.parametrize(("least", "status"), [(1, "CONVERGED"), (9, "INFEASIBLE")])
def test_a_sparse_linear_range(least, status):
    matrix = scipy.sparse.csr_array([[1.0, 1.0], [1.0, -1.0]])
    result = minimize(
        lambda x: np.sum((x - [3, 1]) ** 2),
        np.zeros(2),
        jac=lambda x: 2 * (x - [3, 1]),
        bounds=[(0, 4)] * 2,
        constraints=LinearConstraint(matrix, [least, -1], [10, 1]),
        method=jaxcg.scipy_method,
    )
    assert result.jaxcg_status.name == status
    np.testing.assert_allclose(result.x, [2.5, 1.5] if least == 1 else [4, 4], 1e-8)


@pytest.mark.parametrize(
    "bad", [{"type": "less", "fun": sum}, sum, LinearConstraint([[1, 1, 1, 1]], 0, 1, True)]
)
def test_a_constraint_that_cannot_be_honoured_is_refused(bad):
    with pytest.raises(ValueError, match="must be a LinearConstraint|keep_feasible"):
        hs71(bad)
