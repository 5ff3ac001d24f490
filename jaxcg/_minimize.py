"""`minimize`, the front door."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxcg import _implicit, _objective, _options, precondition
from jaxcg._compile import call_compiled
from jaxcg._flow import Flow
from jaxcg._implicit import Implicit
from jaxcg._kernel import kernel
from jaxcg._method import Method, prepare
from jaxcg._options import Options
from jaxcg._result import Result
from jaxcg._run import run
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
    options = _options.checked(
        method=method,
        gtol=gtol,
        rtol=rtol,
        max_iterations=max_iterations,
        max_evaluations=max_evaluations,
        has_aux=has_aux,
        history=history,
        callback=callback,
        progress=progress,
        derivative=derivative,
    )
    x, carried = _objective.split(x0)
    result = call_compiled(solve, fun, x, carried, _objective.as_arguments(args), options)
    return (
        result
        if carried is None
        else dataclasses.replace(result, x=_objective.merge(result.x, carried))
    )


def solve(
    fun: Callable[..., Any], x: Tree, carried: Tree, args: tuple[Any, ...], options: Options
) -> Result:
    """The traced part of `minimize`. The result's `x` holds the variables alone."""
    method, objective, x = prepare(options.method, fun, x, carried, args, options.has_aux)
    callback, derivative = options.callback or (lambda _: None), options.derivative
    options = options._replace(
        method=method,
        callback=lambda state: callback(state._replace(x=_objective.merge(state.x, carried))),
    )
    if isinstance(derivative, Unrolled):
        state, history = run(objective, x, options, UnrolledFlow(derivative.iterations))
        x, value, aux = state.x, state.value, state.aux
    else:
        fixed, start = lax.stop_gradient((objective, x))
        state, history = lax.stop_gradient(kernel(run, fixed, start, options, Flow()))
        inverse = _objective.trace(
            functools.partial(precondition._solve, method.preconditioner, state.pairs), x
        )
        point, converged = (state.x, state.value, state.aux), state.status == Status.CONVERGED.value
        x, value, aux = _implicit.attach(derivative, objective, point, converged, inverse)
    counts = state.iterations, state.gradient_evaluations, state.value_evaluations
    return Result(x, value, state.grad, aux, state.status, *counts, history)
