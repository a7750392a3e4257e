"""The tutorial's system, with one mistake at a time."""

import json

import numpy as np
import pytest
import toys

import distopt
from distopt.estimation.structures import Structures
from distopt.markov.states import StateMap
from distopt.markov.trajectories import Trajectories

pytestmark = pytest.mark.usefixtures("cluster")
QUICK = ["--set=goal.duration=16", "--set=sampling.trajectories=4", "--set=budget.time=1000"]


@pytest.fixture
def check(command, tmp_path):
    def edited(old="", new=""):
        path = distopt.init("discs", tmp_path / "discs.toml")
        code = path.with_suffix(".py")
        assert old in code.read_text()
        code.write_text(code.read_text().replace(old, new, 1))
        lines = code.read_text().splitlines()
        line = next(n for n, text in enumerate(lines, 1) if new.strip() in text or n == len(lines))
        return *command("check", path, *QUICK, "--json"), f"discs.py:{line}"

    return edited


def test_a_sound_system_gets_an_estimate(check):
    status, output, *_ = check()
    found = json.loads(output)
    assert (status, found["problems"], found["device"]) == (0, [], "cpu")
    assert [cost["simulated_time"] for cost in found["costs"]] == [320, 680, 25_600]
    first, _, verification = found["costs"]
    assert verification["core_hours"] == pytest.approx(first["core_hours"] * 25_600 / 320)
    assert first["core_hours"] > 0 and first["disk_mb"] > 0


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("self.bath.kT = values", "self.kT = values", "kT has no effect"),
        ("dt=0.02", "dt=0.1", "time step"),
        ('values["kT"]', 'values["T"]', "KeyError at {}"),
        ("frame.particles.position[:, None]", "frame.particles.place[:, None]", "Error at {}"),
        (
            "return touching[:4, :4].sum(),",
            "self.seen = getattr(self, 'seen', 0) + 1; return self.seen // 30,",
            "once restored",
        ),
    ],
)
def test_a_mistake_is_named(check, tmp_path, old, new, expected):
    status, output, error, line = check(old, new)
    assert status == 2 and "Traceback" not in error
    assert expected.format(tmp_path / line) in output + error


def test_a_system_that_ignores_its_stream():
    found = distopt.check(toys.campaign(1) | {"system": toys.Cloning("")})
    assert [problem[:24] for problem in found.problems] == ["Different random streams"]
    assert "No run reached the target 'goal'" in found.unseen_target


def test_a_given_model_that_is_faulty_only_at_a_bound():
    def rates(values):
        return [[0, values[0] - 0.1], [0, 0]], [[[0, 1], [0, 0]]]

    model = distopt.RateModel(["free", "goal"], ["x"], 1.0, rates, start={"free": 1})
    with pytest.raises(distopt.InputError, match=r"negative at \[0\.0\]"):
        distopt.check(toys.known(1) | {"model": model})


def propose_lag(run):
    return Structures().propose_lag([run], StateMap(), 2000)


def test_a_lag_is_proposed_that_outlasts_a_flicker():
    """A state that is left once in 200 frames is mislabelled now and then, for about 3 frames."""
    rng = np.random.default_rng(0)
    hidden = (rng.random((200, 2000)) < 1 / 200).cumsum(axis=1) % 2
    blips = np.repeat(rng.random((200, 667)) < 0.01, 3, axis=1)[:, :2000]
    clean, noisy = (Trajectories(((0,), (1,)), each) for each in (hidden, hidden ^ blips))
    assert propose_lag(clean) == 1
    # The slowest timescale is 100, and the flicker makes it seem 1 / (0.01 + 0.04 / lag).
    assert 10 <= propose_lag(noisy) <= 20
    assert propose_lag(clean.at(np.arange(20))) is None


def test_a_system_with_a_step_of_its_own_needs_no_lag_to_be_checked():
    config = toys.campaign() | {"model": {}}
    assert distopt.check(config, overrides={"resources.ray": False}).proposed_lag == 1
