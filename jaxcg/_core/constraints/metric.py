"""The default metric under constraints: `M = B + Jᵀ diag(ρ) J`.

Only B, the Hessian of the ordinary Lagrangian, has to be learned. So a change in the multipliers,
the weights or the active constraints loses nothing. A step minimises L with f quadratic and c
linear, within the bounds, which is a step of sequential quadratic programming.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flat import flatten, flatten_entries, unflatten
from jaxcg._base.flow import while_loop
from jaxcg._base.matrices import product
from jaxcg._base.metric import Curvature, Metric, Secant, Site
from jaxcg._base.tree import Tree
from jaxcg._core.constraints import hessians
from jaxcg._core.constraints.hessians import Full, Limited
from jaxcg._core.constraints.jacobian import Constraints
from jaxcg._core.constraints.lagrangian import Lagrangian, Penalty
from jaxcg._core.curvature.tolerances import ROUNDINGS, SURE_ROUNDINGS

MOST_GUESSES = 10  # at the active set, for one step. They may cycle, and most steps need one


class Linearisation(NamedTuple):
    slopes: Array  # of L
    constraints: Array
    jacobian: Array
    penalty: Penalty


class Model(NamedTuple):
    at: Linearisation
    free: Array  # the variables that are not pressed against a bound
    units: Array  # those of the `hessian`
    hessian: Full | Limited


class _Guess(NamedTuple):
    sides: Array  # -1 for a variable that is put on its lower bound, and 1 for the upper
    is_slack: Array
    best: Array  # the step
    change: Array  # that the model predicts of it
    left: Array  # guesses


class Sequential(Metric):
    """`lower` and `upper` are flat, and may be infinite. `units` and `matrix` give the first B."""

    constraints: Constraints
    lower: Array
    upper: Array
    units: Any = None
    matrix: Any = None

    name = "BFGS with the constraints' Jacobian"
    learns = True
    needs_probes = False
    has_scales = True
    has_constraints = True

    def evaluate(self, objective: Lagrangian, x: Tree) -> tuple[Any, Tree, Linearisation]:
        output, grad = objective.with_grad(x)
        jacobian = objective.constraints.linearised(flatten(x))
        found = flatten(tree.conj(grad)), output[1].constraints, jacobian
        return output, grad, Linearisation(*found, objective.penalty)

    def last_measured(self, memory: Model) -> Linearisation:
        return memory.at

    def with_curvatures(self, curvatures: Array, matrix: Array | None) -> "Sequential":
        return dataclasses.replace(self, units=curvatures**-0.5, matrix=matrix)

    def start(self, memory: None, x: Tree, grad: Tree, site: Site) -> Model:
        hessian = hessians.identity(self.units, site.measured.constraints.size)
        hessian = hessian if self.matrix is None else hessian.begun_from(self.matrix)
        return self.moved(Model(site.measured, self.units > 0, self.units, hessian), x, site)

    def moved(self, memory: Model, x: Tree, site: Site) -> Model:
        free = flatten(site.project(unflatten(jnp.ones_like(memory.units), x))) != 0
        return memory._replace(at=site.measured, free=free)

    def rescaled(self, memory: Model, x: Tree, curvature: Curvature, value: Array) -> Model:
        """B begins again. Its scale is that of L less the penalty, as far as rounding shows it."""
        at = memory.at
        whole = flatten_entries(curvature.units, x) ** -2
        rows = jnp.where(at.penalty.is_slack(at.constraints), 0, jnp.sqrt(at.penalty.weights))
        stiff = self.constraints.jacobian(at.jacobian).column_norms(rows) ** 2
        own = jnp.maximum(whole - stiff, tree.epsilon(x) ** 0.5 * whole)
        units = jnp.where((own > 0) & (own < jnp.inf), own**-0.5, memory.units)
        return memory._replace(units=units, hessian=hessians.identity(units, rows.size))

    def curvatures(self, memory: Model, first: Array) -> Array:
        return memory.hessian.diagonal() / memory.units**2

    def learn(self, memory: Model, secant: Secant) -> Model:
        """From the change in the Lagrangian's gradient, with the new multipliers at both ends."""
        old, new = memory.at, secant.site.measured
        shift = new.penalty.estimates(new.constraints) - old.penalty.estimates(old.constraints)
        y = new.slopes - old.slopes + self.constraints.jacobian(old.jacobian).transposed(shift)
        s = secant.step * flatten(secant.direction)
        is_real = jnp.any(abs(s) > SURE_ROUNDINGS * tree.epsilon(secant.x) * abs(flatten(secant.x)))
        y = jnp.where(jnp.isfinite(y), memory.units * y, 0)
        hessian = memory.hessian.learned(s / memory.units, y)
        hessian = tree.where(is_real, hessian, memory.hessian)
        is_lost = secant.misled | ~tree.all_finite(hessian)
        hessian = tree.where(is_lost, hessians.identity(s, shift.size), hessian)
        return self.moved(memory._replace(hessian=hessian), secant.x, secant.site)

    def _solve(self, memory: Model, free: Array, is_slack: Array, b: Array) -> Array:
        columns = jnp.where(free, memory.units, 0)
        rows = jnp.where(is_slack, 0, jnp.sqrt(memory.at.penalty.weights))
        jacobian = self.constraints.jacobian(memory.at.jacobian)
        return columns * memory.hessian.solve(jacobian, columns, rows, columns * b)

    def apply(self, memory: Model, x: Tree, v: Tree) -> Tree:
        is_slack = memory.at.penalty.is_slack(memory.at.constraints)
        return unflatten(self._solve(memory, memory.free, is_slack, flatten(v)), v)

    def descent(self, memory: Model, x: Tree, uphill: Tree) -> Tree:
        """By the primal-dual active set method. Its first guess gives `apply`."""
        _, c, linearised, penalty = memory.at
        jacobian = self.constraints.jacobian(linearised)
        grad, forces = flatten(uphill), penalty.estimates(c)
        beyond = 1 + ROUNDINGS * tree.epsilon(x)  # so that a variable lands on its bound
        lower, upper = (beyond * (side - flatten(x)) for side in (self.lower, self.upper))
        bent = lambda d: memory.hessian.times(d / memory.units) / memory.units

        def slopes(d: Array, is_slack: Array) -> Array:
            pulls = penalty.multipliers - penalty.weights * (c + jacobian.times(d))
            return grad + bent(d) + jacobian.transposed(forces - jnp.where(is_slack, 0, pulls))

        def change(d: Array) -> Array:
            moves = jacobian.times(d)
            misses = penalty.misses(c + moves) - penalty.misses(c)
            same = ~penalty.is_slack(c) & ~penalty.is_slack(c + moves)
            misses = jnp.where(same, moves, misses)
            rest = forces * (moves - misses) + penalty.weights * misses**2 / 2
            return product(grad + bent(d) / 2, d) + jnp.sum(rest)

        def guess(old: _Guess) -> _Guess:
            held = jnp.where(old.sides < 0, lower, jnp.where(old.sides > 0, upper, 0))
            free = memory.free & (old.sides == 0)
            d = held - self._solve(memory, free, old.is_slack, slopes(held, old.is_slack))
            stays = old.sides * slopes(d, old.is_slack) < 0
            crosses = jnp.where(d < lower, -1, jnp.where(d > upper, 1, jnp.zeros_like(d)))
            sides = jnp.where(free, crosses, jnp.where(stays, old.sides, 0))
            is_slack = penalty.is_slack(c + jacobian.times(d))
            is_settled = jnp.all(sides == old.sides) & jnp.all(is_slack == old.is_slack)
            clipped = jnp.clip(d, lower, upper)
            predicted = change(clipped)
            is_better = predicted < old.change
            return _Guess(
                sides=sides,
                is_slack=is_slack,
                best=jnp.where(
                    is_better, clipped, jnp.where(old.left == MOST_GUESSES, d, old.best)
                ),
                change=jnp.where(is_better, predicted, old.change),
                left=jnp.where(is_settled, 0, old.left - 1),
            )

        zeros = jnp.zeros_like(grad)
        first = _Guess(zeros, penalty.is_slack(c), zeros, zeros[0], jnp.int32(MOST_GUESSES))
        return unflatten(-while_loop(lambda now: now.left > 0, guess, first).best, uphill)

    def is_trusted(self, memory: Model) -> Array:
        return jnp.array(True)

    def first_step(self, guess: Array, x: Tree, grad: Tree, gg: Array, unit: Array) -> Array:
        return jnp.ones_like(guess)
