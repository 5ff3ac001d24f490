"""From a method's `preconditioner` to the metric that the iteration runs with."""

from collections.abc import Callable
from typing import TypeAlias

from jaxcg._base.metric import Metric
from jaxcg._base.tree import Tree
from jaxcg.precondition import LimitedMemory
from jaxcg.precondition._fixed import Given, Identity
from jaxcg.precondition._two_loop import TwoLoop

Preconditioner: TypeAlias = Callable[[Tree], Tree] | LimitedMemory | None


def metric_for(preconditioner: Preconditioner) -> Metric:
    if preconditioner is None:
        return Identity()
    if isinstance(preconditioner, LimitedMemory):
        return TwoLoop(preconditioner.memory)
    return Given(preconditioner)
