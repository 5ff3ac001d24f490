"""Which learned metric will be quickest, among those that fit."""

from jaxcg._base.cost import Cost
from jaxcg.precondition import Dense, LimitedMemory

# A metric is worth its while if it takes no more than this many times the objective's own work.
# The matrix saves the most evaluations, and on an ill-conditioned problem nothing else will do.
MATRIX_WORK = 1.0  # its n² entries, over the work of one value
RING_WORK = 0.25  # the entries of its pairs, likewise
ALWAYS_MATRIX = 128  # variables: below this, an iteration is mostly overhead whatever the metric
ALWAYS_RING = 2**15  # likewise: the pairs stay in the cache
LONG_RING = 30
SHORT_RING = 10
BLIND_MATRIX = 512  # variables up to which a matrix is chosen when the objective is not known
SPARE_BYTES = 2**27  # what a metric may always take, unless `max_bytes` is given


def choose(
    size: int, itemsize: int, sharded: bool, cost: Cost | None, max_bytes: float | None
) -> Dense | LimitedMemory | None:
    """`size` is the number of real variables, and `cost` that of one value of the objective."""
    if max_bytes is None:
        max_bytes = max(SPARE_BYTES, 0 if cost is None else cost.bytes)

    def fits(vectors: int) -> bool:
        return vectors * size * itemsize <= max_bytes

    if cost is None:
        matrix_pays = size <= BLIND_MATRIX
        long_ring_pays = False
        short_ring_pays = True
    else:
        matrix_pays = size <= ALWAYS_MATRIX or size**2 <= MATRIX_WORK * cost.work
        long_ring_pays = 2 * LONG_RING * size <= RING_WORK * cost.work
        short_ring_pays = size <= ALWAYS_RING or 2 * SHORT_RING * size <= RING_WORK * cost.work
    if size == 0:
        return None
    if matrix_pays and fits(size + 2) and not sharded:
        return Dense()
    for pairs, pays in ((LONG_RING, long_ring_pays), (SHORT_RING, short_ring_pays)):
        if pays and fits(2 * pairs + 2):
            return LimitedMemory(pairs, diagonal=True)
    return None
