"""The parts of a method, in the form in which the iteration uses them."""

from jax import Array

from jaxcg._base.metric import Metric
from jaxcg._base.part import Part
from jaxcg._base.products import Rule
from jaxcg._core.curvature.model import Path
from jaxcg._core.spaces.space import Space
from jaxcg.linesearch._searcher import Searcher


class Algorithm(Part):
    """A `Method` made ready for one problem. `valid` says whether its numbers are in range."""

    beta: Rule
    restart: Rule
    searcher: Searcher
    metric: Metric
    space: Space
    curvature: Path
    valid: Array
