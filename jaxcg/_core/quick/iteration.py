"""Levenberg and Marquardt's method, with one evaluation in each turn and no loop inside."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import scalars, tree
from jaxcg._base.scalars import Triangle, Vector
from jaxcg._core.curvature.tolerances import ROUNDINGS, Tolerances
from jaxcg.linesearch._shortening import shorter
from jaxcg.precondition._gauss_newton import FIRST_DAMPING, damping_units, next_damping


class Fit(NamedTuple):
    residuals: Callable[[Array], Array]  # flat, of a flat x
    limits: list[tuple[Array, Array]] | None  # for each variable
    tolerances: Tolerances  # of which only the constants are read

    def clipped(self, x: Vector) -> Vector:
        if self.limits is None:
            return x
        return [jnp.clip(entry, *pair) for entry, pair in zip(x, self.limits, strict=True)]

    def free(self, at: "Sums", v: Vector) -> Vector:
        """`v`, with zeros for the variables that are pressed against a bound."""
        if self.limits is None:
            return v
        return [
            jnp.where(((x <= lo) & (g > 0)) | ((x >= up) & (g < 0)) | (lo == up), 0, entry)
            for entry, x, g, (lo, up) in zip(v, at.x, at.grad, self.limits, strict=True)
        ]


class Sums(NamedTuple):
    """All that is kept of the residuals and their Jacobian."""

    x: Vector
    value: Array
    grad: Vector
    gram: Triangle  # `2 JᵀJ`


class Step(NamedTuple):
    x: Vector  # where it leads
    slope: Array  # `g·s`
    predicted: Array  # the fall in the value
    along: Array  # the damped curvature along it


class Turn(NamedTuple):
    at: Sums  # the best point. Its value is infinite before the first evaluation
    step: Step
    damping: Array
    sizes: Vector
    first_value: Array
    first_norm: Array
    iterations: Array
    evaluations: Array
    goes_on: Array


def _sums(fit: Fit, x: Vector) -> Sums:
    n = len(x)
    residuals, linear = jax.linearize(lambda x: fit.residuals(jnp.stack(x)), x)
    axis = lambda i: [jnp.full_like(entry, i == j) for j, entry in enumerate(x)]
    columns = [linear(axis(i)) for i in range(n)]
    grad = [2 * jnp.sum(column * residuals) for column in columns]
    gram = scalars.triangle(n, lambda i, j: 2 * jnp.sum(columns[i] * columns[j]))
    return Sums(x, jnp.sum(residuals**2), grad, gram)


def _step(fit: Fit, at: Sums, sizes: Vector, damping: Array) -> tuple[Step, Array]:
    """The step, and what it would gain if no bound stood in its way."""
    norms = list(map(jnp.sqrt, scalars.diagonal(at.gram)))
    units = fit.free(
        at, [damping_units(*pair, at.value) for pair in zip(norms, sizes, strict=True)]
    )
    slopes = list(map(lax.mul, units, at.grad))
    # Any less damping would be lost in the rounding of the normal equations.
    least = fit.tolerances.uncertainty_of_rounding
    added = [damping + least * (unit * norm) ** 2 for unit, norm in zip(units, norms, strict=True)]
    shares = scalars.solve(at.gram, units, added, slopes)
    x = fit.clipped(list(map(lax.sub, at.x, map(lax.mul, units, shares))))
    s = list(map(lax.sub, x, at.x))
    slope = scalars.dot(at.grad, s)
    predicted = -slope - scalars.quadratic_form(at.gram, s) / 2
    twice_the_gain = scalars.dot(slopes, shares)
    along = twice_the_gain / scalars.dot(shares, shares)
    return Step(x, slope, predicted, along), twice_the_gain / 2


def _fall(fit: Fit, old: Turn, new: Sums) -> Array:
    """A small one is lost in the value's rounding, but the trapezoid rule gives it well."""
    s = list(map(lax.sub, new.x, old.at.x))
    by_slopes = -(old.step.slope + scalars.dot(new.grad, s)) / 2
    by_values = old.at.value - new.value
    small = fit.tolerances.gain * new.value
    return jnp.where((abs(by_values) < small) & (abs(by_slopes) < small), by_slopes, by_values)


def first_turn(fit: Fit, x: Vector, goes_on: Array) -> Turn:
    x = fit.clipped(x)
    zero = jnp.zeros_like(x[0])
    zeros = [zero] * len(x)
    at = Sums(x, zero + jnp.inf, zeros, scalars.triangle(len(x), lambda i, j: zero))
    count = jnp.int32(0)
    step = Step(x, zero, zero, zero)
    return Turn(at, step, zero + FIRST_DAMPING, zeros, zero, zero, count, count, goes_on)


def next_turn(fit: Fit, old: Turn) -> Turn:
    """Try the step, and choose the next. It goes on until that would gain only a rounding."""
    new = _sums(fit, old.step.x)
    is_first = old.evaluations == 0
    fall = _fall(fit, old, new)
    is_finite = jnp.isfinite(new.value + scalars.total(scalars.diagonal(new.gram)))
    accepted = (fall > 0) & is_finite
    share = jnp.where(accepted, 1, shorter(old.step.slope, -fall, is_finite))
    damping = next_damping(old.damping, share, tree.ratio(fall, old.step.predicted), old.step.along)
    damping = jnp.where(is_first, old.damping, damping)
    halved = [jnp.maximum(abs(x), size / 2) for x, size in zip(new.x, old.sizes, strict=True)]
    at, sizes = tree.where(accepted, (new, halved), (old.at, old.sizes))

    step, gain = _step(fit, at, sizes, damping)
    eps = fit.tolerances.eps
    norm2 = scalars.dot(list(map(lax.mul, scalars.diagonal(at.gram), at.x)), at.x)
    norm = jnp.max(abs(jnp.stack(fit.free(at, at.grad))))
    return Turn(
        at=at,
        step=step,
        damping=damping,
        sizes=sizes,
        first_value=jnp.where(is_first, at.value, old.first_value),
        first_norm=jnp.where(is_first, norm, old.first_norm),
        iterations=old.iterations + (accepted & ~is_first).astype(jnp.int32),
        evaluations=old.evaluations + 1,
        goes_on=gain > eps * at.value + (ROUNDINGS * eps) ** 2 * norm2,
    )
