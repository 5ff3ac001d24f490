"""A tqdm bar that compiled code updates."""

import threading
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcg._core.state import State


def check_tqdm() -> None:
    try:
        import tqdm  # noqa: F401
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error


class Bar:
    """The methods are traced. The bar opens afresh each time that the program runs.

    Under `vmap` one bar shows the worst value and gradient norm of the batch.
    """

    def __init__(self, unit: str, total: int | None = None) -> None:
        self._options = {"unit": unit, "total": total, "desc": "jaxcg"}
        self._bar: Any = None
        self._lock = threading.Lock()

    def _send(self, receiver: Any, *numbers: Array) -> None:
        @jax.custom_batching.custom_vmap
        def send(*numbers: Array) -> tuple[()]:
            jax.debug.callback(receiver, *numbers)
            return ()

        @send.def_vmap
        def _once(_size: int, _batched: Any, *numbers: Array) -> tuple[tuple[()], tuple[()]]:
            return send(*numbers), ()

        send(*jax.lax.stop_gradient(numbers))

    def _open(self) -> Any:
        from tqdm.auto import tqdm

        if self._bar is None:
            self._bar = tqdm(**self._options)
        return self._bar

    def _close(self) -> None:
        self._bar.close()
        self._bar = None

    def show(self, state: State, *, close: bool) -> None:
        """Show where a run stands."""

        def receive(iterations: Any, value: Any, grad_norm: Any) -> None:
            with self._lock:
                bar = self._open()
                value, grad_norm = (float(np.max(np.asarray(a))) for a in (value, grad_norm))
                bar.set_postfix_str(f"value={value:.6g}, max|grad|={grad_norm:.2e}", refresh=False)
                bar.update(int(np.max(np.asarray(iterations))) - bar.n)
                if close:
                    self._close()

        self._send(receive, state.iterations, state.value, state.course.grad_norm)

    def count(self, finished: Array) -> None:
        """Add the true entries of `finished`, and close the bar when it is full."""

        def receive(finished: Any) -> None:
            with self._lock:
                if added := int(np.sum(np.asarray(finished))):
                    bar = self._open()
                    bar.update(added)
                    if bar.n >= bar.total:
                        self._close()

        self._send(receive, finished)
