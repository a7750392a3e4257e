import base64
import re
import shutil
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
import toys
from matplotlib.figure import Figure

import distopt
from distopt import InputError
from distopt.analysis.fluxes import predicted_flux
from distopt.control.problem import propagate
from distopt.interpolation.domain import lattice
from distopt.report.drawing import WIDTH, new_figure
from distopt.report.groups import group_states
from distopt.report.particles import _centred, _site_sizes
from distopt.systems.hoomd import new_frame

pytestmark = pytest.mark.usefixtures("cluster")


def images(page):
    sources = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return ["".join(ElementTree.fromstring(base64.b64decode(s)).itertext()) for s in sources]


def test_the_page_stands_alone_and_has_the_answer_first(command, finished, tmp_path):
    run, result = shutil.copytree(finished[0], tmp_path / "run"), finished[1]
    assert command("report", run)[0] == 0
    page = (run / "report.html").read_text()
    first = page[: page.index('id="protocol"')]
    assert (
        f"{result.verified.value:.3f}" in first and f"{result.constant.verified.value:.3f}" in first
    )
    assert len(images(page)) == 8 and "since the system draws none" in page
    assert not re.search(r'<script|(src|href)="(?!data:|#)', page) and str(tmp_path) not in page


def test_each_figure_is_a_function_that_draws_the_result(finished):
    figures, result = distopt.load_figures(finished[0]), finished[1]
    curves = {line.get_label(): line.get_ydata() for line in figures.yields().axes[0].lines}
    assert list(curves["optimized, simulated"]) == result.verified.curve
    assert list(curves["constant, predicted"]) == result.constant.predicted.curve
    drawn = [ax.patches[0].get_data().values for ax in figures.protocol().axes]
    assert (np.transpose(drawn) == result.protocol.values).all()
    assert sum(bar.get_height() for bar in figures.rounds().axes[1].patches) == result.sampled_time
    shown = figures.parameter_space().axes[0].collections[0].get_array()
    assert shown.max() == pytest.approx(result.constant.predicted.value, abs=0.01)
    assert np.allclose(
        sum(line.get_ydata() for line in figures.populations().axes[0].lines), 1, atol=0.01
    )
    assert isinstance(figures.lags(), Figure)
    with pytest.raises(InputError, match="no pictures"):
        figures.states()


@pytest.mark.parametrize("duration", [0.0008, 8, 8000, 80000, 800000, 8e7])
@pytest.mark.parametrize("columns", [1, 2])
def test_the_times_under_a_figure_do_not_run_into_each_other(duration, columns):
    figure, axes = new_figure(1, columns, (WIDTH, 2), sharey=True)
    for ax in axes.flat:
        ax.set(xlim=(0, duration), ylabel="population")
    figure.draw_without_rendering()
    boxes = [label.get_window_extent().padded(2) for label in axes[0, 0].get_xticklabels()]
    assert len(boxes) > 2 and not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_the_groups_account_for_all_that_flows(finished):
    findings = distopt.load_figures(finished[0], {"names": {"stuck": ["trap"]}})._findings
    assert findings.groups.names == ["free", "nucleus", "stuck", "goal"]
    for course in findings.grouped.values():
        assert np.allclose(
            course.inflows.sum(axis=1), np.diff(course.populations[:, -1]), atol=1e-7
        )
        arriving = course.flux.sum(axis=0) - course.flux.sum(axis=1)
        assert np.allclose(arriving, course.populations[-1] - course.populations[0], atol=1e-7)
        assert np.allclose(course.counted, course.populations, atol=0.12)


def test_many_states_are_grouped_by_their_labels():
    """A ladder of 60 sizes, beside a dead end for each. Only the second field tells them apart."""
    states = [(size, flawed) for size in range(60) for flawed in (0, 1)]
    rates = np.zeros((120, 120))
    rates[range(0, 118, 2), range(2, 120, 2)], rates[range(0, 118, 2), range(1, 118, 2)] = 2, 0.02
    model = distopt.RateModel(states, ("x",), 1, lambda values: (rates, [0 * rates]))
    problem = toys.problem(1, 60, start=np.eye(120)[0], target=np.arange(120) == 118)
    course = predicted_flux(model, propagate(model, problem, np.zeros((60, 1))))
    groups = group_states([course], {}, (), "whole")
    assert (
        len(groups.names) <= 9 and groups.names[0].startswith("0") and groups.names[-1] == "whole"
    )
    assert all(re.fullmatch(r"\d+(\.\.\d+)?,[01]", name) for name in groups.names[:-1])


def test_sites_without_diameters_are_drawn_small():
    points = np.array([[0, 0, 0], [0.5, 0, 0], [5, 0, 0], [6, 0, 0], [9, 0, 0]])
    assert _site_sizes(points, np.array([0, 0, 2, 2, -1])).tolist() == [1, 0.3, 1, 1, 1]


@pytest.mark.parametrize("dimension", [1, 4])
def test_any_number_of_parameters_and_any_names(tmp_path, dimension):
    states = np.array(["_<script>a</script>", "$x^$ \x1b 状", "=goal"])
    names, rng = ["<b>$", "β", "c", "d"][:dimension], np.random.default_rng(0)
    data = [
        (
            dict(zip(names, node, strict=True)),
            states[rng.integers(2, size=(9, 8)).cumsum(1).clip(0, 2)],
        )
        for node in lattice([np.arange(2.0)] * dimension).tolist()
    ]
    quick = {"optimizer.starts": 1, "model.resamples": 4, "optimizer.max_iterations": 3}
    distopt.import_data(
        data, tmp_path / "a/run", lag=1, frame_time=1, target="=goal", duration=3, overrides=quick
    )
    distopt.optimize(tmp_path / "a/run", tmp_path / "a/out")
    page = (tmp_path / "a/out/report.html").read_text()
    assert "&lt;script&gt;" in page and "<script" not in page and "<b>$" not in page
    assert "Nothing here has been verified" in page
    assert all(name in " ".join(images(page)) for name in (states[0], "$x^$ \\x1b 状", *names))
    if dimension == 1:
        moved = (tmp_path / "a").rename(tmp_path / "b")
        assert distopt.write_report(moved / "out").read_text() == page
        with pytest.raises(InputError, match="no result yet"):
            distopt.load_figures(moved / "run")
        assert distopt.write_report(moved / "run").name == "progress.html"


def test_a_cluster_on_the_boundary_is_drawn_whole():
    frame = new_frame([10, 10], ["A"], position=np.array([[4.5, -4.5, 0], [-4.5, 4.5, 0]]))
    assert np.allclose(abs(_centred(frame)), [0.5, 0.5, 0])
