"""Solves `H dx + ∂g/∂θ dθ = b` for dx, or its transpose, and checks the answer.

Both terms come from one derivative of the gradient. In a regression that is `Jᵀ(J dx + dr)`, whose
inner sum cancels before it is rounded. So refining dx by that residual makes it as accurate as a QR
factorisation of J would, where the Hessian alone would square the condition number.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import only_if, scan
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import Objective
from jaxcg._core.curvature.flat import is_symmetry, jitter, rescaling
from jaxcg._core.curvature.operator import Centre
from jaxcg._derivatives.inverses import ROUGH, Errors, Inverse, Operator, norm, poisoned
from jaxcg._derivatives.minimum import NEAR, Minimum

ROUNDS = 3
MOST_ERROR = 2e-3  # in an answer, and in the x at which it is taken
MOST_RESIDUAL = 5e-3
USERS_ROUNDINGS = 16.0  # in a cotangent, which the user's own function of x has made

Pair = tuple[Tree, Tree]  # a vector like x, and one like θ


class System(NamedTuple):
    objective: Objective
    inverse: Inverse
    at: Minimum
    centre: Centre
    distance: Array  # from the point that the run reached, as a share of the extent of x
    sound: Array  # whether the run has converged, to a point that is no saddle
    solver: Operator | None  # the user's
    rtol: Array
    strict: bool
    eps: float

    def in_units(self, residual: Tree) -> Tree:
        wide = tree.widened(self.centre.tangent(residual), self.rtol.dtype)
        return tree.multiply(self.at.local.units, wide)

    def from_units(self, u: Tree) -> Tree:
        return jax.tree.map(tree.narrow, tree.multiply(self.at.local.units, u), self.at.x)

    def correction(self, residual: Tree, size: Array, atol: Array) -> Tree:
        """`H⁻¹ residual`. `atol` is in units, as a share of `size`."""
        if self.solver is not None:
            return self.solver(residual)
        b = tree.scale(ratio(1.0, size), self.in_units(residual))
        u = self.inverse.solve(self.centre, self.at.local, b, atol)
        return self.from_units(tree.scale(size, u))

    def _are_symmetries(self, found: Errors, is_consistent: Array) -> Array:
        """Had x moved far, it would stand for another of the minima than the user's."""
        local = self.at.local
        inverse = lambda b: self.inverse.solve(self.centre, local, b, ROUGH * norm(b))
        given = self.centre, local.units, found.flat, inverse, self.at.extent, self.eps
        is_flat = tree.max_abs(found.flat) > 0
        may_be = self.sound & is_consistent & found.may_be_symmetries & (self.distance <= NEAR)
        return only_if(is_flat & may_be, lambda _: is_symmetry(self.objective, *given), ~is_flat)

    def holds(
        self, b: Tree, dx: Tree, residual_at: Callable[[Tree, Array], Tree], doubt: Array
    ) -> Array:
        """Whether dx does as well at points that are as good as x, and with other rounding errors.

        `residual_at(x, factor)` is that of the system multiplied by `factor`. `doubt` is the
        error in the x at which b was taken.
        """
        local, centre = self.at.local, self.centre
        shrink = ratio(1.0, tree.max_abs(self.in_units(b)))
        left = tree.multiply(local.units, local.step)

        def residual(k: Array) -> Tree:
            factor = rescaling(k, shrink.dtype)
            offset = tree.add(left, centre.tangent(jitter(centre.wide_x, k, self.eps / 4)))
            there = residual_at(centre.moved_by(offset), factor)
            return tree.scale(shrink / factor, self.in_units(there))

        residuals = jax.vmap(residual)(jnp.arange(1, self.inverse.samples + 1, dtype=jnp.int32))
        whole = norm(tree.scale(shrink, self.in_units(b)))
        found = self.inverse.errors(centre, local, residuals, self.rtol * whole)
        u = tree.multiply(jax.tree.map(jnp.reciprocal, local.units), tree.widened(dx, shrink.dtype))
        length = norm(tree.scale(shrink, u))
        slack = self.rtol + 8 * self.eps
        is_small = found.miss <= (MOST_RESIDUAL + 8 * self.eps) * whole
        is_near = norm(local.step) <= (MOST_ERROR + slack) * self.at.extent
        is_accurate = is_small & is_near & (found.error <= (MOST_ERROR + slack) * length)
        is_consistent = found.miss <= (doubt + self.eps) * (whole + length)
        return self.sound & is_accurate & self._are_symmetries(found, is_consistent)

    def refined(self, b: Tree, first: Tree, update: Callable[[Tree, Tree], Pair]) -> Tree:
        """`update(carry, correction)` gives the next carry, and the residual that is left."""
        size = tree.max_abs(self.in_units(b))
        atol = self.rtol * norm(tree.scale(ratio(1.0, size), self.in_units(b)))

        def turn(both: Pair, _: None) -> tuple[Pair, None]:
            return update(both[0], self.correction(both[1], size, atol)), None

        rounds = 1 if self.solver is not None else ROUNDS
        return scan(turn, (first, b), None, length=rounds)[0][0]


def _is_zero(v: Tree) -> Array:
    return ~tree.any_true(jax.tree.map(lambda leaf: leaf != 0, v))


def solve(system: System, linear: Callable[[Tree, Pair], Tree], given: Pair) -> Pair:
    """`(dx, dθ)` from `(b, dθ)`. `linear(x, (dx, dθ))` is the change in the gradient at x."""
    b, dtheta = given
    x = system.at.x

    def residual(x: Tree, dx: Tree, factor: Array) -> Tree:
        b, *pair = tree.scale(factor, (given[0], dx, dtheta))
        return tree.subtract(b, linear(x, tuple(pair)))

    one = jnp.ones_like(system.rtol)
    zeros = tree.zeros_like(b)

    def update(dx: Tree, correction: Tree) -> Pair:
        dx = tree.add(dx, correction)
        return dx, residual(x, dx, one)

    push = residual(x, zeros, one)
    dx = system.refined(push, zeros, update)
    if system.strict:
        at = lambda x, factor: residual(x, dx, factor)
        dx = poisoned(system.holds(push, dx, at, doubt=0 * one), dx)
    # What does not move stays still, so that a failed problem does not spoil the rest of a batch.
    return tree.where(_is_zero(given), zeros, dx), dtheta


def solve_transposed(system: System, pull: Callable[[Tree, Tree], Pair], given: Pair) -> Pair:
    """`pull(x, u)` is the transpose of `linear`. H's transpose is H, but for conjugation.

    Each correction is pulled back by itself. The next then makes up for its rounding in θ too.
    """
    c, of_theta = given
    x = system.at.x
    zeros = tree.zeros_like(c)

    def update(carry: tuple[Tree, Pair], correction: Tree) -> Pair:
        u, left = carry
        left = tree.subtract(left, pull(x, tree.conj(correction)))
        return (tree.add(u, correction), left), tree.conj(left[0])

    def residual(x: Tree, factor: Array) -> Tree:
        image, _ = pull(x, tree.conj(tree.scale(factor, u)))
        return tree.conj(tree.subtract(tree.scale(factor, c), image))

    u, (_, pulled) = system.refined(tree.conj(c), (zeros, given), update)
    if system.strict:
        doubt = system.distance + USERS_ROUNDINGS * system.eps
        u, pulled = poisoned(system.holds(tree.conj(c), u, residual, doubt), (u, pulled))
    return tree.where(_is_zero(c), (zeros, of_theta), (tree.conj(u), pulled))
