"""Each notebook runs from top to bottom, and so passes its own assertions."""

import re
import shutil
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
each_notebook = pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)


@pytest.mark.manual
@each_notebook
def test_a_notebook_runs(path, tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    (tmp_path / "notebooks").mkdir()
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600).execute(cwd=tmp_path / "notebooks")
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")


@each_notebook
def test_a_notebook_is_stored_small_with_its_pictures_and_checks_itself(path):
    code = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    outputs = [output for cell in code for output in cell.outputs]
    assert path.stat().st_size < 700_000
    assert any(re.search(r"^\s*assert ", cell.source, re.MULTILINE) for cell in code)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    # Errors and warnings would also show the paths of the machine that ran it.
    assert not [one for one in outputs if one.output_type == "error" or one.get("name") == "stderr"]
