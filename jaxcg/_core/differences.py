"""Finite differences of the gradient about one point, from which curvature is measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.space import Space


class Difference(NamedTuple):
    """What the objective does over a step `h` from the centre."""

    change: Tree  # in the gradient, which is about Hh
    fall: Array  # of the value
    slope: Array  # g·h
    curvature: Array  # h·Hh

    @property
    def error(self) -> Array:
        """Of the trapezoid rule, which is exact on a quadratic."""
        return abs(self.fall + self.slope + self.curvature / 2)

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.error)


class Centre(NamedTuple):
    """The point about which differences are taken. Its vectors leave out active variables."""

    space: Space
    x: Tree
    value: Array
    grad: Tree

    def tangent(self, v: Tree) -> Tree:
        return self.space.tangent(v, self.x, self.grad)

    def as_direction(self, grad: Tree) -> Tree:
        """A gradient as the uphill direction, in at least single precision."""
        return self.tangent(tree.widened(tree.conj(grad), tree.scalar_dtype(grad)))

    @property
    def uphill(self) -> Tree:
        return self.as_direction(self.grad)

    @property
    def wide_x(self) -> Tree:
        return tree.widened(self.x, tree.scalar_dtype(self.x))

    def place(self, point: Tree) -> Tree:
        """`point` in the space, and in the dtypes of the variables."""
        return self.space.retract(jax.tree.map(tree.narrow, point, self.x))

    def moved_by(self, offset: Tree) -> Tree:
        return self.place(tree.add(self.wide_x, offset))

    def compare(self, x: Tree, value: Array, grad: Tree) -> Difference:
        """The difference between the centre and an evaluation at `x`."""
        dtype = tree.scalar_dtype(x)
        change = tree.subtract(self.as_direction(grad), self.uphill)
        step = tree.widened(tree.subtract(x, self.x), dtype)
        return Difference(
            change=change,
            fall=self.value.astype(dtype) - value.astype(dtype),
            slope=tree.dot(self.uphill, step),
            curvature=tree.dot(change, step),
        )
