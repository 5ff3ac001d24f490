"""`covariance` and `standard_errors`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import matrices, variables
from jaxcg._base.flat import unflatten
from jaxcg._base.packing import Packing
from jaxcg._base.tree import Tree
from jaxcg._base.warn import check_narrowing
from jaxcg._compile.collectives import check_agreement
from jaxcg._compile.context import at_full_precision
from jaxcg._compile.programs import call_compiled
from jaxcg._derivatives.covariance import Curvature, Uncertainty, curvature, uncertainty
from jaxcg._solve.bounds import Bounds, box_for, read_bounds
from jaxcg._solve.given import Given, given
from jaxcg._solve.options import number
from jaxcg._solve.problem import for_each_device, without_weak_types
from jaxcg._solve.squares import is_sum_of_squares


def _places(x: Tree) -> tuple[np.ndarray, np.ndarray]:
    """Where `flatten` puts each entry's real and imaginary parts. A real entry has -1 for that."""
    real, imaginary, first = [], [], 0
    for leaf in jax.tree.leaves(x):
        real.append(first + np.arange(leaf.size))
        imaginary.append(real[-1] + leaf.size if jnp.iscomplexobj(leaf) else 0 * real[-1] - 1)
        first += leaf.size * (1 + jnp.iscomplexobj(leaf))
    return np.concatenate(real), np.concatenate(imaginary)


def _as_matrix(found: Uncertainty, x: Tree) -> Array:
    matrix = matrices.scaled(found.matrix, found.units)
    held = found.held
    undetermined = found.undetermined
    real, imaginary = _places(x)
    if len(real) < len(matrix):  # E[(z - z̄)(z - z̄)ᴴ], with a zero appended for the -1
        padded = jnp.pad(matrix, (0, 1))
        block = lambda rows, columns: padded[np.ix_(rows, columns)]
        matrix = lax.complex(
            block(real, real) + block(imaginary, imaginary),
            block(imaginary, real) - block(real, imaginary),
        )
        held = held[real]
        undetermined = undetermined[real] | jnp.pad(undetermined, (0, 1))[imaginary]
    either = lambda flags: flags[:, None] | flags[None]
    return jnp.where(either(held), 0, jnp.where(either(undetermined), jnp.inf, matrix))


def _as_errors(found: Uncertainty, x: Tree) -> Tree:
    known = ~found.held & ~found.undetermined
    errors = found.units * jnp.sqrt(jnp.where(known, matrices.diagonal(found.matrix), 1))
    errors = jnp.where(known, errors, jnp.where(found.held, 0, jnp.inf).astype(errors.dtype))
    of_leaf = lambda leaf: jnp.hypot(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf
    return jax.tree.map(of_leaf, unflatten(errors, x))


def _traced(
    finish: Callable[[Uncertainty, Tree], Any],
    user: Given,
    x: Tree,
    bounds: Bounds | None,
    absolute: Any,
    observations: Any,
) -> Any:
    def measure(x: Tree) -> Curvature:
        own = user.objective.by_own_rules(0, x, user.data)
        return curvature(lambda x: user.objective(x, user.data), x) if own is None else own

    x = for_each_device(user, without_weak_types(x), bounds)
    check_agreement(measure, x)
    box = box_for(bounds, x, Packing())
    return finish(uncertainty(measure, box, x, jnp.asarray(absolute, bool), observations), x)


@at_full_precision()
def _called(
    finish: Callable[[Uncertainty, Tree], Any],
    fun: Callable[..., Any],
    x: Tree,
    args: Any,
    limits: tuple[Any, Any],
    absolute: Any,
    observations: Any,
    has_aux: bool,
) -> Any:
    if observations is not None:
        if not is_sum_of_squares(fun):
            raise TypeError(
                "observations is for a SumOfSquares, and any other function is taken as a "
                "negative log-likelihood. Pass jaxcg.SumOfSquares(residuals)."
            )
        observations = number("observations", observations)
    x, carried = variables.split(x, "x")
    args = variables.as_arguments(args)
    check_narrowing("args", args)
    bounds = read_bounds(*limits, x, carried)
    user = given(fun, carried, args, has_aux, derivatives=(curvature,))
    return call_compiled(_traced, finish, user, x, bounds, absolute, observations)


def covariance(
    fun: Callable[..., Any],
    x: Tree,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    absolute: bool = False,
    observations: int | Array | None = None,
    has_aux: bool = False,
) -> Array:
    """The covariance of the estimate `x`, as a matrix in the order of `ravel_pytree`.

    For a `SumOfSquares` it is `s² (JᵀJ)⁻¹`, where `s²` is the value over the observations less the
    free variables. Any other `fun` is taken as a negative log-likelihood, and gives `H⁻¹`.

    The row of a variable that is held on a bound is zero, and that of one which the data leave
    undetermined is infinite. All is NaN if the data are, or if a likelihood has a saddle at `x`.

    Args:
        fun: The objective of the fit.
        x: Its solution, such as `result.x`. Complex variables give a Hermitian matrix.
        args: As in the fit.
        lower: Likewise.
        upper: Likewise.
        absolute: Take `s² = 1`, for residuals that are already divided by their known errors.
        observations: The number of real residuals that count, if some are masked. It may be traced.
        has_aux: As in the fit.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> fun = jaxcg.SumOfSquares(lambda mean, y: y - mean)
        >>> print(jaxcg.covariance(fun, 4.0, (jnp.array([1.0, 3.0, 5.0, 7.0]),)).round(3))
        [[1.667]]
    """
    return _called(_as_matrix, fun, x, args, (lower, upper), absolute, observations, has_aux)


def standard_errors(
    fun: Callable[..., Any],
    x: Tree,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    absolute: bool = False,
    observations: int | Array | None = None,
    has_aux: bool = False,
) -> Tree:
    """The roots of the diagonal of `covariance`, which takes the same arguments, as a pytree like
    `x`. A leaf that is carried along has None.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> minus_log_likelihood = lambda rate, count: rate - count * jnp.log(rate)
        >>> print(jaxcg.standard_errors(minus_log_likelihood, 9.0, (9.0,)).round(3))
        3.0
    """
    return _called(_as_errors, fun, x, args, (lower, upper), absolute, observations, has_aux)
