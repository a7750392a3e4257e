import json
import shutil

import numpy as np
import pytest
import toys

import distopt
from distopt import InputError, TargetError
from distopt.study.folders import own_run

pytestmark = pytest.mark.usefixtures("cluster")
HERE = {"resources.ray": False}  # where the actors are not what is tested, since they start slowly


def files(folder):
    return [(folder / name).read_text() for name in ("protocol.csv", "result.json")]


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_campaign_finds_an_optimum_outside_its_first_nodes(dimension, finished, tmp_path):
    model, config = toys.trap(dimension=dimension), toys.campaign(dimension)
    best = distopt.optimize(toys.known(dimension), overrides={"optimizer.restarts": 2})
    inner = {f"parameters.{name}.bounds": [0.4, 0.6] for name in model.parameters}
    confined = distopt.optimize(toys.known(dimension), overrides=inner)
    result = finished[1] if dimension == 2 else distopt.run(config, tmp_path, overrides=HERE)
    true = toys.plain_yields(model, result.protocol.values)[-1]
    assert confined.predicted.value + 0.3 < best.predicted.value < true + 0.02
    assert result.stop_reason == "converged"
    assert len({node.round for node in result.nodes if node.reason == "edge"}) >= 2
    assert abs(result.predicted.value - true) < 0.03
    assert abs(result.verified.value - true) < 0.02
    assert abs(result.constant.verified.value - best.constant.predicted.value) < 0.04


def test_the_files_have_their_fixed_form(finished):
    folder, result = finished
    stored = json.loads((folder / "result.json").read_text())
    assert stored["verified"].keys() >= {"yield", "low", "high", "replicas"}
    assert stored["predicted"]["low"] < stored["predicted"]["yield"] < stored["predicted"]["high"]
    assert stored["constant"].keys() == {"parameters", "predicted", "verified"}
    assert stored["nodes"][0] == {
        "parameters": {"x": 0.4, "y": 0.4},
        "round": 0,
        "reason": "initial",
    }
    assert (folder / "protocol.csv").read_text().startswith("time,x,y\n0,")
    assert distopt.load_config(folder / "config.toml") == distopt.load_config(toys.campaign(), HERE)
    assert "Round 0" in (folder / "run.log").read_text()
    assert distopt.predict(folder, folder / "protocol.csv").value == pytest.approx(
        result.predicted.value
    )


@pytest.mark.slow
def test_interruptions_workers_and_a_raised_budget_change_nothing(finished, tmp_path):
    folder, seen = tmp_path / "run", []

    def interrupt(stage, done, total):
        if stage == "Round 1: sampling" and done > 0:
            seen.append(distopt.status(folder))
            raise KeyboardInterrupt

    short = distopt.run(
        toys.campaign(), folder, overrides={"budget.rounds": 1, "verification.replicas": 0}
    )
    assert (short.stop_reason, short.rounds) == ("budget", 1)
    assert any("presses on the edge" in warning for warning in short.warnings)
    with pytest.raises(KeyboardInterrupt):
        distopt.run(toys.campaign(), folder, progress=interrupt)
    stopped = distopt.status(folder)
    assert (seen[0].state, stopped.state, stopped.round) == ("running", "stopped", 1)
    assert short.sampled_time < stopped.sampled_time < stopped.planned_time
    with pytest.raises(InputError, match=r"round under way needs budget\.time"):
        distopt.run(toys.campaign(), folder, overrides={"budget.time": stopped.sampled_time})
    alone = {"resources.samplers": 1, "resources.interpolants": 1, "resources.cache_mb": 0.1}
    distopt.run(toys.campaign(), folder, overrides=alone)
    assert files(folder) == files(finished[0])


def test_the_budget_is_a_hard_limit(tmp_path):
    result = distopt.run(
        toys.campaign(), tmp_path / "run", overrides=HERE | {"budget.time": 22_000}
    )
    assert result.stop_reason == "budget"
    assert 16_000 < result.sampled_time <= 22_000


def test_a_resumed_run_refuses_other_physics_and_a_second_writer(finished):
    folder = finished[0]
    before = files(folder)
    with pytest.raises(InputError, match=r"system\.unit = 1\.0, not 2"):
        distopt.run(toys.campaign(), folder, overrides={"system.unit": 2})
    config = distopt.load_config(toys.campaign())
    with (
        own_run(folder, config, 1.0, finished[1].source),
        pytest.raises(InputError, match="Another process"),
    ):
        distopt.run(config, folder)
    assert files(folder) == before


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "result.json").write_text("mine")
    with pytest.raises(InputError, match="already holds files"):
        distopt.run(toys.campaign(), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["result.json"]


def test_a_target_never_seen_is_sampled_for_and_then_reported(tmp_path):
    overrides = HERE | {"goal.target": "gaol", "budget.rounds": 4}
    with pytest.raises(
        TargetError, match=r"'gaol' was never seen\. Nearest: 'goal'.*budget is spent"
    ):
        distopt.run(toys.campaign(1), tmp_path / "run", overrides=overrides)
    status = distopt.status(tmp_path / "run")
    assert (status.round, status.nodes, status.predicted) == (3, 6, None)
    assert distopt.optimize(tmp_path / "run", target="goal").predicted.value > 0.8


def test_rows_that_a_node_never_sees_are_reported_and_then_sampled(tmp_path):
    sparse = HERE | {
        "parameters.x.initial": [0, 1],
        "sampling.length": 2,
        "sampling.trajectories": 60,
        "model.estimator": "paper",
        "verification.replicas": 0,
    }
    blind = distopt.run(
        toys.campaign(1), tmp_path / "a", overrides=sparse | {"sampling.restarts": 0}
    )
    seeing = distopt.run(toys.campaign(1), tmp_path / "b", overrides=sparse)
    assert blind.verified is None
    assert any("no run had" in warning for warning in blind.warnings)
    assert not any("no run had" in warning for warning in seeing.warnings)


def test_nodes_with_their_own_starts_in_long_segmented_runs(tmp_path):
    nodes = [
        {"at": {"x": [0.6, 0.8], "y": 0.4}},
        {"at": {"x": 0.4, "y": 0.4}, "round": 1, "start": ["trap", "unheard-of"], "length": 5},
    ]
    overrides = HERE | {
        "parameters.x.initial": None,
        "parameters.y.initial": None,
        "sampling.nodes": nodes,
        "sampling.segment": 3,
        "budget.rounds": 2,
    }
    result = distopt.run(toys.campaign(), tmp_path / "run", overrides=overrides)
    assert [node.round for node in result.nodes] == [0, 0, 1]
    assert result.sampled_time == 500 * (8 + 8 + 5)
    assert "No snapshot of unheard-of" in (tmp_path / "run/run.log").read_text()
    assert any(warning.startswith("y is 0.4 at every node") for warning in result.warnings)
    assert (result.protocol.values[:, 1] == 0.4).all()
    true = toys.plain_yields(toys.trap(), result.protocol.values)
    assert np.allclose(result.verified.curve, true, atol=0.03)


def test_a_wrong_model_is_the_first_thing_said(tmp_path):
    config = toys.known(1) | {"system": {"name": "toys:trap", "dimension": 1, "unit": 2.0}}
    result = distopt.run(config, tmp_path / "run")
    assert result.nodes == [] and result.predicted.low == result.predicted.high
    assert "Trust the verified yield" in result.warnings[0]
    assert f"gave {result.constant.verified.value:.3f}" in result.warnings[-1]
    assert result.warnings[-1].startswith("The best constant is in doubt")


def test_a_users_own_file_and_objects_reach_the_workers(tmp_path):
    shutil.copy(toys.__file__, tmp_path / "mine.py")
    quick = {"budget.rounds": 1, "verification.replicas": 50}
    named = quick | {"folder": tmp_path, "system.name": "mine.py:trap"}
    distopt.run(toys.campaign(1), tmp_path / "a", overrides=named)
    (tmp_path / "other").mkdir()
    (tmp_path / "other/mine.py").write_text(
        (tmp_path / "mine.py").read_text().replace("0.25", "0.5")
    )
    with pytest.raises(InputError, match="has changed since: STEPS"):
        distopt.run(
            toys.campaign(1), tmp_path / "a", overrides=named | {"folder": tmp_path / "other"}
        )
    given = quick | {"system": toys.trap(dimension=1)}
    result = distopt.run(toys.campaign(1), tmp_path / "b", overrides=given)
    assert files(tmp_path / "a") == files(tmp_path / "b")
    assert distopt.predict(tmp_path / "b", result.protocol).value == result.predicted.value
    with pytest.raises(InputError, match="was a Python object RateModel"):
        distopt.verify(tmp_path / "b", result.protocol)


def test_a_script_steps_through_rounds_by_its_own_rule(tmp_path):
    with distopt.open_campaign(toys.campaign(1), tmp_path, overrides=HERE) as campaign:
        for finished in campaign.rounds():
            if finished.number == 1:
                break
            with pytest.raises(InputError, match="outside the bounds"):
                finished.sample_at({"x": 2})
            finished.sample_at({"x": 0.45}, only=True)
        result = campaign.finish()
    assert [(n.parameters["x"], n.reason) for n in result.nodes if n.round] == [(0.45, "user")]
    assert (result.stop_reason, result.predicted.value) == ("user", finished.predicted)
    assert result.verified and distopt.status(tmp_path).state == "finished"
    assert distopt.run(toys.campaign(1), tmp_path, overrides=HERE).stop_reason == "converged"
