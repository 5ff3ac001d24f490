"""The default method, and the algorithm of each paper, held to the conditions of its theorem.

The papers go by short names, which the manual's page of papers lists: Family is Dai and Yuan
(2001), Convergence is Dai and others (2000), Armijo is Dai (2001), and Sellami is of 2017.

As in the papers, `delta` and `sigma` are the `c1` and `c2` of the Wolfe conditions, which hold to
the letter unless `approximate=True`. A parameter that breaks a condition raises `ValueError`, or
gives `INVALID_PARAMETERS` if it is traced.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import beta as rules
from jaxcg import linesearch, restart
from jaxcg._base.part import Conditions, at_most, require
from jaxcg._base.products import Rule
from jaxcg._base.tree import Scalar
from jaxcg._solve.method import Method, automatic

__all__ = [
    "automatic",
    "conjugate_descent",
    "family",
    "family_asymmetric",
    "family_growth_bounded",
    "family_minimal",
    "fletcher_reeves_armijo",
    "fletcher_reeves_type",
    "grippo_lucidi",
    "polak_ribiere_armijo",
    "polak_ribiere_plus",
    "sellami_ndcg_strong",
    "sellami_ndcg_weak",
    "sellami_prp",
    "sellami_prp_plus",
]


def _delta(
    source: str, delta: Scalar, sigma: Scalar, more: Callable[[], Conditions] = tuple
) -> Scalar:
    """`delta`, once the conditions are checked. A traced breach makes it invalid."""

    def conditions() -> Conditions:
        yield (delta > 0) & (delta < sigma) & (sigma < 1), "0 < delta < sigma < 1"
        yield from more()

    require(conditions, source)
    with jax.ensure_compile_time_eval():
        traced = [holds for holds, _ in conditions() if isinstance(holds, jax.core.Tracer)]
    return jnp.where(jnp.all(jnp.array(traced)), delta, -1) if traced else delta


def _with_powell(
    source: str, beta: Rule, sigma: Scalar, xi: Scalar, delta: Scalar, approximate: bool
) -> Method:
    def conditions() -> Conditions:
        yield xi > 0, "xi > 0"
        yield at_most((1 + xi) * sigma, 0.5), "(1 + xi) * sigma <= 1/2"

    search = linesearch.StrongWolfe(
        _delta(source, delta, sigma, conditions), sigma, approximate=approximate
    )
    return Method(beta, search, restart.Powell(xi))


def family(
    lam: Scalar | Rule = 0.0,
    mu: Scalar | Rule = 1.0,
    omega: Scalar | Rule = 0.0,
    *,
    sigma: Scalar = 0.1,
    xi: Scalar = 0.2,
    delta: Scalar = 1e-4,
    approximate: bool = False,
) -> Method:
    """Family Theorem 3.1: any member, strong Wolfe and Powell's restart. Every step is downhill."""
    beta = rules.ThreeParameter(lam, mu, omega)
    return _with_powell("Family Theorem 3.1", beta, sigma, xi, delta, approximate)


def family_growth_bounded(
    lam: Scalar | Rule = 0.0,
    mu: Scalar | Rule = 1.0,
    omega: Scalar | Rule = 0.0,
    *,
    sigma: Scalar = 0.1,
    xi: Scalar = 0.2,
    delta: Scalar = 1e-4,
    approximate: bool = False,
) -> Method:
    """Family Theorem 4.3: as `family`, with β held to (4.10), which makes it converge."""
    beta = rules.GrowthBounded(rules.ThreeParameter(lam, mu, omega))
    return _with_powell("Family Theorem 4.3", beta, sigma, xi, delta, approximate)


def family_asymmetric(
    mu: Scalar | Rule = 1.0,
    omega: Scalar | Rule = 0.0,
    *,
    c: Scalar = 1.0,
    sigma: Scalar = 0.1,
    xi: Scalar = 0.2,
    delta: Scalar = 1e-4,
    approximate: bool = False,
) -> Method:
    """Family Theorem 4.6: `λ = max(0, 1 - c‖x - x₋‖)`, strong Wolfe and the restart (4.17)."""

    def conditions() -> Conditions:
        yield xi > 0, "xi > 0"
        yield (1 + xi) * sigma < 0.5, "(1 + xi) * sigma < 1/2"

    delta = _delta("Family Theorem 4.6", delta, sigma, conditions)
    beta = rules.ThreeParameter(rules.FadingLambda(c), mu, omega)
    return Method(
        beta, linesearch.StrongWolfe(delta, sigma, approximate=approximate), restart.Asymmetric(xi)
    )


def family_minimal(
    *, sigma: Scalar = 0.1, delta: Scalar = 1e-4, approximate: bool = False
) -> Method:
    """Family Theorem 4.7: the least |β|, which converges with weak Wolfe and no restart."""
    delta = _delta("Family Theorem 4.7", delta, sigma)
    return Method(
        rules.Minimal(),
        linesearch.WeakWolfe(delta, sigma, approximate=approximate),
        restart.Never(),
    )


def conjugate_descent(
    *, sigma: Scalar = 0.1, delta: Scalar = 1e-4, approximate: bool = False
) -> Method:
    """Conjugate descent with the one-sided search under which it converges, Family (1.10)."""
    delta = _delta("Conjugate descent", delta, sigma)
    search = linesearch.GeneralizedWolfe(delta, sigma, 0.0, approximate=approximate)
    return Method(rules.ConjugateDescent(), search, restart.Never())


def fletcher_reeves_type(
    beta: Rule = rules.PolakRibiere(),
    *,
    sigma: Scalar = 0.1,
    sigma_bar: Scalar | None = None,
    delta: Scalar = 1e-4,
    approximate: bool = False,
) -> Method:
    """Convergence Theorem 3.1: `beta` held to `σ|β| <= σ̄ FR`, with strong Wolfe.

    Every step is downhill. Convergence also needs (3.2), which holds for bounded gradients with the
    default σ̄ = σ, and above that depends on the run.
    """
    bar = sigma if sigma_bar is None else sigma_bar
    delta = _delta(
        "Convergence Theorem 3.1",
        delta,
        sigma,
        lambda: [((bar > 0) & (bar <= 0.5), "0 < sigma_bar <= 1/2")],
    )
    clipped = rules.Clipped(beta, -bar / sigma, bar / sigma, rules.FletcherReeves())
    return Method(
        clipped, linesearch.StrongWolfe(delta, sigma, approximate=approximate), restart.Never()
    )


def polak_ribiere_plus(
    *, sigma: Scalar = 0.1, c: Scalar = 1e-6, delta: Scalar = 1e-4, approximate: bool = False
) -> Method:
    """Convergence Theorem 3.5: PRP+ with strong Wolfe, searched on until `-g·d >= c g·g`.

    The theorem asks only that each direction be downhill, so `c` may be as small as one likes.
    """
    delta = _delta("Convergence Theorem 3.5", delta, sigma)
    search = linesearch.TwoStage(c, c1=delta, c2=sigma, approximate=approximate)
    return Method(rules.PolakRibierePlus(), search, restart.Never())


def grippo_lucidi(
    *,
    gamma: Scalar = 1e-4,
    delta1: Scalar = 0.1,
    delta2: Scalar = 10.0,
    rho: Scalar = 1.0,
    shrink: Scalar = 0.5,
) -> Method:
    """PRP with the search of Grippo and Lucidi, Armijo (1.9) and (1.10)."""
    search = linesearch.GrippoLucidi(gamma, delta1, delta2, rho=rho, shrink=shrink)
    return Method(rules.PolakRibiere(), search, restart.Never())


def fletcher_reeves_armijo(
    *, gamma: Scalar = 1e-4, rho: Scalar = 1.0, shrink: Scalar = 0.5
) -> Method:
    """FR with the simplified Armijo search, which steps backwards along an uphill direction."""
    search = linesearch.SimplifiedArmijo(gamma, rho=rho, shrink=shrink, generalized=True)
    return Method(rules.FletcherReeves(), search, restart.Never())


def polak_ribiere_armijo(
    *, gamma: Scalar = 1e-4, rho: Scalar = 1.0, shrink: Scalar = 0.5
) -> Method:
    """PRP with the simplified Armijo search, which steps backwards along an uphill direction."""
    search = linesearch.SimplifiedArmijo(gamma, rho=rho, shrink=shrink, generalized=True)
    return Method(rules.PolakRibiere(), search, restart.Never())


def _sellami_step(line: linesearch.Line) -> Array:
    """`1 / ‖g‖` at first, and then the step that repeats the last first-order change."""
    return jnp.where(line.last_change == 0, 1 / line.length, line.last_change / line.slope)


def _sellami(
    beta: Rule,
    kind: type[linesearch.StrongWolfe | linesearch.WeakWolfe],
    sigma: Scalar,
    delta: Scalar,
    approximate: bool,
    more: Callable[[], Conditions] = tuple,
) -> Method:
    delta = _delta("Sellami's method", delta, sigma, more)
    return Method(
        beta,
        kind(delta, sigma, approximate=approximate, initial_step=_sellami_step),
        restart.Never(),
    )


def sellami_prp(*, sigma: Scalar = 0.1, delta: Scalar = 1e-4, approximate: bool = False) -> Method:
    """PRP with strong Wolfe, as Sellami's Section 5 runs it."""
    return _sellami(rules.PolakRibiere(), linesearch.StrongWolfe, sigma, delta, approximate)


def sellami_prp_plus(
    *, sigma: Scalar = 0.1, delta: Scalar = 1e-4, approximate: bool = False
) -> Method:
    """PRP+ with strong Wolfe, as Sellami's Section 5 runs it."""
    return _sellami(rules.PolakRibierePlus(), linesearch.StrongWolfe, sigma, delta, approximate)


def sellami_ndcg_strong(
    lam: Scalar = 0.5, *, sigma: Scalar = 0.1, delta: Scalar = 1e-4, approximate: bool = False
) -> Method:
    """NDCG with strong Wolfe, as Sellami's Section 5 runs it, under (4.14)."""

    def conditions() -> Conditions:
        yield at_most(2 * sigma, lam), "2 * sigma <= lam, which is (4.14)"

    return _sellami(
        rules.Sellami(lam), linesearch.StrongWolfe, sigma, delta, approximate, conditions
    )


def sellami_ndcg_weak(
    lam: Scalar = 0.5, *, sigma: Scalar = 0.1, delta: Scalar = 1e-4, approximate: bool = False
) -> Method:
    """NDCG with weak Wolfe, as Sellami's Section 5 runs it."""
    return _sellami(
        rules.Sellami(lam),
        linesearch.WeakWolfe,
        sigma,
        delta,
        approximate,
        lambda: [(lam > 0, "lam > 0")],
    )
