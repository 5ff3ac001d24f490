"""Which learned metric will be quickest, among those that fit."""

from jaxcg._base.sizes import ALWAYS_MATRIX, ALWAYS_PAIRS, SMALL_MATRIX, SPARE_BYTES
from jaxcg._compile.cost import Cost
from jaxcg.precondition import Dense, LimitedMemory

# A metric pays while its entries are no more than this many times the work of one value. The
# matrix saves the most evaluations, and on an ill-conditioned problem nothing else will do.
SMALL_MATRIX_WORK = 2.0
LARGE_MATRIX_WORK = 0.7
RING_WORK = 0.25
LONG_RING = 30
SHORT_RING = 10


def choose(
    size: int, itemsize: int, sharded: bool, cost: Cost | None, max_bytes: float | None
) -> Dense | LimitedMemory | None:
    """`size` is the number of real variables, and `cost` that of one value of the objective."""
    if max_bytes is None:
        max_bytes = max(SPARE_BYTES, 0 if cost is None else cost.bytes)

    def fits(vectors: int) -> bool:
        return vectors * size * itemsize <= max_bytes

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
    if matrix_pays and fits(size + 2) and not sharded:
        return Dense()
    for pairs, pays in ((LONG_RING, long_ring_pays), (SHORT_RING, short_ring_pays)):
        if pays and fits(2 * pairs + 2):
            return LimitedMemory(pairs, diagonal=True)
    return None
