"""The run, with its loops in Python and SciPy's own ways to stop.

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
from jaxcg._core.direction import steepest_descent
from jaxcg._core.iteration import Iteration, initial_state
from jaxcg._core.run import Run, Solver, finish, start
from jaxcg._core.state import State
from jaxcg._core.status import Finding, Status, is_running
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


class _Ended(Exception):
    """One of SciPy's rules has ended the run, in this `state`."""

    def __init__(self, status: Status, state: State, by_gradient: bool = False) -> None:
        self.status = status
        self.state = state
        self.by_gradient = by_gradient


class _LostInNoise(Exception):
    """The differences in this `state` are all noise, so a search along them would be wasted."""

    def __init__(self, state: State) -> None:
        self.state = state


class _Monitor(NamedTuple):
    """A `Monitor` that ends the run by SciPy's rules, or when `on_step(old, new)` is true."""

    rules: Rules
    objective: HostObjective
    on_step: Callable[[State, State], bool]

    def _test(self, state: State) -> None:
        rules = self.rules
        if rules.gtol is not None and state.status not in (Status.NON_FINITE, Status.UNBOUNDED):
            grad = self.objective.differences.projected(state.grad, state.x)
            if np.linalg.norm(grad, rules.norm) <= rules.gtol:
                raise _Ended(Status.CONVERGED, state, by_gradient=True)
        if rules.maxfun is not None and self.objective.calls >= rules.maxfun:
            raise _Ended(Status.MAX_EVALUATIONS, state)

    def _follows_noise(self, state: State) -> bool:
        is_noise = self.objective.differences.is_noise
        return self.objective.takes_differences and is_noise(
            state.grad, state.x, float(state.value)
        )

    def start(self, state: State) -> None:
        self._test(state)

    def after_step(self, log: None, old: State, new: State, done: Iteration) -> None:
        if new.iterations > old.iterations:
            if self.on_step(old, new):
                raise _Ended(Status.STOPPED, new)
            if self.rules.are_met_by(old, new):
                raise _Ended(Status.CONVERGED, new)
        self._test(new)
        gains = new.value < old.record.lowest_value
        if is_running(new.status) and not gains and self._follows_noise(new):
            raise _LostInNoise(new)

    def after_check(self, log: None, state: State) -> None:
        if is_running(state.status):
            self._test(state)

    def stops(self, state: State) -> bool:
        return False

    def end(self, state: State) -> None:
        pass


@dataclasses.dataclass
class HostRun:
    """Runs again from where it ended, for as long as a better gradient can be had."""

    solver: Solver
    objective: HostObjective
    rules: Rules
    flow: HostFlow
    on_step: Callable[[State, State], bool]

    def _finished(self, state: State, examine_first: bool) -> Run:
        monitor = _Monitor(self.rules, self.objective, self.on_step)
        first = start(self.solver, state, monitor, self.flow)
        due = first.check.due | (examine_first and self.rules.gtol is None)
        first = first._replace(check=first.check._replace(due=due))
        return finish(self.solver, self.objective, first, monitor, self.flow)

    def _until_it_ends(self, state: State, passed: bool) -> tuple[Status, State, Any, bool]:
        """A point that has `passed` under a rougher gradient is examined at once.

        It gives the last `Finding` too, and whether the end was decided by the gradient.
        """
        examine_first = passed
        while True:
            try:
                state, check, _ = self._finished(state, examine_first)
                break
            except _Ended as end:
                return end.status, end.state, Finding.NONE, end.by_gradient
            except _LostInNoise as lost:
                if not self.objective.differences.refined:  # which is never the last word
                    return Status.CONVERGED, lost.state, Finding.NONE, True
                state = lost.state._replace(status=np.int32(Status.NO_PROGRESS))
                examine_first = True
        status = Status(int(state.status))
        return status, state, check.finding, status in (Status.CONVERGED, Status.NO_PROGRESS)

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

    def run(self, x: np.ndarray) -> tuple[Status, State, Any]:
        """The status, the last state and the last `Finding`."""
        state_at = lambda x: initial_state(self.solver.algorithm, self.objective, x, self.flow)
        self.objective.start(x)
        first = state = state_at(x)
        if self.rules.hess_inv0 is not None:
            state = self.flow.call(_with_matrix, self.solver, state, self.rules.hess_inv0)
        passed = False
        while True:
            status, state, finding, by_gradient = self._until_it_ends(state, passed)
            last = self._trusts(status, state, float(first.value)) if by_gradient else status
            if last is not None:
                return last, state, finding
            again = state_at(state.x)
            record = again.record._replace(first_value=first.record.first_value)
            if passed := status == Status.CONVERGED:  # it keeps its metric and its signs of noise
                again = self.flow.call(_with_memory, self.solver, again, state.pairs)
                old = state.record
                record = record._replace(noise=old.noise, idle=old.idle, failures=old.failures)
            state = again._replace(iterations=state.iterations, record=record)
