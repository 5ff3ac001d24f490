"""Time to trace and compile, with no options. Name some of first, leaves, loop, warm."""

import functools
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxcg
from benchmarks import jobs, peers, table
from benchmarks.problems import GTOL
from benchmarks.timing import compiled, race, seconds

jax.config.update("jax_enable_x64", True)


def one_leaf():
    return lambda x: jnp.sum((x - 1) ** 2 + (x - 1) ** 4 / 4), np.zeros(10)


def deep_network():
    inputs = np.random.default_rng(0).normal(size=(32, 4))
    return lambda p: jnp.mean((jobs.network(p, inputs) - inputs) ** 2), jobs.layers([4] * 51)


def lotka_volterra():
    def rates(_, y, p):
        return y * jnp.stack([p[0] - p[1] * y[1], p[2] * y[0] - p[3]])

    def loss(p):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            t0=0,
            t1=10,
            dt0=0.1,
            y0=jnp.array([2.0, 1.0]),
            args=p,
            saveat=diffrax.SaveAt(ts=np.linspace(0, 10, 40)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        )
        return jnp.mean((solution.ys - 1) ** 2)

    return loss, np.ones(4)


def cold(function, *args):
    jax.clear_caches()
    return seconds(lambda: compiled(function, *args))


def first():
    cases = {
        "one leaf": one_leaf,
        "a network of 100 leaves": deep_network,
        "a physics-informed network": jobs.physics_network,
        "a diffrax fit": lotka_volterra,
    }
    lines = []
    for label, make in cases.items():

        def once(make=make):
            fun, x0 = make()
            packed, vector = jobs.flat(fun, x0)
            return [
                cold(lambda x: jaxcg.minimize(fun, x), x0),
                cold(lambda x: jaxcg.minimize(fun, x, gtol=GTOL), x0),
                cold(lambda x: peers.optax_lbfgs(packed, x, GTOL), vector),
            ]

        ours, with_gtol, theirs = np.min([once(), once(), once()], 0)
        lines.append([label, f"{ours:.1f} s", f"{ours / theirs:.2f}", f"{with_gtol / theirs:.2f}"])
        print(*lines[-1], file=sys.stderr)
    return ["trace and compile", "no options", "/ optax L-BFGS", "with a gtol, / optax"], lines


def leaves():
    def fun(x):
        return jnp.sum(
            jnp.stack([jnp.sum((2.0 + i) * (leaf - 1) ** 2) for i, leaf in enumerate(x)])
        )

    optimizer = jaxcg.optimizer(value_fn=fun)
    lines = []
    for count in (100, 1000):
        x0 = [np.zeros(10)] * count
        times = [
            cold(jax.value_and_grad(fun), x0),
            cold(functools.partial(jaxcg.minimize, fun), x0),
            cold(optimizer.update, x0, jax.eval_shape(optimizer.init, x0), x0),
        ]
        lines.append([f"{count:,}", *(f"{time:.1f} s" for time in times)])
    return ["leaves", "value_and_grad alone", "minimize", "an optax update"], lines


def decay(p, times, data, penalty):
    return jnp.mean((p[0] * jnp.exp(-times / p[1]) + p[2] - data) ** 2) + penalty * p[2] ** 2


def loop(count=100):
    """Fits in a Python loop, each a new `lambda` over new data and a new float."""
    rng, times, start = np.random.default_rng(0), np.linspace(0, 50, 40), np.array([4.0, 8, 0])
    sets = 5 * np.exp(-times / 10) + 1 + 0.05 * rng.normal(size=(count, 40))

    def by_scipy(fun):
        both = jax.jit(jax.value_and_grad(fun))
        return scipy.optimize.minimize(both, start, jac=True, method="BFGS").x

    def by_optimistix(fun):
        solver = optimistix.BFGS(1e-8, 1e-8)
        return optimistix.minimise(lambda p, _: fun(p), solver, jnp.array(start), throw=False).value

    solvers = {
        "jaxcg": lambda fun: jaxcg.minimize(fun, start).x,
        "SciPy's BFGS, with a `jit` for each": by_scipy,
        "optimistix's BFGS": by_optimistix,
    }
    taken, answers = {}, {}
    for name, solve in solvers.items():
        jax.clear_caches()
        funs = [
            lambda p, data=data, penalty=i / 1e4: decay(p, times, data, penalty)
            for i, data in enumerate(sets)
        ]
        taken[name] = seconds(lambda n=name, s=solve, f=funs: answers.setdefault(n, [*map(s, f)]))
        np.testing.assert_allclose(answers[name], answers["jaxcg"], rtol=1e-3)
    lines = [[name, f"{t:.1f} s", f"{t / taken['jaxcg']:.1f}"] for name, t in taken.items()]
    return [f"{count} fits in a loop", "time", "/ jaxcg"], lines


def warm():
    """A call that compiles nothing and takes no step, beside the objective's own trace."""
    times = np.linspace(0, 50, 40)
    curve = lambda p: decay(p, times, times / 50, 0.1)
    table = np.ones(10**7)
    layers = jobs.layers([4, 16, 16, 4])
    rectified = lambda p: sum(jnp.sum(jax.nn.relu(w + b[None]) ** 2) for w, b in p)
    cases = {
        "a curve fit": (curve, np.ones(3)),
        "the same, jitted": (jax.jit(curve), np.ones(3)),
        "a physics-informed network": jobs.physics_network(),
        "three `relu` layers, which have a custom rule": (rectified, layers),
        "an 80 MB NumPy array": (lambda p: jnp.sum((p - jnp.asarray(table)[:3]) ** 2), np.ones(3)),
    }
    lines = []
    for label, (fun, x0) in cases.items():
        runs = {
            "call": functools.partial(jaxcg.minimize, fun, x0, max_evaluations=1),
            "trace": lambda fun=fun, x0=x0: jax.make_jaxpr(lambda x: fun(x))(x0) and None,
        }
        runs["call"]()
        lines.append([label, *(f"{1e3 * t:.1f} ms" for t in race(runs, 20).values())])
    lines.append(["a copy of that array", f"{1e3 * race({'': table.copy}, 20)['']:.1f} ms", ""])
    return ["objective", "a warm call", "its own trace"], lines


if __name__ == "__main__":
    for part in sys.argv[1:] or ["first", "leaves", "loop", "warm"]:
        print(table.markdown(*globals()[part]()), end="\n\n", flush=True)
