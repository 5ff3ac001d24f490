"""Linear CG, for systems with a Hessian that has been scaled to rows of about one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import while_loop
from jaxcg._base.tree import Scalar, Tree, dot, ratio

Operator = Callable[[Tree], Tree]


class Solution(NamedTuple):
    x: Tree
    converged: Array


class _Carry(NamedTuple):
    x: Tree
    residual: Tree
    direction: Tree
    rz: Array
    rr: Array
    steps: Array
    curves: Array  # whether every direction has had more than the least curvature


def norm(v: Tree) -> Array:
    return jnp.sqrt(dot(v, v))


def conjugate_gradients(
    matvec: Operator, b: Tree, precondition: Operator, least: Scalar, atol: Array, limit: Array
) -> Solution:
    """Solve `matvec(x) = b` from zero, until the residual is `atol`.

    It stops short at a direction whose curvature is no more than `least`.
    """

    def goes_on(c: _Carry) -> Array:
        return (c.rr > atol**2) & c.curves & (c.steps < limit)

    def body(c: _Carry) -> _Carry:
        z = precondition(c.residual)
        rz = dot(c.residual, z)
        direction = tree.move(z, ratio(rz, c.rz), c.direction)
        image = matvec(direction)
        curvature = dot(direction, image)
        curves = curvature > least * dot(direction, direction)
        step = jnp.where(curves, ratio(rz, curvature), 0)
        residual = tree.move(c.residual, -step, image)
        return _Carry(
            x=tree.move(c.x, step, direction),
            residual=residual,
            direction=direction,
            rz=rz,
            rr=dot(residual, residual),
            steps=c.steps + 1,
            curves=curves,
        )

    zeros = tree.zeros_like(b)
    rr = dot(b, b)
    first = _Carry(zeros, b, zeros, rz=rr, rr=rr, steps=jnp.int32(0), curves=jnp.array(True))
    last = while_loop(goes_on, body, first)
    return Solution(x=last.x, converged=last.rr <= atol**2)


def shifted(matvec: Operator, shift: Array) -> Operator:
    return lambda v: tree.move(matvec(v), shift, v)


def solve_semidefinite(
    matvec: Operator, b: Tree, precondition: Operator, zero: Array, rtol: Array, limit: Array
) -> Solution:
    """Solve `Hx = b`, where a curvature of at most `zero` counts as none.

    The first try is preconditioned CG. If that meets such a curvature, or fails, plain CG solves
    with `H + 2 zero` instead, and once more for the residual that the shift leaves. That is
    Tikhonov's iterated method, whose bias is the square of the shift over the curvature.
    """
    atol = rtol * norm(b)
    drift = (rtol + tree.epsilon(b) ** 0.5) * norm(b)  # of the true residual from CG's own

    def turn(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        count, old = carry
        first = count == 0
        shift = jnp.where(first, 0, 2 * zero)
        new = conjugate_gradients(
            shifted(matvec, shift),
            tree.move(b, shift, old.x),
            lambda r: tree.where(first, precondition(r), r),
            least=jnp.where(first, zero, 0),
            atol=atol,
            limit=limit,
        )
        solved = new.converged & (norm(tree.subtract(matvec(new.x), b)) <= drift)
        retries = first & ~solved & (limit > 0)
        over = jnp.where(first, ~retries, ~new.converged)
        x = tree.where(retries, tree.zeros_like(b), new.x)
        return jnp.where(over, 3, count + 1), new._replace(x=x)

    nothing = Solution(tree.zeros_like(b), converged=jnp.array(False))
    return while_loop(lambda carry: carry[0] < 3, turn, (jnp.int32(0), nothing))[1]
