"""Examines one point: makes the nudges, and hands each to the stage that asked for it."""

from jax import Array

from jaxcg._base.flow import branch, while_loop
from jaxcg._base.objective import Objective
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.search import Evaluation, evaluation_at
from jaxcg._core.state import State
from jaxcg._core.verdict import newton, points, stages
from jaxcg._core.verdict.nudge import Nudge, compare
from jaxcg._core.verdict.state import Examination, Stage, Subject, begin, goes_on, is_at, subject_of
from jaxcg._core.verdict.tolerances import Tolerances
from jaxcg._core.verdict.weighing import weigh


def _advance(subject: Subject, old: Examination, nudge: Nudge) -> Examination:
    measures = is_at(old, Stage.FIRST) | is_at(old, Stage.UNITS)
    now = branch(is_at(old, Stage.START), stages.after_start, old)
    now = branch(is_at(old, Stage.ORIGIN), stages.after_origin, now, subject, nudge)
    now = branch(is_at(old, Stage.NOISE), stages.after_noise, now, subject, nudge)
    now = branch(is_at(old, Stage.FIRST) & nudge.finite, stages.after_first, now, subject, nudge)
    now = branch(is_at(old, Stage.PLATEAU), stages.after_plateau, now, subject, nudge)

    # The first nudge serves as the first round of units too.
    balances = measures & nudge.finite & is_at(now, Stage.UNITS)
    now = branch(balances, stages.after_units, now, subject, nudge)
    now = branch(measures & ~nudge.finite, stages.retreat, now)

    now = branch(balances & is_at(now, Stage.NEWTON), stages.begin_newton, now, subject)
    now = branch(is_at(old, Stage.NEWTON), stages.after_newton, now, subject, nudge)
    return branch(is_at(now, Stage.NEWTON), weigh, now, subject)


def examine(
    algorithm: Algorithm, objective: Objective, state: State, tolerances: Tolerances, budget: Array
) -> Examination:
    """Examine `state.x` with at most `budget` evaluations. If they run out there is no finding.

    All the stages share one loop, so that the objective is in the program once.
    """
    subject = subject_of(state, algorithm.box, tolerances)

    def turn(now: Examination) -> Examination:
        x = points.at_any_stage(subject, now)
        there = evaluation_at(objective, x)
        new = _advance(subject, now._replace(last=None), compare(state, x, there))
        return new._replace(spent=now.spent + 1, last=None if now.last is None else (x, there))

    now = begin(subject)._replace(newton=newton.blank(state.x))
    if algorithm.rescales:
        now = now._replace(last=(state.x, Evaluation(state.value, state.grad, state.aux)))
    return while_loop(lambda now: goes_on(now, budget), turn, now)
