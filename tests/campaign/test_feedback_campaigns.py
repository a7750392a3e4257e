"""Feedback as a campaign, on the trap, whose true yields are exact."""

import json
import shutil

import numpy as np
import pytest
import toys

import distopt
from distopt.api.sources import open_source
from distopt.data.policies import PolicyTrial
from distopt.store.run import RunStore
from distopt.study.policy_trials import calibrated
from distopt.study.study import open_study
from distopt.systems import jobs
from distopt.systems.markov import MarkovSystem

LAGS = 12
HERE = {"resources.ray": False}
TRUTH = toys.trap(dimension=1)


def assembled(label):
    """An instrument that sees only whether anything has formed."""
    return "free" if label == "free" else "formed"


def true_yield(policy, observe=str):
    populations = np.eye(4)[0]
    for first in range(0, LAGS, policy.every):
        by_origin = np.diag(populations)
        for n in range(first, min(first + policy.every, LAGS)):
            for i, state in enumerate(toys.STATES):
                point = np.array([policy.at(n, observe(state))["x"]])
                by_origin[i] = by_origin[i] @ TRUTH.matrices(point).to_scipy()[0]
        populations = by_origin.sum(axis=0)
    return populations[3]


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    """A thin run, which has sampled only part of the bounds."""
    settings = {"parameters.x": {"bounds": [0, 1], "initial": [0.4, 0.7]}, "goal.duration": LAGS}
    settings |= {"sampling.trajectories": 20, "budget.rounds": 1, "verification.replicas": 50}
    folder = tmp_path_factory.mktemp("thin")
    distopt.run(toys.campaign(1), folder, overrides=settings | HERE | {"report": False})
    return folder


@pytest.fixture
def run(sampled, tmp_path):
    return shutil.copytree(sampled, tmp_path / "run")


@pytest.fixture(scope="module")
def best():
    return distopt.feedback(toys.known(1), points=21, duration=LAGS, overrides=HERE)


def test_rounds_find_the_best_policy_beyond_the_run_and_stay_as_its_data(run, best):
    before = (run / "result.json").read_bytes(), (run / "config.toml").read_bytes()
    untried = distopt.feedback(run, points=21, replicas=0)
    found = distopt.feedback(run, trajectories=3000, points=21, replicas=3000)
    true = true_yield(found.policy)
    assert true_yield(untried.policy) + 0.05 < best.predicted.value - 0.015 < true
    assert found.predicted.low < true < found.predicted.high < found.predicted.low + 0.1
    assert found.verified.value == pytest.approx(true, abs=0.03)
    assert len(found.trials) > 1 and 0 < found.sampled_time <= 3000 * LAGS
    assert ((run / "result.json").read_bytes(), (run / "config.toml").read_bytes()) == before
    assert distopt.status(run).state == "finished"
    far = distopt.Protocol(("x",), 1, np.repeat([[1], [0]], LAGS // 2, axis=0))
    exact = distopt.predict(toys.known(1), far).value
    assert distopt.predict(run, far).value == pytest.approx(exact, abs=0.04)


def test_partial_sight_lies_between_a_protocol_and_full_sight(run, best):
    sight = {"feedback.observe": assembled, "feedback.every": 2}
    found = distopt.feedback(run, trajectories=3000, points=21, replicas=3000, overrides=sight)
    true = true_yield(found.policy, assembled)
    assert found.policy.states == ("formed", "free")
    assert best.open_loop_predicted.value < true < best.predicted.value
    assert [found.predicted.value, found.verified.value] == pytest.approx([true] * 2, abs=0.03)
    assert found.cost_of_sight == pytest.approx(best.predicted.value - true, abs=0.03)


def test_a_state_is_split_where_the_instrument_sees_within_it(run):
    lumped = {"model.states": lambda label: "between" if label in ("nucleus", "trap") else label}
    sight = {"feedback.observe": lambda label: "bad" if label == "trap" else "good"}
    found = distopt.feedback(run, replicas=0, overrides=lumped | sight | {"model.refine": False})
    assert found.policy.states == ("bad", "good")


@pytest.mark.parametrize("overlap", [0, 0.3])
def test_a_stopped_campaign_resumes_to_the_same_result(run, tmp_path, monkeypatch, overlap):
    small = {"sampling.overlap": overlap, "sampling.segment": 4, "sampling.batch": 20}
    asked = {"points": 5, "replicas": 60, "trajectories": 90, "trials": 3, "overrides": small}
    whole = distopt.feedback(shutil.copytree(run, tmp_path / "whole"), **asked)
    run_job, frames = jobs.run_job, []

    def counted(system, job):
        frames.append(job.count * len(job.segment.schedule) * job.advance)
        return run_job(system, job)

    monkeypatch.setattr(jobs, "run_job", counted)
    for trajectories in 40, 110:  # in the second round, and in the verification

        def stop(stage, done, total, trajectories=trajectories):
            if sum(frames) > trajectories * LAGS:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            distopt.feedback(run, progress=stop, **asked)
        assert distopt.status(run).feedback == "stopped"
    for _ in ("resumed", "finished"):
        again = distopt.feedback(run, **asked)
        assert (again.to_dict(), again.tables()) == (whole.to_dict(), whole.tables())
        assert sum(frames) == whole.sampled_time + 2 * 60 * LAGS
    status = distopt.status(run)
    assert (status.feedback, status.feedback_time) == ("verified", whole.sampled_time)


def test_a_policy_stays_frozen_once_its_verification_has_begun(run):
    first = distopt.feedback(run, trials=0, points=21, replicas=50)
    other = {"optimizer.smoothing": 0.02, "feedback.open_loop_replicas": 0}
    again = distopt.feedback(run, trials=0, points=21, replicas=50, overrides=other)
    assert not np.array_equal(again.protocol.values, first.protocol.values)
    assert np.array_equal(again.policy.values, first.policy.values)
    assert (again.verified, again.open_loop_verified) == (first.verified, None)


def test_a_window_across_an_observation_is_never_counted(run, tmp_path):
    """Those in which the course stays the same are a biased sample."""

    def windows(folder, lag):
        study = open_study(*open_source(folder, {"model.lag": lag}))
        return study.counts.local.windows.sum()

    distopt.feedback(run, trials=1, replicas=0, trajectories=40, points=5)
    plans = RunStore(run / "store.zarr").plans()
    steered = sum(r.replicas * r.frames for plan in plans for r in plan.requests)
    assert windows(run, 1) == steered + 2 * 50 * LAGS  # the run's verification is adopted
    study = open_study(*open_source(run, {"model.lag": 2}))
    places = zip(study.fit.dataset.samples, study.fit.dataset.placed(2)[1], strict=True)
    assert {int(own.max()) for sample, own in places if sample.steered} == {-1}


def test_another_run_imports_the_runs_under_a_policy(run, tmp_path):
    distopt.feedback(run, trials=1, replicas=0, trajectories=2000, points=5)
    distopt.import_data([run], tmp_path / "other")
    hold = distopt.Protocol(("x",), 1, [[0.55]] * LAGS)
    yields = [distopt.predict(each, hold).value for each in (run, tmp_path / "other")]
    assert yields[0] == pytest.approx(yields[1], abs=0.01)


def test_the_campaign_of_the_run_keeps_its_own_budget(run):
    distopt.feedback(run, trials=2, replicas=0, trajectories=400, points=5)
    more = {"budget": {"trajectories": 200, "rounds": 4}, "verification.replicas": 0}
    result = distopt.run(run, run, overrides=more)
    assert 500 * LAGS < result.sampled_time <= 600 * LAGS


def test_a_saved_policy_answers_a_script_and_has_a_report(tmp_path):
    names = ["<b>free</b>", "=nucleus", "trap", "goal"]
    model = distopt.RateModel(names, ("x",), 1, TRUTH.rates, start={names[0]: 1})
    config = toys.known(1) | {"model": model, "system": MarkovSystem(model), "report": True}
    found = distopt.feedback(config, tmp_path / "out", replicas=200, duration=LAGS, overrides=HERE)
    policy = distopt.load_policy(tmp_path / "out")
    assert np.array_equal(policy.values, found.policy.values)
    assert policy.at(0.5, names[0])["x"] > 0.9 and policy.at(5, "trap")["x"] < 0.1
    assert policy.knows("trap") and not policy.knows("new") and not policy.knows(None)
    assert policy.at(3, "new") == {"x": found.protocol.values[3, 0]}
    with pytest.raises(distopt.InputError, match="lasts from time 0 to 12"):
        policy.at(LAGS, "trap")
    assert len(found.rules) <= 5 and found.rules_predicted > found.predicted.value - 0.01
    assert json.loads((tmp_path / "out/result.json").read_text())["rules"][-1]["states"] is None
    page = (tmp_path / "out/report.html").read_text()
    assert "The policy in brief" in page and "<b>free" not in page
    for path, cause in ("out/result.json", "is no policy"), ("nowhere", "cannot be read"):
        with pytest.raises(distopt.InputError, match=cause):
            distopt.load_policy(tmp_path / path)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"parameters.x.max_rise": 0.1}, "cannot obey max_rise"),
        ({"feedback.every": 1.5}, "feedback.every"),
        ({"feedback.observe": "toys:STATES"}, "Name a function"),
        ({"feedback.observe": lambda label: 0.5}, "must be a name or a tuple"),
        ({"feedback.every": 2, "feedback.method": "replan"}, "must see the whole state"),
        ({"feedback.trajectories": 10}, "for a sampled run"),
    ],
)
def test_what_no_policy_can_do_is_refused(overrides, cause):
    with pytest.raises(distopt.DistoptError, match=cause):
        distopt.feedback(toys.known(1), overrides=overrides | HERE)


def test_trials_that_belie_their_forecasts_correct_the_prediction():
    promised = distopt.Yield(0.99, 0.97, 1, curve=[0, 0.9, 0.99], band=[[0, 0]] * 3)
    sound, poor = ([PolicyTrial(n, 1, 40, seen, 0.9) for n in range(4)] for seen in (0.88, 0.6))
    assert calibrated(promised, 1, sound, 0.025) is promised
    corrected = calibrated(promised, 1, poor, 0.025)
    assert corrected.curve == pytest.approx([0, 0.6, 1 - 0.4**2])
    assert 0.7 < corrected.low < corrected.value < corrected.high < 0.95
