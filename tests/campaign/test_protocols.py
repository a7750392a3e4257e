"""Campaigns that sample along protocols."""

import numpy as np
import pytest
import toys
from refinement import Hiding

import distopt
from distopt import InputError
from distopt.store.run import RunStore

HERE = {"resources.ray": False, "report": False, "verification.replicas": 0, "model.resamples": 4}


def plans(run):
    return RunStore(run / "store.zarr").plans()


def campaign(model, duration, **sections):
    return sections | {
        "system": model,
        "parameters": {name: {"bounds": [0, 1]} for name in model.parameters},
        "goal": {"target": "goal", "duration": duration},
        "model": {"lag": 1},
        "optimizer": {"starts": 3, "max_iterations": 50},
    }


@pytest.mark.slow
def test_seven_parameters(tmp_path):
    model = toys.many(dimension=7)
    config = campaign(model, 3, budget={"time": 3 * 2500, "rounds": 5})
    result = distopt.run(config, tmp_path, overrides=HERE | {"report": True})
    given = {key: value for key, value in config.items() if key != "system"}
    best = distopt.optimize(given, overrides=HERE | {"model.name": model})
    true = toys.plain_yields(model, result.protocol.values)[-1]
    assert true > best.predicted.value - 0.03 > best.constant.predicted.value
    assert result.predicted.value == pytest.approx(true, abs=0.03)
    tried = [each.protocol for plan in plans(tmp_path) for each in plan.contenders]
    # At every time it is within a cell of one trial, whose jumps it may move by one interval.
    gaps = abs(result.protocol.values[:, None] - np.array(tried)[:, None])
    near_in_time = abs(np.subtract.outer(range(3), range(3)))[..., None] <= 1
    assert np.where(near_in_time, gaps, 9).min(axis=2).max(axis=(1, 2)).min() <= 0.2501
    assert {"initial", "edge", "explored"} >= {node.reason for node in result.nodes} > {"initial"}
    narrow = {"parameters.z.bounds": [0.3, 0.6]}
    again = distopt.optimize(tmp_path, overrides=HERE | narrow).protocol.values[:, 2]
    assert again.min() >= 0.3 and again.max() <= 0.6


def test_a_window_between_the_first_nodes_is_found(tmp_path):
    model = toys.one_parameter(
        lambda x: {(0, 3): 0.02 + 0.3 / (1 + ((x - 0.62) / 0.07) ** 10), (0, 2): 0.02}
    )
    result = distopt.run(campaign(model, 20), tmp_path, overrides=HERE)
    best = toys.plain_yields(model, np.full((20, 1), 0.62))[-1]
    assert toys.plain_yields(model, result.protocol.values)[-1] > best - 0.02 > 0.9


def test_short_runs_are_spent_on_a_rare_step_and_only_there(tmp_path):
    def share(name, rates):
        config = campaign(
            toys.one_parameter(rates),
            60,
            budget={"rounds": 2},
            sampling={"trajectories": 128, "trial": 0},
        )
        distopt.run(config, tmp_path / name, overrides=HERE)
        plan = plans(tmp_path / name)[1]
        return sum(r.time for r in plan.requests if r.starts is not None) / plan.time

    assert share("fork", lambda x: {(0, 1): 2, (1, 2): 0.5, (1, 3): 0.2 + x}) > 0.2
    assert share("slow", lambda x: {(0, 3): 0.002 + 0.003 * x}) == 0


def test_a_model_that_fresh_runs_contradict_does_not_converge(tmp_path):
    config = campaign(
        Hiding(30).model, 20, sampling={"trajectories": 2000, "length": 3, "restarts": 0}
    )
    config |= {"system": Hiding(30), "goal": {"target": "2", "duration": 20}}
    settings = HERE | {"model.refine": False, "sampling.precision": 0.02}
    result = distopt.run(config, tmp_path, overrides=settings)
    assert result.stop_reason == "unconfirmed"
    assert any("where the model had forecast" in warning for warning in result.warnings)


def test_forecasts_are_those_of_the_model_that_planned_the_runs(tmp_path):
    with distopt.open_campaign(toys.campaign(1), tmp_path, overrides=HERE) as campaign:
        first, _ = (next(rounds) for rounds in [campaign.rounds()] * 2)
    plan, model = plans(tmp_path)[1], first.model.anywhere
    schedules = {request.name: request.schedule for request in plan.requests}
    start, goal = np.eye(4)[model.states.index("free")], model.states.index("goal")
    assert plan.contenders[0].protocol == first.protocol.values.tolist()
    for name, forecast in plan.contenders[0].forecasts.items():
        assert forecast == pytest.approx(toys.plain_yields(model, schedules[name], start, goal)[-1])


def test_a_verification_teaches_later_rounds_and_never_verifies_them(tmp_path):
    # With one interval the optimum stays where it is, so the same replicas would be used again.
    settings = HERE | {"goal.duration": 1, "goal.target": "nucleus", "verification.replicas": 300}
    settings |= {"parameters.x": {"bounds": [0, 1]}, "budget.rounds": 1}
    first = distopt.run(toys.campaign(1), tmp_path, overrides=settings)
    later = distopt.run(toys.campaign(1), tmp_path, overrides=settings | {"budget.rounds": 2})
    windows = sum(model.counts.sum() for model in distopt.local_models(tmp_path, between=True))
    assert (later.protocol.values == first.protocol.values).all()
    assert windows == later.sampled_time + 300
    assert len(RunStore(tmp_path / "store.zarr").verifications()) == 2


def test_a_campaign_learns_from_its_verification_before_it_plans_more_runs(tmp_path):
    settings = HERE | {"sampling.trajectories": 20, "sampling.precision": 0.001}
    first = settings | {"budget.rounds": 1, "verification.replicas": 300}
    distopt.run(toys.campaign(1), tmp_path, overrides=first)
    later = distopt.run(toys.campaign(1), tmp_path, overrides=settings | {"budget.rounds": 3})
    steps = [(bool(plan.adopted), bool(plan.requests)) for plan in plans(tmp_path)]
    assert steps == [(False, True), (True, False), (False, True)]
    assert later.sampled_time == sum(plan.time for plan in plans(tmp_path))


def test_keys_that_do_not_go_together_are_named(tmp_path):
    with pytest.raises(InputError, match="peak_importance has no effect here"):
        distopt.run(toys.campaign(1), tmp_path / "a", overrides={"sampling.peak_importance": 0.1})
    with pytest.raises(InputError, match="Did you mean 'nodes'"):
        distopt.load_config(toys.campaign(1), {"sampling.along": "node"})
    with pytest.raises(InputError, match="cannot learn from runs along protocols"):
        paper = {"model.estimator": "paper", "sampling.along": "protocols"}
        distopt.run(toys.campaign(1), tmp_path / "b", overrides=paper)
    with pytest.raises(InputError, match="for at most 4"):
        distopt.run(campaign(toys.many(), 8, sampling={"along": "nodes"}), tmp_path / "c")
    with pytest.raises(InputError, match="for at most 12"):
        distopt.load_config(campaign(toys.many(dimension=13), 8))


def test_random_protocols_keep_fixed_values_and_the_budget(tmp_path):
    config = campaign(toys.many(dimension=5), 3, budget={"time": 600, "rounds": 1})
    pins = {f"parameters.{name}.start": 0 for name in config["parameters"]}
    result = distopt.run(config, tmp_path / "a", overrides=HERE | pins)
    assert not result.protocol.values[0].any()
    assert not any(request.schedule[0].any() for request in plans(tmp_path / "a")[0].requests)
    with pytest.raises(InputError, match="less than one trajectory"):
        distopt.run(config, tmp_path / "b", overrides=HERE | {"budget.time": 2})


def test_the_papers_estimator_first_samples_the_nodes_that_only_protocols_passed(tmp_path):
    distopt.run(toys.campaign(1), tmp_path, overrides=HERE | {"budget.rounds": 2})
    before = RunStore(tmp_path / "store.zarr").history()
    paper = {"budget.rounds": 3, "model.estimator": "paper"}
    distopt.run(toys.campaign(1), tmp_path, overrides=HERE | paper)
    after = RunStore(tmp_path / "store.zarr").history()
    assert len(before.constant_nodes()) < len(before.nodes) == len(after.constant_nodes())
