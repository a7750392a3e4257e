"""A policy starts afresh when its model cannot see that a structure is stuck for good."""

import numpy as np

import distopt
from distopt.systems.markov import MarkovSystem

LAGS = 48


def rates(values):
    """Half of the shells have a defect. A high x melts both kinds, and stops them from growing."""
    x = values[0]
    matrix, slope = np.zeros((2, 4, 4))
    matrix[0, 1:3] = np.exp(-6 * x)
    matrix[1:3, 0] = 2 * np.exp(9 * (x - 1))
    matrix[1, 3] = 0.25
    slope[0, 1:3], slope[1:3, 0] = -6 * matrix[0, 1:3], 9 * matrix[1:3, 0]
    return matrix, [slope]


TRUTH = distopt.RateModel(["free", "sound", "flawed", "goal"], ["x"], 1, rates, start={"free": 1})


class Blind(MarkovSystem):
    def label(self, replicas):
        return [("free", "shell", "shell", "goal")[i] for i in replicas.tolist()]


def test_trials_that_fall_behind_make_the_policy_melt_what_is_left_over(tmp_path):
    """The first runs are too short to show that old shells never close."""
    settings = {
        "system": Blind(TRUTH),
        "parameters": {"x": {"bounds": [0, 1]}},
        "goal": {"target": "goal", "duration": LAGS},
        "model": {"lag": 1, "resamples": 4},
        "sampling": {"trajectories": 3000, "length": 4, "restarts": 0},
        "budget": {"rounds": 1},
        "verification": {"replicas": 0},
        "resources": {"ray": False},
        "report": False,
    }
    distopt.run(settings, tmp_path)
    asked = {
        "replicas": 2000,
        "trajectories": 600,
        "overrides": {"feedback.open_loop_replicas": 0, "system": settings["system"]},
    }
    found = distopt.feedback(tmp_path, tmp_path / "policy", **asked)
    single = [trial for trial in found.trials if trial.attempts == 1]
    assert found.policy.attempts == distopt.load_policy(tmp_path / "policy").attempts > 1
    assert found.verified.value > max(trial.observed for trial in single) + 0.1
    assert abs(found.predicted.value - found.verified.value) < 0.08
