"""Problems with known KKT points, in random units. For a long run: python -m tests.constrained 1000

Each has six variables, two equalities and five inequalities, and may have bounds. The Lagrangian is
convex, so the known point is the least. The objective may be linear, an equality may be curved or
redundant, and the start is seldom feasible. Each variable, each constraint and the objective get a
factor of their own, up to 1e±6 in float64 and 1e±3 in float32.
"""

import collections
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg

N, EQUALITIES, INEQUALITIES = 6, 2, 5
M = EQUALITIES + INEQUALITIES


class Problem(NamedTuple):
    """In natural units. θ tilts the objective and shifts the constraints."""

    solution: np.ndarray
    slope: np.ndarray
    root: np.ndarray  # of the objective's Hessian
    growth: np.ndarray  # of its exponential term
    offset: np.ndarray
    normals: np.ndarray
    bends: np.ndarray
    slacks: np.ndarray
    tilt: np.ndarray
    shift: np.ndarray

    def objective(self, z, theta):
        d = z - self.solution
        r = self.root @ d
        rest = jnp.sum(self.growth * (jnp.exp(r) - 1 - r))
        return self.offset + (self.slope + theta * self.tilt) @ d + r @ r / 2 + rest

    def constraints(self, z, theta):
        d = z - self.solution
        return self.slacks + theta * self.shift + self.normals @ d - self.bends @ d**2 / 2


def draw(seed):
    """The problem, its start, its lower bounds and its multipliers."""
    rng = np.random.default_rng(seed)
    chance = lambda share, size=None: rng.uniform(size=size) < share
    solution = rng.normal(size=N) * chance(0.85, N) + 10 * chance(0.05, N)
    normals = rng.normal(size=(M, N)) * (chance(0.7, (M, N)) | np.eye(M, N, dtype=bool))
    normals[-1, 0] += 1
    bends = rng.uniform(0, 1, (M, N)) * chance(0.5, (M, 1))
    bends[:EQUALITIES] *= 0.3 * chance(0.4)
    is_active = np.arange(M) < EQUALITIES + rng.integers(0, 4)
    multipliers = rng.uniform(0.3, 2, M) * is_active
    multipliers[:EQUALITIES] *= np.where(bends[:EQUALITIES].any(1), 1, rng.choice([-1, 1], 2))
    shift = rng.normal(size=M)
    if chance(0.1):
        normals[1], bends[1], shift[1] = 2 * normals[0], 2 * bends[0], 2 * shift[0]
        multipliers[1] = multipliers[0]
    is_held = np.arange(N) == rng.integers(0, 2 * N)
    lower = np.where(is_held, solution, np.where(chance(0.3, N), solution - 1, -np.inf))
    is_linear = chance(0.3) & (multipliers @ bends).all()
    problem = Problem(
        solution=solution,
        slope=multipliers @ normals + is_held * rng.uniform(0.3, 2),
        root=(np.eye(N) + 0.3 * rng.normal(size=(N, N))) * (not is_linear),
        growth=rng.choice([0, 0.5]),
        offset=rng.choice([0, 1, -30]),
        normals=normals,
        bends=bends,
        slacks=rng.uniform(0.2, 2, M) * ~is_active,
        tilt=rng.normal(size=N),
        shift=shift,
    )
    starts = np.zeros(N), np.ones(N), solution + rng.normal(size=N)
    start = starts[2] if abs(solution).max() > 5 else starts[rng.integers(3)]
    return problem, start, lower, multipliers


@jax.jit
def solve(problem, start, lower, units, theta):
    x_unit, c_unit, f_unit = units
    constraints = lambda x: c_unit * problem.constraints(x * x_unit, theta)
    return jaxcg.minimize(
        lambda x: f_unit * problem.objective(x * x_unit, theta),
        start / x_unit,
        lower=lower / x_unit,
        equality=lambda x: constraints(x)[:EQUALITIES],
        inequality=lambda x: constraints(x)[EQUALITIES:],
        max_iterations=3000,
    )


def answers(problem, start, lower, units, theta):
    """x, the value and the multipliers, in natural units."""
    x_unit, c_unit, f_unit = units
    result = solve(problem, start, lower, units, theta)
    multipliers = jnp.concatenate(result.multipliers) * c_unit / f_unit
    return result.x * x_unit, result.value / f_unit, multipliers


@jax.jit
def derivatives(*given):
    of_theta = lambda theta: answers(*given[:-1], theta)
    return jax.jacfwd(of_theta)(given[-1]), jax.jacrev(of_theta)(given[-1])


def true_derivatives(problem, lower, multipliers):
    """From the KKT matrix. Those of redundant multipliers are NaN."""
    free, active = lower < problem.solution, multipliers != 0
    hessian = (1 + problem.growth) * problem.root.T @ problem.root
    hessian = (hessian + np.diag(multipliers @ problem.bends))[np.ix_(free, free)]
    normals = problem.normals[np.ix_(active, free)]
    matrix = np.block([[hessian, -normals.T], [normals, np.zeros((len(normals),) * 2)]])
    right = -np.concatenate([problem.tilt[free], problem.shift[active]])
    found, _, rank, _ = np.linalg.lstsq(matrix, right)
    dx, dmultipliers = np.zeros(N), np.zeros(M)
    dx[free], dmultipliers[active] = np.split(found, [free.sum()])
    unique = 1 if rank == len(matrix) else np.nan
    return dx, -multipliers @ problem.shift, dmultipliers * unique


def is_another_minimum(problem, z, lower, tolerance):
    """Whether SciPy's SLSQP, in float64 and natural units, stays there."""
    kinds = {"eq": slice(EQUALITIES), "ineq": slice(EQUALITIES, None)}
    part = lambda rows: lambda z: np.asarray(problem.constraints(z, 0.0))[rows]
    found = scipy.optimize.minimize(
        lambda z: float(problem.objective(z, 0.0)),
        z,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(lower),
        constraints=[{"type": kind, "fun": part(rows)} for kind, rows in kinds.items()],
        options={"ftol": 1e-14},
    )
    return problem.bends[:EQUALITIES].any() and abs(found.x - z).max() < 10 * tolerance


def given_for(seed, dtype):
    problem, start, lower, _ = draw(seed)
    rng = np.random.default_rng([seed, 1])
    reach = 6 if dtype == "float64" else 3
    units = [10 ** rng.uniform(-reach, reach, size) for size in (N, M, ())]
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (problem, start, lower, units, 0.0))


def outcome(seed, dtype):
    problem, _, lower, _ = draw(seed)
    given = given_for(seed, dtype)
    result = jax.device_get(solve(*given))
    if not result.success:
        return "failure", result
    z = result.x.astype(float) * given[3][0]
    tolerance = 1e-5 if dtype == "float64" else 2e-2
    c = np.asarray(problem.constraints(z, 0.0))
    violation = max(abs(c[:EQUALITIES]).max(), -c[EQUALITIES:].min())
    if violation > tolerance / 100 or result.multipliers.inequality.min() < 0:
        return "wrong", result
    if abs(z - problem.solution).max() <= tolerance:
        return "right", result
    return "another" if is_another_minimum(problem, z, lower, tolerance) else "wrong", result


def derivative_outcomes(seed, dtype):
    """For a problem whose outcome is right: those of x, the value and the multipliers, twice."""
    problem, _, lower, multipliers = draw(seed)
    truths = true_derivatives(problem, lower, multipliers)
    for mode in jax.device_get(derivatives(*given_for(seed, dtype))):
        for found, truth in zip(mode, truths, strict=True):
            is_close = np.max(abs(found - truth)) <= 1e-2 * max(np.max(abs(truth)), 0.1)
            yield "NaN" if np.isnan(found).any() else "right" if is_close else "wrong"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for dtype in ("float64", "float32"):
        seeds, of_derivatives = collections.defaultdict(list), collections.defaultdict(list)
        spent = []
        for seed in range(int(sys.argv[1])):
            verdict, result = outcome(seed, dtype)
            seeds[verdict].append(seed)
            spent.append(result.gradient_evaluations + result.value_evaluations)
            for one in derivative_outcomes(seed, dtype) if verdict == "right" else ():
                of_derivatives[one].append(seed)
        for name, found in {"runs": seeds, "derivatives": of_derivatives}.items():
            print(dtype, name, {verdict: len(some) for verdict, some in found.items()}, end=" ")
            print("wrong:", sorted(set(found["wrong"]))[:20])
        print(f"  median evaluations {np.median(spent):.0f}; failed:", seeds["failure"][:20])
