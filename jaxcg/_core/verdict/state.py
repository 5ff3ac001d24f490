"""What an examination carries from one nudge to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.code import Code, first_of
from jaxcg._base.tree import Tree
from jaxcg._core.bounds import Box
from jaxcg._core.search import Evaluation
from jaxcg._core.state import State, is_blank
from jaxcg._core.status import Finding
from jaxcg._core.verdict import flat, noise, units
from jaxcg._core.verdict.newton import Newton
from jaxcg._core.verdict.nudge import uphill
from jaxcg._core.verdict.tolerances import Tolerances
from jaxcg._core.verdict.units import Units


class Stage(Code):
    START = 0  # only for a blank state, which has yet to be evaluated
    ORIGIN = 1  # only if x and the value both seem to be vanishing
    NOISE = 2  # only if the run falters: a short nudge, which bounds the noise
    FIRST = 3  # a nudge of each variable by a share of its size
    PLATEAU = 4  # only if some variable did not answer that
    UNITS = 5
    NEWTON = 6


class Subject(NamedTuple):
    """What is examined. In `state.grad`, the variables that are held on a bound have a zero."""

    state: State
    box: Box
    tolerances: Tolerances


class Examination(NamedTuple):
    """An examination so far. It is over when it has a `finding`."""

    finding: Array
    stage: Array
    spent: Array  # evaluations in all
    rounds: Array  # evaluations in this stage
    units: Units
    signs: Tree  # of the next nudge, before the last stage
    marks: Tree  # what a stage notes of each variable
    factor: Array  # what the next nudge is multiplied by, or the variables that are to shrink
    rough: Array  # whether a longer nudge has met far more curvature than a shorter one
    newton: Newton | None  # None until it is needed, if memory is short
    size: Array  # what an error as large as x would cost
    noise: Array  # in the value; until the first full nudge, a bound on it
    plain_gain: Array  # that of a Newton step which took the Hessian to be diagonal
    excess: Array  # what is left to gain, over what is allowed
    last: tuple[Tree, Evaluation] | None  # the last nudge, for a run that can go on from it


def subject_of(state: State, box: Box, tolerances: Tolerances) -> Subject:
    free = box.without_held(state.grad, state.x, state.grad)
    return Subject(state._replace(grad=free), box, tolerances)


def is_at(now: Examination, stage: Stage) -> Array:
    return now.stage == stage.value


def goes_on(now: Examination, budget: Array) -> Array:
    return (now.finding == Finding.NONE.value) & (now.spent < budget)


def first_nudge(tolerances: Tolerances) -> tuple[Array, Array]:
    """The stage and the factor of the first nudge beside `x`."""
    stage = first_of((tolerances.final, Stage.NOISE), otherwise=Stage.FIRST)
    return stage, jnp.where(tolerances.final, noise.SHORTER, jnp.ones_like(tolerances.value))


def begin(subject: Subject) -> Examination:
    state, _, tolerances = subject
    zero = jnp.zeros_like(tolerances.value)
    stage, factor = first_nudge(tolerances)
    stage = first_of(
        (is_blank(state), Stage.START),
        (flat.may_be_at_the_origin(state, tolerances), Stage.ORIGIN),
        otherwise=stage,
    )
    signs = units.downhill(uphill(state.grad))
    return Examination(
        finding=jnp.int32(Finding.NONE),
        stage=stage,
        spent=jnp.int32(0),
        rounds=jnp.int32(0),
        units=units.first_units(state.x, state.course.grad_norm, tolerances),
        signs=signs,
        marks=signs,
        factor=jnp.where(stage == Stage.ORIGIN.value, tolerances.eps, factor),
        rough=jnp.array(False),
        newton=None,
        size=zero,
        noise=zero,
        plain_gain=zero,
        excess=zero,
        last=None,
    )
