"""Small dense matrices in plain arithmetic, which batches well and calls no library.

A Jacobian is kept with a row for each variable, so `JᵀJ` is `rows rowsᵀ`. The routines here take
only products with a vector in them: XLA would hand any other to a library, whose overhead is more
than a small fit's work.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base.flow import scan
from jaxcg._base.tree import once, ratio


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def gram(root: Array) -> Array:
    """`rootᵀ root`, a row at a time."""
    return scan(lambda _, row: (None, product(row, root)), None, root.T)[1]


def scaled(matrix: Array, scales: Array) -> Array:
    """`S A S`, for a diagonal S."""
    return scales[:, None] * matrix * scales[None]


def entry(array: Array, index: Array) -> Array:
    """Along the first axis. Plain indexing would add arithmetic for a negative `index`."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` is a gather, which does not fit in a small solve's kernel."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def plus_diagonal(matrix: Array, entries: Array) -> Array:
    entries = jnp.broadcast_to(entries, len(matrix)).astype(matrix.dtype)[None]
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + entries, matrix)


def row_norms(rows: Array) -> Array:
    """They are right even where their squares would leave the range of the dtype."""
    largest = jnp.max(abs(rows), axis=1, initial=0)
    return largest * jnp.sqrt(jnp.sum((rows * ratio(1.0, largest)[:, None]) ** 2, axis=1))


def norm(v: Array) -> Array:
    """Likewise, of one vector."""
    return row_norms(v[None])[0]


def inverse_root(rows: Array, added: Array) -> tuple[Array, Array]:
    """A triangular T with `TᵀT = (rows rowsᵀ + added)⁻¹`, and whether that is positive definite.

    This is modified Gram-Schmidt in the matrix's own inner product. It never forms `rows rowsᵀ`,
    which would square the condition number. A negative pivot counts as its magnitude, so `TᵀT` is
    positive definite in any case.
    """
    n, m = rows.shape
    index = jnp.arange(n, dtype=jnp.int32)

    def orthogonalise(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        work, definite = carry
        row = once(entry(work, k))
        products = product(work, jnp.concatenate([row[:m], product(added, row[m:])]))
        pivot = entry(products, k)
        shares = jnp.where(index > k, products / abs(pivot), 0)
        scales = jnp.where(index == k, lax.rsqrt(abs(pivot)), 1)
        work = scales[:, None] * work - shares[:, None] * row[None]
        return (work, definite & (pivot > 0)), None

    first = jnp.concatenate([rows, jnp.eye(n, dtype=rows.dtype)], axis=1), jnp.array(True)
    (work, definite), _ = scan(orthogonalise, first, index)
    return work[:, m:], definite


def solve(root: Array, v: Array) -> Array:
    """`A⁻¹v`, given an inverse root of A."""
    return product(product(root, v), root)
