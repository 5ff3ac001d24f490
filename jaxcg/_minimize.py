"""`minimize`, the front door."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _implicit, _objective, _progress, precondition
from jaxcg._compile import call_compiled
from jaxcg._flow import Flow
from jaxcg._implicit import Implicit
from jaxcg._iteration import UNLIMITED
from jaxcg._method import Method, check_method, prepare
from jaxcg._result import Result
from jaxcg._run import Stopping, run
from jaxcg._state import State
from jaxcg._status import Status
from jaxcg._tree import Scalar, Tree
from jaxcg._unrolled import Unrolled, UnrolledFlow


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    args: Any = (),
    *,
    method: Method = Method(),
    gtol: Scalar | None = None,
    rtol: Scalar = 0.0,
    max_iterations: int | Array = 20_000,
    max_evaluations: int | Array | None = None,
    has_aux: bool = False,
    history: bool = False,
    callback: Callable[[State], Any] | None = None,
    progress: bool = False,
    derivative: Implicit | Unrolled = Implicit(),
) -> Result:
    """Minimise `fun(x, *args)` from `x0` by nonlinear conjugate gradients.

    The run has converged when `max|grad| <= max(gtol, rtol * max|first grad|)`. It is compiled on
    the first call, and as with `jax.jit`, what `fun` reads from outside its arguments is fixed
    then. It works under `jit`, `vmap` and `grad`, and failure is a status, never an exception.

    Args:
        fun: Returns a real scalar, or `(scalar, aux)` with `has_aux`.
        x0: Any pytree. Leaves that are not floating are carried along.
        args: A tuple of further arguments of `fun`. Anything else is taken as one argument.
        method: The beta rule, line search, restart rule and preconditioner.
        gtol: Met to the letter, or the run is no success. By default 1e-8, or 1e-6 in float32,
            times the first gradient if that is below one; and a run that can go no further has
            also converged if its gradient is as small as rounding allows.
        rtol: The tolerance relative to the first gradient.
        max_iterations: The limit on steps.
        max_evaluations: The limit on calls of `fun`, with and without a gradient together.
        has_aux: Whether `fun` returns a pair.
        history: Record every iteration in `Result.history`.
        callback: Traced, and called with the `State` after each iteration. True stops the run.
        progress: Show a tqdm bar, from inside `jit` too.
        derivative: How `jax.grad` and `jax.jvp` see the result.

    Returns:
        The best point reached, with a status that says whether it is a solution.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(2))
        >>> print(result.success, result.x.round(4))
        True [2. 2.]
    """
    check_method(method)
    if not isinstance(derivative, Implicit | Unrolled):
        raise TypeError(
            f"derivative must be jaxcg.Implicit(...) or jaxcg.Unrolled(n), not {derivative!r}."
        )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the state, not {callback!r}.")
    if progress:
        _progress.check_available()
    stopping = _stopping(gtol, rtol, max_iterations, max_evaluations, derivative)
    if history and isinstance(stopping.max_iterations, jax.core.Tracer):
        raise TypeError(
            "history=True needs a max_iterations that is not traced, to size its arrays."
        )
    rows = int(stopping.max_iterations) if history else None
    x, carried = _objective.split(x0)
    problem = fun, x, carried, _objective.as_arguments(args), bool(has_aux)
    result = call_compiled(
        _solve, method, problem, stopping, rows, callback, bool(progress), derivative
    )
    return (
        result
        if carried is None
        else Result(**vars(result) | {"x": _objective.merge(result.x, carried)})
    )


def _limit(name: str, limit: Any) -> Any:
    if isinstance(limit, jax.core.Tracer):
        return limit.astype(jnp.int32)
    if limit != limit or (abs(limit) < UNLIMITED and limit != int(limit)):
        raise ValueError(f"{name} must be a whole number, not {limit}.")
    return np.int32(max(min(limit, UNLIMITED), -1))


def _stopping(
    gtol: Any, rtol: Any, max_iterations: Any, max_evaluations: Any, derivative: Any
) -> Stopping:
    given = Stopping(
        gtol, rtol, max_iterations, UNLIMITED if max_evaluations is None else max_evaluations
    )
    for name, number in zip(Stopping._fields, given, strict=True):
        is_number = isinstance(number, numbers.Real) or getattr(number, "shape", None) == ()
        if not is_number and (name, number) != ("gtol", None):
            raise TypeError(f"{name} must be a number, not {number!r}.")
    given = Stopping(
        *(n if n is None or isinstance(n, jax.core.Tracer) else float(n) for n in given)
    )
    for holds, words in given.conditions():
        if holds is False:
            raise ValueError(f"minimize needs {words}.")
    iterations = _limit("max_iterations", given.max_iterations)
    if isinstance(derivative, Unrolled):
        smaller = jnp.minimum if isinstance(iterations, jax.core.Tracer) else np.minimum
        iterations = smaller(iterations, np.int32(derivative.iterations))
    return given._replace(
        max_iterations=iterations, max_evaluations=_limit("max_evaluations", given.max_evaluations)
    )


def _solve(
    method: Method,
    problem: tuple[Callable[..., Any], Tree, Tree, tuple[Any, ...], bool],
    stopping: Stopping,
    rows: int | None,
    callback: Callable[[State], Any] | None,
    progress: bool,
    derivative: Implicit | Unrolled,
) -> Result:
    method, objective, x = prepare(method, *problem)

    def watch(state: State) -> Any:
        return (
            None
            if callback is None
            else callback(state._replace(x=_objective.merge(state.x, problem[2])))
        )

    if isinstance(derivative, Unrolled):
        flow = UnrolledFlow(derivative.iterations)
        state, history = run(method, objective, x, stopping, rows, watch, progress, flow)
        (x, value, aux), grad = (state.x, state.value, state.aux), state.grad
    else:
        fixed, start = lax.stop_gradient((objective, x))
        state, history = lax.stop_gradient(
            run(method, fixed, start, stopping, rows, watch, progress, Flow())
        )
        inverse = _objective.trace(
            functools.partial(precondition._solve, method.preconditioner, state.pairs), x
        )
        point, grad = (state.x, state.value, state.aux), state.grad
        x, value, aux = _implicit.attach(
            derivative, objective, point, state.status == Status.CONVERGED, inverse
        )
    counts = state.iterations, state.gradient_evaluations, state.value_evaluations
    return Result(x, value, grad, aux, state.status, *counts, history)
