"""The lag check on imported trajectories whose labels lump two hidden states, or do not."""

import numpy as np

import distopt

# The two halves of "wait" leave for the goal at rates that differ by `contrast`.
LABELS = np.array(["start", "wait", "wait", "goal"])


def run(folder, contrast=1.0, rate=0.2, count=2000, first=0):
    rng, data = np.random.default_rng(0), []
    for x in (1, 2):
        fast = rate * x
        matrix = np.array(
            [[0, 0.25, 0.25, 0], [0, 0, 0, fast], [0, 0, 0, fast / contrast], [0] * 4]
        )
        sums = (matrix + np.diag(1 - matrix.sum(axis=1))).cumsum(axis=1)[:, :-1]
        frames = [np.full(count, first)]
        for _ in range(40):
            frames.append((rng.random((count, 1)) > sums[frames[-1]]).sum(axis=1))
        data.append(({"x": x}, LABELS[np.array(frames).T]))
    distopt.import_data(data, folder, lag=1, frame_time=1, target="goal", duration=20)
    return folder


def warnings(folder):
    found = distopt.optimize(folder, overrides={"resources.ray": False, "report": False})
    return [warning for warning in found.warnings if "lag check" in warning]


def test_a_markov_system_passes_without_a_warning(tmp_path):
    assert distopt.check_lag(run(tmp_path / "run")).verdict == "good"
    assert not warnings(tmp_path / "run")


def test_a_hidden_state_fails_and_the_prediction_says_how_much_is_in_the_yield(tmp_path):
    checked = distopt.check_lag(run(tmp_path / "run", contrast=100))
    assert checked.verdict == "too short"
    assert next(row for row in checked.rows if row["lag"] == 1)["yield_gap"] > 0.1
    (warning,) = warnings(tmp_path / "run")
    assert "and the yield by up to" in warning


def test_a_target_that_is_too_rare_to_show_anything_does_not_pass(tmp_path):
    assert distopt.check_lag(run(tmp_path / "run", rate=5e-5)).verdict == "inconclusive"
