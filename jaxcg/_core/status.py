"""How a run can end, and what its convergence test can find."""

from jax import Array

from jaxcg._base.code import Code


class Status(Code):
    """Where a run stands. In results and states it is an int32 array of these values."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITERATIONS = 2
    MAX_EVALUATIONS = 3
    NO_PROGRESS = 4
    NON_FINITE = 5
    UNBOUNDED = 6
    STOPPED = 7
    INVALID_PARAMETERS = 8
    INFEASIBLE = 9
    CHAIN_CONFLICT = 10


class Finding(Code):
    """What the default stopping test made of a point. From `SLOPE` on, these are failures.

    A pickled result holds one of these numbers, so none, 1 and 7 included, is given a new meaning.
    """

    NO_RETRACTION = -3  # these three are found of a user's `retract`, before a run begins
    MOVES_ITS_OUTPUT = -2
    LEAVES_THE_BOX = -1
    NONE = 0
    MINIMUM = 2
    SLOPE = 3
    GAIN = 4
    STEP = 5
    EDGE = 6
    ENDLESS = 8
    LOWER = 9
    SADDLE = 10
    UNDERFLOW = 11
    CLOSE = 12  # it would do, but the run can still improve on it


def is_failure(finding: Array) -> Array:
    return finding >= Finding.SLOPE.value


def found_lower(finding: Array) -> Array:
    return (finding == Finding.LOWER.value) | (finding == Finding.SADDLE.value)


def is_cut_off(status: Array) -> Array:
    """Whether a limit or the callback has ended a run that might have gone on."""
    return (
        (status == Status.MAX_ITERATIONS.value)
        | (status == Status.MAX_EVALUATIONS.value)
        | (status == Status.STOPPED.value)
    )


def is_running(status: Array) -> Array:
    return status == Status.RUNNING.value
