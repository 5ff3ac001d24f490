"""How a run can end, and what to tell the user."""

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


class Finding(Code):
    """What the default stopping test made of a point."""

    NONE = 0
    MINIMUM = 1
    SLOPE = 2
    GAIN = 3
    STEP = 4
    EDGE = 5
    LOWER = 6
    ROUGH = 7


FAILED_TESTS = {
    Finding.SLOPE: (
        "The slope test failed: the gradient is not small beside its change over a short step. "
        "Smooth any kink in the objective, or reduce its noise; if it is badly scaled, use the "
        "default method. Or the gradient may be wrong: see jax.test_util.check_grads."
    ),
    Finding.GAIN: (
        "The gain test failed: Newton's step promises a lower value, along a narrow valley, a "
        "plateau or a saddle. Use float64, centre the features, or start elsewhere."
    ),
    Finding.STEP: (
        "The step test failed: the value hardly changes, but Newton's step would move x far. The "
        "minimum is ill determined or infinitely far. Use float64, or add a small penalty."
    ),
    Finding.LOWER: (
        "The plateau test failed: some variable has no effect here, but the value is lower with it "
        "nearer zero. Start it from a smaller value, or use the default method."
    ),
    Finding.ROUGH: (
        "The curvature could not be measured: it changes wildly with the length of a step, as at "
        "the edge of a plateau. Some term of the model has little effect here: start elsewhere."
    ),
    Finding.EDGE: (
        "The curvature could not be measured: the objective is NaN or infinite right beside this "
        "point. If the minimum is on the edge of its domain, give that edge as lower or upper."
    ),
}
STALLED = "No step improves on this point, yet it is not a minimum by the default test."

MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged: the point meets the stopping test.",
    Status.MAX_ITERATIONS: (
        "Reached max_iterations before converging. Raise it, rescale the variables, or use a "
        "preconditioner."
    ),
    Status.MAX_EVALUATIONS: (
        "Reached max_evaluations before converging. Raise it, rescale the variables, or use a "
        "preconditioner."
    ),
    Status.NO_PROGRESS: (
        "No step improves on this point, yet its gradient does not meet the stopping test. The "
        "tolerance may be finer than the precision allows (loosen it, rescale the variables, or "
        "use float64); the objective may have a kink, noise or the edge of its domain here, or "
        "fall without bound along a valley; or the gradient may be wrong (check a hand-written "
        "one with jax.test_util.check_grads)."
    ),
    Status.NON_FINITE: (
        "The value or the gradient is NaN or infinite at the starting point. Check the data, and "
        "start inside the domain of the objective."
    ),
    Status.UNBOUNDED: (
        "The objective falls without bound. Check its sign, or add a term that bounds it below."
    ),
    Status.STOPPED: "The callback stopped the run.",
    Status.INVALID_PARAMETERS: (
        "A traced number of the method, a tolerance or a limit is out of range. Pass it as a plain "
        "number to get an error that names it."
    ),
}


def is_cut_off(status: Array) -> Array:
    """Whether a limit or the callback has ended a run that might have gone on."""
    return (
        (status == Status.MAX_ITERATIONS.value)
        | (status == Status.MAX_EVALUATIONS.value)
        | (status == Status.STOPPED.value)
    )


def is_running(status: Array) -> Array:
    return status == Status.RUNNING.value
