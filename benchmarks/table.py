"""A table of runs on disk that a benchmark fills row by row, and can resume."""

import csv
import pathlib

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


def fill(name, problems, solvers, measure):
    """Run what the table lacks. `measure(problem, solvers)` gives `{solver: row}`."""
    done = read(name)
    for problem in tqdm(problems, desc=name, mininterval=2):
        missing = [solver for solver in solvers if problem not in done.get(solver, {})]
        if missing:
            rows = measure(problem, missing)
            _write(name, [{"problem": problem, "solver": s, **rows[s]} for s in missing], "a")
    return read(name)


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
