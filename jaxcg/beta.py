"""Rules for β in `d = -g + β d₋`. A rule is any function of `Products`.

Equation numbers refer to the papers listed in `jaxcg.methods`.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxcg._base.part import Conditions, Part, at_most, in_unit_interval
from jaxcg._base.products import Products, Rule
from jaxcg._base.roles import BETA
from jaxcg._base.tree import Scalar

__all__ = [
    "Adaptive",
    "Clipped",
    "ConjugateDescent",
    "DaiYuan",
    "DaiYuanFamily",
    "DaiYuanHybrid",
    "FadingLambda",
    "FletcherReeves",
    "GilbertNocedal",
    "GrowthBounded",
    "HagerZhang",
    "HestenesStiefel",
    "HuStorey",
    "LiuStorey",
    "Minimal",
    "Nazareth",
    "PolakRibiere",
    "PolakRibierePlus",
    "Products",
    "Sellami",
    "SellamiFamily",
    "ThreeParameter",
]


def _now(number: Scalar | Rule, p: Products) -> Scalar:
    return number(p) if callable(number) else number


def _family(p: Products, lam: Scalar, mu: Scalar, omega: Scalar) -> Array:
    top = (1 - lam) * p.gg + lam * p.gy
    return top / ((1 - mu - omega) * p.gg_old + mu * p.dy - omega * p.gd_old)


class ThreeParameter(Part):
    """`((1-λ) g·g + λ g·y) / ((1-μ-ω) g₋·g₋ + μ d₋·y - ω d₋·g₋)`, Family (2.2).

    Args:
        lam: λ in [0, 1]. Like the other two, a number or a function of `Products`.
        mu: μ in [0, 1].
        omega: ω in [0, 1 - μ].
    """

    lam: Scalar | Rule
    mu: Scalar | Rule
    omega: Scalar | Rule

    def _conditions(self) -> Conditions:
        yield from in_unit_interval(lam=self.lam, mu=self.mu, omega=self.omega)
        if not callable(self.mu) and not callable(self.omega):
            yield at_most(self.omega, 1 - self.mu), "omega <= 1 - mu"

    def __call__(self, p: Products) -> Array:
        return _family(p, _now(self.lam, p), _now(self.mu, p), _now(self.omega, p))


class FletcherReeves(Part):
    """`g·g / g₋·g₋`, the corner (0, 0, 0)."""

    def __call__(self, p: Products) -> Array:
        return p.gg / p.gg_old


class PolakRibiere(Part):
    """`g·y / g₋·g₋`, the corner (1, 0, 0)."""

    def __call__(self, p: Products) -> Array:
        return p.gy / p.gg_old


class HestenesStiefel(Part):
    """`g·y / d₋·y`, the corner (1, 1, 0)."""

    def __call__(self, p: Products) -> Array:
        return p.gy / p.dy


class DaiYuan(Part):
    """`g·g / d₋·y`, the corner (0, 1, 0)."""

    def __call__(self, p: Products) -> Array:
        return p.gg / p.dy


class ConjugateDescent(Part):
    """`g·g / -d₋·g₋`, the corner (0, 0, 1)."""

    def __call__(self, p: Products) -> Array:
        return p.gg / -p.gd_old


class LiuStorey(Part):
    """`g·y / -d₋·g₋`, the corner (1, 0, 1)."""

    def __call__(self, p: Products) -> Array:
        return p.gy / -p.gd_old


class DaiYuanFamily(Part):
    """`g·g / (λ g₋·g₋ + (1-λ) d₋·y)`, Family (1.14). By (1.15), λ may lie outside [0, 1]."""

    lam: Scalar | Rule

    def _conditions(self) -> Conditions:
        if not callable(self.lam):
            yield (self.lam > -math.inf) & (self.lam < math.inf), "a finite lam"

    def __call__(self, p: Products) -> Array:
        return _family(p, 0.0, 1 - _now(self.lam, p), 0.0)


class Nazareth(Part):
    """`(λ g·g + (1-λ) g·y) / (μ g₋·g₋ + (1-μ) d₋·y)`, Family (1.16). Here λ = 1 is FR's top."""

    lam: Scalar | Rule
    mu: Scalar | Rule

    def _conditions(self) -> Conditions:
        return in_unit_interval(lam=self.lam, mu=self.mu)

    def __call__(self, p: Products) -> Array:
        return _family(p, 1 - _now(self.lam, p), 1 - _now(self.mu, p), 0.0)


class Minimal(Part):
    """The member of the three-parameter family with the least |β|, Family (4.29)."""

    def __call__(self, p: Products) -> Array:
        top = jnp.maximum(0, jnp.minimum(p.gg, p.gy))
        return top / jnp.maximum(p.gg_old, jnp.maximum(p.dy, -p.gd_old))


class Sellami(Part):
    """NDCG, `(λ g·g + (1-λ) g·y) / g₋·g₋`, Sellami (1.16). Here λ = 1 is Fletcher-Reeves."""

    lam: Scalar | Rule = 0.5

    def _conditions(self) -> Conditions:
        return in_unit_interval(lam=self.lam)

    def __call__(self, p: Products) -> Array:
        return _family(p, 1 - _now(self.lam, p), 0.0, 0.0)


class SellamiFamily(Part):
    """Sellami (1.13) solved for β, which is the member (0, λ, μ) of the three-parameter family."""

    lam: Scalar | Rule
    mu: Scalar | Rule

    def _conditions(self) -> Conditions:
        yield from in_unit_interval(lam=self.lam, mu=self.mu)
        if not callable(self.lam) and not callable(self.mu):
            yield at_most(self.mu, 1 - self.lam), "mu <= 1 - lam"

    def __call__(self, p: Products) -> Array:
        return _family(p, 0.0, _now(self.lam, p), _now(self.mu, p))


def _clip(beta: Array, low: Scalar, high: Scalar, reference: Scalar = 1.0) -> Array:
    def times_reference(bound: Scalar) -> Array:  # an infinite bound stays so at a reference of 0
        return bound * jnp.where(jnp.isinf(bound) & (reference == 0), 1, reference)

    a = times_reference(low)
    b = times_reference(high)
    return jnp.clip(beta, jnp.minimum(a, b), jnp.maximum(a, b))


class Clipped(Part):
    """Another rule's β, held between two bounds.

    Args:
        beta: The rule to clip.
        low: The lower bound: a number, which may be infinite, or a function of `Products`.
        high: The upper bound, likewise.
        relative_to: A rule whose β multiplies both bounds.
    """

    beta: Rule
    low: Scalar | Rule = -math.inf
    high: Scalar | Rule = math.inf
    relative_to: Rule | None = None

    def _conditions(self) -> Conditions:
        BETA.check(self.beta)
        BETA.check(self.relative_to or self.beta)
        if not callable(self.low) and not callable(self.high):
            yield self.low <= self.high, "low <= high"

    def __call__(self, p: Products) -> Array:
        reference = 1.0 if self.relative_to is None else self.relative_to(p)
        return _clip(self.beta(p), _now(self.low, p), _now(self.high, p), reference)


class PolakRibierePlus(Part):
    """`max(PRP, 0)`, Convergence (3.17)."""

    def __call__(self, p: Products) -> Array:
        return jnp.maximum(PolakRibiere()(p), 0)


class HuStorey(Part):
    """PRP clipped to [0, FR], Family (2.8)."""

    def __call__(self, p: Products) -> Array:
        return _clip(PolakRibiere()(p), 0.0, 1.0, FletcherReeves()(p))


class GilbertNocedal(Part):
    """PRP clipped to [-FR, FR], Sellami (4.26)."""

    def __call__(self, p: Products) -> Array:
        return _clip(PolakRibiere()(p), -1.0, 1.0, FletcherReeves()(p))


class DaiYuanHybrid(Part):
    """HS clipped to [(σ-1)/(1+σ), 1] × DY, Sellami (4.27). σ is the `c2` of the line search."""

    sigma: Scalar = 0.1

    def _conditions(self) -> Conditions:
        return in_unit_interval(sigma=self.sigma)

    def __call__(self, p: Products) -> Array:
        return _clip(HestenesStiefel()(p), (self.sigma - 1) / (1 + self.sigma), 1.0, DaiYuan()(p))


class HagerZhang(Part):
    """`(g·y - θ (y·y)(g·d₋) / d₋·y) / d₋·y`, and no less than `η g₋·d₋ / d₋·d₋`.

    Hager and Zhang's rule is θ = 2, and θ = 1 is Dai and Kou's. The bound is free of scale.
    """

    theta: Scalar = 2.0
    eta: Scalar = 0.4

    def _conditions(self) -> Conditions:
        yield self.theta > 0.25, "theta > 1/4"
        yield (self.eta >= 0) & (self.eta < 1), "0 <= eta < 1"

    def __call__(self, p: Products) -> Array:
        beta = (p.gy - self.theta * p.yy * (p.gd / p.dy)) / p.dy
        return jnp.maximum(beta, self.eta * p.gd_old / p.dd)


class Adaptive(Part):
    """`DaiYuan` while the objective behaves as a quadratic, and Dai and Kou's rule otherwise.

    The default. On a quadratic the two agree but for rounding, which harms Dai-Yuan far less.

    Args:
        bend: The objective counts as quadratic while no line since the last restart has departed
            from a parabola by more than this.
    """

    bend: Scalar = 1e-3

    def _conditions(self) -> Conditions:
        yield self.bend >= 0, "bend >= 0"

    def __call__(self, p: Products) -> Array:
        return jnp.where(p.bend > self.bend, HagerZhang(theta=1.0)(p), DaiYuan()(p))


class GrowthBounded(Part):
    """Another rule's β, held to `|β| <= FR sqrt(1 + 1/(k-1))`, Family (4.10)."""

    beta: Rule

    def _conditions(self) -> Conditions:
        BETA.check(self.beta)
        return ()

    def __call__(self, p: Products) -> Array:
        bound = jnp.sqrt(1 + 1 / (p.k - 1))
        return _clip(self.beta(p), -bound, bound, FletcherReeves()(p))


class FadingLambda(Part):
    """`max(0, 1 - c ‖x - x₋‖)`, Family (4.19): a `lam` for `ThreeParameter`, not itself a β."""

    c: Scalar = 1.0

    def _conditions(self) -> Conditions:
        yield self.c > 0, "c > 0"

    def __call__(self, p: Products) -> Array:
        return jnp.maximum(0, 1 - self.c * p.distance)
