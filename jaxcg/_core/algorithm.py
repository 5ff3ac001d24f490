"""The parts of a method, in the form in which the iteration uses them."""

from jax import Array

from jaxcg._base.metric import Metric
from jaxcg._base.part import Part, static
from jaxcg._base.products import Rule
from jaxcg._core.bounds import Box
from jaxcg.linesearch._searcher import Searcher


class Algorithm(Part):
    """A `Method` made ready for one problem.

    `valid` says whether its numbers are in range, and `rescales` whether its metric is `Rescaled`.
    """

    beta: Rule
    restart: Rule
    searcher: Searcher
    metric: Metric
    box: Box
    valid: Array
    rescales: bool = static(False)

    @property
    def learns_units(self) -> bool:
        """Whether the path may be free of units from the start. That of plain CG is exact."""
        return self.rescales and self.metric.learns
