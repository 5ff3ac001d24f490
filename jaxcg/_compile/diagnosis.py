"""Says what to change when an objective cannot be traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.roles import NOT_TRACEABLE

_BY_LIBRARY = {
    "pandas": ".to_numpy(float)",
    "scipy": ".toarray(), or jax.experimental.sparse.BCOO",
}
_BY_KIND = {
    "M": '(t - t.min()) / numpy.timedelta64(1, "D"), which counts days',
    "m": 't / numpy.timedelta64(1, "D"), which counts days',
    "O": ".astype(float)",
}


class UntraceableError(TypeError):
    """The objective needs a concrete value where JAX has a traced one."""


def _conversion(leaf: Any) -> str | None:
    """How to make an array of numbers from something that JAX cannot do arithmetic with."""
    if isinstance(leaf, np.ndarray) and leaf.dtype.names is not None:
        return "numpy.lib.recfunctions.structured_to_unstructured"
    library = type(leaf).__module__.partition(".")[0]
    of_library = _BY_LIBRARY.get(library) if hasattr(leaf, "shape") else None
    of_kind = _BY_KIND.get(getattr(getattr(leaf, "dtype", None), "kind", ""))
    if of_kind or of_library:
        return ", and then ".join(filter(None, (of_kind, of_library)))
    foreign = hasattr(leaf, "__array__") and not isinstance(
        leaf, jax.Array | np.ndarray | np.generic
    )
    return "numpy.asarray" if foreign else None


def _kind(leaf: Any) -> str:
    return type(leaf).__name__ + (f" of {leaf.dtype}" if hasattr(leaf, "dtype") else "")


def diagnose(error: Exception, args: tuple[Any, ...]) -> Exception | None:
    """A clearer error than the one that tracing `fun(x, *args)` gave, if there is one."""
    leaves = {"args" + jax.tree_util.keystr(p): leaf for p, leaf in jax.tree.leaves_with_path(args)}
    advice = [
        f"{name} is a {_kind(leaf)}: convert it with {_conversion(leaf)}."
        for name, leaf in leaves.items()
        if _conversion(leaf)
    ]
    if advice and isinstance(error, TypeError | ValueError | NotImplementedError):
        return TypeError(f"JAX cannot do arithmetic with every argument. {' '.join(advice)}")
    if not isinstance(error, NOT_TRACEABLE):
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
