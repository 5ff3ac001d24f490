"""Problems solved and evaluations spent on CUTEst, beside the peers.

The solver was tuned from the standard starts. So each problem of at most 1,000 variables that
CG_DESCENT solves is also run from a random nearby start, with x and f in other units.
"""

import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxcg
from benchmarks import peers, problems, table
from benchmarks.problems import BUDGET, GTOL, Problem

jax.config.update("jax_enable_x64", True)

OURS = {"jaxcg": jaxcg.methods.automatic(kronecker=True), "jaxcg_plain": jaxcg.Method()}
BASELINES = ["cg_descent_m0", "cg_descent_m11"]
MOVED = "_moved"
LARGEST_MOVED = 1000
SEED = 1  # after tuning on the moved starts, change it and drop their rows


def move(problem):
    """A start about a tenth away, and units for x and f within a factor of ten."""
    rng = np.random.default_rng([SEED, zlib.crc32(problem.name.encode())])
    x_unit, f_unit = 10 ** rng.uniform(-1, 1, 2)
    noise = 0.1 * rng.normal(size=problem.x0.shape) * np.where(problem.x0 == 0, 1, problem.x0)
    return (problem.x0 + noise) / x_unit, (float(x_unit), float(f_unit))


def measure(name, solvers):
    standard = problems.cutest()[name]
    in_units = lambda x, x_unit, f_unit: f_unit * standard.fun(x_unit * x)
    starts = {"": (standard.x0, (1.0, 1.0)), MOVED: move(standard)}
    moved = Problem(name, lambda x: in_units(x, *starts[MOVED][1]), starts[MOVED][0])
    rows = {}
    for label in solvers:
        solver, variant = label.removesuffix(MOVED), MOVED if label.endswith(MOVED) else ""
        problem = moved if variant else standard
        if solver in OURS:
            x0, units = starts[variant]
            run = problems.run_of(
                jaxcg.minimize(
                    in_units,
                    jnp.asarray(x0),
                    units,
                    method=OURS[solver],
                    gtol=GTOL,
                    max_iterations=BUDGET,
                )
            )
        elif solver in peers.HOST:
            run = peers.HOST[solver](problem.fun, problem.x0, GTOL)
        else:
            run = jax.jit(functools.partial(peers.JAX[solver], problem.fun, gtol=GTOL))(problem.x0)
        rows[label] = problems.row(problem, run)
    return rows


def report(results, solvers, suffix=""):
    m0, m11 = (results[name + suffix] for name in BASELINES)
    lines = []
    for solver in solvers:
        rows = results[solver + suffix]
        (solved, cost), (large, large_cost) = table.summary(rows, m0), table.summary(rows, m0, 50)
        lines.append(
            [
                solver,
                solved,
                f"{cost:.2f}",
                large,
                f"{large_cost:.2f}",
                f"{table.summary(rows, m11)[1]:.2f}",
            ]
        )
    header = ["solver", "solved", "cost", "solved, n >= 50", "cost, n >= 50", "cost against m11"]
    print(table.markdown(header, sorted(lines, key=lambda line: -line[1])), end="\n\n")


def main():
    options = table.arguments(__doc__)
    standard, moved = [*OURS, *peers.HOST, *peers.JAX], [*OURS, *BASELINES]
    if options.fresh:
        table.forget("cutest", [*OURS, *(name + MOVED for name in OURS)])
    stored = table.fill("cutest", problems.cutest(), BASELINES, measure, options.jobs)
    movable = [
        name
        for name, problem in problems.cutest().items()
        if problem.x0.size <= LARGEST_MOVED
        and any(stored[peer][name]["solved"] for peer in BASELINES)
    ]
    solvers = standard + [name + MOVED for name in moved]
    wanted = lambda name, solver: name in movable or not solver.endswith(MOVED)
    results = table.fill("cutest", problems.cutest(), solvers, measure, options.jobs, wanted)
    report(results, standard)
    print(f"{len(movable)} problems from moved starts, in other units:\n")
    report(results, moved, MOVED)
    figure, axes = pyplot.subplots(figsize=(7.5, 4), layout="constrained")
    table.draw_profile(axes, {solver: results[solver] for solver in standard}, table.cost)
    axes.set_title("CUTEst: gradient evaluations plus half of the value-only ones")
    figure.legend(loc="outside right center")
    figure.savefig(table.FIGURES / "cutest.png", dpi=110)


if __name__ == "__main__":
    main()
