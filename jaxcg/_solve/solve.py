"""The traced part of `minimize`: it chooses the solver, runs it, and attaches the derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import Flow
from jaxcg._base.packing import Packing
from jaxcg._base.roles import SOLVER
from jaxcg._base.tree import Tree
from jaxcg._compile.batching import chunked_under_vmap
from jaxcg._compile.objective import trace
from jaxcg._core.curvature.dense import OfSquares
from jaxcg._core.run import recovery
from jaxcg._core.run.loop import Run, Solver, run
from jaxcg._core.state import State, evaluations
from jaxcg._core.status import Finding, Status
from jaxcg._derivatives.implicit import Aids, Ending, Implicit, attach
from jaxcg._derivatives.unrolled import Unrolled, UnrolledFlow
from jaxcg._solve.bounds import Bounds
from jaxcg._solve.given import Given
from jaxcg._solve.magnified import magnified, may_underflow
from jaxcg._solve.monitor import UserMonitor
from jaxcg._solve.options import Options
from jaxcg._solve.problem import Problem, map_vectors, prepare, solver_for, without_weak_types
from jaxcg._solve.progress import Bar
from jaxcg._solve.result import Label, Result
from jaxcg.precondition import Automatic

Solved = tuple[Result, Array]  # with the last `Finding` of the default test


def _solver(problem: Problem, options: Options) -> Solver:
    """The stopping test, and the way to recover when a point fails it."""
    may_restart = problem.may_restart and not isinstance(options.derivative, Unrolled)
    solver = solver_for(problem.algorithm, may_restart, options.stopping, problem.x)
    if isinstance(options.derivative, Unrolled):  # the iterates are the result
        return solver._replace(recover=recovery.unchanged)
    return solver


def _monitor(
    problem: Problem, solver: Solver, user: Given, options: Options, shown: Callable[[State], State]
) -> UserMonitor:
    def as_step_gives_it(state: State) -> Any:
        assert user.callback is not None
        state = map_vectors(problem.packing.unpack, state)
        wrapped = solver.algorithm.metric is not problem.algorithm.metric
        memory = state.pairs.inner if wrapped else state.pairs
        return user.callback(state._replace(pairs=memory), user.data)

    callback = None if user.callback is None else as_step_gives_it
    return UserMonitor(options.rows, callback, Bar("it") if options.progress else None, shown)


def _on_packed_vectors(derivative: Implicit, packing: Packing) -> Implicit:
    """A user's linear solver sees the user's own leaves."""
    if (solver := derivative.solver) is None:
        return derivative

    def solve_packed(matvec: Callable[[Tree], Tree], b: Tree) -> Tree:
        unpacked = lambda v: packing.unpack(matvec(packing.pack(v)))
        return packing.pack(SOLVER.vector(functools.partial(solver, unpacked), packing.unpack(b)))

    return dataclasses.replace(derivative, solver=solve_packed)


def _with_derivatives(
    problem: Problem, solver: Solver, state: State, derivative: Implicit
) -> State:
    stopping = solver.test.stopping
    metric = tree.stop_gradient(solver.algorithm.metric)
    ending = Ending(
        converged=state.status == Status.CONVERGED.value,
        examined=jnp.asarray(stopping.gtol is None) & (stopping.rtol == 0),
        evaluations=evaluations(state),
        grad=state.grad,
    )
    inverse = trace(functools.partial(metric.apply, state.pairs, state.x), state.x)
    path = solver.algorithm.curvature
    aids = Aids(inverse, path.expansion if isinstance(path, OfSquares) else None)
    point = state.x, state.value, state.aux
    options = _on_packed_vectors(derivative, problem.packing)
    space = solver.algorithm.space
    objective, _ = space.curved(problem.objective, state.x, state.grad, jnp.int32(1))
    x, value, aux = attach(options, objective, problem.box, point, ending, aids)
    return state._replace(x=x, value=value, aux=aux)


def _within_range(
    user: Given, x: Tree, bounds: Bounds | None, options: Options
) -> tuple[Given, Options, Callable[[State], State]]:
    """The default magnifies tiny residuals. The last of these gives a state as it truly is."""
    is_automatic = isinstance(options.method.preconditioner, Automatic)
    is_default = options.stopping.gtol is None and not isinstance(options.derivative, Unrolled)
    if not (is_automatic and is_default and may_underflow(user, x)):
        return user, options, lambda state: state
    limit = options.stopping.max_evaluations
    larger = magnified(user, without_weak_types(x), bounds, jnp.asarray(limit > 1))
    stopping = options.stopping._replace(max_evaluations=limit - larger.evaluations)
    return larger.given(user), options._replace(stopping=stopping), larger.undone


def solve(
    user: Given,
    x: Tree,
    bounds: Bounds | None,
    options: Options,
    call: Callable[[Callable[[], Run]], Run],
) -> Solved:
    """The result holds the variables alone. `call` makes a run that needs no derivative."""
    derivative = options.derivative
    method = options.method
    if isinstance(derivative, Unrolled) and isinstance(method.preconditioner, Automatic):
        method = dataclasses.replace(method, preconditioner=None)
    user, options, shown = _within_range(user, x, bounds, options)
    problem = prepare(method, user, x, bounds, limits=options.stopping)
    solver = _solver(problem, options)
    monitor = _monitor(problem, solver, user, options, shown)
    if isinstance(derivative, Unrolled):
        flow = UnrolledFlow(derivative.iterations)
        state, check, history = run(solver, problem.objective, problem.x, monitor, flow)
    else:
        fixed, objective, x = tree.stop_gradient((solver, problem.objective, problem.x))
        state, check, history = call(lambda: run(fixed, objective, x, monitor, Flow()))
    if isinstance(derivative, Implicit):
        state = _with_derivatives(problem, solver, state, derivative)
    state = shown(state)
    result = Result(
        x=problem.packing.unpack(state.x),
        value=state.value,
        grad=problem.packing.unpack(solver.algorithm.space.true_gradient(state.grad, state.x)),
        aux=state.aux,
        status=state.status,
        iterations=state.iterations,
        gradient_evaluations=state.gradient_evaluations,
        value_evaluations=state.value_evaluations,
        history=history,
        _metric=Label(solver.algorithm.metric.name),
    )
    return result, jnp.where(problem.fault == Finding.NONE.value, check.finding, problem.fault)


solve_alone = functools.partial(solve, call=chunked_under_vmap)
