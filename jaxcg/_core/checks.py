"""The stopping tests: a tolerance on the gradient, and the default test by Newton's step."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import Flow, only_if
from jaxcg._base.part import Part, static
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Expansion, Objective
from jaxcg._core import pullback, symmetry
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.convergence import exact
from jaxcg._core.convergence.exact import Verdict
from jaxcg._core.convergence.examination import Background, Report, examine
from jaxcg._core.convergence.schedule import Schedule
from jaxcg._core.convergence.tolerances import IDLE, VANISHED, tolerances_at
from jaxcg._core.direction import expected_gain
from jaxcg._core.search import Evaluation, evaluation_at
from jaxcg._core.state import State, evaluations
from jaxcg._core.status import Finding, Status, found_lower, is_cut_off, is_running
from jaxcg._core.stopping import Stopping, apply_limits, meets_tolerance

DUE = 1e-5  # roundings of the value and of its decrease. Sooner, most first checks would fail


class Check(NamedTuple):
    """What a run remembers of its checks."""

    due: Array  # whether the point has to be examined now
    threshold: Array  # the next check is due when the run expects to gain less
    finding: Array  # of the last one
    met_saddle: Array  # in any of them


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
        return Check(due=no, threshold=unlimited, finding=jnp.int32(Finding.NONE), met_saddle=no)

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


class NewtonTest(GradientTest):
    """The run has also converged when Newton's step is negligible. It began at `start`.

    Subclasses examine the point, each in its own way.
    """

    start: Tree

    def limit(self, state: State, stopped: Array | bool = False) -> State:
        met = meets_tolerance(state, self.stopping) & (state.course.grad_norm > 0)
        return apply_limits(state, self.stopping, met, stopped)

    def first_check(self, state: State) -> Check:
        return super().first_check(state)._replace(due=is_stationary(state))

    def is_due(self, algorithm: Algorithm, state: State, check: Check) -> Array:
        """When the run has stalled, or expects next to nothing of its next step."""
        running = is_running(state.status)
        tolerances = tolerances_at(state)
        eps = tolerances.eps
        expected = expected_gain(algorithm, state)
        scale = tolerances.value + tolerances.decrease
        threshold = DUE * eps * scale
        # A value that is plunging to zero is cheap to follow, whatever the precision.
        to_nothing = jnp.minimum(threshold, VANISHED / 1000 * tolerances.decrease)
        threshold = jnp.where(expected > tolerances.value / 4, to_nothing, threshold)
        # One that is stalling may never get that far: 2e-19 of the scale will do, or 1e-8.
        sooner = min(max(100 * DUE * eps, (1000 * eps) ** 2), eps)
        threshold = jnp.where(tolerances.stalling, sooner * scale, threshold)
        threshold = jnp.where(running, jnp.minimum(threshold, check.threshold), threshold)
        expects_little = (expected < threshold) & (running | is_cut_off(state.status))
        # Two failed searches in a row are as good as a stall, and cheaper than waiting for one.
        fails_again = running & (state.record.failures == 2)
        stalled = state.status == Status.NO_PROGRESS.value
        overdue = running & algorithm.metric.is_overdue(state.x, state.iterations)
        return stalled | is_stationary(state) | fails_again | expects_little | overdue

    def _budget(self, state: State, check: Check) -> Array:
        return jnp.where(check.due, self.stopping.max_evaluations - evaluations(state), 0)

    def conclude(
        self, algorithm: Algorithm, state: State, check: Check, report: Report | Verdict
    ) -> tuple[State, Check]:
        finding = report.finding
        stationary = check.due & is_stationary(state)
        status = first_of(
            (finding == Finding.MINIMUM.value, Status.CONVERGED),
            (finding == Finding.ENDLESS.value, Status.UNBOUNDED),
            (is_cut_off(state.status), state.status),
            (stationary & (finding == Finding.NONE.value), Status.MAX_EVALUATIONS),
            (stationary & found_lower(finding), Status.NO_PROGRESS),
            (finding == Finding.SADDLE.value, Status.NO_PROGRESS),
            otherwise=state.status,
        )
        spent = state.gradient_evaluations + report.evaluations
        state = state._replace(status=status, gradient_evaluations=spent)
        # The further the point was from passing, the longer the run goes on before the next check.
        factor = jnp.fmin(
            jnp.fmax(10 * report.excess, 100), 1 / tree.epsilon((state.x, state.value))
        )
        threshold = tree.stop_gradient(expected_gain(algorithm, state)) / factor
        met_saddle = check.met_saddle | (finding == Finding.SADDLE.value)
        following = Check(jnp.array(False), threshold, finding, met_saddle)
        return state, tree.where(check.due, following, check)


def _background(algorithm: Algorithm, state: State, check: Check, start: Tree) -> Background:
    metric = algorithm.metric
    return Background(
        start=start,
        expected=expected_gain(algorithm, state),
        suspected=check.met_saddle | symmetry.may_be_hidden(metric, state.x),
        tolerances=tolerances_at(state, metric.is_overdue(state.x, state.iterations)),
    )


class ByDifferences(NewtonTest):
    """For any objective, at any size."""

    schedule: Schedule = static()

    def examine(
        self, algorithm: Algorithm, objective: Objective, state: State, check: Check, flow: Flow
    ) -> Report:
        budget = self._budget(state, check)
        background = flow.call(_background, algorithm, state, check, self.start)
        space, objective, state, background = tree.stop_gradient(
            (algorithm.space, objective, state, background)
        )
        flow = flow.without_derivatives()
        examination = lambda run_stage: examine(space, run_stage, state, background, budget, flow)
        here = Evaluation(state.value, state.grad, state.aux)
        return self.schedule(examination, objective, flow, state.x, here)


class OnTheSet(ByDifferences):
    """Under a retraction. It takes an evaluation before the usual test, and may take one after."""

    def examine(
        self, algorithm: Algorithm, objective: Any, state: State, check: Check, flow: Flow
    ) -> Report:
        space: Any = algorithm.space
        algorithm, space, objective, state = tree.stop_gradient(
            (algorithm, space, objective, state)
        )
        affords = self._budget(state, check) > 2
        measured = lambda _: pullback.stiffness(objective, space, state.x, state.grad)
        kappa = only_if(affords, measured, jnp.ones_like(state.course.gg))
        report = super().examine(
            dataclasses.replace(algorithm, space=space.ambient),
            pullback.penalised(objective, space, kappa),
            state._replace(gradient_evaluations=state.gradient_evaluations + 2),
            check._replace(due=affords),
            flow,
        )

        def on_the_set(report: Report) -> Report:
            x = space.retract(report.x)
            there = evaluation_at(objective, x)
            return report._replace(x=x, evaluation=there, evaluations=report.evaluations + 1)

        report = report._replace(evaluations=report.evaluations + affords.astype(jnp.int32))
        return only_if(found_lower(report.finding), on_the_set, report)


class ByHessian(NewtonTest):
    """For a sum of squares with few variables."""

    expansion: Expansion

    def is_due(self, algorithm: Algorithm, state: State, check: Check) -> Array:
        """This check is cheap, so the first sign of a stall is enough."""
        begins_to_stall = is_running(state.status) & (state.record.idle == IDLE)
        return super().is_due(algorithm, state, check) | begins_to_stall

    def examine(
        self, algorithm: Algorithm, objective: Objective, state: State, check: Check, flow: Flow
    ) -> Verdict:
        space, objective, expansion, state, start = tree.stop_gradient(
            (algorithm.space, objective, self.expansion, state, self.start)
        )
        return exact.examine(space, objective, expansion, state, start, self._budget(state, check))

    def conclude(
        self, algorithm: Algorithm, state: State, check: Check, report: Any
    ) -> tuple[State, Check]:
        state = state._replace(value_evaluations=state.value_evaluations + report.values)
        return super().conclude(algorithm, state, check, report)
