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


MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.CONVERGED: "Converged: the gradient meets the stopping test.",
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


def is_running(status: Array) -> Array:
    return status == Status.RUNNING.value
