"""The efficient frontier of twelve assets, with a budget and caps, in one `vmap` over the target.

Give a file name to save the picture there.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

ASSETS, CAP = 12, 0.25
rng = np.random.default_rng(1)
returns = np.linspace(0.02, 0.12, ASSETS)
exposures = rng.normal(0.5, 0.5, (ASSETS, 2)) * (0.04 + returns[:, None])
covariance = exposures @ exposures.T + np.diag((0.05 + 1.2 * returns) ** 2)


def portfolio(target):
    return jaxcg.minimize(
        lambda weights: jnp.sqrt(weights @ covariance @ weights),
        jnp.full(ASSETS, 1 / ASSETS),
        lower=0,
        upper=CAP,
        equality=lambda weights: jnp.sum(weights) - 1,
        inequality=lambda weights: returns @ weights - target,
    )


targets = jnp.linspace(0.03, 0.11, 81)
results = jax.vmap(portfolio)(targets)
solved = results[results.success]
out_of_reach = jnp.sum(results.status == jaxcg.Status.INFEASIBLE)
print(f"{len(solved.x)} targets are met, and {out_of_reach} are out of reach")

# A multiplier is the price of its constraint: here, the slope of the frontier.
slope = (results.value[51] - results.value[49]) / (targets[51] - targets[49])
print(
    f"At 8%, the multiplier is {results.multipliers.inequality[50]:.2f} and the slope {slope:.2f}"
)

if len(sys.argv) > 1:
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.plot(solved.value, solved.x @ returns, label="frontier")
    left.plot(np.diag(covariance) ** 0.5, returns, ".", label="assets")
    left.set(xlabel="risk", ylabel="return")
    left.legend()
    colours = pyplot.cm.viridis(np.linspace(0, 1, ASSETS))
    right.stackplot(targets[results.success], solved.x.T, colors=colours)
    right.set(xlabel="target", ylabel="weights")
    right.margins(0)
    figure.savefig(sys.argv[1], dpi=90)
