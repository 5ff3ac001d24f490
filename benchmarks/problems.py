"""The CUTEst problems of `sif2jax`, and the rules by which a run is judged."""

import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

MAX_VARIABLES = 10_000
MAX_BOUNDED_VARIABLES = 11_000
GTOL = 1e-6
BUDGET = 20_000  # gradient evaluations


class Problem(NamedTuple):
    name: str
    fun: Callable
    x0: jax.Array


class Run(NamedTuple):
    """The point that a solver returned, and what it spent."""

    x: jax.Array
    gradients: int
    values: int = 0


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _subpackage(name):
    # Running the parent packages would build every constrained problem too, which takes minutes.
    for parent in ("sif2jax", "sif2jax.cutest"):
        if parent not in sys.modules:
            sys.modules[parent] = importlib.util.module_from_spec(importlib.util.find_spec(parent))
    base = importlib.import_module("sif2jax._problem")
    vars(sys.modules["sif2jax"]).update({k: v for k, v in vars(base).items() if "Abstract" in k})
    return importlib.import_module(f"sif2jax.cutest.{name}")


def _problem(p):
    args = p.args
    return Problem(p.name, lambda x: p.objective(x, args), jnp.asarray(p.y0, float))


@functools.cache
def cutest() -> dict[str, Problem]:
    """Every problem of at most `MAX_VARIABLES` variables, in JAX's current default precision."""
    problems = {
        p.name: _problem(p)
        for p in _subpackage("_unconstrained_minimisation").unconstrained_minimisation_problems
        if p.y0.size <= MAX_VARIABLES
    }
    return dict(sorted(problems.items()))


@functools.cache
def bounded_cutest():
    """`{name: (problem, (lower, upper))}`, for every problem that has bounds alone."""
    found = [
        *_subpackage("_bounded_minimisation").bounded_minimisation_problems,
        *_subpackage("_quadratic_problems").bounded_quadratic_problems,
    ]
    return {
        p.name: (_problem(p), p.bounds)
        for p in sorted(found, key=lambda p: p.name)
        if p.y0.size <= MAX_BOUNDED_VARIABLES
    }


@functools.cache
def constrained_cutest():
    """For each name, a function that gives the problem, and its bounds and constraints."""

    def keywords(p):
        sides = [lambda x, side=side: p.constraint(x)[side] for side in (0, 1)]
        found = [*sides, *(p.bounds or (None, None))]
        return dict(zip(("equality", "inequality", "lower", "upper"), found, strict=True))

    found = [
        *_subpackage("_constrained_minimisation").constrained_minimisation_problems,
        *_subpackage("_quadratic_problems").constrained_quadratic_problems,
    ]
    return {p.name: functools.partial(lambda p: (_problem(p), keywords(p)), p) for p in found}


def run_of(result) -> Run:
    return Run(result.x, result.gradient_evaluations, result.value_evaluations)


def row(problem: Problem, run: Run) -> dict[str, int]:
    solved, counts = (
        is_solved(problem, run),
        {"gradients": int(run.gradients), "values": int(run.values)},
    )
    return {"n": problem.x0.size, "solved": int(solved), **counts}


@functools.lru_cache(maxsize=1)
def _gradient(fun):
    return jax.jit(jax.grad(fun))


def is_solved(problem: Problem, run: Run) -> bool:
    """Whether a fresh gradient at the returned point is small, and the budget was kept."""
    grad = _gradient(problem.fun)(jnp.asarray(run.x))
    return bool(jnp.all(jnp.abs(grad) <= GTOL)) and int(run.gradients) <= BUDGET
