"""Equality and inequality constraints, beside SciPy and Ipopt. Name some of the `PARTS`.

On CUTEst a run has solved a problem if it is feasible to 1e-6, and within 1e-5 of the lowest
feasible value that any solver has found, relative to that value or to one.
"""

import functools
import sys

import ipyopt
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import problems, table
from benchmarks.timing import compiled, race, seconds, working_bytes

jax.config.update("jax_enable_x64", True)

SLSQP = "scipy_slsqp"


def measure(name, solvers):
    problem, keywords = problems.constrained_cutest()[name]()
    result = jaxcg.minimize(problem.fun, problem.x0, **keywords)
    values = lambda kind: np.asarray(ravel_pytree(keywords[kind](result.x))[0], float)
    misses = np.concatenate([abs(values("equality")), -values("inequality"), [0]])
    row = {
        "n": problem.x0.size,
        "claimed": int(result.success),
        "gradients": int(result.gradient_evaluations),
        "value": float(result.value),
        "violation": float(misses.max()),
    }
    return {"jaxcg": row}


def cutest():
    """To run jaxcg again, delete its rows. A problem that is unbounded is counted apart."""
    table.fill("constrained", table.read("constrained")[SLSQP], ["jaxcg"], measure)
    results = table.read("constrained")
    is_feasible = lambda row: row["violation"] <= 1e-6 and np.isfinite(row["value"])

    def solves(solver, name):
        rows = [rows[name] for rows in results.values() if is_feasible(rows[name])]
        least = min((row["value"] for row in rows), default=np.nan)
        row = results[solver][name]
        return is_feasible(row) and row["value"] <= least + 1e-5 * max(1, abs(least))

    ours = results["jaxcg"]
    unbounded = {name for name, row in ours.items() if is_feasible(row) and row["value"] < -1e100}
    print(f"{len(unbounded)} of {len(ours)} are unbounded:", *sorted(unbounded))
    lines = []
    for solver, rows in results.items():
        solved = [name for name in rows.keys() - unbounded if solves(solver, name)]
        both = [name for name in solved if solves(SLSQP, name)]
        ratios = [rows[name]["gradients"] / results[SLSQP][name]["gradients"] for name in both]
        claimed = sum(int(rows[name]["claimed"]) for name in solved)
        false = sum(bool(row["claimed"]) and not is_feasible(row) for row in rows.values())
        misled = sum(int(rows[name]["claimed"]) for name in unbounded)
        lines.append([solver, len(solved), claimed, false, misled, f"{np.median(ratios):.1f}"])
    return [
        "solver",
        "solved",
        "and claimed",
        "infeasible successes",
        "unbounded successes",
        "gradients / SLSQP",
    ], lines


def risk(weights, covariance, returns, target):
    return weights @ covariance @ weights


def budget_and_target(weights, covariance, returns, target):
    return jnp.stack([jnp.sum(weights) - 1, returns @ weights - target])


def portfolios(count=2048, assets=30, cap=0.15):
    """Each has a covariance of its own, from three factors."""
    rng = np.random.default_rng(0)
    factors = 0.1 * rng.normal(size=(count, assets, 3))
    own = rng.uniform(0.1, 0.3, (count, assets, 1)) ** 2 * np.eye(assets)
    returns = rng.uniform(0.02, 0.12, (count, assets))
    data = factors @ factors.mT + own, returns, np.quantile(returns, 0.7, axis=1)
    start = np.full(assets, 1 / assets)
    limits = {"lower": 0, "upper": cap, "equality": budget_and_target}
    ours = compiled(jax.vmap(lambda *one: jaxcg.minimize(risk, start, one, **limits)), *data)
    both = jax.jit(jax.value_and_grad(risk))
    values, slopes = jax.jit(budget_and_target), jax.jit(jax.jacobian(budget_and_target))

    def slsqp(*one):
        one = jax.device_put(one)
        found = scipy.optimize.minimize(
            lambda x: tuple(map(np.array, both(x, *one))),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, cap)] * assets,
            constraints={"type": "eq", "fun": values, "jac": slopes, "args": one},
            options={"ftol": 1e-10},
        )
        return found.fun

    loop = lambda: np.array(list(map(slsqp, *data)))
    result, theirs = jax.device_get(ours(*data)), loop()
    times = race({"ours": lambda: ours(*data), "theirs": loop}, 1)
    higher = np.sum(result.value > theirs * (1 + 1e-7))
    ratio = f"{times['ours'] / times['theirs']:.2f}"
    line = [result.success.sum(), higher, f"{times['theirs']:.1f} s", ratio]
    return ["succeed", "higher than SLSQP", "SLSQP in a loop", "jaxcg's ratio"], [line]


def effort(z):
    states, controls = z.reshape(2, -1)
    return jnp.mean(states**2 + controls**2)


def dynamics(z):
    """Euler's steps of `x' = u - x³` from x = 1, over a time of two."""
    states, controls = z.reshape(2, -1)
    before = jnp.concatenate([jnp.ones(1), states[:-1]])
    return states - before - 2 / states.size * (controls - before**3)


def control(steps=5000):
    """The peers are given the sparse Jacobian. Ipopt has L-BFGS, and SciPy the Hessians."""
    start, h, index = np.zeros(2 * steps), 2 / steps, np.arange(steps)
    pattern = np.r_[index, index[1:], index], np.r_[index, index[:-1], steps + index]
    entries = lambda z: np.r_[np.ones(steps), 3 * h * z[: steps - 1] ** 2 - 1, np.full(steps, -h)]
    value, grad, values = map(jax.jit, (effort, jax.grad(effort), dynamics))
    program = compiled(functools.partial(jaxcg.minimize, effort, equality=dynamics), start)

    def ipopt():
        into = lambda function: lambda z, out: np.copyto(out, function(z)) or out
        free, zeros = np.full(2 * steps, np.inf), np.zeros(steps)
        sizes = 2 * steps, -free, free, steps, zeros, zeros, pattern, (index[:0], index[:0])
        solver = ipyopt.Problem(
            *sizes, lambda z: float(value(z)), *map(into, (grad, values, entries))
        )
        solver.set(print_level=0, sb="yes")
        return solver.solve(start.copy())[0]

    def trust_constr():
        jacobian = lambda z: scipy.sparse.csr_array((entries(z), pattern))
        bends = lambda z, v: scipy.sparse.diags(
            np.r_[6 * h * z[: steps - 1] * v[1:], np.zeros(steps + 1)]
        )
        return scipy.optimize.minimize(
            value,
            start,
            jac=grad,
            hess=lambda z: scipy.sparse.eye(2 * steps) * 2 / steps,
            method="trust-constr",
            constraints=scipy.optimize.NonlinearConstraint(values, 0, 0, jacobian, bends),
        ).x

    def ours():
        result = program(start)
        assert result.success, result.message
        return result.x

    lines = []
    value(start), grad(start), values(start)
    for name, solve in {"jaxcg": ours, "Ipopt": ipopt, "`trust-constr`": trust_constr}.items():
        found = []
        time = seconds(lambda solve=solve, found=found: found.append(solve()))
        (z,) = found
        memory = f"{working_bytes(program) / start.nbytes:.0f} vectors" if solve is ours else ""
        lines.append(
            [name, f"{value(z):.9f}", f"{abs(values(z)).max():.0e}", f"{time:.2f} s", memory]
        )
    return [f"{2 * steps:,} variables", "value", "violation", "time", "working memory"], lines


PARTS = {"cutest": cutest, "portfolios": portfolios, "control": control}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(table.markdown(*PARTS[part]()), end="\n\n", flush=True)
