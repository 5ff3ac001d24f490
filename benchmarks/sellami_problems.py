"""The problems in the appendix of Sellami, Belloufi and Chaib, at its sizes.

The paper gives names alone. These are the usual definitions under those names in CUTE and in
Andrei's collection. A function of pairs leaves the last variable out when n is odd.
"""

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, sin

from benchmarks.problems import Problem

UNIDENTIFIED = ["PPQ2", "SQ1", "SQ2"]


def index(x):
    return np.arange(1.0, len(x) + 1)


def blocks(term, width=2):
    return lambda x: term(*x[: len(x) // width * width].reshape(-1, width).T).sum()


def chain(term, width=2, stride=1):
    return lambda x: term(*(x[i : len(x) - width + 1 + i : stride] for i in range(width))).sum()


def dixmaan(beta, gamma, power):
    def fun(x):
        m, weight = len(x) // 3, (index(x) / len(x)) ** power
        neighbours = beta * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        far = jnp.sum(x[: 2 * m] ** 2 * x[m:] ** 4) + jnp.sum(weight[:m] * x[:m] * x[2 * m :])
        return 1 + weight @ x**2 + neighbours + gamma * far

    return fun, [2], (15, 90, 300)


def broydn7d(x):
    padded, half = jnp.pad(x, 1), len(x) // 2
    tridiagonal = 1 - padded[:-2] - 2 * padded[2:] + (3 - 2 * x) * x
    return jnp.sum(abs(tridiagonal) ** (7 / 3)) + jnp.sum(abs(x[:half] + x[half:]) ** (7 / 3))


def noncvxu2(x):
    i = np.arange(1, len(x) + 1)
    t = x + x[(3 * i - 2) % len(x)] + x[(7 * i - 3) % len(x)]
    return jnp.sum(t**2 + 4 * cos(t))


def cragglvy(a, b, c, d):
    return (
        (exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (jnp.tan(c - d) + c - d) ** 4 + a**8 + (d - 1) ** 2
    )


def woods(a, b, c, d):
    return (
        rosenbrock(a, b)
        + 90 * (d - c**2) ** 2
        + (1 - c) ** 2
        + 10 * (b + d - 2) ** 2
        + (b - d) ** 2 / 10
    )


def powell(a, b, c, d):
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def freuroth(a, b):
    return (a - 13 + ((5 - b) * b - 2) * b) ** 2 + (a - 29 + ((1 + b) * b - 14) * b) ** 2


def beale(a, b):
    return sum((c - a * (1 - b**k)) ** 2 for k, c in ((1, 1.5), (2, 2.25), (3, 2.625)))


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def psc1(a, b):
    return (a**2 + b**2 + a * b) ** 2 + sin(a) ** 2 + cos(b) ** 2


def tridiag1(a, b):
    return (a + b - 3) ** 2 + (a - b + 1) ** 4


def quartic(x):
    return jnp.sum((x - index(x)) ** 4)


def then(first, rest):
    return lambda x: np.concatenate([first, np.full(len(x) - len(first), rest)])


SMALL, MEDIUM, LARGE = (10, 50, 100), (100, 500, 1000), (500, 1000, 5000)

# The objective; the start, as numbers to repeat or as a function of a vector of zeros; the sizes.
DEFINITIONS = {
    "ARWHEAD": (lambda x: jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3), [1], MEDIUM),
    "BD1": (blocks(lambda a, b: (a**2 + b**2 - 2) ** 2 + (exp(a - 1) - b) ** 2), [0.1], MEDIUM),
    "BDEXP": (chain(lambda a, b, c: (a + b) * exp(-c * (a + b)), 3), [1], MEDIUM),
    "BEALE": (blocks(beale), [1, 0.8], (12, 52, 102)),
    "BIGGSB1": (
        lambda x: (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2) + (1 - x[-1]) ** 2,
        [0],
        (6, 50, 102),
    ),
    "BROWNAL": (
        lambda x: jnp.sum((x[:-1] + x.sum() - len(x) - 1) ** 2) + (x.prod() - 1) ** 2,
        [0.5],
        SMALL,
    ),
    "BROYDN7D": (broydn7d, [1], SMALL),
    "CLIFF": (
        blocks(lambda a, b: ((a - 3) / 100) ** 2 - (a - b) + exp(20 * (a - b))),
        [0, -1],
        (2, 4, 6),
    ),
    "COSINE": (chain(lambda a, b: cos(a**2 - b / 2)), [1], (96, 456, 906)),
    "CRAGGLVY": (chain(cragglvy, 4, 2), then([1], 2.0), LARGE),
    "DENSCHNB": (blocks(lambda a, b: (a - 2) ** 2 * (1 + b**2) + (b + 1) ** 2), [1], (2, 3, 7)),
    "DENSCHNF": (
        blocks(
            lambda a, b: (
                (2 * (a + b) ** 2 + (a - b) ** 2 - 8) ** 2 + (5 * a**2 + (b - 3) ** 2 - 9) ** 2
            )
        ),
        [2, 0],
        (2, 3, 7),
    ),
    "DIAG2": (lambda x: jnp.sum(exp(x) - x / index(x)), lambda x: 1 / index(x), (4, 6, 8)),
    "DIXMAANA": dixmaan(0, 0.125, 0),
    "DIXMAANB": dixmaan(0.0625, 0.0625, 0),
    "DIXMAANC": dixmaan(0.125, 0.125, 0),
    "DIXMAANE": dixmaan(0, 0.125, 1),
    "DIXMAANF": dixmaan(0.0625, 0.0625, 1),
    "DIXMAANG": dixmaan(0.125, 0.125, 1),
    "DIXMAANI": dixmaan(0, 0.125, 2),
    "DIXMAANJ": dixmaan(0.0625, 0.0625, 2),
    "DIXMAANK": dixmaan(0.125, 0.125, 2),
    "DIXMAANL": dixmaan(0.26, 0.26, 2),
    "DIXON3DQ": (
        lambda x: (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x[1:]) ** 2) + (x[-1] - 1) ** 2,
        [-1],
        LARGE,
    ),
    "DQDRTIC": (chain(lambda a, b, c: a**2 + 100 * (b**2 + c**2), 3), [3], SMALL),
    "DQRTIC": (quartic, [2], SMALL),
    "EDENSCH": (
        lambda x: 16 + chain(lambda a, b: (a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)(x),
        [8],
        (36, 1000, 2000),
    ),
    "EG2": (lambda x: sin(x[0] + x[:-1] ** 2 - 1).sum() + sin(x[-1] ** 2) / 2, [0], (10, 25, 50)),
    "ENGVAL1": (chain(lambda a, b: (a**2 + b**2) ** 2 - 4 * a + 3), [2], (2, 50, 100)),
    "EXTRIGON": (
        lambda x: jnp.sum((len(x) - cos(x).sum() + index(x) * (1 - cos(x)) - sin(x)) ** 2),
        [0.2],
        (2, 5, 10),
    ),
    "FLETCHCR": (chain(rosenbrock), [0], SMALL),
    "FREUROTH": (chain(freuroth), then([0.5, -2], 0.0), (2, 10, 50)),
    "GHUMPS": (
        chain(lambda a, b: (sin(20 * a) * sin(20 * b)) ** 2 + (a**2 + b**2) / 20),
        then([-506], -506.2),
        (14, 506, 650),
    ),
    "GPSC1": (chain(psc1), [3, 0.1], (924, 3444, 7564)),
    "GROSEN": (chain(rosenbrock), [-1.2, 1], (60, 180, 612)),
    "GTRIDIAG1": (chain(tridiag1), [2], (506, 650)),
    "HIEBERT": (blocks(lambda a, b: (a - 10) ** 2 + (a * b - 50_000) ** 2), [0], (2, 5, 10)),
    "HIMMELBLAU": (
        blocks(lambda a, b: (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2),
        [1],
        (2, 24, 45),
    ),
    "LIARWHD": (lambda x: jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2), [4], LARGE),
    "MARATOS": (blocks(lambda a, b: a + 100 * (a**2 + b**2 - 1) ** 2), [1.1, 0.1], (2, 6, 8)),
    "NONCVXU2": (noncvxu2, index, (10, 20, 30)),
    "NONDIA": (lambda x: (x[0] - 1) ** 2 + 100 * jnp.sum((x[0] - x[:-1] ** 2) ** 2), [-1], LARGE),
    "NONDQUAR": (
        lambda x: (
            (x[0] - x[1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[-2] - x[-1]) ** 2
        ),
        [1, -1],
        MEDIUM,
    ),
    "PENALTY": (lambda x: jnp.sum((x[:-1] - 1) ** 2) + (x @ x - 0.25) ** 2, index, (4, 10, 50)),
    "PENALTY1": (lambda x: 1e-5 * jnp.sum((x - 1) ** 2) + (x @ x - 0.25) ** 2, index, (4, 10, 50)),
    "POWELL": (blocks(powell, 4), [3, -1, 0, 1], (60, 80, 100)),
    "POWELLBS": (
        blocks(lambda a, b: (1e4 * a * b - 1) ** 2 + (exp(-a) + exp(-b) - 1.0001) ** 2),
        [0, 1],
        (2, 4, 8),
    ),
    "POWELLSG": (blocks(powell, 4), [3, -1, 0, 1], LARGE),
    "POWER": (lambda x: (index(x) @ x**2) ** 2, [1], (10, 20, 30)),
    "PSC1": (blocks(psc1), [3, 0.1], (4, 25, 50)),
    "QF1": (lambda x: index(x) @ x**2 / 2 - x[-1], [1], (30, 50, 75)),
    "QF2": (lambda x: index(x) @ (x**2 - 1) ** 2 / 2 - x[-1], [0.5], (2, 4, 6)),
    "QP1": (lambda x: jnp.sum((x[:-1] ** 2 - 2) ** 2) + (x @ x - 0.5) ** 2, [1], (2, 4, 6)),
    "QP2": (
        lambda x: jnp.sum((x[:-1] ** 2 - sin(x[:-1])) ** 2) + (x @ x - 100) ** 2,
        [1],
        (4, 25, 100),
    ),
    "QUARTC": (quartic, [2], MEDIUM),
    "RAYDAN1": (lambda x: index(x) @ (exp(x) - x) / 10, [1], (20, 50, 100)),
    "RAYDAN2": (lambda x: jnp.sum(exp(x) - x), [1], (20, 50, 100)),
    "ROSEN": (blocks(rosenbrock), [-1.2, 1], (2, 4, 6)),
    "SINQUAD": (
        lambda x: (x[0] - 1) ** 4 + jnp.sum((sin(x[1:] - x[-1]) - x[0] ** 2 + x[1:] ** 2) ** 2),
        [0.1],
        (5, 50, 100),
    ),
    "SROSENBR": (blocks(rosenbrock), [-1.2, 1], LARGE),
    "TRIDIA": (
        lambda x: (x[0] - 1) ** 2 + index(x)[1:] @ (2 * x[1:] - x[:-1]) ** 2,
        [1],
        (30, 50, 100),
    ),
    "TRIDIAG1": (blocks(tridiag1), [2], (10, 20, 30)),
    "TRIDIAG2": (chain(lambda a, b: (a * b - 1) ** 2 + (a + 1) * (b + 1) / 10), [1], (10, 20, 30)),
    "WHITEHOLST": (
        blocks(lambda a, b: 100 * (b - a**3) ** 2 + (1 - a) ** 2),
        [-1.2, 1],
        (12, 31, 68),
    ),
    "WOODS": (blocks(woods, 4), [-3, -1], (4, 100)),
}


def problem(name, n):
    fun, start, _ = DEFINITIONS[name]
    x0 = start(np.zeros(n)) if callable(start) else np.resize(start, n)
    return Problem(name, fun, jnp.asarray(x0, float))
