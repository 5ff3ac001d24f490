"""What `minimize` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._base.tree import Tree
from jaxcg._compile.arguments import private_copy
from jaxcg._core.messages import FAULTS, explain
from jaxcg._core.status import Finding, Status
from jaxcg._solve import printing
from jaxcg._solve.bounds import Bounds
from jaxcg._solve.history import History

SHOWN_LEAVES = 20
SHOWN_ENTRIES = 8  # of a leaf, when a result is printed
SUMMARY_ENTRIES = 100


@dataclasses.dataclass(frozen=True)
class Label:
    """What is only printed. All labels are equal, so any two results have one structure."""

    text: str = dataclasses.field(default="", compare=False)  # the metric's name
    bounds: Bounds | None = dataclasses.field(default=None, compare=False)  # if they are not traced


@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The end of a run. Under `vmap`, every array has a leading axis of problems.

    `result[i]` is then the result of one problem, and `result[~result.success]` that of several.

    Attributes:
        x: The best point reached. `value`, `grad` and `aux` are those of this point.
        value: The objective.
        grad: Its gradient, with None for leaves that are carried along.
        aux: Its auxiliary output, or None.
        status: A `Status`, as an int32 array.
        iterations: The number of steps taken.
        gradient_evaluations: Calls of the objective with its gradient.
        value_evaluations: Calls without it.
        history: With `history=True`, a row for each iteration; otherwise None.
        multipliers: With constraints, their `equality` and `inequality` multipliers, which are
            pytrees like them; otherwise None.
    """

    x: Tree
    value: Array
    grad: Tree
    aux: Any
    status: Array
    iterations: Array
    gradient_evaluations: Array
    value_evaluations: Array
    history: History | None
    _metric: Label = dataclasses.field(default=Label(), kw_only=True)
    # The test that failed. It is no leaf, since the leaves are the format of stored results. So it
    # is lost on the way through `jit` or `vmap`, and the message then lists every cause.
    _finding: Any = dataclasses.field(default=Finding.NONE.value, kw_only=True, compare=False)

    multipliers = None

    @property
    def success(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line per cause. Read it outside `jit`."""
        return explain(self.status, self._finding)

    def _with_bounds(self, bounds: Bounds) -> "Result":
        return dataclasses.replace(self, _metric=Label(self._metric.text, bounds))

    def __getitem__(self, index: Any) -> "Result":
        """One problem of a batch, or those of a slice, a mask or an array of indices."""
        shape = np.shape(self.status)
        if not shape:
            raise TypeError("This is the Result of one problem, so it cannot be indexed.")
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
        if any(part is Ellipsis or isinstance(part, str) for part in parts):
            raise TypeError(f"A Result is indexed by problems, not by {index!r}.")
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            np.broadcast_to(False, shape)[parts]  # raises past the end, where JAX would clamp
        pick = lambda leaf: leaf[parts] if isinstance(leaf, Array | np.ndarray) else leaf
        picked = jax.tree.map(pick, self)
        return with_finding(picked, self._finding[parts]) if np.ndim(self._finding) else picked

    def summary(self, errors: Any = None) -> str:
        """A table of the variables, with each error rounded to two digits and its value to match.

        Args:
            errors: What `standard_errors` gives, or the `(low, high)` of `intervals`.
        """
        if np.ndim(self.status):
            raise TypeError("A summary is of one problem: index the result and its errors first.")
        title = f"{self.message}\nThe value is {_span(self.value)}."
        leaves = printing.leaves_of(self.x, self.grad, self._metric.bounds)
        columns = [jax.tree.leaves(one) for one in _as_columns(errors, self.grad)]
        table = [["name", "value", *["error"] * bool(columns), ""]]
        for leaf, *own in zip(leaves, *columns, strict=True):
            name = leaf.name if leaf.name[:1] not in "[" else f"x{leaf.name}"
            table += printing.rows(leaf._replace(name=name), own, SUMMARY_ENTRIES)
        return "\n".join([title, *printing.aligned(table)])

    def __repr__(self) -> str:
        shown = (self.status, self.value, self.iterations, self.grad)
        if not all(map(_is_concrete, jax.tree.leaves(shown))) or self.status is None:
            return f"Result(status={self.status!r}, value={self.value!r}, ...)"
        status = np.asarray(self.status)
        names = ", ".join(Status(code).name for code in np.unique(status))
        leaves = printing.leaves_of(self.x, self.grad, self._metric.bounds)
        slopes = [
            abs(leaf.projected_gradient()).reshape(
                *status.shape, np.size(leaf.x) // max(status.size, 1)
            )
            for leaf in leaves
        ]
        norms = np.max([np.max(slope, axis=-1, initial=0) for slope in slopes], axis=0)
        lines = {
            "x": _describe(self.x, leaves, is_batch=status.ndim > 0),
            "value": _span(self.value),
            "max|grad|": _span(norms) + (", projected" if self._metric.bounds else ""),
            "iterations": _span(self.iterations),
            "evaluations": f"{_span(self.gradient_evaluations)} with gradient, "
            f"{_span(self.value_evaluations)} without",
        }
        if self._metric.text:
            lines["iterations"] += f", with preconditioner {self._metric.text}"
        title = f"Result of {status.size} problems" if status.ndim else "Result"
        rows = [*self.message.splitlines(), *(f"{key:<12}{text}" for key, text in lines.items())]
        return "\n  ".join([f"{title}: {names}", *rows])


@dataclasses.dataclass(frozen=True, repr=False)
class ConstrainedResult(Result):
    """A class of its own, since the leaves of any other `Result` are a stored format."""

    multipliers: Any = dataclasses.field()
    _worst: Any = dataclasses.field()  # the flat index of the constraint that is most violated

    @property
    def message(self) -> str:
        text = super().message
        if np.ndim(self.status) or self.status != Status.INFEASIBLE.value:
            return text
        names = [
            f"{jax.tree_util.keystr(path)[1:]}{list(index) or ''}"
            for path, leaf in jax.tree.leaves_with_path(self.multipliers)
            for index in np.ndindex(leaf.shape)
        ]
        return f"{text} The worst is {names[self._worst]}."


for _kind in (Result, ConstrainedResult):
    jax.tree_util.register_dataclass(
        _kind,
        data_fields=[field.name for field in dataclasses.fields(_kind) if not field.kw_only],
        meta_fields=["_metric"],
        drop_fields=["_finding"],
    )


def with_finding(result: Result, finding: Array) -> Result:
    is_traced = isinstance(finding, jax.core.Tracer)
    return result if is_traced else dataclasses.replace(result, _finding=finding)


def with_bounds(result: Result, bounds: Bounds | None) -> Result:
    """A label passes through `jit` and `vmap`, so it can hold only what they have not traced."""
    if bounds is None or any(isinstance(b, jax.core.Tracer) for b in jax.tree.leaves(bounds)):
        return result
    return result._with_bounds(jax.tree.map(private_copy, bounds))


def raise_for_mistakes(finding: Any) -> None:
    """A wrong `retract` is a mistake in the program, so it is an error if it can be seen."""
    if not _is_concrete(finding):
        return
    for mistake in (Finding.MOVES_ITS_OUTPUT, Finding.LEAVES_THE_BOX):
        if np.any(np.asarray(finding) == mistake):
            raise ValueError(FAULTS[mistake])


def _as_columns(errors: Any, like: Tree) -> list[Tree]:
    layout = lambda tree: (jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree))))
    if errors is None or layout(errors) == layout(like):
        return [] if errors is None else [errors]
    if isinstance(errors, tuple | list) and list(map(layout, errors)) == [layout(like)] * 2:
        return list(errors)
    raise ValueError("errors must be a pytree like x, or a pair (low, high) of such pytrees.")


def _is_concrete(leaf: Any) -> bool:
    if isinstance(leaf, jax.core.Tracer):
        return False
    return isinstance(leaf, np.ndarray | np.generic) or (
        isinstance(leaf, Array) and leaf.is_fully_addressable
    )


def _span(numbers: Any) -> str:
    numbers = np.asarray(numbers).astype(float)
    if numbers.size <= 1:
        return "".join(f"{number:.7g}" for number in numbers.ravel())
    known = numbers[~np.isnan(numbers)]
    return f"{known.min():.7g} to {known.max():.7g}" if known.size else "nan"


def _describe(x: Tree, leaves: list[printing.Leaf], is_batch: bool) -> str:
    if len(leaves) > SHOWN_LEAVES:
        return f"{type(x).__name__} of {len(jax.tree.leaves(x))} leaves"
    if _is_concrete(x) and x.ndim <= 1 and x.size <= SHOWN_ENTRIES and not leaves[0].marks().any():
        return str(np.asarray(x))
    most = 0 if is_batch else SHOWN_ENTRIES
    rows = [row for leaf in leaves for row in printing.rows(leaf, [], most)]
    return f"\n{'':14}".join(printing.aligned(rows))
