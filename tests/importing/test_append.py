"""Adding tables, files, arrays and other runs to a run."""

import itertools
import shutil
import subprocess
import sys

import numpy as np
import pytest
import toys

import distopt
from distopt import InputError
from distopt.store.run import RunStore
from distopt.study.folders import open_run

HERE = {"resources.ray": False}
QUICK = HERE | {"budget.rounds": 1, "verification.replicas": 0, "sampling.trajectories": 40}


def table(path, x, seed=0, count=20, step=1, frames=9):
    """Trajectories of the trap, with a frame every `step`."""
    matrix = toys.trap(step, dimension=1).matrices(np.array([x])).to_scipy()[0].toarray()
    rng, rows = np.random.default_rng(seed), ["trajectory,time,state,x"]
    for trajectory in range(count):
        state = 0
        for frame in range(frames):
            rows.append(f"{trajectory},{frame * step},{toys.STATES[state]},{x}")
            state = rng.choice(4, p=matrix[state])
    path.write_text("\n".join(rows))
    return path


def counts(run):
    """By node and by pair of states."""
    return {
        (model.parameters["x"], model.states[i], model.states[j]): model.counts[i, j]
        for model in distopt.local_models(run)
        for i, j in zip(*model.counts.nonzero(), strict=True)
    }


@pytest.fixture
def run(tmp_path):
    distopt.import_data(
        [table(tmp_path / f"{x}.csv", x) for x in (0.2, 0.4)], tmp_path / "run", lag=1
    )
    return tmp_path / "run"


def test_appending_gives_what_one_import_of_everything_does(run, tmp_path, command):
    more = [table(tmp_path / "again.csv", 0.4, seed=1), table(tmp_path / "far.csv", 0.9)]
    status, output, _ = command("import", *more, "--out", run, "--append")
    assert status == 0 and "x from 0.2 to 0.9" in output
    distopt.import_data(
        [tmp_path / "0.2.csv", tmp_path / "0.4.csv", *more], tmp_path / "all", lag=1
    )
    assert counts(run) == counts(tmp_path / "all")
    hold = distopt.Protocol(("x",), 1, [[0.7]] * 8)
    ours, theirs = (distopt.predict(each, hold, target="goal") for each in (run, tmp_path / "all"))
    assert ours.value == pytest.approx(theirs.value)
    with pytest.raises(InputError, match="add to that run with --append"):
        distopt.import_data(more, run)


def test_the_same_file_counts_once_however_it_is_named(run, tmp_path, monkeypatch):
    before = counts(run)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link.csv").symlink_to("0.2.csv")
    (tmp_path / "0.4.csv").rename(tmp_path / "moved.csv")
    again = distopt.import_data(["0.2.csv", "link.csv", "moved.csv"], run, append=True)
    assert again.trajectories == 0 and "counts once" in again.warnings[0]
    assert counts(run) == before and distopt.status(run).round == 0


def test_a_copy_counts_once_unless_independent_trajectories_could_be_as_alike(run, tmp_path):
    expected = counts(run)
    twin = shutil.copy(tmp_path / "0.2.csv", tmp_path / "twin.csv")
    assert "counts once" in distopt.import_data(twin, run, append=True).warnings[0]
    for name in "ab":
        (tmp_path / name).write_text("trajectory,time,state,x\n1,0,free,0.4\n1,1,free,0.4")
        added = distopt.import_data(tmp_path / name, run, append=True)
        distopt.import_data(({"x": 0.4}, [["free"] * 4] * 2), run, frame_time=1, append=True)
    expected[0.4, "free", "free"] += 14
    assert counts(run) == expected and "Both count" in added.warnings[0]


@pytest.mark.parametrize("name", ["0.2.csv", "week-2.csv"])
def test_a_table_that_has_grown_adds_its_new_frames(run, tmp_path, name):
    before = sum(counts(run).values())
    added = distopt.import_data(table(tmp_path / name, 0.2, count=25), run, append=True)
    assert (added.trajectories, added.frames) == (5, 45)
    assert sum(counts(run).values()) == before + 5 * 8
    distopt.import_data([run, tmp_path / name], tmp_path / "other")
    assert counts(tmp_path / "other") == counts(run)


def test_a_corrected_parameter_is_never_ignored(run, tmp_path):
    np.save(tmp_path / "a", ["free", "goal"])
    distopt.import_data(({"x": 3}, tmp_path / "a.npy"), run, frame_time=1, append=True)
    corrected = (tmp_path / "0.2.csv").read_text().replace(",0.2", ",0.3")
    for name in "0.2.csv", "corrected.csv":
        (tmp_path / name).write_text(corrected)
    for data, message in (
        (({"x": 0.3}, tmp_path / "a.npy"), r"x = 3, and now has x = 0\.3"),
        (tmp_path / "0.2.csv", "has other states or parameters"),
        (tmp_path / "corrected.csv", r"same states as .*0\.2\.csv, but other parameters"),
    ):
        with pytest.raises(InputError, match=message):
            distopt.import_data(data, run, frame_time=1, append=True)


def test_a_list_may_grow_but_a_changed_file_is_ambiguous(run, tmp_path):
    for name in "ab":
        np.save(tmp_path / name, ["free", name])
    (listing := tmp_path / "list.csv").write_text("file,x\na.npy,0.2\n")
    distopt.import_data(listing, run, frame_time=1, append=True)
    listing.write_text("file,x\na.npy,0.2\nb.npy,0.2\n")
    assert distopt.import_data(listing, run, frame_time=1, append=True).trajectories == 1
    assert counts(run)[0.2, "free", "a"] == counts(run)[0.2, "free", "b"] == 1
    with pytest.raises(InputError, match="has changed since it was imported"):
        distopt.import_data(table(tmp_path / "0.2.csv", 0.2, seed=1), run, append=True)


def test_a_failed_append_changes_nothing(run, tmp_path):
    before, good = toys.snapshot(run), table(tmp_path / "good.csv", 0.6)
    (bad := tmp_path / "bad.csv").write_text("trajectory,time,state,y\n1,0,free,1\n1,1,free,1")
    with pytest.raises(InputError, match="not among the parameters"):
        distopt.import_data([good, bad], run, append=True)
    assert toys.snapshot(run) == before


KILLED = """
import os, sys, distopt
from distopt.io import folder
from distopt.store.records import Records

left = int(sys.argv[3])

def dying(write):
    def counted(*arguments, **options):
        global left
        write(*arguments, **options)
        if not (left := left - 1):
            os._exit(9)
    return counted

Records.write, Records.change_header = dying(Records.write), dying(Records.change_header)
folder.write_config = dying(folder.write_config)
distopt.import_data(sys.argv[1], sys.argv[2], lag=1, append=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("is_new", [False, True])
def test_a_kill_after_any_write_leaves_all_or_nothing(run, tmp_path, is_new):
    def state(path):
        if (path / "store.zarr").exists():
            return counts(path), open_run(path)[0].controls["x"].bounds

    more = table(tmp_path / "more.csv", 0.9)
    nothing, seen = None if is_new else state(run), []
    for writes in itertools.count(1):
        own = tmp_path / "tries" / str(writes)
        is_new or shutil.copytree(run, own)
        status = subprocess.run([sys.executable, "-c", KILLED, more, own, str(writes)]).returncode
        seen.append(state(own))
        distopt.import_data(more, own, lag=1, append=True)
        seen += [state(own)]
        assert not (own / "store.zarr.new").exists() and status in (0, 9)
        if not status:
            break
    assert all(each in (nothing, seen[-1]) for each in seen[::2]) and seen[0] == nothing
    assert all(each == seen[-1] for each in seen[1::2]) and seen[-1][1][1] == 0.9
    assert len([*(tmp_path / "tries").iterdir()]) == writes


@pytest.mark.parametrize("step", [0.5, 2])
def test_data_with_another_frame_time_give_the_same_matrix(tmp_path, step):
    run, frames = tmp_path / "run", round(8 / step) + 1
    distopt.import_data(table(tmp_path / "a.csv", 0.2), run, lag=2)
    other = table(tmp_path / "b.csv", 0.7, count=600, step=step, frames=frames)
    distopt.import_data(other, run, append=True)
    model, true = distopt.local_models(run)[1], toys.trap(2, 1).matrices(np.array([0.7]))
    order = [model.states.index(state) for state in toys.STATES]
    assert model.counts.sum() == 600 * 7
    found = model.transitions.toarray()[np.ix_(order, order)]
    assert np.allclose(found[:2], true.to_scipy()[0].toarray()[:2], atol=0.05)


def test_runs_are_added_once_and_their_noise_is_not_used_again(tmp_path):
    a, b, twin, both = (tmp_path / name for name in ("a", "b", "twin", "both"))
    for run, seed in ((a, 0), (b, 1), (twin, 0)):
        distopt.run(toys.campaign(1), run, overrides=QUICK | {"seed": seed})
    first, second = counts(a), counts(b)
    total = {key: first.get(key, 0) + second.get(key, 0) for key in first | second}
    assert distopt.import_data([b, a, twin, b], a, append=True).trajectories == 80
    assert counts(a) == total
    distopt.import_data([b, a], both)  # the second holds the first by now
    assert counts(both) == total
    result = distopt.run(both, both, overrides={"budget.rounds": 2})
    plans = RunStore(both / "store.zarr").plans()
    streams = [request.stream for plan in plans for request in plan.requests]
    assert result.rounds == 2 and len(streams) == len(set(streams))


def test_a_run_of_another_system_is_refused(tmp_path):
    for name, unit in (("a", 1), ("b", 2)):
        distopt.run(toys.campaign(1), tmp_path / name, overrides=QUICK | {"system.unit": unit})
    with pytest.raises(InputError, match=r"system\.unit = 2, not 1"):
        distopt.import_data(tmp_path / "b", tmp_path / "a", append=True)


def test_a_campaign_goes_on_after_an_append(tmp_path):
    run, settings = tmp_path / "run", QUICK | {"budget.rounds": 2}
    first = distopt.run(toys.campaign(1), run, overrides=QUICK)
    distopt.import_data(table(tmp_path / "far.csv", 0.0, count=200), run, append=True)
    assert distopt.status(run).state == "imported"
    assert distopt.optimize(run).predicted.value > first.predicted.value + 0.2
    assert distopt.write_report(run).exists()  # of the result from before
    result = distopt.run(toys.campaign(1), run, overrides=settings)
    assert result.rounds == 3 and [node.reason for node in result.nodes][2] == "imported"
