"""The loop that every stage of an examination runs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from jaxcg._base import tree
from jaxcg._base.flow import Flow, Out
from jaxcg._base.tree import Tree
from jaxcg._compile.objective import Objective
from jaxcg._core.differences import Centre
from jaxcg._core.search import Evaluation, evaluation_at
from jaxcg._core.status import Finding


class Progress(Protocol):
    """What a stage carries from one evaluation to the next. It is over when it has a finding."""

    @property
    def finding(self) -> Array: ...
    @property
    def evaluations(self) -> Array: ...


Now = TypeVar("Now", bound=Progress)


class Stage(NamedTuple):
    """Each function takes the centre first. What is `known` stays the same throughout."""

    begin: Callable[..., tuple[Any, Any]]  # gives what is known, and the first progress
    point: Callable[[Centre, Any, Any], Tree]  # from those, where to evaluate next
    advance: Callable[[Centre, Any, Any, Tree, Evaluation], Any]  # what that evaluation shows


def in_turn(function: Callable[..., Out], event: Array, centre: Centre, *args: Any) -> Out:
    """`function(centre, *args)`, after `event` and with one reduction at a time, to save memory."""
    with tree.reducing_in_turn(event, centre.x):
        return function(tree.after(event, centre), *args)


def _point(stage: Stage, centre: Centre, known: Any, now: Progress) -> Tree:
    centre, known = tree.after(now.evaluations, (centre, known))
    return stage.point(centre, known, now)


def _advance(stage: Stage, centre: Centre, known: Any, now: Now, x: Tree, there: Evaluation) -> Now:
    centre, known = tree.after(now.evaluations, (centre, known))
    return stage.advance(centre, known, now, x, there)


def goes_on(now: Progress, budget: Array) -> Array:
    return (now.finding == Finding.NONE.value) & (now.evaluations < budget)


def run_stage(
    objective: Objective, flow: Flow, stage: Stage, centre: Centre, budget: Array, *given: Any
) -> tuple[Any, Any]:
    """Evaluate until there is a finding or the `budget` is spent. Gives `(known, progress)`."""
    known, first = flow.call(in_turn, stage.begin, budget, centre, *given)

    def turn(now: Now) -> Now:
        x = flow.call(_point, stage, centre, known, now)
        return flow.call(_advance, stage, centre, known, now, x, evaluation_at(objective, x))

    return known, flow.loop(lambda now: goes_on(now, budget), turn, first)
