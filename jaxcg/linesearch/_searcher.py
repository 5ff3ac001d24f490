"""All that the iteration asks of a line search, with the optional members filled in."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcg._base.part import Part, static
from jaxcg._base.roles import LINE_SEARCH
from jaxcg.linesearch._line import Line, LineSearch, Search, Trial


def _asked(method: Callable[..., Search], *args: Any) -> Search:
    search = LINE_SEARCH.call(method, *args)
    if not isinstance(search, Search):
        raise LINE_SEARCH.error(f"returned a {type(search).__name__}")
    return search


class Searcher(Part):
    """A `LineSearch` as the iteration sees it.

    Attributes:
        rule: The search itself.
        probes: Whether it may ask for a value without a gradient.
        looks_ahead: Whether it needs `Trial.descent`.
        generalized: Whether it steps backwards along an uphill direction.
    """

    rule: Any
    probes: bool = static()
    looks_ahead: bool = static()
    generalized: bool = static()

    def start(self, line: Line) -> Search:
        return _asked(self.rule.start, line)

    def probe(self, line: Line, search: Search, value: Array) -> Search:
        return _asked(self.rule.probe, line, search, value)

    def update(self, line: Line, search: Search, trial: Trial) -> Search:
        return _asked(self.rule.update, line, search, trial)


def searcher_for(rule: LineSearch) -> Searcher:
    """Read the members that `LineSearch` declares to be optional. Nothing else reads them."""
    return Searcher(
        rule=rule,
        probes=hasattr(rule, "probe"),
        looks_ahead=bool(getattr(rule, "looks_ahead", False)),
        generalized=bool(getattr(rule, "generalized", False)),
    )
