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
from jaxcg._compile.context import at_full_precision
from jaxcg._compile.jaxprs import in_kernels
from jaxcg._compile.objective import TracedObjective
from jaxcg._core.box import Box
from jaxcg._derivatives import active_set, minimum, transposable
from jaxcg._derivatives.linear import Operator, norm, solve_semidefinite
from jaxcg._derivatives.minimum import Ending, Minimum
from jaxcg._derivatives.modes import hessian_of, jvp_by_jacobian, plain_jvp
from jaxcg._derivatives.polish import finest

STEPS_PER_VARIABLE = 20  # n would do in exact arithmetic
STEP_RANGE = 200, 100_000
FINEST_RTOL = 1e-10
DOUBT = 5e-3  # the residual that the error in x may cause, which is about the error that it does


class Implicit(Part):
    """Differentiate the solution, not the way to it. Memory does not grow with the iterations.

    Args:
        rtol: The residual of the linear solve, relative to its right-hand side and in the
            variables' own units. By default 1e-10, or 1e-6 in float32.
        max_iterations: The limit of the linear solve. By default 20 n, within 200 to 100,000.
        solver: A function `(matvec, b) -> x` to use in place of linear CG. Its answer is checked.
        strict: Give NaN when the run or the linear solve did not converge, or at a saddle. When
            false, give the estimate at the point reached, however poor it is.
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


def _limit(options: Implicit, x: Tree, converged: Array) -> Array:
    """The steps of a linear solve. A run that failed gets none, unless an estimate is wanted."""
    fewest, most = STEP_RANGE
    default = min(max(STEPS_PER_VARIABLE * tree.size(x), fewest), most)
    limit = default if options.max_iterations is None else options.max_iterations
    return jnp.where(converged | (not options.strict), limit, 0).astype(jnp.int32)


def _solve(
    options: Implicit,
    at: Minimum,
    inverse: Operator,
    nearby_hessian: Operator,
    converged: Array,
    hessian: Operator,
    b: Tree,
) -> Tree:
    """`H⁻¹b`, solved and checked in the variables' own units."""
    scaling = at.scaling
    eps = tree.epsilon(b)
    default = max(finest(eps), FINEST_RTOL)
    rtol = jnp.asarray(default if options.rtol is None else options.rtol, at.zero.dtype)
    size = tree.max_abs(b)
    b = tree.scale(ratio(1.0, size), b)
    scaled_size = tree.max_abs(scaling.times(b))
    scaled = tree.scale(ratio(1.0, scaled_size), scaling.times(b))

    def misses(hessian: Operator, u: Tree) -> Array:
        return norm(tree.subtract(scaling.of_hessian(hessian)(u), scaled)) / norm(scaled)

    if options.solver is None:
        kept = lambda v: tree.without(at.null_rows, v)
        precondition = minimum.preconditioner(scaling, inverse, at.uses_metric)
        u, solved = in_kernels(
            solve_semidefinite,
            lambda v: kept(scaling.of_hessian(hessian)(v)),
            kept(scaled),
            lambda r: kept(precondition(r)),
            at.zero,
            rtol,
            _limit(options, b, converged),
        )
    else:
        u = tree.scale(ratio(1.0, scaled_size), scaling.over(options.solver(hessian, b)))
        solved = misses(hessian, u) <= rtol + min(10 * eps**0.5, 0.03)  # rounding leaves as much
    if options.strict:
        # An answer that does not hold as well at a point that is just as good is not determined.
        doubt = jnp.maximum(misses(nearby_hessian, u), eps * norm(u) / norm(scaled))
        u = _poison(converged & at.sound & solved & (doubt <= rtol + max(DOUBT, 8 * eps)), u)
    x = scaling.narrow(tree.scale(size, scaling.times(tree.scale(scaled_size, u))))
    # A zero cotangent stays zero, so that a failed problem does not spoil the rest of a batch.
    return tree.where(tree.dot(b, b) == 0, b, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    rebuild: Callable[[list[Any]], tuple[Implicit, Operator]],
    problem: tuple[TracedObjective, Box],
    point: tuple[Tree, Array, Any],
    ending: Ending,
    settings: list[Any],
) -> tuple[Tree, Array, Any]:
    return point


def _measured(
    options: Implicit, problem: Any, inverse: Operator, x: Tree, value: Array, ending: Ending
) -> Minimum:
    objective, box = lax.stop_gradient(problem)
    above_rounding = 8 * finest(tree.epsilon((x, value)))  # steps within it slide along a symmetry
    goal = above_rounding if options.rtol is None else options.rtol
    given = jnp.asarray(goal, ending.decrease.dtype), _limit(options, x, ending.converged)
    return in_kernels(minimum.measure, objective, box, inverse, x, value, ending, *given)


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@at_full_precision()
def _attach_jvp(rebuild: Any, primals: Any, tangents: Any) -> Any:
    problem, (reached, value, _), ending, settings = primals
    options, inverse = rebuild(settings)
    objective, box = problem
    point = _attach(rebuild, *primals)  # which carries the derivatives of higher order
    at = lax.stop_gradient(_measured(options, problem, inverse, reached, value, ending))
    x = tree.add(at.x, tree.subtract(point[0], lax.stop_gradient(point[0])))
    sides = active_set.sides_of(box, at.x, at.grad)

    # Only what is perturbed is differentiated: data may sit where a derivative is infinite.
    leaves, structure = jax.tree.flatten(problem)
    pushes = enumerate(jax.tree.leaves(tangents[0]))
    moving = {i: tangent for i, tangent in pushes if not isinstance(tangent, SymbolicZero)}
    theta = {i: leaves[i] for i in moving}

    def placed(x: Tree, theta: dict[int, Array], sides: Tree) -> tuple[TracedObjective, Tree]:
        given = [theta.get(i, leaf) for i, leaf in enumerate(leaves)]
        objective, box = jax.tree.unflatten(structure, given)
        return objective, active_set.on_the_face(box, sides, x)

    def evaluate(x: Tree, theta: dict[int, Array], sides: Tree) -> tuple[Array, Any]:
        objective, x = placed(x, theta, sides)
        return objective(x)

    def gradient(x: Tree, theta: dict[int, Array]) -> Tree:
        """In the rows of active variables its derivative is the identity, so it can be inverted."""
        objective, on_face = placed(x, theta, sides)
        return active_set.where_free(box, sides, tree.conj(objective.with_grad(on_face)[1]), x)

    def free_inverse(v: Tree) -> Tree:
        free = active_set.where_free(box, sides, v, tree.zeros_like(v))
        return active_set.where_free(box, sides, inverse(free), v)

    jvp = jvp_by_jacobian if objective.forward else plain_jvp
    hessian = hessian_of(lambda x: gradient(x, theta), x, objective.forward)
    nearby = hessian_of(lambda x: gradient(x, theta), at.nearby, objective.forward)
    solve = functools.partial(_solve, options, at, free_inverse, nearby, ending.converged, hessian)

    def solve_transposed(b: Tree) -> Tree:  # the same system, but for conjugation
        return tree.conj(solve(tree.conj(b)))

    # The gradient is zero, so the value moves with θ alone, and needs no solve and no polish.
    reached_sides = active_set.sides_of(box, reached, ending.grad)
    dvalue = jvp(lambda theta: evaluate(point[0], theta, reached_sides)[0], theta, moving)
    push = jvp(lambda theta: gradient(x, theta), theta, moving)
    # JAX transposes a solve only if every leaf of its right-hand side depends on the tangents.
    push = jax.tree.map(lambda leaf: jnp.where(True, leaf, dvalue.astype(leaf.dtype)), push)
    dx = transposable.solved(hessian, tree.negate(push), solve, solve_transposed)
    daux = jvp(lambda both: evaluate(both[0], both[1], sides)[1], (x, theta), (dx, moving))
    dx = plain_jvp(lambda both: placed(both[0], both[1], sides)[1], (x, theta), (dx, moving))
    if options.strict:
        dvalue = _poison(ending.converged, dvalue)
    return point, (dx, dvalue, daux)


def attach(
    options: Implicit,
    objective: TracedObjective,
    box: Box,
    point: tuple[Tree, Array, Any],
    ending: Ending,
    precondition: Operator,
) -> tuple[Tree, Array, Any]:
    """`point`, the `(x, value, aux)` of a minimum, as a function of the objective and the box."""
    leaves, structure = jax.tree.flatten((options, precondition))
    rebuild = functools.partial(jax.tree.unflatten, structure)
    return _attach(rebuild, (objective, box), *lax.stop_gradient((point, ending, leaves)))
