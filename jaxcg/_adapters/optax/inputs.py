"""Completes the value and the gradient that an update is given, and replaces them if stale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._adapters.optax.state import shaped_like
from jaxcg._base import tree
from jaxcg._base.flow import only_if
from jaxcg._base.tree import Tree
from jaxcg._core import record
from jaxcg._core.spaces.box import Box
from jaxcg._core.state import State
from jaxcg._solve.problem import Problem

JUMP = 4.0  # a gradient this many times the cached one belongs to another objective or point


class Inputs(NamedTuple):
    """What `update` was given for the parameters. The value and the gradient may be None."""

    updates: Tree
    value: Any
    grad: Tree

    def shaped_like(self, x: Tree) -> "Inputs":
        grad = None if self.grad is None else shaped_like(x, self.grad, "grad")
        return self._replace(updates=shaped_like(x, self.updates, "updates"), grad=grad)


def completed(problem: Problem, given: Inputs) -> Inputs:
    """The inputs, packed, and with a value and a gradient if those were left out."""
    objective, packing, params = problem.objective, problem.packing, problem.x
    updates = tree.conj(packing.pack(given.updates))
    if given.grad is None:
        (value, _), grad = objective.with_grad(params)
    else:
        grad = packing.pack(given.grad)
        value = objective(params)[0] if given.value is None else given.value
    value = jnp.asarray(value, jax.eval_shape(objective, params)[0].dtype).reshape(())
    return Inputs(updates=updates, value=value, grad=grad)


def slack_of(x: Tree, value: Array) -> Array:
    """How far two evaluations of one loss at `x` may differ by rounding."""
    return record.epsilon(x, value) ** record.SLACK * abs(value.astype(tree.scalar_dtype(x)))


def agree(box: Box, x: Tree, now: Inputs | State, before: Inputs | State) -> Array:
    """Whether two values and gradients could be those of one loss at `x`, but for rounding."""
    dtype = tree.scalar_dtype(x)
    norm = lambda grad: tree.max_abs(box.projected_gradient(grad, x))
    values_match = abs(now.value.astype(dtype) - before.value.astype(dtype)) <= slack_of(
        x, now.value
    )
    return values_match & (norm(now.grad) <= JUMP * norm(before.grad))


def checked(
    problem: Problem, x: Tree, inputs: Inputs, held: Tree, in_doubt: Array, is_outdated: Array
) -> tuple[Inputs, Array]:
    """The true inputs at `x`, and whether those that were given are stale.

    The loss is evaluated only if they are `in_doubt`. The chain cannot be asked again, so stale
    updates give way to the gradient itself, with zeros for the variables that are `held`.
    """

    def check(_: Any) -> tuple[Inputs, Array]:
        (value, _), grad = problem.objective.with_grad(x)
        grad = problem.box.finite(grad, x)
        fresh = Inputs(updates=tree.without(held, grad), value=value, grad=grad)
        is_stale = is_outdated | ~agree(problem.box, x, fresh, inputs)
        return tree.where(is_stale, fresh, inputs), is_stale

    return only_if(in_doubt, check, (inputs, jnp.array(False)))
