"""A run goes on under another study, from all that it has stored."""

import json
import re
import shutil

import numpy as np
import pytest
import toys

import distopt
from distopt import InputError
from distopt.store.run import RunStore

HERE = {"resources.ray": False}
SYSTEM = """
import toys
from distopt.systems.markov import MarkovSystem

class Counted(MarkovSystem):
    def __init__(self, notes):
        super().__init__(toys.trap(dimension=1))
        self.notes = notes

    def advance(self, replicas, segment):
        with open(self.notes, "a") as notes:
            print(segment.stream, file=notes)
        yield from super().advance(replicas, segment)
"""


def lumped(label):
    return "bound" if label in ("nucleus", "trap") else label


def total(run, overrides=None):
    return sum(model.counts.sum() for model in distopt.local_models(run, overrides, between=True))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A finished run with one parameter, which has grown over the whole bounds."""
    run = tmp_path_factory.mktemp("whole") / "run"
    return run, distopt.run(toys.campaign(1), run, overrides=HERE)


@pytest.fixture
def run(whole, tmp_path):
    return shutil.copytree(whole[0], tmp_path / "run")


@pytest.mark.slow
def test_every_setting_of_the_study_may_change_and_nothing_is_simulated_twice(tmp_path):
    (tmp_path / "mine.py").write_text(SYSTEM)
    notes, run, model = tmp_path / "notes", tmp_path / "run", toys.trap(dimension=1)
    settings = HERE | {"folder": tmp_path, "sampling.trial": 200, "sampling.precision": 0.05}
    settings["system"] = {"name": "mine.py:Counted", "notes": str(notes)}
    results = []
    for change in (
        {"parameters.x.bounds": [0.2, 0.8]},
        {"goal.target": "trap", "goal.duration": 12},
        {"model.lag": 2},
        {"parameters.x.bounds": [0, 0.7], "optimizer.smoothing": 1e-3},
        {"model.states": lambda label: label.upper(), "goal.target": "GOAL"},
        {"sampling.precision": 0.008},  # finer than the last verification alone gives
    ):
        settings |= change
        results.append(result := distopt.run(toys.campaign(1), run, overrides=settings))
        target = toys.STATES.index(result.target[0].lower())
        steps = np.repeat(result.protocol.values, round(result.protocol.interval), axis=0)
        true = toys.plain_yields(model, steps, target=target)[-1]
        low, high = settings["parameters.x.bounds"]
        assert result.stop_reason == "converged"
        assert low <= steps.min() and steps.max() <= high
        assert result.verified.value == pytest.approx(true, abs=0.025)
        four_sigma = 2 * settings["sampling.precision"]
        assert result.predicted.value == pytest.approx(true, abs=four_sigma)
    streams = notes.read_text().splitlines()
    assert len(streams) == len(set(streams))
    times = [result.sampled_time for result in results]
    assert times == sorted(times) and times[-1] > times[-2]
    assert results[4].protocol.values.min() < 0.1  # it has grown into the wider bounds
    for number, result in enumerate(results[:4], 1):
        kept = run / f"results/{number:03d}"
        assert (
            json.loads((kept / "result.json").read_text())["verified"] == result.verified.to_dict()
        )
        assert distopt.load_config(kept / "config.toml").goal.target == result.target
    assert "trap" in distopt.write_report(run / "results/002").read_text()


def test_data_outside_narrowed_bounds_still_inform_the_fit(whole):
    narrow, point = {"parameters.x.bounds": [0.45, 0.55]}, np.array([0.5])
    before, after = (distopt.load_model(whole[0], each).matrices(point) for each in (None, narrow))
    assert np.allclose(before.to_scipy()[0].toarray(), after.to_scipy()[0].toarray(), atol=1e-9)
    found = distopt.optimize(whole[0], overrides=HERE | narrow)
    best = distopt.optimize(toys.known(1), overrides=HERE | narrow)
    assert (found.protocol.values.min(), found.protocol.values.max()) == (0.45, 0.55)
    assert found.predicted.value == pytest.approx(best.predicted.value, abs=0.03)


@pytest.mark.slow
def test_nothing_is_simulated_outside_narrowed_bounds(whole, run):
    settings = HERE | {"parameters.x.bounds": [0.3, 0.7], "sampling.precision": 0.006}
    result = distopt.run(toys.campaign(1), run, overrides=settings)
    plans = RunStore(run / "store.zarr").plans()[whole[1].rounds :]
    values = [x for plan in plans for request in plan.requests for x in request.schedule[:, 0]]
    assert result.stop_reason == "converged" and (min(values), max(values)) == (0.3, 0.7)


@pytest.mark.slow
def test_bounds_away_from_all_data_are_sampled_anew(tmp_path):
    first = HERE | {"parameters.x": {"bounds": [0, 0.4]}, "verification.replicas": 0}
    distopt.run(toys.campaign(1), tmp_path, overrides=first)
    moved = first | {"parameters.x": {"bounds": [0.6, 1]}}
    with pytest.raises(InputError, match="cover no region within the bounds"):
        distopt.optimize(tmp_path, overrides={"parameters.x.bounds": [0.6, 1]})
    result = distopt.run(toys.campaign(1), tmp_path, overrides=moved)
    true = toys.plain_yields(toys.trap(dimension=1), result.protocol.values)[-1]
    assert result.predicted.value == pytest.approx(true, abs=0.03)


def test_a_lag_longer_than_all_trajectories_brings_longer_ones(tmp_path):
    short = HERE | {"sampling.length": 3, "budget.rounds": 1, "verification.replicas": 0}
    distopt.run(toys.campaign(1), tmp_path, overrides=short)
    longer = short | {"sampling.length": None, "model.lag": 4, "budget.rounds": 2}
    result = distopt.run(toys.campaign(1), tmp_path, overrides=longer)
    assert result.rounds == 2 and result.protocol.interval == 4


def test_a_node_added_to_the_config_is_sampled_once(whole, run):
    added = HERE | {"sampling.nodes": [{"at": {"x": 0.33}, "trajectories": 10}]}
    result = distopt.run(toys.campaign(1), run, overrides=added)
    assert result.nodes[-1].parameters == {"x": 0.33}
    assert distopt.run(toys.campaign(1), run, overrides=added).to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "seed = 0, not 4"),
        ({"system.unit": 2}, r"system\.unit = 1\.0, not 2"),
        ({"sampling.frame_time": 2, "model.lag": 2}, "sampling.frame_time is 2"),
        ({"model.lag": 0.5}, r"model\.lag is 0\.5, which is no multiple of the frame time \(1\)"),
        ({"model.name": "toys:trap"}, "model.name takes the place of data"),
    ],
)
def test_the_experiment_may_not_change(run, change, message):
    before = toys.snapshot(run)
    with pytest.raises(InputError, match=message):
        distopt.run(toys.campaign(1), run, overrides=HERE | change)
    assert toys.snapshot(run) == before


@pytest.mark.parametrize("along", ["protocols", "nodes"])
def test_a_budget_that_is_too_small_names_one_that_is_enough(along, tmp_path):
    settings = HERE | {"sampling.along": along, "budget.time": 8100, "verification.replicas": 0}
    stopped = distopt.run(toys.campaign(1), tmp_path, overrides=settings)
    needed = float(re.search(r"needs budget.time = (\d+)", " ".join(stopped.warnings))[1])
    assert (stopped.stop_reason, stopped.rounds) == ("budget", 1)
    further = distopt.run(toys.campaign(1), tmp_path, overrides=settings | {"budget.time": needed})
    assert len(further.nodes) > len(stopped.nodes)
    assert 0.97 * needed < further.sampled_time <= needed


def test_states_are_redefined_without_simulation(whole):
    run, own = whole[0], {"model.states": lumped, "model.refine": False}
    before = toys.snapshot(run)
    fine, coarse = distopt.local_models(run)[0], distopt.local_models(run, own)[0]
    members = np.array([[lumped(x) == state for state in coarse.states] for x in fine.states])
    assert coarse.states == ("bound", "free", "goal")
    assert (coarse.counts.toarray() == members.T @ fine.counts.toarray() @ members).all()
    both = distopt.predict(run, whole[1].protocol, target="bound", overrides=own)
    assert 0 < both.value < 1
    # A target that takes part of a state splits it again.
    assert "trap" in distopt.load_model(run, own | {"goal.target": "trap"}).states
    assert toys.snapshot(run) == before


def test_a_state_named_like_a_label_is_kept_apart_from_it(whole):
    names = {"free": "trap", "nucleus": "bound", "trap": "bound", "goal": "goal"}
    own = {"model.states": names.get, "model.refine": False, "goal.start": "nucleus"}
    assert set(distopt.load_model(whole[0], own).states) == set(toys.STATES)


def test_a_coarsen_that_is_added_later_takes_effect_and_is_no_change_of_physics(tmp_path):
    file, run = tmp_path / "mine.py", tmp_path / "run"
    file.write_text(SYSTEM)
    settings = HERE | {"folder": tmp_path, "budget.rounds": 1, "model.refine": False}
    settings["system"] = {"name": "mine.py:Counted", "notes": str(tmp_path / "notes")}
    first = distopt.run(toys.campaign(1), run, overrides=settings)
    coarsen = "\n    def coarsen(self, label):\n        return label.replace('nucleus', 'trap')\n"
    file.write_text(SYSTEM + coarsen)
    assert distopt.load_model(run).states == ("free", "goal", "trap")
    again = distopt.run(toys.campaign(1), run, overrides=settings)
    assert again.sampled_time == first.sampled_time and again.predicted != first.predicted
    assert (run / "results/001/result.json").exists()
    file.write_text(SYSTEM.replace("dimension=1", "dimension=1, unit=2") + coarsen)
    with pytest.raises(InputError, match=r"has changed since: self\.rates"):
        distopt.run(toys.campaign(1), run, overrides=settings)
    file.unlink()  # the store remembers what the code said
    assert distopt.load_model(run).states == ("free", "goal", "trap")


@pytest.mark.slow
def test_overlapping_rounds_do_not_depend_on_workers_or_interruptions(cluster, tmp_path):
    settings = {"sampling.overlap": 0.5, "sampling.batch": 100, "verification.replicas": 0}
    alone = distopt.run(toys.campaign(1), tmp_path / "a", overrides=settings | HERE)
    history = RunStore(tmp_path / "a/store.zarr").history()
    assert history.until(0).deferred() and history.until(1).deferred() and not history.deferred()
    assert alone.stop_reason == "converged" and alone.sampled_time == history.planned_time()
    assert total(tmp_path / "a") == alone.sampled_time

    def interrupt(stage, done, total):
        if stage == "Round 1: optimizing":
            raise KeyboardInterrupt

    settings["resources.samplers"] = 2
    with pytest.raises(KeyboardInterrupt):
        distopt.run(toys.campaign(1), tmp_path / "b", overrides=settings, progress=interrupt)
    resumed = distopt.run(toys.campaign(1), tmp_path / "b", overrides=settings)
    assert resumed.to_dict() == alone.to_dict()


@pytest.mark.slow
def test_samplers_work_on_while_the_optimizer_thinks(cluster, tmp_path):
    settings = {"sampling.overlap": 0.5, "sampling.batch": 50, "budget.rounds": 2}
    left = []

    def think(stage, done, total):
        if stage == "Round 0: optimizing":
            left.append(toys.within(60, lambda: not RunStore(tmp_path / "store.zarr").time_left()))

    distopt.run(toys.campaign(1), tmp_path, overrides=settings, progress=think)
    assert left == [True] and RunStore(tmp_path / "store.zarr").history().until(0).deferred()


def test_stepping_stays_synchronous(tmp_path):
    settings = HERE | {"sampling.overlap": 0.5, "sampling.batch": 100}
    with distopt.open_campaign(toys.campaign(1), tmp_path, overrides=settings) as campaign:
        for finished in campaign.rounds():
            assert finished.sampled_time == distopt.status(tmp_path).planned_time
