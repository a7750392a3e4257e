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


def stopped_at_a_check(paths, rng):
    return [path[: 7 * np.argmax(path[::7] == 2) + 1] if path[98] == 2 else path for path in paths]


def stopped_and_padded(paths, rng):
    return np.where((paths == 2).cumsum(axis=1) > 1, np.nan, paths)


def short_runs_beside_long_ones(paths, rng):
    return [*paths, *(path[40:55] for path in walks(rng) if path[40] == 1)]


def unassigned_in_the_last_frames(paths, rng):
    return [*np.where(np.arange(101) > 97, -1, paths)]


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
        (stopped_at_a_check, "stop once they reach '2'"),
        (stopped_and_padded, "stop once they reach '2'"),
        (short_runs_beside_long_ones, None),
        (unassigned_in_the_last_frames, None),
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


@pytest.mark.parametrize(("returning", "missing"), [(0, 0), (0.01, 0), (0, 0.03)])
def test_what_stays_unassigned_has_not_made_the_target(tmp_path, returning, missing):
    step = np.array([[0.9, 0.04, 0.06], [0, 1, 0], [returning, 0, 1 - returning]])
    rng, paths = np.random.default_rng(0), np.zeros((2000, 41), int)
    for t in range(40):
        paths[:, t + 1] = (rng.random((2000, 1)) > step.cumsum(axis=1)[paths[:, t], :-1]).sum(1)
    paths[(paths == 2) | (rng.random(paths.shape) < missing)] = -1
    goal = {"start": "0", "target": "1"}
    distopt.import_data(({"T": 1}, [*paths]), tmp_path, lag=1, frame_time=1, **goal)
    predicted = distopt.predict(tmp_path, distopt.Protocol(("T",), 40, [[1]]))
    assert predicted.value == pytest.approx(np.linalg.matrix_power(step, 40)[0, 1], abs=0.03)
    assert "never get a state again" in predicted.warnings[0]


def test_rows_that_end_in_negative_numbers_could_be_padded(tmp_path):
    with pytest.raises(distopt.InputError, match=r"If those are padding.*state of its own"):
        distopt.import_data(
            ({"T": 1}, np.array([[0, 1, -1, -1], [0, 0, 1, 1]])), tmp_path, lag=1, frame_time=1
        )


class Aggregating(distopt.System):
    """A high x speeds up assembly, and far more so an aggregation that has no label."""

    parameters, batch_size, frame_time = ("x",), 10_000, 1

    def initial(self, count, rng):
        return np.zeros(count, int)

    def advance(self, states, segment):
        rng = segment.stream.generator()
        for (x,) in segment.schedule:
            draws = rng.random(len(states))
            moved = np.select([draws < 0.1 + 0.1 * x, draws > 1 - 0.5 * x**2], [1, 2])
            yield (states := np.where(states, states, moved))

    def label(self, states):
        return [("free", "goal", None)[state] for state in states.tolist()]

    def coarsen(self, label):
        return {"free": "free", "goal": "goal"}[label]


def test_a_campaign_avoids_a_trap_that_has_no_label(tmp_path):
    config = {
        "system": Aggregating(),
        "parameters": {"x": {"bounds": [0, 1]}},
        "goal": {"target": "g*", "duration": 20},
        "model": {"lag": 1, "resamples": 4},
        "budget": {"rounds": 2},
        "verification": {"replicas": 2000},
        "resources": {"ray": False},
    }
    result = distopt.run(config, tmp_path)
    assert result.verified.value > 0.85
    assert result.predicted.value == pytest.approx(result.verified.value, abs=0.05)
    assert distopt.feedback(tmp_path, replicas=500, overrides={"system": Aggregating()}).verified
