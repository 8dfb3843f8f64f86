import jax
import pytest

from tests.support import ROOT

nbclient = pytest.importorskip("nbclient", reason='needs the extra "notebooks"')
nbformat = pytest.importorskip("nbformat")

LONGEST = ("6_learning_from_a_transient", "7_the_criterion")
NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.exhaustive] * (path.stem in LONGEST))
    for path in sorted(ROOT.glob("notebooks/*.ipynb"))
]


def plots(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_runs_and_is_saved_with_its_plots(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    notebook = nbformat.read(path, as_version=4)
    saved = plots(notebook)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    # A cell that draws ends in a semicolon.
    assert plots(notebook) == saved == sum(cell.source.endswith(";") for cell in notebook.cells) > 0
