"""float32 with no options, beside optax's L-BFGS: on real fits, and on CUTEst.

A run is judged by its excess: how much lower SciPy's L-BFGS-B gets in float64 from where the run
ended, relative to the lower value or to one, whichever is larger.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from sklearn import datasets, preprocessing

import jaxcg
from benchmarks import problems, table
from benchmarks.problems import BUDGET

jax.config.update("jax_enable_x64", True)

PATIENCE = 20
NEAR = 1e-3


def lbfgs(fun, x0):
    """optax has no stopping test. This one gets jaxcg's tolerance, and ends when it stalls."""
    optimizer, cached = optax.lbfgs(), optax.value_and_grad_from_state(fun)
    gtol = 1e-6 * jnp.minimum(1, abs(jax.grad(fun)(x0)).max())

    def step(carry):
        x, state, best, lowest, idle, spent = carry
        value, grad = cached(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        x, value = x + updates, optax.tree.get(state, "value")
        idle = jnp.where(value < lowest, 0, idle + 1) + PATIENCE * (
            abs(optax.tree.get(state, "grad")).max() <= gtol
        )
        spent += optax.tree.get(state, "num_linesearch_steps")
        return x, state, jnp.where(value <= lowest, x, best), jnp.fmin(value, lowest), idle, spent

    start = x0, optimizer.init(x0), x0, fun(x0), 0, 1
    return jax.lax.while_loop(lambda c: (c[4] < PATIENCE) & (c[5] < BUDGET), step, start)[2::3]


def softmax(x, features, labels):
    weights = x.reshape(features.shape[1] + 1, -1)
    errors = optax.softmax_cross_entropy_with_integer_labels(
        features @ weights[1:] + weights[0], labels
    )
    return errors.mean() + 1e-3 * jnp.sum(weights[1:] ** 2) / 2


def squares(x, features, targets):
    return jnp.mean((features @ x[1:] + x[0] - targets) ** 2)


@functools.cache
def fits():
    found = {}
    for name in ("iris", "wine", "breast_cancer", "digits", "diabetes"):
        options, fun = ({"scaled": False}, squares) if name == "diabetes" else ({}, softmax)
        raw, y = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
        for kind, features in (("standardised", preprocessing.scale(raw)), ("raw", raw)):
            x0 = np.zeros((raw.shape[1] + 1) * (1 if fun is squares else y.max() + 1))
            found[f"{name} {kind}"] = (
                functools.partial(
                    lambda x, f, a, y: f(x, jnp.array(a), jnp.array(y)), f=fun, a=features, y=y
                ),
                x0,
            )
    return found


def ours(fun, x0):
    result = jaxcg.minimize(fun, x0)
    return problems.run_of(result), result.success


def theirs(fun, x0):
    return problems.Run(*jax.jit(functools.partial(lbfgs, fun))(x0)), False


SOLVERS = {"jaxcg": ours, "optax_lbfgs": theirs}


def excess(both, x):
    values = []  # SciPy itself may end on a NaN

    def noted(x):
        value, grad = both(x)
        values.append(float(value))
        return value, grad

    options = {"ftol": 0, "gtol": 1e-9, "maxfun": 2000, "maxcor": 30}
    scipy.optimize.minimize(noted, x, jac=True, method="L-BFGS-B", options=options)
    lowest = np.fmin.reduce(values)
    return (values[0] - lowest) / max(abs(lowest), 1)


def measure(name, solvers):
    fun, x0 = fits()[name] if name in fits() else problems.cutest()[name][1:]
    with jax.enable_x64(False):
        narrow, start = lambda x: fun(x).astype("float32"), jnp.asarray(np.asarray(x0), "float32")
        runs = jax.device_get({solver: SOLVERS[solver](narrow, start) for solver in solvers})
    jax.clear_caches()  # or JAX would reuse the float32 copies of NumPy constants
    both, rows = jax.jit(jax.value_and_grad(lambda x: fun(x))), {}
    for solver, (run, success) in runs.items():
        above = excess(both, run.x.astype(float))
        rows[solver] = {
            "n": run.x.size,
            "solved": int(above <= NEAR),
            "success": int(success),
            "excess": f"{above:.2g}",
            "gradients": int(run.gradients),
            "values": int(run.values),
        }
    return rows


def main():
    options, solvers = table.arguments(__doc__), list(SOLVERS)
    if options.fresh:
        table.forget("single", ["jaxcg"])
    ours, peer = table.fill(
        "single", [*fits(), *problems.cutest()], solvers, measure, options.jobs
    ).values()
    lines = [
        [
            name,
            bool(ours[name]["success"]),
            *(f"{rows[name]['excess']:.0e}, {table.cost(rows[name]):.0f}" for rows in (ours, peer)),
        ]
        for name in fits()
    ]
    print(
        table.markdown(["fit", "success", "jaxcg: excess, cost", "optax L-BFGS"], lines), end="\n\n"
    )
    ours, peer = ({name: rows[name] for name in problems.cutest()} for rows in (ours, peer))
    print(
        "Near a minimum, and cost: jaxcg",
        table.summary(ours, peer),
        "optax",
        table.summary(peer, peer),
    )
    print("Successes:", sum(row["success"] for row in ours.values()))
    print(
        "Of those, not near:",
        {name: row["excess"] for name, row in ours.items() if row["success"] and not row["solved"]},
    )


if __name__ == "__main__":
    main()
