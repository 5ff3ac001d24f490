"""From what a user passes to what the iteration runs on."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import manual, sizes, tree, variables
from jaxcg._base.metric import Metric
from jaxcg._base.packing import Packing, may_be_sharded, packing_in_order
from jaxcg._base.part import Part, valid
from jaxcg._base.products import Rule
from jaxcg._base.tree import Tree
from jaxcg._compile.collectives import check_agreement
from jaxcg._compile.cost import Cost
from jaxcg._compile.objective import (
    Expansion,
    FirstTrace,
    Traced,
    TracedObjective,
    expansion_of,
    trace,
    trace_objective,
    with_gradient,
)
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.constraints.jacobian import Constraints
from jaxcg._core.constraints.metric import Sequential
from jaxcg._core.curvature.dense import Dense, OfSquares
from jaxcg._core.curvature.krylov import Krylov
from jaxcg._core.curvature.model import Path
from jaxcg._core.run import recovery
from jaxcg._core.run.checks import GradientTest, NewtonTest
from jaxcg._core.run.loop import Solver
from jaxcg._core.run.stopping import Stopping
from jaxcg._core.spaces.box import Box
from jaxcg._core.spaces.off_bounds import off_bounds
from jaxcg._core.spaces.retraction import Retraction, pulled_back
from jaxcg._core.spaces.space import Space
from jaxcg._core.state import State
from jaxcg._core.status import Finding
from jaxcg._solve import chosen
from jaxcg._solve.bounds import Bounds, box_for
from jaxcg._solve.constraints import constraints_for
from jaxcg._solve.given import Given
from jaxcg.linesearch import LineSearch
from jaxcg.precondition import Automatic
from jaxcg.precondition._automatic import jacobian_pays
from jaxcg.precondition._choice import Preconditioner, metric_for
from jaxcg.precondition._gauss_newton import GaussNewton
from jaxcg.precondition._rescaled import Rescalable


class Parts(Protocol):
    """What is read of a `Method`."""

    @property
    def beta(self) -> Rule: ...
    @property
    def line_search(self) -> LineSearch: ...
    @property
    def restart(self) -> Rule: ...
    @property
    def preconditioner(self) -> Preconditioner: ...


class Problem(NamedTuple):
    """`x` is packed, and so are the vectors that `algorithm` and `objective` take."""

    algorithm: Algorithm
    objective: TracedObjective
    x: Tree
    packing: Packing
    box: Box  # with no limits if there are no bounds
    may_restart: bool  # whether a check may start the run again. In a paper's method it may not
    fault: Array  # the `Finding` of what is wrong with a retraction
    small_fit: Traced | None  # the sum of squares, unpacked, if it suits the quick pass
    large_fit: Traced | None  # the same, if it may change to Gauss-Newton steps
    constraints: Constraints | None

    def solver(self, stopping: Stopping, start: Tree) -> Solver:
        return default_solver(self.algorithm, self.may_restart, stopping, start)


def default_solver(
    algorithm: Algorithm, may_restart: bool, stopping: Stopping, start: Tree
) -> Solver:
    """With the default stopping test, and the way to recover when a point fails it."""
    restarts = may_restart or isinstance(algorithm.metric, Rescalable | GaussNewton | Sequential)
    return Solver(
        algorithm, NewtonTest(stopping, start), recovery.restart if restarts else recovery.unchanged
    )


def solver_for(algorithm: Algorithm, may_restart: bool, stopping: Stopping, start: Tree) -> Solver:
    """For a whole run. No state is stored, so there is room for scales in any metric."""
    if stopping.gtol is not None:
        return Solver(algorithm, GradientTest(stopping), recovery.unchanged)
    if may_restart and not algorithm.metric.has_scales:
        algorithm = dataclasses.replace(algorithm, metric=Rescalable(algorithm.metric))
    return default_solver(algorithm, may_restart, stopping, start)


def allows_restarts(method: Parts) -> bool:
    return bool(getattr(method.restart, "rescales", False))


def map_vectors(function: Callable[[Tree], Tree], state: State) -> State:
    """Pack or unpack a state."""
    return state._replace(
        x=function(state.x), grad=function(state.grad), direction=function(state.direction)
    )


def _in_dtype(node: Any, dtype: np.dtype) -> Any:
    """A built-in part with its numbers in the dtype of the iteration's scalars."""
    if isinstance(node, Part):
        children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        return jax.tree.unflatten(structure, [_in_dtype(child, dtype) for child in children])
    if type(node) is tuple:
        return tuple(_in_dtype(child, dtype) for child in node)
    if not isinstance(node, (*variables.ARRAYS, int, float)):
        return node
    if jnp.ndim(node) > 0:
        raise ValueError(
            f"A method's numbers must be scalars, not of shape {jnp.shape(node)}: "
            "sweep them with jax.vmap."
        )
    return jnp.asarray(node, dtype)


def _shapes(memory: Any) -> list[tuple[int, ...]]:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(memory)]


def _path(metric: Metric, x: Tree, sharded: bool, cost: Cost | None) -> Path:
    if isinstance(metric, GaussNewton):
        return OfSquares(metric.expansion)
    if 0 < tree.size(x) <= sizes.FEW_VARIABLES and not sharded:
        return Dense()
    operations = len(jax.tree.leaves(x)) + (0 if cost is None else cost.operations)
    return Krylov(affordable=operations <= sizes.LONGEST_EXACT)


def _rules(method: Parts, metric: Metric, cost: Cost | None, x: Tree) -> tuple[Any, Any, Any]:
    """The beta rule, restart rule and searcher that go with the `metric`."""
    rules = chosen.rules(method.beta, method.restart, metric)
    searcher = chosen.searcher(method.line_search, metric, cost)
    return _in_dtype((*rules, searcher), tree.scalar_dtype(x))


def under_constraints(
    method: Parts, algorithm: Algorithm, constraints: Constraints, box: Box, x: Tree
) -> Algorithm:
    """The default has a metric of its own for them. Any other method runs as it is."""
    if not isinstance(method.preconditioner, Automatic):
        return algorithm
    metric = Sequential(constraints, *box.flat_limits(x))
    beta, restart, searcher = _rules(method, metric, None, x)
    parts = {"metric": metric, "beta": beta, "restart": restart, "searcher": searcher}
    return dataclasses.replace(algorithm, **parts)


def algorithm_for(
    method: Parts,
    x: Tree,
    cost: Cost | None,
    bounds: Bounds | None,
    memory: Any = None,
    *,
    by_cost: bool = True,
    expansion: Expansion | None = None,
) -> tuple[Algorithm, Packing, Box]:
    """The method made ready for variables like `x`, and for an objective of this `cost`.

    A `memory` that is given decides whether `x` counts as sharded, since a state may have been
    moved to or from a mesh after it was made. `by_cost` lets `Automatic` see the cost.
    """
    sharded = may_be_sharded(x)
    known = cost if by_cost else None
    metric, packing = metric_for(method.preconditioner, x, sharded, known, expansion)

    def suits_memory() -> bool:
        return _shapes(memory) == _shapes(jax.eval_shape(lambda: metric.init(packing.pack(x))))

    if memory is not None and not suits_memory():
        metric, packing = metric_for(method.preconditioner, x, not sharded, known)
        if not suits_memory():
            raise ValueError(
                "This state was made with another preconditioner, or other parameters."
            )
    beta, restart, searcher = _rules(method, metric, cost, x)
    box = box_for(bounds, x, packing)
    if bounds is not None and (searcher.generalized or searcher.looks_ahead):
        raise ValueError(
            f"{type(method.line_search).__name__} cannot honour bounds here: it steps backwards or "
            "tests the next direction, and neither holds on a path that bends. Use a Wolfe search "
            "other than TwoStage, or an Armijo search that is not generalized."
        )
    space = Space() if bounds is None else box
    in_range = valid((beta, restart, searcher, method.preconditioner)) & space.is_valid()
    algorithm = Algorithm(
        beta=beta,
        restart=restart,
        searcher=searcher,
        metric=metric,
        space=space,
        curvature=_path(metric, x, sharded, cost),
        valid=in_range,
    )
    return algorithm, packing, box


def without_weak_types(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), x)


def for_each_device(x: Tree, problem: Callable[[], Any]) -> Tree:
    """Inside `shard_map`, x varies wherever the problem does. Else JAX would sum the gradients."""
    return manual.vary(x, manual.varying((x, problem()))) if manual.manual_axes() else x


def _retracted(
    algorithm: Algorithm,
    objective: TracedObjective,
    given: Given,
    x: Tree,
    packing: Packing,
    box: Box,
) -> tuple[Algorithm, TracedObjective, Array]:
    retract = given.retract
    assert retract is not None
    space = Retraction(
        trace(lambda x: packing.pack(retract(packing.unpack(x), given.data)), x), box
    )
    fault = space.fault(tree.stop_gradient(x))
    valid = algorithm.valid & (fault == Finding.NONE.value)
    algorithm = dataclasses.replace(algorithm, space=space, valid=valid)
    return algorithm, pulled_back(objective, space), fault


def _expansion(
    preconditioner: Preconditioner, given: Given, traced: FirstTrace, x: Tree, bounds: Bounds | None
) -> Expansion | None:
    """The derivatives of the residuals, if the run is to use them."""
    if not isinstance(preconditioner, Automatic) or not given.is_unconstrained:
        return None
    if not jacobian_pays(preconditioner, x, traced.residuals, traced.cost):
        return None
    expansion = expansion_of(given.objective, traced, x, given.data)
    if expansion is None or bounds is None:
        return expansion
    return off_bounds(expansion, box_for(bounds, x, packing_in_order(x)))


def _has_one_precision(x: Tree) -> bool:
    """Whether every leaf is as fine as the scalars, so that x can be one flat vector."""
    return tree.epsilon(x) == jnp.finfo(tree.scalar_dtype(x)).eps


def _is_small_fit(traced: FirstTrace, x: Tree) -> bool:
    """One with custom rules has none in its trace, and a long one is slow to compile again."""
    is_short = traced.with_gradient is None and traced.cost.operations <= sizes.LONGEST_PROBED
    is_real = not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    is_few = traced.residuals > 0 and 0 < tree.size(x) <= sizes.QUICK_VARIABLES
    return is_few and is_short and is_real and _has_one_precision(x) and not may_be_sharded(x)


def _is_large_fit(preconditioner: Preconditioner, traced: FirstTrace, x: Tree) -> bool:
    """The steps keep their matrix twice, and need both modes of derivative."""
    if not isinstance(preconditioner, Automatic) or traced.with_gradient is not None:
        return False
    n, most_bytes = tree.size(x), preconditioner.max_bytes
    fits = most_bytes is None or 2 * n**2 * tree.scalar_dtype(x).itemsize <= most_bytes
    is_whole = not may_be_sharded((x, traced.objective.constants)) and not manual.manual_axes()
    return (
        traced.residuals > 0
        and 0 < n <= sizes.MOST_NORMAL_EQUATIONS
        and fits
        and _has_one_precision(x)
        and is_whole
    )


def prepare(
    method: Parts,
    given: Given,
    x: Tree,
    bounds: Bounds | None,
    memory: Any = None,
    *,
    by_cost: bool = True,
    limits: Any = None,
) -> Problem:
    """What every compiled entry point starts from. `limits` is whatever else decides the run."""
    x = without_weak_types(x)
    placed = lambda: [one(x, given.data) for one in (given.retract, given.constraints) if one]
    settings = method, bounds, limits
    x = for_each_device(x, lambda: (given.objective(x, given.data)[0], placed(), settings))
    traced = trace_objective(given.objective, x, given.data)
    cost = traced.cost
    expansion = _expansion(method.preconditioner, given, traced, x, bounds) if by_cost else None
    algorithm, packing, box = algorithm_for(
        method, x, cost, bounds, memory, by_cost=by_cost, expansion=expansion
    )
    x = packing.pack(x)
    objective = with_gradient(traced, x, packing)
    fault = jnp.int32(Finding.NONE)
    if given.retract is not None:
        algorithm, objective, fault = _retracted(algorithm, objective, given, x, packing, box)
    constraints = None
    if (function := given.constraints) is not None:
        constraints = constraints_for(lambda x: function(x, given.data), x, packing)
    if constraints is not None:
        algorithm = under_constraints(method, algorithm, constraints, box, x)
    small = traced.objective if given.is_unconstrained and _is_small_fit(traced, x) else None
    check_agreement(lambda x: (objective(x)[0], objective.with_grad(x)[1]), x)
    is_plain = given.is_unconstrained and expansion is None and not objective.forward
    is_large = is_plain and _is_large_fit(method.preconditioner, traced, x)
    large = traced.objective if is_large and objective.has_products(x) else None
    may_restart = allows_restarts(method)
    return Problem(
        algorithm, objective, x, packing, box, may_restart, fault, small, large, constraints
    )
