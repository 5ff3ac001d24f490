"""Examines one point: makes the nudges, and hands each to the stage that asked for it."""

import functools
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.code import first_of
from jaxcg._base.flow import branch, while_loop
from jaxcg._base.kernel import kernel
from jaxcg._base.objective import Objective
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.search import Evaluation
from jaxcg._core.state import State, is_blank
from jaxcg._core.status import Finding
from jaxcg._core.verdict import flat, newton, stages, units
from jaxcg._core.verdict.nudge import Nudge, compare, uphill
from jaxcg._core.verdict.stages import Examination, Stage, Subject
from jaxcg._core.verdict.tolerances import Tolerances


def _is_at(now: Examination, stage: Stage) -> Array:
    return now.stage == stage.value


def _begin(subject: Subject) -> Examination:
    state, _, tolerances = subject
    zero = jnp.zeros_like(tolerances.value)
    stage = first_of(
        (is_blank(state), Stage.START),
        (flat.may_be_at_the_origin(state, tolerances), Stage.ORIGIN),
        otherwise=Stage.FIRST,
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
        factor=jnp.where(stage == Stage.ORIGIN.value, tolerances.eps, jnp.ones_like(zero)),
        rough=jnp.array(False),
        newton=None,
        size=zero,
        noise=zero,
        plain_gain=zero,
        excess=zero,
        last=None,
    )


def _next_point(subject: Subject, now: Examination, among: Collection[Stage]) -> Tree:
    state, box, _ = subject
    dtype = now.factor.dtype
    x = tree.widened(state.x, dtype)
    lengths = tree.scale(now.factor, units.lengths(now.units))
    offset = None
    if now.signs is not None:
        signs = jax.tree.map(lambda sign, like: sign.astype(like.dtype), now.signs, x)
        offset = box.inwards(tree.multiply(lengths, signs), state.x)
    if now.newton is not None:
        along = tree.multiply(lengths, now.newton.direction)
        offset = along if offset is None else tree.where(_is_at(now, Stage.NEWTON), along, offset)
    point = tree.add(x, offset)
    if Stage.PLATEAU in among:
        shrunk = jax.tree.map(
            lambda m, a, b: jnp.where(m != 0, a, b), now.marks, tree.scale(now.factor, x), x
        )
        point = tree.where(_is_at(now, Stage.ORIGIN) | _is_at(now, Stage.PLATEAU), shrunk, point)
    point = box.clip(jax.tree.map(tree.narrow, point, state.x))
    return tree.where(_is_at(now, Stage.START), state.x, point) if Stage.START in among else point


def _advance(
    subject: Subject, now: Examination, nudge: Nudge, among: Collection[Stage]
) -> Examination:
    """Hand the nudge to the stage that asked for it, one of those `among` which this loop runs."""

    def act(step: Callable[..., Examination], stage: Stage, wanted: Array) -> Examination:
        if stage not in among:
            return now
        if tree.is_large(subject.state.x):  # a branch would have to store what it is given
            return tree.where(wanted, step(subject, now, nudge), now)
        return branch(wanted, lambda now: step(subject, now, nudge), now)

    asked = {stage: _is_at(now, stage) for stage in Stage}
    measures = asked[Stage.FIRST] | asked[Stage.UNITS]
    now = act(stages.after_start, Stage.START, asked[Stage.START])
    now = act(stages.after_origin, Stage.ORIGIN, asked[Stage.ORIGIN])
    now = act(stages.after_first, Stage.FIRST, asked[Stage.FIRST] & nudge.finite)
    now = act(stages.after_plateau, Stage.PLATEAU, asked[Stage.PLATEAU])
    # The first nudge serves as the first round of units too.
    balances = measures & nudge.finite & _is_at(now, Stage.UNITS)
    now = act(stages.after_units, Stage.UNITS, balances)
    if min(among) <= Stage.UNITS:
        now = branch(measures & ~nudge.finite, stages.retreat, now)
    if Stage.NEWTON not in among:
        return now
    now = act(stages.after_newton, Stage.NEWTON, asked[Stage.NEWTON])
    if Stage.UNITS in among:
        now = branch(balances, functools.partial(stages.begin_newton, subject), now)
    return branch(_is_at(now, Stage.NEWTON), functools.partial(stages.weigh, subject), now)


def _anew(state: State, count: Array) -> State:
    """`state`, tied to a count, so that XLA cannot work out `|x|` before a loop and store it."""
    if not tree.is_large(state.x):
        return state
    return state._replace(x=tree.after(count, state.x), grad=tree.after(count, state.grad))


def examine(
    algorithm: Algorithm, objective: Objective, state: State, tolerances: Tolerances, budget: Array
) -> Examination:
    """Examine `state.x` with at most `budget` evaluations. If they run out there is no finding."""
    box = algorithm.box
    large = tree.is_large(state.x)

    def subject_of(state: State) -> Subject:
        free = box.without_held(state.grad, state.x, state.grad)
        return Subject(state._replace(grad=free), box, tolerances)

    def where_to_nudge(now: Examination, among: Collection[Stage]) -> Tree:
        return _next_point(subject_of(_anew(state, now.spent)), now, among)

    def after(
        now: Examination, x: Tree, there: Evaluation, among: Collection[Stage]
    ) -> Examination:
        here = _anew(state, now.spent)
        with tree.reducing_in_turn(there.value, large and now.newton is None):
            new = _advance(subject_of(here), now, compare(here, x, there), among)
        return new._replace(spent=now.spent + 1)

    def turn(among: Collection[Stage], now: Examination) -> Examination:
        x = kernel(where_to_nudge, now, among)
        (value, aux), grad = objective.with_grad(x)
        there = Evaluation(value=value, grad=grad, aux=aux)
        new = kernel(after, now._replace(last=None), x, there, among)
        return new._replace(last=None if now.last is None else (x, there))

    def through(among: Collection[Stage], now: Examination) -> Examination:
        def goes_on(now: Examination) -> Array:
            unfinished = (now.finding == Finding.NONE.value) & (now.spent < budget)
            return unfinished & (now.stage <= max(among).value)

        return while_loop(goes_on, functools.partial(turn, among), now)

    subject = subject_of(state)
    now = kernel(_begin, subject)
    if algorithm.rescales:
        now = now._replace(last=(state.x, Evaluation(state.value, state.grad, state.aux)))
    if not large:  # in one loop, so that the objective is in the program once
        return through(tuple(Stage), now._replace(newton=newton.blank(state.x)))
    now = through((Stage.START, Stage.ORIGIN, Stage.FIRST, Stage.PLATEAU), now)
    now = through((Stage.UNITS,), now)
    now = now._replace(signs=None, marks=None)
    weighed = stages.weigh(subject, stages.begin_newton(subject_of(_anew(state, now.spent)), now))
    finding = jnp.where(_is_at(now, Stage.NEWTON), weighed.finding, now.finding)
    return through((Stage.NEWTON,), weighed._replace(finding=finding))
