"""Time beside the peers. Name some of million, batch, small, memory, bounded, growth."""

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
import scipy.optimize

import jaxcg
from benchmarks import peers, table
from benchmarks.bounded import jaxopt_lbfgsb, scipy_lbfgsb
from benchmarks.problems import GTOL, Run, rosenbrock
from benchmarks.timing import compiled, race, seconds, time_of_passes, working_bytes

jax.config.update("jax_enable_x64", True)

RIVALS = {"optax_lbfgs": peers.optax_lbfgs} | peers.QUASI_NEWTON
SHARES = 8
PLAIN = jaxcg.Method()


def bowl(x, weights):
    return jnp.sum(weights * (x - 1) ** 2 / 2 + (x - 1) ** 4 / 4)


def logistic(w, features, labels):
    return optax.sigmoid_binary_cross_entropy(features @ w, labels).mean() + 0.01 * w @ w / 2


def robust_fit(w, features, targets):
    return jnp.mean(jnp.sqrt(1 + (features @ w - targets) ** 2))


def ours(fun, x0, *args, **options):
    return jaxcg.minimize(fun, x0, args, gtol=GTOL, **options)


def theirs(peer, fun, x0, *args):
    return peer(lambda x: fun(x, *args), x0, GTOL)


def million(n=10**6):
    lines, rng = [], np.random.default_rng(0)
    cases = {
        "w from 1 to 300, x0 = 0": (jnp.zeros(n), jnp.linspace(1, 300, n)),
        "w from 0.1 to 10, random x0": (jnp.array(rng.normal(size=n)), jnp.geomspace(0.1, 10, n)),
    }
    for label, (x0, weights) in cases.items():
        programs = {
            "jaxcg": compiled(functools.partial(ours, bowl, method=PLAIN), x0, weights),
            "optax": compiled(functools.partial(theirs, peers.optax_lbfgs, bowl), x0, weights),
        }
        counted = peers.Counted(functools.partial(bowl, weights=weights))
        counted.value(x0), counted.both(x0)
        runs = {name: functools.partial(program, x0, weights) for name, program in programs.items()}
        runs["cg_descent"] = functools.partial(peers.cg_descent, counted, x0, GTOL, memory=0)
        result, times = runs["jaxcg"](), race(runs, 2)
        assert result.success
        floor = time_of_passes(bowl, x0, weights, result)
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


def decay(p, times, data):
    return jnp.mean((p[0] * jnp.exp(-times / p[1]) + p[2] - data) ** 2)


def of_every_size(count):
    """Fits of 3 to 50 variables, some badly scaled."""
    rng = np.random.default_rng(3)
    times = np.tile(np.linspace(0, 50, 40), (count, 1))
    truth = rng.uniform(0.5, 2, (3, count, 1)) * np.array([5, 10, 1])[:, None, None]
    data = truth[0] * np.exp(-times / truth[1]) + truth[2] + 0.05 * rng.normal(size=times.shape)
    cases = {"decays of 3 variables": (decay, np.tile([4.0, 8, 0], (count, 1)), times, data)}
    for n, spread in ((20, 100), (50, 1)):
        features = rng.normal(size=(count, 200, n))
        labels = 1.0 * (
            (features @ rng.normal(size=(count, n, 1)))[..., 0] / 3
            > rng.logistic(size=(count, 200))
        )
        label = f"logistic fits of {n}" + ", badly scaled" * (spread > 1)
        cases[label] = (
            logistic,
            np.zeros((count, n)),
            features * np.geomspace(1, spread, n),
            labels,
        )
    found = {name: (fun, *map(jnp.asarray, arrays)) for name, (fun, *arrays) in cases.items()}
    return batches(count) | found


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
        ("jaxcg", "vmap"): whole(jax.vmap(functools.partial(ours, fun))),
    }
    runs["jaxcg", "chunked"]()
    share = [array[: len(array) // SHARES] for array in arrays]
    for name, peer in RIVALS.items():
        one = functools.partial(theirs, peer, fun)
        runs[name, "vmap"] = whole(jax.vmap(one))
        for size in (None, 32) if name.startswith("optimistix") else (32,):
            chunks = functools.partial(jax.lax.map, lambda row, f=one: f(*row), batch_size=size)
            program = compiled(lambda *rows, chunks=chunks: chunks(rows), *share)
            runs[name, f"chunks of {size or 1}"] = functools.partial(in_shares, program, arrays)
    return runs


def batch(count=2048):
    peers.BUDGET = 1000  # a peer that fails on one problem would hold up its whole batch
    lines = []
    for label, (fun, *arrays) in of_every_size(count).items():
        runs, times, solved = batch_runs(fun, arrays), {}, {}
        for key, run in runs.items():
            start = time.perf_counter()
            x = jax.block_until_ready(run().x)
            times[key] = time.perf_counter() - start
            solved[key] = int((abs(jax.vmap(jax.grad(fun))(x, *arrays[1:])) <= GTOL).all(1).sum())
        quick = 5 * min(times.values())  # a peer that fails on one problem runs for very long
        times |= race({key: run for key, run in runs.items() if times[key] < quick}, 3)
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
        print(*lines[-1], file=sys.stderr)
        jax.clear_caches()
    ways = ["minimize_batch", "jit(vmap(minimize))", "fastest chunked peer"]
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


def memory():
    """What the default chooses for a cheap objective, and XLA's working memory."""
    lines = []
    for label, shape, options in (
        ("ten million variables", (10**7,), {}),
        ("a million variables, with bounds", (10**6,), {"lower": 0.0}),
        ("vmap over 20,000 problems of 200", (20_000, 200), {}),
        ("vmap over 20,000 problems of 100", (20_000, 100), {}),
    ):
        x = jax.ShapeDtypeStruct(shape, float)
        solve = lambda x, w, options=options: jaxcg.minimize(bowl, x, (w,), **options)
        program = compiled(jax.vmap(solve) if len(shape) > 1 else solve, x, x)
        lines.append([label, f"{working_bytes(program) / 8 / np.prod(shape):.1f}"])
    return ["no options", "vectors for each problem"], lines


def bounded(n=10**6, count=2048):
    rng = np.random.default_rng(0)
    weights, targets = jnp.geomspace(0.1, 10, n), jnp.array(rng.uniform(-1, 2, n))
    fun = lambda x, w, c: bowl(x - c + 1, w) + jnp.sum(jnp.diff(x) ** 2) / 100
    x0 = jnp.ones(n)
    program = compiled(functools.partial(ours, fun, lower=0.0), x0, weights, targets)
    counted = peers.Counted(fun)
    counted.args = weights, targets
    counted.both(np.ones(n))
    result = program(x0, weights, targets)
    assert result.success
    mine = race({"": lambda: program(x0, weights, targets)}, 2)[""]
    peer = seconds(lambda: scipy_lbfgsb(counted, x0, 0.0, np.inf).x)
    label = f"a million variables, {(result.x == 0).mean():.0%} on a bound"
    vectors = f"{working_bytes(program) / x0.nbytes:.1f} vectors"
    lines = [[label, f"{mine:.2f} s", f"{mine / peer:.2f} of SciPy's L-BFGS-B", vectors]]

    matrices, b = rng.uniform(size=(count, 50, 25)), rng.normal(size=(count, 50)) + 1
    zeros = np.array([scipy.optimize.nnls(*pair)[0] == 0 for pair in zip(matrices, b, strict=True)])
    squares = lambda x, matrix, b: jnp.sum((matrix @ x - b) ** 2) / 2
    box = jnp.zeros(25), jnp.full(25, jnp.inf)
    solvers = {
        "jaxcg": lambda *data: ours(squares, box[0], *data, lower=0.0).x,
        "jaxopt": lambda *data: jaxopt_lbfgsb(lambda x: squares(x, *data), box[0], *box, 500).x,
    }
    runs = {
        name: functools.partial(compiled(jax.vmap(f), matrices, b), matrices, b)
        for name, f in solvers.items()
    }
    same = ((runs["jaxcg"]() == 0) == zeros).all(1).sum()
    times = race(runs, 1)
    ratio = f"{times['jaxcg'] / times['jaxopt']:.3f} of jaxopt's `LBFGSB`"
    lines.append(
        [
            f"{count:,} non-negative fits under `vmap`",
            f"{times['jaxcg']:.2f} s",
            ratio,
            f"{same:,} with the zeros of `nnls`",
        ]
    )
    return ["with bounds", "time", "ratio", ""], lines


PARTS = {
    "million": million,
    "batch": batch,
    "small": small,
    "memory": memory,
    "bounded": bounded,
    "growth": growth,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(table.markdown(*PARTS[part]()), end="\n\n", flush=True)
        jax.clear_caches()
