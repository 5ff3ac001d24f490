"""Derivatives with known answers. For a long run: python -m tests.sensitivities 2000

`in_units` fits a convex function of six variables, each in a unit of its own, up to 1e±8 in float64
and 1e±4 in float32. The reference is Newton's method in NumPy, in natural units. `SYMMETRIC` has
quantities that are the same at all of an objective's minima, with references from `eigh`, `svd`
and a model with no symmetry.
"""

import collections
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from jaxcg import Method, methods, precondition

N = 6
METHODS = {
    "default": methods.automatic(kronecker=True),
    "plain": Method(),
    "pairs": Method(preconditioner=precondition.LimitedMemory(5, diagonal=True)),
}


def natural(z, t, a, c, d, bend, constant):
    r = a @ (z - c - t * d)
    return constant + jnp.sum(r**2 / 2 + bend * (jnp.cosh(r + t) + z**4 / 4))


def draw(seed, dtype):
    rng = np.random.default_rng(seed)
    q = np.linalg.qr(rng.normal(size=(N, N)))[0]
    a = np.geomspace(1, rng.choice([1, 0.3, 0.05]), N)[:, None] * q
    a = a if rng.uniform() < 0.7 else np.diag(np.diag(a) + np.sign(np.diag(a)))
    c, d = rng.normal(size=(2, N)) * (rng.uniform(size=(2, N)) > 0.15)
    data = a, c * (rng.uniform() > 0.1), d, rng.choice([0, 0.1]), rng.choice([0, 1])
    reach = 8 if dtype == "float64" else 4
    units = 10 ** rng.uniform(-reach, reach, N), 10 ** rng.uniform(-reach, reach)
    lower = np.where(rng.uniform(size=N) < rng.choice([0, 0, 0.5]), rng.normal(size=N), -np.inf)
    return rng, rng.choice([0.0, 0.7]), data, units, lower


_both = jax.jit(jax.value_and_grad(natural))
_second = jax.jit(jax.jacfwd(jax.grad(natural), (0, 1)))


def reference(t, data, lower):
    """The minimiser and its derivative in t."""
    both = lambda z: jax.device_get(_both(z, t, *data))
    options = {"jac": True, "bounds": [(low, None) for low in lower], "tol": 1e-15}
    z = scipy.optimize.minimize(both, np.maximum(data[1], lower), **options).x
    free = z > lower
    for _ in range(4):
        hessian, push = jax.device_get(_second(z, t, *data))
        z[free] -= np.linalg.solve(hessian[free][:, free], both(z)[1][free])
    slope = np.zeros(N)
    slope[free] = -np.linalg.solve(hessian[free][:, free], push[free])
    return z, slope


@functools.partial(jax.jit, static_argnums=0)
def derivatives(reverse, method, gtol, t, x0, lower, x_unit, f_unit, *data):
    def solve(t):
        fun = lambda x: f_unit * natural(x * x_unit, t, *data)
        result = jaxcg.minimize(fun, x0, method=method, lower=lower, gtol=gtol)
        return result.x * x_unit, result.success

    return (jax.jacrev if reverse else jax.jacfwd)(solve, has_aux=True)(t)


def judged(found, expected, success=True):
    if not np.isfinite(found).all():
        return "NaN" if success else "run failed"
    error = np.max(abs(found - expected))
    return "right" if error <= 0.01 * max(np.max(abs(expected)), 1e-2) else "wrong"


def in_units(seed, dtype, name="default", reverse=False, with_gtol=False):
    """Half of the runs start at the answer."""
    rng, t, data, (x_unit, f_unit), lower = draw(seed, dtype)
    z, expected = reference(t, data, lower)
    x0 = (z if seed % 2 else rng.normal(size=N)) / x_unit
    # A tolerance that suits the steepest variable, and so leaves the others far from their answers.
    gtol = (1e-8 if dtype == "float64" else 1e-4) * f_unit * x_unit.max()
    cast = lambda a: np.asarray(a, dtype)
    given = map(cast, (t, x0, lower / x_unit, x_unit, f_unit, *data))
    found, success = derivatives(reverse, METHODS[name], cast(gtol) if with_gtol else None, *given)
    return judged(np.asarray(found, float), expected, success)


def _operator(t, rng, kind):
    """A matrix of this `kind`, plus t times a perturbation; and that perturbation."""
    n = 20
    ramp = np.diag(np.linspace(0, 1, n))
    second = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    other = rng.normal(size=(2, n, n))
    other = (other + other.transpose(0, 2, 1)) / np.sqrt(8 * n)
    diagonal = np.diag(np.arange(1.0, n + 1))
    start = {
        "second difference": second + ramp,
        "diagonal": diagonal,
        "nearly diagonal": diagonal + 1e-3 * other[0],
        "random": other[0] + 8 * ramp,
    }[kind]
    return jnp.asarray(start, t.dtype) + t * jnp.asarray(other[1], t.dtype), other[1].astype(
        t.dtype
    )


def subspace(columns, kind):
    def problem(t, rng):
        matrix, probe = _operator(t, rng, kind)
        share = lambda m, x: jnp.trace(jnp.linalg.solve(x.T @ x, x.T @ m @ x))
        answer = jnp.linalg.eigh(matrix)[1][:, :columns]
        return functools.partial(share, matrix), functools.partial(share, probe), answer

    return problem


def factorisation(t, rng):
    table, change, probe = jnp.asarray(rng.normal(size=(3, 8, 6)), t.dtype)
    table = table + 4 * jnp.eye(8, 6, dtype=t.dtype) * (jnp.arange(6) < 2) + t * change
    u, s, vt = jnp.linalg.svd(table, full_matrices=False)
    product = lambda x: x[:8] @ x[8:].T
    loss = lambda x: jnp.sum((product(x) - table) ** 2)
    return loss, lambda x: jnp.sum(probe * product(x)), jnp.concatenate([u * s, vt.T])[:, :2]


def softmax(t, rng):
    """With one feature for each group of rows, the fitted probabilities are the shares."""
    counts, change, probe = jnp.asarray(rng.uniform(1, 5, size=(3, 4, 5)), t.dtype)
    counts = counts + t * change
    loss = lambda x: -jnp.sum(counts * jax.nn.log_softmax(x))
    return loss, lambda x: jnp.sum(probe * jax.nn.softmax(x)), jnp.log(counts)


SYMMETRIC = {
    "eigenvector": subspace(1, "second difference"),
    "eigenvector along an axis": subspace(1, "diagonal"),
    "eigenvector near an axis": subspace(1, "nearly diagonal"),
    "subspace": subspace(3, "second difference"),
    "subspace along the axes": subspace(2, "diagonal"),
    "random subspace": subspace(2, "random"),
    "factorisation": factorisation,
    "softmax": softmax,
}


def under_symmetry(name, dtype, gtol, reverse, starts):
    """The outcome from each of so many random starts."""
    problem = lambda t: SYMMETRIC[name](t, np.random.default_rng(0))
    expected = jax.grad(lambda t: problem(t)[1](problem(t)[2]))(np.float64(0))

    def quantity(t, x0):
        fun, measure, _ = problem(t)
        result = jaxcg.minimize(fun, x0, gtol=gtol)
        return measure(result.x), result.success

    slope = jax.jit((jax.jacrev if reverse else jax.jacfwd)(quantity, has_aux=True))
    shape = problem(np.float64(0))[2].shape
    for seed in range(starts):
        x0 = np.random.default_rng(seed).normal(size=shape).astype(dtype)
        found, success = slope(np.zeros((), dtype), x0)
        yield judged(float(found), float(expected), success)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count, parts = int(sys.argv[1]), sys.argv[2:] or [*METHODS, *SYMMETRIC]
    for name in parts:
        for dtype in ("float64", "float32"):
            seeds = collections.defaultdict(list)
            for case, (reverse, with_gtol) in enumerate(np.ndindex(2, 2)):
                if name in METHODS:
                    cases = range(case * count // 8, (case + 1) * count // 8)
                    found = [in_units(seed, dtype, name, reverse, with_gtol) for seed in cases]
                else:
                    gtol = 1e-6 if with_gtol else None
                    found = under_symmetry(name, dtype, gtol, reverse, count // 80)
                for i, verdict in enumerate(found):
                    seeds[verdict].append(f"{case}:{i}")
            counts = {verdict: len(some) for verdict, some in seeds.items()}
            print(name, dtype, counts, seeds["wrong"][:8], seeds["NaN"][:8], flush=True)
