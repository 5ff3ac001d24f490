"""The method of multipliers: the run minimises L, and between its rounds λ and ρ are updated."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices, tree
from jaxcg._base.flat import flatten, flatten_entries, unflatten
from jaxcg._base.flow import Flow, Stages
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core import record
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.constraints import units
from jaxcg._core.constraints.jacobian import Constraints, Jacobian
from jaxcg._core.constraints.lagrangian import Lagrangian, Penalty
from jaxcg._core.constraints.updates import (
    FIRST_STIFFNESS,
    Review,
    Round,
    is_over,
    next_round,
    reviewed,
    status_after,
)
from jaxcg._core.curvature.model import Survey
from jaxcg._core.curvature.operator import Centre
from jaxcg._core.curvature.tolerances import ROUNDINGS, tolerances_at
from jaxcg._core.run.iteration import inside
from jaxcg._core.run.loop import Ending, Monitor, Run, Solver, Start, stages_of
from jaxcg._core.run.recovery import moved_to
from jaxcg._core.search.line import Evaluation, measurement_at
from jaxcg._core.state import State
from jaxcg._core.status import Status, found_lower, is_running


class Duals(NamedTuple):
    """What is kept of the last round."""

    penalty: Penalty  # with the last estimates as its multipliers
    lengths: Array  # of the variables
    worst: Array  # the index of the constraint that is most violated


def _renewed(
    algorithm: Algorithm, state: State, new: Round, terms: Array, there: Evaluation, measured: Any
) -> State:
    """The run at the anchor, under the new penalty. Its value has the rounding of `λ·c` too."""
    anchor = new.anchor
    state = state._replace(pairs=anchor.pairs, course=anchor.course)
    state = moved_to(algorithm, state, anchor.x, there, measured)
    eps = record.epsilon(state.x, state.value)
    noise = ROUNDINGS * eps * jnp.sum(abs(new.penalty.multipliers) * terms)
    spent = state.gradient_evaluations + 1
    return state._replace(gradient_evaluations=spent, record=state.record._replace(noise=noise))


def _refined(penalty: Penalty, state: State, jacobian: Jacobian) -> tuple[Array, Tree]:
    """μ at the end of the next step, and the gradient with that. At x it has ρ times c's error."""
    c = state.aux.constraints
    first = penalty.estimates(c)
    change = -penalty.weights * jacobian.times(flatten(state.direction))
    is_used = (state.status == Status.CONVERGED.value) & ~penalty.is_slack(c) & jnp.isfinite(change)
    change = jnp.where(is_used, change, 0)
    change = jnp.where(penalty.is_inequality, jnp.maximum(change, -first), change)
    forces = tree.conj(unflatten(jacobian.transposed(change), state.x))
    return first + change, tree.where(
        jnp.any(is_used), tree.subtract(state.grad, forces), state.grad
    )


def without_penalty(state: State) -> State:
    """As the user is to see it."""
    return state._replace(value=state.aux.objective, aux=state.aux.aux)


class Rounds(NamedTuple):
    """The stages of a run under constraints, whose carry is a `Run` and a `Round`."""

    solver: Solver
    objective: Objective
    constraints: Constraints
    start: Start
    monitor: Monitor
    flow: Flow

    def _inner(self, penalty: Penalty) -> Stages:
        lagrangian = Lagrangian(self.objective, self.constraints, penalty)
        return stages_of(self.solver, lagrangian, self.start, self.monitor, self.flow)

    def _jacobian(self, x: Tree) -> Jacobian:
        return self.constraints.jacobian(self.constraints.linearised(flatten(x)))

    def _survey(self, x: Tree) -> tuple[Tree, Survey]:
        """The objective's gradient, and its curvature."""
        algorithm = self.solver.algorithm
        (value, _), grad = self.objective.with_grad(x)
        limit = self.solver.test.stopping.max_evaluations
        budget = jnp.where(algorithm.valid & jnp.isfinite(value), limit - 2, 0)
        centre = Centre(algorithm.space.ambient, x, algorithm.space.finite(grad, x))
        tolerances = tolerances_at(self.objective, x, value)
        return grad, algorithm.curvature.survey(
            self.objective, centre, tolerances, budget, self.flow
        )

    def begin(self) -> tuple[Run, Round]:
        algorithm = self.solver.algorithm
        x = inside(algorithm, self.start.x)
        grad, (own_units, matrix, spent) = self._survey(x)
        curvatures = flatten_entries(own_units, x) ** -2
        c = self.constraints(flatten(x))
        known = abs(flatten(x)), flatten(grad), curvatures, c, c != 0, self._jacobian(x)
        found = self.flow.call(units.measured, *known)
        is_inequality = jnp.arange(c.size) >= self.constraints.equalities
        penalty = Penalty(jnp.zeros_like(c), FIRST_STIFFNESS * found.weights, is_inequality)
        if matrix is not None:
            matrix = matrices.scaled(matrix, jnp.sqrt(curvatures / found.curvatures))
        metric = algorithm.metric.with_curvatures(found.curvatures, matrix)
        solver = self.solver._replace(algorithm=dataclasses.replace(algorithm, metric=metric))
        start = self.start._replace(evaluations=1 + spent)
        run = self._replace(solver=solver, start=start)._inner(penalty).begin()
        return run, Round(
            penalty=penalty,
            stiffness=jnp.full((), FIRST_STIFFNESS, c.dtype),
            units=found,
            first_lengths=found.variables,
            first_curvatures=curvatures,
            anchor=run.state,
            misses=abs(penalty.misses(c)),
            setbacks=jnp.int32(0),
            was_feasible=jnp.array(False),
            is_due=~is_running(run.state.status),
        )

    def step(self, carry: tuple[Run, Round]) -> tuple[Run, Round]:
        run, now = carry
        run = self._inner(now.penalty).step(run)
        has_ended = self.flow.call(is_over, self.solver.algorithm, run.state, now)
        return run, now._replace(is_due=has_ended | run.check.due)

    def _begun_again(self, run: Run, last: Round, review: Review) -> tuple[Run, Round]:
        algorithm = self.solver.algorithm
        new = self.flow.call(next_round, last, run.state, review)
        lagrangian = Lagrangian(self.objective, self.constraints, new.penalty)
        there = measurement_at(algorithm, lagrangian, new.anchor.x)
        state = self.flow.call(_renewed, algorithm, run.state, new, review.terms, *there)
        check = self.solver.test.first_check(state)._replace(due=jnp.array(False))
        return Run(state, check, self.monitor.after_check(run.log, state)), new

    def settle(self, carry: tuple[Run, Round]) -> tuple[Run, Round]:
        """A point is examined if it is feasible, or may be stuck on a saddle of the violation."""
        run, last = carry
        flow, state = self.flow, run.state
        curvatures = self.solver.algorithm.metric.curvatures(state.pairs, last.first_curvatures)
        review = flow.call(reviewed, last, state, self._jacobian(state.x), curvatures)
        is_stuck = review.is_stagnant & ~review.has_strayed
        examines = last.is_due & run.check.due & (review.is_feasible | is_stuck)
        run = run._replace(check=run.check._replace(due=examines))
        run = flow.only_if(examines, self._inner(last.penalty).settle, run)

        has_moved = examines & found_lower(run.check.finding) & is_running(run.state.status)
        ends = last.is_due & ~review.is_feasible & ~has_moved
        status = flow.call(status_after, self.solver, run.state, last, review)
        run = run._replace(
            state=run.state._replace(status=jnp.where(ends, status, run.state.status))
        )
        last = last._replace(was_feasible=review.is_feasible, is_due=jnp.array(False))
        again = lambda carry: self._begun_again(carry[0], carry[1], review)
        return flow.only_if(ends & is_running(status), again, (run, last))

    def result(self, carry: tuple[Run, Round]) -> Ending:
        run, last = carry
        ending = self._inner(last.penalty).result(run)
        value, c, aux = ending.aux
        violations = jnp.where(last.penalty.is_inequality, -c, abs(c))
        worst = jnp.argmax(violations * jnp.sqrt(last.penalty.weights)).astype(jnp.int32)
        multipliers = last.penalty.estimates(c)
        if self.solver.algorithm.metric.has_constraints:
            jacobian = self._jacobian(ending.x)
            multipliers, grad = self.flow.call(_refined, last.penalty, run.state, jacobian)
            ending = ending._replace(grad=grad)
        penalty = last.penalty._replace(multipliers=multipliers)
        return ending._replace(
            value=value, aux=aux, duals=Duals(penalty, last.units.variables, worst)
        )

    def stages(self) -> Stages:
        return Stages(
            begin=self.begin,
            is_stepping=lambda carry: ~carry[1].is_due & is_running(carry[0].state.status),
            step=self.step,
            settle=self.settle,
            is_live=lambda carry: carry[1].is_due | is_running(carry[0].state.status),
            result=self.result,
        )
