"""A test that passes only points which the default stopping test would pass with no long move."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import ranges, scalars
from jaxcg._compile.residuals import SecondOrder
from jaxcg._core.quick.iteration import Fit, Turn
from jaxcg._core.verdict.moves import slight_effect


def is_plainly_a_minimum(fit: Fit, last: Turn, expansion: SecondOrder) -> Array:
    """Whether the Hessian is surely definite, Newton's step negligible, and no variable idle.

    The doubt in the curvature is taken off the diagonal. So a saddle or a narrow valley makes the
    factorisation fail, and Newton's step is if anything too long.
    """
    at = last.at
    n = len(at.x)
    second = expansion.second / expansion.units[:, None]
    hessian = scalars.triangle(n, lambda i, j: at.gram[i][j] + second[i, j])
    curvatures = scalars.diagonal(hessian)
    units = fit.free(at, list(map(lax.rsqrt, curvatures)))
    x = fit.free(at, at.x)
    squares = fit.free(at, [h * entry * entry for h, entry in zip(curvatures, x, strict=True)])
    norm2 = scalars.total(squares)
    slopes = list(map(lax.mul, units, at.grad))

    decrease = jnp.maximum(last.first_value - at.value, 0)
    tolerances = dataclasses.replace(fit.tolerances, value=at.value, decrease=decrease)
    limits = tolerances.limits(norm2, scalars.quadratic_form(hessian, x))
    doubt = tolerances.uncertainty(scalars.dot(slopes, slopes), norm2)
    doubt += n * expansion.rows.shape[1] ** 0.5 * tolerances.eps  # of the normal equations
    step = scalars.solve(hessian, units, [jnp.where(u == 0, 1, -doubt) for u in units], slopes)
    gain = scalars.dot(slopes, step) / 2
    length = scalars.dot(step, step)

    least = slight_effect(limits, n) ** 2
    is_idle = (jnp.stack(x) != 0) & (jnp.stack(squares) < least)
    smallest = jnp.min(jnp.stack([at.value + norm2, *scalars.diagonal(at.gram)]))
    return (
        (gain <= jnp.minimum(limits.gain, limits.hidden))
        & (length <= limits.length)
        & ((length <= limits.short) | (gain <= limits.rounding))
        & ~jnp.any(is_idle)
        & ~tolerances.is_spoilt_by_rounding(norm2, limits)
        & (smallest > ranges.least_exact(gain.dtype))
        & jnp.isfinite(at.value + norm2 + scalars.total(curvatures))
    )
