"""Batches of curve fits beside optimistix's Levenberg-Marquardt. Name some of the `PARTS`.

The peer has no bounds, so it solves a bounded batch without them.
"""

import functools
import resource
import sys
import time

import jax
import numpy as np
import optimistix

import jaxcg
from benchmarks import curves, table
from benchmarks.problems import Run
from benchmarks.timing import compiled, race

TOLERANCES = {"float32": 1e-4, "float64": 1e-6}


def theirs(curve, start, data):
    tolerance = TOLERANCES[start.dtype.name]
    solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    found = optimistix.least_squares(curve.residuals, solver, start, data, throw=False)
    return Run(found.value, found.stats["num_steps"])


def ours(curve, start, data):
    return jaxcg.least_squares(curve.residuals, start, (data,), lower=curve.lower)


def ours_batched(curve, start, data, **options):
    fun = jaxcg.SumOfSquares(curve.residuals)
    return jaxcg.minimize_batch(
        fun, start, (data,), in_axes=(None, 0), lower=curve.lower, **options
    )


def timed_compile(function, data):
    jax.clear_caches()
    start = time.perf_counter()
    return compiled(function, data), time.perf_counter() - start


def one_batch(curve, count, dtype):
    """The cells of a row, and its ratios."""
    start, data = curve.batch(count, dtype)
    data = jax.device_put(data)
    peer, peer_compile = timed_compile(jax.vmap(functools.partial(theirs, curve, start)), data)
    mine, my_compile = timed_compile(jax.vmap(functools.partial(ours, curve, start)), data)
    result, x = jax.device_get((mine(data), peer(data).x))
    times = race({"peer": lambda: peer(data), "mine": lambda: mine(data)}, 3)

    with jax.enable_x64(True):
        value_at = jax.vmap(jaxcg.SumOfSquares(curve.residuals))
        my_value, value = (np.asarray(value_at(np.array(x, float), data)) for x in (result.x, x))
    feasible = True if curve.lower is None else np.all(np.asarray(x) >= curve.lower, 1)
    margin = 1 + TOLERANCES[dtype]
    cells = [
        len(start),
        int(result.success.sum()),
        f"{np.median(result.gradient_evaluations):.0f}",
        f"{np.sum(value > my_value * margin)}, {np.sum(feasible & (my_value > value * margin))}",
        f"{1e3 * times['peer']:.0f} ms",
    ]
    return cells, [times["mine"] / times["peer"], my_compile / peer_compile]


def batch(dtype, count=2048):
    with jax.enable_x64(dtype == "float64"):
        fits = curves.TUNED | curves.HELD_OUT
        rows = {name: one_batch(curve, count, dtype) for name, curve in fits.items()}
    mean = np.exp(np.log([ratios for _, ratios in rows.values()]).mean(0))
    rows["geometric mean"] = [""] * 5, mean
    lines = [
        [name, *cells, *(f"{r:.2f}" for r in ratios)] for name, (cells, ratios) in rows.items()
    ]
    header = ["n", "succeed", "evaluations", "lower, higher", "peer", "time", "compile"]
    return [f"{count:,} fits in {dtype}", *header], lines


def stragglers(count=10**6):
    """One fit in a thousand follows Rosenbrock's valley, made narrow. The others' is wide."""
    residuals = lambda x, steepness: jax.numpy.stack([steepness * (x[1] - x[0] ** 2), 1 - x[0]])
    start = np.array([-1.2, 1.0])
    easy = np.random.default_rng(0).uniform(0.5, 2, count)
    mixed = np.where(np.arange(count) % 1000 == 0, 3e3, easy)
    solves = {
        "`least_squares`": lambda steepness: jaxcg.least_squares(residuals, start, (steepness,)),
        "`minimize`": lambda steepness: jaxcg.minimize(
            lambda x: jax.numpy.sum(residuals(x, steepness) ** 2), start
        ),
    }
    lines = []
    for name, solve in solves.items():
        with jax.enable_x64(True):
            program = compiled(jax.vmap(solve), easy)
            result = jax.device_get(program(mixed))
            runs = {"easy": easy, "mixed": mixed}
            times = race({key: functools.partial(program, one) for key, one in runs.items()}, 2)
        iterations = np.asarray(result.iterations)
        counts = f"{np.median(iterations):.0f}, {np.median(iterations[::1000]):.0f}"
        ratio = f"{times['mixed'] / times['easy']:.2f}"
        lines.append(
            [name, f"{np.mean(result.success):.2%}", counts, f"{times['easy']:.1f} s", ratio]
        )
    return [
        "a million",
        "succeed",
        "iterations: easy, hard",
        "all easy",
        "with the hard ones",
    ], lines


def million():
    """The peak of memory is that of the whole process, so this part comes first."""
    curve, lines = curves.TUNED["ringing"], []
    start, some = curve.batch(10_000, "float32")
    for repeats in (10, 100):
        data = jax.block_until_ready(jax.numpy.tile(some, (repeats, 1)))
        run = functools.partial(ours_batched, curve, start, data, progress=True)
        result = run()
        seconds = race({"": run}, 1)[""]
        held = data.nbytes + sum(leaf.nbytes for leaf in jax.tree.leaves(result))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        sizes = f"{held / 1e6:.0f} MB", f"{(peak - held) / 1e6:.0f} MB"
        lines.append([f"{len(data):,}", f"{result.success.mean():.2%}", f"{seconds:.1f} s", *sizes])
        del data, result, run
    return ["fits", "succeed", "time", "data and results", "the rest of the process"], lines


PARTS = {
    "million": million,
    "float32": functools.partial(batch, "float32"),
    "float64": functools.partial(batch, "float64"),
    "stragglers": stragglers,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(table.markdown(*PARTS[part]()), end="\n\n", flush=True)
