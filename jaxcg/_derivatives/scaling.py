"""The variables' own units, for work with the Hessian at a minimum."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import Flow, while_loop
from jaxcg._base.scattered import scattered
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core.convergence import slope
from jaxcg._core.convergence.stage import run_stage
from jaxcg._core.convergence.tolerances import Tolerances
from jaxcg._core.differences import Centre
from jaxcg._derivatives.linear import Operator

SHARPENINGS = 3  # rounds of two products, which leave an eighth of the logarithm of an error
MOST_SPREAD = 4.0  # bits, by which a preconditioner that knows the units may differ from them


class Scaling(NamedTuple):
    """Scales `s` such that the rows of `S H S` are about one. `like` has the variables' dtypes."""

    scales: Tree
    like: Tree

    def times(self, v: Tree) -> Tree:
        """`S v`: a gradient in these units, in at least single precision."""
        return tree.multiply(self.scales, tree.widened(v, tree.scalar_dtype(self.like)))

    def over(self, v: Tree) -> Tree:
        """`S⁻¹ v`: a step in these units."""
        return self._replace(scales=jax.tree.map(jnp.reciprocal, self.scales)).times(v)

    def narrow(self, v: Tree) -> Tree:
        return jax.tree.map(tree.narrow, v, self.like)

    def step(self, v: Tree) -> Tree:
        """A step in these units, as one in the user's."""
        return self.narrow(self.times(v))

    def of_hessian(self, hessian: Operator) -> Operator:
        return lambda v: self.times(hessian(self.step(v)))

    def of_inverse(self, inverse: Operator) -> Operator:
        return lambda v: self.over(inverse(self.narrow(self.over(v))))

    def probe(self, seed: Array) -> Tree:
        return scattered(tree.widened(self.like, tree.scalar_dtype(self.like)), seed)


class _Tilted(NamedTuple):
    """The objective less its slope at the centre, so that the scales follow curvature alone.

    A change in the slope that is lost in rounding is taken from the `hessian`. Otherwise a variable
    that is all but zero would seem to have no effect.
    """

    objective: Objective
    hessian: Operator
    centre: Centre

    def __call__(self, x: Tree) -> tuple[Array, Any]:
        return self.with_grad(x)[0]

    def with_grad(self, x: Tree) -> tuple[tuple[Array, Any], Tree]:
        (value, _), grad = self.objective.with_grad(x)
        change = tree.subtract(grad, self.centre.grad)
        exact = tree.conj(self.hessian(tree.subtract(x, self.centre.x)))
        return (value, None), jax.tree.map(lambda a, b: jnp.where(a == 0, b, a), change, exact)


def measure(
    objective: Objective, hessian: Operator, centre: Centre, tolerances: Tolerances
) -> slope.Slopes:
    """The scales, as the convergence test finds them, but over longer differences.

    Where a direction of symmetry lies along one variable, that variable's row of the Hessian is
    only the error in `x`. Over a longer difference it shows its true scale.
    """
    eps = tolerances.eps
    share = min(eps**0.5, max(2e-5, eps))  # of the value, by which the differences raise it
    longer = dataclasses.replace(
        tolerances, value=share / eps * tolerances.value + eps**0.5 * tolerances.decrease
    )
    level = centre._replace(grad=tree.zeros_like(centre.grad))
    budget = jnp.int32(slope.MOST_ROUNDS)
    tilted = _Tilted(objective, hessian, centre)
    return run_stage(tilted, Flow(), slope.STAGE, level, budget, longer)[1]


def _mean(values: Tree, counted: Tree) -> Array:
    """Of the entries that are `counted`."""
    ones = jax.tree.map(lambda one, value: one.astype(value.dtype), counted, values)
    kept = jax.tree.map(lambda one, value: jnp.where(one, value, 0), counted, values)
    return tree.ratio(tree.dot(ones, kept), tree.dot(ones, ones))


def _logarithms(values: Tree) -> tuple[Tree, Tree, Array]:
    """`log₂|v|` less its mean, the entries for which it is finite, and that mean."""
    logs = jax.tree.map(lambda leaf: jnp.log2(abs(leaf)), values)
    finite = jax.tree.map(jnp.isfinite, logs)
    mean = _mean(logs, finite)
    return jax.tree.map(lambda log, one: jnp.where(one, log - mean, 0), logs, finite), finite, mean


def sharpened(scaling: Scaling, hessian: Operator) -> tuple[Scaling, Tree]:
    """The same equilibration with exact products, and the variables whose rows are null.

    Differences seldom leave a row too small by more than 8 bits. One that is far smaller in every
    product was seen only through higher derivatives, and must not be scaled up.
    """
    null_bits = 10 if tree.epsilon(scaling.like) > 1e-10 else 20

    def one_product(carry: tuple[Array, Tree, Tree, Tree]) -> tuple[Array, Tree, Tree, Tree]:
        count, scales, last, null = carry
        now = scaling._replace(scales=scales)
        row = jax.tree.map(abs, now.of_hessian(hessian)(now.probe(count * 2**24)))
        logs, finite, mean = _logarithms(jax.tree.map(jnp.maximum, row, last))
        is_null = lambda log, finite: ~finite | (log + jnp.maximum(mean, 0) < -null_bits)
        null = jax.tree.map(jnp.logical_and, null, jax.tree.map(is_null, logs, finite))
        factor = lambda log, null: jnp.exp2(-(jnp.where(null, 0, jnp.maximum(log, -8)) + mean) / 2)
        new = tree.multiply(jax.tree.map(factor, logs, null), scales)
        return count + 1, tree.where(count % 2 == 1, new, scales), row, null

    everywhere = jax.tree.map(lambda leaf: jnp.ones_like(leaf, bool), scaling.scales)
    first = jnp.int32(0), scaling.scales, tree.zeros_like(scaling.scales), everywhere
    _, scales, _, null = while_loop(lambda carry: carry[0] < 2 * SHARPENINGS, one_product, first)
    return scaling._replace(scales=scales), null


def knows_the_units(scaling: Scaling, inverse: Operator, free: Operator) -> Array:
    """Whether a preconditioner treats all the free variables about alike, in these units.

    A metric has not learned them after a warm start, and plain CG never does.
    """
    probe = scaling.probe(jnp.int32(0))
    image = free(scaling.of_inverse(inverse)(free(probe)))
    logs, finite, _ = _logarithms(jax.tree.map(jnp.divide, image, probe))
    return _mean(jax.tree.map(jnp.square, logs), finite) <= MOST_SPREAD**2
