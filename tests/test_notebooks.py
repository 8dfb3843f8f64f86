import jax
import pytest

from tests.support import ROOT

nbclient = pytest.importorskip("nbclient", reason='needs the extra "notebooks"')
nbformat = pytest.importorskip("nbformat")

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def outputs(notebook, kind):
    shown = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return [output["data"][kind] for output in shown if kind in output.get("data", {})]


def plots(notebook):
    return len(outputs(notebook, "image/png"))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_saved_with_its_plots(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    notebook = nbformat.read(path, as_version=4)
    saved = plots(notebook)
    for cell in notebook.cells:
        # Such a cell sets the length of a study that is too long for a test.
        if "parameters" in cell.metadata.get("tags", ()):
            cell.source += "\nrates, duration = rates[:2], duration / 10"
    nbclient.NotebookClient(
        notebook, timeout=1800, resources={"metadata": {"path": tmp_path}}
    ).execute()
    code = "".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    bars = [text for text in outputs(notebook, "text/html") if "<progress" in text]
    assert len(bars) >= code.count("ik.sweep(") + code.count("ik.threshold(")
    assert len(outputs(notebook, "application/vnd.jupyter.widget-view+json")) == code.count(
        "interactive("
    )
    # A cell that draws ends in a semicolon.
    assert plots(notebook) == saved == sum(cell.source.endswith(";") for cell in notebook.cells) > 0
