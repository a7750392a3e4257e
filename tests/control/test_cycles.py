"""Cycles, on a ratchet whose best program is found by brute force."""

import csv
import itertools

import numpy as np
import pytest
from scipy import linalg

import distopt
from distopt.control.cycles import Cycles, Timing
from distopt.systems.markov import MarkovSystem

LAGS = 24
STATES = ["free", "trap", "goal"]


def rates(values):
    """A low x binds, mostly wrongly, and a high x melts the trap."""
    (x,) = values
    matrix, slopes = np.zeros((3, 3)), np.zeros((3, 3))
    for i, j, rate, slope in (0, 1, 0.8, -6), (0, 2, 0.3, -6), (1, 0, 0.0003, 8), (2, 0, 0.002, 1):
        matrix[i, j] = rate * np.exp(slope * x)
        slopes[i, j] = slope * matrix[i, j]
    return matrix, [slopes]


MODEL = distopt.RateModel(STATES, ["x"], 1, rates, start={"free": 1})
CONFIG = {
    "parameters": {"x": {"bounds": [0, 1]}},
    "goal": {"target": "goal", "duration": LAGS},
    "optimizer": {"shape": "cycles"},
    "resources": {"ray": False},
    "report": False,
}
KNOWN = CONFIG | {"model": {"name": MODEL, "lag": 1}}


@pytest.fixture(scope="module")
def brute_force():
    """The best cycle of two steps on a grid, which ends on a hold of its first."""
    grid = [rates([x])[0] for x in np.linspace(0, 1, 6)]
    matrices = [linalg.expm(each - np.diag(each.sum(axis=1))) for each in grid]
    power, best = np.linalg.matrix_power, 0
    for (a, b), m, n in itertools.product(itertools.permutations(matrices, 2), *[range(1, 7)] * 2):
        count, rest = divmod(LAGS - 1, m + n)
        best = max(best, (power(power(a, m) @ power(b, n), count) @ power(a, rest + 1))[0, 2])
    return best


def from_steps(folder):
    rows = [*csv.DictReader((folder / "steps.csv").read_text().splitlines())]
    values = []
    for _, part in itertools.groupby(rows, lambda row: (row["part"], row["repeats"])):
        steps = [*part]
        once = [[float(row["x"])] for row in steps for _ in range(int(row["duration"]))]
        values += once * int(steps[0]["repeats"])
    return values


def test_any_timing_is_recognized_and_no_other_protocol():
    rng = np.random.default_rng(0)
    for _ in range(100):
        steps = tuple(rng.integers(1, 4, rng.integers(1, 4)).tolist())
        lead, ending, count = rng.integers([0, 0, 1], 5).tolist()
        timing = Timing(lead, steps, count, lead + count * sum(steps) + ending)
        values = rng.integers(3, size=(len(steps) + 2, 1))[timing.holds]
        found = Cycles().timing(values)
        assert np.array_equal(found.rows(values)[found.holds], values)
        assert found.count >= count or len(np.unique(timing.rows(values)[1:-1])) == 1
    assert Cycles().timing(np.arange(8.0)[:, None]) is None


def test_the_best_cycle_is_found_and_written_as_steps(brute_force, tmp_path):
    result = distopt.optimize(KNOWN, tmp_path, overrides={"report": True})
    cycle = result.cycle
    assert cycle.free.value >= result.predicted.value > brute_force - 0.002
    assert cycle.count > 2 and cycle.period == sum(step.duration for step in cycle.steps)
    assert from_steps(tmp_path) == result.protocol.values.tolist()
    assert (
        "Best without cycles"
        in distopt.write_report(tmp_path, overrides={"model.name": MODEL}).read_text()
    )


def test_cycles_keep_fixed_values_and_survive_an_apparatus():
    limits = {"parameters.x.start": 0.5, "parameters.x.end": 0.25, "parameters.x.offset": 0.05}
    result = distopt.optimize(KNOWN, overrides=limits | {"optimizer.starts": 2})
    assert result.protocol.values[[0, -1], 0].tolist() == [0.5, 0.25] and result.cycle.count > 2
    assert result.predicted.worst.value > result.constant.predicted.worst.value + 0.1


def test_a_campaign_finds_and_verifies_cycles(brute_force, tmp_path):
    sampled = {"system": MarkovSystem(MODEL), "model": {"lag": 1}, "budget": {"trajectories": 600}}
    result = distopt.run(CONFIG | sampled, tmp_path, overrides={"budget.rounds": 4})
    true = distopt.predict(KNOWN, result.protocol).value
    assert true > brute_force - 0.02 and result.predicted.low < true < result.predicted.high
    assert result.verified.low < true < result.verified.high
    assert from_steps(tmp_path) == result.protocol.values.tolist()
    distopt.run(CONFIG | sampled, tmp_path, overrides={"budget.rounds": 4, "optimizer.shape": None})
    assert not (tmp_path / "steps.csv").exists() and (tmp_path / "results/001/steps.csv").exists()


def test_what_cycles_cannot_do_is_refused():
    with pytest.raises(distopt.InputError, match="response_time instead"):
        distopt.optimize(KNOWN, overrides={"parameters.x.max_rise": 0.1})
    with pytest.raises(distopt.InputError, match="No cycle was found"):
        distopt.optimize(KNOWN, duration=1)
    with pytest.raises(distopt.InputError, match="has no cycles"):
        distopt.feedback(KNOWN)
    with pytest.raises(distopt.InputError, match="never smoothed"):
        distopt.sweep(KNOWN, "smoothing", [0, 0.1])
