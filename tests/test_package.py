import ast

import pytest

import ising_kuramoto_jax as ik
from tests.support import ROOT, python

# Each part imports only from those after it, and not from others on its own line.
LAYERS = {
    "": "__main__, cli, paper, plots, search, analysis, readers, ensemble, storage, engine, "
    "request, theory, dynamics, drive laws, model compilation, graphs noise, _support, "
    "errors _version",
    "theory": "kinetic step_errors, linear, any_law, memory, numerics",
}


@pytest.mark.parametrize(
    ("folder", "known"), [("", ("ensemble", "dynamics")), ("theory", ("linear", "memory"))]
)
def test_imports_point_down(folder, known):
    layers = LAYERS[folder].split(", ")
    rank = {name: index for index, layer in enumerate(layers) for name in layer.split()}
    package = ROOT / "ising_kuramoto_jax" / folder
    edges = set()
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                edges |= {(parts[0], name.split(".")[0]) for name in names}
    assert known in edges
    assert not [(user, used) for user, used in edges if rank[user] >= rank[used]]


def test_importing_starts_no_back_end_and_changes_no_setting():
    code = """
import jax
before = dict(jax.config.values)
from ising_kuramoto_jax import *
Model().replace(K=2)
print(jax._src.xla_bridge.backends_are_initialized())
print([name for name, value in before.items() if jax.config.values[name] != value])
"""
    assert python(code).split() == ["False", "[]"]


def test_help_does_not_import_jax():
    code = """
import contextlib, sys
from ising_kuramoto_jax.cli import main
for command in ([], ["run"], ["reproduce"]):
    sys.argv[1:] = [*command, "--help"]
    with contextlib.suppress(SystemExit):
        main()
print("jax" in sys.modules)
"""
    out = python(code)
    assert "--dry-run" in out
    assert out.endswith("False\n")


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (ik, ik.graphs, ik.laws, ik.noise, ik.theory, ik.analysis, ik.plots):
        assert [name for name in module.__all__ if f"`{name}" not in page] == []
        assert all(hasattr(module, name) for name in module.__all__)


def test_the_citation_has_the_version():
    assert f"version: {ik.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
