"""Calls the functions that a user hands over. An error names the function and its signature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.tree import Tree

NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class SignatureError(TypeError, ValueError):
    """A function of the user's does not take or return what its role asks."""


class Role(NamedTuple):
    name: str
    signature: str

    def error(self, fault: str) -> SignatureError:
        return SignatureError(f"{self.name} {fault}. It must be {self.signature}.")

    def check(self, function: Any) -> None:
        if isinstance(function, type):
            raise self.error(f"is a class; make one with {function.__name__}()")
        if not callable(function):
            raise self.error(f"is {function!r}")

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        try:
            return function(*args)
        except SignatureError:
            raise
        except NOT_TRACEABLE as error:
            raise self.error(
                "cannot be traced by JAX: write it with jax.numpy in place of NumPy or math, and "
                "with jnp.where in place of `if`"
            ) from error
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise self.error(f"raised {type(error).__name__}: {error}") from error

    def scalar(self, function: Callable[[Any], Any], argument: Any, dtype: Any) -> Array:
        """Its answer, which has to be one number."""
        answer = self.call(function, argument)
        if not jax.tree_util.all_leaves([answer]) or isinstance(answer, str) or jnp.ndim(answer):
            raise self.error(f"must return a scalar, but returned {_described(answer)}")
        return jnp.asarray(answer, dtype)

    def vector(self, function: Callable[[Tree], Tree], x: Tree) -> Tree:
        """Its answer in the dtypes of `x`, whose structure and shapes it has to have."""
        answer = self.call(function, x)
        is_alike = len({jax.tree.structure(answer), jax.tree.structure(x)}) == 1
        if not is_alike or _shapes(answer) != _shapes(x):
            raise self.error(f"returned {_described(answer)}; the parameters are {_described(x)}")
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), answer, x)


def _shapes(tree: Tree) -> list[tuple[int, ...]]:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def _described(tree: Tree) -> str:
    if hasattr(tree, "shape"):
        return f"an array of shape {tree.shape}"
    if tree is None or jax.tree_util.all_leaves([tree]):
        return repr(tree)
    return f"a {type(tree).__name__} with shapes {_shapes(tree)}"


BETA = Role("A beta rule", "a function `beta(products) -> scalar`")
RESTART = Role("A restart rule", "a function `restart(products) -> bool`")
LINE_SEARCH = Role(
    "line_search",
    "a search such as StrongWolfe(), with `start(line)` and `update(line, search, trial)`, and "
    "perhaps `probe(line, search, value)`, each of which returns a `Search`",
)
INITIAL_STEP = Role("initial_step", "a number, or a function `initial_step(line) -> scalar`")
PRECONDITIONER = Role("The preconditioner", "a function `preconditioner(v) -> M⁻¹v`")
INITIAL = Role("LimitedMemory's initial", "a function `initial(x, v) -> M⁻¹v`")
RESIDUALS = Role("residuals", "a function `residuals(x, *args) -> arrays`")
RETRACT = Role("retract", "a function `retract(x) -> x`")
EQUALITY = Role(
    "equality", "a function `equality(x, *args) -> floating arrays` that are to be zero"
)
INEQUALITY = Role(
    "inequality", "a function `inequality(x, *args) -> floating arrays` that are to be zero or more"
)
CALLBACK = Role("callback", "a function `callback(state) -> None or bool`")
SOLVER = Role("Implicit's solver", "a function `solver(matvec, b) -> x`")
