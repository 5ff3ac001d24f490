"""What the user asked to see of a run: its history, a callback and a progress bar."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcg._core.run.iteration import Iteration
from jaxcg._core.state import State
from jaxcg._solve.history import History, add_row, after_check, first_row
from jaxcg._solve.progress import Bar


class UserMonitor(NamedTuple):
    """A `Monitor` whose log is the history. Each part is None unless it was asked for."""

    rows: int | None
    callback: Callable[[State], Any] | None
    bar: Bar | None
    shown: Callable[[State], State]  # a state as the user is to see it

    def start(self, state: State) -> History | None:
        return None if self.rows is None else first_row(self.shown(state), self.rows)

    def after_step(self, log: History | None, old: State, new: State, done: Iteration) -> Any:
        new = self.shown(new)
        if self.bar is not None:
            self.bar.show(new, close=False)
        return None if log is None else add_row(log, old, new, done)

    def after_check(self, log: History | None, state: State) -> History | None:
        return None if log is None else after_check(log, self.shown(state))

    def stops(self, state: State) -> Array | bool:
        return False if self.callback is None else self.callback(self.shown(state))

    def end(self, state: State) -> None:
        if self.bar is not None:
            self.bar.show(self.shown(state), close=True)
