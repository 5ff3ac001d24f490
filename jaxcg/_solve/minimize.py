"""`minimize`, the front door."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxcg import restart
from jaxcg._base import tree, variables
from jaxcg._base.flow import Flow
from jaxcg._base.kernel import kernel
from jaxcg._base.objective import trace
from jaxcg._base.packing import Packing
from jaxcg._base.programs import call_compiled
from jaxcg._base.tree import Scalar, Tree
from jaxcg._base.warn import check_narrowing
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.state import State
from jaxcg._core.status import Status
from jaxcg._derivatives.implicit import Implicit, attach
from jaxcg._derivatives.unrolled import Unrolled, UnrolledFlow
from jaxcg._solve.loop import run
from jaxcg._solve.method import Method, automatic
from jaxcg._solve.options import Options, check_options
from jaxcg._solve.problem import map_vectors, prepare
from jaxcg._solve.result import Label, Result, with_finding
from jaxcg.precondition import Automatic
from jaxcg.precondition._rescaled import Rescaled

LARGEST_RESCALED = 4000  # variables in plain CG; beyond, units would cost memory and time


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    args: Any = (),
    *,
    method: Method = automatic(),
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
        method: The beta rule, line search, restart rule and preconditioner. The default learns
            the problem's scale where memory allows. `Method()` is plain CG.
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
    options = check_options(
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
    x, carried = variables.split(x0)
    args = variables.as_arguments(args)
    check_narrowing("args", args)
    result, finding = call_compiled(solve, fun, x, carried, args, options)
    if carried is not None:
        result = dataclasses.replace(result, x=variables.merge(result.x, carried))
    return with_finding(result, finding)


def _for_derivative(method: Method, derivative: Implicit | Unrolled) -> Method:
    """Unrolled iterations are themselves the result, so the default leaves them plain CG."""
    if isinstance(derivative, Unrolled) and isinstance(method.preconditioner, Automatic):
        return dataclasses.replace(method, preconditioner=None)
    return method


def _lends_units(method: Method, algorithm: Algorithm, x: Tree, options: Options) -> bool:
    """Whether to let the default test rescale a metric that has no room for units in its state.

    A paper's method is never rescaled: its restarts are its own.
    """
    return (
        options.stopping.gtol is None
        and isinstance(options.derivative, Implicit)
        and isinstance(method.restart, restart.Adaptive)
        and not algorithm.rescales
        and (
            algorithm.metric.learns
            or (algorithm.metric.is_contraction and tree.size(x) <= LARGEST_RESCALED)
        )
    )


def _on_packed_vectors(derivative: Implicit, packing: Packing) -> Implicit:
    """A user's linear solver sees the user's own leaves."""
    if (solver := derivative.solver) is None:
        return derivative

    def solve_packed(matvec: Callable[[Tree], Tree], b: Tree) -> Tree:
        unpacked = lambda v: packing.unpack(matvec(packing.pack(v)))
        return packing.pack(solver(unpacked, packing.unpack(b)))

    return dataclasses.replace(derivative, solver=solve_packed)


def solve(
    fun: Callable[..., Any], x: Tree, carried: Tree, args: tuple[Any, ...], options: Options
) -> tuple[Result, Array]:
    """The traced part of `minimize`: a result that holds the variables alone, and a `Finding`."""
    derivative = options.derivative
    method = _for_derivative(options.method, derivative)
    algorithm, objective, x, packing = prepare(method, fun, x, carried, args, options.has_aux)
    lent_units = _lends_units(method, algorithm, x, options)
    if lent_units:
        algorithm = dataclasses.replace(algorithm, metric=Rescaled(algorithm.metric), rescales=True)
    if (callback := options.callback) is not None:

        def with_users_leaves(state: State) -> Any:
            state = map_vectors(packing.unpack, state)
            state = state._replace(pairs=state.pairs.inner) if lent_units else state
            return callback(state._replace(x=variables.merge(state.x, carried)))

        options = options._replace(callback=with_users_leaves)

    if isinstance(derivative, Unrolled):
        algorithm = dataclasses.replace(algorithm, rescales=False)
        state, history, watch, _ = run(
            algorithm, objective, x, options, UnrolledFlow(derivative.iterations)
        )
        point = (state.x, state.value, state.aux)
    else:
        fixed, start = lax.stop_gradient((objective, x))
        state, history, watch, _ = lax.stop_gradient(
            kernel(run, algorithm, fixed, start, options, Flow())
        )
        point = attach(
            _on_packed_vectors(derivative, packing),
            objective,
            (state.x, state.value, state.aux),
            converged=state.status == Status.CONVERGED.value,
            precondition=trace(functools.partial(algorithm.metric.apply, state.pairs), x),
        )
    x, value, aux = point
    result = Result(
        x=packing.unpack(x),
        value=value,
        grad=packing.unpack(state.grad),
        aux=aux,
        status=state.status,
        iterations=state.iterations,
        gradient_evaluations=state.gradient_evaluations,
        value_evaluations=state.value_evaluations,
        history=history,
        _metric=Label(algorithm.metric.name),
    )
    return result, watch.finding
