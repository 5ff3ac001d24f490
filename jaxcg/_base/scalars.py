"""Tiny vectors and matrices as lists of scalars, with every loop written out.

Under `vmap` each entry is then an array over the batch, and all the work is elementwise.
A symmetric matrix is kept as its lower triangle, row by row.
"""

import functools
import operator
from collections.abc import Callable, Iterable

from jax import Array, lax

Vector = list[Array]
Triangle = list[list[Array]]


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def dot(a: Vector, b: Vector) -> Array:
    return total(map(operator.mul, a, b))


def triangle(n: int, entry: Callable[[int, int], Array]) -> Triangle:
    return [[entry(i, j) for j in range(i + 1)] for i in range(n)]


def diagonal(matrix: Triangle) -> Vector:
    return [row[-1] for row in matrix]


def quadratic_form(matrix: Triangle, v: Vector) -> Array:
    """`v·Av`."""
    rows = zip(matrix, v, strict=True)
    return total(entry * (2 * dot(row, v) - row[-1] * entry) for row, entry in rows)


def solve(matrix: Triangle, units: Vector, added: Vector, b: Vector) -> Vector:
    """`(U A U + diag(added))⁻¹ b`, by Cholesky's method. It is NaN unless that is definite."""
    low: Triangle = []  # with the reciprocals of its diagonal
    y: Vector = []
    less = lambda first, a, b: first - dot(a, b) if a else first
    for i, row in enumerate(matrix):
        new: Vector = []
        for j in range(i):
            new.append(less(units[i] * row[j] * units[j], new, low[j]) * low[j][j])
        reciprocal = lax.rsqrt(less(units[i] * row[i] * units[i] + added[i], new, new))
        y.append(less(b[i], new, y) * reciprocal)
        low.append([*new, reciprocal])
    for i in reversed(range(len(y))):
        y[i] = less(y[i], [row[i] for row in low[i + 1 :]], y[i + 1 :]) * low[i][i]
    return y
