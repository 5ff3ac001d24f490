"""How often an everyday fit ends at its best value, beside iminuit and SciPy, with no options.

`python -m benchmarks.everyday [DRAWS [FIRST_SEED]]`. Every solver gets JAX's derivatives, in the
same precision. A start where the objective or its gradient is not finite is left out.

The best value is the lowest that any solver reaches, or a polish in float64 from the true
parameters. A run that ends there counts as **best**, whatever it reports. Any other is a
**failure** if it says so. If it claims success it is **wrong** if the polish still gains from
there, and otherwise it is in **another** minimum, or on a plateau.
"""

import collections
import sys
import warnings

import iminuit
import jax
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks import table
from benchmarks.models import MODELS, STARTS

jax.config.update("jax_enable_x64", True)

OUTCOMES = "best", "failure", "another", "wrong"
CLOSE = 1e-3  # of the value, which is a small part of a standard error for all these models


class Fit:
    """One model in one precision. Each solver gives its point and whether it claims success."""

    def __init__(self, model, dtype):
        self.model, self.dtype = model, dtype
        self.limits = model.limits()
        bounded = model.lower is not None
        bounds = dict(zip(("lower", "upper"), self.limits, strict=True)) if bounded else {}
        self.both = jax.jit(jax.value_and_grad(model.loss))
        self.hessian = jax.jit(jax.hessian(model.loss))
        self.residuals = jax.jit(model.residuals)
        self.jacobian = jax.jit(jax.jacfwd(model.residuals))
        self.minimize = jax.jit(lambda x, y: jaxcg.minimize(model.loss, x, (y,), **bounds))
        self.squares = jax.jit(lambda x, y: jaxcg.least_squares(model.residuals, x, (y,), **bounds))
        self.bounds = scipy.optimize.Bounds(*self.limits) if bounded else None

    def of_x(self, function, data):
        """As a function of NumPy's float64 numbers."""
        data = jax.device_put(data.astype(self.dtype))
        widened = lambda found: jax.tree.map(lambda leaf: np.asarray(leaf, float), found)
        return lambda x: widened(function(np.asarray(x, self.dtype), data))

    def by_jaxcg(self, solve, x0, data):
        result = solve(x0.astype(self.dtype), data.astype(self.dtype))
        return np.asarray(result.x, float), bool(result.success)

    def by_minuit(self, x0, data):
        both = self.of_x(self.both, data)
        minuit = iminuit.Minuit(lambda x: both(x)[0], x0, grad=lambda x: both(x)[1])
        minuit.errordef = 0.5 if self.model.noise is None else self.model.noise**2
        minuit.limits = list(zip(*self.limits, strict=True))
        minuit.migrad()
        return np.array(minuit.values), minuit.valid

    def by_scipy(self, x0, data):
        both = self.of_x(self.both, data)
        result = scipy.optimize.minimize(both, x0, jac=True, bounds=self.bounds)
        return result.x, result.success

    def by_scipy_squares(self, x0, data, **options):
        given = self.of_x(self.residuals, data), x0, self.of_x(self.jacobian, data)
        try:
            result = scipy.optimize.least_squares(*given, self.limits, **options)
        except ValueError:  # it has met a Jacobian that is not finite
            return x0, False
        return result.x, result.success

    def solvers(self):
        found = {
            "jaxcg.minimize": lambda *given: self.by_jaxcg(self.minimize, *given),
            "iminuit": self.by_minuit,
            "scipy.minimize": self.by_scipy,
        }
        if self.model.noise is not None:
            found["jaxcg.least_squares"] = lambda *given: self.by_jaxcg(self.squares, *given)
            found["scipy.least_squares"] = self.by_scipy_squares
        return found


def polished(fit, x, data):
    """The value that a careful descent reaches from `x`, by steps of at most a tenth of it."""
    both = fit.of_x(fit.both, data)
    hessian = fit.of_x(fit.hessian, data)
    value = both(x)[0]
    for _ in range(100):
        grad, matrix = both(x)[1], hessian(x)
        free = ~(((x <= fit.limits[0]) & (grad > 0)) | ((x >= fit.limits[1]) & (grad < 0)))
        units = free / np.sqrt(np.maximum(abs(np.diag(matrix)), 1e-280))
        scaled = np.nan_to_num(units[:, None] * matrix * units, posinf=0, neginf=0)
        curvatures, axes = np.linalg.eigh(scaled)
        slopes = (units * grad) @ axes
        steps = [
            -units * (axes @ (slopes / (abs(curvatures) + s))) for s in 100.0 ** np.arange(-7, 3)
        ]
        near = [s for s in steps if np.all((abs(s) <= abs(x) / 10) | (x == 0))]
        points = [np.clip(x + step, *fit.limits) for step in near]
        values = [np.nan_to_num(both(point)[0], nan=np.inf) for point in points]
        if not min(values, default=np.inf) < value * (1 - 1e-9):
            break
        x, value = points[np.argmin(values)], min(values)
    return value


def outcomes(name, seeds):
    """`(dtype, solver, start, seed, outcome)` for each run."""
    model = MODELS[name]
    fits = {dtype: Fit(model, dtype) for dtype in ("float64", "float32")}
    judge = fits["float64"]
    for seed in seeds:
        truth, data, starts = model.draw(seed)
        data = data.astype("float32").astype(float)
        loss = lambda x, data=data: np.nan_to_num(float(judge.both(x, data)[0]), nan=np.inf)
        ends = {
            (dtype, solver, start): solve(x0, data)
            for dtype, fit in fits.items()
            for start, x0 in starts.items()
            if np.isfinite(np.hstack(fit.of_x(fit.both, data)(x0))).all()
            for solver, solve in fit.solvers().items()
        }
        best = min(polished(judge, truth, data), *(loss(x) for x, _ in ends.values()))
        for key, (x, success) in ends.items():
            if loss(x) <= best * (1 + CLOSE):
                outcome = "best"
            elif not success:
                outcome = "failure"
            else:
                outcome = "wrong" if polished(judge, x, data) < loss(x) * (1 - CLOSE) else "another"
            yield *key, seed, outcome


def main(draws=20, first=0):
    counts = collections.defaultdict(collections.Counter)
    for name, model in MODELS.items():
        for dtype, solver, start, seed, outcome in outcomes(name, range(first, first + draws)):
            kinds = ["all"] if "minimize" in solver or solver == "iminuit" else []
            for kind in kinds + ["sums of squares"] * (model.noise is not None):
                counts[kind, solver, dtype][outcome] += 1
                counts[kind, solver, dtype][start] += outcome == "best"
            if outcome == "wrong" and solver.startswith("jaxcg"):
                print("wrong:", name, solver, dtype, start, seed, file=sys.stderr)
        jax.clear_caches()
    columns = (*OUTCOMES, *STARTS)
    lines = [[*key, *(count[one] for one in columns)] for key, count in sorted(counts.items())]
    header = ["models", "solver", "precision", *OUTCOMES, *(f"best from {s}" for s in STARTS)]
    print(table.markdown(header, lines))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
