"""Fits with known answers, in random units. For a long run: python -m tests.units 10000

Each variable and the objective get a factor of their own, up to 1e±9 in float64 and 1e±5 in
float32. The kind of fit is traced, so one program serves all. Each has four variables. The
method "squares" is `least_squares`, for which a loss that is no sum of squares is made into one
with large residuals, and "batch" is that under `vmap`.
"scipy", "scipy-jac", "scipy-bounds" and "scipy-jac-bounds" are
`scipy_method`.
"""

import collections
import sys
import types
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax

import jaxcg
from jaxcg import Method, methods, precondition

ROWS = 40
METHODS = {
    "default": methods.automatic(kronecker=True),
    "plain": Method(),
    "diagonal": Method(preconditioner=precondition.LimitedMemory(3, diagonal=True)),
    "pairs": Method(preconditioner=precondition.LimitedMemory()),
    "family": methods.family(),
    "armijo": methods.polak_ribiere_armijo(),
}


class Squares(NamedTuple):
    """The mean square of the `rows`."""

    rows: Callable

    def __call__(self, *args):
        return jnp.mean(self.rows(*args) ** 2)

    def residuals(self, *args):
        return self.rows(*args) / ROWS**0.5


class Mean(NamedTuple):
    """The mean of the `rows`, which are above `-offset`."""

    rows: Callable
    offset: float = 10.0

    def __call__(self, *args):
        return jnp.mean(self.rows(*args))

    def residuals(self, *args):
        return jnp.sqrt((self.rows(*args) + self.offset) / ROWS)


def squares(model):
    """Least squares, on data that `model` gives at `truth`, plus `errors`."""
    return Squares(lambda z, t, a, truth, errors: model(z, t, a) - model(truth, t, a) - errors)


def valleys(z, *_):
    rows = jnp.concatenate([10 * (z[1::2] - z[::2] ** 2), 1 - z[::2]])
    return jnp.pad(rows, (0, ROWS - 4)) * ROWS**0.5


def peak(z, t, _):
    return z[0] * jnp.exp(-(((t - 0.4 * z[1]) / (0.2 * z[2])) ** 2)) + z[3]


def normal(z, t, a, truth, errors):
    spread = z[0] * (1 + t)
    residuals = a[:, 1:] @ (z - truth)[1:] + a[:, 0]
    return jnp.log(spread) + (residuals / spread) ** 2 / 2


def logistic(z, t, a, truth, errors):
    return jax.nn.softplus(a @ z) - jax.nn.sigmoid(a @ truth + errors) * (a @ z)


def noisy(z, t, a, truth, errors):
    """Its residuals are rounded to a thousand times the rounding unit."""
    residuals = (a @ z + 1024) - (a @ truth + errors + 1024)
    return lax.optimization_barrier(residuals)


def poisson(z, t, a, truth, errors):
    return jnp.exp(a @ z / 2) - jnp.exp(a @ truth / 2 + errors) * (a @ z / 2)


KINDS = {  # the objective, and whether its start and some of its answer may be zero
    "linear": (squares(lambda z, t, a: a @ z), True),
    "cubic": (squares(lambda z, t, a: z[0] + t * (z[1] + t * (z[2] + t * z[3]))), True),
    "singular": (squares(lambda z, t, a: a[:, :3] @ z[:3] + (a[:, 0] - a[:, 1]) * z[3]), True),
    "unused": (squares(lambda z, t, a: a[:, :3] @ z[:3]), True),
    "logistic": (Mean(logistic), True),
    "poisson": (Mean(poisson, 1000.0), True),
    "noisy": (Squares(noisy), True),
    "raised": (Mean(lambda z, t, a, b, e: 100 + jnp.cosh(a @ (z - b) / 2 + e)), True),
    "rosenbrock": (Squares(valleys), True),
    "quartic": (Squares(lambda z, t, a, b, e: (a @ (z - b)) ** 2), True),
    "decay": (squares(lambda z, t, a: z[0] * jnp.exp(-t / z[1]) + z[2] + a[:, 0] * z[3]), False),
    "peak": (squares(peak), False),
    "saturation": (squares(lambda z, t, a: z[0] * t / (z[1] / 3 + t) + a[:, :2] @ z[2:]), False),
    "product": (squares(lambda z, t, a: z[0] * z[1] * t + a[:, :2] @ z[2:]), False),
    "normal": (Mean(normal), False),
}  # fmt: skip


def natural(z, kind, *data):
    return lax.switch(kind, [fun.__call__ for fun, _ in KINDS.values()], z, *data)


def residuals(x, x_unit, f_unit, kind, *data):
    kinds = [fun.residuals for fun, _ in KINDS.values()]
    return jnp.sqrt(f_unit) * lax.switch(kind, kinds, x * x_unit, *data)


def objective(x, x_unit, f_unit, *rest):
    return f_unit * natural(x * x_unit, *rest)


def draw(seed, dtype):
    rng = np.random.default_rng(seed)
    kind = seed % len(KINDS)
    truth = rng.uniform(0.7, 1.4, 4)
    start = truth * rng.uniform(0.7, 1.4, 4)
    if list(KINDS.values())[kind][1]:
        truth = truth * rng.choice([-1, 0, 1, 1], 4) * (rng.uniform() > 0.15)
        start = rng.normal(size=4) * (rng.uniform() > 0.4)
    errors = rng.choice([0, 1e-3, 0.05]) * rng.normal(size=ROWS)
    reach = 9 if dtype == "float64" else 5
    x_unit = 10 ** rng.uniform(-reach, reach, 4)
    f_unit = 10 ** rng.uniform(-reach, reach)
    data = np.linspace(0, 1, ROWS), rng.normal(size=(ROWS, 4)), truth, errors
    x0, x_unit, f_unit, *data = (
        np.asarray(a, dtype) for a in (start / x_unit, x_unit, f_unit, *data)
    )
    return x0, (x_unit, f_unit, np.int32(kind), *data)


@jax.jit
def solve(method, x0, args):
    return jaxcg.minimize(objective, x0, args, method=method, max_iterations=3000)


@jax.jit
def fit(x0, args):
    return jaxcg.least_squares(residuals, x0, args, max_iterations=3000)


@jax.jit(static_argnums=0)
def fits_of_one_kind(fun, x0, args):
    """The quick pass takes only a short objective, so here each kind has a program of its own."""
    own = lambda x, x_unit, f_unit, _, *data: jnp.sqrt(f_unit) * fun.residuals(x * x_unit, *data)
    return jax.vmap(lambda *one: jaxcg.least_squares(own, *one, max_iterations=3000))(x0, args)


def fit_in_a_batch(x0, args):
    fun, _ = list(KINDS.values())[args[2]]
    return fits_of_one_kind(fun, *jax.tree.map(lambda leaf: leaf[None], (x0, args)))[0]


FITS = {"squares": fit, "batch": fit_in_a_batch}
_of_objective = jax.jit(jax.value_and_grad(natural))
_of_residuals = jax.jit(
    jax.value_and_grad(lambda z, *rest: jnp.sum(residuals(z, 1, 1.0, *rest) ** 2))
)


def is_right(x, args, evaluate=_of_objective):
    """Whether SciPy's BFGS, in float64 and in natural units, finds nothing that matters."""
    x_unit, _, kind, *data = args
    z = np.asarray(x, float) * x_unit
    data = [np.asarray(a, float) for a in data]
    value = float(evaluate(z, kind, *data)[0])
    both = lambda z: jax.device_get(evaluate(z, kind, *data))
    best = scipy.optimize.minimize(both, z, jac=True, method="BFGS", options={"gtol": 1e-11})
    share, floor, distance = (1e-6, 1e-14, 1e-4) if x.dtype == "float64" else (1e-3, 1e-7, 2e-2)
    close = (
        abs(best.x - z).max() <= distance * max(1, abs(z).max()) or list(KINDS)[kind] == "quartic"
    )
    return close and value - best.fun <= share * abs(best.fun) + floor


_objective = jax.jit(objective)
_gradient = jax.jit(jax.grad(objective))


def by_scipy(x0, args, name):
    """The name may hold "jac" and "bounds". The objective gives Python floats, as NumPy's would."""
    data = jax.device_put(args)
    fun = lambda x: float(_objective(x.astype(x0.dtype), *data))
    jac = (lambda x: np.array(_gradient(x.astype(x0.dtype), *data))) if "jac" in name else None
    reach = 30 / np.asarray(args[0], float)
    bounds = scipy.optimize.Bounds(-reach, reach) if "bounds" in name else None
    method, options = jaxcg.scipy_method, {"maxiter": 3000}
    result = scipy.optimize.minimize(
        fun, x0.astype(float), jac=jac, bounds=bounds, method=method, options=options
    )
    counts = {"gradient_evaluations": result.nfev, "value_evaluations": 0}
    return types.SimpleNamespace(x=result.x.astype(x0.dtype), success=result.success, **counts)


def outcome(seed, name, dtype):
    x0, args = draw(seed, dtype)
    if name.startswith("scipy"):
        result = by_scipy(x0, args, name)
    else:
        result = jax.device_get(
            FITS[name](x0, args) if name in FITS else solve(METHODS[name], x0, args)
        )
    if not result.success:
        return "failure", result
    judge = _of_residuals if name in FITS else _of_objective
    return "right" if is_right(result.x, args, judge) else "wrong", result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[2:] or [*METHODS, *FITS]:
        for dtype in ("float64", "float32"):
            seeds = collections.defaultdict(list)
            spent = []
            for seed in range(int(sys.argv[1]) // 2):
                verdict, result = outcome(seed, name, dtype)
                seeds[verdict].append(seed)
                spent.append(result.gradient_evaluations + result.value_evaluations)
            print(name, dtype, {verdict: len(some) for verdict, some in seeds.items()}, end=" ")
            print(f"median evaluations {np.median(spent):.0f}; wrong:", seeds["wrong"][:20])
            failed = collections.Counter(list(KINDS)[s % len(KINDS)] for s in seeds["failure"])
            print("  failures:", dict(failed.most_common(6)), seeds["failure"][:8], flush=True)
