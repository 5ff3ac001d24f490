"""Examines one point. Every stage nudges `x` from the same loop, so the objective is in it once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import Code, first_of
from jaxcg._base.flow import while_loop
from jaxcg._base.kernel import kernel
from jaxcg._base.objective import Objective
from jaxcg._base.tree import Tree, ratio
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.bounds import Box
from jaxcg._core.search import Evaluation
from jaxcg._core.state import State, is_blank
from jaxcg._core.status import Finding, Status, is_running
from jaxcg._core.verdict import flat, newton, units
from jaxcg._core.verdict.newton import Newton
from jaxcg._core.verdict.nudge import Nudge, compare, uphill
from jaxcg._core.verdict.tolerances import Tolerances
from jaxcg._core.verdict.units import Units

MOST_ROUNDS = 20  # of nudges that look for the units
NEWTON_STEPS = 20, 200  # between these, as many as the run's own evaluations
CYCLES = 20  # times n steps that do not suffice show a valley too narrow to measure


class _Stage(Code):
    ORIGIN = 0  # only if x and the value both seem to be vanishing
    FIRST = 1  # a nudge of each variable by a share of its size
    PLATEAU = 2  # only if some variable did not answer that
    UNITS = 3
    NEWTON = 4


class Examination(NamedTuple):
    """An examination so far. It is over when it has a `finding`."""

    finding: Array
    stage: Array
    spent: Array  # evaluations in all
    rounds: Array  # evaluations in this stage
    units: Units
    direction: Tree  # of the next nudge, in units
    residual: Tree  # of linear CG; before that, a stage's marks on the variables
    factor: Array  # what `direction` is multiplied by, or the marked variables
    rough: Array  # whether a longer nudge has met far more curvature than a shorter one
    newton: Newton
    size: Array  # what an error as large as x would cost
    noise: Array  # in the value
    plain_gain: Array  # that of a Newton step which took the Hessian to be diagonal
    excess: Array  # what is left to gain, over what is allowed
    last: tuple[Tree, Evaluation] | None  # the last nudge, for a run that can go on from it


def _is_at(now: Examination, stage: _Stage) -> Array:
    return now.stage == stage.value


def _next_point(box: Box, state: State, now: Examination) -> Tree:
    shrinks = _is_at(now, _Stage.ORIGIN) | _is_at(now, _Stage.PLATEAU)
    offset = tree.scale(now.factor, tree.multiply(units.lengths(now.units), now.direction))
    offset = tree.where(_is_at(now, _Stage.NEWTON), offset, box.inwards(offset, state.x))

    def of_leaf(x: Array, offset: Array, mark: Array) -> Array:
        wide = tree.widen(x, now.factor.dtype)
        shrunk = jnp.where(mark == 0, wide, now.factor.astype(wide.dtype) * wide)
        return tree.narrow(jnp.where(shrinks, shrunk, wide + offset), x)

    return box.clip(jax.tree.map(of_leaf, state.x, offset, now.residual))


def _clear_of_bounds(box: Box, v: Tree, x: Tree, found: Units, eps: float) -> Tree:
    """Newton's step leaves out the variables that have no room for its nudges on both sides."""
    reach = jnp.full_like(found.energy, eps ** (-1 / 6))
    return box.where_clear(v, x, tree.scale(reach, units.lengths(found)))


def _to_stage(now: Examination, stage: _Stage, factor: float = 1.0) -> Examination:
    return now._replace(
        stage=jnp.int32(stage), rounds=jnp.int32(0), factor=jnp.full_like(now.factor, factor)
    )


def _after_origin(state: State, now: Examination, nudge: Nudge, eps: float) -> Examination:
    at_origin = flat.falls_to_the_origin(state, nudge, eps)
    finding = first_of((at_origin, Finding.MINIMUM), otherwise=Finding.NONE)
    return _to_stage(now, _Stage.FIRST)._replace(finding=finding)


def _after_first(
    state: State, now: Examination, nudge: Nudge, tolerances: Tolerances
) -> tuple[Examination, Tree]:
    """Read the common energy and the noise from the first nudge, and mark the idle variables."""
    total = tree.sum_abs(units.energies(now.units, uphill(state.grad), nudge.change))
    size = total / tolerances.nudge**2
    total = jnp.maximum(tolerances.gentle(total, size), tolerances.nudge**2 * tolerances.value)
    energy = jnp.maximum(total / float(max(tree.size(state.x), 1)), jnp.finfo(total.dtype).tiny)
    # An error that is the slope's, and not the value's, costs its square over the curvature.
    of_slope = jnp.maximum(nudge.error - 4 * tolerances.eps * tolerances.value, 0)
    noise = nudge.error + of_slope * ratio(of_slope, abs(nudge.curvature))
    measured = now._replace(units=now.units._replace(energy=energy), size=size, noise=noise)
    idle = flat.idle_variables(state, nudge, tolerances.allowed_gain(size, noise) + total)
    return tree.where(_is_at(now, _Stage.FIRST) & nudge.finite, measured, now), idle


def _after_plateau(
    state: State, now: Examination, nudge: Nudge, tolerances: Tolerances
) -> Examination:
    """Shrink the idle variables until the value moves. If it falls, this was no minimum."""
    allowed = tolerances.allowed_gain(now.size, now.noise)
    lower = nudge.finite & (nudge.fall > allowed)
    unmoved = (abs(nudge.fall) <= allowed) & ~flat.all_flatten(state, nudge, now.residual)
    further = now._replace(rounds=now.rounds + 1, factor=flat.SHRINK * now.factor)
    new = tree.where(
        unmoved & (further.rounds < flat.MOST_SHRINKS), further, _to_stage(now, _Stage.UNITS)
    )
    return new._replace(finding=first_of((lower, Finding.LOWER), otherwise=Finding.NONE))


def _after_units(
    box: Box, state: State, now: Examination, nudge: Nudge, tolerances: Tolerances
) -> Examination:
    """Adjust the units. Once they stand, make the slope test and begin linear CG."""
    grad = uphill(state.grad)
    energy = now.units.energy
    marks = tree.where(now.rounds == 0, tree.zeros_like(grad), now.residual)
    new, marks, settled, overshot = units.balance(
        now.units, marks, state.x, grad, nudge.change, tolerances.slope, now.rough
    )
    residual = tree.negate(units.gradient_in(new, grad))
    size = energy * units.squared_size_in(new, state.x)
    steepest = tree.max_abs(residual)
    level = steepest <= tolerances.slope
    last = now.rounds + 1 >= MOST_ROUNDS

    # A gradient that is noise, or that leads into a flat bowl, stops mattering over a longer
    # nudge. One at a kink never does.
    longest = tolerances.longest_nudge(size, now.noise) / float(max(tree.size(grad), 1))
    room = jnp.floor(jnp.log2(longest / energy) / 2)
    needed = jnp.ceil(jnp.log2(2 * jnp.minimum(steepest, 1) / tolerances.slope))
    may_lengthen = tolerances.final | (tolerances.value <= tolerances.floor(size))
    lengthens = settled & ~level & may_lengthen & (room > 0) & ~last
    done = (settled & ~lengthens) | last
    finding = first_of(
        (done & ~level, Finding.SLOPE), (done & ~settled, Finding.ROUGH), otherwise=Finding.NONE
    )
    plain_gain = energy * tree.dot(residual, residual) / 2
    residual = _clear_of_bounds(box, residual, state.x, new, tolerances.eps)
    adjusted = now._replace(
        finding=finding,
        stage=first_of((done, _Stage.NEWTON), otherwise=_Stage.UNITS),
        rounds=jnp.where(done, 0, now.rounds + 1),
        units=units.doubled(new, jnp.where(lengthens, jnp.minimum(needed, room), 0)),
        direction=tree.where(done, residual, units.next_signs(grad, nudge.change)),
        residual=tree.where(done, residual, tree.where(lengthens, tree.zeros_like(marks), marks)),
        newton=newton.begin(tree.dot(residual, residual)),
        rough=now.rough | (overshot & (now.rounds > 0)),
        size=size,
        plain_gain=plain_gain,
        excess=(steepest / tolerances.slope) ** 2,
    )
    retreated = now._replace(
        finding=first_of((last, Finding.EDGE), otherwise=Finding.NONE),
        rounds=now.rounds + 1,
        residual=tree.zeros_like(grad),
        units=units.doubled(now.units, jnp.int32(-units.RETREAT)),
    )
    return tree.where(nudge.finite, adjusted, retreated)


def _after_newton(box: Box, x: Tree, now: Examination, nudge: Nudge, eps: float) -> Examination:
    image = tree.scale(1 / now.factor, units.gradient_in(now.units, nudge.change))
    image = _clear_of_bounds(box, image, x, now.units, eps)
    alpha = newton.step_length(now.newton, now.direction, image)
    residual = tree.move(now.residual, -alpha, image)
    scalars, beta = newton.advance(now.newton, alpha, tree.dot(residual, residual))
    return now._replace(
        finding=first_of((~nudge.finite, Finding.EDGE), otherwise=Finding.NONE),
        rounds=now.rounds + 1,
        direction=tree.move(residual, beta, now.direction),
        residual=residual,
        newton=scalars,
    )


def _weigh(state: State, now: Examination, tolerances: Tolerances) -> Examination:
    """Compare Newton's step, as far as it is known, with the tolerances."""
    energy = now.units.energy
    n = tree.size(state.x)
    allowed = tolerances.allowed_gain(now.size, now.noise)
    gain = energy * now.newton.gain
    squared_radius = (now.size + tolerances.value) / energy
    # On a convex objective, the residual can gain no more than its slope times the distance.
    # Among many variables it is all but orthogonal to the way there.
    unseen = (
        energy * jnp.sqrt(now.newton.rr) * jnp.sqrt(squared_radius) / min(max(n**0.5 / 2, 1), 10)
    )
    vanished = tolerances.value + now.plain_gain <= tolerances.floor(now.size)
    used = state.gradient_evaluations + state.value_evaluations
    small = CYCLES * n <= NEWTON_STEPS[1]
    out_of_steps = now.rounds >= (CYCLES * n if small else jnp.clip(used, *NEWTON_STEPS))
    # If the steps run out on a large problem, the estimate so far has to do. It does not where
    # it is near the limit, or where the run itself was cut off while it still gained.
    cut_off = ~is_running(state.status) & (state.status != Status.NO_PROGRESS.value)
    doubtful = small | now.rough | cut_off | (10 * gain > allowed)
    finding = first_of(
        (now.finding != Finding.NONE.value, now.finding),
        (~(gain <= allowed), Finding.GAIN),
        (now.newton.uu > tolerances.allowed_step(now.size, now.noise) / energy, Finding.STEP),
        (vanished | (unseen <= allowed), Finding.MINIMUM),
        (out_of_steps & doubtful, Finding.STEP),
        (out_of_steps, Finding.MINIMUM),
        otherwise=Finding.NONE,
    )
    # The curvature of a gentle direction shows best over the cube root of the rounding unit.
    wanted = tolerances.gentle(tolerances.eps ** (2 / 3) * now.size, now.size)
    factor = jnp.sqrt(jnp.maximum(wanted / energy, float(n)) / now.newton.pp)
    return now._replace(finding=finding, factor=factor, excess=jnp.fmax(now.excess, gain / allowed))


def _advance(
    box: Box, state: State, now: Examination, nudge: Nudge, tolerances: Tolerances
) -> Examination:
    """Hand a nudge to the stage that asked for it."""
    now, idle = _after_first(state, now, nudge, tolerances)
    on_plateau = _is_at(now, _Stage.FIRST) & nudge.finite & (tree.max_abs(idle) > 0)
    new = _after_units(box, state, now, nudge, tolerances)
    for holds, then in (
        (on_plateau, _to_stage(now, _Stage.PLATEAU, flat.SHRINK)._replace(residual=idle)),
        (_is_at(now, _Stage.ORIGIN), _after_origin(state, now, nudge, tolerances.eps)),
        (_is_at(now, _Stage.PLATEAU), _after_plateau(state, now, nudge, tolerances)),
        (_is_at(now, _Stage.NEWTON), _after_newton(box, state.x, now, nudge, tolerances.eps)),
    ):
        new = tree.where(holds, then, new)
    return tree.where(_is_at(new, _Stage.NEWTON), _weigh(state, new, tolerances), new)


def _anew(vector: Tree, count: Array) -> Tree:
    """`vector`, tied to a count, so that XLA cannot work out `|vector|` early and store it."""
    return tree.scale(jnp.sign(abs(count) + 1).astype(tree.scalar_dtype(vector)), vector)


def examine(
    algorithm: Algorithm, objective: Objective, state: State, tolerances: Tolerances, budget: Array
) -> Examination:
    """Examine `state.x` with at most `budget` evaluations. If they run out there is no finding."""
    box = algorithm.box
    keeps_last = algorithm.rescales

    def free(state: State) -> State:
        return state._replace(grad=box.without_held(state.grad, state.x, state.grad))

    def where_to_nudge(now: Examination) -> Tree:
        return _next_point(box, state._replace(x=_anew(state.x, now.spent)), now)

    def after(now: Examination, x: Tree, there: Evaluation) -> Examination:
        here = state._replace(x=_anew(state.x, now.spent), grad=_anew(state.grad, now.spent))
        new = _advance(box, free(here), now, compare(here, x, there), tolerances)
        return new._replace(spent=now.spent + 1)

    def turn(now: Examination) -> Examination:
        x = kernel(where_to_nudge, now)
        (value, aux), grad = objective.with_grad(x)
        there = Evaluation(value=value, grad=grad, aux=aux)
        new = kernel(after, now._replace(last=None), x, there._replace(aux=None))
        return new._replace(last=(x, there) if keeps_last else None)

    def goes_on(now: Examination) -> Array:
        return (now.finding == Finding.NONE.value) & (now.spent < budget)

    start = kernel(_begin, free(state), tolerances)
    last = (state.x, Evaluation(state.value, state.grad, state.aux)) if keeps_last else None
    return while_loop(goes_on, turn, start._replace(last=last))


def _begin(state: State, tolerances: Tolerances) -> Examination:
    zero = jnp.zeros_like(tolerances.value)
    vanishing = flat.may_be_at_the_origin(state, tolerances) & ~is_blank(state)
    signs = units.downhill(uphill(state.grad))
    return Examination(
        finding=jnp.int32(Finding.NONE),
        stage=first_of((vanishing, _Stage.ORIGIN), otherwise=_Stage.FIRST),
        spent=jnp.int32(0),
        rounds=jnp.int32(0),
        units=units.first_units(state.x, state.course.grad_norm, tolerances),
        direction=signs,
        residual=signs,
        factor=jnp.where(vanishing, zero + tolerances.eps, jnp.where(is_blank(state), zero, 1)),
        rough=jnp.array(False),
        newton=newton.begin(zero),
        size=zero,
        noise=zero,
        plain_gain=zero,
        excess=zero,
        last=None,
    )
