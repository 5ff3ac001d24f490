"""The comparison in Section 5 of Sellami, Belloufi and Chaib, with the paper's settings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxcg
from benchmarks import sellami_problems, table
from benchmarks.problems import BUDGET
from benchmarks.timing import race
from jaxcg import methods

jax.config.update("jax_enable_x64", True)

METHODS = {
    "PRP": methods.sellami_prp(),
    "PRP+": methods.sellami_prp_plus(),
    "NDCG strong": methods.sellami_ndcg_strong(),
    "NDCG weak": methods.sellami_ndcg_weak(),
}
MEASURES = {
    "iterations": lambda row: row["iterations"],
    "evaluations": table.cost,
    "time": lambda row: row["seconds"],
}


def chosen(index):
    """The four methods as one, so that they share a compiled program. Weak Wolfe is c3 = ∞."""
    all_four = list(METHODS.values())
    model = all_four[0].line_search
    bounds = [
        np.inf if isinstance(m.line_search, jaxcg.linesearch.WeakWolfe) else model.c2
        for m in all_four
    ]
    search = jaxcg.linesearch.GeneralizedWolfe(c3=jnp.array(bounds)[index], **vars(model))
    return jaxcg.Method(
        lambda p: jnp.stack([m.beta(p) for m in all_four])[index], search, all_four[0].restart
    )


def measure(label, solvers):
    name, n = label.split()
    problem = sellami_problems.problem(name, int(n))

    @jax.jit
    def solve(index, x0):
        result = jaxcg.minimize(
            problem.fun, x0, method=chosen(index), gtol=1e-5, max_iterations=BUDGET, history=True
        )
        return {
            "solved": result.success,
            "gradients": result.gradient_evaluations,
            "values": result.value_evaluations,
            "iterations": result.iterations,
            "uphill": jnp.sum(result.history.restart_reason == jaxcg.restart.Reason.UPHILL),
        }

    runs = {
        solver: functools.partial(solve, list(METHODS).index(solver), problem.x0)
        for solver in solvers
    }
    rows = {solver: {"n": n} | jax.tree.map(int, run()) for solver, run in runs.items()}
    times = race({solver: run for solver, run in runs.items() if rows[solver]["solved"]})
    return {
        solver: row | {"seconds": f"{times.get(solver, 0):.3g}"} for solver, row in rows.items()
    }


def main():
    options = table.arguments(__doc__)
    if options.fresh:
        table.forget("sellami", METHODS)
    labels = [
        f"{name} {n}" for name, (_, _, sizes) in sellami_problems.DEFINITIONS.items() for n in sizes
    ]
    results = table.fill("sellami", labels, list(METHODS), measure, options.jobs)
    common = [label for label in labels if all(rows[label]["solved"] for rows in results.values())]
    lines = []
    for solver, rows in results.items():
        ratios = [[of(rows[p]) / of(results["PRP"][p]) for p in common] for of in MEASURES.values()]
        solved, uphill = (
            sum(row[key] > 0 for row in rows.values()) for key in ("solved", "uphill")
        )
        lines.append(
            [solver, solved, *(f"{mean:.2f}" for mean in np.exp(np.log(ratios).mean(1))), uphill]
        )
    print(
        table.markdown(
            ["method", f"solved of {len(labels)}", *MEASURES, "runs with an uphill direction"],
            lines,
        )
    )
    print(f"All solve {len(common)}. Not identified:", *sellami_problems.UNIDENTIFIED)
    figure, panels = pyplot.subplots(1, 3, figsize=(10, 3.3), layout="constrained", sharey=True)
    for axes, (title, of) in zip(panels, MEASURES.items(), strict=True):
        table.draw_profile(axes, results, of, limit=16)
        axes.set_title(title)
    panels[0].legend(loc="lower right")
    figure.savefig(table.FIGURES / "sellami.png", dpi=100)


if __name__ == "__main__":
    main()
