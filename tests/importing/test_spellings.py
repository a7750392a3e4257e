"""One data set gives the same counts, however it was saved."""

import tempfile
from collections import Counter
from itertools import pairwise
from pathlib import Path

import gsd.hoomd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distopt
from distopt import InputError
from distopt.importing.branches import shared_history
from distopt.importing.labels import parse_label
from distopt.markov.states import StateMap

#: Trajectories of states from 0, with −1 for none. Each has a step that counts.
RUNS = st.lists(
    st.lists(st.integers(-1, 11), max_size=12).map([0, 1].__add__), min_size=1, max_size=3
)
NOTHING = st.sampled_from(["", "?", "nan", "NA", "None", "<NA>", "n/a", "NULL"])
FORMATS = st.sampled_from(["{}", "{:.1f}", "{:.18e}", "{:+d}", "({},)", "[{}]", "np.int64({})"])


def expected(runs, label=lambda state: (state,)):
    steps = (step for run in runs for step in pairwise(run) if min(step) >= 0)
    return Counter((label(before), label(after)) for before, after in steps)


def imported(data, **options):
    """The summary, and the first node's counts by pair of labels."""
    with tempfile.TemporaryDirectory() as folder:
        summary = distopt.import_data(data, Path(folder, "run"), **{"lag": 1} | options)
        model = distopt.local_models(Path(folder, "run"))[0]
    counts = model.counts.todok().items()
    return summary, {(model.states[i], model.states[j]): n for (i, j), n in counts if n}


def ended(runs):
    """With one that leaves every state, so that none counts as a state where trajectories stop."""
    return [*runs, [*range(12), *range(12), 0, 0]]


@settings(max_examples=15)
@given(RUNS, st.sampled_from(",;\t "), st.data())
def test_tables(tmp_path_factory, runs, delimiter, data):
    runs, path = (
        [[max(s, 0) for s in run] for run in ended(runs)],
        tmp_path_factory.mktemp("t") / "t",
    )
    named_by = data.draw(st.sampled_from(["trajectory", "seed"]))
    header = ["time", "state", "T", "trajectory", "seed", "remark"]
    lines = [data.draw(st.sampled_from(["", "# ", "#! FIELDS "])) + delimiter.join(header)]
    lines += [delimiter.join(["ps", "-", "(K)", "-", "-", "-"])] * data.draw(st.booleans())
    rows = []
    for number, run in enumerate(runs):
        spelling, names = data.draw(FORMATS), [number * (named_by == n) for n in header[3:5]]
        for time, state in enumerate(run):
            value = repr(float(np.float32(0.1))) if time % 3 == 2 else "0.1"
            cells = [f"{time:e}", f'"{spelling.format(state)}"', value, *map(str, names), '""']
            rows.append(delimiter.join(cells))
    path.write_text("\n".join(lines + data.draw(st.permutations(rows))))
    summary, counts = imported(path)
    assert counts == expected(runs) and summary.bounds == {"T": [0.1, 0.1]}


@given(NOTHING, st.integers(-(10**15), 10**15), FORMATS)
def test_states(nothing, number, spelling):
    assert parse_label(nothing) is None and parse_label(spelling.format(number)) == (number,)
    assert parse_label(f"[{number}  3]") == parse_label(f"({number}.0, 3e0)") == (number, 3)
    assert [*map(parse_label, ["0101", "2.5", "none", "Na"])] == ["0101", "2.5", "none", "Na"]


def saved(folder, name, save):
    save(folder / name)
    return folder / name


CONTAINERS = {
    "arrays": lambda runs, at: [[np.array(run, np.int16) for run in runs]],
    "columns": lambda runs, at: [[np.array(run, float)[:, None] for run in runs]],
    "None": lambda runs, at: [[[None if s < 0 else s for s in run] for run in runs]],
    "masked": lambda runs, at: [np.ma.masked_equal(np.array(run) % 99, 98) for run in runs],
    "bytes": lambda runs, at: [np.array([str(s) if s >= 0 else "?" for s in r], "S") for r in runs],
    "objects": lambda runs, at: [np.fromiter(map(np.array, runs), object)],
    "npz": lambda runs, at: [saved(at, "a.npz", lambda path: np.savez(path, *runs))],
    "loaded": lambda runs, at: [dict(np.load(saved(at, "a.npz", lambda p: np.savez(p, *runs))))],
    "text": lambda runs, at: [
        saved(at, f"{n}.dtraj", lambda path, run=run: np.savetxt(path, run, header="states"))
        for n, run in enumerate(runs)
    ],
}


@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=3)
@given(RUNS)
def test_containers(tmp_path_factory, container, runs):
    runs = ended(runs)
    parts = CONTAINERS[container](runs, tmp_path_factory.mktemp("arrays"))
    summary, counts = imported([({"T": 1, "seed": 4}, part) for part in parts], frame_time=1)
    assert counts == imported(({"T": 1}, runs), frame_time=1)[1]
    assert counts.keys() >= expected(runs).keys()
    assert (summary.trajectories, [*summary.bounds]) == (len(runs), ["T"])


def test_trajectories_of_tuples(tmp_path):
    run = np.random.default_rng(0).integers(4, size=60).tolist()
    labels = [(state, 3 * state) for state in run]
    np.save(tmp_path / "records.npy", np.array(labels, "i,i"))
    np.savetxt(tmp_path / "rows.txt", labels)
    files = tmp_path / "records.npy", tmp_path / "rows.txt"
    for data in (labels, [labels], np.array([labels], float), np.fromiter(labels, object), *files):
        assert imported(({"T": 1}, data), frame_time=1)[1] == expected([run], lambda s: (s, 3 * s))
    assert "ambiguous shape" in " ".join(
        imported(({"T": 1}, np.array(labels)), frame_time=1)[0].warnings
    )
    np.save(tmp_path / "pickled.npy", np.fromiter(labels, object))
    with pytest.raises(InputError, match=r"numpy\.savez"):
        imported(({"T": 1}, tmp_path / "pickled.npy"), frame_time=1)


@pytest.mark.parametrize(
    ("steps", "transitions", "remark"),
    [
        ([1050, *range(1100, 2001, 100)], 9, "left out: 1."),
        ([*range(0, 500, 100), 430, 470, *range(500, 901, 100), 933], 9, "left out: 3."),
        ([0, 100, 200, 300, 300, 400, 500], 5, "counted once: 1."),
        ([0, 100, 200, 300, 200, 300, 400], 4, "counted once: 2."),
        ([0, 100, 200, 250, 350, 450, 750, 850], 5, "split: 2."),
    ],
)
def test_gsd_files_and_tables_read_a_clock_alike(tmp_path, steps, transitions, remark):
    with gsd.hoomd.open(tmp_path / "a.gsd", "w") as file:
        for step in steps:
            frame = gsd.hoomd.Frame()
            frame.configuration.step, frame.configuration.box = step, [9, 9, 9, 0, 0, 0]
            frame.particles.N, frame.particles.position = 2, [[0, 0, 0], [1 + step % 3, 0, 0]]
            file.append(frame)
    rule = {"clusters": {"bonds": {"sites": ["A", "A"], "within": 1.5}, "largest": True}}
    rows = (f"1,{step / 100},{1 + (step % 3 == 0)},1\n" for step in steps)
    (tmp_path / "a.csv").write_text("trajectory,time,state,T\n" + "".join(rows))
    table, counts = imported(tmp_path / "a.csv")
    listed, same = imported(({"T": 1}, tmp_path / "a.gsd"), config=rule, frame_time=1)
    assert counts == same and sum(counts.values()) == transitions
    assert table.warnings == listed.warnings and table.warnings[-1].endswith(remark)
    assert table.trajectories == listed.trajectories == 1


@pytest.mark.parametrize("spelling", ["{:.3f}", "{!r}", "{:.2f}"])
def test_times_in_single_precision(tmp_path, spelling):
    times = np.float32(100_000 + 0.2 * np.delete(np.arange(200), 70)).tolist()
    rows = (f"{spelling.format(time)} {n % 2} 1\n" for n, time in enumerate(times))
    (tmp_path / "COLVAR").write_text("#! FIELDS time state T\n" + "".join(rows))
    summary, counts = imported(tmp_path / "COLVAR")
    assert summary.frame_time == 0.2 and sum(counts.values()) == 199 - 2 * 5


def test_rounded_thirds_are_evenly_spaced_and_a_new_seed_begins_no_trajectory(tmp_path):
    rows = (f"1,{n / 3:.2f},{n // 10},1,{n // 7},{n}\n" for n in range(50))
    (tmp_path / "a.csv").write_text("trajectory,time,state,T,seed,index\n" + "".join(rows))
    summary, counts = imported(tmp_path / "a.csv")
    assert (summary.trajectories, sum(counts.values())) == (1, 47)


def test_text_with_gaps_headings_and_times(tmp_path):
    padded = np.random.default_rng(0).integers(3, size=(4, 30)).astype(float)
    padded[0, 20:] = np.nan
    np.savetxt(tmp_path / "rows.txt", padded)
    (tmp_path / "names.txt").write_text('state\na\nb\n""\nb\na\n')
    np.savetxt(tmp_path / "timed.txt", np.c_[np.arange(30), padded[1]])
    np.savez(tmp_path / "timed.npz", time=np.arange(30.0), states=padded[1])

    def counts(data):
        return imported(({"T": 1}, data), frame_time=1)[1]

    assert counts(tmp_path / "rows.txt") == counts(padded)
    assert counts(tmp_path / "names.txt") == {("a", "b"): 1, ("b", "a"): 1}
    assert parse_label("(nan, nan)") is None
    for name in ("timed.txt", "timed.npz"):
        with pytest.raises(InputError, match="rise in every frame"):
            counts(tmp_path / name)


def test_what_rounding_leaves_of_zero_is_zero_but_a_small_value_is_not():
    def nodes(values):
        summary, _ = imported([({"h": value}, [0, 1, 0]) for value in values], frame_time=1)
        return [node.parameters["h"] for node in summary.nodes]

    assert nodes([-0.3, 0, 0.1 + 0.2 - 0.3, 2.0**-27, 0.3]) == [-0.3, 0, 0.3]
    assert nodes([-1e-3, 1e-3, 1e4]) == [-1e-3, 1e-3, 1e4]
    assert nodes([0, 1e-9, 1e-6, 1e-3]) == [0, 1e-9, 1e-6, 1e-3]


def test_a_name_is_neither_a_pattern_nor_a_number():
    assert StateMap().matching(["M*"], ["M", "M2", "M*"]) == {"M*"}
    assert StateMap().matching(["M*"], ["M", "M2", "N"]) == {"M", "M2"}
    with pytest.raises(InputError, match="Both 1 and the text '1'"):
        StateMap().tabulate([(1,), "1"])


def test_branches_are_told_from_trajectories_that_agree_by_chance():
    rng = np.random.default_rng(0)

    def walks(count, frames, rate):
        return (rng.random((count, frames)) < rate).cumsum(axis=1) % 3

    for rate in (0.001, 0.02, 0.3, 0.95):
        assert shared_history(walks(2000, 60, rate)) is None
    timetable = np.arange(60) >= rng.normal([[[10], [25], [40]]], 0.6, (1000, 3, 1))
    assert shared_history(timetable.sum(axis=1)) is None
    assert shared_history((np.arange(60) + rng.integers(10, size=(1000, 1))) // 10) is None
    parents = walks(10, 100, 0.03).repeat(5, axis=0)
    branches = np.hstack([parents, (parents[:, -1:] + walks(50, 30, 0.2)) % 3])
    warnings = imported(({"T": 1}, branches), frame_time=1)[0].warnings
    assert "5 trajectories begin with the same 10" in " ".join(warnings)


def test_labels_that_never_recur_are_named_as_the_cause():
    with pytest.raises(InputError, match="1,200 frames have 1,200 states"):
        imported(({"T": 1}, np.arange(1200)), frame_time=1)
