import doctest
import inspect
import json
import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path

import hoomd
import numpy as np
import pytest
from typer.main import get_command

import distopt
from distopt.cli.commands import app
from distopt.config import schema

DOCS = Path(__file__).parent.parent / "docs"
BRIEFLY = "[optimizer]\nstarts = 2\nfinalists = 1\n[model]\nresamples = 4"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.S)


@pytest.mark.slow
def test_the_tutorial_and_the_examples(cluster, command, capsys, tmp_path, monkeypatch):
    """Word for word, but on a smaller budget."""
    (home := tmp_path / "shipped").mkdir()
    shipped = {name: distopt.init(name, home / f"{name}.toml") for name in ("heptamer", "discs")}
    for file, budget, replicas in zip(shipped.values(), (300, 100), (160, 24), strict=True):
        text = file.read_text().replace("= 1250", f"= {budget}").replace("= 800", f"= {replicas}")
        file.write_text(text.replace("[model]", BRIEFLY))
    for module in ("config.load", "api.sources"):
        monkeypatch.setattr(f"distopt.{module}.shipped_configs", lambda: shipped)
    monkeypatch.chdir(tmp_path)
    questions = [block for block in blocks("questions.md", "sh") if "runs/rings" not in block]
    recipes = *blocks("tutorial.md", "sh")[1:-1], *questions, *blocks("report.md", "sh")
    for line in "".join(recipes).splitlines():
        status, _, error = command(*shlex.split(line.replace("replicas 200", "replicas 20"))[1:])
        assert status == 0, error
    assert blocks("tutorial.md", "python") == [Path("heptamer.py").read_text()]
    result = json.loads(Path("runs/heptamer/result.json").read_text())
    assert result["verified"]["yield"] > result["constant"]["verified"]["yield"]
    assert Path("runs/heptamer/report.html").read_text().count("<img") >= 8
    assert Path("runs/heptamer/trajectories/optimized-0.gsd").exists()
    assert len([*Path("paper").glob("group-*.gsd")]) > 2

    system = runpy.run_path("heptamer.py")["Heptamer"]()
    simulation = hoomd.Simulation(hoomd.device.CPU(), seed=1)
    simulation.create_state_from_snapshot(system.start(np.random.default_rng(0)))
    system.build(simulation)
    names = {"distopt": distopt, "simulation": simulation, "bath": system.bath}
    exec(*blocks("questions.md", "python"), names)
    assert simulation.timestep == 4000
    assert system.bath.kT(0) == result["optima"][0]["protocol"]["kT"][-1]

    names = {}
    exec(*blocks("store.md", "python"), names)
    assert names["counts"].sum() > 500
    monkeypatch.setattr(sys, "argv", ["example"])
    for script in ("campaign.py", "reuse.py", "stepping.py"):
        runpy.run_path(DOCS.parent / "examples" / script)
        assert "Verified yield:" in capsys.readouterr().out


@pytest.mark.slow
def test_the_tutorials_rings(cluster, command, tmp_path, monkeypatch):
    """Word for word, but in a smaller box and for a shorter time, which makes smaller rings."""
    monkeypatch.chdir(tmp_path)
    first, *others = (
        shlex.split(line)[1:] for line in blocks("tutorial.md", "sh")[-1].splitlines()
    )
    assert command(*first)[0] == 0
    config = Path("rings.toml").read_text()
    assert re.sub(r"  # .*", "", config).count(*blocks("tutorial.md", "toml")) == 1
    for old, new in {
        'Rings"': 'Rings"\ndiscs = 40\nbox = 16',
        '"8..': '"4..',
        "duration = 3000": "duration = 120",
        "trajectories = 64": "trajectories = 14",
        "replicas = 40": "replicas = 2",
        "lag = 30": "lag = 30\nresamples = 4",
    }.items():
        config = config.replace(old, new)
    Path("rings.toml").write_text(config)
    for arguments in others:
        status, output, error = command(*arguments)
        assert status == 0, error
    assert len(output.splitlines()) == 5 and " of 1,0,1; " in output
    result = json.loads(Path("runs/rings/result.json").read_text())
    assert all(each["verified"]["subunits"] == 40 for each in result["baselines"][:2])
    assert Path("runs/rings/report.html").read_text().count("<img") == 9
    (dilute,) = (block for block in blocks("questions.md", "sh") if "runs/rings" in block)
    assert command(*shlex.split(dilute)[1:], "--set", "report=false")[0] == 0
    diluted = json.loads(Path("runs/dilute/result.json").read_text())
    assert diluted["predicted"]["yield"] != result["predicted"]["yield"]


@pytest.mark.slow
def test_the_design_example(cluster, capsys, tmp_path, monkeypatch):
    """On a far smaller budget."""
    monkeypatch.chdir(tmp_path)
    config = distopt.init("heptamer")
    config.write_text(
        config.read_text()
        .replace("= 800", "= 16")
        .replace("= 1250", "= 1\nrounds = 1")
        .replace("[model]", BRIEFLY)
    )
    code = (DOCS.parent / "examples/design.py").read_text()
    assert tomllib.loads(*blocks("questions.md", "toml"))["parameters"]["depth"] == eval(
        re.search(r'"parameters.depth": (\{.*?\})', code)[1]
    )
    Path("design.py").write_text(code.replace("2000", "500"))
    monkeypatch.setattr(sys, "argv", ["design.py", "run"])
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path("design.py", run_name="__main__")
    assert capsys.readouterr().out.count("16 replicas") == 2
    protocol = distopt.load_protocol("run")
    assert protocol.names == ("kT", "depth") and not np.ptp(protocol.values[:, 1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "last"),
    [
        ("python.md", "careful"),
        ("systems.md", "result"),
        ("import.md", "msm"),
        ("boxes.md", "result"),
    ],
)
def test_a_pages_code_runs(cluster, tmp_path, monkeypatch, page, last):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    exec("\n".join(blocks(page, "python")), names)
    assert last in names


@pytest.mark.slow
def test_the_examples_in_the_docstrings(cluster, tmp_path, monkeypatch):
    """Every public function has one. That of `run` comes first, since the others use its run."""
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner()
    for name in sorted(distopt.__all__, key=lambda name: name != "run"):
        public, names = getattr(distopt, name), {"distopt": distopt, "np": np}
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(public), names, name, None, 0)
        assert test.examples or inspect.isclass(public), name
        assert not runner.run(test).failed, name


def test_every_link_leads_somewhere():
    for page in [*DOCS.glob("*.md"), *DOCS.parent.glob("*.md")]:
        for file, anchor in re.findall(r"\]\((?!http)([^#)]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], (
                    page.name
                )


@pytest.mark.parametrize(
    "section", [s for s in schema.Section.__subclasses__() if s is not schema.Config]
)
def test_every_config_key_is_documented(section):
    """Each must head a row of a table, or a section."""
    text = (DOCS / "config.md").read_text() + (DOCS / "feedback.md").read_text()
    heads = re.findall(r"^(?:\| (`[^|]*)|#+ (.*))", text, re.M)
    keys = {field.validation_alias or key for key, field in section.model_fields.items()}
    assert keys <= set(re.findall(r"\w+", " ".join(map("".join, heads))))


def test_every_command_is_documented():
    listed = set(re.findall(r"^\| `([a-z-]+) ", (DOCS / "commands.md").read_text(), re.M))
    assert listed == set(get_command(app).commands)
