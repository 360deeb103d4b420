"""The example notebooks run, and show what their text says."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"
# Run in each notebook's kernel after its last cell.
CLAIMS = {
    "word_graph": """
assert graph.converged and abs(graph.n_edges - 400) <= 8
assert {"event", "loop"} in [{*pair} for pair in zip(graph.edges.source, graph.edges.target)]
assert Path("word_graph/report.html").is_file()
""",
    "robust_returns": """
found = {loss: ig.metrics.identification_rate(graph, truth) for loss, graph in graphs.items()}
assert found["tukey"] > max(0.9, found["gaussian"] + 0.25)
""",
    "stability_study": """
assert study.n_replicates == 1000
assert comparison.changed_edges().iloc[0, :2].tolist() == ["5", "6"]
n_false = [np.triu((study.frequency >= level) & ~is_true, 1).sum() for level in (0.5, 0.95)]
assert n_false[0] > n_false[1]
""",
}


def test_every_notebook_is_listed_and_has_no_outputs():
    notebooks = {path.stem: nbformat.read(path, 4) for path in EXAMPLES.glob("*.ipynb")}
    assert notebooks.keys() == CLAIMS.keys()
    assert not any(cell.get("outputs") for each in notebooks.values() for cell in each.cells)


@pytest.mark.parametrize("name", CLAIMS)
def test_a_notebook_runs(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / f"{name}.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert any("image/png" in each for each in shown)
    assert any("application/vnd.jupyter.widget-view+json" in each for each in shown), "no bars"
    warned = "".join(output.text for output in outputs if output.get("name") == "stderr")
    # On a busy machine, Dask logs that workers are slow.
    assert [line for line in warned.splitlines() if " - distributed." not in line] == []
