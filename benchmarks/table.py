"""A table of runs on disk that a benchmark fills row by row, and can resume."""

import argparse
import contextlib
import csv
import multiprocessing
import pathlib

import jax
import numpy as np
from tqdm import tqdm

RESULTS = pathlib.Path(__file__).parent / "results"
FIGURES = RESULTS.parent.parent / "docs" / "figures"


def read(name):
    """The rows of `results/NAME.csv` as `{solver: {problem: row}}`, with numbers parsed."""
    path, table = RESULTS / f"{name}.csv", {}
    if path.exists():
        with path.open(newline="") as file:
            for row in csv.DictReader(file):
                solver, problem = row.pop("solver"), row.pop("problem")
                table.setdefault(solver, {})[problem] = {k: float(v) for k, v in row.items()}
    return table


def _write(name, rows, mode):
    with (RESULTS / f"{name}.csv").open(mode, newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        if file.tell() == 0:
            writer.writeheader()
        writer.writerows(rows)


def forget(name, solvers):
    """Drop the rows of `solvers`, so that they run again."""
    kept = [
        {"problem": problem, "solver": solver, **{k: f"{v:g}" for k, v in row.items()}}
        for solver, rows in read(name).items()
        if solver not in solvers
        for problem, row in rows.items()
    ]
    (RESULTS / f"{name}.csv").unlink(missing_ok=True)
    if kept:
        _write(name, kept, "w")


def _measure(task):
    measure, problem, solvers = task
    rows = measure(problem, solvers)
    jax.clear_caches()
    return [{"problem": problem, "solver": solver, **rows[solver]} for solver in solvers]


def fill(name, problems, solvers, measure, jobs=1, wanted=lambda problem, solver: True):
    """Run what the table lacks. `measure(problem, solvers)` gives `{solver: row}`."""
    done = read(name)
    tasks = [
        (measure, p, [s for s in solvers if wanted(p, s) and p not in done.get(s, {})])
        for p in problems
    ]
    tasks = [task for task in tasks if task[2]]
    with contextlib.ExitStack() as stack:
        run = map
        if jobs > 1 and tasks:
            run = stack.enter_context(
                multiprocessing.get_context("spawn").Pool(jobs)
            ).imap_unordered
        for rows in tqdm(run(_measure, tasks), name, len(tasks), mininterval=2):
            _write(name, rows, "a")
    table = read(name)
    return {solver: table[solver] for solver in solvers}


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--fresh", action="store_true", help="run jaxcg again; peers are kept")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    return parser.parse_args()


def cost(row):
    return row["gradients"] + row["values"] / 2


def summary(rows, baseline, smallest=0):
    """How many are solved, and the geometric mean of the cost ratio where both solve."""
    solved = [p for p, row in rows.items() if row["solved"] and row["n"] >= smallest]
    ratios = [cost(rows[p]) / cost(baseline[p]) for p in solved if baseline[p]["solved"]]
    return len(solved), float(np.exp(np.mean(np.log(ratios)))) if ratios else float("nan")


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def draw_profile(axes, table, measure, limit=32):
    """Dolan and Moré's profile: the share of problems within a factor of the best solver."""
    problems = sorted(set.intersection(*(set(rows) for rows in table.values())))
    spent = np.array(
        [
            [measure(rows[p]) if rows[p]["solved"] else np.inf for p in problems]
            for rows in table.values()
        ]
    )
    factors = np.geomspace(1, limit, 400)
    best = np.where(np.isfinite(spent).any(0), spent.min(0), 0.0)
    for solver, row in zip(table, spent, strict=True):
        axes.plot(factors, (row <= factors[:, None] * best).mean(1), label=solver)
    axes.set_xscale("log", base=2)
    axes.set(xlabel="factor over the best solver", ylabel="share of problems", ylim=(0, 1))
    axes.grid(alpha=0.3)
