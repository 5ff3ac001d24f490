"""Problems solved and evaluations spent on the bounded problems of CUTEst, beside L-BFGS-B.

Solved means a projected gradient of at most 1e-6 at a point inside the box. The moved starts are
about a tenth away, and have x and f in other units.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import cutest, peers, problems, table
from benchmarks.problems import BUDGET, GTOL, Run

jax.config.update("jax_enable_x64", True)

OURS = {"jaxcg": jaxcg.methods.automatic(kronecker=True), "jaxcg_plain": jaxcg.Method()}
BASELINE = "scipy_lbfgsb"
MOVED = cutest.MOVED


def projected(x, grad, lower, upper):
    return jnp.clip(grad, x - upper, x - lower)


def scipy_lbfgsb(fun, x0, lower, upper):
    return peers.HOST[BASELINE](fun, x0, GTOL, bounds=scipy.optimize.Bounds(lower, upper))


def jaxopt_lbfgsb(fun, x0, lower, upper, budget=BUDGET):
    solver = peers.jaxopt.LBFGSB(fun, maxiter=budget)

    def running(carry):
        x, state = carry
        slope = abs(projected(x, state.grad, lower, upper)).max()
        return (slope > GTOL) & (state.num_grad_eval < budget)

    step = lambda carry: tuple(solver.update(*carry, (lower, upper)))
    x, state = jax.lax.while_loop(running, step, (x0, solver.init_state(x0, (lower, upper))))
    return Run(x, state.num_grad_eval)


def measure(name, solvers):
    problem, box = problems.bounded_cutest()[name]
    in_units = lambda x, x_unit, f_unit: f_unit * problem.fun(x_unit * x)
    counted = peers.Counted(in_units)
    rows = {}
    for label in solvers:
        solver = label.removesuffix(MOVED)
        x0, units = cutest.move(problem) if label.endswith(MOVED) else (problem.x0, (1.0, 1.0))
        lower, upper = (np.asarray(side) / units[0] for side in box)
        x0 = np.clip(np.asarray(x0), lower, upper)
        counted.args = units
        if solver in OURS:
            options = {"method": OURS[solver], "gtol": GTOL, "max_iterations": BUDGET}
            options |= {"lower": lower, "upper": upper, "max_evaluations": 2 * BUDGET}
            run = problems.run_of(jaxcg.minimize(in_units, x0, units, **options))
        elif solver == BASELINE:
            run = scipy_lbfgsb(counted, x0, lower, upper)
        else:
            run = jax.jit(functools.partial(jaxopt_lbfgsb, problem.fun))(x0, lower, upper)
        x = np.asarray(run.x)
        inside = np.all((x >= lower) & (x <= upper))
        level = np.all(abs(projected(x, counted.both(x)[1], lower, upper)) <= GTOL)
        solved = inside and level and run.gradients <= BUDGET
        counts = {"gradients": int(run.gradients), "values": int(run.values)}
        rows[label] = {"n": x.size, "solved": int(solved), **counts}
    return rows


def main():
    options = table.arguments(__doc__)
    both_starts = [name + suffix for name in (*OURS, BASELINE) for suffix in ("", MOVED)]
    if options.fresh:
        table.forget("bounded", [name for name in both_starts if name.startswith("jaxcg")])
    names = problems.bounded_cutest()
    results = table.fill("bounded", names, both_starts, measure, options.jobs)
    small = lambda name, _: names[name][0].x0.size <= 300
    results |= table.fill("bounded", names, ["jaxopt_lbfgsb"], measure, options.jobs, small)
    lines = []
    for solver, rows in sorted(results.items(), key=lambda item: item[0].endswith(MOVED)):
        baseline = results[BASELINE + MOVED * solver.endswith(MOVED)]
        cells = [table.summary(rows, baseline, smallest) for smallest in (0, 301)]
        lines.append([solver, len(rows), *(f"{count}, {cost:.2f}" for count, cost in cells)])
    print(table.markdown(["solver", "run on", "solved, cost", "the same, n > 300"], lines))


if __name__ == "__main__":
    main()
