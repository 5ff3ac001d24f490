"""Linear CG, for the Hessian systems of implicit differentiation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import while_loop
from jaxcg._base.tree import Scalar, Tree, dot, ratio
from jaxcg._compile.jaxprs import in_kernels

Operator = Callable[[Tree], Tree]


class _Carry(NamedTuple):
    x: Tree
    residual: Tree
    direction: Tree
    rz: Array
    rr: Array
    steps: Array


def conjugate_gradients(
    matvec: Operator, b: Tree, precondition: Operator, rtol: Scalar, limit: Array | int
) -> Tree:
    """Solve `matvec(x) = b` from zero, until the residual is `rtol` times `b`."""
    z = precondition(b)
    bb = dot(b, b)

    def goes_on(c: _Carry) -> Array:
        return (c.rr > rtol**2 * bb) & (c.steps < limit)

    def body(c: _Carry) -> _Carry:
        image = matvec(c.direction)
        step = ratio(c.rz, dot(c.direction, image))
        residual = tree.move(c.residual, -step, image)
        z = precondition(residual)
        rz = dot(residual, z)
        rr = jnp.where(step == 0, 0, rz if z is residual else dot(residual, residual))
        direction = tree.move(z, ratio(rz, c.rz), c.direction)
        return _Carry(
            x=tree.move(c.x, step, c.direction),
            residual=residual,
            direction=direction,
            rz=rz,
            rr=rr,
            steps=c.steps + 1,
        )

    start = _Carry(
        x=tree.zeros_like(b), residual=b, direction=z, rz=dot(b, z), rr=bb, steps=jnp.int32(0)
    )
    return in_kernels(lambda: while_loop(goes_on, body, start).x)
