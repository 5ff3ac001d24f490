"""What costs on an accelerator: the kernels and the loop conditions of one iteration.

They are counted in the program that XLA compiles for this device. A loop of known length counts in
full, and a line search makes one trial and no probe, as it usually does.
"""

import re

import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import curves, networks, table
from benchmarks.device import lbfgs, rosenbrock
from benchmarks.timing import compiled

KERNELS = {"convolution", "copy", "custom-call", "dot", "fusion", "gather", "reduce", "scatter"}
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*? ([a-z-]+)\(.*$", re.MULTILINE)


def computations(program):
    """`{name: [(operation, line)]}`."""
    parts = re.split(r"^(?:ENTRY )?(%\S+) \(.*\{$", program.as_text(), flags=re.MULTILINE)
    found = lambda text: [(match[1], match[0]) for match in INSTRUCTION.finditer(text)]
    return dict(zip(parts[1::2], map(found, parts[2::2]), strict=True))


def called(line, key):
    return re.search(key + r"=(%[\w.-]+)", line)[1]


def counts(everything, name):
    """The kernels, and the conditions of loops and branches, in one pass through a computation."""
    total = np.zeros(2, int)
    for operation, line in everything[name]:
        if operation == "while":
            known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            turns = int(known[1]) if known else "/probes/" not in line
            total += turns * counts(everything, called(line, "body"))
            total += (turns + 1) * (counts(everything, called(line, "condition")) + [0, 1])
        elif operation == "conditional":
            branches = re.findall(
                r"%[\w.-]+", line[line.index("_computation") :].split("metadata")[0]
            )
            total += min((counts(everything, branch) for branch in branches), key=sum) + [0, 1]
        elif operation == "call":
            total += counts(everything, called(line, "to_apply"))
        else:
            total[0] += operation in KERNELS
    return total


def per_iteration(solve, x0):
    everything = computations(compiled(solve, x0))
    lines = [
        line for some in everything.values() for operation, line in some if operation == "while"
    ]
    (loop,) = [line for line in lines if re.search(r'op_name="[^"]*/iterations/while"', line)]
    body, condition = (counts(everything, called(loop, key)) for key in ("body", "condition"))
    return body + condition + [0, 1]


def cases():
    curve = curves.TUNED["peak"]
    start, data = curve.batch(1, "float32")
    return {
        "ten variables": (rosenbrock, jnp.zeros(10)),
        "a curve fit": (
            jaxcg.SumOfSquares(lambda p: curve.residuals(p, data[0])),
            jnp.array(start),
        ),
        "10,000 variables": (rosenbrock, jnp.zeros(10**4)),
        "a network": networks.deep_digits(),
        "a million variables": (rosenbrock, jnp.zeros(10**6)),
    }


def main():
    lines = []
    for name, (fun, x0) in cases().items():
        ours = per_iteration(lambda x, fun=fun: jaxcg.minimize(fun, x), x0)
        theirs = per_iteration(lambda x, fun=fun: lbfgs(fun, x, 1e-6, 1000), x0)
        lines.append([name, *(f"{a}, {b}" for a, b in (ours, theirs))])
    print(table.markdown(["kernels, conditions", "jaxcg", "optax's L-BFGS"], lines))


if __name__ == "__main__":
    main()
