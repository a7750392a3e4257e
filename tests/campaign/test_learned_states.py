"""States that are learned from a noisy picture of the trap, whose true yields are exact."""

import shutil

import numpy as np
import pytest
import toys
from learning import Pictured

import distopt
from distopt.markov.labels import part_of, select, whole_of
from distopt.store.run import RunStore
from distopt.systems.markov import MarkovSystem

LAGS = 16
TRUTH = toys.trap(dimension=1)
KNOWN = toys.known(1) | {"goal": {"target": "goal", "duration": LAGS}, "resources": {"ray": False}}
HIGH_THEN_LOW = distopt.Protocol(("x",), 1, [[1]] * 4 + [[0]] * 12)


class Labelled(Pictured):
    def label(self, replicas):
        return [toys.STATES[int(state)] for state in replicas[:, 0]]


def config(system, **more):
    budget = {"budget": {"trajectories": 800, "rounds": 4}, "verification": {"replicas": 1000}}
    return KNOWN | budget | {"system": system, "model": {"lag": 1}, "report": False} | more


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    return folder, distopt.run(config(Pictured(TRUTH), report=True), folder)


@pytest.mark.parametrize("state", ["open", "12", "a (part 1) b", (5, -6), (7,), "two\nlines"])
def test_a_part_names_its_whole_and_is_selected_with_it(state):
    assert whole_of(part_of(state, 3)) == state == part_of(state, 0)
    text = state if isinstance(state, str) else ",".join(map(str, state))
    assert select([part_of(state, 3), part_of("else", 1)], [text], {}).tolist() == [True, False]


def test_the_target_alone_is_enough(learned):
    folder, result = learned
    true = distopt.predict(KNOWN, result.protocol).value
    assert true > distopt.optimize(KNOWN).predicted.value - 0.04
    assert result.predicted.low < true < result.predicted.high
    assert result.predicted.value == pytest.approx(true, abs=0.04)
    assert distopt.predict(folder, result.protocol).value == result.predicted.value
    assert "The states that were learned" in (folder / "report.html").read_text()


def test_every_figure_of_a_result_has_the_same_correction(learned):
    folder, result = learned
    found = distopt.optimize(folder)
    for optimum in found.optima[:3]:
        assert optimum.predicted == pytest.approx(distopt.predict(folder, optimum.protocol).value)
    fast = distopt.optimize(folder, overrides={"goal.reach": 0.5})
    sooner = distopt.optimize(folder, duration=fast.reach.time - 1)
    assert sooner.predicted.value < 0.5 <= fast.predicted.value
    reach = (result.predicted.high - result.predicted.low) / 2
    assert result.stop_reason == "budget"
    assert any(f"reaches {reach:.2g} each way" in warning for warning in result.warnings)


def test_without_learning_that_label_fails_and_the_lag_check_says_why(learned):
    folder, _ = learned
    unlearned = {"model.learn": False}
    missed = distopt.optimize(folder, overrides=unlearned)
    true = distopt.predict(KNOWN, missed.protocol).value
    assert true < distopt.optimize(KNOWN).predicted.value - 0.1
    check = distopt.check_lag(folder, overrides=unlearned)
    assert check.best.settings["model.learn"] is True
    assert "--set model.learn=true" in check.findings[-1]
    assert distopt.check_lag(folder).best is None


def test_the_parts_are_stored_and_learned_again_alike(learned, tmp_path):
    stored = distopt.load_model(learned[0])
    copy = shutil.copytree(learned[0], tmp_path / "run")
    shutil.rmtree(copy / "store.zarr/models")
    again = distopt.run(copy, copy, overrides={"system": Pictured(TRUTH), "report": False})
    assert distopt.load_model(copy).states == stored.states
    assert again.to_dict() == learned[1].to_dict()


def test_good_labels_are_left_alone(tmp_path):
    distopt.run(config(Labelled(TRUTH), verification={"replicas": 0}), tmp_path)
    assert set(distopt.load_model(tmp_path).states) == set(toys.STATES)


def test_explain_counts_the_verification_in_the_parts(learned):
    explanation = distopt.explain(learned[0])
    assert explanation.verified.final_yield == pytest.approx(learned[1].verified.value)
    assert all(trap.state.startswith("other (part") for trap in explanation.verified.traps[:3])


def test_a_policy_observes_the_parts(learned, tmp_path):
    system = Pictured(TRUTH)
    run = shutil.copytree(learned[0], tmp_path / "run")
    overrides = {"system": system, "report": False}
    found = distopt.feedback(run, tmp_path / "out", trials=2, points=11, overrides=overrides)
    assert found.verified.value > distopt.feedback(KNOWN, points=11).predicted.value - 0.05
    assert found.predicted.value == pytest.approx(found.verified.value, abs=0.05)
    assert any(
        r.policy and r.starts is not None for r in RunStore(run / "store.zarr").plans()[-1].requests
    )
    policy = distopt.load_policy(tmp_path / "out")
    free, _, trap, _ = system.features(system.pictured(np.arange(4), np.random.default_rng(0)))
    assert policy.at(2, "other", None, free)["x"] > policy.at(2, "other", None, trap)["x"] + 0.5
    with pytest.raises(distopt.InputError, match="16 features"):
        policy.at(2, "other")


def pictured_walks(seed=0):
    system, rng = Pictured(TRUTH), np.random.default_rng(seed)
    for x in np.linspace(0, 1, 5):
        states = toys.walks(TRUTH, [[x]] * LAGS, 150, rng)
        numbers = np.vectorize(toys.STATES.index)(states)
        features = system.pictured(numbers.ravel(), rng)[:, 1:].reshape(*states.shape, -1)
        yield {"x": x}, np.where(states == "goal", "goal", "other"), features


def test_arrays_and_columns_bring_the_same_features(tmp_path):
    data = [*pictured_walks()]
    distopt.import_data(data, tmp_path / "arrays", lag=1, frame_time=1, target="goal")
    rows = [
        f"{point['x']}-{n},{t},{labels[n, t]},{point['x']},{','.join(map(str, features[n, t]))}"
        for point, labels, features in data
        for n, t in np.ndindex(labels.shape)
    ]
    header = ",".join(["trajectory,time,state,x", *(f"q{k:02d}" for k in range(16))])
    np.random.default_rng(0).shuffle(rows)
    (tmp_path / "frames.csv").write_text("\n".join([header, *rows]))
    distopt.import_data(
        tmp_path / "frames.csv", tmp_path / "table", lag=1, target="goal", features=["Q*"]
    )
    true = distopt.predict(KNOWN, HIGH_THEN_LOW).value
    for name in "arrays", "table":
        predicted = distopt.predict(tmp_path / name, HIGH_THEN_LOW)
        assert 0.5 < predicted.low < true < predicted.high
    with pytest.raises(distopt.InputError, match="do not fit its frames"):
        distopt.import_data(
            (*data[0][:2], data[0][2][:, :5]), tmp_path / "short", lag=1, frame_time=1
        )


@pytest.mark.parametrize("seed", range(1, 7))
def test_constant_runs_are_divided_although_they_hardly_show_the_memory(seed, tmp_path):
    distopt.import_data([*pictured_walks(seed)], tmp_path, lag=1, frame_time=1, target="goal")
    predicted = distopt.predict(tmp_path, HIGH_THEN_LOW)
    assert predicted.low < distopt.predict(KNOWN, HIGH_THEN_LOW).value < predicted.high


def test_the_lag_check_says_where_a_model_fails_and_which_state_has_memory(tmp_path):
    """At x = 1, half of the runs are stuck from the start, and their label does not tell."""
    rng, data = np.random.default_rng(0), []
    for x in 0, 0.5, 1:
        arrivals = rng.geometric(0.3, 400) + 99 * (rng.random(400) < (x == 1) / 2)
        data.append(({"x": x}, np.where(np.arange(LAGS + 1) < arrivals[:, None], "other", "goal")))
    distopt.import_data(data, tmp_path, lag=1, frame_time=1, target="goal")
    check = distopt.check_lag(tmp_path)
    assert check.memory == ["other"]
    assert [each.parameters for each in check.departures] == [{"x": 1}]


def test_trajectories_without_features_are_kept_and_never_mixed_in(tmp_path):
    data = [*pictured_walks()]
    distopt.import_data(
        [each[:2] for each in data[:2]], tmp_path, lag=1, frame_time=1, target="goal"
    )
    assert distopt.import_data(data[:1], tmp_path, frame_time=1, append=True).states == 2
    assert distopt.import_data(data[1:], tmp_path, frame_time=1, append=True).states > 4
    hold = distopt.Protocol(("x",), 1, [[0.5]] * LAGS)
    assert any(
        "300 trajectories have no features" in w for w in distopt.predict(tmp_path, hold).warnings
    )


@pytest.mark.parametrize(
    ("features", "cause"),
    [(lambda rows: rows[:, 1], "a row for each"), (lambda rows: rows + np.nan, "NaN or infinity")],
)
def test_check_finds_bad_features(features, cause):
    system = type("Faulty", (Pictured,), {"features": lambda self, rows: features(rows)})(TRUTH)
    assert cause in distopt.check(config(system), seconds=0.05).problems[0]


def test_check_lists_the_labels_and_what_the_features_cost():
    found = distopt.check(config(Pictured(TRUTH)), seconds=0.05)
    assert [*found.labels] == ["other", "goal"] and found.labels["goal"] > 0
    frames = (800 + 2000) * LAGS
    assert found.features == 16 and 16 * frames < found.features_mb * 1e6 < 2 * 16 * frames


class Lumped(MarkovSystem):
    def coarsen(self, label):
        return "goal" if label == "goal" else "other"


def test_a_campaign_without_a_lag_takes_the_states_that_forecast_best(tmp_path, caplog):
    settings = config(Lumped(TRUTH), model={"refine": False}, verification={"replicas": 0})
    settings["sampling"] = {"frame_time": 1}
    with caplog.at_level("INFO", "distopt"):
        result = distopt.run(settings, tmp_path)
    assert "clearly better with model.states = 'labels'" in caplog.text
    assert distopt.run(settings, tmp_path).to_dict() == result.to_dict()
    true = distopt.predict(KNOWN, result.protocol).value
    assert true > distopt.optimize(KNOWN).predicted.value - 0.04
