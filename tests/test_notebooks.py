"""The notebooks are stored without outputs, run from top to bottom, and say what they promise."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
SAYS = {
    "1-quick-start": r"rms error is [12]\.\d µK.*kappa_d=1\.7",
    "2-the-paper": r"largest error is 0\.[34]\d%.*stops at step \d, \d\d+% wrong",
    "3-real-data": r"WMAP 9-year.*stated standard deviation: \d\.\d µK.*converged",
    "4-cluster": r"Largest difference: 0\.0 mK.*converged",
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, request, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    if any("cx.fetch" in cell.source for cell in cells):
        request.getfixturevalue("mirror")

    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in cells for output in cell.outputs]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    shown = [output.get("data", {}) for output in outputs]
    assert not any("cdn.holoviz.org" in data.get("text/html", "") for data in shown)
    assert any("application/vnd.holoviews_exec.v0+json" in data for data in shown)
    text = [
        o.get("text", data.get("text/plain", "")) for o, data in zip(outputs, shown, strict=True)
    ]
    assert re.search(SAYS[path.stem], "".join(text), re.DOTALL)
