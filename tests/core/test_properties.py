import pytest

from jaxcg import Status
from tests import fuzz
from tests.common import quick_then_slow


@pytest.mark.long
@pytest.mark.parametrize("configuration", quick_then_slow(range(len(fuzz.CONFIGURATIONS)), 5))
def test_the_promises_hold_on_generated_problems(configuration):
    endings = {fuzz.check(seed, configuration)[1] for seed in range(200)}
    assert endings >= {
        Status.CONVERGED,
        Status.MAX_EVALUATIONS,
        Status.NO_PROGRESS,
        Status.NON_FINITE,
    }
