"""The metric of a sum of squares with few variables: `M = 2 JᵀJ + S + λ D`.

`λ D` is the damping of Levenberg and Marquardt. S is the rest of the Hessian, which matters where
the residuals are large or J is singular. It is learned from the steps, as in Dennis, Gay and
Welsch's NL2SOL, and counts only when it would have predicted the last step better than zero.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import matrices, ranges, tree
from jaxcg._base.flat import flatten, flatten_entries, unflatten
from jaxcg._base.matrices import product
from jaxcg._base.metric import Curvature, Metric, Secant, Site
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile.objective import Expansion, Objective

FIRST_DAMPING = 1e-3  # Marquardt's
RESTRAINT = 600.0  # from 200 to 2,000 did as well on NIST's regressions and on far starts


class Linearisation(NamedTuple):
    """A `FirstOrder`, under names that optax does not look for."""

    level: Array  # the value
    slopes: Array  # the gradient
    rows: Array


class Model(NamedTuple):
    """The quadratic model at a point. Its matrices are in `units`, in which D is the identity."""

    at: Linearisation
    units: Array  # zero for a variable that has no effect and no size
    shares: Array  # the diagonal of `2 JᵀJ`, which is at most one
    second: Array  # S
    uses_second: Array
    damping: Array  # λ
    root: Array  # the inverse root of M, among the free variables
    sizes: Array  # |x|, or half of the last size if that is more, so that x can cross zero


def damping_units(norms: Array, sizes: Array, level: Array) -> Array:
    """`1 / √Dᵢ`, where `Dᵢ = max(2 ‖Jᵢ‖², RESTRAINT f / xᵢ²)`.

    The first term is Marquardt's. Alone, it would send a variable that has little effect a long
    way, to where it has none. By the second, a first step as long as `xᵢ` costs 0.3 of the value.
    """
    by_size = jnp.where(sizes > 0, sizes / (math.sqrt(RESTRAINT) * jnp.sqrt(level)), jnp.inf)
    units = jnp.minimum(1 / norms, by_size)
    return jnp.where(jnp.isfinite(units), units, 0)


def _moved(old: Model, x: Tree, found: Linearisation) -> Model:
    """With a new point's numbers. A slope may be infinite on a bound, and is then left out."""
    sizes = jnp.maximum(abs(flatten(x)), old.sizes / 2)
    norms = matrices.row_norms(found.rows)
    units = damping_units(norms, sizes, found.level)
    known = units > 0
    at = found._replace(
        slopes=jnp.where(known, found.slopes, 0), rows=jnp.where(known[:, None], found.rows, 0)
    )
    shares = jnp.where(known, (units * norms) ** 2, 0)
    return old._replace(at=at, units=units, shares=shares, sizes=sizes)


def _factorised(model: Model, x: Tree, site: Site) -> Model:
    free = flatten(site.project(unflatten(jnp.ones_like(model.units), x)))
    second = jnp.where(model.uses_second, matrices.scaled(model.second, free), 0)
    rows = (free * model.units)[:, None] * model.at.rows
    # Where J is singular, a lower curvature would let the gradient's rounding carry x far away.
    least = float(jnp.finfo(rows.dtype).eps) ** 1.5 * model.shares
    root, _ = matrices.inverse_root(rows, matrices.plus_diagonal(second, model.damping + least))
    return model._replace(root=root)


def next_damping(old: Array, step: Array, achieved: Array, along: Array) -> Array:
    """The next λ, after a `step` that `achieved` this share of the predicted fall.

    After a whole step it follows Nielsen's rule. After a shorter one, it rises by as much as would
    have made that step. `along` is the curvature that M had along it. That is less than λ only
    after a move that the examination found, which shows that λ was too high.
    """
    whole = jnp.minimum(old, along) * jnp.maximum(
        1 / 3, 1 - (2 * jnp.clip(achieved, 0, 1) - 1) ** 3
    )
    shortened = jnp.maximum(old / step, (1 / step - 1) * along)
    new = jnp.where(step > 0.9, whole, jnp.where(step > 0, shortened, jnp.maximum(10 * old, 1)))
    limits = ranges.smallest(old.dtype, 1 / 2), ranges.largest(old.dtype, 1 / 2)
    return jnp.clip(jnp.where(jnp.isnan(new), old, new), *limits)


def _second(old: Model, new: Model, s: Array, image: Array) -> Array:
    """S in the new units, shrunk if it was too large along `s`, and then made to fit that step.

    `image` is the mean of the two Gauss-Newton matrices, times `s`.
    """
    step = ratio(s, new.units)
    second = matrices.scaled(old.second, ratio(new.units, old.units))
    y = new.units * (new.at.slopes - old.at.slopes)
    wanted = y - new.units * image
    given = product(second, step)
    size = jnp.minimum(abs(ratio(product(step, wanted), product(step, given), 1.0)), 1)
    missing = wanted - size * given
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
    has_scales = True

    def evaluate(self, objective: Objective, x: Tree) -> tuple[Any, Tree, Linearisation]:
        value, aux, grad, rows = self.expansion.first_order(x)
        found = Linearisation(value.astype(grad.dtype), grad, rows)
        return (value, aux), tree.conj(unflatten(grad, x)), found

    def last_measured(self, memory: Model) -> Linearisation:
        return memory.at

    def init(self, x: Tree) -> Model:
        n = tree.size(x)
        zeros = lambda *shape: jnp.zeros(shape, tree.scalar_dtype(x))
        return Model(
            at=Linearisation(zeros(), zeros(n), zeros(n, self.expansion.residuals)),
            units=zeros(n),
            shares=zeros(n),
            second=zeros(n, n),
            uses_second=jnp.array(False),
            damping=zeros() + FIRST_DAMPING,
            root=zeros(n, n),
            sizes=zeros(n),
        )

    def start(self, memory: Model, x: Tree, grad: Tree, site: Site) -> Model:
        return _factorised(_moved(memory, x, site.measured), x, site)

    def moved(self, memory: Model, x: Tree, site: Site) -> Model:
        return self.start(memory, x, x, site)

    def rescaled(self, memory: Model, x: Tree, curvature: Curvature, value: Array) -> Model:
        """The next step is Newton's, and shows whether λ was too high."""
        assert curvature.root is not None
        units = flatten_entries(curvature.units, x)
        return memory._replace(root=curvature.root * ratio(units, memory.units)[None])

    def apply(self, memory: Model, x: Tree, v: Tree) -> Tree:
        """Should it overflow, the search along what is left fails, and that raises λ."""
        z = memory.units * matrices.solve(memory.root, memory.units * flatten(v))
        return unflatten(jnp.where(jnp.isfinite(z), z, 0), v)

    def learn(self, memory: Model, secant: Secant) -> Model:
        old = memory
        new = _moved(old, secant.x, secant.site.measured)
        s = secant.step * flatten(secant.direction)
        step = ratio(s, old.units)
        before = product(s, old.at.rows)
        image = product(old.at.rows, before) + product(new.at.rows, product(s, new.at.rows))
        slope = product(old.at.slopes, s)
        by_jacobian = -slope - product(before, before) / 2
        by_both = by_jacobian - product(step, product(old.second, step)) / 2
        predicted = jnp.where(old.uses_second, by_both, by_jacobian)
        # A small fall is lost in the value's rounding, but the trapezoid rule gives it well.
        small = abs(predicted) < float(jnp.finfo(s.dtype).eps) ** 0.5 * old.at.level
        by_slopes = -(slope + product(new.at.slopes, s)) / 2
        fall = jnp.where(small, by_slopes, old.at.level - new.at.level)
        along = ratio(-slope * secant.step, product(step, step))
        new = new._replace(
            second=_second(old, new, s, image / 2),
            uses_second=abs(fall - by_both) < abs(fall - by_jacobian),
            damping=next_damping(old.damping, secant.step, ratio(fall, predicted), along),
        )
        return _factorised(new, secant.x, secant.site)

    def is_trusted(self, memory: Model) -> Array:
        return jnp.array(True)
