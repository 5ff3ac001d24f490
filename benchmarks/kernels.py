"""What one iteration costs in the program for an H100. It needs the extra `cuda`, and no GPU.

A loop of unknown length counts as one turn, so a line search makes one trial, as it usually does.
The host waits for the device at each condition of such a loop.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import cuda, curves, networks, table
from benchmarks.device import lbfgs, rosenbrock
from benchmarks.fits import theirs
from benchmarks.timing import working_bytes
from jaxcg._base.sizes import ACCELERATOR_PROBLEMS


def single():
    floats = lambda size: jax.ShapeDtypeStruct((size,), jnp.float32)
    cases = {
        "ten variables": (rosenbrock, floats(10), {}),
        "10,000 variables": (rosenbrock, floats(10**4), {}),
        "a network of three layers": (*networks.deep_digits(), {}),
        "plain CG on 2²⁶ variables": (rosenbrock, floats(2**26), {"method": jaxcg.Method()}),
    }
    lines = []
    for name, (fun, x0, options) in cases.items():
        solves = (
            functools.partial(jaxcg.minimize, fun, **options),
            functools.partial(lbfgs, fun, level=1e-6, steps=1000),
        )
        counts = [cuda.iteration(cuda.compiled(solve, x0)) for solve in solves]
        evaluation, _, _ = cuda.whole(cuda.compiled(jax.value_and_grad(fun), x0))
        lines.append([name, evaluation, *(f"{launches}, {waits}" for launches, waits, _ in counts)])
    return ["launches, waits", "an evaluation", "jaxcg", "optax's L-BFGS"], lines


def million():
    """jaxcg works on a part of the batch at a time, so its bytes are multiplied up."""
    curve = curves.HELD_OUT["spot"]
    start = np.array(curve.start, "float32")
    data = jax.ShapeDtypeStruct((10**6, curve.times.shape[1]), jnp.float32)
    ours = lambda data: jaxcg.least_squares(curve.residuals, start, (data,))
    peer = jax.named_scope("iterations")(jax.vmap(functools.partial(theirs, curve, start)))
    lines = []
    solves = {"jaxcg": (jax.vmap(ours), 10**6 / ACCELERATOR_PROBLEMS), "optimistix's LM": (peer, 1)}
    for name, (solve, parts) in solves.items():
        program = cuda.compiled(solve, data)
        _, _, written = cuda.iteration(program)
        lines.append(
            [name, *(f"{n / 1e9:.1f} GB" for n in (parts * written, working_bytes(program)))]
        )
    return ["a million spots", "written in an iteration", "working memory"], lines


if __name__ == "__main__":
    for part in (single, million):
        print(table.markdown(*part()), end="\n\n", flush=True)
