"""Products with the Hessian at one point: exact where JAX has them, and otherwise differences."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import ranges, tree
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core.spaces.space import Space


class Centre(NamedTuple):
    """The point at which curvature is measured. Its vectors are in at least single precision."""

    space: Space
    x: Tree
    grad: Tree

    def tangent(self, v: Tree) -> Tree:
        """`v`, less the variables that are held on a bound."""
        return self.space.tangent(v, self.x, self.grad)

    @property
    def uphill(self) -> Tree:
        return self.tangent(as_direction(self.grad))

    @property
    def wide_x(self) -> Tree:
        return tree.widened(self.x, tree.scalar_dtype(self.x))

    def after(self, event: Array) -> "Centre":
        """See `tree.after`."""
        return Centre(self.space, *tree.after(event, (self.x, self.grad)))

    def placed(self, point: Tree) -> Tree:
        """`point` in the space, and in the dtypes of the variables."""
        return self.space.retract(jax.tree.map(tree.narrow, point, self.x))

    def moved_by(self, offset: Tree) -> Tree:
        return self.placed(tree.add(self.wide_x, offset))


def as_direction(grad: Tree) -> Tree:
    return tree.widened(tree.conj(grad), tree.scalar_dtype(grad))


def sizes_of(x: Array) -> Array:
    """`|x|`, or one where that is so small that a product with it could underflow."""
    return jnp.where(abs(x) > ranges.smallest(x.real.dtype, 2 / 3), abs(x), 1)


def linearised(objective: Objective, x: Tree, offset: Tree) -> tuple[Tree, Tree]:
    """The gradient at `x`, and its derivative along `offset`."""
    gradient = lambda x: objective.with_grad(x)[1]
    return jax.jvp(gradient, (x,), (jax.tree.map(tree.narrow, offset, x),))


def _change_to(centre: Centre, x: Tree, grad: Tree) -> Tree:
    return as_direction(tree.subtract(centre.space.finite(grad, x), centre.grad))


def exact(objective: Objective, centre: Centre, offset: Tree) -> Tree:
    """`H offset`. It may be NaN though the gradient is finite, as for `(t / x)^1.5` at t = 0."""
    return as_direction(linearised(objective, centre.space.just_inside(centre.x), offset)[1])


def difference(objective: Objective, centre: Centre, offset: Tree) -> Tree:
    """The change in the gradient over `offset`, for which there must be room within the bounds."""
    x = centre.moved_by(offset)
    return _change_to(centre, x, objective.with_grad(x)[1])


class Product(NamedTuple):
    """Either of those, from one copy of the objective's program."""

    objective: Objective
    centre: Centre
    has_exact: bool

    def __call__(self, offset: Tree, by_difference: Array) -> Tree:
        objective, centre, has_exact = self
        if not has_exact:
            return difference(objective, centre, offset)
        x = tree.where(by_difference, centre.moved_by(offset), centre.space.just_inside(centre.x))
        grad, image = linearised(objective, x, offset)
        return tree.where(by_difference, _change_to(centre, x, grad), as_direction(image))
