"""Puts the axes of a convolution in the order that XLA's fast CPU kernel takes.

XLA does that itself only outside loops and branches. Inside a line search, the convolutions of a
gradient would otherwise run up to ten times slower, as the residual network in
`python -m benchmarks.training first` shows.
"""

from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core


def _features_last(spec: tuple[int, ...]) -> tuple[int, ...]:
    batch, features, *window = spec
    return batch, *window, features


def with_canonical_axes(convolution: core.JaxprEqn) -> core.JaxprEqn:
    """The same result, from an image of (batch, ..., features) and a kernel of (..., in, out)."""
    operands: list[Any] = [variable.aval for variable in convolution.invars]
    given = convolution.params["dimension_numbers"]
    last = len(given.lhs_spec) - 1
    image_spec = 0, last, *range(1, last)
    canonical = lax.ConvDimensionNumbers(image_spec, (last, last - 1, *range(last - 1)), image_spec)
    if given == canonical or not all(operand.sharding.mesh.empty for operand in operands):
        return convolution

    def convolve(image: Array, kernel: Array) -> Array:
        outputs, inputs, *window = given.rhs_spec
        result = convolution.primitive.bind(
            lax.transpose(image, _features_last(given.lhs_spec)),
            lax.transpose(kernel, (*window, inputs, outputs)),
            **convolution.params | {"dimension_numbers": canonical},
        )
        return lax.transpose(result, np.argsort(_features_last(given.out_spec)).tolist())

    (call,) = jax.make_jaxpr(jax.jit(convolve))(*operands).eqns
    return call.replace(invars=convolution.invars, outvars=convolution.outvars)
