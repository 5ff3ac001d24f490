"""The stopping tests: a tolerance on the gradient, and the default test by Newton's step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow
from jaxcg._base.part import Part
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.run.stopping import Stopping, apply_limits, meets_tolerance
from jaxcg._core.search.direction import expected_gain
from jaxcg._core.state import State, evaluations
from jaxcg._core.status import Finding, Status, found_lower, is_cut_off, is_running
from jaxcg._core.verdict.examination import Report, examine

DUE = 1e-5  # any sooner, most first checks would fail
SETBACK = 100.0  # each iteration or search that gains nothing brings a check this much nearer
LATER = 1e-2  # after a failed check, the run has to expect this share of what would be enough


class Check(NamedTuple):
    """What a run remembers of its checks."""

    due: Array  # whether the point has to be examined now
    threshold: Array  # the next check is due when the run expects to gain less
    finding: Array  # of the last one


def is_stationary(state: State) -> Array:
    """Whether the run has ended on a gradient of exactly zero, as it also does on a saddle."""
    return (state.status == Status.CONVERGED.value) & (state.course.grad_norm == 0)


class GradientTest(Part):
    """The run has converged when its gradient meets a tolerance, so no check is ever due."""

    stopping: Stopping

    def limit(self, state: State, stopped: Array | bool = False) -> State:
        """End the run if it meets a tolerance, has reached a limit, or was `stopped`."""
        return apply_limits(state, self.stopping, meets_tolerance(state, self.stopping), stopped)

    def first_check(self, state: State) -> Check:
        unlimited = jnp.full_like(state.record.first_value, jnp.inf)
        no = jnp.array(False)
        return Check(due=no, threshold=unlimited, finding=jnp.int32(Finding.NONE))

    def is_due(self, algorithm: Algorithm, state: State, check: Check) -> Array:
        """Whether the point that an iteration has just reached is to be examined."""
        return jnp.array(False)

    def examine(
        self, algorithm: Algorithm, objective: Objective, state: State, check: Check, flow: Flow
    ) -> Any:
        """A report on the point, which costs nothing unless the check is due."""
        return None

    def conclude(
        self, algorithm: Algorithm, state: State, check: Check, report: Any
    ) -> tuple[State, Check]:
        """The status and the count of evaluations after a report, and the next check."""
        return state, check

    def next_check(self, algorithm: Algorithm, state: State, check: Check, report: Any) -> Check:
        return check


class NewtonTest(GradientTest):
    """The run has also converged when Newton's step is negligible, and no long move is lower."""

    start: Tree

    def limit(self, state: State, stopped: Array | bool = False) -> State:
        met = meets_tolerance(state, self.stopping) & (state.course.grad_norm > 0)
        return apply_limits(state, self.stopping, met, stopped)

    def first_check(self, state: State) -> Check:
        return super().first_check(state)._replace(due=is_stationary(state))

    def is_due(self, algorithm: Algorithm, state: State, check: Check) -> Array:
        """When the run can go no further, or the fall that it expects of its next step is below
        `DUE · SETBACKᵏ · eps · (|f| + f₀ - f)`, where k counts its latest setbacks."""
        record = state.record
        value = state.value.astype(record.first_value.dtype)
        setbacks = (record.idle + record.failures).astype(value.dtype)
        share = DUE * tree.epsilon((state.x, state.value)) * SETBACK**setbacks
        threshold = share * (abs(value) + jnp.maximum(record.first_value - value, 0))
        running = is_running(state.status)
        expects_little = expected_gain(algorithm, state) < jnp.minimum(threshold, check.threshold)
        overdue = running & algorithm.metric.is_overdue(state.x, state.iterations)
        stalled = state.status == Status.NO_PROGRESS.value
        is_near = expects_little & (running | is_cut_off(state.status))
        return stalled | is_stationary(state) | overdue | is_near

    def examine(
        self, algorithm: Algorithm, objective: Objective, state: State, check: Check, flow: Flow
    ) -> Report:
        budget = jnp.where(check.due, self.stopping.max_evaluations - evaluations(state), 0)
        algorithm, objective, state = tree.stop_gradient((algorithm, objective, state))
        start = tree.stop_gradient(self.start)
        flow = flow.without_derivatives()
        return examine(algorithm, objective, state, start, check.finding, budget, flow)

    def conclude(
        self, algorithm: Algorithm, state: State, check: Check, report: Report
    ) -> tuple[State, Check]:
        finding = report.finding
        stationary = check.due & is_stationary(state)
        status = first_of(
            (finding == Finding.MINIMUM.value, Status.CONVERGED),
            (finding == Finding.ENDLESS.value, Status.UNBOUNDED),
            (is_cut_off(state.status), state.status),
            (check.due & (finding == Finding.NONE.value), Status.MAX_EVALUATIONS),
            (stationary | (finding == Finding.SADDLE.value), Status.NO_PROGRESS),
            otherwise=state.status,
        )
        spent = state.gradient_evaluations + report.evaluations
        state = state._replace(status=status, gradient_evaluations=spent)
        return state, check._replace(finding=jnp.where(check.due, finding, check.finding))

    def next_check(self, algorithm: Algorithm, state: State, check: Check, report: Report) -> Check:
        """A point that has failed is not examined again until the run expects far less."""
        expected = tree.stop_gradient(expected_gain(algorithm, state))
        threshold = LATER * jnp.minimum(report.enough, expected)
        threshold = jnp.where(found_lower(report.finding), jnp.inf, threshold)
        threshold = jnp.where(check.due, threshold, check.threshold)
        return Check(due=jnp.array(False), threshold=threshold, finding=check.finding)
