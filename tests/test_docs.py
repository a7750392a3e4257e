import re
from pathlib import Path

import pytest
from typer.main import get_command

from distopt.cli.commands import app
from distopt.config import schema

DOCS = Path(__file__).parent.parent / "docs"


def test_the_python_page_runs(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.S)), names
    )
    assert names["result"].stop_reason == "converged"


@pytest.mark.parametrize(
    "section", [s for s in schema.Section.__subclasses__() if s is not schema.Config]
)
def test_every_config_key_is_documented(section):
    words = set(re.findall(r"\w+", (DOCS / "config.md").read_text()))
    assert set(section.model_fields) <= words


def test_every_command_is_documented():
    listed = set(re.findall(r"^\| `([a-z-]+) ", (DOCS / "commands.md").read_text(), re.M))
    assert listed == set(get_command(app).commands)
