"""A run that is under way, and the files that a paper needs of a finished one."""

import csv
import json

import gsd.hoomd
import numpy as np
import pytest
import toys

import distopt
from distopt.report.drawing import new_panels
from distopt.report.particles import draw_frames

SETTINGS = toys.known(1) | {"system": {"name": "toys:trap", "dimension": 1}, "model": {"lag": 1}}
SETTINGS |= {"budget": {"trajectories": 600, "rounds": 3}, "resources": {"ray": False}}
SETTINGS |= {"verification": {"replicas": 400, "baselines": ["ramp"]}, "sampling": {"batch": 100}}
SETTINGS |= {"names": {"=shell": "goal"}, "goal": {"target": "=shell", "duration": 8}}


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A run, its result, and its status and page from the last time that it was seen verifying."""
    run, seen = tmp_path_factory.mktemp("run"), {}

    def watch(stage, done, total):
        if stage == "Round 0: sampling" and not seen:
            seen["first"] = distopt.status(run), distopt.write_report(run).read_text()
        if stage == "Verifying" and not done:
            seen["last"] = distopt.status(run), distopt.write_report(run).read_text()

    return run, distopt.run(SETTINGS, run, progress=watch), seen


def test_status_and_report_follow_a_running_campaign(watched, command):
    run, result, seen = watched
    status, page = seen["first"]
    assert (status.protocol, status.tests) == (None, []) and "no protocol yet" in page
    assert status.time_left == 8 * (600 + 3 * 400)
    status, page = seen["last"]
    assert status.state == "running" and status.time_left == 8 * 3 * 400 and status.core_hours_left
    assert [test.round for test in status.tests] == [1, 2] and page.count("<img") == 2
    assert all(abs(test.simulated - test.forecast) < 0.2 for test in status.tests)
    assert f"{status.tests[0].simulated:.3f}" in page
    final = distopt.status(run)
    assert final.tests[-1].simulated == pytest.approx(result.verified.value)
    assert not final.time_left and not (run / "progress.html").exists()
    assert "Verification: " in command("status", run)[1]
    assert json.loads(command("status", run, "--json")[1])["protocol"]["x"]


def test_the_report_opens_with_the_protocol_and_gives_the_ramps_ends(watched, command):
    run, result, _ = watched
    page = distopt.write_report(run).read_text()
    assert page.index('alt="Each parameter over time"') < page.index("<table")
    ramp = result.baselines[1].protocol.values[:, 0]
    assert f"from x = {ramp[0]:.4g} to x = {ramp[-1]:.4g}" in page
    assert "Yield of =shell at" in command("run", run)[1]
    assert len(repr(result)) < 200


@pytest.mark.parametrize(("format", "mark"), [("pdf", b"%PDF"), ("svg", b"<svg")])
def test_each_figure_comes_with_its_data(watched, command, tmp_path, format, mark):
    run, result, _ = watched
    assert command("figures", run, "--out", tmp_path, "--format", format)[0] == 0
    figures = [*tmp_path.glob(f"*.{format}")]
    assert len(figures) >= 7 and all(mark in file.read_bytes()[:400] for file in figures)
    assert all(file.with_suffix(".csv").exists() for file in figures)

    def series(file, name, column="y"):
        rows = csv.DictReader((tmp_path / file).read_text().splitlines())
        return [float(row[column]) for row in rows if row["series"] == name]

    assert series("protocol.csv", "optimized")[:-1] == result.protocol.values[:, 0].tolist()
    assert series("protocol.csv", "best constant") == [result.constant.parameters["x"]] * 2
    assert series("yields.csv", "ramp, simulated") == result.baselines[1].verified.curve
    assert series("yields.csv", "optimized, simulated, 95%", "y_upper")[-1] == result.verified.high
    assert series("populations.csv", "'=shell")
    methods = (tmp_path / "methods.txt").read_text()
    assert f"400 fresh simulations gave {result.verified.value:.3g}" in methods
    assert distopt.__version__ in methods and "10.1063/5.0130407" in methods
    assert command("figures", run, "--out", tmp_path)[0] == 2


def test_an_octahedron_is_drawn_with_its_twelve_bonds_and_no_ball_hidden():
    frame = gsd.hoomd.Frame()
    frame.particles.position = np.vstack([np.eye(3), -np.eye(3)]) / np.sqrt(2)
    _, (ax,) = new_panels(1, 1, 2)
    draw_frames([ax], [frame])
    assert len(ax.lines) == 12
    balls = ax.patches
    gaps = [
        np.hypot(*(a.center - b.center)) - a.radius - b.radius
        for a in balls
        for b in balls
        if a is not b
    ]
    assert len(balls) == 6 and min(gaps) > 0
