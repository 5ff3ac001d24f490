"""Starts on maxima, saddles and planes of symmetry. For a long run: python -m tests.saddles 1000

Each objective is even in some of its variables, which start at zero and so never get a slope. Each
variable and the objective have a unit of their own. With `turned`, the planes of symmetry lie
across the axes, where the run's path hides them. The reference is NumPy's `eigvalsh`.
"""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

SIZES = 2, 5, 12, 30, 50


def natural(z, matrix, b, constant, quartic):
    return constant + z @ matrix @ z / 2 - b @ z + jnp.sum(quartic * z**4) / 4


def objective(x, offset, x_unit, f_unit, axes, *rest):
    return f_unit * natural(axes @ ((x - offset) * x_unit), *rest)


def symmetric(rng, eigenvalues):
    q = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return q * eigenvalues @ q.T


def draw(seed, dtype, sizes=SIZES, turned=False):
    rng = np.random.default_rng(seed)
    n = sizes[seed % len(sizes)]
    even = rng.choice([n, rng.integers(1, n), 1])
    spread = lambda count: 10 ** rng.uniform(-1, 1, count)
    signs = np.where(np.arange(even) < rng.choice([1, 1, rng.integers(1, even + 1), even]), -1, 1)
    matrix = np.zeros((n, n))
    matrix[:even, :even] = symmetric(rng, signs * spread(even))
    matrix[even:, even:] = symmetric(rng, spread(n - even))
    is_odd = np.arange(n) >= even
    b = is_odd * rng.normal(size=n) * rng.choice([0, 1, 1])
    reach = rng.choice([0, 6 if dtype == "float64" else 3])
    x_unit = 10 ** rng.uniform(-reach, reach, n)
    offset = rng.choice([0, 1]) * rng.normal(size=n) / x_unit
    axes = symmetric(np.random.default_rng(seed), (-1.0) ** np.arange(n)) if turned else np.eye(n)
    start = offset + axes.T @ (is_odd * rng.normal(size=n)) / x_unit
    constant = rng.choice([0, 1])
    args = (
        offset,
        x_unit,
        10 ** rng.uniform(-reach, reach),
        axes,
        matrix,
        b,
        constant,
        spread(n) / 3,
    )
    return np.asarray(start, dtype), tuple(np.asarray(a, dtype) for a in args)


@jax.jit
def solve(method, x0, args):
    return jaxcg.minimize(objective, x0, args, method=method)


def outcome(seed, method, dtype, sizes=SIZES, turned=False):
    x0, args = draw(seed, dtype, sizes, turned)
    result = jax.device_get(solve(method, x0, args))
    offset, x_unit, _, axes, matrix, _, _, quartic = (np.asarray(a, float) for a in args)
    z = axes @ ((result.x - offset) * x_unit)
    least = np.linalg.eigvalsh(matrix + np.diag(3 * quartic * z**2))[0]
    return "failure" if not result.success else "minimum" if least > -1e-2 else "wrong"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, method in {
        "default": jaxcg.methods.automatic(kronecker=True),
        "plain": jaxcg.Method(),
    }.items():
        for dtype in ("float64", "float32"):
            seeds = collections.defaultdict(list)
            for seed in range(int(sys.argv[1])):
                seeds[outcome(seed, method, dtype, turned="turned" in sys.argv)].append(seed)
            counts = {verdict: len(some) for verdict, some in seeds.items()}
            print(name, dtype, counts, seeds["wrong"][:10], seeds["failure"][:10], flush=True)
