"""The user's functions and objects, as a cached program sees them: by their traces alone."""

import contextlib
import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend import core

from jaxcg._compile import context, jaxprs, lifting
from jaxcg._compile.fingerprint import Fingerprint, UnknownError, fingerprint

# The members of a rule or a line search that are ever read.
METHODS = ("__call__", "start", "probe", "update")
TRAITS = ("looks_ahead", "generalized", "rescales")

Derivative = Callable[[Callable[[Any], Any], Any], Any]  # of a function, at a point


@dataclasses.dataclass(frozen=True, eq=False)
class UserFunction:
    """A wrapper that is made for one call, around the `owner` that the user gave."""

    function: Callable[..., Any]
    owner: Any
    derivatives: tuple[Derivative, ...] = ()  # that the solver takes of `function(x, data)`
    has_gradient: bool = False  # whether the first of those is `(output, gradient)`

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def by_own_rules(self, which: int, x: Any, data: Any) -> Any:
        """None, since JAX can differentiate the function itself. See `StandIn`."""
        return None


def owner_of(code: Any) -> Any:
    """The object that the user holds on to, for as long as they may call with this `code`."""
    code = code.owner if isinstance(code, UserFunction) else code
    return code.__self__ if isinstance(code, types.MethodType) else code


def members_of(code: Any) -> tuple[Any, ...]:
    """What the solver may learn of `code` without calling it."""
    methods = tuple(name for name in METHODS if hasattr(code, name))
    traits = tuple((name, bool(getattr(code, name))) for name in TRAITS if hasattr(code, name))
    return type(code).__name__, methods, traits


class Signature(NamedTuple):
    """One way in which a program calls the user's code."""

    code: int  # its place among the call's arguments
    method: str
    structure: Any
    avals: tuple[Any, ...]
    mesh: Any


class NewSignatureError(Exception):
    """The program has to be traced again, with the constants of this call among its arguments."""


class Computation(NamedTuple):
    jaxpr: Any
    structure: Any  # of its result
    fingerprint: Fingerprint


def _computation(function: Callable[..., Any], signature: Signature) -> Computation:
    of_leaves = lambda *leaves: function(*jax.tree.unflatten(signature.structure, leaves))
    same_mesh = signature.mesh == jax.sharding.get_abstract_mesh()
    with contextlib.nullcontext() if same_mesh else jax.sharding.use_abstract_mesh(signature.mesh):
        jaxpr, shapes = jax.make_jaxpr(of_leaves, return_shape=True)(*signature.avals)
    return Computation(jaxpr, jax.tree.structure(shapes), fingerprint(jaxpr))


def _hessian_product(gradient: Computation, signature: Signature) -> Computation:
    """Its arguments are the leaves of the `signature`, and then those of a vector like x."""
    x, _ = jax.tree.unflatten(signature.structure, signature.avals)
    n = len(jax.tree.leaves(x))

    def product(leaves: list[Any], along: list[Any]) -> Any:
        of_x = lambda x: core.jaxpr_as_fun(gradient.jaxpr)(*x, *leaves[n:])[-n:]
        try:
            return jaxprs.call_if_differentiable(lambda: jax.jvp(of_x, (leaves[:n],), (along,))[1])
        except jaxprs.NOT_DIFFERENTIABLE:
            return []

    avals, structure = jax.tree.flatten((list(signature.avals), jax.tree.leaves(x)))
    return _computation(product, signature._replace(structure=structure, avals=tuple(avals)))


def computations(code: Any, signature: Signature) -> tuple[Computation, ...]:
    """What `code` computes now. Custom rules add the objective's derivatives, which show them.

    A derivative of the solve might use them to any order, so it leaves the computation unknown.
    """
    found = _computation(getattr(code, signature.method), signature)
    if not found.fingerprint.has_rules:
        return (found,)
    if context.may_be_differentiated():
        raise UnknownError

    def of(derivative: Derivative) -> Computation:
        return _computation(lambda x, data: derivative(lambda x: code(x, data), x), signature)

    if not isinstance(code, UserFunction):
        return (found,)
    derivatives = list(map(of, code.derivatives))
    if code.has_gradient:
        derivatives.append(_hessian_product(derivatives[0], signature))
    return found, *derivatives


Lifted = dict[Signature, list[tuple[Computation, list[Any]]]]  # each with its traced constants


class StandIn:
    """Takes the place of the user's code while a program is traced."""

    def __init__(self, place: int, members: tuple[Any, ...], lifted: Lifted) -> None:
        self._place = place
        self._lifted = lifted
        _, methods, traits = members
        vars(self).update(traits)
        vars(self).update({name: functools.partial(self._run, name, 0) for name in methods})

    def _run(self, method: str, which: int, *args: Any, along: Any = None) -> Any:
        leaves, structure = jax.tree.flatten(args)
        avals = tuple(map(jax.typeof, leaves))
        mesh = jax.sharding.get_abstract_mesh()
        signature = Signature(self._place, method, structure, avals, mesh)
        if signature not in self._lifted:
            raise NewSignatureError(signature)
        if which >= len(self._lifted[signature]):
            return None
        computation, constants = self._lifted[signature][which]
        outputs = lifting.evaluate(computation.jaxpr, constants, *leaves, *jax.tree.leaves(along))
        return jax.tree.unflatten(computation.structure, outputs)

    def __call__(self, *args: Any) -> Any:
        return self._run("__call__", 0, *args)

    def by_own_rules(self, which: int, x: Any, data: Any) -> Any:
        """One of the objective's `derivatives` by its custom rules, or None if it has none."""
        return self._run("__call__", 1 + which, x, data)

    def hessian_times(self, x: Any, data: Any, along: Any) -> Any:
        """For an objective that has custom rules. It is None if JAX has no such product."""
        leaves = self._run("__call__", -1, x, data, along=along)
        return jax.tree.unflatten(jax.tree.structure(x), leaves) if leaves else None


def stand_in(place: int, members: tuple[Any, ...], lifted: Lifted) -> StandIn:
    """One whose class has the name of the user's, for messages."""
    return type(members[0], (StandIn,), {})(place, members, lifted)
