"""The run, as a loop in Python with SciPy's own ways to stop.

It calls the objective directly, so that may be any code at all, and its exceptions reach the
caller. The arithmetic between the calls is the compiled iteration and the compiled examination.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._adapters.scipy.flow import HostFlow
from jaxcg._adapters.scipy.objective import HostObjective
from jaxcg._core.checks import Check
from jaxcg._core.direction import steepest_descent
from jaxcg._core.iteration import initial_state, iterate
from jaxcg._core.run import Solver, checked
from jaxcg._core.state import State
from jaxcg._core.status import Status, is_running
from jaxcg._core.stopping import UNLIMITED
from jaxcg.precondition._dense import given_matrix


class Rules(NamedTuple):
    """SciPy's options, each None unless it was given."""

    gtol: float | None
    norm: float
    ftol: float | None
    xrtol: float | None
    maxfun: float | None
    hess_inv0: np.ndarray | None

    def are_met_by(self, old: State, new: State) -> bool:
        """Those on the last step: L-BFGS-B's `ftol` and BFGS's `xrtol`."""
        size = max(abs(float(old.value)), abs(float(new.value)), 1)
        if self.ftol is not None and old.value - new.value <= self.ftol * size:
            return True
        if not self.xrtol:
            return False
        length = np.linalg.norm(new.x - old.x)
        return bool(length <= self.xrtol * (self.xrtol + np.linalg.norm(new.x)))


def _with_memory(solver: Solver, state: State, memory: Any) -> State:
    direction = steepest_descent(solver.algorithm, memory, state.x, state.grad)
    return state._replace(pairs=memory, direction=direction.vector, course=direction.scalars)


def _with_matrix(solver: Solver, state: State, inverse: Array) -> State:
    memory = state.pairs._replace(inner=given_matrix(inverse), scales=jnp.ones_like(state.x))
    return _with_memory(solver, state, memory)


def _begun(solver: Solver, state: State) -> tuple[State, Check]:
    state = solver.test.limit(state)
    return state, solver.test.first_check(state)


def _after_step(solver: Solver, state: State, check: Check) -> tuple[State, Check]:
    state = solver.test.limit(state)
    return state, check._replace(due=solver.test.is_due(solver.algorithm, state, check))


@dataclasses.dataclass
class HostRun:
    """`after_step` sees the state before and after each step, and may ask to stop."""

    solver: Solver
    objective: HostObjective
    rules: Rules
    flow: HostFlow
    after_step: Callable[[State, State], bool]

    def _meets_gtol(self, state: State) -> bool:
        if self.rules.gtol is None:
            return False
        grad = self.objective.differences.projected(state.grad, state.x)
        return bool(np.linalg.norm(grad, self.rules.norm) <= self.rules.gtol)

    def _until_it_ends(self, state: State, passed: bool) -> tuple[Status, State, Check, bool]:
        """A point that has `passed` under a rougher gradient is examined at once.

        The last result says whether the end was decided by the gradient.
        """
        solver, objective, flow = self.solver, self.objective, self.flow
        state, check = flow.call(_begun, solver, state)
        check = check._replace(due=check.due | (passed and self.rules.gtol is None))
        while True:
            meaningless = state.status in (Status.NON_FINITE, Status.UNBOUNDED)
            if self._meets_gtol(state) and not meaningless:
                return Status.CONVERGED, state, check, True
            if self.rules.maxfun is not None and objective.calls >= self.rules.maxfun:
                return Status.MAX_EVALUATIONS, state, check, False
            if check.due:
                state, check = checked(solver, objective, state, check, flow)
            if not is_running(state.status):
                status = Status(int(state.status))
                return status, state, check, status in (Status.CONVERGED, Status.NO_PROGRESS)
            old = state
            state, _ = iterate(solver.algorithm, objective, old, UNLIMITED, flow)
            state, check = flow.call(_after_step, solver, state, check)
            if state.iterations > old.iterations:
                if self.after_step(old, state):
                    return Status.STOPPED, state, check, False
                if self.rules.are_met_by(old, state):
                    return Status.CONVERGED, state, check, False

    def _trusts(self, status: Status, state: State, first_value: float) -> Status | None:
        """The status of a run that has ended, or None if it must go on with a better gradient."""
        objective, gtol = self.objective, self.rules.gtol
        differences = objective.differences
        value = float(state.value)
        if objective.drops_a_false_trace(state.x, value, first_value):
            return None
        if objective.takes_differences and not differences.refined:
            differences.refine(state.x, value, gtol)
            return None
        if (
            objective.takes_differences
            and gtol is not None
            and not differences.resolves(value, gtol)
        ):
            status = Status.NO_PROGRESS
        improves = status != Status.CONVERGED and objective.goes_to_double(state.x, first_value)
        return None if improves else status

    def run(self, x: np.ndarray) -> tuple[Status, State, Check]:
        start = lambda x: initial_state(self.solver.algorithm, self.objective, x, self.flow)
        self.objective.start(x)
        first = state = start(x)
        if self.rules.hess_inv0 is not None:
            state = self.flow.call(_with_matrix, self.solver, state, self.rules.hess_inv0)
        passed = False
        while True:
            status, state, check, by_gradient = self._until_it_ends(state, passed)
            last = self._trusts(status, state, float(first.value)) if by_gradient else status
            if last is not None:
                return last, state, check
            again = start(state.x)
            if passed := status == Status.CONVERGED:
                again = self.flow.call(_with_memory, self.solver, again, state.pairs)
            record = again.record._replace(first_value=first.record.first_value)
            state = again._replace(iterations=state.iterations, record=record)
