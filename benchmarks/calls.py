"""The calls that `scipy_method` makes on well-scaled problems with a `jac`, beside SciPy's own."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import table
from benchmarks.problems import rosenbrock

jax.config.update("jax_enable_x64", True)


def problems(n):
    rng = np.random.default_rng(n)
    features = rng.normal(size=(20 * n, n)) * np.geomspace(1, 3, n)
    scores = features @ rng.normal(size=n) / n**0.5 + rng.logistic(size=20 * n)
    signs = np.sign(scores)
    return {
        "least squares": (lambda w: jnp.sum((features @ w - scores) ** 2), np.zeros(n)),
        "logistic": (lambda w: jnp.sum(jax.nn.softplus(-signs * (features @ w))), np.zeros(n)),
        "robust": (lambda w: jnp.sum(jnp.hypot(1, features @ w - scores)), rng.normal(size=n)),
        "Rosenbrock": (rosenbrock, np.resize([-1.2, 1], n)),
    }


def main():
    lines = []
    for n in (2, 10, 50):
        for name, (fun, x0) in problems(n).items():
            both = jax.jit(jax.value_and_grad(fun))
            fun = lambda x, both=both: jax.device_get(both(x))
            methods = jaxcg.scipy_method, "L-BFGS-B", "BFGS"
            results = [scipy.optimize.minimize(fun, x0, jac=True, method=one) for one in methods]
            assert results[0].success
            ours, *theirs = (result.nfev for result in results)
            lines.append([name, n, ours, *(f"{calls}, {ours / calls:.1f}" for calls in theirs)])
    print(table.markdown(["problem", "n", "jaxcg", "L-BFGS-B, ratio", "BFGS, ratio"], lines))


if __name__ == "__main__":
    main()
