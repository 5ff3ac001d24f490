"""Imports run down the layers and form no cycle, and no module uses another's private names."""

import ast
import graphlib
import pathlib
import subprocess
import sys

import jax
import pytest

import jaxcg

ROOT = pathlib.Path(jaxcg.__file__).parent
LAYERS = [  # from the bottom
    {"_base"},
    {"_old_jax"},
    {"_compile"},
    {"beta", "restart", "precondition", "linesearch"},
    {"_core"},
    {"_derivatives"},
    {"_solve"},
    {"methods"},
    {"plot", "_adapters"},
    {"_pickles"},
    {""},
]
OF_NAMED_TUPLES = {"_replace", "_fields", "_asdict", "_make"}


def name_of(path):
    return (
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix("__init__").strip(".")
    )


MODULES = {name_of(path): ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def layer(module):
    return next(i for i, names in enumerate(LAYERS) if module.split(".")[0] in names)


def imports(module):
    """Pairs of a module of jaxcg and the name taken from it, which is None for the whole."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("jaxcg") for alias in node.names)
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            package, _, source = node.module.partition(".")
            for alias in node.names if package == "jaxcg" else ():
                whole = f"{source}.{alias.name}".strip(".")
                yield (whole, None) if whole in MODULES else (source, alias.name)


@pytest.mark.parametrize("module", sorted(MODULES))
def test_a_module_imports_from_below_and_uses_no_private_name_of_another(module):
    for source, name in imports(module):
        assert layer(source) <= layer(module), source
        assert not (name or "").startswith("_"), name
    nodes = list(ast.walk(MODULES[module]))
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)} | OF_NAMED_TUPLES
    for node in nodes:
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
            assert ast.unparse(node.value) == "self" or node.attr in own, ast.unparse(node)


def test_there_is_no_cycle():
    graph = {module: {source for source, _ in imports(module)} for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


@pytest.mark.newest
def test_one_module_alone_imports_what_an_older_jax_needs():
    uses = lambda module: any(source.startswith("_old_jax") for source, _ in imports(module))
    outside = [module for module in MODULES if not module.startswith("_old_jax")]
    assert list(filter(uses, outside)) == ["_compile.jaxprs"]
    code = "import sys, jaxcg; print('jaxcg._old_jax' in sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert imported.strip() == str(jax.__version_info__ < (0, 12))


def test_the_core_does_not_probe_its_parts():
    core = [tree for module, tree in MODULES.items() if module.startswith("_core")]
    names = {node.id for tree in core for node in ast.walk(tree) if isinstance(node, ast.Name)}
    assert "Algorithm" in names
    assert not names & {"getattr", "hasattr", "isinstance"}
