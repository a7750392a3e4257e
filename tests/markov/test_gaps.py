"""Arrivals are counted rightly, whatever made frames go missing."""

import numpy as np
import pytest

import distopt

STEP = np.array([[0.97, 0.03, 0], [0.02, 0.95, 0.03], [0, 0, 1]])
TRUE = np.linalg.matrix_power(STEP, 100)[0, 2]


def walks(rng, count=1500):
    paths, limits = np.zeros((count, 101), int), STEP.cumsum(axis=1)[:, :-1]
    for t in range(100):
        paths[:, t + 1] = (rng.random((count, 1)) > limits[paths[:, t]]).sum(axis=1)
    return paths


def stopped(paths, rng, delay=0):
    return [path[: np.argmax(path == 2) + 1 + delay] if path[-1] == 2 else path for path in paths]


def stopped_later(paths, rng):
    return stopped(paths, rng, delay=2)


def cut_at_random(paths, rng):
    return [path[: rng.integers(20, 102)] for path in paths]


def unassigned_in_transit(paths, rng):
    arriving = (np.diff(paths, axis=1, prepend=0) != 0) & (paths == 2)
    return np.where(arriving & (rng.random(paths.shape) < 0.7), -1, paths)


def unassigned_only_within_stays(paths, rng):
    inner = np.zeros(paths.shape, bool)
    inner[:, 1:-1] = (paths[:, :-2] == paths[:, 1:-1]) & (paths[:, 1:-1] == paths[:, 2:])
    return np.where(inner & (rng.random(paths.shape) < 0.2), -1, paths)


def unassigned_at_random(paths, rng):
    return np.where(rng.random(paths.shape) < 0.05, -1, paths)


@pytest.mark.parametrize("lag", [1, 10])
@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (stopped, "stop once they reach '2'"),
        (stopped_later, "stop once they reach '2'"),
        (unassigned_in_transit, "as with core sets"),
        (unassigned_only_within_stays, "as with core sets"),
        (cut_at_random, None),
        (unassigned_at_random, None),
    ],
)
def test_the_yield_is_right_and_only_what_is_filled_in_is_named(tmp_path, spoil, note, lag):
    rng, goal = np.random.default_rng(0), {"start": "0", "target": "2", "duration": 100}
    distopt.import_data(({"T": 1}, spoil(walks(rng), rng)), tmp_path, lag=lag, frame_time=1, **goal)
    hold = distopt.Protocol(("T",), 100, [[1]])
    predicted = distopt.predict(tmp_path, hold, overrides={"model.resamples": 4})
    assert predicted.value == pytest.approx(TRUE, abs=0.04)
    assert [note in warning for warning in predicted.warnings] == ([True] if note else [])


def test_data_that_show_the_cause_mend_the_counts_of_earlier_ones(tmp_path):
    rng = np.random.default_rng(0)
    paths = walks(rng, 200)
    data = stopped(paths, rng)
    distopt.import_data(({"T": 1}, data[:2]), tmp_path, lag=10, frame_time=1)
    distopt.import_data(({"T": 1}, data[2:]), tmp_path, frame_time=1, append=True)
    expected = np.zeros((3, 3))
    np.add.at(expected, (paths[:, :-10], paths[:, 10:]), 1)
    assert (distopt.local_models(tmp_path)[0].counts.toarray() == expected).all()
