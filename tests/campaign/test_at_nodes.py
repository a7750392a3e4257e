"""Campaigns of runs at constant parameters, which decide for themselves where."""

import numpy as np
import pytest
import toys
from refinement import Hiding

import distopt
from distopt.store.run import RunStore

HERE = {"resources.ray": False, "sampling.along": "nodes"}
QUICK = HERE | {"verification.replicas": 0, "sampling.trajectories": 20}


def hiding(contrast, **sampling):
    return {
        "system": Hiding(contrast),
        "parameters": {"x": {"bounds": [0, 1], "spacing": 0.5}},
        "goal": {"target": "2", "duration": 20},
        "model": {"lag": 1, "resamples": 6},
        "sampling": {"trajectories": 600, "length": 60, "along": "nodes", **sampling},
        "optimizer": {"starts": 2},
        "budget": {"rounds": 3},
        "resources": {"ray": False},
        "verification": {"replicas": 3000},
    }


def test_sampling_goes_on_until_the_precision_is_reached(tmp_path):
    rough, fine = (
        distopt.run(
            toys.campaign(1), tmp_path / str(p), overrides=QUICK | {"sampling.precision": p}
        )
        for p in (0.08, 0.015)
    )
    for result, precision in (rough, 0.08), (fine, 0.015):
        true = toys.plain_yields(toys.trap(dimension=1), result.protocol.values)[-1]
        assert result.stop_reason == "converged"
        assert result.predicted.high - result.predicted.low <= 2 * precision
        assert abs(result.predicted.value - true) < 1.5 * precision
    assert fine.sampled_time > 3 * rough.sampled_time
    runs = np.zeros(len(fine.nodes))
    for plan in RunStore(tmp_path / "0.015/store.zarr").plans():
        for request in plan.requests:
            runs[request.node] += request.replicas
    used = [abs(fine.protocol.values - node.parameters["x"]).min() < 0.19 for node in fine.nodes]
    assert runs[used].mean() > 3 * runs[np.invert(used)].mean()


def test_a_campaign_that_cannot_reach_its_precision_has_not_converged(tmp_path):
    few = {"sampling.trajectories": 40, "sampling.restarts": 0, "sampling.precision": 0.005}
    few |= {"sampling.min_gain": 5, "sampling.max_interpolation_error": 1}
    result = distopt.run(toys.campaign(1), tmp_path, overrides=QUICK | few)
    assert result.predicted.high - result.predicted.low > 0.01
    assert result.stop_reason == "imprecise"
    more = QUICK | few | {"sampling.nodes": [{"at": {"x": [0.4, 0.5, 0.6]}, "trajectories": 400}]}
    advised = distopt.run(tmp_path, tmp_path, overrides=more).predicted
    assert advised.high - advised.low < (result.predicted.high - result.predicted.low) / 2


def test_an_expansion_that_cannot_pay_is_skipped(tmp_path):
    overrides = QUICK | {"sampling.min_gain": 5, "sampling.precision": 0.2}
    result = distopt.run(toys.campaign(1), tmp_path / "run", overrides=overrides)
    assert result.stop_reason == "converged" and "edge" not in {n.reason for n in result.nodes}


def test_a_coarse_cell_gets_a_node_inside(tmp_path):
    overrides = HERE | {
        "parameters.x": {"bounds": [0, 1], "spacing": 1},
        "optimizer.smoothing": 100,
        "verification.replicas": 0,
        "budget.rounds": 2,
    }
    result = distopt.run(toys.campaign(1), tmp_path / "run", overrides=overrides)
    inner = [node.parameters["x"] for node in result.nodes if node.reason == "error"]
    assert inner and all(0.2 <= x <= 0.8 for x in inner)


def test_an_optimum_has_a_lower_interval_than_the_same_yield_chosen_blindly(tmp_path):
    overrides = QUICK | {
        "sampling.trajectories": 48,
        "budget.rounds": 1,
        "model.estimator": "paper",
    }
    result = distopt.run(toys.campaign(2), tmp_path / "run", overrides=overrides)
    values = result.protocol.values
    nudged = distopt.Protocol(("x", "y"), 1.0, values + 1e-4 * (0.5 - values))
    blind = distopt.predict(tmp_path / "run", nudged)
    assert blind.value == pytest.approx(result.predicted.value, abs=1e-3)
    assert result.predicted.low < blind.low - 0.005


def test_a_hidden_state_is_refined_without_new_simulation(tmp_path, command):
    run = tmp_path / "run"
    result = distopt.run(hiding(30, trajectories=1200), run)
    assert result.warnings == [
        "The gain over the best constant protocol is not significant. A constant may be all that "
        "you need. To resolve a small gain, raise the budget and verification.replicas."
    ]
    assert distopt.load_model(run).states == ((0,), (1, 0), (1, 1), (2,))
    assert result.predicted.value == pytest.approx(result.verified.value, abs=0.03)
    asked = {"start": (1, 1), "target": (2, 1), "overrides": {"system": Hiding(30)}}
    part = distopt.predict(run, result.protocol, **asked)  # 2 is refined only for this target
    assert np.allclose(part.curve, distopt.verify(run, result.protocol, **asked).curve, atol=0.03)
    coarse = distopt.predict(run, result.protocol, overrides={"model.refine": False})
    assert not result.predicted.low <= coarse.value <= result.predicted.high
    assert "The lag check fails" in coarse.warnings[0]
    assert (distopt.check_lag(run).verdict, distopt.check_lag(run).suggested) == ("good", 1)
    status, output, _ = command(
        "check-lag", run, "--set", "model.refine=false", "--out", tmp_path / "lag"
    )
    assert status == 0 and "The lag 1 is too short" in output
    assert (tmp_path / "lag/lags.png").exists()
