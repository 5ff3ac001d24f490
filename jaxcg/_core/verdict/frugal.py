"""The examination of a large problem in plain CG, within the memory that its iterations use.

The stages run in three loops, so that each holds only its own vectors. They select and do not
branch, since XLA stores whatever a branch is given.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import while_loop
from jaxcg._base.kernels.grouping import without_kernels
from jaxcg._base.objective import Objective
from jaxcg._base.tree import Tree
from jaxcg._core.algorithm import Algorithm
from jaxcg._core.search import evaluation_at
from jaxcg._core.state import State
from jaxcg._core.verdict import points, stages
from jaxcg._core.verdict.nudge import Nudge, compare
from jaxcg._core.verdict.state import Examination, Stage, Subject, begin, goes_on, is_at, subject_of
from jaxcg._core.verdict.tolerances import Tolerances
from jaxcg._core.verdict.weighing import weigh


def is_needed(algorithm: Algorithm, x: Tree) -> bool:
    """If so, the run gives up its direction for the examination, and restarts if it goes on."""
    return not algorithm.rescales and tree.is_large(x)


def _before_units(old: Examination, subject: Subject, nudge: Nudge) -> Examination:
    now = tree.where(nudge.finite, stages.after_first(old, subject, nudge), stages.retreat(old))
    now = tree.where(is_at(old, Stage.ORIGIN), stages.after_origin(old, subject, nudge), now)
    now = tree.where(is_at(old, Stage.NOISE), stages.after_noise(old, subject, nudge), now)
    return tree.where(is_at(old, Stage.PLATEAU), stages.after_plateau(old, subject, nudge), now)


def _in_units(old: Examination, subject: Subject, nudge: Nudge) -> Examination:
    return tree.where(nudge.finite, stages.after_units(old, subject, nudge), stages.retreat(old))


def _in_newton(old: Examination, subject: Subject, nudge: Nudge) -> Examination:
    return weigh(stages.after_newton(old, subject, nudge), subject)


def examine(
    algorithm: Algorithm, objective: Objective, state: State, tolerances: Tolerances, budget: Array
) -> Examination:
    """As `examination.examine`."""

    def until_past(
        last: Stage,
        point: Callable[[Subject, Examination], Tree],
        advance: Callable[[Examination, Subject, Nudge], Examination],
        now: Examination,
    ) -> Examination:
        def turn(old: Examination) -> Examination:
            # Tied to the count, or XLA would store `|x|`, the lengths and more before the loop.
            x, grad, units = tree.after(old.spent, (state.x, state.grad, old.units))
            here = state._replace(x=x, grad=grad)
            subject = subject_of(here, algorithm.box, tolerances)
            tied = old._replace(units=units)
            nudged = point(subject, tied)
            there = evaluation_at(objective, nudged)
            with tree.reducing_in_turn(there.value, last < Stage.NEWTON):
                new = advance(tied, subject, compare(here, nudged, there))
            unchanged = new.units is units
            return new._replace(spent=old.spent + 1, units=old.units if unchanged else new.units)

        # A kernel waits for all its inputs, which would keep vectors alive.
        within = lambda now: goes_on(now, budget) & (now.stage <= last.value)
        return while_loop(within, without_kernels(turn), now)

    subject = subject_of(state, algorithm.box, tolerances)
    now = until_past(Stage.PLATEAU, points.before_newton, _before_units, begin(subject))
    now = until_past(Stage.UNITS, points.by_units, _in_units, now)
    now = now._replace(signs=None, marks=None)
    weighed = weigh(stages.begin_newton(now, subject), subject)
    finding = jnp.where(is_at(now, Stage.NEWTON), weighed.finding, now.finding)
    return until_past(Stage.NEWTON, points.by_newton, _in_newton, weighed._replace(finding=finding))
