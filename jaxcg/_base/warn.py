"""Warnings and errors for data that JAX would narrow in silence, or refuse with poor advice."""

import inspect
import warnings
from typing import Any

import jax
import numpy as np

LOST_SPREAD = 0.01  # the share of a column's range by which rounding may move its entries
_USE_X64 = 'switch x64 on with jax.config.update("jax_enable_x64", True)'


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's code that called jaxcg."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(
        ("jaxcg.", "contextlib")
    ):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _wraps(array: np.ndarray) -> bool:
    info = np.iinfo(array.dtype.kind + "4")
    return bool(array.min() < info.min or array.max() > info.max)


def _loses_its_spread(array: np.ndarray) -> bool:
    """Whether single precision blurs the whole array, or a row or column of it, or overflows."""
    with np.errstate(all="ignore"):
        single = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)
        error = np.where(np.isfinite(array), abs(single - array), 0)
        if np.isinf(error).any() or (error.any() and not single.any()):
            return True
        for axis in {0, array.ndim - 1} if array.ndim else ():
            spread = np.fmax.reduce(abs(array - array.take([0], axis)), axis)
            varies = spread > 1e3 * np.finfo(float).eps * abs(array).max(axis)
            if (varies & (error.max(axis) > LOST_SPREAD * spread)).any() and array.shape[axis] > 2:
                return True
    return False


def _check_narrowing(where: str, array: np.ndarray) -> None:
    """With x64 off, JAX cuts NumPy's 64-bit numbers to 32 bits. Say so where that does harm."""
    if array.dtype in (np.int64, np.uint64) and _wraps(array):
        raise OverflowError(
            f"{where} has integers that would wrap around in 32 bits. Subtract an offset "
            f"first, or {_USE_X64}."
        )
    if array.dtype in (np.float64, np.complex128) and _loses_its_spread(array):
        warn(
            f"{where} is cut to float32, which loses the differences between its numbers. "
            f"Centre or rescale it first, or {_USE_X64}."
        )


def check_data(name: str, given: Any) -> None:
    narrows = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
    for path, leaf in jax.tree.leaves_with_path(given):
        if not isinstance(leaf, np.ndarray | np.generic):
            continue
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, np.ma.MaskedArray):
            raise ValueError(
                f"{where} is a NumPy masked array, which JAX refuses. Pass `y.filled(0)` and "
                "`known = ~numpy.ma.getmaskarray(y)`, and multiply each residual by `known`. For "
                "standard errors, pass `observations=known.sum()`."
            )
        if narrows and leaf.size:
            _check_narrowing(where, np.asarray(leaf))
