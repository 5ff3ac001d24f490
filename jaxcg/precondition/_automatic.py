"""Which learned metric will be quickest, among those that fit."""

from jaxcg._base import tree
from jaxcg._base.sizes import (
    ALWAYS_MATRIX,
    ALWAYS_PAIRS,
    LARGEST_IN_KERNEL,
    LONGEST_PROBED,
    SMALL_MATRIX,
    SPARE_BYTES,
)
from jaxcg._base.tree import Tree
from jaxcg._compile.cost import PRODUCTS_PER_PASS, Cost
from jaxcg.precondition import Automatic, Dense, Kronecker, LimitedMemory
from jaxcg.precondition._blocks import Layout, layout_for

# A metric pays while its entries are no more than this many times the work of one value. The
# matrix saves the most evaluations, and on an ill-conditioned problem nothing else will do.
SMALL_MATRIX_WORK = 2.0
LARGE_MATRIX_WORK = 0.7
RING_WORK = 0.25
LONG_RING = 30
SHORT_RING = 10
JACOBIAN_WORK = 20.0  # that the metric does on each entry of a Jacobian

# Factors pay for weights, each of which the objective uses for many rows of data.
WEIGHT_WORK = 40.0  # of one value, for each variable. An image's objective has 15 to 25
HALF_FACTORED = 5.0  # times as much, if most of them are in matrices with a diagonal side
FACTOR_WORK = 12.0  # the most that learning the factors may take, over the work of one value


def _factors_pay(layout: Layout, size: int, cost: Cost | None) -> bool:
    """Where the cost is not known, as under optax, matrices are taken to be weights."""
    if 2 * layout.in_matrices(any) < size:
        return False
    if cost is None:
        return True
    least = WEIGHT_WORK * (HALF_FACTORED if 2 * layout.in_matrices(all) < size else 1) * size
    return cost.work >= max(least, layout.products / PRODUCTS_PER_PASS / FACTOR_WORK)


def _room(automatic: Automatic, cost: Cost | None) -> float:
    if automatic.max_bytes is not None:
        return automatic.max_bytes
    return max(SPARE_BYTES, 0 if cost is None else cost.bytes)


def jacobian_pays(automatic: Automatic, x: Tree, residuals: int, cost: Cost) -> bool:
    """For a sum of squares with few variables. Half precision is too coarse for its matrices.

    A Jacobian saves four evaluations in five. But if it is large and the objective is cheap, each
    costs more than five gradients.
    """
    n = tree.size(x)
    entries = n * (residuals + n)
    is_costly = cost.work >= JACOBIAN_WORK * entries or cost.operations > LONGEST_PROBED
    fits = 3 * entries * tree.scalar_dtype(x).itemsize <= _room(automatic, cost)
    pays = entries <= LARGEST_IN_KERNEL or is_costly
    return pays and fits and residuals > 0 and tree.epsilon(x) < 1e-6


def choose(
    automatic: Automatic, x: Tree, sharded: bool, cost: Cost | None
) -> Dense | Kronecker | LimitedMemory | None:
    """`cost` is that of one value of the objective."""
    size = tree.size(x)
    max_bytes = _room(automatic, cost)

    def fits(vectors: float) -> bool:
        return vectors * size * tree.scalar_dtype(x).itemsize <= max_bytes

    if cost is None:
        matrix_pays = size <= SMALL_MATRIX
        long_ring_pays = False
        short_ring_pays = True
    else:
        share = SMALL_MATRIX_WORK if size <= SMALL_MATRIX else LARGE_MATRIX_WORK
        matrix_pays = size <= ALWAYS_MATRIX or size**2 <= share * cost.work
        long_ring_pays = 2 * LONG_RING * size <= RING_WORK * cost.work
        short_ring_pays = size <= ALWAYS_PAIRS or 2 * SHORT_RING * size <= RING_WORK * cost.work
    if size == 0:
        return None
    matrix_suits = matrix_pays and fits(size + 2) and not sharded
    if matrix_suits and size <= SMALL_MATRIX:
        return Dense()
    if automatic.kronecker and size > ALWAYS_MATRIX:
        layout = layout_for(x)
        if _factors_pay(layout, size, cost) and fits(2 * SHORT_RING + 1 + layout.numbers / size):
            return Kronecker(SHORT_RING)
    if matrix_suits:
        return Dense()
    for pairs, pays in ((LONG_RING, long_ring_pays), (SHORT_RING, short_ring_pays)):
        if pays and fits(2 * pairs + 2):
            return LimitedMemory(pairs, diagonal=True)
    return None
