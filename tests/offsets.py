"""Derivatives and errors of fits against raw abscissae. For a long run: python -m tests.offsets 40

Each model is also written about the middle of its data, where it is well conditioned. The reference
is Newton's method on that form in float64, carried over to the raw variables.
"""

import collections
import functools
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

POINTS = 30
ABSCISSAE = {"years": (1990, 3, 60), "kelvin": (290, 3, 100), "Julian days": (2.46e6, 10, 3000)}


def _polynomial(p, t):
    return functools.reduce(lambda total, k: total * t + p[k], reversed(range(len(p))), 0 * t)


def _raw_polynomial(q, middle, half):
    term = lambda j, k: q[k] * math.comb(k, j) * (-middle) ** (k - j) / half**k
    return jnp.stack([sum(term(j, k) for k in range(j, len(q))) for j in range(len(q))])


def _raw_decay(q, middle, half):
    return jnp.stack([q[0] * jnp.exp(-q[1] * middle / half), q[1] / half])


def _raw_curve(q, middle, half):
    return jnp.concatenate([_raw_polynomial(q[:2], middle, half), q[2:]])


# The model, the raw variables from the centred ones, and typical values of the centred ones.
MODELS = {
    "line": (_polynomial, _raw_polynomial, [3, 1]),
    "parabola": (_polynomial, _raw_polynomial, [3, 1, 1]),
    "cubic": (_polynomial, _raw_polynomial, [3, 1, 1, 1]),
    "growth": (lambda p, t: jnp.exp(_polynomial(p, t)), _raw_polynomial, [1, 0.7]),
    "decay": (lambda p, t: p[0] * jnp.exp(p[1] * t), _raw_decay, [3, -0.7]),
    "logistic curve": (
        lambda p, t: p[2] * jax.nn.sigmoid(p[0] + p[1] * t),
        _raw_curve,
        [0.3, 4, 3],
    ),
    "logistic regression": (_polynomial, _raw_polynomial, [0.3, 1.5]),
}


def residuals(name, p, t, y):
    return MODELS[name][0](p, t) - y


def loss(name, p, t, y):
    if name == "logistic regression":
        score = _polynomial(p, t)
        return jnp.sum(jax.nn.softplus(score) - y * score)
    return jnp.sum(residuals(name, p, t, y) ** 2) / 2


@functools.partial(jax.jit, static_argnums=0)
def reference(name, q, t, y, middle, half):
    """The fit, its derivative in the data, and its errors as a regression and as a likelihood."""
    z = (t - middle) / half
    fun = lambda q, y: loss(name, q, z, y)
    newton = lambda _, q: q - jnp.linalg.solve(jax.hessian(fun)(q, y), jax.grad(fun)(q, y))
    q = jax.lax.fori_loop(0, 20, newton, q)
    raw = lambda q: MODELS[name][1](q, middle, half)
    carry = jax.jacfwd(raw)(q)
    inverse = jnp.linalg.inv(jax.hessian(fun)(q, y))
    slopes = -carry @ inverse @ jax.jacfwd(jax.grad(fun), 1)(q, y)
    jacobian = jax.jacfwd(residuals, 1)(name, q, z, y)
    variance = jnp.sum(residuals(name, q, z, y) ** 2) / (POINTS - len(q))
    errors = lambda matrix: jnp.sqrt(jnp.diag(carry @ matrix @ carry.T))
    return raw(q), slopes, errors(variance * jnp.linalg.inv(jacobian.T @ jacobian)), errors(inverse)


def draw(name, seed, dtype):
    rng = np.random.default_rng(seed)
    first, shortest, longest = list(ABSCISSAE.values())[seed % 3]
    half = np.exp(rng.uniform(np.log(shortest), np.log(longest))) / 2
    middle = first + half
    t = np.float64((middle + half * np.sort(rng.uniform(-1, 1, POINTS))).astype(dtype))
    z = (t - middle) / half
    q = np.array(MODELS[name][2]) * rng.uniform(0.5, 1.5, len(MODELS[name][2]))
    noise = 10 ** rng.uniform(-3, -1)
    if name == "decay":  # its height at zero must be a number, and so must its square
        slower = min(1, 25 * half / middle)
        q[1], noise = slower * q[1], slower * noise
    y = np.asarray(MODELS[name][0](q, z)) + noise * rng.normal(size=POINTS)
    if name == "logistic regression":
        y = rng.binomial(10, 1 / (1 + np.exp(-y))) / 10
    change = [z, y, rng.normal(size=POINTS)][seed // 3 % 3]
    return rng, q, t, np.float64(y.astype(dtype)), np.float64(change.astype(dtype)), middle, half


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def derivative(name, as_squares, reverse, start, t, y, change):
    def fit(s):
        args = t, y + s * change
        if as_squares:
            result = jaxcg.least_squares(functools.partial(residuals, name), start, args)
        else:
            result = jaxcg.minimize(functools.partial(loss, name), start, args)
        return result.x, result.success

    return (jax.jacrev if reverse else jax.jacfwd)(fit, has_aux=True)(jnp.zeros((), t.dtype))


@functools.partial(jax.jit, static_argnums=(0, 1))
def errors(name, as_squares, p, t, y):
    squares = jaxcg.SumOfSquares(functools.partial(residuals, name))
    return jaxcg.standard_errors(
        squares if as_squares else functools.partial(loss, name), p, (t, y)
    )


def judged(found, expected, size):
    """Each entry by itself. One that is far below its natural `size` is held to that."""
    found = np.asarray(found, float)
    is_close = abs(found - expected) <= 0.01 * np.maximum(abs(expected), size)
    if np.any(np.isfinite(found) & ~is_close):
        return "wrong"
    return "right" if np.isfinite(found).all() else "no number"


def outcome(name, seed, dtype, as_squares, what):
    """`what` is "forward", "reverse" or "errors". Half of the fits start at the answer."""
    rng, q, t, y, change, middle, half = draw(name, seed, dtype)
    p, slopes, *sizes = map(np.asarray, reference(name, q, t, y, middle, half))
    rough = MODELS[name][1](q * rng.uniform(0.8, 1.2, len(q)), middle, half)
    cast = lambda *arrays: [np.asarray(array, dtype) for array in arrays]
    if what == "errors":
        return judged(errors(name, as_squares, *cast(p, t, y)), sizes[not as_squares], 0)
    given = cast(p if seed % 2 else rough, t, y, change)
    found, success = derivative(name, as_squares, what == "reverse", *given)
    size = np.linalg.norm(slopes, axis=1) * np.linalg.norm(change) / POINTS**0.5
    return judged(found, slopes @ change, size) if success else "run failed"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    totals = collections.Counter()
    for name in sys.argv[2:] or MODELS:
        for dtype in ("float64", "float32"):
            for as_squares in (False, True)[: 1 + (name != "logistic regression")]:
                for what in ("forward", "reverse", "errors"):
                    seeds = collections.defaultdict(list)
                    for seed in range(int(sys.argv[1])):
                        seeds[outcome(name, seed, dtype, as_squares, what)].append(seed)
                    counts = {verdict: len(some) for verdict, some in sorted(seeds.items())}
                    totals.update({(dtype, verdict): n for verdict, n in counts.items()})
                    kind = "squares" if as_squares else "plain"
                    print(name, dtype, kind, what, counts, seeds["wrong"][:8], flush=True)
        jax.clear_caches()
    print(sorted(totals.items()))
