"""The run: start; then iterate until a check is due, examine, and recover."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import Flow, Stages, only_if
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.run.checks import Check, GradientTest, is_stationary
from jaxcg._core.run.iteration import Iteration, initial_state, iterate
from jaxcg._core.run.recovery import Recovery
from jaxcg._core.state import State
from jaxcg._core.status import Status, is_running


class Solver(NamedTuple):
    """All that is chosen before a run. The algorithm holds the space and the metric."""

    algorithm: Algorithm
    test: GradientTest
    recover: Recovery


class Monitor(Protocol):
    """Sees a run, keeps a `log` of it, and may stop it."""

    def start(self, state: State) -> Any: ...
    def after_step(self, log: Any, old: State, new: State, done: Iteration) -> Any: ...
    def after_check(self, log: Any, state: State) -> Any: ...
    def stops(self, state: State) -> Array | bool: ...
    def end(self, state: State) -> None: ...


class Run(NamedTuple):
    state: State
    check: Check
    log: Any


class Start(NamedTuple):
    """Where a run begins, and what has been done on the way there."""

    x: Tree
    first_value: Array
    first_norm: Array
    iterations: Array
    evaluations: Array


def fresh_start(x: Tree) -> Start:
    lowest = jnp.full((), -jnp.inf, tree.scalar_dtype(x))
    return Start(x, lowest, lowest, jnp.int32(0), jnp.int32(0))


class Ending(NamedTuple):
    """What is kept of a run."""

    x: Tree
    value: Array
    grad: Tree
    aux: Any
    status: Array
    iterations: Array
    gradient_evaluations: Array
    value_evaluations: Array
    finding: Array  # of the last check
    log: Any = None
    memory: Any = None  # the metric's
    duals: Any = None  # of the constraints


def _concluded(solver: Solver, state: State, check: Check, report: Any) -> tuple[State, Check]:
    algorithm, test, recover = solver
    state, check = test.conclude(algorithm, state, check, report)
    state = test.limit(recover(algorithm, state, report))
    return state, test.next_check(algorithm, state, check, report)


def _checked(
    solver: Solver, objective: Objective, state: State, check: Check, flow: Flow
) -> tuple[State, Check]:
    """Examine the point if the check is due, and recover if it fails."""
    report = solver.test.examine(solver.algorithm, objective, state, check, flow)
    return flow.call(_concluded, solver, state, check, report)


def _begun(solver: Solver, state: State) -> tuple[State, Check]:
    state = solver.test.limit(state)
    return state, solver.test.first_check(state)


def start(solver: Solver, state: State, monitor: Monitor, flow: Flow) -> Run:
    """A run that has not yet taken a step from `state`."""
    state, check = flow.call(_begun, solver, state)
    return Run(state, check, monitor.start(state))


def _after_step(
    solver: Solver, old: State, new: State, check: Check, stops: Array | bool
) -> tuple[State, Check]:
    new = solver.test.limit(new, stops)
    due = is_running(old.status) & solver.test.is_due(solver.algorithm, new, check)
    # `Unrolled` takes a step, of no length, before a check that is already due.
    return new, check._replace(due=check.due | due)


def _first_state(solver: Solver, objective: Objective, given: Start, flow: Flow) -> State:
    budget = solver.test.stopping.max_evaluations - given.evaluations
    state = initial_state(solver.algorithm, objective, given.x, budget, flow)
    record = state.record
    return state._replace(
        iterations=given.iterations,
        gradient_evaluations=given.evaluations + state.gradient_evaluations,
        record=record._replace(
            first_value=jnp.maximum(given.first_value, record.first_value),
            first_norm=jnp.maximum(given.first_norm, record.first_norm),
        ),
    )


def stages_of(
    solver: Solver, objective: Objective, given: Start, monitor: Monitor, flow: Flow
) -> Stages:
    """Iterate until a check is due, examine and recover; and so on until the run ends."""
    budget = solver.test.stopping.max_evaluations

    def step(now: Run) -> Run:
        state, done = iterate(solver.algorithm, objective, now.state, budget, flow)
        log = monitor.after_step(now.log, now.state, state, done)
        stops = monitor.stops(state)
        return Run(*flow.call(_after_step, solver, now.state, state, now.check, stops), log)

    def settle(now: Run) -> Run:
        state, check = _checked(solver, objective, now.state, now.check, flow)
        return Run(state, check, monitor.after_check(now.log, state))

    def result(last: Run) -> Ending:
        state, check, log = last
        monitor.end(state)
        counts = state.iterations, state.gradient_evaluations, state.value_evaluations
        point = state.x, state.value, state.grad, state.aux
        return Ending(*point, state.status, *counts, check.finding, log, state.pairs)

    return Stages(
        begin=lambda: start(solver, _first_state(solver, objective, given, flow), monitor, flow),
        is_stepping=lambda now: is_running(now.state.status) & ~now.check.due,
        step=step,
        settle=settle,
        is_live=lambda now: is_running(now.state.status) | now.check.due,
        result=result,
    )


def check_if_stalled(solver: Solver, objective: Objective, state: State, live: Array) -> State:
    """The end of a cycle, for a run that the user steps. It goes on until it stalls."""
    due = live & ((state.status == Status.NO_PROGRESS.value) | is_stationary(state))

    def once_checked(state: State) -> State:
        check = solver.test.first_check(state)._replace(due=due)
        return _checked(solver, objective, state, check, Flow())[0]

    return only_if(due, once_checked, state)
