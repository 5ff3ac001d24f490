"""The examples and the manual's code, each in a process of its own with JAX's default settings."""

import os
import pathlib
import re
import subprocess
import sys

import pytest

pytestmark = pytest.mark.newest
ROOT = pathlib.Path(__file__).parents[2]


def run(*arguments, folder=ROOT):
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MPLBACKEND": "Agg",
        "XLA_FLAGS": "",
        "PYTHONIOENCODING": "utf-8",
    }
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


CHECKS = {  # a pattern for numbers in the output, and what must hold of them
    "digits": (r"accuracy: ([\d.]+)|(\d+) of 256", lambda n: n[0] > 0.95 and n[1] == 256),
    "first_fit": (r"lifetime +(\d+)|± (\d+)\n", lambda n: abs(n[0] - 640) < 3 * n[1] < 100),
    "frontier": (
        r"(\d+) targets|(\d+) are|(\d\.\d\d)",
        lambda n: n[:2] == [77, 4] and n[2] == n[3],
    ),
    "tune_penalties": (r"test ([\d.]+)", lambda n: n[-1] < 0.9 * n[0]),
    "learn_beta": (r"problems (\S+)", lambda n: n[-1] < n[0] - 0.05),
    "train_nnx": (r"accuracy (\S+)", lambda n: n[0] > 0.95),
    "train_state": (r"accuracy (\S+)", lambda n: n[0] > 0.95),
    "train_transformer": (
        r"loss ([\d.]+)|([\d.]+)%",
        lambda n: max(n[-3:-1]) < 0.03 and n[-1] > 95,
    ),
    "train_equinox": (r"error (\S+)", lambda n: n[0] < 0.005),
    "denoise": (r"CONVERGED in (\d+)|([\d.]+) dB", lambda n: n[5] < n[1] and n[6] > n[0] + 2),
    "deconvolve": (r"([\d.]+) dB|CONVERGED, with (\d+)", lambda n: n[0] < n[1] < n[2] and n[3] > 5),
    "relaxation_map": (r"(\d+) of|(\d+) fits|([\d.]+)%", lambda n: n[0] == n[1] and 65 < n[2] < 70),
    "vortices": (r"CONVERGED.* (\d+) vortices", lambda n: 6 < n[0] < 20),
    "two_processes": (r"Converged.*one process: (\S+)", lambda n: len(n) == 2 and max(n) < 1e-7),
}


@pytest.mark.long
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=() if path.stem == "train_transformer" else pytest.mark.slow)
        for path in sorted(ROOT.glob("examples/*.py"))
    ],
    ids=lambda path: path.stem,
)
def test_example(path):
    pattern, holds = CHECKS[path.stem]
    output = run(path)
    assert holds([float(match[match.lastindex]) for match in re.finditer(pattern, output)]), output


@pytest.mark.cpu
def test_a_default_solve_works_in_eight_vectors():
    """It is here since on an older JAX the other tests turn off XLA's optimisations.

    In float32 the run's scales take a quarter of a vector.
    This objective takes two vectors of its own, or three from JAX 0.12 on.
    """
    code = """
import jax, jaxcg
fun = lambda x, w: (w * (x - 1) ** 2 / 2 + (x - 1) ** 4 / 4).sum()
x = jax.ShapeDtypeStruct((10**6,), "float32")
program = jax.jit(lambda x, w: jaxcg.minimize(fun, x, (w,))).lower(x, x).compile()
print(program.memory_analysis().temp_size_in_bytes / 4e6)
"""
    assert 1 <= float(run("-c", code)) < 8


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_of(page)]


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=() if page.stem == "README" else pytest.mark.slow) for page in PAGES],
    ids=lambda page: page.stem,
)
def test_the_code_on_a_page_prints_what_it_says(page, tmp_path):
    """It says so in a comment, or in a block of text."""
    pattern = r"^print\(.*\)  # (.*)$|^```text\n([^`]*)\n```"
    promised = re.findall(pattern, page.read_text("utf-8"), re.MULTILINE)
    assert promised
    lines = "\n".join(map("".join, promised)).splitlines()
    assert run("-c", code_of(page), folder=tmp_path).splitlines() == lines
