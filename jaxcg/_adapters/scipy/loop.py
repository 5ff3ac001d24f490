"""The run, with its loops in Python.

It calls the objective directly, so that may be any code at all, and its exceptions reach the
caller. The arithmetic between the calls is the compiled iteration and the compiled examination.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._adapters.scipy.flow import HostFlow
from jaxcg._adapters.scipy.objective import HostObjective
from jaxcg._adapters.scipy.rules import End, Ended, LostInNoise, Rules, RulesMonitor
from jaxcg._core.run.iteration import initial_state
from jaxcg._core.run.loop import Solver, fresh_start, stages_of, start
from jaxcg._core.run.stopping import UNLIMITED
from jaxcg._core.search.direction import steepest_descent
from jaxcg._core.state import State
from jaxcg._core.status import Status
from jaxcg.precondition._dense import given_matrix


def _with_memory(solver: Solver, state: State, memory: Any) -> State:
    direction = steepest_descent(solver.algorithm, memory, state.x, state.grad)
    return state._replace(pairs=memory, direction=direction.vector, course=direction.scalars)


def _with_matrix(solver: Solver, state: State, inverse: Array) -> State:
    memory = state.pairs._replace(inner=given_matrix(inverse), scales=jnp.ones_like(state.x))
    return _with_memory(solver, state, memory)


@dataclasses.dataclass
class HostRun:
    """Runs again from where it ended, for as long as a better gradient can be had."""

    solver: Solver
    objective: HostObjective
    rules: Rules
    flow: HostFlow
    on_step: Callable[[State, State], bool]

    def _state_at(self, x: Any) -> State:
        return initial_state(self.solver.algorithm, self.objective, x, UNLIMITED, self.flow)

    def _finished(self, state: State, examine_first: bool) -> End:
        monitor = RulesMonitor(self.rules, self.objective, self.on_step)
        first = start(self.solver, state, monitor, self.flow)
        due = first.check.due | (examine_first and self.rules.gtol is None)
        first = first._replace(check=first.check._replace(due=due))
        stages = stages_of(self.solver, self.objective, fresh_start(state.x), monitor, self.flow)
        state, check, _ = stages.finish(first, self.flow)
        status = Status(int(state.status))
        return End(status, state, check.finding, status in (Status.CONVERGED, Status.NO_PROGRESS))

    def _until_it_ends(self, state: State, examine_first: bool) -> End:
        """Rough differences that are lost in noise have converged. Refined ones have stalled."""
        while True:
            try:
                return self._finished(state, examine_first)
            except Ended as ended:
                return ended.end
            except LostInNoise as lost:
                if not self.objective.differences.refined:
                    return End(Status.CONVERGED, lost.state, by_gradient=True)
                state = lost.state._replace(status=jnp.int32(Status.NO_PROGRESS))
                examine_first = True

    def _trusted(self, end: End, first_value: float) -> End | None:
        """How the run has ended, or None if it must go on with a better gradient."""
        if not end.by_gradient:
            return end
        objective, gtol = self.objective, self.rules.gtol
        differences = objective.differences
        x, value = end.state.x, float(end.state.value)
        if objective.drops_a_false_trace(x, value, first_value):
            return None
        if objective.takes_differences:
            if not differences.refined:
                differences.refine(x, value, gtol)
                return None
            if gtol is not None and not differences.resolves(value, gtol):
                end = end._replace(status=Status.NO_PROGRESS)
        improves = end.status != Status.CONVERGED and objective.goes_to_double(x, first_value)
        return None if improves else end

    def _resumed(self, end: End) -> State:
        """With the better gradient. A run that had converged keeps what it has learned."""
        old = end.state
        new = self._state_at(old.x)
        record = new.record._replace(first_value=old.record.first_value)
        if end.status == Status.CONVERGED:
            new = self.flow.call(_with_memory, self.solver, new, old.pairs)
            record = record._replace(
                noise=old.record.noise, idle=old.record.idle, failures=old.record.failures
            )
        return new._replace(iterations=old.iterations, record=record)

    def run(self, x: np.ndarray) -> End:
        self.objective.start(x)
        state = self._state_at(x)
        first_value = float(state.value)
        if self.rules.hess_inv0 is not None:
            state = self.flow.call(_with_matrix, self.solver, state, self.rules.hess_inv0)
        end = self._until_it_ends(state, examine_first=False)
        while (last := self._trusted(end, first_value)) is None:
            end = self._until_it_ends(self._resumed(end), end.status == Status.CONVERGED)
        return last
