"""From a method's `preconditioner` to the metric that the iteration runs with."""

from collections.abc import Callable
from typing import TypeAlias

from jaxcg._base import sizes, tree
from jaxcg._base.metric import Metric
from jaxcg._base.packing import Packing, packing_for, packing_in_order
from jaxcg._base.tree import Tree
from jaxcg._compile.cost import Cost
from jaxcg._compile.objective import Expansion
from jaxcg.precondition import Automatic, Dense, Kronecker, LimitedMemory
from jaxcg.precondition._automatic import choose
from jaxcg.precondition._compact import Compact
from jaxcg.precondition._dense import DenseMatrix
from jaxcg.precondition._fixed import Operator
from jaxcg.precondition._gauss_newton import GaussNewton
from jaxcg.precondition._kronecker import Factored
from jaxcg.precondition._over_operator import Corrected
from jaxcg.precondition._rescaled import Measured, Rescaled
from jaxcg.precondition._stacking import stacking_for
from jaxcg.precondition._two_loop import TwoLoop

Learned: TypeAlias = Automatic | Dense | Kronecker | LimitedMemory
Preconditioner: TypeAlias = Callable[[Tree], Tree] | Learned | None


def metric_for(
    preconditioner: Preconditioner,
    x: Tree,
    sharded: bool,
    cost: Cost | None,
    expansion: Expansion | None = None,
) -> tuple[Metric, Packing]:
    """The metric for variables like `x`, and the packing of the vectors that it is given."""
    if expansion is not None:
        return GaussNewton(expansion), packing_in_order(x)
    packing = Packing() if sharded else packing_for(x)
    if isinstance(preconditioner, Automatic):
        preconditioner = choose(preconditioner, x, sharded, cost)
        if isinstance(preconditioner, Dense) and tree.size(x) <= sizes.MEASURED_START:
            return Measured(DenseMatrix()), packing
    if preconditioner is None:
        return Metric(), packing
    if isinstance(preconditioner, Dense):
        return Rescaled(DenseMatrix()), packing
    if isinstance(preconditioner, Kronecker):
        return Rescaled(Factored(preconditioner.memory, stacking_for(x, packing))), packing
    if not isinstance(preconditioner, LimitedMemory):
        return Operator(preconditioner, packing), packing
    if preconditioner.initial is not None:
        return Corrected(preconditioner.initial, preconditioner.memory, packing), packing
    if preconditioner.diagonal:
        return Rescaled(Compact(preconditioner.memory)), packing
    return TwoLoop(preconditioner.memory), Packing()  # checkpoints hold its pairs leaf by leaf
