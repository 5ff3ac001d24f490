"""Two ways to run the stages of an examination, which make the same evaluations.

A loop for each stage takes the least memory and the least arithmetic. But XLA compiles the
objective again for each loop, so a long objective gets one loop for all the stages.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import sizes, tree
from jaxcg._base.flow import Flow, only_if
from jaxcg._base.tree import Tree
from jaxcg._compile.cost import Cost
from jaxcg._compile.objective import Objective
from jaxcg._core.convergence.stage import Stage, goes_on, run_stage
from jaxcg._core.differences import Centre
from jaxcg._core.search import Evaluation, evaluation_at

RunStage: TypeAlias = Callable[..., tuple[Any, Any]]  # as `run_stage`, less its first two arguments
Examination: TypeAlias = Callable[[RunStage], Any]
Schedule: TypeAlias = Callable[[Examination, Objective, Flow, Tree, Evaluation], Any]


def loop_for_each(
    examination: Examination, objective: Objective, flow: Flow, x: Tree, here: Evaluation
) -> Any:
    return examination(functools.partial(run_stage, objective, flow))


class _Paused(NamedTuple):
    """An examination that has gone as far as it can without another evaluation."""

    waiting: Array  # the index of the stage that wants it, or else the number of stages
    x: Tree  # where it is wanted
    progress: list[Any]  # of each stage
    report: Any  # which is final once no stage waits


def _resumed(examination: Examination, old: _Paused, there: Evaluation) -> _Paused:
    """Go through the examination again. The stages before the one that waited stay as they ended,
    that one advances, and the later ones begin afresh."""
    progress: list[Any] = []
    wishes: list[tuple[Array, Tree]] = []

    def turn(stage: Stage, centre: Centre, budget: Array, *given: Any) -> tuple[Any, Any]:
        index = len(progress)
        known, now = stage.begin(centre, *given)
        if old.progress:
            last = old.progress[index]
            advanced = stage.advance(centre, known, last, old.x, there)
            now = tree.where(old.waiting < index, now, last)
            now = tree.once(tree.where(old.waiting == index, advanced, now))
        progress.append(now)
        wishes.append((goes_on(now, budget), stage.point(centre, known, now)))
        return known, now

    report = examination(turn)
    first = jnp.int32(len(wishes)), old.x
    for index, (wanted, x) in reversed(list(enumerate(wishes))):
        first = tree.where(wanted, (jnp.int32(index), x), first)
    return _Paused(*first, progress, report)


def one_loop(
    examination: Examination, objective: Objective, flow: Flow, x: Tree, here: Evaluation
) -> Any:
    unstarted = _Paused(jnp.int32(-1), x, progress=[], report=None)
    shapes = jax.eval_shape(lambda: _resumed(examination, unstarted, here))
    first = jax.tree.map(jnp.zeros_like, shapes)._replace(waiting=unstarted.waiting, x=x)

    def turn(old: _Paused) -> _Paused:
        there = only_if(old.waiting >= 0, lambda _: evaluation_at(objective, old.x), here)
        return _resumed(examination, old, there)

    return flow.loop(lambda now: now.waiting < len(now.progress), turn, first).report


def schedule_for(cost: Cost, x: Tree) -> Schedule:
    long = cost.operations > sizes.LONGEST_COPIED
    return one_loop if long and tree.size(x) <= sizes.LARGE else loop_for_each
