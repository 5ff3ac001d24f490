"""The metric of a sum of squares with few variables: `M = 2 JᵀJ + S + λ D`.

`λ D` is the damping of Levenberg and Marquardt. S is the rest of the Hessian, which matters where
the residuals are large or J is singular. It is learned from the steps, as in Dennis, Gay and
Welsch's NL2SOL, and counts only when it would have predicted the last step better than zero.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices, tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.matrices import product
from jaxcg._base.metric import Metric, Secant, Site
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import Expansion, Objective

FIRST_DAMPING = 1e-3  # Marquardt's
RESTRAINT = 600.0  # from 200 to 2,000 did as well on NIST's regressions and on far starts
LEAST_CURVATURE = 1.25  # the power of the rounding unit below which a curvature is not trusted


class Linearisation(NamedTuple):
    """What the metric is told of a point. See `residuals.FirstOrder`."""

    value: Array
    grad: Array
    rows: Array


class Model(NamedTuple):
    """The quadratic model at a point. Its matrices are in `units`, in which D is the identity."""

    units: Array  # zero for a variable that has no effect and no size
    gram: Array
    second: Array
    uses_second: Array
    damping: Array
    root: Array  # the inverse root of M, among the free variables
    sizes: Array  # |x|, or half of the last size if that is more, so that x can cross zero
    level: Array  # the value. optax looks for fields named `value` and `grad`
    slopes: Array  # the gradient


def _units(norms: Array, sizes: Array, level: Array) -> Array:
    """`1 / √Dᵢ`, where `Dᵢ = max(2 ‖Jᵢ‖², RESTRAINT f / xᵢ²)`.

    The first term is Marquardt's. Alone, it would send a variable that has little effect a long
    way, to where it has none. By the second, a first step as long as `xᵢ` costs 0.3 of the value.
    """
    by_size = jnp.where(sizes > 0, sizes / (math.sqrt(RESTRAINT) * jnp.sqrt(level)), jnp.inf)
    units = jnp.minimum(1 / norms, by_size)
    return jnp.where(jnp.isfinite(units), units, 0)


def _at(old: Model, x: Tree, site: Site) -> tuple[Model, Array, Array]:
    """The model with a new point's numbers, its Jacobian in its units, and the free variables."""
    vector = flatten(x)
    found: Linearisation = site.measured
    free = flatten(site.project(unflatten(jnp.ones_like(vector), x)))
    norms = matrices.row_norms(found.rows)
    sizes = jnp.maximum(abs(vector), old.sizes / 2)
    units = _units(norms, sizes, found.value)
    rows = jnp.where(units[:, None] > 0, units[:, None] * found.rows, 0)
    slopes = jnp.where(units > 0, found.grad, 0)
    new = old._replace(
        units=units, gram=matrices.gram(rows), sizes=sizes, level=found.value, slopes=slopes
    )
    return new, rows, free


def _factorised(model: Model, rows: Array, free: Array) -> Model:
    """Where S would leave M indefinite, the rougher factor without it serves."""
    gram = matrices.scaled(model.gram, free)
    least = float(jnp.finfo(gram.dtype).eps) ** LEAST_CURVATURE
    shift = model.damping + least * matrices.diagonal(gram)
    basis = matrices.basis_for(free[:, None] * rows, gram, shift)
    second = jnp.where(model.uses_second, matrices.scaled(model.second, free), 0)
    root = basis.inverse_root(matrices.plus_diagonal(second, shift))
    definite = jnp.isfinite(root[-1, -1])
    return model._replace(
        root=jnp.where(definite, root, basis.root), uses_second=model.uses_second & definite
    )


def _damping(old: Array, step: Array, achieved: Array, along: Array) -> Array:
    """The next λ, after a `step` that `achieved` this share of the predicted fall.

    After a whole step it follows Nielsen's rule. After a shorter one, it rises by as much as would
    have made that step, where `along` is the curvature that M had along it.
    """
    whole = old * jnp.maximum(1 / 3, 1 - (2 * jnp.clip(achieved, 0, 1) - 1) ** 3)
    shortened = jnp.maximum(old / step, (1 / step - 1) * along)
    new = jnp.where(step > 0.9, whole, jnp.where(step > 0, shortened, jnp.maximum(10 * old, 1)))
    info = jnp.finfo(old.dtype)
    return jnp.clip(jnp.where(jnp.isnan(new), old, new), info.tiny**0.5, info.max**0.5)


def _second(old: Model, new: Model, s: Array) -> Array:
    """S in the new units, shrunk if it was too large along `s`, and then made to fit that step."""
    change = ratio(new.units, old.units)
    step = ratio(s, new.units)
    second = matrices.scaled(old.second, change)
    y = new.units * (new.slopes - old.slopes)
    wanted = y - product(matrices.scaled(old.gram, change) + new.gram, step) / 2
    image = product(second, step)
    size = jnp.minimum(abs(ratio(product(step, wanted), product(step, image), 1.0)), 1)
    missing = wanted - size * image
    weights = jnp.where(product(y, step) > 0, y, step)
    weights = ratio(weights, product(weights, step))
    half = jnp.outer(missing - product(missing, step) / 2 * weights, weights)
    second = size * second + (half + half.T)
    return jnp.where(jnp.isfinite(second), second, 0)


class GaussNewton(Metric):
    expansion: Expansion

    name = "Gauss-Newton"
    learns = True
    is_definite = True
    needs_probes = False
    damps = True

    def evaluate(self, objective: Objective, x: Tree) -> tuple[Any, Tree, Linearisation]:
        value, aux, grad, rows = self.expansion.first_order(x)
        found = Linearisation(value.astype(grad.dtype), grad, rows)
        return (value, aux), tree.conj(unflatten(grad, x)), found

    def unmeasured(self, x: Tree) -> Linearisation:
        zeros = jnp.zeros((tree.size(x), self.expansion.residuals), tree.scalar_dtype(x))
        return Linearisation(zeros.sum(), zeros.sum(axis=1), zeros)

    def init(self, x: Tree) -> Model:
        zeros = jnp.zeros((tree.size(x),) * 2, tree.scalar_dtype(x))
        return Model(
            units=zeros[0],
            gram=zeros,
            second=zeros,
            uses_second=jnp.array(False),
            damping=jnp.array(FIRST_DAMPING, zeros.dtype),
            root=zeros,
            sizes=zeros[0],
            level=zeros[0, 0],
            slopes=zeros[0],
        )

    def start(self, memory: Model, x: Tree, grad: Tree, site: Site) -> Model:
        return _factorised(*_at(memory, x, site))

    def apply(self, memory: Model, x: Tree, v: Tree) -> Tree:
        return unflatten(memory.units * matrices.solve(memory.root, memory.units * flatten(v)), v)

    def learn(self, memory: Model, secant: Secant) -> Model:
        old = memory
        new, rows, free = _at(old, secant.x, secant.site)
        s = secant.step * flatten(secant.direction)
        step = ratio(s, old.units)
        slope = product(old.slopes, s)
        by_gram = -slope - product(step, product(old.gram, step)) / 2
        by_both = by_gram - product(step, product(old.second, step)) / 2
        predicted = jnp.where(old.uses_second, by_both, by_gram)
        # A small fall is lost in the value's rounding, but the trapezoid rule gives it well.
        small = predicted < float(jnp.finfo(s.dtype).eps) ** 0.5 * old.level
        fall = jnp.where(small, -(slope + product(new.slopes, s)) / 2, old.level - new.level)
        along = ratio(-slope * secant.step, product(step, step))
        new = new._replace(
            second=_second(old, new, s),
            uses_second=abs(fall - by_both) < abs(fall - by_gram),
            damping=_damping(old.damping, secant.step, ratio(fall, predicted), along),
        )
        return _factorised(tree.once(new), rows, free)

    def is_trusted(self, memory: Model) -> Array:
        return jnp.array(True)
