"""Gives `optax.value_and_grad_from_state` the cached value in the dtype of its loss.

That function puts the cached value and a fresh one in the two branches of a `lax.cond`, so they
need one dtype. With half-precision parameters the loss may be in half or in single precision, and
`init`, which sees only the parameters, cannot tell which. The state therefore always holds single
precision, and the loss is looked up in the frame of the function that is reading it. If optax
renames anything there, the value is handed over as it is, which suits a loss in single precision.
"""

import inspect

import jax
from jax import Array

from jaxcg._base.tree import Tree

_READER = "value_and_grad_from_state.<locals>._value_and_grad"
_ARGUMENTS = "value_fn", "params", "fn_args", "fn_kwargs"


def as_read(value: Array, grad: Tree) -> Array:
    """`value`, cast if optax is reading it for a loss of another dtype."""
    leaves = jax.tree.leaves(grad)
    if not leaves or not all(isinstance(leaf, Array) for leaf in leaves):
        return value
    if not any(leaf.dtype.itemsize < 4 for leaf in leaves):
        return value
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_qualname != _READER:
        frame = frame.f_back
    seen = {} if frame is None else frame.f_locals
    if "value" in seen or not all(name in seen for name in _ARGUMENTS):
        return value
    value_fn, params, args, kwargs = (seen[name] for name in _ARGUMENTS)
    return value.astype(jax.eval_shape(lambda: value_fn(params, *args, **kwargs)).dtype)
