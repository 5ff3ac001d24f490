"""The traced part of `minimize`: it chooses the solver, runs it, and attaches the derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flat import flatten
from jaxcg._base.flow import Flow, Stages
from jaxcg._base.packing import Packing
from jaxcg._base.roles import SOLVER
from jaxcg._base.tree import Tree
from jaxcg._compile.batching import run_in_batches
from jaxcg._compile.objective import trace
from jaxcg._core.constraints.rounds import Duals, Rounds, without_penalty
from jaxcg._core.curvature.dense import Dense, OfSquares
from jaxcg._core.quick.stages import QuickPass
from jaxcg._core.run import recovery
from jaxcg._core.run.loop import Ending, Solver, Start, fresh_start, stages_of
from jaxcg._core.run.stiff import Squares, taking_turns
from jaxcg._core.state import State
from jaxcg._core.status import Finding, Status
from jaxcg._derivatives import kkt
from jaxcg._derivatives.implicit import Aids, Implicit, Reached, attach
from jaxcg._derivatives.unrolled import Unrolled, UnrolledFlow
from jaxcg._solve.bounds import Bounds
from jaxcg._solve.constraints import like_the_constraints
from jaxcg._solve.given import Given
from jaxcg._solve.magnified import magnified, may_underflow
from jaxcg._solve.method import is_automatic
from jaxcg._solve.monitor import UserMonitor
from jaxcg._solve.options import Options
from jaxcg._solve.problem import Problem, map_vectors, prepare, solver_for, without_weak_types
from jaxcg._solve.progress import Bar
from jaxcg._solve.result import ConstrainedResult, Label, Result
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
    problem: Problem, solver: Solver, ending: Ending, derivative: Implicit
) -> Ending:
    stopping = solver.test.stopping
    metric = tree.stop_gradient(solver.algorithm.metric)
    reached = Reached(
        converged=ending.status == Status.CONVERGED.value,
        examined=jnp.asarray(stopping.gtol is None) & (stopping.rtol == 0),
        evaluations=ending.gradient_evaluations + ending.value_evaluations,
        grad=ending.grad,
    )
    path = solver.algorithm.curvature
    if isinstance(path, Dense):
        aids = Aids(None, path.expansion if isinstance(path, OfSquares) else None)
    else:
        aids = Aids(trace(functools.partial(metric.apply, ending.memory, ending.x), ending.x), None)
    point = ending.x, ending.value, ending.aux
    options = _on_packed_vectors(derivative, problem.packing)
    space = solver.algorithm.space
    objective, _ = space.curved(problem.objective, ending.x, ending.grad, jnp.int32(1))
    if problem.constraints is not None:
        parts = objective, problem.constraints, problem.box
        x, value, aux, multipliers = kkt.attach(options, parts, point, ending.duals, reached, aids)
        penalty = ending.duals.penalty._replace(multipliers=multipliers)
        return ending._replace(
            x=x, value=value, aux=aux, duals=ending.duals._replace(penalty=penalty)
        )
    x, value, aux = attach(options, objective, problem.box, point, reached, aids)
    return ending._replace(x=x, value=value, aux=aux)


def _shortcut(problem: Problem, user: Given, options: Options) -> QuickPass | None:
    """For a small fit under the default method and test, whose iterates are not to be seen."""
    is_watched = options.rows is not None or options.progress or user.callback is not None
    is_default = options.stopping.gtol is None and is_automatic(options.method)
    if problem.small_fit is None or is_watched or not is_default:
        return None
    parts = problem.small_fit, problem.box, options.stopping, problem.algorithm.valid
    return QuickPass(*parts, problem.packing)


def _ending(
    problem: Problem, solver: Solver, monitor: UserMonitor, user: Given, options: Options, own: bool
) -> Ending:
    if isinstance(options.derivative, Unrolled):
        flow = UnrolledFlow(options.derivative.iterations)
        return stages_of(solver, problem.objective, fresh_start(problem.x), monitor, flow).run(flow)
    solver, objective, x = tree.stop_gradient((solver, problem.objective, problem.x))
    constraints, fit, box = tree.stop_gradient(
        (problem.constraints, problem.large_fit, problem.box)
    )
    is_dense = isinstance(solver.algorithm.curvature, Dense)

    def stages(start: Start) -> Stages:
        """Only a derivative among many variables needs what the metric has learned."""
        if constraints is None:
            whole = stages_of(solver, objective, start, monitor, Flow())
        else:
            whole = Rounds(solver, objective, constraints, start, monitor, Flow()).stages()
        if fit is not None:
            squares = Squares(fit, problem.packing, box, x)
            whole = taking_turns(whole, squares, solver, objective, monitor)
        if options.derivative is not None and not is_dense:
            return whole
        return whole._replace(result=lambda last: whole.result(last)._replace(memory=None))

    shortcut = _shortcut(problem, user, options)
    return run_in_batches(stages, fresh_start(x), shortcut, in_lockstep=not own)


def _within_range(
    user: Given, x: Tree, bounds: Bounds | None, options: Options
) -> tuple[Given, Options, Callable[[Any], Any]]:
    """The default magnifies tiny residuals. The last of these gives a state as it truly is."""
    chooses = isinstance(options.method.preconditioner, Automatic)
    is_default = options.stopping.gtol is None and not isinstance(options.derivative, Unrolled)
    if not (chooses and is_default and user.constraints is None and may_underflow(user, x)):
        return user, options, lambda state: state
    limit = options.stopping.max_evaluations
    larger = magnified(user, without_weak_types(x), bounds, jnp.asarray(limit > 1))
    stopping = options.stopping._replace(max_evaluations=limit - larger.evaluations)
    return larger.given(user), options._replace(stopping=stopping), larger.undone


def _with_multipliers(result: Result, user: Given, duals: Duals | None) -> Result:
    """There are no `duals` if the user's functions return no constraint."""
    shapes = jax.eval_shape(lambda: user.constraints(result.x, user.data))  # type: ignore[misc]
    nothing = flatten(result.x)[:0], jnp.int32(0)
    flat, worst = nothing if duals is None else (duals.penalty.multipliers, duals.worst)
    multipliers = like_the_constraints(flat, shapes)
    return ConstrainedResult(**vars(result), multipliers=multipliers, _worst=worst)


def solve(
    user: Given, x: Tree, bounds: Bounds | None, options: Options, own_batch: bool = False
) -> Solved:
    """The result holds the variables alone. `own_batch` is true within `minimize_batch`."""
    derivative = options.derivative
    method = options.method
    if isinstance(derivative, Unrolled) and user.constraints is not None:
        raise ValueError(
            "Unrolled cannot be used with equality or inequality. The default, Implicit(), gives "
            "the derivatives of the solution and of its multipliers."
        )
    if isinstance(derivative, Unrolled) and isinstance(method.preconditioner, Automatic):
        method = dataclasses.replace(method, preconditioner=None)
    user, options, shown = _within_range(user, x, bounds, options)
    problem = prepare(method, user, x, bounds, limits=options.stopping)
    solver = _solver(problem, options)
    watched = shown if problem.constraints is None else without_penalty
    monitor = _monitor(problem, solver, user, options, watched)
    ending = _ending(problem, solver, monitor, user, options, own_batch)
    if isinstance(derivative, Implicit):
        ending = _with_derivatives(problem, solver, ending, derivative)
    ending = shown(ending)
    result = Result(
        x=problem.packing.unpack(ending.x),
        value=ending.value,
        grad=problem.packing.unpack(solver.algorithm.space.true_gradient(ending.grad, ending.x)),
        aux=ending.aux,
        status=ending.status,
        iterations=ending.iterations,
        gradient_evaluations=ending.gradient_evaluations,
        value_evaluations=ending.value_evaluations,
        history=ending.log,
        _metric=Label(solver.algorithm.metric.name),
    )
    if user.constraints is not None:
        result = _with_multipliers(result, user, ending.duals)
    return result, jnp.where(problem.fault == Finding.NONE.value, ending.finding, problem.fault)
