"""Matrix products as an accelerator makes them by default, with their float32 inputs rounded."""

import contextlib
from unittest import mock

import jax
from jax import lax
from jax.extend.core import primitives

from jaxcg._compile import precision


@contextlib.contextmanager
def rounded_products(bits):
    """For whatever is traced within. A GPU keeps 10 bits, and a TPU 7.

    The CPU is given the products that an accelerator would get.
    """

    def rounding(bind):
        def rounded(a, b, **params):
            asked = params["precision"] or (lax.Precision.DEFAULT,)
            if asked[0] == lax.Precision.DEFAULT and a.dtype == "float32":
                a, b = (lax.reduce_precision(x, 8, bits) for x in (a, b))
            return bind(a, b, **params)

        return rounded

    product = primitives.dot_general_p
    jax.clear_caches()
    product.bind = rounding(product.bind)
    try:
        with mock.patch.object(precision, "_for_a_cpu", lambda jaxpr: jaxpr):
            yield
    finally:
        del product.bind
        jax.clear_caches()
