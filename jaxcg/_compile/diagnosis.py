"""Says what to change when an objective cannot be traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_NOT_TRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
_CONVERSIONS = {"pandas": ".to_numpy()", "scipy": ".toarray(), or jax.experimental.sparse.BCOO"}


class UntraceableError(TypeError):
    """The objective needs a concrete value where JAX has a traced one."""


def _conversion(leaf: Any) -> str | None:
    """How to make an array of a container that JAX cannot do arithmetic with."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.names is not None:
        return "numpy.lib.recfunctions.structured_to_unstructured"
    library = type(leaf).__module__.partition(".")[0]
    if library in _CONVERSIONS and hasattr(leaf, "shape"):
        return _CONVERSIONS[library]
    foreign = hasattr(leaf, "__array__") and not isinstance(
        leaf, jax.Array | np.ndarray | np.generic
    )
    return "numpy.asarray" if foreign else None


def diagnose(error: Exception, args: tuple[Any, ...]) -> Exception | None:
    """A clearer error than the one that tracing `fun(x, *args)` gave, if there is one."""
    leaves = {"args" + jax.tree_util.keystr(p): leaf for p, leaf in jax.tree.leaves_with_path(args)}
    advice = [
        f"{name} is a {type(leaf).__name__}: convert it with {_conversion(leaf)}."
        for name, leaf in leaves.items()
        if _conversion(leaf)
    ]
    if advice and isinstance(error, TypeError | ValueError | NotImplementedError):
        return TypeError(f"JAX cannot do arithmetic with every argument. {' '.join(advice)}")
    if not isinstance(error, (*_NOT_TRACEABLE, jax.errors.TracerIntegerConversionError)):
        return None
    indices = [
        name
        for name, leaf in leaves.items()
        if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jnp.inexact)
    ]
    if indices and any(f"shape {kind}" in str(error) for kind in ("int", "uint", "bool")):
        return UntraceableError(
            f"JAX cannot trace the objective. {', '.join(indices)} is traced, so it cannot index a "
            "NumPy array or a list: convert the table with jnp.asarray(table). Nor can `if` test "
            "it: use jnp.where."
        )
    return UntraceableError(
        "JAX cannot trace the objective. Write it with jax.numpy in place of NumPy or math, and "
        "with jnp.where in place of `if`. Convert any pandas or scipy.sparse object that it reads "
        "to an array. For a plain NumPy objective, use "
        "scipy.optimize.minimize(..., method=jaxcg.scipy_method)."
    )
