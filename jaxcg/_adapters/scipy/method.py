"""A `method` for `scipy.optimize.minimize`.

The loops run in Python and call the objective directly, so it may be any code at all, and its
exceptions reach the caller. The arithmetic between its calls is the compiled iteration.
"""

import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg._adapters.scipy.differences import Differences
from jaxcg._adapters.scipy.flow import HostFlow, on_the_host
from jaxcg._adapters.scipy.objective import HostObjective
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.iteration import initial_state, iterate
from jaxcg._core.messages import MESSAGES
from jaxcg._core.state import State
from jaxcg._core.status import Status
from jaxcg._core.stopping import UNLIMITED, Stopping, apply_limits
from jaxcg._solve.bounds import Bounds, read_bounds
from jaxcg._solve.method import Method, automatic, check_method
from jaxcg._solve.problem import algorithm_for

# SciPy's own numbers, which programs written for its CG compare with.
_CODES = {Status.CONVERGED: 0, Status.MAX_ITERATIONS: 1, Status.NON_FINITE: 3, Status.STOPPED: 99}
_OTHER_FAILURE = 2
DEFAULT_GTOL = 1e-5


def _refuse_or_warn(constraints: Any, hess: Any, hessp: Any, unknown: dict[str, Any]) -> None:
    from scipy.optimize import OptimizeWarning

    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError("jaxcg.scipy_method cannot handle constraints: use method='SLSQP'.")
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
        lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in bounds]
        upper = [np.inf if high is None else np.asarray(high).item() for _, high in bounds]
    if {np.size(lower), np.size(upper)} - {1, x.size}:
        raise ValueError(f"bounds has {np.size(lower)} entries, and x0 has {x.size}.")
    zeros = np.zeros_like(x)
    return zeros + np.ravel(lower), zeros + np.ravel(upper)


def _algorithm(
    method: Method, x: np.ndarray, bounds: Bounds | None, **constants: float | None
) -> Algorithm:
    check_method(method)
    if getattr(method.line_search, "trials", 1) > 1:
        raise ValueError(
            "jaxcg.scipy_method calls the objective at one point at a time: use trials=1."
        )
    if given := {name: c for name, c in constants.items() if c is not None}:
        search: Any = method.line_search
        method = dataclasses.replace(method, line_search=dataclasses.replace(search, **given))
    with on_the_host():
        return algorithm_for(method, x, None, bounds)[0]


def _has_a_better_gradient(
    objective: HostObjective, state: State, first_value: float, gtol: float
) -> bool:
    """When a run ends, see whether its gradient deserves a doubt, and if so improve it."""
    value = float(state.value)
    if objective.drops_a_false_trace(state.x, value, first_value):
        return True
    if objective.takes_differences and not objective.differences.refined:
        objective.differences.refine(value, gtol)
        return True
    return False


def _as_resolved(
    objective: HostObjective, state: State, status: Status, gtol: float | None
) -> Status:
    """No success on differences whose rounding would hide a slope of `gtol`.

    In single precision that is the rule and not the exception. So unless the user gave a `gtol`,
    a gradient that is all rounding will do, provided that the curvature stands clear of it.
    """
    if not objective.takes_differences:
        return status
    resolution = objective.differences.resolution(state.x, float(state.value))
    if np.all(resolution <= (DEFAULT_GTOL if gtol is None else gtol)):
        return status
    single = objective.eps > np.finfo(float).eps
    if gtol is None and single:
        objective.with_grad(state.x)
        if objective.differences.curved and np.all(
            abs(objective.differences.projected(state.grad, state.x)) <= 8 * resolution
        ):
            return Status.CONVERGED
    return Status.NO_PROGRESS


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
    method: Method = automatic(),
    **unknown: Any,
) -> Any:
    """Pass as `scipy.optimize.minimize(fun, x0, jac=..., method=jaxcg.scipy_method)`.

    The solver works in double precision, and calls `fun` under your own JAX settings. The options
    are those of SciPy's CG, with the same defaults for `gtol`, `norm` and `maxiter`, and one more:
    `method`, a `jaxcg.Method`. It also takes `bounds`, in either of SciPy's forms. With no `jac`,
    a JAX objective is differentiated, and any other gets central differences, one after another
    whatever `workers` is.

    Returns:
        An `OptimizeResult`, whose `status` has SciPy's numbers and `jaxcg_status` is a `Status`.
    """
    from scipy.optimize import OptimizeResult

    _refuse_or_warn(constraints, hess, hessp, unknown)
    if np.iscomplexobj(x0):
        raise TypeError("jaxcg.scipy_method needs a real x0; jaxcg.minimize takes complex ones.")
    x = np.array(x0, float).ravel()
    given_gtol = tol if gtol is None else gtol
    gtol = DEFAULT_GTOL if given_gtol is None else given_gtol
    if not gtol >= 0:
        raise ValueError(f"gtol must be zero or more, not {gtol}.")
    if maxiter is None:  # as in SciPy's CG and L-BFGS-B
        maxiter = 200 * x.size if bounds is None else max(200 * x.size, 15_000)
    stopping = Stopping(float(gtol), 0.0, np.int32(np.clip(maxiter, 0, UNLIMITED)), UNLIMITED)
    lower, upper = _limits(bounds, x)
    checked = None if bounds is None else read_bounds(lower, upper, x, None)
    x = np.clip(x, lower, upper)
    algorithm = _algorithm(method, x, checked, c1=c1, c2=c2)
    objective = HostObjective(
        fun,
        jac,
        args,
        lambda value_at: Differences(value_at, eps, finite_diff_rel_step, lower, upper),
    )
    flow = HostFlow()
    visited = [x]
    stopped = False

    objective.start(x)
    state = initial_state(algorithm, objective, x, flow)
    first_value = float(state.value)
    while not stopped:
        met = np.linalg.norm(objective.differences.projected(state.grad, state.x), norm) <= gtol
        status = Status(int(flow.call(apply_limits, state, stopping, met, False).status))
        if status == Status.RUNNING:
            before = state.iterations
            state, _ = iterate(algorithm, objective, state, UNLIMITED, flow)
            if state.iterations > before:
                visited += [np.array(state.x)] if return_all else []
                stopped = _stops(callback, state)
            continue
        if status not in (Status.CONVERGED, Status.NO_PROGRESS):
            break
        if not _has_a_better_gradient(objective, state, first_value, gtol):
            status = _as_resolved(objective, state, status, given_gtol)
            if status == Status.CONVERGED or not objective.goes_to_double(state.x, first_value):
                break
        state = initial_state(algorithm, objective, state.x, flow)._replace(
            iterations=state.iterations
        )
    status = Status.STOPPED if stopped else status
    iterations = int(state.iterations)

    result = OptimizeResult(
        x=np.array(state.x),
        fun=float(state.value),
        jac=np.array(state.grad),
        nit=iterations,
        nfev=objective.calls,
        njev=objective.gradients,
        status=_CODES.get(status, _OTHER_FAILURE),
        jaxcg_status=status,
        success=status == Status.CONVERGED,
        message=MESSAGES[status].replace("max_iterations", "maxiter"),
        **({"allvecs": visited} if return_all else {}),
    )
    if disp:
        print(result.message)
        print(f"Value {result.fun:g}; nit {iterations}, nfev {result.nfev}, njev {result.njev}.")
    return result
