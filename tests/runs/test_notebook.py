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


def test_a_network_beats_the_score_in_force_and_is_served(root, tmp_path):
    """The notebook's own cells assert the gain, and that the served prices are the quoted ones."""
    for module in ("randhie.py", "network.py"):
        shutil.copy(root / "experiments" / module, tmp_path)
    notebook = nbformat.read(root / "experiments/beat_the_manual.ipynb", as_version=4)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")
    assert (
        tmp_path / "out/beat_the_manual/models/network/estimators/0/tensors.safetensors"
    ).exists()
