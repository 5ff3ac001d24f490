"""The variables of a result as rows of text."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base.tree import Tree
from jaxcg._solve.bounds import Bounds

DIGITS = 2  # of an error
PLAIN = -5, 7  # the powers of ten between which a number is written with no exponent
MARKS = "", "on its lower bound", "on its upper bound", "fixed"


class Leaf(NamedTuple):
    """One that holds variables. Each bound is None, or broadcasts to it."""

    name: str
    x: Any
    grad: Any
    lower: Any
    upper: Any

    def projected_gradient(self) -> np.ndarray:
        x, grad = np.asarray(self.x), np.asarray(self.grad)
        if self.lower is None and self.upper is None:
            return grad
        lower, upper = self._limits()
        with np.errstate(invalid="ignore"):
            return np.clip(grad, x - upper, x - lower)

    def _limits(self) -> list[np.ndarray]:
        sides = (self.lower, -np.inf), (self.upper, np.inf)
        return [np.asarray(far if one is None else one).astype(self.x.dtype) for one, far in sides]

    def marks(self) -> np.ndarray:
        """An index into `MARKS` for each entry."""
        on_lower, on_upper = (np.asarray(self.x) == side for side in self._limits())
        return np.asarray(on_lower + np.int8(2) * on_upper)


def name_of(path: Any) -> str:
    """As in `signal.yield` or `layers[0].bias`."""
    part = lambda key: jax.tree_util.keystr((key,), simple=True)
    text = "".join(f"[{one}]" if one.isdigit() else f".{one}" for one in map(part, path))
    return text.removeprefix(".")


def leaves_of(x: Tree, grad: Tree, bounds: Bounds | None) -> list[Leaf]:
    points = dict(jax.tree.leaves_with_path(x))
    slopes = jax.tree.leaves_with_path(grad)
    lower, upper = bounds or ([None] * len(slopes),) * 2
    return [
        Leaf(name_of(path), points[path], slope, low, high)
        for (path, slope), low, high in zip(slopes, lower, upper, strict=True)
    ]


def _to_place(number: Any, place: int) -> str:
    """With its last digit at `10 ** place`."""
    if np.iscomplexobj(number):
        real, imaginary = (_to_place(part, place) for part in (number.real, abs(number.imag)))
        return f"{real}{'-' if number.imag < 0 else '+'}{imaginary}j"
    if not np.isfinite(number):
        return str(float(number))
    rounded = round(float(number), -place) + 0.0
    first = max(math.floor(math.log10(abs(rounded))), place) if rounded else place
    if PLAIN[0] <= first < PLAIN[1]:
        return f"{rounded:.{max(-place, 0)}f}"
    return f"{rounded:.{first - place}e}" if rounded else "0"


def with_errors(number: Any, errors: list[Any]) -> list[str]:
    """`errors` has a standard error or the two ends of an interval. The least sets the digits."""
    sizes = errors if len(errors) == 1 else [errors[1] - number, number - errors[0]]
    known = [float(f"{size:.{DIGITS - 1}e}") for size in map(float, sizes) if 0 < size < np.inf]
    signs = ["± "] if len(errors) == 1 else ["+", "-"]
    if not known:
        return [
            f"{number:.7g}",
            " ".join(f"{sign}{float(size):g}" for sign, size in zip(signs, sizes, strict=True)),
        ]
    place = math.floor(math.log10(min(known))) - DIGITS + 1
    texts = (sign + _to_place(size, place) for sign, size in zip(signs, sizes, strict=True))
    return [_to_place(number, place), " ".join(texts)]


def rows(leaf: Leaf, errors: list[Any], most: int) -> Iterator[list[str]]:
    """A row for each entry, or one for a leaf that has more than `most`."""
    marks = leaf.marks()
    if marks.size > most:
        held = np.count_nonzero(marks)
        note = f"{held} on a bound" if held else ""
        yield [leaf.name, f"{leaf.x.dtype}{list(marks.shape)}", *[""] * bool(errors), note]
        return
    wide = lambda array: np.asarray(array).astype(complex if np.iscomplexobj(array) else float)
    for index in np.ndindex(marks.shape):
        number = wide(leaf.x)[index]
        own = [wide(error)[index] for error in errors]
        cells = with_errors(number, own) if errors else [f"{number:.7g}"]
        yield [f"{leaf.name}{list(index) or ''}", *cells, MARKS[marks[index]]]


def aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    line = lambda row: (cell.ljust(n) for cell, n in zip(row, widths, strict=True) if n)
    return ["  ".join(line(row)).rstrip() for row in table]
