"""The Jacobian J of the constraints: a matrix where that is small, and otherwise its products."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import manual, matrices, sizes
from jaxcg._base.matrices import product
from jaxcg._base.part import Part, static
from jaxcg._base.pseudorandom import pseudorandom
from jaxcg._compile import jaxprs

PROBES = 16  # of a norm, which is then known to about a fifth


class Jacobian(Protocol):
    def times(self, v: Array) -> Array: ...
    def transposed(self, w: Array) -> Array: ...
    def row_norms(self, scales: Array) -> Array:
        """Those of J with its columns multiplied by the `scales`."""

    def column_norms(self, scales: Array) -> Array:
        """Those of J with its rows multiplied by the `scales`."""


class Matrix(NamedTuple):
    entries: Array

    def times(self, v: Array) -> Array:
        return product(self.entries, v)

    def transposed(self, w: Array) -> Array:
        return product(w, self.entries)

    def row_norms(self, scales: Array) -> Array:
        return matrices.row_norms(self.entries * scales[None])

    def column_norms(self, scales: Array) -> Array:
        return matrices.row_norms(self.entries.T * scales[None])


def _norms(linear: Callable[[Array], Array], scales: Array) -> Array:
    probes = pseudorandom(jnp.broadcast_to(scales, (PROBES, scales.size)), jnp.int32(0))
    return matrices.row_norms(jax.vmap(linear, out_axes=1)(probes * scales[None])) / PROBES**0.5


class Products(NamedTuple):
    times: Callable[[Array], Array]
    transposed: Callable[[Array], Array]

    def row_norms(self, scales: Array) -> Array:
        return _norms(self.times, scales)

    def column_norms(self, scales: Array) -> Array:
        return _norms(self.transposed, scales)


def _with_transpose(
    function: Callable[[Array], Array], x: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """Inside `shard_map`, a cotangent must vary wherever the values do."""
    values, pull = jax.vjp(function, x)
    return values, lambda w: pull(manual.vary(w, manual.varying(values)))[0]


def is_small(variables: int, constraints: int) -> bool:
    return variables <= sizes.ALWAYS_MATRIX and variables * constraints <= sizes.LARGEST_JACOBIAN


class Constraints(Part):
    """`function` takes a flat x. Only its reverse mode is used, so it may have a `custom_vjp`.

    It is None where the host calls the constraints, and gives J as a matrix.
    """

    function: Any
    count: int = static()
    equalities: int = static()

    def __call__(self, x: Array) -> Array:
        return self.function(x)

    def with_pull(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Their values, and `w -> Jᵀw`."""
        return _with_transpose(self.function, x)

    def _products(self, x: Array) -> Products:
        values, pull = self.with_pull(x)
        return Products(_with_transpose(pull, jnp.zeros_like(values))[1], pull)

    def linearised(self, x: Array) -> Array:
        """What `jacobian` needs, as an array that a loop can carry: J, or else x."""
        if not is_small(x.size, self.count):
            return x
        products = self._products(x)
        if self.count <= x.size:
            return jax.vmap(products.transposed)(jnp.eye(self.count, dtype=x.dtype))
        return jax.vmap(products.times, out_axes=1)(jnp.eye(x.size, dtype=x.dtype))

    def jacobian(self, linearised: Array) -> Jacobian:
        return Matrix(linearised) if linearised.ndim == 2 else self._products(linearised)

    def has_products(self, x: Array) -> bool:
        """Whether JAX has their second derivatives."""
        slopes = jax.grad(lambda x: jnp.sum(self.function(x)))
        return jaxprs.is_differentiable(jax.vmap(lambda v: jax.jvp(slopes, (x,), (v,))), x[None])

    def precision(self, eps: float) -> float:
        """The relative error of J."""
        return eps
