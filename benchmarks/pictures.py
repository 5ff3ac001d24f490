"""Draw the manual's picture of `jaxcg.plot`."""

import jax
from matplotlib import pyplot

import jaxcg
from benchmarks import table
from benchmarks.problems import rosenbrock

jax.config.update("jax_enable_x64", True)

if __name__ == "__main__":
    methods = {"plain CG": jaxcg.Method(), "conjugate descent": jaxcg.methods.conjugate_descent()}
    runs = {
        name: jaxcg.minimize(rosenbrock, [-1.2, 1], method=method, history=True)
        for name, method in methods.items()
    }
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    jaxcg.plot.convergence(runs, axes=left)
    jaxcg.plot.path(rosenbrock, [-1.2, 1], method=methods, axes=right)
    figure.savefig(table.FIGURES / "plot.png", dpi=100)
