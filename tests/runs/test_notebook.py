import shutil

import nbformat
from nbclient import NotebookClient


def test_the_notebook_runs_with_bars_and_charts_and_without_a_warning(root, tmp_path):
    shutil.copy(root / "experiments/randhie.py", tmp_path)
    notebook = nbformat.read(root / "experiments/own_experiments.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pages = [output["data"].get("text/html", "") for output in outputs if "data" in output]
    assert any('<progress value="4" max="4">' in page for page in pages)
    assert sum("data:image/png" in page for page in pages) == 2
    assert [output["text"] for output in outputs if output.get("name") == "stderr"] == []
