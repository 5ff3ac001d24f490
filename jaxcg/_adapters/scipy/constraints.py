"""SciPy's constraints in all their forms, and the run under them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg._adapters.scipy.differences import Differences
from jaxcg._adapters.scipy.flow import HostFlow
from jaxcg._adapters.scipy.objective import HostObjective
from jaxcg._adapters.scipy.rules import End, Ended
from jaxcg._core.constraints.jacobian import Matrix
from jaxcg._core.constraints.rounds import Rounds, without_penalty
from jaxcg._core.run.loop import Solver, fresh_start
from jaxcg._core.state import State
from jaxcg._core.status import Status


class Range(NamedTuple):
    """`lower <= fun(x) <= upper`. `jac` is None if it is left to differences."""

    fun: Callable[[np.ndarray], Any]
    jac: Callable[[np.ndarray], Any] | None
    lower: Any
    upper: Any


def _range(given: Any) -> Range:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(given, LinearConstraint | NonlinearConstraint):
        if np.any(given.keep_feasible):
            raise ValueError("jaxcg.scipy_method keeps only to its bounds: drop keep_feasible.")
        if isinstance(given, LinearConstraint):
            return Range(given.A.__matmul__, lambda _: given.A, given.lb, given.ub)
        return Range(given.fun, given.jac if callable(given.jac) else None, given.lb, given.ub)
    kind = str(given.get("type")).lower() if isinstance(given, dict) else None
    if kind not in ("eq", "ineq") or not callable(given.get("fun")):
        raise ValueError(
            "A constraint must be a LinearConstraint, a NonlinearConstraint, or a dict with a "
            f"'type' of 'eq' or 'ineq' and a function 'fun', not {given!r}."
        )
    with_args = lambda function: function and (lambda x: function(x, *given.get("args", ())))
    upper = 0.0 if kind == "eq" else np.inf
    return Range(with_args(given["fun"]), with_args(given.get("jac")), 0.0, upper)


def ranges_of(constraints: Any) -> list[Range]:
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    return [_range(one) for one in given if one is not None and one != {}]


class HostConstraints:
    """`Constraints` that are called in Python. Each finite end of a range is one of them."""

    def __init__(
        self,
        ranges: list[Range],
        objective: HostObjective,
        make_differences: Callable[[Callable[[np.ndarray], float]], Differences],
        x: np.ndarray,
    ) -> None:
        self._ranges = ranges
        self._settings = objective.settings
        self._values_at = functools.lru_cache(16 * x.size)(self._values_at_bytes)
        self._slopes_at = functools.lru_cache(2)(self._slopes_at_bytes)
        first = [self._values_at(k, x.tobytes()) for k in range(len(ranges))]

        def differences(k: int, i: int) -> Differences:
            found = make_differences(lambda x: float(self._values_at(k, x.tobytes())[i]))
            found.eps = float(np.finfo(np.result_type(first[k], np.float32)).eps)
            return found

        self._differences = {
            k: [differences(k, i) for i in range(first[k].size)]
            for k, one in enumerate(ranges)
            if one.jac is None
        }
        ends = [
            np.broadcast_arrays(one.lower, one.upper, c)[:2]
            for one, c in zip(ranges, first, strict=True)
        ]
        lower, upper = np.concatenate(ends, axis=1, dtype=float)
        is_equality = lower == upper
        kinds = is_equality, ~is_equality & (lower > -np.inf), ~is_equality & (upper < np.inf)
        self._rows = np.concatenate([np.flatnonzero(kind) for kind in kinds])
        self._signs = np.repeat([1.0, 1.0, -1.0], np.sum(kinds, axis=1))
        self._ends = np.where(self._signs > 0, lower[self._rows], upper[self._rows])
        self.count = self._rows.size
        self.equalities = int(is_equality.sum())

    def _values_at_bytes(self, k: int, point: bytes) -> np.ndarray:
        """The differences of a vector of constraints mostly ask for the same points."""
        with self._settings():
            return np.array(self._ranges[k].fun(np.frombuffer(point).copy())).ravel()

    def _slopes(self, k: int, x: np.ndarray) -> np.ndarray:
        from scipy.sparse import issparse

        values = self._values_at(k, x.tobytes())
        if (jac := self._ranges[k].jac) is None:
            pairs = zip(self._differences[k], values, strict=True)
            return np.array([one.gradient(x, float(value)) for one, value in pairs])
        with self._settings():
            found = jac(x.copy())
        found = np.asarray(found.toarray() if issparse(found) else found, float)
        if np.atleast_2d(found).shape != (values.size, x.size):
            raise ValueError(
                f"A constraint's jac must return shape {(values.size, x.size)}, not {found.shape}."
            )
        return found.reshape(values.size, x.size)

    def _slopes_at_bytes(self, point: bytes) -> np.ndarray:
        blocks = [self._slopes(k, np.frombuffer(point)) for k in range(len(self._ranges))]
        return self._signs[:, None] * np.concatenate(blocks)[self._rows]

    def __call__(self, x: Any) -> np.ndarray:
        values = [self._values_at(k, np.asarray(x).tobytes()) for k in range(len(self._ranges))]
        return self._signs * (np.concatenate(values, dtype=float)[self._rows] - self._ends)

    def linearised(self, x: Any) -> np.ndarray:
        return self._slopes_at(np.asarray(x).tobytes())

    def with_pull(self, x: Any) -> tuple[np.ndarray, Callable[[Any], Any]]:
        return self(x), lambda w: np.asarray(w) @ self.linearised(x)

    def jacobian(self, linearised: Any) -> Matrix:
        return Matrix(linearised)

    def has_products(self, x: Any) -> bool:
        return False

    def precision(self, eps: float) -> float:
        return eps ** (2 / 3) if self._differences else eps


class _Monitor(NamedTuple):
    objective: HostObjective
    maxfun: float | None
    on_step: Callable[[State, State], bool]

    def start(self, state: State) -> None:
        pass

    def after_step(self, log: None, old: State, new: State, done: Any) -> None:
        old, new = map(without_penalty, (old, new))
        if new.iterations > old.iterations and self.on_step(old, new):
            raise Ended(End(Status.STOPPED, new))
        if self.maxfun is not None and self.objective.calls >= self.maxfun:
            raise Ended(End(Status.MAX_EVALUATIONS, new))

    def after_check(self, log: None, state: State) -> None:
        pass

    def stops(self, state: State) -> bool:
        return False

    def end(self, state: State) -> None:
        pass


def run_under(
    constraints: Any,
    solver: Solver,
    objective: HostObjective,
    x: np.ndarray,
    flow: HostFlow,
    maxfun: float | None,
    on_step: Callable[[State, State], bool],
) -> tuple[End, dict[str, Any]]:
    """How the run has ended, and what SciPy's constrained methods add to a result."""
    objective.start(x)
    if objective.takes_differences:
        objective.differences.refine(x, float(objective(x)[0]), None)
    monitor = _Monitor(objective, maxfun, on_step)
    stages = Rounds(solver, objective, constraints, fresh_start(x), monitor, flow).stages()
    try:
        last = stages.finish(stages.begin(), flow)
        state, check, _ = last[0]
        end = End(Status(int(state.status)), without_penalty(state), check.finding)
        multipliers = np.array(stages.result(last).duals.penalty.multipliers)
    except Ended as ended:
        end, multipliers = ended.end, np.full(constraints.count, np.nan)
    c = constraints(end.state.x)
    misses = np.where(np.arange(c.size) < constraints.equalities, abs(c), -c)
    return end, {"multipliers": multipliers, "maxcv": float(np.max(misses, initial=0))}
