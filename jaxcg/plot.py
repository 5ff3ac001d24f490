"""Pictures of a run. They need matplotlib, and return the axes that they drew on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcg._base import variables
from jaxcg._core.status import Status
from jaxcg._solve.history import History
from jaxcg._solve.method import Method
from jaxcg._solve.result import Result

__all__ = ["convergence", "path"]

GRID = 200
LEVELS = 25


def _axes(axes: Any) -> Any:
    if axes is not None:
        return axes
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxcg.plot needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _history_of(run: Result | History) -> History:
    history = run.history if isinstance(run, Result) else run
    if not isinstance(history, History):
        raise ValueError("There is no history to plot: call minimize with history=True.")
    return History(*(np.asarray(column).reshape(-1, column.shape[-1]) for column in history))  # type: ignore[arg-type]


def convergence(
    runs: Result | Sequence[Result] | Mapping[str, Result],
    *,
    quantity: str = "grad_norm",
    by_evaluations: bool = False,
    axes: Any = None,
) -> Any:
    """Draw a column of the history against the iterations, with a curve for each run.

    Args:
        runs: Results made with `history=True`: one, a batch, a list, or a dict by label.
        quantity: The field of the history to draw, on a log scale unless it goes negative.
        by_evaluations: Draw against the calls of the objective instead.
        axes: Where to draw. By default, a new figure.
    """
    if quantity not in History._fields:
        raise ValueError(f"quantity must be one of {', '.join(History._fields)}; not {quantity!r}.")
    if isinstance(runs, Result | History):
        runs = [runs]
    labelled = runs.items() if isinstance(runs, Mapping) else [(None, run) for run in runs]
    histories = [(label, _history_of(run)) for label, run in labelled]
    axes = _axes(axes)
    lowest = np.inf
    for label, history in histories:
        spent = history.gradient_evaluations + history.value_evaluations
        style = {"label": label}
        for calls, column in zip(spent, getattr(history, quantity), strict=True):
            used = np.flatnonzero(calls)
            heights = column[used].astype(float)
            (curve,) = axes.plot(calls[used] if by_evaluations else used, heights, **style)
            lowest = min(lowest, heights.min())
            style = {"color": curve.get_color()}
    name = "max|grad|" if quantity == "grad_norm" else quantity
    axes.set(xlabel="evaluations" if by_evaluations else "iteration", ylabel=name)
    axes.set_yscale("log" if lowest >= 0 else "linear")
    if isinstance(runs, Mapping):
        axes.legend()
    return axes


def path(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method | Mapping[str, Method] = Method(),
    max_iterations: int = 200,
    axes: Any = None,
) -> Any:
    """Draw the iterates from `x0` over the contours of an objective of two variables.

    `method` is one method, or a dict of them by label.
    """
    if np.shape(x0) != (2,):
        raise ValueError(f"path needs an x0 of shape (2,), not {np.shape(x0)}.")
    axes = _axes(axes)
    tracks = []
    for label, one in method.items() if isinstance(method, Mapping) else [(None, method)]:
        states = [one.init(fun, np.asarray(x0), args)]
        while states[-1].status == Status.RUNNING and len(states) <= max_iterations:
            states.append(one.step(fun, states[-1], args))
        tracks.append(np.array([state.x for state in states]))
        axes.plot(*tracks[-1].T, marker="o", markersize=3, linewidth=1, label=label)
    low = np.concatenate(tracks).min(0)
    high = np.concatenate(tracks).max(0)
    margin = 0.15 * np.where(high > low, high - low, 1)
    grid = np.meshgrid(*np.linspace(low - margin, high + margin, GRID).T)
    points = np.stack(grid, -1).reshape(-1, 2).astype(tracks[0].dtype)
    values = np.ma.masked_invalid(jax.vmap(lambda x: fun(x, *variables.as_arguments(args)))(points))
    # Levels by quantile, denser near the bottom, show a narrow valley as well as its walls.
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0.03, 1, LEVELS) ** 2))
    axes.contour(*grid, values.reshape(GRID, GRID), levels, colors="0.75", linewidths=0.6, zorder=0)
    axes.set(xlabel="x[0]", ylabel="x[1]")
    if isinstance(method, Mapping):
        axes.legend()
    return axes
