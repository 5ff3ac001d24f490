"""The algorithm: the first state, and one iteration. Every entry point is a shell on these."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import tree
from jaxcg._base.flow import Flow
from jaxcg._base.objective import Objective
from jaxcg._base.tree import Tree
from jaxcg._core import record, stopping
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.direction import (
    Point,
    direction_of,
    in_first_units,
    initial_direction,
    learn,
    next_direction,
)
from jaxcg._core.search import Evaluation, evaluation_at, search, take_step
from jaxcg._core.state import State, blank_scalars
from jaxcg._core.status import Status


class Report(NamedTuple):
    """What an iteration did, beyond what the new state shows. The history records it."""

    step: Array
    accepted: Array
    cross: Array
    gd: Array


def iterate(
    algorithm: Algorithm, objective: Objective, old: State, max_evaluations: Array | int, flow: Flow
) -> tuple[State, Report]:
    """One iteration of preconditioned nonlinear CG.

    A state that has ended spends no evaluation and keeps its point. So under `vmap` a problem that
    has finished needs no masking, and holds up no other problem's search.
    """
    # 1. Search along d for a step length α.
    found = search(algorithm, objective, old, max_evaluations, flow)

    # 2. Step: x ← x + α d, clipped to the bounds.
    state, step, taken = flow.call(take_step, algorithm, old, found, flow)
    here = Point(x=state.x, grad=state.grad, iterations=old.iterations + 1)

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
    return state, Report(step=step.step, accepted=accepted, cross=products.cross, gd=products.gd)


def state_at(algorithm: Algorithm, memory: Any, x: Tree, here: Evaluation, flow: Flow) -> State:
    """The state of a run that starts at `x`."""
    value, grad, aux = here
    level = value.astype(tree.scalar_dtype(x))
    direction = initial_direction(algorithm, memory, x, level, grad, flow)
    norm = direction.scalars.grad_norm
    finite = jnp.isfinite(level) & jnp.isfinite(direction.scalars.gg) & tree.all_finite(x)
    return State(
        x=x,
        value=value,
        grad=grad,
        aux=aux,
        direction=direction.vector,
        status=stopping.initial_status(algorithm.valid, finite, norm == 0),
        iterations=jnp.int32(0),
        gradient_evaluations=jnp.int32(1),
        value_evaluations=jnp.int32(0),
        course=direction.scalars,
        record=lax.stop_gradient(record.begin(level, norm)),
        pairs=memory,
    )


def _inside(algorithm: Algorithm, x: Tree) -> Tree:
    return tree.where(algorithm.valid, algorithm.box.clip(x), x) if algorithm.box.bounded else x


def initial_state(algorithm: Algorithm, objective: Objective, x: Tree, flow: Flow) -> State:
    """The state at `x`, or at the nearest point within the bounds, after one evaluation."""
    x = flow.call(_inside, algorithm, x)
    return flow.call(_first_state, algorithm, x, evaluation_at(objective, x), flow)


def _first_state(algorithm: Algorithm, x: Tree, here: Evaluation, flow: Flow) -> State:
    memory = in_first_units(algorithm, algorithm.metric.init(x), x, here.grad)
    return state_at(algorithm, memory, x, here, flow)


def unevaluated_state(algorithm: Algorithm, objective: Objective, x: Tree) -> State:
    """A blank state at `x`, which the first review fills in. Its count of evaluations is zero.

    The review has the objective in its loop already, so the program holds one copy fewer.
    """
    value, aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(objective.with_grad, x)[0])
    zero = jnp.zeros((), tree.scalar_dtype(x))
    count = jnp.int32(0)
    return State(
        x=_inside(algorithm, x),
        value=value,
        grad=tree.zeros_like(x),
        aux=aux,
        direction=tree.zeros_like(x),
        status=jnp.int32(Status.RUNNING),
        iterations=count,
        gradient_evaluations=count,
        value_evaluations=count,
        course=blank_scalars(zero),
        record=record.begin(zero, zero),
        pairs=algorithm.metric.init(x),
    )
