"""What to tell the user of how a run has ended."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._core.status import Finding, Status

FAILED_TESTS: dict[int, str] = {
    Finding.SLOPE: (
        "The slope test failed: the gradient is not small beside its change over a short step. "
        "Smooth any kink in the objective, or for abs(w) write w = u - v with lower=0, as in the "
        "manual's recipe for a lasso. Reduce any noise. If it is badly scaled, use the default "
        "method. Or the gradient may be wrong: see jax.test_util.check_grads."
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
        "much smaller or larger. Start it elsewhere, or use the default method."
    ),
    Finding.SADDLE: (
        "The curvature test failed: this is a saddle or a maximum, and the value is lower along a "
        "direction of negative curvature. A start on a plane of symmetry, such as all zeros, leads "
        "here. Start elsewhere, or use the default method or Method(), which step that way."
    ),
    Finding.UNDERFLOW: (
        "The value is so small that it underflows, so a minimum cannot be told from any other "
        "point. Multiply the objective or the data by a large number, or use float64."
    ),
    Finding.EDGE: (
        "The curvature could not be measured: the objective is NaN or infinite right beside this "
        "point. If the minimum is on the edge of its domain, give that edge as lower or upper."
    ),
}
FAULTS: dict[int, str] = {
    Finding.NO_RETRACTION: (
        "retract gives NaN or infinity at the start. Start where it is defined: not at a vector of "
        "zeros, say, or at a matrix with equal columns."
    ),
    Finding.MOVES_ITS_OUTPUT: (
        "retract moves its own output, but it must leave a point of the allowed set alone. After a "
        "QR factorisation, fix the signs: q * jnp.sign(jnp.diag(r))."
    ),
    Finding.LEAVES_THE_BOX: (
        "retract takes points that are within the bounds outside them. It must keep the box, as "
        "x / sum(x) does with lower=0."
    ),
}
STALLED = "No step improves on this point, yet it is not a minimum by the default test."
PRECISION = (
    "On a GPU or a TPU, a low matrix precision is a cause too, if you chose one or use optax: "
    'set jax.default_matmul_precision("highest").'
)
STEPPED = (
    "If the variables are badly scaled, use jaxcg.minimize or jaxcg.methods.automatic(): under "
    "step, plain CG and LimitedMemory() have no room to store new scales."
)
END_OF_UPDATES = (
    "No step lowers the loss any further. This is the normal end under optax, where there is no "
    "stopping test: jaxcg.minimize(loss, params) can tell whether the point is a minimum. If the "
    "loss is still high, the start may be a saddle, such as all zeros; the variables may be too "
    "badly scaled for plain CG, where jaxcg.optimizer() does better; or the updates may not be the "
    "gradient of value_fn, as inside optax.MultiSteps."
)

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
        "No step improves on this point, yet it does not meet the stopping test. The tolerance may "
        "be finer than the precision allows (loosen it, rescale the variables, or use float64); "
        "the objective may have a kink, noise, a saddle or the edge of its domain here, or fall "
        "without bound along a valley; or the gradient may be wrong (check a hand-written one "
        "with jax.test_util.check_grads)."
    ),
    Status.NON_FINITE: (
        "The value or the gradient is NaN or infinite at the starting point, or the gradient is "
        "NaN where the value is lower. Check the data, and start inside the domain of the "
        "objective. JAX gives a NaN gradient for a power, a root or a norm of zero, even in the "
        "branch of jnp.where that is not taken: see the manual's recipe for a dose of zero."
    ),
    Status.UNBOUNDED: (
        "The objective falls without bound. Check its sign, or add a term that bounds it below."
    ),
    Status.STOPPED: "The callback stopped the run.",
    Status.INVALID_PARAMETERS: (
        "A traced number of the method, a tolerance or a limit is out of range. Pass it as a plain "
        "number to get an error that names it. Or retract is NaN at the start, moves its own "
        "output, or leaves the bounds."
    ),
    Status.INFEASIBLE: (
        "The constraints cannot all be met near this point, which violates them least. Check their "
        "signs and the bounds: an inequality asks for zero or more. If they are not linear, "
        "another start may meet them."
    ),
    Status.CHAIN_CONFLICT: (
        "Another member of the optax chain works against the line search, so the loss may stall or "
        "climb. Either a later member alters the steps, and they are not seen to lower the loss as "
        "they should: put optax.freeze before jaxcg, and give lower or upper in the place of a "
        "projection. Or the updates that reach jaxcg do not point downhill for value_fn, as after "
        "add_decayed_weights or momentum, or inside optax.MultiSteps: put the weight decay, or the "
        "mean over the batches, in the loss."
    ),
}


def _explain_one(status: int, finding: int, stepped: bool) -> str:
    text = FAULTS.get(finding, MESSAGES[Status(status)])
    if status != Status.NO_PROGRESS:
        return text
    if failed := FAILED_TESTS.get(finding):
        return f"{STALLED} {failed} {PRECISION}"
    return f"{text} {PRECISION} {STEPPED}" if stepped else f"{text} {PRECISION}"


def _for_each(explain_one: Callable[[int, int], str], status: Any, finding: Any) -> str:
    """The message for one run; for a batch, a line for each cause."""
    try:
        status, finding = np.broadcast_arrays(status, finding)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            "message is made on the host: read it outside jit and vmap, or use status."
        ) from None
    ends = collections.Counter(zip(status.ravel().tolist(), finding.ravel().tolist(), strict=True))
    counts: collections.Counter[str] = collections.Counter()
    for end, count in sorted(ends.items()):
        counts[explain_one(*end)] += count
    if status.ndim == 0:
        return next(iter(counts))
    return "\n".join(f"{n} of {status.size}: {text}" for text, n in counts.items())


def explain(status: Any, finding: Any = Finding.NONE, *, stepped: bool = False) -> str:
    """The message of a result, or of a state that the user steps."""
    return _for_each(functools.partial(_explain_one, stepped=stepped), status, finding)


def explain_update(status: Any) -> str:
    """The message of an optimizer's state."""
    messages = MESSAGES | {Status.NO_PROGRESS: f"{END_OF_UPDATES} {PRECISION}"}
    return _for_each(lambda status, _: messages[Status(status)], status, Finding.NONE)
