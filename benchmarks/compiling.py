"""Time to trace and compile, with no options. Name `first`, `leaves` or both."""

import functools
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import jobs, peers, table
from benchmarks.problems import GTOL
from benchmarks.timing import compiled, seconds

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

        ours, with_gtol, theirs = np.min([once(), once()], 0)
        lines.append([label, f"{ours:.1f} s", f"{ours / theirs:.2f}", f"{with_gtol / theirs:.2f}"])
        print(*lines[-1], file=sys.stderr)
    return ["trace and compile", "no options", "/ optax L-BFGS", "with a gtol, / optax"], lines


def leaves():
    def fun(x):
        return jnp.sum(
            jnp.stack([jnp.sum((2.0 + i) * (leaf - 1) ** 2) for i, leaf in enumerate(x)])
        )

    optimizer = jaxcg.conjugate_gradient(jaxcg.methods.automatic(), value_fn=fun)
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


if __name__ == "__main__":
    for part in sys.argv[1:] or ["first", "leaves"]:
        print(table.markdown(*globals()[part]()), end="\n\n", flush=True)
