"""Derivatives of a minimiser by the implicit function theorem: `H dx = -∂g/∂θ dθ`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcg._base import tree
from jaxcg._base.part import Conditions, Part, check_callable, static
from jaxcg._base.tree import Scalar, Tree, ratio
from jaxcg._compile.objective import TracedObjective
from jaxcg._derivatives.linear import Operator, conjugate_gradients
from jaxcg._derivatives.modes import hessian_of, jvp_by_jacobian, plain_jvp

STEPS_PER_VARIABLE = 20  # n would do in exact arithmetic
FEWEST_STEPS = 200
MOST_STEPS = 100_000
FINEST = 1e-10
ROUNDINGS = 84
COARSEST = 0.03
DRIFT = 10.0  # the true residual may exceed rtol by this many times the root of the rounding unit


class Implicit(Part):
    """Differentiate the solution, not the way to it. Memory does not grow with the iterations.

    Args:
        rtol: The residual of the linear solve, relative to its right-hand side. By default 1e-10,
            or 1e-5 in float32.
        max_iterations: The limit of the linear solve. By default 20 n, within 200 to 100,000.
        solver: A function `(matvec, b) -> x` to use in place of linear CG. Its answer is checked.
        strict: Give NaN when the run or the linear solve did not converge. When false, give the
            estimate at the point reached, however poor it is.
    """

    rtol: Scalar | None = None
    max_iterations: int | Array | None = None
    solver: Callable[[Operator, Tree], Tree] | None = None
    strict: bool = static(True)

    def _conditions(self) -> Conditions:
        if self.rtol is not None:
            yield (self.rtol >= 0) & (self.rtol < 1), "0 <= rtol < 1"
        if self.max_iterations is not None:
            yield self.max_iterations >= 1, "max_iterations >= 1"
        if self.solver is not None:
            check_callable("Implicit", solver=self.solver)


def _poison(healthy: Array, values: Tree) -> Tree:
    """Multiply by one or by NaN, which is linear, and so reaches cotangents too."""

    def of_leaf(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf * jnp.where(healthy, 1, jnp.nan).astype(leaf.dtype)

    return jax.tree.map(of_leaf, values)


def _solve(
    options: Implicit, precondition: Operator, converged: Array, matvec: Operator, b: Tree
) -> Tree:
    dtype = tree.scalar_dtype(b)
    size = tree.max_abs(b)
    eps = tree.epsilon(b)
    rtol = jnp.asarray(
        min(max(FINEST, ROUNDINGS * eps), COARSEST) if options.rtol is None else options.rtol, dtype
    )
    limit = options.max_iterations
    if limit is None:
        limit = min(max(STEPS_PER_VARIABLE * tree.size(b), FEWEST_STEPS), MOST_STEPS)
    trusted = converged | (not options.strict)
    b = tree.scale(ratio(1.0, size), b)
    if options.solver is None:
        x = conjugate_gradients(matvec, b, precondition, rtol, jnp.where(trusted, limit, 0))
    else:
        x = options.solver(matvec, b)
    if options.strict:
        # Rounding alone leaves a true residual of about eps times the condition number.
        residual = tree.subtract(matvec(x), b)
        allowed = rtol + min(DRIFT * eps**0.5, COARSEST)
        x = _poison(converged & (tree.dot(residual, residual) <= allowed**2 * tree.dot(b, b)), x)
    # A zero cotangent stays zero, so that a failed problem does not spoil the rest of a batch.
    return tree.where(tree.dot(b, b) == 0, b, tree.scale(size, x))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    rebuild: Callable[[list[Any]], tuple[Implicit, Operator]],
    objective: TracedObjective,
    point: tuple[Tree, Array, Any],
    converged: Array,
    settings: list[Any],
) -> tuple[Tree, Array, Any]:
    return point


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(rebuild: Any, primals: Any, tangents: Any) -> Any:
    objective, _, converged, settings = primals
    options, precondition = rebuild(settings)
    point = _attach(rebuild, *primals)  # which carries the derivatives of higher order
    x = point[0]
    # Only what is perturbed is differentiated: data may sit where a derivative is infinite.
    moving = {i: t for i, t in enumerate(tangents[0].constants) if not isinstance(t, SymbolicZero)}
    theta = {i: objective.constants[i] for i in moving}

    def constants(theta: dict[int, Array]) -> list[Any]:
        return [theta.get(i, constant) for i, constant in enumerate(objective.constants)]

    def evaluate(x: Tree, theta: dict[int, Array]) -> tuple[Array, Any]:
        return objective.run(constants(theta), x)

    def gradient(x: Tree, theta: dict[int, Array]) -> Tree:
        return tree.conj(objective.run_with_grad(constants(theta), x)[1])

    jvp = jvp_by_jacobian if objective.forward else plain_jvp
    hessian = hessian_of(lambda x: gradient(x, theta), x, objective.forward)
    push = jvp(lambda theta: gradient(x, theta), theta, moving)
    solve = functools.partial(_solve, options, precondition, converged)

    def solve_transposed(_: Operator, b: Tree) -> Tree:  # the same system, but for conjugation
        return tree.conj(solve(hessian, tree.conj(b)))

    # The gradient is zero, so the value moves with θ alone, and needs no solve.
    dvalue = jvp(lambda theta: evaluate(x, theta)[0], theta, moving)
    # JAX transposes a solve only if every leaf of its right-hand side depends on the tangents.
    push = jax.tree.map(lambda leaf: jnp.where(True, leaf, dvalue.astype(leaf.dtype)), push)
    dx = lax.custom_linear_solve(hessian, tree.negate(push), solve, solve_transposed)
    daux = jvp(lambda both: evaluate(*both)[1], (x, theta), (dx, moving))
    if options.strict:
        dvalue = _poison(converged, dvalue)
    return point, (dx, dvalue, daux)


def attach(
    options: Implicit,
    objective: TracedObjective,
    point: tuple[Tree, Array, Any],
    converged: Array,
    precondition: Operator,
) -> tuple[Tree, Array, Any]:
    """`point`, the `(x, value, aux)` of a minimum, as a function of the objective's constants."""
    leaves, structure = jax.tree.flatten((options, precondition))
    return _attach(
        functools.partial(jax.tree.unflatten, structure),
        objective,
        lax.stop_gradient(point),
        converged,
        lax.stop_gradient(leaves),
    )
