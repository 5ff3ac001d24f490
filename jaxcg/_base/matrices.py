"""Small dense matrices in plain arithmetic, which batches well and calls no library.

A Jacobian is kept with a row for each variable, so `JᵀJ` is `gram(rows)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base.tree import ratio

GRAM_ROUNDINGS = 16  # for each variable: more than rounding can take off a Gram matrix's spectrum


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def gram(rows: Array) -> Array:
    return product(rows, rows.T)


def scaled(matrix: Array, scales: Array) -> Array:
    """`S A S`, for a diagonal S."""
    return scales[:, None] * matrix * scales[None]


def diagonal(matrix: Array) -> Array:
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def plus_diagonal(matrix: Array, entries: Array) -> Array:
    entries = jnp.broadcast_to(entries, len(matrix))[None]
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + entries, matrix)


def row_norms(rows: Array) -> Array:
    """They are right even where their squares would leave the range of the dtype."""
    largest = jnp.max(abs(rows), axis=1, initial=0)
    return largest * jnp.sqrt(jnp.sum((rows * ratio(1.0, largest)[:, None]) ** 2, axis=1))


def inverse_root(matrix: Array) -> Array:
    """`L⁻¹`, where `L Lᵀ` is the matrix. It is not finite unless that is positive definite."""
    n = len(matrix)
    index = jnp.arange(n, dtype=jnp.int32)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        row = lax.dynamic_index_in_dim(work, k, allow_negative_indices=False)
        row = row * lax.rsqrt(lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False))
        below = jnp.where(index > k, row[:, :n].T, 0)
        return jnp.where(index == k, row, work - below * row)

    work = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, work)[:, n:]


def solve(root: Array, v: Array) -> Array:
    """`A⁻¹v`, given an inverse root of A."""
    return product(product(root, v), root)


class Basis(NamedTuple):
    """Directions, the rows of `root`, along which a Jacobian is about orthonormal.

    Forming `JᵀJ` squares the condition number, and loses the weakest directions to rounding. Formed
    again in this basis it keeps them, as a QR factorisation would. This is Cholesky QR, done twice.
    """

    root: Array
    gram: Array

    def inverse_root(self, added: Array) -> Array:
        """That of `JᵀJ + added`."""
        turned = product(product(self.root, added), self.root.T)
        return product(inverse_root(self.gram + turned), self.root)


def basis_for(rows: Array, own_gram: Array, shift: Array) -> Basis:
    """For a Jacobian with this Gram matrix, whose diagonal is to be raised by `shift` or more."""
    rounding = GRAM_ROUNDINGS * len(rows) * jnp.finfo(rows.dtype).eps
    root = inverse_root(plus_diagonal(own_gram, shift + rounding * diagonal(own_gram)))
    return Basis(root, gram(product(root, rows)))
