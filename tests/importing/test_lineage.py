"""However the frames are dealt into files and commands, the run counts the same."""

import numpy as np
import pytest

import distopt

HEADER = "trajectory,time,state,x\n"


def campaign(rng):
    """Rows of trajectories at two nodes, some with a quench, a gap or unassigned frames."""
    rows = []
    for name in range(12):
        x, length = np.full(60, 1.0 + name % 2), rng.integers(20, 60)
        x[rng.integers(8, 50) :] += rng.choice([0, 1])
        states = np.where(rng.random(60) < 0.02, "?", rng.choice([*"abc"], 60))
        kept = np.flatnonzero(rng.random(length) > 0.02)
        rows += [(name, time / 2, states[time], x[time]) for time in kept]
    return rows


def written(path, rows):
    path.write_text(HEADER + "".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


def model(run):
    nodes = distopt.local_models(run)
    counts = {
        (node.parameters["x"], node.states[i], node.states[j]): n
        for node in nodes
        for (i, j), n in node.counts.todok().items()
    }
    return counts, dict(distopt.load_model(run).start)


#: Each gives the rows of three files, from all rows and some times at which to part them.
DEALINGS = {
    "by trajectory": lambda rows, _: [[r for r in rows if r[0] % 3 == k] for k in range(3)],
    "one after another": lambda rows, t: [
        [r for r in rows if t[k] < r[1] <= t[k + 1]] for k in range(3)
    ],
    "with the last frame again": lambda rows, t: [
        [r for r in rows if t[k] <= r[1] <= t[k + 1]] for k in range(3)
    ],
    "from checkpoints": lambda rows, t: [
        [r for r in rows if t[k] - 2.5 <= r[1] <= t[k + 1]] for k in range(3)
    ],
    "growing": lambda rows, t: [
        [r for r in rows if r[1] <= t[k + 1] and r[0] < 8 + 2 * k] for k in range(3)
    ],
}


@pytest.mark.parametrize("dealing", DEALINGS)
@pytest.mark.parametrize("seed", range(4))
def test_appending_equals_importing_at_once_and_importing_one_table(tmp_path, dealing, seed):
    rng = np.random.default_rng([seed, len(dealing)])
    rows, times = campaign(rng), [-1, rng.integers(8, 16) / 2, rng.integers(22, 36) / 2, 99]
    parts = DEALINGS[dealing](rows, times)
    files = [written(tmp_path / f"{k}.csv", parts[k]) for k in rng.permutation(3)]
    whole = distopt.import_data(written(tmp_path / "all.csv", rows), tmp_path / "one", lag=1.5)
    at_once = distopt.import_data(files, tmp_path / "at once", lag=1.5)
    steps = [distopt.import_data(file, tmp_path / "steps", lag=1.5, append=True) for file in files]
    assert model(tmp_path / "steps") == model(tmp_path / "at once") == model(tmp_path / "one")
    assert steps[-1].bounds == at_once.bounds == whole.bounds
    assert sum(step.frames for step in steps) == at_once.frames == len(rows)


def test_namesakes_are_not_joined_where_it_is_not_clear_which_goes_on(tmp_path):
    parts = [("a", 0), ("b", 0), ("c", 2), ("d", 2)]
    files = [written(tmp_path / s, [(1, t, s, 1), (1, t + 1, s, 1)]) for s, t in parts]
    distopt.import_data(files, tmp_path / "run", lag=1)
    assert model(tmp_path / "run") == ({(1, s, s): 1 for s in "abcd"}, {"a": 0.5, "b": 0.5})


def test_files_whose_trajectories_are_numbered_anew_all_count(tmp_path):
    """Most trajectories never nucleate, and so are the same in every file."""
    rng, files = np.random.default_rng(0), []
    for name in "abc":
        states = (rng.random((300, 6)) < 0.05).cumsum(axis=1).clip(max=1)
        files.append(written(tmp_path / name, [(*at, s, 1) for at, s in np.ndenumerate(states)]))
    distopt.import_data(files, tmp_path / "run", lag=1)
    assert sum(model(tmp_path / "run")[0].values()) == 3 * 300 * 5
