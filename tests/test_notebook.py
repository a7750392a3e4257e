"""The example notebook, in a real kernel and on a smaller budget."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import distopt


class Watching(NotebookClient):
    def process_message(self, message, *arguments):
        if message["msg_type"] == "update_display_data":
            self.updates.append(message["content"]["data"].get("text/html", ""))
        return super().process_message(message, *arguments)


@pytest.mark.slow
def test_the_notebook_shows_progress_the_result_and_a_figure(tmp_path):
    notebook = nbformat.read(Path(__file__).parents[1] / "examples/notebook.ipynb", 4)
    model, campaign, numbers, figure = (c for c in notebook.cells if c.cell_type == "code")
    assert distopt.init("heptamer", tmp_path / "h.toml")
    assert model.source in (tmp_path / "heptamer.py").read_text()
    campaign.source = campaign.source.replace("1250", '120, "rounds": 2')
    campaign.source = campaign.source.replace('"lag": 4', '"lag": 4, "resamples": 4')
    client = Watching(notebook, resources={"metadata": {"path": tmp_path}})
    client.updates = []
    client.execute()

    assert any("<progress value=" in bar and "Verifying" in bar for bar in client.updates)
    assert client.updates[-1] == ""
    shown = campaign.outputs[-1].data
    assert "In direct simulation" in shown["text/html"] and shown["text/html"].count("<img") == 2
    assert "Yield of heptamer at time 80" in shown["text/plain"]
    assert len(numbers.outputs[-1].data["text/plain"]) < 400
    assert "image/png" in figure.outputs[-1].data and (tmp_path / "yields.pdf").exists()
