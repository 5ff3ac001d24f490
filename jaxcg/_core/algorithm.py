"""The parts of a method, in the form in which the iteration uses them."""

from jax import Array

from jaxcg._base.metric import Metric
from jaxcg._base.part import Part, static
from jaxcg._base.products import Rule
from jaxcg._core.bounds import Box
from jaxcg.linesearch._searcher import Searcher


class Algorithm(Part):
    """A `Method` made ready for one problem.

    Attributes:
        valid: Whether its numbers are in range.
        rescales: Whether an examination may give its metric, a `Rescaled` one, new units.
        chooses_units: Whether that metric takes units from the start too.
    """

    beta: Rule
    restart: Rule
    searcher: Searcher
    metric: Metric
    box: Box
    valid: Array
    rescales: bool = static(False)
    chooses_units: bool = static(False)
