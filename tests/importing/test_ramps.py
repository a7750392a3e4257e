"""Imported trajectories whose parameters change."""

import gsd.hoomd
import numpy as np
import pytest
import toys

import distopt
from distopt import InputError
from distopt.systems.chain.system import Chain

HERE = {"resources.ray": False, "report": False}
RAMP = np.linspace(0, 1, 21).round(2)
STATES = np.random.default_rng(0).integers(3, size=(5, 21))


def counts(run):
    """By the node's parameters and the two states."""
    return {
        (*np.round([*model.parameters.values()], 6), model.states[i], model.states[j]): n
        for model in distopt.local_models(run, between=True)
        for (i, j), n in model.counts.todok().items()
    }


def table(path, values, states=STATES):
    rows = [f"{i},{t},{state},{values[t]}\n" for (i, t), state in np.ndenumerate(states)]
    path.write_text(
        "trajectory,time,state,x\n" + "".join(np.random.default_rng(0).permutation(rows))
    )
    return path


def test_ramps_alone_lead_to_the_optimum(tmp_path):
    model, rng, data = toys.trap(), np.random.default_rng(1), []
    corners = toys.box(2).grid(9)
    for first, last in (rng.choice(corners, 2, replace=False) for _ in range(60)):
        values = np.linspace(first, last, 16)
        data.append((dict(zip("xy", values.T, strict=True)), toys.walks(model, values, 100, rng)))
    made = distopt.import_data(data, tmp_path, lag=1, frame_time=1, target="goal", duration=8)
    found = distopt.optimize(tmp_path, overrides=HERE)
    best = distopt.optimize(toys.known(), overrides=HERE | {"optimizer.restarts": 2})
    true = toys.plain_yields(model, found.protocol.values)[-1]
    assert (made.trajectories, made.warnings) == (6000, [])
    assert true > best.predicted.value - 0.03
    assert found.predicted.low <= true <= found.predicted.high
    assert distopt.check_lag(tmp_path).verdict == "good"


def test_a_table_an_array_and_a_protocol_file_give_the_same_counts(tmp_path):
    np.save(tmp_path / "runs.npy", STATES)
    rows = "".join(f"{t};{str(x).replace('.', ',')}\n" for t, x in enumerate(RAMP))
    (tmp_path / "ramp.csv").write_text("Time;x\n" + rows)
    (tmp_path / "list.csv").write_text("file,Protocol\nruns.npy,ramp.csv\n")
    sources = table(tmp_path / "t.csv", RAMP), ({"x": RAMP}, STATES), tmp_path / "list.csv"
    for number, source in enumerate(sources):
        made = distopt.import_data(source, tmp_path / str(number), lag=2, frame_time=1)
        assert (made.trajectories, made.frames) == (5, 105)
    first = counts(tmp_path / "0")
    assert first == counts(tmp_path / "1") == counts(tmp_path / "2")
    assert sum(first.values()) == 5 * 19
    assert sorted({key[0] for key in first}) == pytest.approx(RAMP[:19] + 0.025)


@pytest.mark.parametrize(
    ("row", "cause"),
    [("runs.npy,times.csv", "times.csv is a protocol, but"), (",times.csv", "the file is missing")],
)
def test_an_incomplete_list_names_what_it_lacks(tmp_path, row, cause):
    np.save(tmp_path / "runs.npy", STATES)
    (tmp_path / "times.csv").write_text("time\n0\n1\n")
    (tmp_path / "list.csv").write_text(f"file,protocol\n{row}\n")
    with pytest.raises(InputError, match=cause):
        distopt.import_data(tmp_path / "list.csv", tmp_path / "run", lag=1, frame_time=1)


def test_a_ramp_may_be_given_by_its_ends_and_no_row_is_dropped_silently(tmp_path):
    np.save(tmp_path / "runs.npy", STATES)
    (listed := tmp_path / "list.csv").write_text("file,protocol\nruns.npy,ramp.csv\n")
    (tmp_path / "ramp.csv").write_text("Time (s),x\n0,0\n20,1\n")
    with pytest.raises(InputError, match=r"time 20 that no frame follows.*--linear"):
        distopt.import_data(listed, tmp_path / "a", lag=1, frame_time=1)
    distopt.import_data(listed, tmp_path / "a", lag=1, frame_time=1, linear=True)
    distopt.import_data(({"x": RAMP + 0.025}, STATES), tmp_path / "b", lag=1, frame_time=1)
    assert counts(tmp_path / "a") == counts(tmp_path / "b")
    (tmp_path / "ramp.csv").write_text("time,x\n0,0\n50,1\n")
    made = distopt.import_data(listed, tmp_path / "c", lag=1, frame_time=1)
    assert "time 50 that no frame follows" in made.warnings[-1]


def test_windows_across_a_jump_are_tallied(tmp_path):
    values = RAMP / 2 + (np.arange(21) >= 10)
    made = distopt.import_data(table(tmp_path / "t.csv", values), tmp_path / "run", lag=3)
    left_out = "Windows left out, because the parameters jump within them: 10."
    assert f"{left_out} A shorter lag loses fewer." in made.warnings
    assert sum(counts(tmp_path / "run").values()) == 5 * 18 - 10


def test_ramps_join_constant_runs_and_another_run_takes_both(tmp_path):
    distopt.import_data([({"x": x}, STATES) for x in (0, 0.5)], tmp_path / "a", lag=1, frame_time=1)
    more = distopt.import_data(table(tmp_path / "t.csv", RAMP), tmp_path / "a", append=True)
    assert more.bounds == {"x": [0, 0.95]} and sum(counts(tmp_path / "a").values()) == 300
    distopt.import_data(tmp_path / "a", tmp_path / "b")
    assert sum(counts(tmp_path / "b").values()) == 300


def test_a_column_that_is_no_parameter_is_named(tmp_path):
    noise = np.random.default_rng(0).random(21)
    with pytest.raises(InputError, match="--ignore x"):
        distopt.import_data(table(tmp_path / "t.csv", noise), tmp_path / "run", lag=4)
    with pytest.raises(InputError, match="21 frames, but 5 values of x"):
        distopt.import_data(({"x": noise[:5]}, STATES), tmp_path / "run", lag=1, frame_time=1)
    assert not (tmp_path / "run").exists()


def test_a_gsd_files_log_gives_the_parameters(tmp_path):
    chain = Chain(engine="builtin")
    with gsd.hoomd.open(tmp_path / "run.gsd", "w") as file:
        for step, depth in enumerate(10 * RAMP):
            frame = chain.frame(chain.initial(1, np.random.default_rng(0))[0])
            frame.configuration.step, frame.log["depths/E_RB"] = 100 * step, [depth]
            file.append(frame)
    (tmp_path / "list.csv").write_text("file,E_BB\nrun.gsd,9\n")
    settings = {"config": "chain", "frame_time": 0.15, "overrides": {"system.engine": "builtin"}}
    distopt.import_data(tmp_path / "list.csv", tmp_path / "run", **settings)
    assert sorted(counts(tmp_path / "run")) == [
        (x, 9, "open", "open") for x in (10 * RAMP[1:]).round(6)
    ]


def test_a_slow_ramp_does_not_merge_the_nodes_that_it_passes(tmp_path):
    slow = np.linspace(1, 1.00001, 21)
    data = [({"x": x}, STATES) for x in (1, 1.00001, 2)]
    distopt.import_data(
        [*data, table(tmp_path / "t.csv", slow)], tmp_path / "a", lag=1, frame_time=1
    )
    assert [m.parameters["x"] for m in distopt.local_models(tmp_path / "a")] == [1, 1.00001, 2]


def test_holds_become_nodes_beside_a_quick_change_and_beside_a_ramp(tmp_path):
    states = np.random.default_rng(0).integers(3, size=(5, 46))
    for steps in 2, 20:
        values = np.r_[np.zeros(13), np.linspace(0, 1, steps + 2)[1:-1], np.ones(33 - steps)]
        source, run = table(tmp_path / "t.csv", values, states), tmp_path / str(steps)
        made = distopt.import_data(source, run, lag=3)
        windows = {m.parameters["x"]: m.counts.sum() for m in distopt.local_models(run)}
        assert (made.trajectories, made.frames) == (5, 230)
        assert (windows[0], windows[1]) == (5 * 10, 5 * (30 - steps))
        assert sum(counts(run).values()) == 5 * (40 - steps + max(steps - 3, 0))


def test_the_papers_estimator_rests_on_the_constant_runs_alone(tmp_path):
    constant = [({"x": x}, STATES) for x in (0, 0.5)]
    settings = {"lag": 1, "frame_time": 1, "target": "2", "duration": 4}
    paper, found = HERE | {"model.estimator": "paper", "model.resamples": 4}, []
    ramp = ({"x": RAMP}, STATES[::-1, ::-1])
    for name, data in ("constant", constant), ("both", [*constant, ramp]):
        distopt.import_data(data, tmp_path / name, bounds={"x": (0, 1)}, **settings)
        found.append(distopt.optimize(tmp_path / name, overrides=paper | {"goal.start": "0"}))
    assert found[1].predicted.value == pytest.approx(found[0].predicted.value, abs=1e-3)
    assert any("leaves out the 33% of the windows" in each for each in found[1].warnings)
    distopt.import_data(ramp, tmp_path / "ramp", **settings)
    with pytest.raises(InputError, match="needs runs at constant parameters"):
        distopt.optimize(tmp_path / "ramp", overrides=paper)


def test_a_lag_that_leaves_no_window_is_named(tmp_path):
    distopt.import_data(({"x": RAMP}, STATES), tmp_path, lag=1, frame_time=1, target="2")
    with pytest.raises(InputError, match="jump within every window"):
        distopt.optimize(tmp_path, overrides=HERE | {"model.lag": 10})


def test_the_lag_check_follows_ramps_that_begin_unassigned(tmp_path):
    states = np.random.default_rng(0).integers(3, size=(400, 21))
    states[:, 0] = -1
    distopt.import_data(
        ({"x": RAMP}, states), tmp_path, lag=1, frame_time=1, target="2", duration=8
    )
    assert distopt.check_lag(tmp_path, overrides={"goal.start": "0"}).verdict == "good"
