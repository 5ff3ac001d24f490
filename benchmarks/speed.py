"""Time beside the peers. Name some of million, batch, small, compile and growth, or run all."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix

import jaxcg
from benchmarks import peers, table
from benchmarks.problems import GTOL
from benchmarks.timing import compiled, race, seconds, working_bytes

jax.config.update("jax_enable_x64", True)

RIVALS = {"optax_lbfgs": peers.optax_lbfgs} | peers.QUASI_NEWTON


def bowl(x, weights):
    return jnp.sum(weights * (x - 1) ** 2 / 2 + (x - 1) ** 4 / 4)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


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


def batches(count=2048):
    rng = np.random.default_rng(1)
    features, truth = rng.normal(size=(count, 100, 10)), rng.normal(size=(count, 10, 1))
    clean, zeros = (features @ truth)[..., 0], np.zeros((count, 10))
    cases = {
        "Rosenbrock starts": (rosenbrock, rng.uniform(-2, 2, (count, 10))),
        "logistic fits": (
            logistic,
            zeros,
            features,
            1.0 * (clean + rng.logistic(size=clean.shape) > 0),
        ),
        "robust regressions": (robust_fit, zeros, features, clean + rng.standard_t(2, clean.shape)),
    }
    return {name: (fun, *map(jnp.asarray, arrays)) for name, (fun, *arrays) in cases.items()}


def batch():
    lines = []
    for label, (fun, *arrays) in batches().items():
        runs = {
            "minimize_batch": lambda x0, *args, fun=fun: jaxcg.minimize_batch(
                fun, x0, args, gtol=GTOL
            ),
            "vmap of minimize": jax.vmap(functools.partial(ours, fun)),
        }
        for name, peer in RIVALS.items():
            one = functools.partial(theirs, peer, fun)
            runs[f"vmap of {name}"] = jax.vmap(one)
            runs[f"{name} in chunks of 32"] = lambda *a, one=one: jax.lax.map(
                lambda row: one(*row), a, batch_size=32
            )
        runs = {
            name: functools.partial(compiled(run, *arrays), *arrays) for name, run in runs.items()
        }
        solved, times = {}, {}
        for name, run in runs.items():  # a peer that fails on one problem runs for very long
            times[name] = seconds(
                lambda run=run, name=name, solved=solved: solved.setdefault(name, run().x)
            )
            grads = jax.vmap(jax.grad(fun))(solved[name], *arrays[1:])
            solved[name] = int((abs(grads) <= GTOL).all(1).sum())
        times |= race(
            {name: run for name, run in runs.items() if times[name] < 5 * min(times.values())}
        )
        best = min(times[f"vmap of {name}"] for name in RIVALS)
        lines += [
            [label, name, solved[name], f"{1e3 * times[name]:.0f}", f"{times[name] / best:.2f}"]
            for name in runs
        ]
    return ["2,048 problems", "solver", "solved", "ms", "/ fastest vmapped peer"], lines


def small():
    rng, lines = np.random.default_rng(2), []
    for label, (fun, *arrays) in batches(1).items():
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


def compile_time():
    def build(solve, leaves, size):
        fun = lambda x: jnp.sum(jnp.stack([bowl(leaf, 2.0 + i) for i, leaf in enumerate(x)]))
        return seconds(lambda: compiled(lambda x: solve(fun, x), [np.zeros(size)] * leaves))

    lines = []
    for leaves, size, rounds in (
        (1, 10, 3),
        (1, 10**6, 3),
        (10, 10, 1),
        (100, 10, 1),
        (1000, 10, 1),
    ):
        mine = min(build(ours, leaves, size) for _ in range(rounds))
        line = [leaves, size, f"{mine:.2f} s", "not run"]
        if leaves <= 100:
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
    "compile": compile_time,
    "growth": growth,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(table.markdown(*PARTS[part]()), end="\n\n", flush=True)
        jax.clear_caches()
