"""`lax.custom_linear_solve`, for a Hessian that is summed over data in a `shard_map` too.

That function makes all that its operators hold vary wherever any of it does, and then rejects their
types. So they are given what varies, and take back one copy of what does not.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import manual
from jaxcg._base.manual import Axes
from jaxcg._base.tree import Tree
from jaxcg._compile import jaxprs
from jaxcg._derivatives.inverses import Operator


def _of_the_first_device(leaf: Any, axes: Axes) -> Any:
    if not (names := tuple(sorted(axes))):
        return leaf
    own = jnp.where(lax.axis_index(names) == 0, leaf, jnp.zeros_like(leaf))
    return lax.psum(own, names).astype(leaf.dtype)


def _mean(v: Tree, like: Tree) -> Tree:
    """`v`, varying no more than `like`. Unlike the first copy, this keeps an operator symmetric."""

    def of_leaf(leaf: Array, like: Array) -> Array:
        axes = manual.varying(leaf) - manual.varying(like)
        return lax.pmean(leaf, tuple(sorted(axes))) if axes else leaf

    return jax.tree.map(of_leaf, v, like)


def tied(b: Tree, tangent: Array) -> Tree:
    """JAX transposes a solve only if every leaf of its right-hand side depends on the tangents."""
    tie = lambda leaf: jnp.where(True, leaf, _mean(tangent, leaf).astype(leaf.dtype))
    return jax.tree.map(tie, b)


def _all_varying(traced: jaxprs.Trace, axes: Axes, b: Tree) -> Operator:
    added = [axes - manual.varying(constant) for constant in traced.constants]
    constants = manual.vary(traced.constants, axes)

    def operator(v: Tree) -> Tree:
        own = list(map(_of_the_first_device, constants, added))
        return manual.vary(traced.evaluator()(own, _mean(v, b)), axes)

    return operator


def _by_copies(operator: Operator, axes: Axes, b: Tree) -> Operator:
    """For the transpose, in which each of the copies of a leaf holds only its share."""
    copies = jax.tree.map(lambda leaf: lax.axis_size(tuple(sorted(axes - manual.varying(leaf)))), b)
    whole = lambda v: jax.tree.map(lambda leaf, count: leaf * count, v, copies)
    return lambda v: jax.tree.map(lambda leaf, count: leaf / count, operator(whole(v)), copies)


def solved(matvec: Operator, b: Tree, solve: Operator, solve_transposed: Operator) -> Tree:
    """`solve(b)`, which JAX differentiates and transposes as the inverse of `matvec`."""
    operators = [matvec, solve, solve_transposed]
    axes = manual.varying(b)
    if manual.manual_axes():
        traces = [jaxprs.trace(operator, b) for operator in operators]
        axes |= manual.varying([traced.constants for traced in traces])
        operators = [_all_varying(traced, axes, b) for traced in traces]
        operators[2] = _by_copies(operators[2], axes, b)
    solvers = [lambda _, b, solver=solver: solver(b) for solver in operators[1:]]
    x = lax.custom_linear_solve(operators[0], manual.vary(b, axes), *solvers)
    return _mean(x, b)
