"""Derivatives of the iterations themselves."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcg._base import manual, tree
from jaxcg._base.flow import Carry, Flow, Out, in_any_problem
from jaxcg._base.part import Conditions, Part, is_count, static
from jaxcg._compile.objective import Traced, trace


class Unrolled(Part):
    """Differentiate through at most `iterations` iterations, line search included.

    The derivatives are those of the point reached, converged or not, with respect to `x0`, `args`
    and the method's numbers. Reverse mode stores one state for each iteration.
    """

    iterations: int = static()

    def _conditions(self) -> Conditions:
        yield is_count(self.iterations, 0), "iterations to be a Python integer, zero or more"


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _bounded_loop(
    goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry, bound: int
) -> Carry:
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def turn(carry: Carry, _: None) -> tuple[Carry, None]:
        wanted = goes_on(carry)
        moved = lambda carry: tree.where(wanted, body(carry), carry)
        return lax.cond(in_any_problem(wanted), moved, lambda carry: carry, carry), None

    _, carry = manual.steady(body, carry, goes_on)
    return lax.scan(turn, carry, length=bound)[0]


@jax.custom_jvp
def _by_forward_mode(function: Traced) -> Any:
    return function(None)


@_by_forward_mode.defjvp
def _by_forward_mode_jvp(primals: tuple[Traced], tangents: tuple[Traced]) -> Any:
    """In reverse mode, an infinity in an untaken branch of `where` gives NaN; in forward mode not.

    So the Jacobian is built forwards, and only the product with it is transposed.
    """
    (function,) = primals
    (tangent,) = tangents
    floats = [i for i, constant in enumerate(function.constants) if _is_float(constant)]
    outputs = _by_forward_mode(function)
    packed, unpack = ravel_pytree({i: function.constants[i] for i in floats})
    only_floats = functools.partial(jax.tree.map, lambda leaf: leaf if _is_float(leaf) else None)

    def of_packed(packed: Array) -> Array:
        given = unpack(packed)
        constants = [given.get(i, constant) for i, constant in enumerate(function.constants)]
        return ravel_pytree(only_floats(function.run(constants, None)))[0]

    jacobian = jax.jacfwd(of_packed)(packed)
    along = ravel_pytree([tangent.constants[i] for i in floats])[0].astype(jacobian.dtype)
    pushed = jnp.sum(jnp.where(jnp.isfinite(jacobian), jacobian, 0) * along[None], axis=1)
    moved = iter(jax.tree.leaves(ravel_pytree(only_floats(outputs))[1](pushed)))
    zero = jax.custom_derivatives.zero_from_primal
    return outputs, jax.tree.map(lambda out: next(moved) if _is_float(out) else zero(out), outputs)


class UnrolledFlow(Flow):
    """Loops of fixed length, and no NaN from a trial or a branch that the run does not use."""

    most_turns = 51

    def __init__(self, iterations: int) -> None:
        self._iterations = iterations

    def cycles(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        return _bounded_loop(goes_on, body, carry, self._iterations)

    def until_check(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """One iteration in each cycle, so that the number of cycles bounds them."""
        return body(carry)

    def loop(
        self, goes_on: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        return _bounded_loop(goes_on, body, carry, self.most_turns)

    def search_loop(self, variables: int) -> Callable[..., Any]:
        return self.loop

    def scalars(self, function: Callable[..., Out], *args: Any) -> Out:
        axes = manual.varying(args)
        args = manual.vary(args, axes)
        return _by_forward_mode(trace(lambda _: manual.vary(function(*args), axes), None))

    def trial(self, evaluate: Callable[[Array], Out], step: Array) -> Out:
        seen = lax.stop_gradient(evaluate(step))
        finite = tree.all_finite([leaf for leaf in jax.tree.leaves(seen) if _is_float(leaf)])
        return tree.where(finite, evaluate(jnp.where(finite, step, 0)), seen)

    def without_derivatives(self) -> Flow:
        return Flow()
