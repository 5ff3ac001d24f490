"""The beta rule and the line search of `methods.automatic()`, which follow the metric.

Without a learned metric they are those of `Method()`. With one, the direction `-M⁻¹g` is conjugate
already: measured, a β term then gains nothing, and a nearly exact step is not worth an evaluation.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg import beta, restart
from jaxcg._base import sizes
from jaxcg._base.metric import Metric
from jaxcg._base.part import Conditions
from jaxcg._base.products import Products, Rule
from jaxcg._compile.cost import Cost
from jaxcg.linesearch import LineSearch, StrongWolfe
from jaxcg.linesearch._searcher import Searcher, searcher_for
from jaxcg.linesearch._shortening import Shortening
from jaxcg.linesearch._wolfe import LooseWolfe

PLAIN_C2 = 0.5
LEARNED_C2 = 0.9


class AutomaticBeta(beta.Adaptive):
    """`beta.Adaptive` in plain CG, and zero under a learned metric."""


class AutomaticWolfe(StrongWolfe):
    """`StrongWolfe`, whose `c2` suits the metric unless it is given."""

    c2: float | None = None  # type: ignore[assignment]

    def _conditions(self) -> Conditions:
        return self.as_kind(StrongWolfe, PLAIN_C2)._conditions()

    def as_kind(self, kind: type[StrongWolfe], c2: float) -> StrongWolfe:
        search = object.__new__(kind)  # unchecked, since the check itself comes here
        vars(search).update(vars(self), c2=c2 if self.c2 is None else self.c2)
        return search


def _zero(p: Products) -> Array:
    return jnp.zeros_like(p.gg)


def rules(beta_rule: Rule, restart_rule: Rule, metric: Metric) -> tuple[Rule, Rule]:
    """With a β of zero there is no direction to forget, so no restart rule is asked."""
    if isinstance(beta_rule, AutomaticBeta) and metric.learns:
        return _zero, restart.Never()
    return beta_rule, restart_rule


def searcher(rule: LineSearch, metric: Metric, cost: Cost | None) -> Searcher:
    if not isinstance(rule, AutomaticWolfe):
        return searcher_for(rule)
    if not metric.learns:
        return searcher_for(rule.as_kind(StrongWolfe, PLAIN_C2))
    if metric.damps:
        return searcher_for(Shortening(rule.c1))
    found = searcher_for(rule.as_kind(LooseWolfe, LEARNED_C2))
    short = cost is None or cost.operations <= sizes.LONGEST_PROBED
    return dataclasses.replace(found, probes=metric.needs_probes and short)
