"""Larger sums of squares, with no options, beside the two ways between which the default changes.

One is the learned metric alone, which is `minimize` on the plain sum. The other is the Gauss-Newton
steps alone. Run it on one core, since only the factorisation would use more.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import table
from benchmarks.timing import compiled, race
from jaxcg._base.packing import Packing
from jaxcg._compile.objective import trace
from jaxcg._core.run.stiff import Squares
from jaxcg._core.spaces.box import Box
from jaxcg._solve.squares import summed


def pose_graph(count=1000, loops=300):
    """A walk in the plane, from noisy odometry and closed loops. It starts from the odometry."""
    rng = np.random.default_rng(0)

    def between(a, b):
        cos, sin, (dx, dy, turn) = jnp.cos(a[:, 2]), jnp.sin(a[:, 2]), (b - a).T
        return jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], 1)

    def walk(steps):
        angles = np.r_[0, np.cumsum(steps[:, 2])]
        moves = (steps[:, 0] + 1j * steps[:, 1]) * np.exp(1j * angles[:-1])
        places = np.r_[0, np.cumsum(moves)]
        return np.c_[places.real, places.imag, angles]

    truth = walk(np.c_[np.ones(count - 1), np.zeros(count - 1), 0.5 * rng.normal(size=count - 1)])
    near = rng.integers(0, count - 60, loops)
    first = np.r_[np.arange(count - 1), near]
    second = np.r_[np.arange(1, count), near + rng.integers(5, 60, loops)]
    sigma = np.array([[0.05, 0.05, 0.01]])
    seen = between(truth[first], truth[second]) + sigma * rng.normal(size=(len(first), 3))
    residuals = lambda x: ((between(x[first], x[second]) - seen) / sigma, 100 * x[0])
    return residuals, walk(np.asarray(seen[: count - 1]))


def pendulum(count=300, weight=1e4):
    """A smoother whose equations of motion are heavy residuals."""
    rng = np.random.default_rng(0)
    ahead = lambda x: x + 0.05 * jnp.stack([x[..., 1], -jnp.sin(x[..., 0] + 0.05 * x[..., 1])], -1)
    _, path = jax.lax.scan(lambda x, _: (ahead(x), x), jnp.array([1.5, 0.0]), length=count)
    seen = path[:, 0] + 0.1 * rng.normal(size=count)
    residuals = lambda x: (weight * (x[1:] - ahead(x[:-1])), x[:, 0] - seen)
    return residuals, np.c_[seen, np.zeros(count)]


def spline(count=1000, weight=1e4):
    """A smoothing spline, by a penalty on second differences."""
    times = np.linspace(0, 1, count)
    seen = np.sin(9 * times) + 0.3 * np.random.default_rng(0).normal(size=count)
    return lambda x: (x - seen, weight * jnp.diff(x, 2)), np.zeros(count)


def regression(count=1200):
    """A well-conditioned fit, which never needs the matrix."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(3 * count, count)) / count**0.5
    seen = np.tanh(design @ rng.normal(size=count) / 2) + 0.01 * rng.normal(size=3 * count)
    return lambda x: jnp.tanh(design @ x) - seen, np.zeros(count)


PROBLEMS = {
    "a pose graph": pose_graph,
    "a pendulum's smoother": pendulum,
    "a smoothing spline": spline,
    "a well-conditioned regression": regression,
}


def measure(residuals, start):
    def by_matrices(x):
        squares = Squares(
            trace(lambda x: summed(residuals(x), False), x), Packing(), Box([None]), x
        )
        return squares.lowest(x.ravel(), 200 * x.size).value

    fun = jaxcg.SumOfSquares(residuals)
    solves = {
        "default": lambda x: jaxcg.minimize(fun, x),
        "learned": lambda x: jaxcg.minimize(lambda x: fun(x), x),
        "matrices": by_matrices,
    }
    programs = {name: compiled(solve, start) for name, solve in solves.items()}
    default, learned, least = jax.device_get([program(start) for program in programs.values()])
    times = race({name: lambda run=run: run(start) for name, run in programs.items()}, 1)
    best = min(times["matrices"], times["learned"] if learned.success else np.inf)
    return [
        start.size,
        f"{times['learned']:.2f} s" + ("" if learned.success else ", and fails"),
        f"{times['matrices']:.2f} s",
        f"{default.success}, {default.value / least - 1:.0e}",
        f"{times['default'] / best:.1f}",
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    lines = [[name, *measure(*problem())] for name, problem in PROBLEMS.items()]
    header = ["fit", "n", "learned metric", "matrices", "default: success, excess", "/ the better"]
    print(table.markdown(header, lines))
