"""`retract` and `initial`, beside Pymanopt's CG with the same preconditioner.

Each solver's count is of the distinct points at which it evaluates, until its value is within 1e-8
of its last. Random starts may lead to different minima, so the table has geometric means of five.
"""

import dataclasses
import sys

import jax
import numpy as np
import pymanopt

import jaxcg
from benchmarks import sciences, table
from jaxcg.precondition import LimitedMemory

STARTS = 5


def to_level(values, counts):
    values = np.asarray(values)
    return counts[np.argmax(values <= values.min() + 1e-8 * max(abs(values.min()), 1e-4))]


def methods(job):
    over = jaxcg.Method(preconditioner=LimitedMemory(10, initial=lambda x, v: job.inverse(v)))
    default = jaxcg.methods.automatic(kronecker=True)
    return {
        "initial": over,
        "fixed": jaxcg.Method(preconditioner=job.inverse),
        "default": default,
        "both": dataclasses.replace(default, preconditioner=over.preconditioner),
    }


def ours(job, method, x0):
    result = jaxcg.minimize(job.energy, x0, method=method, retract=job.retract, history=True)
    history, rows = jax.device_get(result.history), int(result.iterations) + 1
    spent = (history.gradient_evaluations + history.value_evaluations)[:rows]
    return to_level(history.value[:rows], spent), bool(result.success)


def as_manifold(job, x0):
    """Pymanopt's manifold, and the maps of an array to and from its layout."""
    kinds, shape = pymanopt.manifolds, x0.shape
    if job.retract is sciences.orthonormal:
        return kinds.Grassmann(*shape), np.asarray, np.asarray
    if job.retract is sciences.unit_spins:
        there, back = lambda x: np.reshape(x, (-1, 3)).T, lambda x: x.T.reshape(shape)
        return kinds.Oblique(3, x0.size // 3), there, back
    there = lambda x: np.stack([np.real(x), np.imag(x)])
    return kinds.Sphere(2, *shape), there, lambda x: x[0] + 1j * x[1]


def theirs(job, x0):
    manifold, there, back = as_manifold(job, x0)
    both, inverse, values = jax.jit(jax.value_and_grad(job.energy)), jax.jit(job.inverse), {}

    @pymanopt.function.numpy(manifold)
    def cost(x):
        return values.setdefault(hash(x.tobytes()), float(both(back(x))[0]))

    @pymanopt.function.numpy(manifold)
    def gradient(x):
        return there(np.conj(both(back(x))[1]))

    precondition = lambda x, v: manifold.projection(x, there(np.asarray(inverse(back(v)))))
    problem = pymanopt.Problem(
        manifold, cost, euclidean_gradient=gradient, preconditioner=precondition
    )
    solver = pymanopt.optimizers.ConjugateGradient(max_iterations=5000, verbosity=0)
    solver.run(problem, initial_point=there(np.asarray(job.retract(x0))))
    return to_level(list(values.values()), np.arange(len(values)) + 1)


def geometric_mean(numbers):
    return np.exp(np.mean(np.log(numbers)))


def row(name):
    job = sciences.JOBS[name]()
    starts = [job.start(np.random.default_rng(seed)) for seed in range(STARTS)]
    with jax.enable_x64(False):
        single = [ours(job, method, x0)[1] for method in methods(job).values() for x0 in starts]
    job = sciences.JOBS[name]()
    with jax.enable_x64(True):
        runs = {
            key: [ours(job, method, x0.copy()) for x0 in starts]
            for key, method in methods(job).items()
        }
        counts = {key: geometric_mean([count for count, _ in some]) for key, some in runs.items()}
        counts["peer"] = (
            geometric_mean([theirs(job, x0) for x0 in starts]) if job.retract else np.nan
        )
    double = [success for some in runs.values() for _, success in some]
    ratios = [counts["initial"] / counts[key] for key in ("peer", "fixed")]
    ratios.append(counts["both"] / counts["peer"])
    cells = [name, *(f"{count:.0f}" for count in counts.values()), f"{sum(double)}, {sum(single)}"]
    return cells, ratios


def main():
    rows = [row(name) for name in sys.argv[1:] or sciences.JOBS]
    rows.append(
        (["geometric mean", *[""] * 6], np.exp(np.nanmean(np.log([r for _, r in rows]), 0)))
    )
    header = [
        "job",
        "`initial`",
        "`Method(M)`",
        "default",
        "both",
        "Pymanopt",
        f"succeed of {4 * STARTS}: float64, float32",
    ]
    header += ["`initial` / Pymanopt", "`initial` / `Method(M)`", "both / Pymanopt"]
    lines = [[*cells, *(f"{ratio:.2f}" for ratio in ratios)] for cells, ratios in rows]
    print(table.markdown(header, lines).replace("nan", ""))


if __name__ == "__main__":
    main()
