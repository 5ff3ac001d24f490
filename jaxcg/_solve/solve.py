"""The traced part of `minimize`: the run, and the derivatives that are attached to its result."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcg import restart
from jaxcg._base import tree, variables
from jaxcg._base.batching import chunked_under_vmap
from jaxcg._base.flow import Flow
from jaxcg._base.objective import trace
from jaxcg._base.packing import Packing
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.state import State
from jaxcg._core.status import Status
from jaxcg._derivatives import active_set
from jaxcg._derivatives.implicit import Implicit, attach
from jaxcg._derivatives.unrolled import Unrolled, UnrolledFlow
from jaxcg._solve.bounds import Bounds
from jaxcg._solve.loop import Run, run
from jaxcg._solve.options import Options
from jaxcg._solve.problem import Problem, map_vectors, prepare
from jaxcg._solve.result import Label, Result
from jaxcg.precondition import Automatic
from jaxcg.precondition._rescaled import Rescaled

LARGEST_RESCALED = 4000  # variables in plain CG; beyond, units would cost memory and time

Solved = tuple[Result, Array]  # with the last `Finding` of the default test


def _borrows_units(algorithm: Algorithm, x: Tree, options: Options) -> bool:
    """Whether to make room for units in a metric whose stored state has none.

    A paper's method is never rescaled, since its restarts are its own. Nor is a user's metric.
    """
    metric = algorithm.metric
    plain = metric.is_contraction and tree.size(x) <= LARGEST_RESCALED
    return (
        options.stopping.gtol is None
        and isinstance(options.derivative, Implicit)
        and isinstance(options.method.restart, restart.Adaptive)
        and not algorithm.rescales
        and (metric.learns or plain)
    )


def _on_packed_vectors(derivative: Implicit, packing: Packing) -> Implicit:
    """A user's linear solver sees the user's own leaves."""
    if (solver := derivative.solver) is None:
        return derivative

    def solve_packed(matvec: Callable[[Tree], Tree], b: Tree) -> Tree:
        unpacked = lambda v: packing.unpack(matvec(packing.pack(v)))
        return packing.pack(solver(unpacked, packing.unpack(b)))

    return dataclasses.replace(derivative, solver=solve_packed)


def _with_implicit_derivatives(problem: Problem, options: Options, derivative: Implicit) -> Run:
    algorithm, objective, x, packing = problem
    fixed = tree.stop_gradient((algorithm, objective, x))
    ended = chunked_under_vmap(run, *fixed, options, Flow())
    state = ended.state
    inverse: Callable[[Tree], Tree] = functools.partial(fixed[0].metric.apply, state.pairs)
    active = None
    if algorithm.box.bounded:
        active = active_set.active_set(algorithm.box, state.x, state.grad)
        objective = active_set.on_the_face(objective, active)
        inverse = active_set.restricted(inverse, active)
    x, value, aux = attach(
        _on_packed_vectors(derivative, packing),
        objective,
        (state.x, state.value, state.aux),
        converged=state.status == Status.CONVERGED.value,
        precondition=trace(inverse, x),
    )
    x = x if active is None else active_set.following_bounds(x, active)
    return ended._replace(state=state._replace(x=x, value=value, aux=aux))


def solve(
    fun: Callable[..., Any],
    x: Tree,
    carried: Tree,
    args: tuple[Any, ...],
    bounds: Bounds | None,
    options: Options,
) -> Solved:
    """The result holds the variables alone."""
    derivative = options.derivative
    method = options.method
    if isinstance(derivative, Unrolled) and isinstance(method.preconditioner, Automatic):
        method = dataclasses.replace(method, preconditioner=None)  # the iterates are the result
    problem = prepare(method, fun, x, carried, args, options.has_aux, bounds)
    algorithm, objective, x, packing = problem
    borrows = _borrows_units(algorithm, x, options)
    if borrows:
        algorithm = dataclasses.replace(algorithm, metric=Rescaled(algorithm.metric), rescales=True)
    if (callback := options.callback) is not None:

        def as_step_gives_it(state: State) -> Any:
            state = map_vectors(packing.unpack, state)
            memory = state.pairs.inner if borrows else state.pairs
            return callback(state._replace(x=variables.merge(state.x, carried), pairs=memory))

        options = options._replace(callback=as_step_gives_it)

    if isinstance(derivative, Unrolled):
        algorithm = dataclasses.replace(algorithm, rescales=False)
        ended = run(algorithm, objective, x, options, UnrolledFlow(derivative.iterations))
    else:
        ended = _with_implicit_derivatives(
            problem._replace(algorithm=algorithm), options, derivative
        )
    state = ended.state
    result = Result(
        x=packing.unpack(state.x),
        value=state.value,
        grad=packing.unpack(state.grad),
        aux=state.aux,
        status=state.status,
        iterations=state.iterations,
        gradient_evaluations=state.gradient_evaluations,
        value_evaluations=state.value_evaluations,
        history=ended.history,
        _metric=Label(algorithm.metric.name),
    )
    return result, ended.watch.finding
