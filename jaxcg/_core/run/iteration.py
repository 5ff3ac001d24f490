"""The algorithm: the first state, and one iteration. Every entry point is a shell on these."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.flow import Flow
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core import record
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.curvature import hessian
from jaxcg._core.curvature.operator import Centre
from jaxcg._core.curvature.tolerances import tolerances_at
from jaxcg._core.run import stopping
from jaxcg._core.search.direction import first_memory, initial_direction, learn, next_direction
from jaxcg._core.search.line import Evaluation, measurement_at, search, take_step
from jaxcg._core.state import Point, State, direction_of


class Iteration(NamedTuple):
    """What an iteration did, beyond what the new state shows. The history records it."""

    step: Array
    accepted: Array
    cross: Array
    gd: Array


def iterate(
    algorithm: Algorithm, objective: Objective, old: State, max_evaluations: Array | int, flow: Flow
) -> tuple[State, Iteration]:
    """One iteration of preconditioned nonlinear CG.

    A state that has ended spends no evaluation and keeps its point. So under `vmap` a problem that
    has finished needs no masking, and holds up no other problem's search.
    """
    # 1. Search along d for a step length α.
    found = search(algorithm, objective, old, max_evaluations, flow)

    # 2. Step: x ← x + α d, retracted to the space.
    state, step, taken = flow.call(take_step, algorithm, old, found, flow)
    here = Point(x=state.x, grad=state.grad, iterations=old.iterations + 1, measured=found.measured)

    # 3. Learn: the metric M sees the step, and the change in the gradient over it.
    memory = flow.call(learn, algorithm, old.pairs, taken, step, here)

    # 4. New direction: d ← -M⁻¹g + β d.
    new, products = flow.call(
        next_direction, algorithm, memory, direction_of(old), step, here, flow
    )
    state = state._replace(direction=new.vector, course=new.scalars, pairs=memory)

    # 5. Stop, if the gradient is zero or the run can go no further.
    state = flow.call(stopping.after_search, algorithm, state, found.outcome)

    accepted = found.outcome.accepted
    return state, Iteration(step=step.step, accepted=accepted, cross=products.cross, gd=products.gd)


def _first_state(
    algorithm: Algorithm, start: Point, here: Evaluation, spent: Array, flow: Flow
) -> State:
    x, grad = start.x, start.grad
    memory = first_memory(algorithm, algorithm.metric.init(x), start)
    level = here.value.astype(tree.scalar_dtype(x))
    direction = initial_direction(algorithm, memory, x, level, grad, flow)
    norm = direction.scalars.grad_norm
    finite = jnp.isfinite(level) & jnp.isfinite(direction.scalars.gg) & tree.all_finite(x)
    return State(
        x=x,
        value=here.value,
        grad=grad,
        aux=here.aux,
        direction=direction.vector,
        status=stopping.initial_status(algorithm.valid, finite, norm == 0),
        iterations=jnp.int32(0),
        gradient_evaluations=1 + spent,
        value_evaluations=jnp.int32(0),
        course=direction.scalars,
        record=lax.stop_gradient(record.begin(level, norm)),
        pairs=memory,
    )


def inside(algorithm: Algorithm, x: Tree) -> Tree:
    return tree.where(algorithm.valid, algorithm.space.retract(x), x)


def measured_start(
    algorithm: Algorithm,
    objective: Objective,
    start: Point,
    value: Array,
    budget: Array | int,
    flow: Flow,
) -> tuple[Point, Array]:
    """`start`, with the variables' units if the metric begins from those, and their cost."""
    if not algorithm.metric.begins_from_units:
        return start, jnp.int32(0)
    centre = Centre(algorithm.space.ambient, start.x, start.grad)
    tolerances = tolerances_at(objective, start.x, value)
    budget = jnp.where(algorithm.valid & jnp.isfinite(value), budget, 0)
    objective, centre, tolerances = tree.stop_gradient((objective, centre, tolerances))
    units, _, spent = hessian.survey(
        objective, centre, tolerances, budget, flow.without_derivatives()
    )
    return start._replace(measured=units), spent


def initial_state(
    algorithm: Algorithm, objective: Objective, x: Tree, max_evaluations: Array | int, flow: Flow
) -> State:
    """The state at `x`, or at the point of the space that stands for it."""
    x = flow.call(inside, algorithm, x)
    here, measured = measurement_at(algorithm, objective, x)
    start = Point(x, algorithm.space.finite(here.grad, x), jnp.int32(0), measured)
    start, spent = measured_start(
        algorithm, objective, start, here.value, max_evaluations - 1, flow
    )
    return flow.call(_first_state, algorithm, start, here, spent, flow)
