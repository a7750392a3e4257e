import json

import gsd.hoomd
import numpy as np
import pytest
import tomli_w
import toys
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MarkovStateModel

import distopt
from distopt import InputError, TargetError
from distopt.interpolation.domain import lattice
from distopt.systems.base import Segment, Stream
from distopt.systems.jobs import Job, run_job
from distopt.systems.markov import MarkovSystem

HEADER = "trajectory,time,state,x\n"
CLEAN = HEADER + "1,0,a,0.5\n1,0.5,a,0.5\n1,1,b,0.5\n2,0,a,1.5\n2,0.5,b,1.5\n2,1,b,1.5\n"


@pytest.fixture
def load(tmp_path):
    """Imports a table's text. Gives the summary, and each node's counts by pair of labels."""

    def imported(text, lag=1, **options):
        out = tmp_path / f"run-{len(list(tmp_path.iterdir()))}"
        (tmp_path / "t.csv").write_text(text, encoding="utf-8", newline="")
        summary = distopt.import_data(tmp_path / "t.csv", out, lag=lag, **options)
        return summary, [pairs(model) for model in distopt.local_models(out)]

    return imported


def pairs(model):
    return {(model.states[i], model.states[j]): n for (i, j), n in model.counts.todok().items()}


def table(*trajectories):
    """Each is its parameter and its states."""
    rows = (
        f"{i},{t},{s},{x}\n" for i, (x, run) in enumerate(trajectories) for t, s in enumerate(run)
    )
    return HEADER + "".join(rows)


def write_known(path, nodes, count):
    system = MarkovSystem(toys.trap())
    with path.open("w") as file:
        file.write("trajectory,time,state,x,y\n")
        for k, (x, y) in enumerate(nodes):
            job = Job(count, None, Segment(np.tile([x, y], (16, 1)), 1.0, Stream(0, "table", k)))
            runs = run_job(system, job).trajectories
            for (i, t), code in np.ndenumerate(runs.frames):
                file.write(f"{k}-{i},{t},{runs.states[code]},{x},{y}\n")


@pytest.mark.slow
def test_a_table_of_a_known_chain_leads_to_its_optimum(command, cluster, tmp_path):
    write_known(tmp_path / "t.csv", lattice([np.linspace(0, 1, 5)] * 2), 400)
    run, out = tmp_path / "run", tmp_path / "out"
    status, output, _ = command("import", tmp_path / "t.csv", "--lag", 1, "--out", run)
    assert status == 0 and "10,000 trajectories" in output
    assert json.loads(command("status", run, "--json")[1])["state"] == "imported"
    assert "Give one with --target" in command("optimize", run, "--out", out)[2]
    assert "distopt optimize" in command("run", run)[2]
    output = command("optimize", run, "--target", "goal", "--duration", 8, "--out", out)[1]
    assert "Worth simulating next" in output and (out / "report.html").exists()
    protocol = np.loadtxt(out / "protocol.csv", delimiter=",", skiprows=1)[:, 1:]
    result, best = json.loads((out / "result.json").read_text()), distopt.optimize(toys.known())
    assert toys.plain_yields(toys.trap(), protocol)[-1] > best.predicted.value - 0.05
    assert result["predicted"]["yield"] == pytest.approx(best.predicted.value, abs=0.05)
    assert {node["reason"] for node in result["nodes"]} == {"imported"}


@pytest.mark.slow
def test_imported_data_say_where_to_go_on_and_a_system_goes_there(command, cluster, tmp_path):
    write_known(tmp_path / "t.csv", lattice([np.array([0.4, 0.6])] * 2), 300)
    run, wide = tmp_path / "run", ["--bounds", "x=0:1", "--bounds", "Y=0,1"]
    assert command("import", tmp_path / "t.csv", "--lag", 1, *wide, "--out", run)[0] == 0
    before = distopt.optimize(run, target="goal", duration=8)
    assert any(n.reason == "edge" and n.parameters["x"] > 0.6 for n in before.suggestions)
    config = toys.campaign(2) | {"budget": {"rounds": 3}, "resources": {"ray": False}}
    (tmp_path / "toy.toml").write_text(tomli_w.dumps(config))
    result = distopt.run(tmp_path / "toy.toml", run)
    assert [node.reason for node in result.nodes[:5]] == [*["imported"] * 4, "edge"]
    assert result.verified.value > before.predicted.value + 0.1
    assert distopt.status(run).verified == result.verified.value


def test_an_imported_run_keeps_its_system_once_that_has_verified(tmp_path):
    write_known(tmp_path / "t.csv", lattice([np.array([0.4, 0.6])] * 2), 50)
    run = tmp_path / "run"
    config = toys.campaign(2) | {"budget": {"rounds": 1}, "resources": {"ray": False}}
    distopt.import_data(tmp_path / "t.csv", run, config=config)
    assert distopt.run(run, run).verified
    with pytest.raises(InputError, match=r"sampled with system\.unit"):
        distopt.run(config, run, overrides={"system.unit": 2})


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        "My data\n# a remark\n" + CLEAN.replace(HEADER, "Trajectory, TIME ,State,x\n\n,,,\n"),
        "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
        HEADER + "".join(CLEAN.splitlines(keepends=True)[:0:-1]),
        CLEAN.replace("\n2,", "\n1,"),
        CLEAN + "2,1,b,1.5\n",
    ],
)
def test_untidy_tables_give_the_same_counts(load, text):
    summary, counts = load(text, lag=0.5)
    assert counts == [{("a", "a"): 1, ("a", "b"): 1}, {("a", "b"): 1, ("b", "b"): 1}]
    assert summary.bounds == {"x": [0.5, 1.5]}


def test_short_trajectories_are_skipped_and_counted(load):
    summary, counts = load(table((1, "abc"), (1, "ab"), (1, "a")), lag=2)
    assert counts == [{("a", "c"): 1}]
    assert "2 trajectories are shorter than the lag" in " ".join(summary.warnings)
    with pytest.raises(InputError, match=r"lag is 5.*lasts only 2"):
        load(table((1, "abc")), lag=5)


@pytest.mark.parametrize("gap", ["?", ""])
def test_a_trajectory_splits_at_an_unassigned_frame(load, gap):
    (counts,) = load(table((1, [*"aac", gap, *"cba"])))[1]
    assert set(counts) == {("a", "a"), ("a", "c"), ("c", "b"), ("b", "a")}


def test_a_trajectory_splits_at_a_gap_in_time_and_at_a_change_of_parameters(load):
    text = HEADER + "1,0,a,1\n1,1,b,1\n1,3,c,1\n1,4,d,1\n1,5,e,2\n1,6,f,2\n"
    assert load(text)[1] == [{("a", "b"): 1, ("c", "d"): 1}, {("e", "f"): 1}]


def test_a_time_logged_before_and_after_a_quench_starts_no_new_trajectory(load):
    text = HEADER + "1,0,a,1\n1,1,b,1\n1,1,b,2\n1,2,c,2\n"
    summary, counts = load(text, bounds={"x": (0, 5000)})
    assert counts == [{("a", "b"): 1}, {("b", "c"): 1}]
    assert (summary.trajectories, summary.warnings) == (1, [])


def test_the_lag_check_passes_markov_data_of_uneven_lengths(tmp_path):
    rng = np.random.default_rng(0)
    runs = [np.append(-1, (rng.random(n) < 0.1).cumsum() % 2) for n in rng.integers(64, 128, 400)]
    distopt.import_data(({"x": 1}, runs), tmp_path / "run", lag=1, frame_time=1, target="1")
    assert distopt.check_lag(tmp_path / "run").verdict == "good"


def test_one_way_states_sparse_labels_and_a_node_given_twice(load):
    summary, counts = load(table((1, [7, 188]), ("1.0", [7, 188]), (2, [188, 4000])))
    assert counts == [{((7,), (188,)): 2}, {((188,), (4000,)): 1}] and summary.states == 3


def test_what_may_be_a_slip_brings_a_warning(load):
    text = "trajectory,time,state,x,T\n1,0,é,1,300 K\n1,1,e\u0301,1,300 K\n1,2,É,1,300 K\n"
    summary, _ = load(text)
    assert summary.states == 2 and "'É' and 'é' look alike" in summary.warnings[1]
    assert "The column 'T'" in summary.warnings[2]


def test_a_constant_parameter_is_named_and_held(cluster, tmp_path):
    data = [({"x": x, "y": 4}, [[0, 0, 1, 2], [0] * x + [1] * (4 - x)]) for x in (1, 2, 3)]
    summary = distopt.import_data(data, tmp_path / "run", lag=1, frame_time=1)
    assert "y is 4 at every node" in summary.warnings[0]
    assert (distopt.optimize(tmp_path / "run", target="2").protocol.values[:, 1] == 4).all()
    with pytest.raises(TargetError, match=r"'5' was never seen.*Nearest: '2'"):
        distopt.optimize(tmp_path / "run", target="5")
    with pytest.raises(TargetError, match="cannot be reached"):
        distopt.optimize(tmp_path / "run", start="2", target="0")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN + "2,1,a,1.5\n", {}, "line 8: .* line 7 too"),
        (HEADER + "".join(f"1,{1.5**n},a,1\n" for n in range(9)), {}, "line 2: .*2.25 .*evenly"),
        (CLEAN.replace(",x", ",weight"), {}, "--ignore weight"),
        ("#! FIELDS time state x\n0 1 1\n#! FIELDS time x state\n1 1 1\n", {}, "columns change"),
        (CLEAN + "2,1.5,a,hot\n", {}, "line 8: x is 'hot'"),
        (CLEAN.replace("state", "stat"), {}, "line 1: .*no column state"),
        ("trajectory,time,state,x,step\n1,0,a,1,0\n1,1,b,1,50\n1,2,b,1,100\n", {}, "--ignore step"),
        (CLEAN, {"lag": 0.75}, "Use 0.5 or 1"),
        (CLEAN, {"lag": None}, "--lag"),
        (CLEAN, {"bounds": {"x": (0, 1)}}, "bounds that hold all nodes"),
        (CLEAN, {"bounds": {"z": (0, 1)}}, "no parameter"),
        (CLEAN, {"bounds": {"x": (2, 0)}}, "reversed"),
    ],
)
def test_a_bad_table_is_explained_and_leaves_nothing(load, tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        load(text, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["t.csv"]


def test_an_identifier_is_no_parameter_and_a_heading_may_have_a_unit(load):
    text = CLEAN.replace("\n", ",7\n").replace("time,state,x,7", "Time (ns),state,x,parent_id")
    summary, counts = load(text)
    assert [*summary.bounds] == ["x"] and counts == load(CLEAN)[1]


def test_frames_that_are_spaced_by_factors_count_where_they_lie_a_lag_apart(load):
    times = [100 * cycle + offset for cycle in range(4) for offset in (0, 1, 2, 4, 8, 16, 32, 64)]
    text = HEADER + "".join(f"1,{time},s{time},1\n" for time in times)
    assert load(text, lag=100)[1] == [{(f"s{t}", f"s{t + 100}"): 1 for t in (0, 100, 200)}]


def test_local_models_go_into_deeptime(tmp_path):
    frames = np.random.default_rng(0).integers(5, size=(3, 200))
    np.save(tmp_path / "a.npy", frames)
    (tmp_path / "files.csv").write_text("file,T,state\na.npy,300,liquid\n")
    distopt.import_data(tmp_path / "files.csv", tmp_path / "run", lag=0.3, frame_time=0.1)
    (model,) = distopt.local_models(tmp_path / "run")
    expected = TransitionCountEstimator(3, "sliding").fit_fetch(list(frames)).count_matrix
    assert (model.counts.toarray() == expected).all() and model.parameters == {"T": 300}
    stationary = MarkovStateModel(
        model.transitions, lagtime=model.lag_frames
    ).stationary_distribution
    assert np.allclose(stationary, expected.sum(axis=1) / expected.sum(), atol=0.01)


def test_gsd_files_are_labelled_by_the_system(tmp_path):
    system = toys.discs()
    segment = Segment(np.full((9, 1), 0.1), 2.0, Stream(0, "test"))
    stretch = run_job(system, Job(1, None, segment, record=1))
    with gsd.hoomd.open(tmp_path / "a.gsd", "w") as file:
        file.extend(map(system.frame, stretch.movie[0]))
    data, options = [({"kT": 0.1}, tmp_path / "a.gsd")], {"frame_time": 2, "config": "discs"}
    distopt.import_data(data, tmp_path / "run", **options)
    (model,) = distopt.local_models(tmp_path / "run")
    assert model.states == stretch.trajectories.states and model.counts.sum() == 8
    whole = (tmp_path / "a.gsd").read_bytes()
    for damaged in (b"", whole[: len(whole) // 2]):
        (tmp_path / "a.gsd").write_bytes(damaged)
        with pytest.raises(InputError, match=r"a\.gsd is empty, cut short"):
            distopt.import_data(data, tmp_path / "other", **options)
    assert not (tmp_path / "other").exists()


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("w") as file:
        file.truncate(21 * 10**9)  # a sparse file
    with pytest.raises(InputError, match="over 20,000 MB"):
        distopt.import_data(tmp_path / "t.csv", tmp_path / "run", lag=1)
