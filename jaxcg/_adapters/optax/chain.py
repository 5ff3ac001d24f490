"""What the other members of a chain have done, as far as an update can tell.

It sees the `updates` that the earlier members made of the gradient. Of the later members it sees
only whether the parameters have arrived where the last update sent them, and their loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._adapters.optax.state import ConjugateGradientState
from jaxcg._base import tree
from jaxcg._base.tree import Tree
from jaxcg._core.status import Status

# An altered step must keep this share of the decrease that the search found. It is the usual ratio
# below which a trust region shrinks.
FAIR_SHARE = 0.25


class Zeros(NamedTuple):
    """Two masks, of the entries for which the chain has handed on a zero."""

    frozen: Tree  # those that the chain holds, which even a bound must not move
    held: Tree  # those that stay out of the direction, which include the frozen ones


def zeros_in(updates: Tree, grad: Tree, last_direction: Tree) -> Zeros:
    """If the chain has zeroed any nonzero entry of the gradient, every zero counts as frozen.

    Otherwise a zero may be the gradient's own. A variable that is moving then goes on, as CG needs
    it to. One that is at rest stays so, since it may be frozen and have no slope just now.
    """
    zero = jax.tree.map(lambda update: update == 0, updates)
    chain_masks = has_fewer_zeros(grad, updates)
    return Zeros(
        frozen=jax.tree.map(lambda zero: zero & chain_masks, zero),
        held=jax.tree.map(lambda zero, d: zero & (chain_masks | (d == 0)), zero, last_direction),
    )


def has_fewer_zeros(now: Tree, before: Tree) -> Array:
    """Whether some entry that was zero is so no longer."""
    return tree.any_true(jax.tree.map(lambda now, was: (now != 0) & (was == 0), now, before))


def opposes(updates: Tree, grad: Tree) -> Array:
    """Whether some update has the other sign than its slope, which no mask, clip or scale gives."""
    opposite = lambda update, g: (jnp.sign(update) * jnp.sign(g).conj()).real < 0
    return tree.any_true(jax.tree.map(opposite, updates, grad))


class Alteration(NamedTuple):
    """What has come of the last step, if a later member of the chain alters the steps."""

    falls_short: Array  # whether its steps cannot be relied on to lower the loss
    climbed: Array  # whether the last one has raised it


def alteration(
    old: ConjugateGradientState, value: Array, slack: Array, diverted: Array, new_data: Array
) -> Alteration:
    """Judge the last step by the `value` at the parameters that have come back.

    Parameters that are `diverted` once may have been reset by the user. Twice in a row is the work
    of a later member. If the data are new, its effect cannot be measured.
    """
    start = old.handover.start_value
    is_altered = diverted & old.handover.was_diverted
    is_fair = ~new_data & (start - value >= FAIR_SHARE * (start - old.value) - slack)
    fell_short_before = old.status == Status.CHAIN_CONFLICT.value
    return Alteration(
        falls_short=is_altered & (~is_fair | fell_short_before),
        climbed=is_altered & ~new_data & (value > start + slack),
    )
