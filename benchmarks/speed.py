"""Time beside the peers. Name some of million, batch, small, compile, leaves and growth."""

import functools
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix

import jaxcg
from benchmarks import peers, table
from benchmarks.problems import GTOL, Run, rosenbrock
from benchmarks.timing import compiled, race, seconds, working_bytes

jax.config.update("jax_enable_x64", True)

RIVALS = {"optax_lbfgs": peers.optax_lbfgs} | peers.QUASI_NEWTON
SHARES = 8


def bowl(x, weights):
    return jnp.sum(weights * (x - 1) ** 2 / 2 + (x - 1) ** 4 / 4)


def logistic(w, features, labels):
    return optax.sigmoid_binary_cross_entropy(features @ w, labels).mean() + 0.01 * w @ w / 2


def robust_fit(w, features, targets):
    return jnp.mean(jnp.sqrt(1 + (features @ w - targets) ** 2))


def ours(fun, x0, *args):
    return jaxcg.minimize(fun, x0, args, gtol=GTOL)


def theirs(peer, fun, x0, *args):
    return peer(lambda x: fun(x, *args), x0, GTOL)


def least_traffic(x, g, d, new, step, beta):
    """What an iteration must do besides evaluate: its inner products, and moving x and d."""
    return x + step * d, beta * d - new, new @ d, new @ new, new @ g


def million(n=10**6):
    lines, rng = [], np.random.default_rng(0)
    cases = {
        "w from 1 to 300, x0 = 0": (jnp.zeros(n), jnp.linspace(1, 300, n)),
        "w from 0.1 to 10, random x0": (jnp.array(rng.normal(size=n)), jnp.geomspace(0.1, 10, n)),
    }
    for label, (x0, weights) in cases.items():
        programs = {
            "jaxcg": compiled(functools.partial(ours, bowl), x0, weights),
            "optax": compiled(functools.partial(theirs, peers.optax_lbfgs, bowl), x0, weights),
        }
        counted = peers.Counted(functools.partial(bowl, weights=weights))
        counted.value(x0), counted.both(x0)
        runs = {name: functools.partial(program, x0, weights) for name, program in programs.items()}
        runs["cg_descent"] = functools.partial(peers.cg_descent, counted, x0, GTOL, memory=0)
        result, times = runs["jaxcg"](), race(runs, 2)
        assert result.success
        vectors = [x0 + i for i in range(4)]
        value, both = jax.jit(bowl), jax.jit(jax.value_and_grad(bowl))
        traffic = jax.jit(least_traffic, donate_argnums=(0, 2))

        def turn(vectors=vectors, traffic=traffic):
            vectors[0], vectors[2], *products = traffic(*vectors, 0.5, 0.5)
            return vectors, products

        parts = race(
            {
                "value": functools.partial(value, x0, weights),
                "both": functools.partial(both, x0, weights),
                "turn": turn,
            },
            30,
        )
        floor = (
            result.value_evaluations * parts["value"]
            + result.gradient_evaluations * parts["both"]
            + result.iterations * parts["turn"]
        )
        default = compiled(lambda x, w: jaxcg.minimize(bowl, x, (w,)), x0, weights)
        memory = [
            working_bytes(program) / x0.nbytes
            for program in (programs["jaxcg"], default, programs["optax"])
        ]
        ratios = [f"{times['jaxcg'] / t:.2f}" for t in (times["cg_descent"], times["optax"], floor)]
        lines.append([label, f"{times['jaxcg']:.2f} s", *ratios, *(f"{m:.1f}" for m in memory)])
    return [
        "a million variables",
        "time",
        "/ CG_DESCENT",
        "/ optax L-BFGS",
        "/ floor",
        "vectors",
        "with no gtol",
        "optax's",
    ], lines


def batches(count, seed=1, spread=1.0):
    """Problems of ten variables. `spread` widens the starts, or the scales of the features."""
    rng, zeros = np.random.default_rng(seed), np.zeros((count, 10))
    features, truth = rng.normal(size=(count, 100, 10)), rng.normal(size=(count, 10, 1))
    clean, scaled = (features @ truth)[..., 0], features * np.geomspace(1, spread, 10)
    starts = spread * rng.uniform(-2, 2, (count, 10))
    labels = 1.0 * (clean + rng.logistic(size=clean.shape) > 0)
    targets = clean + rng.standard_t(2, clean.shape)
    cases = {
        "Rosenbrock starts": (rosenbrock, starts),
        "logistic fits": (logistic, zeros, scaled, labels),
        "robust regressions": (robust_fit, zeros, scaled, targets),
    }
    return {name: (fun, *map(jnp.asarray, arrays)) for name, (fun, *arrays) in cases.items()}


def tuned_and_held_out(count):
    held_out = batches(count, seed=2027, spread=2.0)
    return batches(count) | {f"{name}, held out": case for name, case in held_out.items()}


def ours_batched(fun, x0, *args):
    return jaxcg.minimize_batch(fun, x0, args, gtol=GTOL)


def in_shares(program, arrays):
    """Call `program` on each share from a thread for each core, as `minimize_batch` does."""
    shares = zip(*(jnp.split(array, SHARES) for array in arrays), strict=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        parts = pool.map(lambda share: jax.block_until_ready(program(*share)).x, shares)
        return Run(jnp.concatenate(list(parts)), 0)


def batch_runs(fun, arrays):
    """Every way to solve the batch, as `{(solver, way): function}`."""

    def whole(solve):
        return functools.partial(compiled(solve, *arrays), *arrays)

    runs = {
        ("jaxcg", "chunked"): functools.partial(ours_batched, fun, *arrays),
        ("jaxcg", "under jit"): whole(functools.partial(ours_batched, fun)),
        ("jaxcg", "vmap"): whole(jax.vmap(functools.partial(ours, fun))),
    }
    runs["jaxcg", "chunked"]()
    share = [array[: len(array) // SHARES] for array in arrays]
    for name, peer in RIVALS.items():
        one = functools.partial(theirs, peer, fun)
        runs[name, "vmap"] = whole(jax.vmap(one))
        for size in (None, 32):
            chunks = functools.partial(jax.lax.map, lambda row, f=one: f(*row), batch_size=size)
            program = compiled(lambda *rows, chunks=chunks: chunks(rows), *share)
            runs[name, f"chunks of {size or 1}"] = functools.partial(in_shares, program, arrays)
    return runs


def batch(count=2048):
    lines = []
    for label, (fun, *arrays) in tuned_and_held_out(count).items():
        runs, times, solved = batch_runs(fun, arrays), {}, {}
        for key, run in runs.items():
            start = time.perf_counter()
            x = jax.block_until_ready(run().x)
            times[key] = time.perf_counter() - start
            solved[key] = int((abs(jax.vmap(jax.grad(fun))(x, *arrays[1:])) <= GTOL).all(1).sum())
        quick = 10 * min(times.values())  # a peer that fails on one problem runs for very long
        times |= race({key: run for key, run in runs.items() if times[key] < quick}, 7)
        vmapped = min(((name, "vmap") for name in RIVALS), key=times.get)
        chunked = min((key for key in runs if key[1].startswith("chunks")), key=times.get)
        mine = [key for key in runs if key[0] == "jaxcg"]
        lines.append(
            [
                label,
                min(solved[key] for key in mine),
                f"{vmapped[0]}: {1e3 * times[vmapped]:.0f} ms",
                *(f"{times[key] / times[vmapped]:.2f}" for key in mine),
                f"{times[chunked] / times[vmapped]:.2f} ({', '.join(chunked)})",
            ]
        )
        jax.clear_caches()
    ways = ["minimize_batch", "under jit", "vmap of minimize", "fastest chunked peer"]
    return [f"{count:,} problems", "solved", "fastest vmapped peer", *ways], lines


def small():
    rng, lines = np.random.default_rng(2), []
    for label, (fun, *arrays) in tuned_and_held_out(1).items():
        x0, *args = (array[0] for array in arrays)
        x0 = x0 + 0.1 * rng.normal(size=10)
        with_args = lambda x, args, fun=fun: fun(x, *args)
        runs = {"jaxcg": functools.partial(ours, fun, x0, *args)}
        for kind in (optimistix.BFGS, optimistix.LBFGS):
            solve = functools.partial(optimistix.minimise, max_steps=10**4, throw=False)
            runs[kind.__name__] = functools.partial(
                solve, with_args, kind(GTOL, GTOL), x0, tuple(args)
            )
        runs["jitted"] = functools.partial(
            jax.jit(functools.partial(theirs, peers.optax_lbfgs, fun)), x0, *args
        )
        times = race(runs, 200)
        best = min(times["BFGS"], times["LBFGS"])
        lines.append(
            [label, *(f"{1e6 * t:.0f}" for t in times.values()), f"{times['jaxcg'] / best:.2f}"]
        )
    return [
        "one call, µs",
        "jaxcg",
        "optimistix BFGS",
        "optimistix L-BFGS",
        "optax L-BFGS inside jit",
        "/ optimistix",
    ], lines


def compile_time(cases):
    def build(solve, leaves, size):
        fun = lambda x: jnp.sum(jnp.stack([bowl(leaf, 2.0 + i) for i, leaf in enumerate(x)]))
        return seconds(lambda: compiled(lambda x: solve(fun, x), [np.zeros(size)] * leaves))

    lines = []
    for leaves, size in cases:
        rounds = 3 if leaves == 1 else 1
        mine = min(build(ours, leaves, size) for _ in range(rounds))
        line = [leaves, size, f"{mine:.2f} s", "not run"]
        if leaves <= 100:  # at 1,000, optax takes over 15 minutes and 17 GB
            peer = functools.partial(theirs, peers.optax_lbfgs)
            line[-1] = f"{mine / min(build(peer, leaves, size) for _ in range(rounds)):.2f}"
        lines.append(line)
    return ["leaves", "size of each", "trace and compile", "/ optax L-BFGS"], lines


def growth():
    def by_size(n):
        args = jnp.zeros(n), jnp.linspace(1, 300, n)
        return compiled(
            lambda x, w: jaxcg.minimize(bowl, x, (w,), gtol=0, max_iterations=20), *args
        ), args

    def by_count(count):
        fun, *args = batches(count)["logistic fits"]
        return compiled(lambda x, *a: jaxcg.minimize_batch(fun, x, a, gtol=GTOL), *args), args

    lines = []
    for label, make, sizes in (
        ("variables", by_size, (10**5, 10**6, 10**7)),
        ("problems", by_count, (2000, 20_000)),
    ):
        programs = {size: make(size) for size in sizes}
        times = race(
            {size: functools.partial(program, *args) for size, (program, args) in programs.items()}
        )
        for a, b in zip(sizes, sizes[1:], strict=False):
            memory = working_bytes(programs[b][0]) / working_bytes(programs[a][0])
            lines.append([f"{a:,} to {b:,} {label}", f"{times[b] / times[a]:.1f}", f"{memory:.1f}"])
    return ["growth", "time", "working memory"], lines


PARTS = {
    "million": million,
    "batch": batch,
    "small": small,
    "compile": functools.partial(compile_time, [(1, 10), (1, 10**6), (10, 10)]),
    "leaves": functools.partial(compile_time, [(1, 10), (10, 10), (100, 10), (1000, 10)]),
    "growth": growth,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(table.markdown(*PARTS[part]()), end="\n\n", flush=True)
        jax.clear_caches()
