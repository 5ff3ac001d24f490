"""NIST's 27 certified nonlinear regressions, in float64 with no options, from both starts.

The data, starts and certified values are those of NIST's Statistical Reference Datasets, a work of
the United States government. A run is right if every parameter has four right digits. For a success
elsewhere, the table shows what Levenberg-Marquardt still gains from there.
"""

import json
import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp

import jaxcg
from benchmarks import table

jax.config.update("jax_enable_x64", True)


def rational(b, x):
    top = (len(b) + 1) // 2
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(
        b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)
    )


def cycles(b, x):
    wave = lambda period, c, s: (
        c * jnp.cos(2 * np.pi * x / period) + s * jnp.sin(2 * np.pi * x / period)
    )
    return b[0] + wave(12, *b[1:3]) + wave(*b[3:6]) + wave(*b[6:9])


MODELS = {  # by the start of a problem's name
    "Bennett": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": cycles,
    "Eckerle": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": peaks,
    "Hahn": rational,
    "Kirby": rational,
    "Lanczos": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, heat: b[0] - b[1] * x * exp(-b[2] * heat),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": rational,
}


STORED = json.loads((pathlib.Path(__file__).parent / "data" / "nist.json").read_text())


def regressions():
    """`{name: (residuals, starts, certified)}`."""
    found = {}
    for name, one in STORED.items():
        model = next(model for start, model in MODELS.items() if name.startswith(start))
        y = np.log(one["y"]) if name == "Nelson" else np.array(one["y"])
        residuals = lambda b, model=model, x=np.array(one["x"]), y=y: model(b, *x) - y  # noqa: B008
        found[name] = residuals, np.array(one["starts"]), np.array(one["certified"])
    return found


def gain_left(residuals, x):
    jacobian = jax.jit(jax.jacfwd(residuals))
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    fit = scipy.optimize.least_squares(jax.jit(residuals), x, jacobian, method="lm", **tight)
    return 1 - 2 * fit.cost / np.sum(residuals(x) ** 2)


def by_residuals(residuals, start):
    return jaxcg.least_squares(residuals, start)


def by_their_sum(residuals, start):
    return jaxcg.minimize(lambda b: jnp.sum(residuals(b) ** 2), start)


def race(title, solve):
    right, spent, lines = 0, [], []
    for name, (residuals, starts, certified) in regressions().items():
        for number, start in enumerate(starts, 1):
            result = solve(residuals, start)
            spent.append(int(result.gradient_evaluations + result.value_evaluations))
            is_right = abs(result.x / certified - 1).max() <= 1e-4
            right += bool(is_right)
            if not (is_right and result.success):
                status = jaxcg.Status(result.status).name
                left = f"{gain_left(residuals, result.x):.0e}" if result.success else ""
                excess = result.value / np.sum(residuals(certified) ** 2)
                lines.append([name, number, status, f"{excess:.4g}", left])
    print(f"{title}: {right} of {len(spent)} right.", end=" ")
    print(f"Evaluations: median {np.median(spent):.0f}, most {max(spent)}\n")
    print(table.markdown(["problem", "start", "status", "value / certified", "gain left"], lines))


def deviations():
    """The right digits of the standard errors, at the certified values."""
    digits = {}
    for name, (residuals, _, certified) in regressions().items():
        errors = jaxcg.standard_errors(jaxcg.SumOfSquares(residuals), certified)
        digits[name] = round(
            float(-np.log10(abs(errors / np.array(STORED[name]["deviations"]) - 1).max())), 1
        )
    print(
        "Digits of the standard errors, fewest first:", sorted(digits.items(), key=lambda p: p[1])
    )


PARTS = {
    "least_squares": lambda: race("least_squares", by_residuals),
    "minimize": lambda: race("minimize", by_their_sum),
    "deviations": deviations,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
