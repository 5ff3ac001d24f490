"""The method of multipliers: the run minimises L, and between its rounds λ and ρ are updated."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices, tree
from jaxcg._base.code import first_of
from jaxcg._base.flat import flatten, flatten_entries, unflatten
from jaxcg._base.flow import Flow, Stages
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import Objective
from jaxcg._core import record
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.constraints import units
from jaxcg._core.constraints.jacobian import Constraints, Jacobian
from jaxcg._core.constraints.lagrangian import Lagrangian, Penalty
from jaxcg._core.curvature.model import Survey
from jaxcg._core.curvature.operator import Centre
from jaxcg._core.curvature.tolerances import ROUNDINGS, SURE_ROUNDINGS, tolerances_at
from jaxcg._core.run.loop import Ending, Monitor, Run, Solver, Start, stages_of
from jaxcg._core.run.recovery import moved_to
from jaxcg._core.search.direction import expected_gain
from jaxcg._core.search.line import Evaluation, measurement_at
from jaxcg._core.state import State, evaluations
from jaxcg._core.status import Status, found_lower, is_cut_off, is_running

FIRST_STIFFNESS = 100.0  # of the penalty, over that of the objective
GROWTH = 10.0  # of the stiffness, and the most that new units change a weight in one round
READY = 1e-2  # a round ends when a step would gain this share of what new multipliers would
SLOWEST, FASTEST = 0.25, 0.01  # what a round must leave of the violation, at first and at last
STAGNANT = 0.9  # a round that leaves this share of it has achieved nothing
NOISE = 0.7  # the power of eps that noise may leave of a constraint: 1e-11, or 1e-5 in float32
STRAY = 10.0  # a violation of this many units shows that the penalty cannot hold the objective


class Round(NamedTuple):
    penalty: Penalty
    stiffness: Array
    units: units.Units
    first_units: Array  # of the constraints
    first_curvatures: Array  # of the objective
    anchor: State  # where the round began
    misses: Array  # |c̃| there
    setbacks: Array  # stagnant rounds
    was_feasible: Array  # at the last check. The round then lasts until the stopping test is due
    is_due: Array  # whether it is over


class Duals(NamedTuple):
    """What is kept of the last round."""

    penalty: Penalty  # with the last estimates as its multipliers
    lengths: Array  # of the variables
    worst: Array  # the index of the constraint that is most violated


class _Review(NamedTuple):
    """What has become of the constraints in a round."""

    terms: Array  # the size of what is added up in each, on which its rounding depends
    units: units.Units
    misses: Array
    is_near: Array  # whether they all hold, to within what noise could explain
    is_stagnant: Array
    is_slow: Array
    is_feasible: Array
    has_strayed: Array


def _review(last: Round, state: State, jacobian: Jacobian, curvatures: Array) -> _Review:
    """A constraint holds if it is within the rounding of its terms.

    Those may all vanish, or hide a constant. So once rounds have ceased to help, its size at the
    start counts too.
    """
    eps = record.epsilon(state.x, state.value)
    x, c, penalty = flatten(state.x), state.aux.constraints, last.penalty
    terms = jacobian.row_norms(abs(x)) + abs(jacobian.times(x))
    terms = jnp.where(jnp.isfinite(terms), terms, 0)
    misses = abs(penalty.misses(c))
    holds = misses <= SURE_ROUNDINGS * eps * terms + eps**1.5 * last.first_units
    is_near = misses <= eps**NOISE * terms + SURE_ROUNDINGS * eps * last.first_units
    largest = lambda v: jnp.max(ratio(v, last.units.constraints))
    now, before = largest(jnp.where(holds, 0, misses)), largest(last.misses)
    is_stagnant = now > STAGNANT * before
    is_stuck = jnp.all(is_near) & is_stagnant & (last.setbacks > 0)
    grad = flatten(tree.conj(state.grad)) + jacobian.transposed(penalty.estimates(c))
    sizes = jnp.maximum(abs(x), last.units.variables / GROWTH)
    is_far = misses > STRAY * last.units.constraints + eps**0.5 * terms
    return _Review(
        terms=terms,
        units=units.measured(sizes, grad, curvatures, c, penalty.is_slack(c), jacobian),
        misses=misses,
        is_near=jnp.all(is_near),
        is_stagnant=is_stagnant,
        is_slow=now > jnp.clip(jnp.sqrt(now), FASTEST, SLOWEST) * before,
        is_feasible=jnp.all(holds) | is_stuck,
        has_strayed=jnp.any(is_far & (last.units.constraints > 0)),
    )


def _next_round(last: Round, state: State, review: _Review) -> Round:
    """A run that has strayed goes back to the anchor, with the old multipliers."""
    stiffens = review.has_strayed | (review.is_slow & ~(review.is_near & review.is_stagnant))
    stiffness = jnp.where(stiffens, GROWTH * last.stiffness, last.stiffness)
    old = last.units.weights
    new = review.units._replace(weights=jnp.clip(review.units.weights, old / GROWTH, old * GROWTH))
    kept = jnp.where(review.is_near, last.setbacks, 0)
    moved_on = last._replace(
        penalty=last.penalty._replace(multipliers=last.penalty.estimates(state.aux.constraints)),
        units=new,
        anchor=state,
        misses=review.misses,
        setbacks=jnp.where(review.is_stagnant, last.setbacks + 1, kept),
    )
    new_round = tree.where(review.has_strayed, last, moved_on)
    penalty = new_round.penalty._replace(weights=stiffness * new_round.units.weights)
    return new_round._replace(penalty=penalty, stiffness=stiffness)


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


def _status(solver: Solver, state: State, last: Round, review: _Review) -> Array:
    """At the end of a round whose point is not feasible. It is `RUNNING` if another can begin.

    A penalty of `1 / eps` times the objective has left nothing of that, and so has led to the least
    violation.
    """
    status, stopping = state.status, solver.test.stopping
    eps = record.epsilon(state.x, state.value)
    is_rigid = last.stiffness * eps > 1
    is_plain = jnp.any(review.misses > eps**0.5 * review.terms) & ~review.is_near
    is_unbounded = status == Status.UNBOUNDED.value
    is_broken = (status == Status.NON_FINITE.value) | (status == Status.INVALID_PARAMETERS.value)
    return first_of(
        (is_cut_off(status) | is_broken, status),
        (is_unbounded & (is_rigid | ~review.has_strayed), status),
        (is_rigid & review.is_stagnant & is_plain & ~review.has_strayed, Status.INFEASIBLE),
        (is_rigid, Status.NO_PROGRESS),
        (state.iterations >= stopping.max_iterations, Status.MAX_ITERATIONS),
        (evaluations(state) >= stopping.max_evaluations, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )


def _is_over(algorithm: Algorithm, state: State, now: Round) -> Array:
    """Whether new multipliers would gain far more than a step, or the run has strayed or ended."""
    misses = now.penalty.misses(state.aux.constraints)
    is_ready = expected_gain(algorithm, state) < READY * jnp.sum(now.penalty.weights * misses**2)
    is_far = (abs(misses) > STRAY * now.units.constraints) & (now.units.constraints > 0)
    return ~is_running(state.status) | (~now.was_feasible & is_ready) | jnp.any(is_far)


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
        x = tree.where(algorithm.valid, algorithm.space.retract(self.start.x), self.start.x)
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
            first_units=found.constraints,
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
        is_over = self.flow.call(_is_over, self.solver.algorithm, run.state, now)
        return run, now._replace(is_due=is_over | run.check.due)

    def _begun_again(self, run: Run, last: Round, review: _Review) -> tuple[Run, Round]:
        algorithm = self.solver.algorithm
        new = self.flow.call(_next_round, last, run.state, review)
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
        review = flow.call(_review, last, state, self._jacobian(state.x), curvatures)
        is_stuck = review.is_stagnant & ~review.has_strayed
        examines = last.is_due & run.check.due & (review.is_feasible | is_stuck)
        run = run._replace(check=run.check._replace(due=examines))
        run = flow.only_if(examines, self._inner(last.penalty).settle, run)

        has_moved = examines & found_lower(run.check.finding) & is_running(run.state.status)
        ends = last.is_due & ~review.is_feasible & ~has_moved
        status = flow.call(_status, self.solver, run.state, last, review)
        run = run._replace(
            state=run.state._replace(status=jnp.where(ends, status, run.state.status))
        )
        last = last._replace(was_feasible=review.is_feasible, is_due=jnp.array(False))
        again = lambda carry: self._begun_again(*carry, review)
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
