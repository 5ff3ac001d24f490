"""The covariance of an estimate, from the curvature at it, in the variables' own units."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import matrices, tree
from jaxcg._base.flat import flatten, unflatten
from jaxcg._base.matrices import product
from jaxcg._base.tree import Tree, ratio
from jaxcg._compile import jaxprs
from jaxcg._compile.residuals import SecondOrder, WithResiduals, own_units
from jaxcg._core.box import Box, on_bound
from jaxcg._core.hessian import Hessian, equilibrated

ROUNDINGS = 8.0  # times √n: a singular value below so many counts as zero
MOST_LEAK = 1e-4  # the most of a variable that an error may put in a direction without curvature
SHORTEST = 100.0  # roundings of x: the least move over which a change in the Hessian shows


class Curvature(NamedTuple):
    """A sum of squares has `rows` alone, and any other objective `second` alone."""

    value: Array
    grad: Array  # in the `units` of the rest
    found: SecondOrder


def _by_any(
    modes: list[Callable[..., Any]], function: Callable[[Array], Array], at: Array
) -> Array:
    """The derivative by the first of these `modes` that JAX has for the function."""
    for mode in modes:
        try:
            return jaxprs.call_if_differentiable(functools.partial(mode(function), at))
        except jaxprs.NOT_DIFFERENTIABLE as error:
            refusal = error
    raise TypeError(
        "Standard errors need the Jacobian of the residuals, or the Hessian of a likelihood, and "
        f"JAX has none for this function. In diffrax, use ForwardMode(). JAX says: {refusal}"
    ) from refusal


_TWICE = [jax.hessian, lambda f: jax.jacfwd(jax.jacfwd(f)), lambda f: jax.jacrev(jax.grad(f))]


def curvature(function: Callable[[Tree], tuple[Array, Any]], x: Tree) -> Curvature:
    vector = flatten(x)
    units = own_units(vector)
    zeros = jnp.zeros_like(vector)
    value, beside = function(x)
    moved = lambda shares: function(unflatten(vector + units * shares, x))
    if isinstance(beside, WithResiduals):
        residuals = lambda shares: flatten(moved(shares)[1].residuals).astype(vector.dtype)
        rows = _by_any([jax.jacfwd, jax.jacrev], residuals, zeros).T
        grad = 2 * product(rows, flatten(beside.residuals).astype(vector.dtype))
        return Curvature(value, grad, SecondOrder(units, rows, jnp.outer(zeros, zeros)))
    level = lambda shares: moved(shares)[0].astype(vector.dtype)
    second = _by_any(_TWICE, level, zeros)
    grad = _by_any([jax.grad, jax.jacfwd], level, zeros)
    return Curvature(value, grad, SecondOrder(units, second[:, :0], second))


class Spectrum(NamedTuple):
    """Of the Jacobian or of the Hessian. Each direction is a column of `vectors`."""

    values: Array
    vectors: Array
    zero: Array  # the value that counts as none in each direction
    error: Array  # by how much the matrix may be wrong in each


def _of_jacobian(hessian: Hessian, free: Array, rounding: float) -> Spectrum:
    """A variable that is held gets a direction of its own."""
    rows = jnp.concatenate([hessian.rows, jnp.diag(1 - free)], axis=1)
    vectors, values, _ = jnp.linalg.svd(rows, full_matrices=False)
    zero = jnp.full_like(values, rounding)
    return Spectrum(values, vectors, zero, zero)


def _of_hessian(
    hessian: Hessian, free: Array, rounding: float, grad: Array, change_over: Callable[..., Array]
) -> Spectrum:
    """Along a symmetry the curvature is zero only at the exact minimum. So one counts as zero if
    Newton's step would change it by half."""
    values, vectors = jnp.linalg.eigh(matrices.plus_diagonal(hessian.second, 1 - free))
    along = jnp.where(abs(values) > rounding, ratio(product(grad, vectors), values), 0)
    change = product(change_over(-product(vectors, along)), vectors)
    zero = rounding + 2 * abs(jnp.sum(vectors * change, axis=0))
    return Spectrum(values, vectors, zero, rounding + 2 * jnp.linalg.norm(change, axis=0))


def _undetermined(spectrum: Spectrum, null: Array) -> Array:
    """The variables with more of a part in a `null` direction than the error could put there."""
    parts = spectrum.vectors**2
    error = jnp.max(jnp.where(null, spectrum.error, 0))
    leak = product(parts, jnp.where(null, 0, ratio(error, spectrum.values) ** 2))
    return product(parts, null.astype(parts.dtype)) > jnp.minimum(leak, MOST_LEAK)


class Uncertainty(NamedTuple):
    """The covariance is `units[i] matrix[i, j] units[j]`, in the order of `flatten`."""

    units: Array
    matrix: Array
    held: Array
    undetermined: Array


def _measured(measure: Callable[[Tree], Curvature], box: Box, x: Tree) -> tuple[Curvature, Array]:
    """The curvature, and the variables that are held. One that has no effect is not."""
    at = measure(x)
    if not any(box.limits):
        return at, jnp.zeros_like(at.grad, bool)
    is_finite = jnp.isfinite(jnp.sum(at.found.rows) + jnp.sum(at.found.second))
    at = tree.where(is_finite, at, measure(box.just_inside(x))._replace(value=at.value))

    def where(test: Callable[[Array, Array, Array], Array]) -> Array:
        as_number = lambda lo, up, zero, x: zero + test(lo, up, x).astype(zero.dtype)
        return flatten(box.map(as_number, tree.zeros_like(x), x)) > 0

    matters = jnp.any(at.found.rows != 0, axis=1) | jnp.any(at.found.second != 0, axis=1)
    return at, where(lambda lo, up, x: lo >= up) | (where(on_bound) & (matters | (at.grad != 0)))


def uncertainty(
    measure: Callable[[Tree], Curvature], box: Box, x: Tree, absolute: Array, observations: Any
) -> Uncertainty:
    """`measure` is the objective's `curvature`. At a point that is no minimum, it is all NaN."""
    at, held = _measured(measure, box, x)
    dtype = at.grad.dtype
    free = (~held).astype(dtype)
    kept = lambda matrix: jnp.where(held[:, None], 0, matrix)
    finite = jnp.isfinite(jnp.sum(kept(at.found.rows)) + jnp.sum(kept(kept(at.found.second).T)))
    hessian = equilibrated(at.found, free)
    fixed = lax.stop_gradient(hessian)
    eps = tree.epsilon((x, at.value))
    rounding = ROUNDINGS * math.sqrt(free.size) * eps
    residuals = hessian.rows.shape[1]

    def change_over(step: Array) -> Array:
        """That of the Hessian, in proportion to a longer step if this one would not show."""
        step *= fixed.units
        factor = jnp.maximum(ratio(SHORTEST * eps, jnp.max(abs(step) / at.found.units)), 1)
        there, _ = _measured(measure, box, box.retract(unflatten(flatten(x) + factor * step, x)))
        second = matrices.scaled(there.found.second, fixed.units / there.found.units)
        change = (second - fixed.second) / factor
        return lax.stop_gradient(jnp.where(jnp.isfinite(change), change, 0))

    if residuals:
        spectrum = _of_jacobian(fixed, free, rounding)
        count = jnp.asarray(residuals if observations is None else observations, dtype)
        freedom = count - jnp.sum(free)
        variance = jnp.where(absolute, 1, ratio(at.value.astype(dtype), jnp.maximum(freedom, 0)))
        unknown = ~absolute & (freedom <= 0)
    else:
        grad = lax.stop_gradient(jnp.where(held, 0, fixed.units / at.found.units * at.grad))
        spectrum = _of_hessian(fixed, free, rounding, grad, change_over)
        variance = jnp.ones((), dtype)
        unknown = jnp.array(False)

    null = spectrum.values <= spectrum.zero
    across = product(jnp.where(null[None], spectrum.vectors, 0), spectrum.vectors.T)
    added = matrices.plus_diagonal(hessian.second + across, 1 - free)
    root, _ = matrices.inverse_root(hessian.rows, added)
    sound = finite & jnp.isfinite(at.value) & jnp.all(spectrum.values >= -spectrum.zero)
    sound &= box.is_valid() & ~box.is_outside(x)
    return Uncertainty(
        units=jnp.where(sound, jnp.sqrt(variance) * hessian.units, jnp.nan),
        matrix=product(root.T, root) - across,
        held=held & sound,
        undetermined=(_undetermined(spectrum, null) | unknown) & ~held & sound,
    )
