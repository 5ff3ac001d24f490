"""SciPy's own ways to end a run, as a monitor of the core's loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg._adapters.scipy.objective import HostObjective
from jaxcg._core.run.iteration import Iteration
from jaxcg._core.state import State
from jaxcg._core.status import Finding, Status, is_running


class Rules(NamedTuple):
    """SciPy's options, each None unless it was given."""

    gtol: float | None
    norm: float
    ftol: float | None
    xrtol: float | None
    maxfun: float | None
    hess_inv0: np.ndarray | None

    def are_met_by(self, old: State, new: State) -> bool:
        """Those on the last step: L-BFGS-B's `ftol` and BFGS's `xrtol`."""
        size = max(abs(float(old.value)), abs(float(new.value)), 1)
        if self.ftol is not None and old.value - new.value <= self.ftol * size:
            return True
        if not self.xrtol:
            return False
        length = np.linalg.norm(new.x - old.x)
        return bool(length <= self.xrtol * (self.xrtol + np.linalg.norm(new.x)))


class End(NamedTuple):
    status: Status
    state: State
    finding: Any = Finding.NONE  # of the last check
    by_gradient: bool = False  # whether a better gradient might have decided otherwise


class Ended(Exception):
    """One of the rules has ended the run."""

    def __init__(self, end: End) -> None:
        self.end = end


class LostInNoise(Exception):
    """The differences in this `state` are all noise, so a search along them would be wasted."""

    def __init__(self, state: State) -> None:
        self.state = state


class RulesMonitor(NamedTuple):
    """A `Monitor` that ends the run by the `rules`, or when `on_step(old, new)` is true."""

    rules: Rules
    objective: HostObjective
    on_step: Callable[[State, State], bool]

    def _test(self, state: State) -> None:
        rules = self.rules
        if rules.gtol is not None and state.status not in (Status.NON_FINITE, Status.UNBOUNDED):
            grad = self.objective.differences.projected(state.grad, state.x)
            if np.linalg.norm(grad, rules.norm) <= rules.gtol:
                raise Ended(End(Status.CONVERGED, state, by_gradient=True))
        if rules.maxfun is not None and self.objective.calls >= rules.maxfun:
            raise Ended(End(Status.MAX_EVALUATIONS, state))

    def _follows_noise(self, state: State) -> bool:
        """A run with a `gtol` goes on in noise, since it may yet meet that as SciPy would."""
        if self.rules.gtol is not None:
            return False
        if not (self.objective.takes_differences and is_running(state.status)):
            return False
        return self.objective.differences.is_noise(state.grad, state.x, float(state.value))

    def start(self, state: State) -> None:
        self._test(state)

    def after_step(self, log: None, old: State, new: State, done: Iteration) -> None:
        if new.iterations > old.iterations:
            if self.on_step(old, new):
                raise Ended(End(Status.STOPPED, new))
            if self.rules.are_met_by(old, new):
                raise Ended(End(Status.CONVERGED, new))
        self._test(new)
        if new.value >= old.record.lowest_value and self._follows_noise(new):
            raise LostInNoise(new)

    def after_check(self, log: None, state: State) -> None:
        if is_running(state.status):
            self._test(state)

    def stops(self, state: State) -> bool:
        return False

    def end(self, state: State) -> None:
        pass
