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

import jax
import numpy as np

from jaxcg._base.flow import Carry, Flow, Out
from jaxcg._base.programs import call_compiled
from jaxcg._core.iteration import initial_state, iterate
from jaxcg._core.state import State
from jaxcg._core.status import MESSAGES, Status
from jaxcg._core.stopping import UNLIMITED, Stopping, apply_limits
from jaxcg._solve.method import Method, automatic, check_method
from jaxcg._solve.problem import algorithm_for

# SciPy's own numbers, which programs written for its CG compare with.
_CODES = {Status.CONVERGED: 0, Status.MAX_ITERATIONS: 1, Status.NON_FINITE: 3, Status.STOPPED: 99}
_OTHER_FAILURE = 2
_EPS = np.finfo(float).eps
_STEPS = _EPS ** (1 / 3), _EPS ** (1 / 5)  # these suit differences of second and of fourth order
_MARGIN = 4  # roundings of the value, by which a slope of `gtol` should change it over a step


@dataclasses.dataclass(frozen=True)
class _HostFlow(Flow):
    def loop(
        self, goes_on: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        while goes_on(carry):
            carry = body(carry)
        return carry

    def call(self, function: Callable[..., Out], *args: Any) -> Out:
        return call_compiled(function, *args)

    scalars = call


class _HostObjective:
    """Counts its calls. With no `jac`, uses autodiff on JAX code and differences on any other."""

    def __init__(
        self, fun: Callable[..., Any], jac: Any, args: tuple[Any, ...], eps: Any, relative: Any
    ) -> None:
        self._fun = fun
        self._jac = jac
        self._args = args
        self._eps = eps
        self._relative = relative
        self._wanted_step = 0.0
        self._autodiff: Callable[..., Any] | None = None
        self._extrapolates = False
        self.calls = self.gradients = 0

    def _call(self, x: np.ndarray) -> Any:
        self.calls += 1
        return self._fun(np.array(x), *self._args)

    @staticmethod
    def _number(value: Any) -> np.ndarray:
        if np.size(value) != 1:
            raise ValueError(f"The objective must return a scalar, not shape {np.shape(value)}.")
        return np.asarray(value, float).reshape(())

    def _steps(self, x: np.ndarray) -> Any:
        if self._eps is not None:
            return self._eps
        size = np.maximum(abs(x), 1)
        if self._relative is not None:
            return self._relative * size
        return np.clip(self._wanted_step, _STEPS[0] * size, _STEPS[1] * size)

    def _differences(self, x: np.ndarray) -> np.ndarray:
        steps = self._steps(x)
        grad = self._central(x, steps)
        return (
            (4 * self._central(x, np.divide(steps, 2)) - grad) / 3 if self._extrapolates else grad
        )

    def refine(self, value: float, gtol: float) -> bool:
        """Go over to Richardson's differences of fourth order. False if that changes nothing."""
        if self._jac is not None or self._autodiff is not None or self._extrapolates:
            return False
        self._extrapolates = True
        self._wanted_step = _MARGIN * _EPS * abs(value) / gtol if gtol else 0.0
        return True

    def resolves(self, x: np.ndarray, value: float, gtol: float) -> bool:
        """Whether a slope of `gtol` would show in the gradient, and not be lost to rounding."""
        return not self._extrapolates or bool(
            np.all(np.multiply(gtol, self._steps(x)) >= _EPS * abs(value) / 2)
        )

    def _central(self, x: np.ndarray, steps: Any) -> np.ndarray:
        grad = np.empty_like(x)
        for i, step in enumerate(np.broadcast_to(steps, x.shape)):
            above = x.copy()
            below = x.copy()
            above[i] += step
            below[i] -= step
            grad[i] = (self(above)[0] - self(below)[0]) / (above[i] - below[i])
        return grad

    def _try_autodiff(self, x: np.ndarray) -> None:
        autodiff = jax.value_and_grad(lambda x: self._fun(x, *self._args).reshape(()))
        try:
            compiled = jax.jit(autodiff).lower(x).compile()
        except (TypeError, IndexError):  # JAX gave the value, but some step cannot be traced
            return
        self._autodiff = compiled

    def __call__(self, x: Any) -> tuple[Any, None]:
        return self._number(self._call(x)), None

    def with_grad(self, x: Any) -> tuple[tuple[Any, None], Any]:
        x = np.array(x)
        self.gradients = self.gradients + 1
        if self._autodiff is not None:
            (value, grad) = self._autodiff(x)
            self.calls = self.calls + 1
            return (self._number(value), None), np.asarray(grad, float)
        value = self._call(x)
        if self._jac is not None:
            grad = self._jac(x, *self._args)
        else:
            if self.gradients == 1 and isinstance(value, jax.Array):
                self._try_autodiff(x)
            grad = self._differences(x) if self._autodiff is None else self._autodiff(x)[1]
        if np.size(grad) != x.size:
            raise ValueError(f"jac must return shape {x.shape}, not {np.shape(grad)}.")
        return (self._number(value), None), np.array(grad, float).reshape(x.shape)


def _refuse_or_warn(
    bounds: Any, constraints: Any, hess: Any, hessp: Any, unknown: dict[str, Any]
) -> None:
    from scipy.optimize import OptimizeWarning

    if bounds is not None:
        raise ValueError("jaxcg.scipy_method cannot handle bounds: use method='L-BFGS-B'.")
    if constraints is not None and not (isinstance(constraints, tuple | list) and not constraints):
        raise ValueError("jaxcg.scipy_method cannot handle constraints: use method='SLSQP'.")
    if hess is not None or hessp is not None:
        warnings.warn("jaxcg.scipy_method does not use hess or hessp.", RuntimeWarning, 4)
    if unknown:
        warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 4)


def _with_constants(method: Method, **constants: float | None) -> Method:
    check_method(method)
    if getattr(method.line_search, "trials", 1) > 1:
        raise ValueError(
            "jaxcg.scipy_method calls the objective at one point at a time: use trials=1."
        )
    if given := {name: c for name, c in constants.items() if c is not None}:
        search: Any = method.line_search
        method = dataclasses.replace(method, line_search=dataclasses.replace(search, **given))
    return method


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

    It runs in double precision, on NumPy and JAX objectives alike. The options are those of SciPy's
    CG, with the same defaults for `gtol`, `norm` and `maxiter`, and one more: `method`, a
    `jaxcg.Method`. With no `jac`, a JAX objective is differentiated, and any other gets central
    differences, one after another whatever `workers` is.

    Returns:
        An `OptimizeResult`, whose `status` has SciPy's numbers and `jaxcg_status` is a `Status`.
    """
    from scipy.optimize import OptimizeResult

    _refuse_or_warn(bounds, constraints, hess, hessp, unknown)
    if np.iscomplexobj(x0):
        raise TypeError("jaxcg.scipy_method needs a real x0; jaxcg.minimize takes complex ones.")
    x = np.array(x0, float).ravel()
    flow = _HostFlow()
    gtol = next(t for t in (gtol, tol, 1e-5) if t is not None)
    if not gtol >= 0:
        raise ValueError(f"gtol must be zero or more, not {gtol}.")
    maxiter = 200 * x.size if maxiter is None else maxiter
    objective = _HostObjective(fun, jac, args, eps, finite_diff_rel_step)
    visited = [x]
    stopped = False

    with jax.enable_x64(True):
        algorithm, _ = algorithm_for(_with_constants(method, c1=c1, c2=c2), x, cost=None)
        stopping = Stopping(
            gtol, rtol=0.0, max_iterations=max(maxiter, 0), max_evaluations=UNLIMITED
        )
        state = initial_state(algorithm, objective, x, flow)
        while True:
            met = np.linalg.norm(np.asarray(state.grad), norm) <= gtol
            status = Status(int(apply_limits(state, stopping, bool(met), stopped).status))
            iterations = int(state.iterations)
            ended = status in (Status.CONVERGED, Status.NO_PROGRESS)
            value = float(state.value)
            if ended and objective.refine(value, gtol):
                fresh = initial_state(algorithm, objective, state.x, flow)
                state = fresh._replace(iterations=state.iterations)
                continue
            if ended and not objective.resolves(np.asarray(state.x), value, gtol):
                status = Status.NO_PROGRESS
            if status != Status.RUNNING:
                break
            state, _ = iterate(algorithm, objective, state, UNLIMITED, flow)
            if int(state.iterations) > iterations:
                visited += [np.array(state.x)] if return_all else []
                stopped = _stops(callback, state)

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
