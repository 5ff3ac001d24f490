"""A `method` for `scipy.optimize.minimize`: from SciPy's arguments, and to its result."""

import collections
import dataclasses
import inspect
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg._adapters.scipy.constraints import HostConstraints, ranges_of, run_under
from jaxcg._adapters.scipy.differences import Differences
from jaxcg._adapters.scipy.flow import HostFlow, on_the_host
from jaxcg._adapters.scipy.hessian import inverse_hessian
from jaxcg._adapters.scipy.loop import HostRun
from jaxcg._adapters.scipy.objective import HostObjective
from jaxcg._adapters.scipy.rules import Rules
from jaxcg._core.constraints.jacobian import Constraints
from jaxcg._core.messages import explain
from jaxcg._core.run.stopping import UNLIMITED, Stopping
from jaxcg._core.state import State
from jaxcg._core.status import Status
from jaxcg._solve.bounds import read_bounds
from jaxcg._solve.chosen import LEARNED_C2, PLAIN_C2
from jaxcg._solve.method import Method, automatic, check_method
from jaxcg._solve.problem import algorithm_for, allows_restarts, solver_for, under_constraints
from jaxcg.precondition import Dense, LimitedMemory

# SciPy's own numbers, which programs written for its CG compare with.
_CODES = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.NON_FINITE: 3,
    Status.STOPPED: 99,
}
_OTHER_FAILURE = 2
MAXITER = 15_000  # that of L-BFGS-B
MAXCOR = 10


def _warn(hess: Any, hessp: Any, unknown: dict[str, Any]) -> None:
    from scipy.optimize import OptimizeWarning

    if hess is not None or hessp is not None:
        warnings.warn("jaxcg.scipy_method does not use hess or hessp.", RuntimeWarning, 4)
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)


def _limits(bounds: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From either of SciPy's forms: a `scipy.optimize.Bounds`, or a pair for each variable."""
    if bounds is None:
        return np.full_like(x, -np.inf), np.full_like(x, np.inf)
    if hasattr(bounds, "lb"):
        lower = bounds.lb
        upper = bounds.ub
    else:
        bounds = list(bounds)
        lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in bounds]
        upper = [np.inf if high is None else np.asarray(high).item() for _, high in bounds]
    if {np.size(lower), np.size(upper)} - {1, x.size}:
        raise ValueError(f"bounds has {np.size(lower)} entries, and x0 has {x.size}.")
    zeros = np.zeros_like(x)
    return zeros + np.ravel(lower), zeros + np.ravel(upper)


def _matrix(hess_inv0: Any, n: int) -> np.ndarray | None:
    if hess_inv0 is None:
        return None
    matrix = np.array(hess_inv0, float)
    if matrix.shape != (n, n) or not np.linalg.eigvalsh(matrix + matrix.T).min() > 0:
        raise ValueError(f"hess_inv0 must be a positive definite matrix of {n} by {n}.")
    return (matrix + matrix.T) / 2


def _adjusted(
    method: Method, c1: float | None, c2: float | None, maxcor: int | None, is_dense: bool
) -> Method:
    check_method(method)
    search: Any = method.line_search
    if getattr(search, "trials", 1) > 1:
        raise ValueError(
            "jaxcg.scipy_method calls the objective at one point at a time: use trials=1."
        )
    if c2 is None and c1 is not None and c1 >= (getattr(search, "c2", 1) or PLAIN_C2):
        c2 = LEARNED_C2  # which is BFGS's too
    if given := {name: c for name, c in {"c1": c1, "c2": c2}.items() if c is not None}:
        method = dataclasses.replace(method, line_search=dataclasses.replace(search, **given))
    if maxcor is not None:
        method = dataclasses.replace(method, preconditioner=LimitedMemory(maxcor, diagonal=True))
    return dataclasses.replace(method, preconditioner=Dense()) if is_dense else method


def _stops(callback: Callable[..., Any] | None, state: State) -> bool:
    """Both of SciPy's forms of callback, either of which stops the run by `StopIteration`."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return False
    try:
        by_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in with no signature
        by_result = False
    try:
        if by_result:
            callback(
                intermediate_result=OptimizeResult(x=np.array(state.x), fun=float(state.value))
            )
        else:
            callback(np.array(state.x))
    except StopIteration:
        return True
    return False


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    norm: float = math.inf,
    maxiter: int | None = None,
    disp: bool = False,
    return_all: bool = False,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    c1: float | None = None,
    c2: float | None = None,
    workers: Any = None,
    maxfun: int | None = None,
    ftol: float | None = None,
    xrtol: float | None = None,
    maxcor: int | None = None,
    maxls: int | None = None,
    hess_inv0: Any = None,
    method: Method = automatic(),
    **unknown: Any,
) -> Any:
    """Pass as `scipy.optimize.minimize(fun, x0, jac=..., method=jaxcg.scipy_method)`.

    With no `tol` or `gtol` it has the default stopping test of `jaxcg.minimize`, which does not
    depend on units. The options are those of SciPy's L-BFGS-B, BFGS and CG, with their meanings,
    and one more: `method`, a `jaxcg.Method`. With no `jac`, a JAX objective is differentiated, and
    any other gets central differences, one after another whatever `workers` is. The solver works in
    double precision, and calls `fun` under your own JAX settings.

    It takes `constraints` in all of SciPy's forms. `ftol`, `xrtol`, `norm` and `hess_inv0` then
    have no effect, and the result has `multipliers` and `maxcv` in place of `hess_inv`.

    Returns:
        An `OptimizeResult`, whose `status` has SciPy's numbers and `jaxcg_status` is a `Status`.
    """
    from scipy.optimize import OptimizeResult

    _warn(hess, hessp, unknown)
    ranges = ranges_of(constraints)
    if np.iscomplexobj(x0):
        raise TypeError("jaxcg.scipy_method needs a real x0; jaxcg.minimize takes complex ones.")
    x = np.array(x0, float).ravel()
    gtol = tol if gtol is None else gtol
    if gtol is not None and not gtol >= 0:
        raise ValueError(f"gtol must be zero or more, not {gtol}.")
    if maxls is not None and not maxls > 0:
        raise ValueError(f"maxls must be positive, not {maxls}.")
    maxiter = max(200 * x.size, MAXITER) if maxiter is None else maxiter
    # The loop tests a `gtol` itself, in the user's `norm`.
    stopping = Stopping(
        None if gtol is None else 0.0, 0.0, np.int32(np.clip(maxiter, 0, UNLIMITED)), UNLIMITED
    )
    rules = Rules(gtol, norm, ftol, xrtol, maxfun, _matrix(hess_inv0, x.size))
    method = _adjusted(method, c1, c2, maxcor, is_dense=hess_inv0 is not None)
    lower, upper = _limits(bounds, x)
    box = None if bounds is None else read_bounds(lower, upper, x, None)
    x = np.clip(x, lower, upper)
    differences = lambda value_at: Differences(value_at, eps, finite_diff_rel_step, lower, upper)
    objective = HostObjective(fun, jac, args, differences)
    visited = [x]
    pairs: collections.deque[Any] = collections.deque(maxlen=maxcor or MAXCOR)

    def after_step(old: State, new: State) -> bool:
        pairs.append((new.x - old.x, new.grad - old.grad))
        visited.extend([np.array(new.x)] if return_all else [])
        with objective.settings():
            return _stops(callback, new)

    flow = HostFlow() if maxls is None else HostFlow(int(maxls) + 1)  # one returns to the best
    with on_the_host():
        algorithm, _, space = algorithm_for(method, x, None, box)
        if ranges and (flat := HostConstraints(ranges, objective, differences, x)).count:
            counts = Constraints(None, flat.count, flat.equalities)
            algorithm = under_constraints(method, algorithm, counts, space, x)
            solver = solver_for(algorithm, allows_restarts(method), stopping._replace(gtol=gtol), x)
            end, more = run_under(flat, solver, objective, x, flow, maxfun, after_step)
        else:
            solver = solver_for(algorithm, allows_restarts(method), stopping, x)
            end = HostRun(solver, objective, rules, flow, after_step).run(x)
            more = {"hess_inv": inverse_hessian(end.state, pairs)}
        status, state, finding, _ = end
        grad = algorithm.space.true_gradient(state.grad, state.x)
    iterations = int(state.iterations)
    message = explain(int(status), finding)
    if status == Status.NO_PROGRESS and objective.takes_differences:
        message += " The gradient is by differences, whose noise can cause this too: give a jac."

    result = OptimizeResult(
        x=np.array(state.x),
        fun=float(state.value),
        jac=np.array(grad),
        nit=iterations,
        nfev=objective.calls,
        njev=objective.gradients,
        status=_CODES.get(status, _OTHER_FAILURE),
        jaxcg_status=status,
        success=status == Status.CONVERGED,
        message=message.replace("max_iterations", "maxiter").replace("max_evaluations", "maxfun"),
        **more,
        **({"allvecs": visited} if return_all else {}),
    )
    if disp:
        print(result.message)
        print(f"Value {result.fun:g}; nit {iterations}, nfev {result.nfev}, njev {result.njev}.")
    return result


def _as_a_name() -> str:
    """`shgo` and lmfit look a method up by `method.lower()`. This is SciPy's name for a function.

    lmfit would silently run Nelder-Mead for a name that is not in its table, so it is put there.
    """
    getattr(sys.modules.get("lmfit.minimizer"), "SCALAR_METHODS", {})["_custom"] = scipy_method
    return "_custom"


scipy_method.lower = _as_a_name  # type: ignore[attr-defined]
