"""Every rule, every paper's method, and a map of the three-parameter family.

They run on the CUTEst problems of at most 50 variables. Costs are against the counts that
`benchmarks.cutest` has stored for CG_DESCENT with memory 0.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from matplotlib import colors, pyplot

import jaxcg
from benchmarks import problems, table
from benchmarks.problems import BUDGET, GTOL
from benchmarks.timing import compiled
from jaxcg import beta, linesearch, methods, restart

jax.config.update("jax_enable_x64", True)

LARGEST = 50
GROUP = 13  # problems to a compiled program
TOO_DEAR = "VESUVI"  # three fits to a thousand points, which would double the time of the sweep
LAMS, GRID = (0, 0.5, 1), (0, 1 / 3, 2 / 3, 1)
PLANE = [(mu, omega) for mu in GRID for omega in GRID if mu + omega <= 1]
RULES = [
    beta.Adaptive(), beta.HagerZhang(), beta.Minimal(), beta.PolakRibierePlus(), beta.HuStorey(),
    beta.GilbertNocedal(), beta.DaiYuanHybrid(), beta.GrowthBounded(beta.DaiYuan()),
]  # fmt: skip
RESTARTS = {"Powell": 0.2, "no restart": np.inf}


def member(lam, mu, omega):
    return f"{lam:.2f} {mu:.2f} {omega:.2f}"


CHOICES = {type(rule).__name__: (i, 0, 0, 0) for i, rule in enumerate(RULES)}
CHOICES |= {member(lam, *at): (len(RULES), lam, *at) for lam in LAMS for at in PLANE}
SWEEP = {
    f"{name}/{kind}": (*numbers, xi)
    for name, numbers in CHOICES.items()
    for kind, xi in RESTARTS.items()
}


def swept(rule, lam, mu, omega, xi):
    rules = [*RULES, beta.ThreeParameter(lam, mu, omega)]
    either = lambda p: jnp.stack([one(p) for one in rules])[rule.astype(int)]
    return jaxcg.Method(either, linesearch.StrongWolfe(c2=0.1), restart.Powell(xi))


@functools.cache
def chosen():
    small = [problem for problem in problems.cutest().values() if problem.x0.size <= LARGEST]
    return [problem for problem in small if not problem.name.startswith(TOO_DEAR)]


@functools.lru_cache(maxsize=1)
def program(paper, number):
    """One program for a group of problems: padding x with zeros changes no iterate."""
    group = chosen()[number * GROUP : (number + 1) * GROUP]
    width = max(problem.x0.size for problem in group)
    branches = [lambda x, p=p: p.fun(x[: p.x0.size]) for p in group]

    def solve(method, x0, index):
        result = jaxcg.minimize(
            lambda x: lax.switch(index, branches, x),
            x0,
            method=method,
            gtol=GTOL,
            max_iterations=BUDGET,
            max_evaluations=2 * BUDGET,
        )
        solved = result.success & (result.gradient_evaluations <= BUDGET)
        return jnp.stack([solved, result.gradient_evaluations, result.value_evaluations])

    def solve_all(x0, index):
        if paper:
            return solve(getattr(methods, paper)(), x0, index)[None]
        return jax.vmap(lambda numbers: solve(swept(*numbers), x0, index))(
            jnp.array(list(SWEEP.values()))
        )

    return compiled(solve_all, np.zeros(width), 0), width


def measure(paper, name, _solvers):
    number, index = divmod([problem.name for problem in chosen()].index(name), GROUP)
    (solve, width), x0 = program(paper, number), problems.cutest()[name].x0
    n = x0.size
    counts = solve(np.pad(np.asarray(x0), (0, width - n)), index).tolist()
    rows = [
        {"n": n, "solved": solved, "gradients": gradients, "values": values}
        for solved, gradients, values in counts
    ]
    return dict(zip([paper] if paper else SWEEP, rows, strict=True))


def draw(scores):
    figure, panels = pyplot.subplots(
        2, 3, figsize=(9.5, 6), layout="constrained", sharex=True, sharey=True
    )
    for (kind, lam), axes in zip(itertools.product(RESTARTS, LAMS), panels.flat, strict=True):
        solved, costs = np.transpose([scores[f"{member(lam, *at)}/{kind}"] for at in PLANE])
        dots = axes.scatter(
            *np.transpose(PLANE), 900, costs, marker="s", cmap="YlOrRd", norm=colors.LogNorm(0.8, 8)
        )
        for at, count, cost in zip(PLANE, solved, costs, strict=True):
            axes.text(
                *at,
                f"{count:.0f}\n{cost:.2f}",
                ha="center",
                va="center",
                fontsize=9,
                color="white" if cost > 3 else "black",
            )
        axes.set(
            title=f"λ = {lam}, {kind}", xlim=(-0.2, 1.2), ylim=(-0.2, 1.2), xlabel="μ", ylabel="ω"
        )
        axes.label_outer()
    figure.colorbar(dots, ax=panels, label="cost", ticks=[1, 2, 4, 8], format="%g").minorticks_off()
    figure.suptitle("The three-parameter family: problems solved, and cost")
    figure.savefig(table.FIGURES / "family.png", dpi=100)


def main():
    options = table.arguments(__doc__)
    if options.fresh:
        table.forget("family", [*SWEEP, *methods.__all__])
    names = [problem.name for problem in chosen()]
    results = table.fill(
        "family", names, list(SWEEP), functools.partial(measure, None), options.jobs
    )
    for paper in methods.__all__:
        results |= table.fill(
            "family", names, [paper], functools.partial(measure, paper), options.jobs
        )
    stored = table.read("cutest")
    results |= {
        solver: {name: stored[solver][name] for name in names}
        for solver in ("jaxcg_plain", "cg_descent_m0")
    }
    scores = {
        solver: table.summary(rows, results["cg_descent_m0"]) for solver, rows in results.items()
    }
    shown = {solver: f"{solved}, {cost:.2f}" for solver, (solved, cost) in scores.items()}
    lines = [[name, *(shown[f"{name}/{kind}"] for kind in RESTARTS)] for name in CHOICES]
    print(table.markdown([f"solved of {len(names)}, cost", *RESTARTS], lines), end="\n\n")
    print(
        table.markdown(
            ["method", "solved, cost"], [item for item in shown.items() if "/" not in item[0]]
        )
    )
    draw(scores)


if __name__ == "__main__":
    main()
