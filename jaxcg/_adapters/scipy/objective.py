"""A SciPy user's function, called as SciPy would call it: on NumPy arrays, in Python."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcg._adapters.scipy import tracing
from jaxcg._adapters.scipy.differences import Differences

OUT_OF_DOMAIN = (ValueError, ArithmeticError, AssertionError, RuntimeWarning)


class HostObjective:
    """An `Objective` that counts its calls.

    With no `jac`, its gradient is JAX's if that passes a check, and otherwise by differences.

    Attributes:
        eps: The rounding unit of the values that it has returned.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | None,
        args: tuple[Any, ...],
        make_differences: Callable[[Callable[[np.ndarray], float]], Differences],
    ) -> None:
        self._fun = fun
        self._jac = jac
        self._args = args
        self._traced: Callable[..., Any] | None = None
        self._good_point: np.ndarray | None = None
        self._has_an_edge = False
        self._returns_jax = False
        self._all_single = True
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._device = jax.config.jax_default_device  # type: ignore[attr-defined]
        self._first: list[float] = []  # the value from `start`, until it is used
        self.differences = make_differences(self._value_at)
        self.eps = float(np.finfo(float).eps)
        self.calls = 0
        self.gradients = 0

    @property
    def takes_differences(self) -> bool:
        return self._jac is None and self._traced is None

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """The user's own, in place of the solver's."""
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            yield

    def _call(self, x: np.ndarray) -> Any:
        self.calls += 1
        with self.settings():
            return self._fun(np.array(x, subok=True), *self._args)

    def _raises_at(self, x: np.ndarray) -> bool:
        try:
            self._call(x)
        except OUT_OF_DOMAIN:
            return True
        return False

    def _value_at(self, x: np.ndarray) -> float:
        """NaN outside the domain. An error counts as that if it depends on the point alone."""
        try:
            returned = self._call(x)
        except OUT_OF_DOMAIN:
            if not self._has_an_edge and self._good_point is not None:
                self._has_an_edge = self._raises_at(x) and not self._raises_at(self._good_point)
            if not self._has_an_edge:
                raise
            return np.nan
        if np.size(returned) != 1:
            raise ValueError(f"The objective must return a scalar, not shape {np.shape(returned)}.")
        array = np.asarray(returned).reshape(())
        if array.dtype.kind == "c":
            array = np.where(array.imag == 0, array.real, np.nan)
        value = float(array)
        if self._good_point is None:
            self._good_point = np.array(x)
            self._returns_jax = isinstance(returned, jax.Array)
            if jax.dtypes.issubdtype(array.dtype, np.floating):
                self.eps = max(float(jax.dtypes.finfo(array.dtype).eps), self.eps)
        self._all_single &= not abs(value) < 1e38 or float(np.float32(value)) == value
        return value

    def _close(self, a: float, b: float, scale: float) -> bool:
        return abs(a - b) <= self.eps**0.5 * max(abs(b), scale)

    def _trace(self, x: np.ndarray, value: float) -> None:
        fun = lambda x: self._fun(x, *self._args)
        with self.settings():
            self._traced = tracing.faithful_trace(fun, self.differences, x, value)

    def start(self, x: np.ndarray) -> None:
        """Find out what kind of function this is. The first value is kept for `with_grad`."""
        value = self._value_at(x)
        self._first.append(value)
        if self._jac is not None or not np.isfinite(value):
            return
        self.differences.eps = self.eps
        if self._returns_jax and not tracing.keeps_arrays(self._call, x):
            self._trace(x, value)
        if self._traced is not None:
            self._first.clear()
        elif self._all_single:
            # It may work in single precision, and hand back the result as a Python float.
            self._value_at(self.differences.beside(x))
            if self._all_single:
                self.eps = self.differences.eps = max(self.eps, float(np.finfo(np.float32).eps))

    def drops_a_false_trace(self, x: np.ndarray, value: float, first_value: float) -> bool:
        """Check the traced value against the real one once more, at the end of a run."""
        if self._traced is None or self._close(value, self._value_at(x), abs(first_value - value)):
            return False
        self._traced = None
        return True

    def goes_to_double(self, x: np.ndarray, first_value: float) -> bool:
        """Switch x64 on for a JAX function whose single precision has run out.

        Only if it is still the same function: x64 changes random draws, and breaks some code.
        """
        if self._x64 or not self._returns_jax or self.eps <= np.finfo(float).eps:
            return False
        assert self._good_point is not None
        points = (self._good_point, x)
        single = [self._value_at(point) for point in points]
        self._x64 = True
        try:
            double = [np.asarray(self._call(point)).reshape(()) for point in points]
        except Exception:  # any error here is x64's, since the same calls have just worked
            double = []
        scale = self.eps**0.25 * abs(first_value - single[1])
        agree = [self._close(float(a), b, scale) for a, b in zip(double, single, strict=False)]
        self._x64 = bool(double) and all(agree) and double[0].dtype == float
        if self._x64:
            self.eps = self.differences.eps = float(np.finfo(float).eps)
            self.differences.refined = False
            if self._traced is not None:
                self._traced = None
                self._trace(x, float(double[1]))
        return self._x64

    def _typed(self, value: Any) -> np.ndarray:
        """The solver reads the precision of a value from its dtype."""
        with np.errstate(over="ignore"):
            return np.asarray(value, float if self.eps < 1e-10 else np.float32)

    def has_products(self, x: Any) -> bool:
        return False

    def precision(self, eps: float) -> float:
        return eps ** (2 / 3) if self.takes_differences else eps

    def __call__(self, x: Any) -> tuple[Any, None]:
        return self._typed(self._value_at(np.asarray(x))), None

    def with_grad(self, x: Any) -> tuple[tuple[Any, None], Any]:
        x = np.array(x)
        self.gradients += 1
        if self._traced is not None:
            self.calls += 1
            with self.settings():
                value, grad = self._traced(x)
        elif self._jac is None:
            value = self._first.pop() if self._first else self._value_at(x)
            grad = self.differences.gradient(x, value)
        else:
            value = self._first.pop() if self._first else self._value_at(x)
            with self.settings():
                outside = self._has_an_edge and np.isnan(value)
                grad = np.full_like(x, np.nan) if outside else self._jac(x.copy(), *self._args)
        if self.gradients == 1 and self._all_single and np.asarray(grad).dtype == np.float32:
            self.eps = max(self.eps, float(np.finfo(np.float32).eps))
        if np.size(grad) != x.size:
            raise ValueError(f"jac must return shape {x.shape}, not {np.shape(grad)}.")
        return (self._typed(value), None), np.array(grad, float).reshape(x.shape)
