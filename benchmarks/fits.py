"""Batches of curve fits beside optimistix's Levenberg-Marquardt. Name some of batch, million.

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
from benchmarks.speed import SHARES, in_shares
from benchmarks.timing import compiled, race

jax.config.update("jax_enable_x64", True)


def theirs(curve, start, data):
    solver = optimistix.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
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


def one_batch(curve, count):
    """The cells of a row, and its three ratios."""
    start, data = curve.batch(count)
    data = jax.device_put(data)
    their_one = functools.partial(theirs, curve, start)
    peer, peer_compile = timed_compile(jax.vmap(their_one), data)
    mine, my_compile = timed_compile(jax.vmap(functools.partial(ours, curve, start)), data)
    runs = {"peer": lambda: peer(data), "mine": lambda: mine(data)}
    runs["batch"] = functools.partial(ours_batched, curve, start, data)
    runs["batch"]()
    for size in (None, 32):
        chunks = functools.partial(jax.lax.map, their_one, batch_size=size)
        runs[size] = functools.partial(in_shares, compiled(chunks, data[: count // SHARES]), [data])
    times = race(runs, 3)

    result, x = mine(data), peer(data).x
    value = jax.vmap(jaxcg.SumOfSquares(curve.residuals))(x, data)
    feasible = True if curve.lower is None else (x >= curve.lower).all(1)
    higher = int((feasible & (result.value > value * (1 + 1e-7))).sum())
    lower = int((value > result.value * (1 + 1e-7)).sum())
    cells = [
        len(start),
        int(result.success.sum()),
        f"{np.median(result.gradient_evaluations):.0f}",
        f"{lower}, {higher}",
        f"{1e3 * times['peer']:.0f} ms",
    ]
    chunked = times["batch"] / min(times[None], times[32])
    return cells, [times["mine"] / times["peer"], chunked, my_compile / peer_compile]


def batch(count=2048):
    lines = []
    for group in (curves.TUNED, curves.HELD_OUT):
        rows = {name: one_batch(curve, count) for name, curve in group.items()}
        mean = np.exp(np.log([ratios for _, ratios in rows.values()]).mean(0))
        rows["geometric mean"] = [""] * 5, mean
        lines += [
            [name, *cells, *(f"{r:.2f}" for r in ratios)] for name, (cells, ratios) in rows.items()
        ]
    header = [
        "n",
        "succeed",
        "Jacobians",
        "lower, higher",
        "peer",
        "`vmap`",
        "in threads",
        "compile",
    ]
    return [f"{count:,} fits", *header], lines


def million():
    """The peak of memory is that of the whole process, so this part comes first."""
    curve, lines = curves.TUNED["ringing"], []
    start, some = curve.batch(10_000)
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


PARTS = {"million": million, "batch": batch}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(table.markdown(*PARTS[part]()), end="\n\n", flush=True)
