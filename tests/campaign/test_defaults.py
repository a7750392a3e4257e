"""Campaigns that are given the bounds, a goal and a budget, and nothing else."""

import networks
import numpy as np
import pytest
import reference_box
import toys
from scipy.special import expit

import distopt
from distopt import InputError
from distopt.data.yields import Yield
from distopt.systems.markov import MarkovSystem

HERE = {"resources.ray": False, "report": False}


def bare(model, **budget):
    return {
        "system": model,
        "parameters": {name: {"bounds": [0, 1]} for name in model.parameters},
        "goal": {"target": "goal", "duration": 20},
        "model": {"lag": 1},
        "budget": budget,
    }


def true_yield(model, protocol):
    return toys.plain_yields(model, protocol.values)[-1]


def test_networks_that_nothing_was_tuned_on():
    found = networks.campaigns_on(3, 400, first=500)
    assert found["shortfall"].mean() < 0.05 and found["covers"].sum() >= 2


@pytest.mark.parametrize("dimension", [1, 4])
def test_a_small_budget_starts_and_is_kept(dimension, tmp_path):
    config = bare(toys.many(dimension=dimension) if dimension > 1 else toys.trap(dimension=1))
    settings = HERE | {"budget": {"trajectories": 60, "rounds": 2}, "goal.duration": 10}
    result = distopt.run(config, tmp_path, overrides=settings)
    assert 12 * 10 < result.sampled_time <= 60 * 10 and result.verified.replicas == 30
    assert any("budget.rounds = 3" in warning for warning in result.warnings)


def test_a_budget_has_one_unit():
    config = bare(toys.trap(), trajectories=10)
    assert distopt.load_config(config).budget_time == 200
    assert distopt.load_config(config, {"budget.time": 50}).budget_time == 50
    with pytest.raises(InputError, match="Remove one of them"):
        distopt.load_config(bare(toys.trap(), trajectories=10, time=50))


def test_a_target_that_no_constant_reaches_is_found(tmp_path):
    model = toys.one_parameter(
        lambda x: {(0, 1): 0.6 * expit((x - 0.8) / 0.01), (1, 3): 0.6 * expit((0.2 - x) / 0.01)}
    )
    config = bare(model, trajectories=300) | {"sampling": {"trajectories": 8}}
    result = distopt.run(config, tmp_path, overrides=HERE)
    assert true_yield(model, result.protocol) > 0.95
    (gain,) = [gain for gain in result.gains if gain.over == "constant"]
    assert gain.simulated and 0.85 < gain.low < gain.value <= gain.high


def test_the_constant_beside_a_threshold_is_found(tmp_path):
    model = toys.one_parameter(
        lambda x: {
            (0, 1): 0.4 * expit((x - 0.38) / 0.015),
            (1, 3): 0.2,
            (1, 2): 0.6,
            (2, 0): 2 * expit((0.38 - x) / 0.015),
        }
    )
    result = distopt.run(bare(model, trajectories=3000), tmp_path, overrides=HERE)
    best = max(toys.plain_yields(model, [[x]] * 20)[-1] for x in np.linspace(0.35, 0.45, 41))
    assert true_yield(model, result.baselines[0].protocol) > best - 0.03


def test_an_interval_holds_what_no_run_has_shown(tmp_path):
    """The target forms only above x = 0.5, and melts below 0.3."""
    model = toys.one_parameter(
        lambda x: {
            (0, 3): 0.3 * expit((x - 0.55) / 0.02),
            (0, 2): 0.02,
            (3, 0): expit((0.3 - x) / 0.02),
        }
    )
    rng = np.random.default_rng(0)
    data = [({"x": x}, toys.walks(model, [[x]] * 20, 128, rng)) for x in np.linspace(0, 1, 5)]
    distopt.import_data(data, tmp_path, lag=1, frame_time=1, target="goal")
    melting = distopt.Protocol(("x",), 1.0, [[1]] * 15 + [[0.25]] * 5)
    predicted = distopt.predict(tmp_path, melting)
    assert predicted.low <= true_yield(model, melting) < 0.05
    assert "no run had at such parameters" in predicted.warnings[-1]
    assert true_yield(model, distopt.optimize(tmp_path, overrides=HERE).protocol) > 0.9


def test_the_first_round_chooses_a_lag_that_the_run_then_keeps(tmp_path, caplog):
    config = reference_box.config() | {"model": {"resamples": 4}, "sampling": {}}
    settings = HERE | {"budget": {"trajectories": 20, "rounds": 1}, "verification.replicas": 0}
    with caplog.at_level("INFO", "distopt"):
        first = distopt.run(config, tmp_path, overrides=settings)
    lag = first.protocol.interval
    assert f"proposes model.lag = {lag:g}" in caplog.text and 0.25 <= lag <= 1
    assert distopt.load_config(tmp_path).model.lag == lag
    assert toys.answer(distopt.run(config, tmp_path, overrides=settings)) == toys.answer(first)


def test_a_gain_has_its_own_interval_and_says_where_it_is_the_models_word():
    simulated = Yield(0.6, 0.57, 0.63, 1000).gain_over(Yield(0.4, 0.36, 0.44, 500), "constant")
    assert str(simulated) == "The protocol gains 0.200 over the best constant (0.150 to 0.250)."
    assert str(Yield(0.6, 0.6, 0.6).gain_over(Yield(0.4, 0.4, 0.4), "ramp")).startswith("The model")


def test_a_chosen_lag_divides_the_times_of_a_hold(tmp_path):
    config = toys.campaign(1) | {"model": {}, "sampling": {}, "budget": {"trajectories": 200}}
    config |= {
        "system": MarkovSystem(toys.trap(0.1, 1)),
        "goal": {"target": "goal", "duration": 20},
    }
    config["parameters"]["x"] = {"bounds": [0, 1], "hold": {"value": 0.5, "until": 0.7}}
    quick = {
        "resources.ray": False,
        "verification.replicas": 0,
        "report": False,
        "budget.rounds": 1,
    }
    protocol = distopt.run(config, tmp_path, overrides=quick).protocol
    assert protocol.interval == 0.1 and (protocol.values[:7] == 0.5).all()
