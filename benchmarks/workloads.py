"""Evaluations and time on real jobs, beside quasi-Newton peers. Name `tuned`, `held_out` or both.

optax's L-BFGS runs to `max|g| <= 1e-6` or 2,000 evaluations. The level lies above its last value by
a millionth of its whole decrease, or by a tenth of that value if this is less. Every solver then
runs until it reaches that level or that gradient. Add `quick` to leave out the other peers.
"""

import functools
import sys

import jax
import numpy as np
import optax

import jaxcg
from benchmarks import jobs, peers, problems, table
from benchmarks.problems import GTOL
from benchmarks.timing import compiled, race

jax.config.update("jax_enable_x64", True)

REFERENCE_EVALUATIONS = 2000
peers.BUDGET = 3000  # evaluations, after which a peer has failed
LARGEST_MATRIX = 1000  # variables; the peers that keep a full matrix are not run on more
SLOW = 0.3  # seconds, after which a run is timed only once
PEERS = ["optimistix_bfgs", "optimistix_lbfgs", "scipy_bfgs"]


def level_of(fun, x0):
    optimizer = optax.lbfgs()

    @jax.jit
    def step(x, state):
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        seen = [optax.tree.get(state, name) for name in ("value", "grad", "num_linesearch_steps")]
        return x + updates, state, *seen

    x, state, spent = x0, optimizer.init(x0), 1
    while spent < REFERENCE_EVALUATIONS:
        x, state, value, grad, trials = step(x, state)
        spent += int(trials)
        if abs(grad).max() <= GTOL:
            break
    return float(value + min(1e-6 * (fun(x0) - value), abs(value) / 10))


def runs_for(fun, x0, level, others):
    def ours(x):
        return jaxcg.minimize(fun, x, gtol=GTOL, callback=lambda state: state.value <= level)

    solvers = {"optax_lbfgs": peers.optax_lbfgs} | peers.QUASI_NEWTON
    runs = {"jaxcg": functools.partial(compiled(ours, x0), x0)}
    for name in ["optax_lbfgs", *others]:
        if name.endswith("_bfgs") and x0.size > LARGEST_MATRIX:
            continue
        if name == "scipy_bfgs":
            counted = peers.Counted(fun)
            counted.both(np.asarray(x0))
            solve = functools.partial(peers.scipy_solver, counted, gtol=GTOL, method="BFGS")
            runs[name] = functools.partial(solve, x0, level=level)
        else:
            solve = functools.partial(solvers[name], fun, gtol=GTOL, level=level)
            runs[name] = functools.partial(compiled(solve, x0), x0)
    return runs


def measure(fun, x0, others):
    """The preconditioner that was chosen, and `{solver: (cost, seconds, reached)}`."""
    level = level_of(fun, x0)
    runs = runs_for(fun, x0, level, others)
    ends = {}
    times = race({n: lambda n=n: ends.setdefault(n, runs[n]()).x for n in runs}, 1)
    times |= race({name: run for name, run in runs.items() if times[name] < SLOW}, 5)
    chosen = str(ends["jaxcg"]).split("preconditioner")[-1].splitlines()[0].strip()
    ends["jaxcg"] = problems.run_of(ends["jaxcg"])
    both = jax.jit(jax.value_and_grad(fun))
    found = {}
    for name, end in ends.items():
        value, grad = both(end.x)
        reached = value <= level or abs(grad).max() <= GTOL
        found[name] = (float(end.gradients + end.values / 2), times[name], bool(reached))
    return chosen, found


def report(named_jobs, others):
    columns = ["jaxcg", *others]
    lines = []
    ratios = {name: [] for name in columns}
    for job, make in named_jobs.items():
        fun, x0 = make()
        chosen, found = measure(fun, x0, others)
        cost, seconds, _ = found["optax_lbfgs"]
        line = [job, x0.size, f"`{chosen}`", f"{cost:.0f}, {1e3 * seconds:.3g} ms"]
        for name in columns:
            if name in found and found[name][2]:
                ratios[name].append((found[name][0] / cost, found[name][1] / seconds))
                line.append("{:.2f}, {:.2f}".format(*ratios[name][-1]))
            else:
                line.append("failed" if name in found else "not run")
        lines.append(line)
        print(*line, file=sys.stderr)
        jax.clear_caches()
    means = [np.exp(np.log(ratios[name]).mean(0)) for name in columns]
    lines.append(["geometric mean", "", "", "", *("{:.2f}, {:.2f}".format(*m) for m in means)])
    print(table.markdown(["job", "n", "chosen", "optax_lbfgs", *columns], lines), end="\n\n")


if __name__ == "__main__":
    sets = {"tuned": jobs.TUNED, "held_out": jobs.HELD_OUT}
    for name in [name for name in sets if name in sys.argv] or sets:
        report(sets[name], [] if "quick" in sys.argv else PEERS)
