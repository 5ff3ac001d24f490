"""Time and memory of a hypergradient beside optimistix and jaxopt, at equal accuracy.

Each library runs at a ladder of tolerances, and is timed at the loosest that is accurate enough.
"""

import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.sparse.linalg

import jaxcg
from benchmarks import table
from benchmarks.peers import jaxopt
from benchmarks.timing import compiled, race, working_bytes

jax.config.update("jax_enable_x64", True)

ACCURACY = 1e-6
LADDER = 10.0 ** -np.arange(3, 13, 0.5)
STEPS = 5000


def inner(x, log_weights, data):
    """Smoothing of a noisy signal, with a weight for each sample."""
    return jnp.sum(jnp.exp(log_weights) * (x - data) ** 2 / 2 + x**4 / 4) + 10 * jnp.sum(
        jnp.diff(x) ** 2
    )


def by_jaxcg(theta, data, tol, steps=STEPS, method=jaxcg.methods.automatic(kronecker=True)):
    options = {
        "method": method,
        "gtol": tol,
        "max_iterations": steps,
        "derivative": jaxcg.Implicit(rtol=tol),
    }
    return jaxcg.minimize(inner, jnp.zeros_like(data), (theta, data), **options).x


def by_optimistix(theta, data, tol):
    adjoint = optimistix.ImplicitAdjoint(lineax.CG(tol, tol, max_steps=STEPS))
    options = {
        "max_steps": STEPS,
        "adjoint": adjoint,
        "throw": False,
        "tags": frozenset({lineax.positive_semidefinite_tag}),
    }
    solver = optimistix.LBFGS(tol, tol)
    return optimistix.minimise(
        lambda x, args: inner(x, *args), solver, jnp.zeros_like(data), (theta, data), **options
    ).value


def by_jaxopt(theta, data, tol):
    linear = functools.partial(jaxopt.linear_solve.solve_cg, tol=tol, maxiter=STEPS)
    solver = jaxopt.LBFGS(
        inner, tol=tol * len(data) ** 0.5, maxiter=STEPS, implicit_diff_solve=linear
    )
    return solver.run(jnp.zeros_like(data), theta, data).params


def exact(theta, data, truth):
    """Newton's method and the implicit function theorem, with SciPy's sparse solver."""
    n, weights, x = len(data), np.exp(theta), np.zeros(len(data))
    difference = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    for _ in range(20):
        hessian = (
            scipy.sparse.diags_array(weights + 3 * x**2) + 20 * difference.T @ difference
        ).tocsc()
        x = x - scipy.sparse.linalg.spsolve(hessian, np.asarray(jax.grad(inner)(x, theta, data)))
    return -scipy.sparse.linalg.spsolve(hessian, 2 * (x - truth)) * weights * (x - data)


def hypergradient(solve, truth):
    return jax.grad(lambda theta, data, tol: jnp.sum((solve(theta, data, tol) - truth) ** 2))


def main():
    lines = []
    for n in (100, 100_000):
        rng, truth = np.random.default_rng(0), np.sin(np.arange(n) / 10)
        given = jnp.array(rng.normal(size=n)), jnp.array(truth + 0.3 * rng.normal(size=n))
        expected, runs, facts = exact(*map(np.asarray, given), truth), {}, {}
        for name, solve in {
            "jaxcg": by_jaxcg,
            "jaxcg_plain": functools.partial(by_jaxcg, method=jaxcg.Method()),
            "optimistix": by_optimistix,
            "jaxopt": by_jaxopt,
        }.items():
            program = compiled(hypergradient(solve, truth), *given, LADDER[0])
            for tol in LADDER:
                error = np.linalg.norm(program(*given, tol) - expected) / np.linalg.norm(expected)
                if error <= ACCURACY:
                    break
            runs[name], facts[name] = (
                functools.partial(program, *given, tol),
                (f"{error:.0e}", f"{working_bytes(program) / 8 / n:.0f}"),
            )
        times = race(runs, 50 if n == 100 else 3)
        best = min(times["optimistix"], times["jaxopt"])
        lines += [
            [n, name, f"{1e3 * t:.3g}", f"{t / best:.2f}", *facts[name]]
            for name, t in times.items()
        ]
    print(table.markdown(["n", "library", "ms", "/ faster peer", "error", "vectors"], lines))
    for steps in (100, 100_000):
        program = compiled(
            hypergradient(functools.partial(by_jaxcg, steps=steps), truth), *given, 1e-8
        )
        print(f"jaxcg with max_iterations={steps}: {working_bytes(program):,} bytes")


if __name__ == "__main__":
    main()
