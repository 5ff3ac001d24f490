"""When a round ends, whether its point is feasible, and the λ and ρ of the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flat import flatten
from jaxcg._base.tree import ratio
from jaxcg._core import record
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.constraints import units
from jaxcg._core.constraints.jacobian import Jacobian
from jaxcg._core.constraints.lagrangian import Penalty
from jaxcg._core.curvature.tolerances import SURE_ROUNDINGS
from jaxcg._core.run.loop import Solver
from jaxcg._core.search.direction import expected_gain
from jaxcg._core.state import State, evaluations
from jaxcg._core.status import Status, is_cut_off, is_running

FIRST_STIFFNESS = 100.0  # of the penalty, over that of the objective
GROWTH = 10.0  # of the stiffness, and the most that new units change a weight in one round
READY = 1e-2  # a round ends when a step would gain this share of what new multipliers would
SLOWEST, FASTEST = 0.25, 0.01  # what a round must leave of the violation, at first and at last
STAGNANT = 0.9  # a round that leaves this share of it has achieved nothing
NOISE = 0.7  # the power of eps that noise may leave of a constraint: 1e-11, or 1e-5 in float32
RETREAT = 0.25  # of the way back to the anchor, from a point where a constraint has no slope
STRAY = 10.0  # a violation of this many units shows that the penalty cannot hold the objective


class Round(NamedTuple):
    penalty: Penalty
    stiffness: Array
    units: units.Units
    first_lengths: Array  # of the variables
    first_curvatures: Array  # of the objective
    anchor: State  # where the round began
    misses: Array  # |c̃| there
    setbacks: Array  # stagnant rounds
    was_feasible: Array  # at the last check. The round then lasts until the stopping test is due
    is_due: Array  # whether it is over


class Review(NamedTuple):
    """What has become of the constraints in a round."""

    terms: Array  # the size of what is added up in each, on which its rounding depends
    units: units.Units
    misses: Array
    is_near: Array  # whether they all hold, to within what noise could explain
    is_stagnant: Array
    is_slow: Array
    is_feasible: Array
    has_strayed: Array
    is_blind: Array  # whether a violated constraint has lost its slope, as `r² h` does at r = 0


def reviewed(last: Round, state: State, jacobian: Jacobian, curvatures: Array) -> Review:
    """A constraint holds if it is within the rounding of its terms.

    Those may all vanish. So it also holds if the way to it is far below a rounding of the start.
    Noise is allowed for only once rounds have ceased to help.
    """
    eps = record.epsilon(state.x, state.value)
    x, c, penalty = flatten(state.x), state.aux.constraints, last.penalty
    terms = jacobian.row_norms(abs(x)) + abs(jacobian.times(x))
    terms = jnp.where(jnp.isfinite(terms), terms, 0)
    misses = abs(penalty.misses(c))
    vanished = eps**1.5 * jacobian.row_norms(last.first_lengths)
    vanished = jnp.where(jnp.isfinite(vanished), vanished, 0)
    holds = misses <= SURE_ROUNDINGS * eps * terms + vanished
    is_near = misses <= eps**NOISE * terms + vanished
    largest = lambda v: jnp.max(ratio(v, last.units.constraints))
    now, before = largest(jnp.where(holds, 0, misses)), largest(last.misses)
    is_stagnant = now > STAGNANT * before
    is_stuck = jnp.all(is_near) & is_stagnant & (last.setbacks > 0)
    grad = flatten(tree.conj(state.grad)) + jacobian.transposed(penalty.estimates(c))
    sizes = jnp.maximum(abs(x), last.units.variables / GROWTH)
    is_far = misses > STRAY * last.units.constraints + eps**0.5 * terms
    return Review(
        terms=terms,
        units=units.measured(sizes, grad, curvatures, c, penalty.is_slack(c), jacobian),
        misses=misses,
        is_near=jnp.all(is_near),
        is_stagnant=is_stagnant,
        is_slow=now > jnp.clip(jnp.sqrt(now), FASTEST, SLOWEST) * before,
        is_feasible=jnp.all(holds) | is_stuck,
        has_strayed=jnp.any(is_far & (last.units.constraints > 0)),
        is_blind=jnp.any(~holds & (jacobian.row_norms(last.units.variables) == 0)),
    )


def next_round(last: Round, state: State, review: Review) -> Round:
    """A strayed run goes back to the anchor, and a blind one part of the way. Both keep λ."""
    is_noise = review.is_near & review.is_stagnant
    stiffens = review.has_strayed | review.is_blind | (review.is_slow & ~is_noise)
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
    way_back = tree.subtract(last.anchor.x, state.x)
    nearer = last.anchor._replace(x=tree.move(state.x, jnp.full_like(stiffness, RETREAT), way_back))
    retreated = last._replace(
        anchor=nearer, units=last.units._replace(weights=GROWTH * old), setbacks=last.setbacks + 1
    )
    new_round = tree.where(review.is_blind, retreated, moved_on)
    new_round = tree.where(review.has_strayed, last, new_round)
    penalty = new_round.penalty._replace(weights=stiffness * new_round.units.weights)
    return new_round._replace(penalty=penalty, stiffness=stiffness)


def status_after(solver: Solver, state: State, last: Round, review: Review) -> Array:
    """At the end of a round whose point is not feasible. It is `RUNNING` if another can begin.

    A penalty of `1 / eps` times the objective has left nothing of that, and so has led to the least
    violation.
    """
    status, stopping = state.status, solver.test.stopping
    eps = record.epsilon(state.x, state.value)
    is_rigid = last.stiffness * eps > 1
    is_plain = jnp.any(review.misses > eps**0.5 * review.terms) & ~review.is_near
    has_stalled = review.is_stagnant | (last.setbacks > 0)
    is_unbounded = status == Status.UNBOUNDED.value
    is_broken = (status == Status.NON_FINITE.value) | (status == Status.INVALID_PARAMETERS.value)
    return first_of(
        (is_cut_off(status) | is_broken, status),
        (is_unbounded & (is_rigid | ~review.has_strayed), status),
        (is_rigid & is_plain & has_stalled & ~review.has_strayed, Status.INFEASIBLE),
        (is_rigid, Status.NO_PROGRESS),
        (state.iterations >= stopping.max_iterations, Status.MAX_ITERATIONS),
        (evaluations(state) >= stopping.max_evaluations, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )


def is_over(algorithm: Algorithm, state: State, now: Round) -> Array:
    """Whether new multipliers would gain far more than a step, or the run has strayed or ended."""
    misses = now.penalty.misses(state.aux.constraints)
    is_ready = expected_gain(algorithm, state) < READY * jnp.sum(now.penalty.weights * misses**2)
    is_far = (abs(misses) > STRAY * now.units.constraints) & (now.units.constraints > 0)
    return ~is_running(state.status) | (~now.was_feasible & is_ready) | jnp.any(is_far)
