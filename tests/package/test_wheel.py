import pathlib
import shutil
import subprocess
import sys
import zipfile

import jaxcg

ROOT = pathlib.Path(__file__).parents[2]


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "jaxcg", source / "jaxcg", ignore=shutil.ignore_patterns("__pycache__"))
    files = {path.relative_to(source).as_posix() for path in source.rglob("*.*")}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, source], check=True, capture_output=True)

    site = tmp_path / "site"
    with zipfile.ZipFile(tmp_path / f"jaxcg-{jaxcg.__version__}-py3-none-any.whl") as wheel:
        assert {name for name in wheel.namelist() if name.startswith("jaxcg/")} == files
        wheel.extractall(site)
    code = (
        "import jaxcg; print(jaxcg.__file__, jaxcg.minimize(lambda x: (x - 2) ** 2, 0.0).success)"
    )
    shown = subprocess.check_output([sys.executable, "-c", code], cwd=site, text=True)
    assert shown.split() == [str(site / "jaxcg" / "__init__.py"), "True"]
