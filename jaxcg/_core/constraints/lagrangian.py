"""The augmented Lagrangian of Powell, Hestenes and Rockafellar.

    L(x) = f(x) + Σ (ρᵢ c̃ᵢ / 2 - λᵢ) c̃ᵢ

c̃ is c for an equality, and `min(c, λ / ρ)` for an inequality. The gradient is `∇f - Jᵀμ`, where
`μ = λ - ρ c̃`. So a minimum of L is stationary with the multipliers μ, and solves the problem once
c̃ is zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.part import Part
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.constraints.jacobian import Constraints


class Penalty(NamedTuple):
    multipliers: Array  # λ
    weights: Array  # ρ
    is_inequality: Array

    def is_slack(self, c: Array) -> Array:
        return self.is_inequality & (self.weights * c >= self.multipliers)

    def misses(self, c: Array) -> Array:
        """c̃."""
        return jnp.where(self.is_slack(c), ratio(self.multipliers, self.weights), c)

    def estimates(self, c: Array) -> Array:
        """μ."""
        return jnp.where(self.is_slack(c), 0, self.multipliers - self.weights * c)

    def value(self, c: Array) -> Array:
        misses = self.misses(c)
        return jnp.sum((self.weights * misses / 2 - self.multipliers) * misses)


class Terms(NamedTuple):
    """What L gives beside its value. It takes the place of `aux` in the run's state."""

    objective: Array
    constraints: Array
    aux: Any


class Lagrangian(Part):
    """An `Objective`."""

    objective: Any
    constraints: Constraints
    penalty: Penalty

    @property
    def forward(self) -> bool:
        return self.objective.forward

    def _output(self, output: tuple[Array, Any], c: Array) -> tuple[Array, Terms]:
        value, aux = output
        return value + self.penalty.value(c).astype(value.dtype), Terms(value, c, aux)

    def __call__(self, x: Tree) -> tuple[Array, Terms]:
        return self._output(self.objective(x), self.constraints(flatten(x)))

    def with_grad(self, x: Tree) -> tuple[tuple[Array, Terms], Tree]:
        output, grad = self.objective.with_grad(x)
        c, pull = self.constraints.with_pull(flatten(x))
        forces = tree.conj(unflatten(pull(self.penalty.estimates(c)), x))
        return self._output(output, c), tree.subtract(grad, forces)

    def has_products(self, x: Tree) -> bool:
        return self.objective.has_products(x) and self.constraints.has_products(flatten(x))

    def precision(self, eps: float) -> float:
        return max(self.objective.precision(eps), self.constraints.precision(eps))
