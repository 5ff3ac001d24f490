"""The stages of an examination, and what each makes of a nudge."""

import jax.numpy as jnp

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.tree import Tree
from jaxcg._core.status import Finding
from jaxcg._core.verdict import flat, newton, noise, units
from jaxcg._core.verdict.nudge import Nudge, uphill
from jaxcg._core.verdict.state import Examination, Stage, Subject, first_nudge
from jaxcg._core.verdict.units import Units

MOST_ROUNDS = 20  # of nudges that look for the units


def _to_stage(now: Examination, stage: Stage, factor: float = 1.0) -> Examination:
    return now._replace(
        stage=jnp.int32(stage),
        rounds=jnp.int32(0),
        marks=tree.zeros_like(now.marks),
        factor=jnp.full_like(now.factor, factor),
    )


def after_start(now: Examination) -> Examination:
    """Any value is lower than none, so the run goes on from this evaluation."""
    return now._replace(finding=jnp.int32(Finding.LOWER))


def after_origin(now: Examination, subject: Subject, nudge: Nudge) -> Examination:
    at_origin = flat.falls_to_the_origin(subject.state, nudge, subject.tolerances.eps)
    finding = first_of((at_origin, Finding.MINIMUM), otherwise=Finding.NONE)
    stage, factor = first_nudge(subject.tolerances)
    return now._replace(finding=finding, stage=stage, factor=factor)


def after_noise(now: Examination, subject: Subject, nudge: Nudge) -> Examination:
    return _to_stage(now, Stage.FIRST)._replace(noise=noise.bound_by(nudge, subject.tolerances))


def after_first(now: Examination, subject: Subject, nudge: Nudge) -> Examination:
    """Read the common energy and the noise from the first nudge, and mark the idle variables."""
    state, _, tolerances = subject
    total = units.total_energy(now.units, uphill(state.grad), nudge.change)
    size = total / tolerances.nudge**2
    total = jnp.maximum(tolerances.gentle(total, size), tolerances.nudge**2 * tolerances.value)
    energy = jnp.maximum(total / float(max(tree.size(state.x), 1)), jnp.finfo(total.dtype).tiny)
    shown = jnp.fmin(noise.shown_by(nudge, tolerances), now.noise)
    measured = now._replace(units=now.units._replace(energy=energy), size=size, noise=shown)
    idle = flat.idle_variables(state, nudge, tolerances.allowed_gain(size, shown) + total)
    on_plateau = _to_stage(measured, Stage.PLATEAU, flat.SHRINK)._replace(marks=idle)
    return tree.where(flat.any_marked(idle), on_plateau, _to_stage(measured, Stage.UNITS))


def retreat(now: Examination) -> Examination:
    """The nudge has left the objective's domain, so try a shorter one."""
    return now._replace(
        finding=first_of((now.rounds + 1 >= MOST_ROUNDS, Finding.EDGE), otherwise=Finding.NONE),
        rounds=now.rounds + 1,
        units=units.doubled(now.units, jnp.int32(-units.RETREAT)),
        marks=tree.zeros_like(now.marks),
    )


def after_plateau(now: Examination, subject: Subject, nudge: Nudge) -> Examination:
    """Shrink the idle variables until the value moves. If it falls, this was no minimum."""
    allowed = subject.tolerances.allowed_gain(now.size, now.noise)
    lower = nudge.finite & (nudge.fall > allowed)
    unmoved = (abs(nudge.fall) <= allowed) & ~flat.all_flatten(subject.state, nudge, now.marks)
    further = now._replace(rounds=now.rounds + 1, factor=flat.SHRINK * now.factor)
    goes_on = unmoved & (further.rounds < flat.MOST_SHRINKS)
    new = tree.where(goes_on, further, _to_stage(now, Stage.UNITS))
    return new._replace(finding=first_of((lower, Finding.LOWER), otherwise=Finding.NONE))


def after_units(now: Examination, subject: Subject, nudge: Nudge) -> Examination:
    """Adjust the units. Once they stand, make the slope test."""
    state, _, tolerances = subject
    grad = uphill(state.grad)
    energy = now.units.energy
    new, marks, settled, overshot = units.balance(
        now.units, now.marks, state.x, grad, nudge.change, tolerances.slope, now.rough
    )
    size = units.size_of(state.x, new)
    steepest = tree.max_abs(units.gradient_in(new, grad))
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
    return now._replace(
        finding=first_of(
            (done & ~level, Finding.SLOPE),
            (done & ~settled, Finding.ROUGH),
            (done & flat.has_run_away(state, tolerances), Finding.GAIN),
            otherwise=Finding.NONE,
        ),
        stage=first_of((done, Stage.NEWTON), otherwise=Stage.UNITS),
        rounds=jnp.where(done, 0, now.rounds + 1),
        units=units.doubled(new, jnp.where(lengthens, jnp.minimum(needed, room), 0)),
        signs=units.next_signs(grad, nudge.change),
        marks=tree.where(lengthens, tree.zeros_like(marks), marks),
        rough=now.rough | (overshot & (now.rounds > 0)),
        size=size,
        plain_gain=energy * steepest**2 / 2,
        excess=(steepest / tolerances.slope) ** 2,
    )


def _clear_of_bounds(subject: Subject, found: Units, v: Tree) -> Tree:
    """Newton's step leaves out the variables that have no room for its nudges on both sides."""
    reach = jnp.full_like(found.energy, subject.tolerances.eps ** (-1 / 6))
    return subject.box.where_clear(v, subject.state.x, tree.scale(reach, units.lengths(found)))


def begin_newton(now: Examination, subject: Subject) -> Examination:
    downhill = units.gradient_in(now.units, tree.negate(uphill(subject.state.grad)))
    residual = _clear_of_bounds(subject, now.units, downhill)
    return now._replace(newton=newton.begin(residual))


def after_newton(now: Examination, subject: Subject, nudge: Nudge) -> Examination:
    assert now.newton is not None
    image = tree.scale(1 / now.factor, units.gradient_in(now.units, nudge.change))
    image = _clear_of_bounds(subject, now.units, image)
    finite = jnp.isfinite(tree.dot(now.newton.direction, image))
    return now._replace(
        finding=first_of((~finite, Finding.EDGE), otherwise=Finding.NONE),
        rounds=now.rounds + 1,
        newton=newton.advance(now.newton, image),
    )
