"""Gauss-Newton steps for a larger sum of squares, once its run has proved slow.

A matrix costs about n / 2 iterations, which an easy fit would never repay. So the run goes first,
and then the two take turns, each longer than the last. Whichever suits the problem soon has most of
the time that it needs. The steps only move the run to a lower point: the verdict stays its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcg._base import matrices, sizes, tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.flow import Stages, only_if, while_loop
from jaxcg._base.matrices import product
from jaxcg._base.packing import Packing
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import Objective, Traced
from jaxcg._core.curvature.tolerances import ROUNDINGS
from jaxcg._core.run.loop import Monitor, Run, Solver
from jaxcg._core.run.recovery import moved_to
from jaxcg._core.run.stopping import UNLIMITED
from jaxcg._core.search.line import measurement_at
from jaxcg._core.spaces.box import Box
from jaxcg._core.state import evaluations
from jaxcg._core.status import Status, is_running

FIRST_TURN = 3  # of the run, in the time of so many matrices
LEAST_TURN = 200  # evaluations. From a rough start the run is the safer guide
FIRST_MATRICES = 8
MOST_RESCUES = 3  # of a run that stalls, which at a kink would go on for ever
DAMPING_FACTOR = 100.0
HALVINGS = 8  # of a step, before the damping is raised
CORRECTIONS = 3  # of a trial, for the curvature of the residuals
TRIALS = HALVINGS * (CORRECTIONS + 1)


class _Descent(NamedTuple):
    x: Array
    value: Array
    damping: Array
    spent: Array  # evaluations. A matrix counts as n
    goes_on: Array


def _next_damping(old: Array, lengths: Array, along: Array) -> Array:
    """After a search of so many `lengths`, along a step of that curvature. None means no factor."""
    shortened = jnp.maximum(old, (jnp.exp2(lengths.astype(old.dtype) - 1) - 1) * along)
    new = jnp.where(lengths == 0, DAMPING_FACTOR * old, jnp.where(lengths > 1, shortened, 0))
    return jnp.maximum(jnp.maximum(new, old / DAMPING_FACTOR), ROUNDINGS * tree.epsilon(old))


class Squares(NamedTuple):
    """`traced` takes the user's own leaves, and `like` is packed."""

    traced: Traced
    packing: Packing
    box: Box
    like: Tree

    def residuals(self, x: Array) -> Array:
        _, beside = self.traced(self.packing.unpack(unflatten(x, self.like)))
        return flatten(beside.residuals).astype(x.dtype)

    def step(self, old: _Descent) -> _Descent:
        """One matrix, and a search along its step.

        Where heavy residuals are curved, a straight step would have to be very short. So each trial
        is corrected towards the residuals that the Jacobian foretold.
        """
        x, eps = old.x, tree.epsilon(old.x)
        lower, upper = self.box.flat_limits(self.like)
        r, push = jax.linearize(self.residuals, x)
        pull = lambda w: jax.linear_transpose(push, x)(w)[0]
        index = jnp.arange(x.size, dtype=jnp.int32)
        column = lambda j: pull(push((index == j).astype(x.dtype)))
        gram = lax.map(column, index, batch_size=sizes.COLUMNS)
        grad, squares = pull(r), matrices.diagonal(gram)
        is_held = ((x <= lower) & (grad >= 0)) | ((x >= upper) & (grad <= 0))
        units = jnp.where(is_held, 0, ratio(1.0, jnp.sqrt(squares)))
        damped = matrices.plus_diagonal(
            matrices.scaled(gram, units), old.damping + (units == 0).astype(x.dtype)
        )
        factor = lax.linalg.cholesky(damped, symmetrize_input=False), True
        solve = lambda w: units * cho_solve(factor, units * pull(w))
        direction = -solve(r)
        change = push(direction)

        def trial(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, point, best, lowest = carry
            share = jnp.exp2(-(count // (CORRECTIONS + 1)).astype(x.dtype))
            point = jnp.where(count % (CORRECTIONS + 1) == 0, x + share * direction, point)
            point = jnp.clip(point, lower, upper)
            there = self.residuals(point)
            value = product(there, there)
            corrected = point - solve(there - r - share * change)
            corrected = jnp.where(jnp.isfinite(corrected), corrected, point)
            return count + 1, corrected, *tree.where(value < lowest, (point, value), (best, lowest))

        gain = -product(grad, direction)
        is_done = gain <= eps * old.value + (ROUNDINGS * eps) ** 2 * product(squares * x, x)
        is_lower = lambda carry: (carry[0] % (CORRECTIONS + 1) == 0) & (carry[3] < old.value)
        goes_on = lambda carry: (gain > 0) & (carry[0] < TRIALS) & ~is_lower(carry)
        first: tuple[Array, ...] = jnp.int32(0), x, x, old.value
        count, _, best, lowest = while_loop(goes_on, trial, first)
        along = ratio(gain, jnp.sum(ratio(direction, units) ** 2))
        damping = _next_damping(old.damping, count // (CORRECTIONS + 1), along)
        is_stuck = (lowest == old.value) & (gain <= eps**0.5 * old.value)
        spent = old.spent + x.size + count
        return _Descent(best, lowest, damping, spent, ~is_done & ~is_stuck & (damping < 1))

    def lowest(self, x: Array, budget: Array) -> _Descent:
        r = self.residuals(x)
        least = jnp.full((), ROUNDINGS * tree.epsilon(x), x.dtype)
        first = _Descent(x, product(r, r), least, jnp.int32(1), jnp.array(True))
        has_room = lambda now: now.goes_on & (now.spent + x.size + TRIALS < budget)
        return while_loop(has_room, self.step, first)


class _Turns(NamedTuple):
    taken: Array  # by the matrix
    next: Array  # the evaluations at which it has another
    value: Array  # after its last


def taking_turns(
    inner: Stages, squares: Squares, solver: Solver, objective: Objective, monitor: Monitor
) -> Stages:
    """The `inner` stages of a run, which is also helped when it has stalled."""
    n = tree.size(squares.like)
    algorithm, test, _ = solver
    is_slow = lambda run, turns: evaluations(run.state) >= turns.next

    def helped(carry: tuple[Run, _Turns]) -> tuple[Run, _Turns]:
        (state, check, log), turns = carry
        length = n << jnp.minimum(turns.taken, 10)
        left = test.stopping.max_evaluations - evaluations(state)
        found = squares.lowest(
            flatten(state.x), jnp.minimum(left, FIRST_MATRICES * (length + TRIALS) + 2)
        )
        x = unflatten(found.x, state.x)
        there, measured = measurement_at(algorithm, objective, x)
        is_lower = (there.value < state.value) & tree.all_finite(there.grad)
        new = test.limit(moved_to(algorithm, state, x, there, measured))
        state, check = tree.where(is_lower, (new, test.first_check(new)), (state, check))
        state = state._replace(gradient_evaluations=state.gradient_evaluations + found.spent + 1)
        later = evaluations(state) + FIRST_TURN * length // 2
        return Run(state, check, monitor.after_check(log, state)), _Turns(
            turns.taken + 1, later, state.value
        )

    def begin() -> tuple[Run, _Turns]:
        run = inner.begin()
        return run, _Turns(
            jnp.int32(0), jnp.int32(max(FIRST_TURN * n // 2, LEAST_TURN)), run.state.value + jnp.inf
        )

    def settle(carry: tuple[Run, _Turns]) -> tuple[Run, _Turns]:
        run, turns = inner.settle(carry[0]), carry[1]
        state = run.state
        has_stalled = (state.status == Status.NO_PROGRESS.value) & (state.value < turns.value)
        has_stalled &= turns.taken < MOST_RESCUES
        is_due = has_stalled | (is_running(state.status) & is_slow(run, turns))
        has_room = test.stopping.max_evaluations - evaluations(state) > n + TRIALS + 2
        turns = turns._replace(next=jnp.where(has_room, turns.next, UNLIMITED))
        return only_if(is_due & has_room, helped, (run, turns))

    return Stages(
        begin=begin,
        is_stepping=lambda carry: inner.is_stepping(carry[0]) & ~is_slow(*carry),
        step=lambda carry: (inner.step(carry[0]), carry[1]),
        settle=settle,
        is_live=lambda carry: inner.is_live(carry[0]),
        result=lambda carry: inner.result(carry[0]),
    )
