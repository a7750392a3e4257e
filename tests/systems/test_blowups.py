"""A replica that blows up has not made the target, and the rest of its batch goes on."""

import numpy as np
import pytest
import toys
from scipy.linalg import expm

import distopt
from distopt.markov.labels import BLOWN_UP
from distopt.systems.base import Segment, Stream
from distopt.systems.jobs import Job, run_job

STATES = ("free", "trap", "goal", BLOWN_UP)


def step(x):
    """Only what is in the trap blows up, so the survivors would flatter the yield."""
    rates = np.zeros((4, 4))
    rates[0, 1], rates[0, 2], rates[1, 3] = 0.1 + 0.3 * x**2, 0.05 + 0.2 * x, 0.2
    return expm(rates - np.diag(rates.sum(axis=1)))


def exact(values):
    return np.linalg.multi_dot([np.eye(4)[:1], np.eye(4), *map(step, np.ravel(values))])[0]


class Fragile(distopt.System):
    parameters, batch_size, frame_time = ("x",), 50, 1
    targets = {"done": lambda label: STATES.index(label) >= 2}  # noqa: RUF012

    def __init__(self, how="nan"):
        self.how = how

    def initial(self, count, rng):
        return np.zeros(count, int)

    def advance(self, states, segment):
        rng, states = segment.stream.generator(), states.astype(int)
        for (x,) in segment.schedule:
            if (states == 3).any():
                raise ValueError("A neighbour list takes no NaN.")
            states = (rng.random((len(states), 1)) > step(x).cumsum(axis=1)[states, :-1]).sum(1)
            if self.how == "raise" and (states == 3).any():
                raise distopt.BlowUpError("It diverged.")
            yield np.where(states == 3, np.nan, states) if self.how == "nan" else states

    def label(self, states):
        return [STATES[:3][state] for state in states.astype(int).tolist()]

    def coarsen(self, label):
        return {name: name for name in STATES[:3]}[label]


def config(how="nan", **more):
    return {
        "system": Fragile(how),
        "parameters": {"x": {"bounds": [0, 1]}},
        "goal": {"target": "done", "duration": 6},
        "model": {"lag": 1, "resamples": 4},
        "sampling": {"segment": 2, "trajectories": 400},
        "resources": {"ray": False},
        "report": False,
    } | more


@pytest.mark.parametrize("how", ["nan", "raise"])
def test_every_state_has_its_exact_share_however_the_blow_up_shows(how):
    segments = (Segment(np.ones((4, 1)), 1, Stream(0, "test", n)) for n in range(150))
    runs = [
        run_job(Fragile(how), Job(12, None, each, snapshots=9, blown_up=())) for each in segments
    ]
    ends = np.concatenate([run.trajectories.over(STATES)[:, -1] for run in runs])
    assert np.bincount(ends) / len(ends) == pytest.approx(exact([1] * 4), abs=0.035)  # 3 errors
    for run in runs:
        assert run.blown_up == tuple(np.flatnonzero(run.trajectories.over(STATES)[:, -1] == 3))
        assert how == "nan" or run.final.dtype == int
        assert np.isfinite(run.final).all() and BLOWN_UP not in run.saved_labels


@pytest.mark.parametrize("target", ["done", "g*", "*l*"])
def test_the_verified_yield_is_the_share_of_all_replicas(target):
    hold = distopt.Protocol(("x",), 1, np.ones((6, 1)))
    found = distopt.verify(config(), hold, replicas=4000, target=target)
    assert found.value == pytest.approx(exact(hold.values)[2], abs=0.025)
    assert found.replicas == 4000 and "of 4,000 verifying replicas blew up" in found.warnings[0]


def test_the_model_and_a_policy_know_of_blow_ups_and_a_resumed_run_remembers_them(tmp_path):
    settings = config(budget={"rounds": 2}, verification={"replicas": 2000}, report=True)
    result = distopt.run(settings, tmp_path / "whole")
    true = exact(result.protocol.values)
    assert true[3] > 0.15 and not result.lost and (tmp_path / "whole/report.html").exists()
    assert [result.predicted.value, result.verified.value] == pytest.approx(
        [true[2]] * 2, abs=0.035
    )
    found = distopt.feedback(tmp_path / "whole", points=3, overrides={"system": Fragile()})
    assert found.verified.value == pytest.approx(found.predicted.value, abs=0.04)

    def stop(stage, done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distopt.run(settings, tmp_path / "stopped", progress=stop)
    assert distopt.run(settings, tmp_path / "stopped").to_dict() == result.to_dict()


def test_a_campaign_stops_if_everything_blows_up(tmp_path):
    with pytest.raises(distopt.SimulationError, match="128 of 128 sampled trajectories blew"):
        distopt.run(config(system=toys.Faulty("nan"), sampling={"batch": 128}), tmp_path)


def test_a_box_that_blows_up_yields_nothing():
    class Boxes(Fragile):
        coarsen = distopt.System.coarsen

        def label(self, states):
            return [distopt.Clusters([0, 0] if state == 2 else [0, 1]) for state in states]

    hold = distopt.Protocol(("x",), 1, np.ones((6, 1)))
    found = distopt.verify(config(system=Boxes()), hold, replicas=3000, target="2")
    assert found.value == pytest.approx(exact(hold.values)[2], abs=0.03)
