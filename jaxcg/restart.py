"""Rules for when to forget the last direction and take `d = -g`.

A rule is any function of `jaxcg.beta.Products` that returns a truth value. If it has a true
attribute `rescales`, the default stopping test may also restart the run: in scales that it has
measured, or from a lower point beside a saddle.
The papers' rules have none, since their restarts are their own.
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxcg._base.code import Code
from jaxcg._base.part import Conditions, Part
from jaxcg._base.products import PARABOLA, Products, Rule
from jaxcg._base.roles import RESTART
from jaxcg._base.tree import Scalar

__all__ = ["Adaptive", "AnyOf", "Asymmetric", "Every", "Never", "Powell", "Reason"]

_LEEWAY = 2.0  # on ξ for `g·g₋ > 0`. More saves evaluations, but lets a run jam on short steps
_SHORT_CYCLE = 0.1  # of the long one
_LEAST_CYCLE = 100  # steps; a small ill-conditioned problem needs many times n


class Reason(Code):
    """Why a direction was replaced by `-g`, as recorded in a history."""

    NONE = 0
    RULE = 1
    UPHILL = 2
    NON_FINITE = 3
    FAILED_SEARCH = 4
    INDEFINITE = 5  # a learned metric was not positive definite, and starts afresh


class Powell(Part):
    """Restart when `|g·g₋| > ξ g·g`, that is, when Family (3.1) is violated."""

    xi: Scalar = 0.2

    def _conditions(self) -> Conditions:
        yield self.xi >= 0, "xi >= 0"

    def __call__(self, p: Products) -> Array:
        return abs(p.cross) > self.xi * p.gg


class Asymmetric(Part):
    """Restart unless `-ξ g·g <= g·g₋ <= g·g`, Family (4.17)."""

    xi: Scalar = 0.2

    def _conditions(self) -> Conditions:
        yield self.xi >= 0, "xi >= 0"

    def __call__(self, p: Products) -> Array:
        return (p.cross < -self.xi * p.gg) | (p.cross > p.gg)


class Adaptive(Part):
    """Powell's test, waived while the objective behaves as a quadratic. The default.

    On an ill-conditioned quadratic, gradients lose their orthogonality through rounding alone,
    and a restart throws away what CG has learnt of the spectrum.

    Args:
        xi: The ξ of Powell's test. A positive `g·g₋` is allowed twice as much, unless the bend
            of the lines is unknown.
        bend: The test is waived while no line since the last restart has departed from a
            parabola by more than this.
        cycles: Restart in any case after this many times n steps. Unless every line was an exact
            parabola, a tenth as many are enough, or 100 if that is more.
    """

    xi: Scalar = 0.2
    bend: Scalar = 1e-3
    cycles: Scalar = 20.0
    rescales = True

    def _conditions(self) -> Conditions:
        yield (self.xi >= 0) & (self.bend >= 0), "xi >= 0 and bend >= 0"
        yield self.cycles > 0, "cycles > 0"

    def __call__(self, p: Products) -> Array:
        bound = self.xi * p.gg
        cycle = self.cycles * p.size
        powell = (p.cross < -bound) | (p.cross > jnp.where(p.bend < 1, _LEEWAY * bound, bound))
        stale = p.since_restart >= jnp.maximum(_SHORT_CYCLE * cycle, _LEAST_CYCLE)
        bent = (powell & (p.bend > self.bend)) | (stale & (p.bend > PARABOLA))
        return bent | (p.since_restart >= cycle)


class Every(Part):
    """Restart `n` steps after the last restart."""

    n: Scalar

    def _conditions(self) -> Conditions:
        yield self.n >= 1, "n >= 1"

    def __call__(self, p: Products) -> Array:
        return p.since_restart >= self.n


class Never(Part):
    """No restart, beyond the safeguard against a direction that is uphill or not finite."""

    def __call__(self, p: Products) -> Array:
        return jnp.array(False)


class AnyOf(Part):
    """Restart when any of the given rules does."""

    rules: tuple[Rule, ...]

    def __init__(self, *rules: Rule) -> None:
        for rule in rules:
            RESTART.check(rule)
        object.__setattr__(self, "rules", rules)

    def __call__(self, p: Products) -> Array:
        return functools.reduce(jnp.logical_or, [rule(p) for rule in self.rules], jnp.array(False))
