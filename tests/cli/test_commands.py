import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import toys

import distopt
from distopt.cli.output import ProgressLog, printable


@pytest.mark.slow
def test_run_from_a_new_process_prints_only_json(tmp_path):
    (tmp_path / "toy.toml").write_text(tomli_w.dumps(toys.campaign(1)))
    arguments = ["run", "toy.toml", "--json", "--set", "budget.rounds=2"]
    program = [sys.executable, "-c", "from distopt.cli import main; main()"]
    done = subprocess.run([*program, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == json.loads((tmp_path / "runs/toy/result.json").read_text())
    assert "Round 1" in done.stderr


def test_help_imports_no_numerics():
    code = "import sys, distopt.cli; print([m for m in ('numpy', 'ray') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_status_predict_and_verify(command, finished):
    folder, result = finished
    protocol = folder / "protocol.csv"
    status = json.loads(command("status", folder, "--json")[1])
    assert (status["state"], status["stop_reason"]) == ("finished", "converged")
    assert (status["verified"], status["nodes"]) == (result.verified.value, len(result.nodes))
    assert f"{result.verified.value:.3f}" in command("status", folder)[1]
    predicted = json.loads(command("predict", folder, protocol, "--json")[1])
    assert predicted["yield"] == pytest.approx(result.predicted.value)
    mixed = command("predict", folder, protocol, "--start", "goal=3", "--start", "free", "--json")
    assert json.loads(mixed[1])["curve"][0] == 0.75
    verified = json.loads(command("verify", folder, protocol, "--json")[1])
    assert verified["replicas"] == 4000 and verified["curve"] != result.verified.curve


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["optimize", "--duration", "3"], "Yield of goal at time 3"),
        (["sweep", "duration", "2", "3"], "equilibrium"),
        (["sweep", "constant", "--points", "25"], "constant protocols"),
        (["simplify", "{run}/protocol.csv", "--steps", "2"], "against the original's"),
        (["fit", "{tmp}/curve.csv"], "residual"),
        (["feedback", "--replicas", "200"], "200 replicas"),
    ],
)
def test_commands_on_a_finished_run(command, finished, tmp_path, arguments, expected):
    (tmp_path / "curve.csv").write_text("time,yield\n1,0.02\n2,0.05\n3,0.1\n4,0.16\n")
    verb, *rest = (word.format(run=finished[0], tmp=tmp_path) for word in arguments)
    status, output, _ = command(verb, finished[0], *rest, "--out", tmp_path / "out")
    assert status == 0 and expected in output
    assert {"warnings", "versions"} <= json.loads((tmp_path / "out/result.json").read_text()).keys()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["run", "chian"], "Did you mean 'chain'?"),
        (["run", "chain", "--set", "seed"], "key=value"),
        (["init", "cone"], "Did you mean 'cones'?"),
        (["status", "."], "is not a run"),
        (["verify", "chain", "missing.csv"], "missing.csv cannot be read"),
        (["predict", "chain", "p.csv", "--start", "a=b"], "must be a number"),
    ],
)
def test_bad_input_exits_with_2(command, arguments, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, output, error = command(*arguments)
    assert (status, output) == (2, "")
    assert error.startswith("Error: ") and expected in error


def test_a_failed_simulation_exits_with_1(command, cluster, tmp_path):
    config = toys.campaign(1) | {"system": {"name": "toys:Faulty", "fault": "raise"}}
    (tmp_path / "bad.toml").write_text(tomli_w.dumps(config))
    status, _, error = command("run", tmp_path / "bad.toml", "--out", tmp_path / "run")
    assert status == 1 and "no such bead" in error and "Traceback" not in error
    assert distopt.status(tmp_path / "run").sampled_time == 0


def test_state_names_cannot_drive_a_terminal():
    assert printable("a\x1b[31m\nb") == "a\\x1b[31m\\nb"


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("s3://bucket/run", "only to mounted filesystems"),
        ("runtime_resources/working_dir_files/job/run", "which Ray deletes"),
    ],
)
def test_results_go_only_where_they_can_be_found(command, tmp_path, monkeypatch, out, message):
    monkeypatch.chdir(tmp_path)
    status, _, error = command("run", "chain", "--out", out, "--set", "system.engine=builtin")
    assert status == 2 and message in error and not [*tmp_path.iterdir()]


def test_a_log_file_gets_the_time_that_is_left(caplog):
    caplog.set_level("INFO", "distopt")
    progress = ProgressLog(iter([0, 30, 90, 100]).__next__)
    for done in (20, 25, 40, 45):
        progress("Sampling", done, 100)
    assert caplog.messages == ["Sampling: 40%, about 0:04:30 left."]


def test_the_version_is_printed_and_recorded(command, finished):
    assert command("--version")[:2] == (0, f"distopt {distopt.__version__}\n")
    result = json.loads((finished[0] / "result.json").read_text())
    header = json.loads((finished[0] / "store.zarr/zarr.json").read_text())["attributes"]
    assert header["versions"] == [result["versions"]]
    assert result["versions"].keys() == {"distopt", "python", "ray", "hoomd"}
    assert result["versions"]["distopt"] == distopt.__version__
    changelog = Path(__file__).parents[2] / "CHANGELOG.md"
    assert f"\n## {distopt.__version__}\n" in changelog.read_text()


def test_a_state_cannot_begin_a_line_of_its_own(command, tmp_path):
    names = np.array(["free", "trap\nStopped: converged.\n", "goal"])
    data = [({"x": x}, names[np.array([[0, 0, 1, 1], [0, 2, 2, 2]])]) for x in (0, 1)]
    distopt.import_data(data, tmp_path / "run", lag=1, frame_time=1, target="goal")
    status, output, error = command("explain", tmp_path / "run", "--at", "x=0")
    assert status == 0 and "trap\\nStopped: converged.\\n" in output
    assert "Stopped: converged." not in (output + error).splitlines()
