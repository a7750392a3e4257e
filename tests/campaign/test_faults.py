"""Simulations that fail, and stores that are damaged."""

import errno
import json
import pkgutil
import shutil
from unittest import mock

import gsd.hoomd
import numpy as np
import pytest
import toys
from scipy import stats

import distopt
from distopt.estimation.proportions import Product, measured_yield
from distopt.markov.labels import BLOWN_UP
from distopt.markov.trajectories import Trajectories
from distopt.store.run import RunStore

pytestmark = pytest.mark.usefixtures("cluster")
HERE = {"resources.ray": False}


def flaky(folder, fault, streams, times=99, overrides=()):
    """One round: 2 nodes, 10 batches each, 2 segments each. Stream 2 n + k is segment k of n."""
    system = {"fault": fault, "streams": streams, "notes": str(folder), "times": times}
    settings = {
        "system": {"name": "toys:Flaky", **system},
        "sampling.batch": 50,
        "sampling.segment": 4,
        "budget.rounds": 1,
        "verification.replicas": 0,
    }
    return distopt.run(toys.campaign(1), folder / "run", overrides=settings | dict(overrides))


def tries(folder):
    return {int(path.stem): len(path.read_text()) for path in folder.glob("*.tries")}


def frames(folder):
    return [sample.trajectories for sample in toys.stored_samples(folder / "run")]


def same(first, second):
    pairs = zip(first, second, strict=True)
    return all(a.states == b.states and np.array_equal(a.frames, b.frames) for a, b in pairs)


@pytest.fixture(scope="module")
def sound(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    return folder, flaky(folder, "nan", [])


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["die", "hang"])
def test_a_passing_fault_is_retried_and_leaves_no_trace(fault, sound, tmp_path):
    result = flaky(tmp_path, fault, [5], times=1, overrides={"resources.timeout": 3})
    assert tries(tmp_path)[5] >= 2 and not result.lost
    assert same(frames(tmp_path), frames(sound[0]))
    assert toys.answer(result) == toys.answer(sound[1])


def test_a_lasting_crash_is_reported_and_never_counted(sound, tmp_path):
    result = flaky(tmp_path, "raise", [5, 30])
    assert tries(tmp_path) == {5: 3, 30: 3}
    kept = [batch for n, batch in enumerate(frames(sound[0])) if n not in (2, 15)]
    assert same(frames(tmp_path), kept)
    assert "100 sampled trajectories were lost" in " ".join(result.warnings)
    late, early = json.loads((tmp_path / "run/result.json").read_text())["lost"]
    assert (late["parameters"], early["parameters"]) == ({"x": 0.4}, {"x": 0.6})
    assert (late["seed"], late["stream"], late["trajectories"]) == (0, "sampling stream 5", 50)
    third = frames(sound[0])[2]
    began = [toys.STATES[i] for i in np.load(tmp_path / "run" / late["start"])]
    assert began == [third.states[i] for i in third.frames[:, 4]]
    assert (np.load(tmp_path / "run" / early["start"]) == np.zeros(50)).all()
    assert flaky(tmp_path, "raise", [5, 30], overrides=HERE).lost == result.lost
    assert tries(tmp_path) == {5: 3, 30: 3}


def test_a_blow_up_is_not_tried_again_and_its_trajectories_count(sound, tmp_path):
    result = flaky(tmp_path, "nan", [5, 30])
    assert flaky(tmp_path, "nan", [5, 30], overrides=HERE).to_dict() == result.to_dict()
    assert tries(tmp_path) == {5: 1, 30: 1} and not result.lost
    assert "100 of 1,000 sampled trajectories blew up" in " ".join(result.warnings)
    ours, theirs = (frames(folder)[2].over(toys.STATES) for folder in (tmp_path, sound[0]))
    assert np.array_equal(ours[:, :5], theirs[:, :5])
    assert frames(tmp_path)[2].where(BLOWN_UP.__eq__)[:, 5:].all()


def test_too_many_failures_stop_the_run_and_are_tried_again_later(sound, tmp_path):
    once = HERE | {"resources.retries": 0}
    with pytest.raises(distopt.SimulationError, match=r"(?s)x = 0\.4 .*such bead.*150 of 1,000"):
        flaky(tmp_path, "raise", [0, 2, 4], times=1, overrides=once)
    assert toys.answer(flaky(tmp_path, "raise", [0, 2, 4], 1, once)) == toys.answer(sound[1])


def test_lost_replicas_widen_the_verified_interval():
    runs = [Trajectories(("miss", "hit"), np.arange(900)[:, None] % 2)]
    whole, partial = (measured_yield(runs, {"": Product(1, {"hit"})}, 1, n, 1) for n in (900, 1000))
    exact = stats.binomtest(450, 900).proportion_ci(method="wilson")
    assert (whole.low, whole.high) == pytest.approx(exact) and not whole.warnings
    assert partial.value == 0.45
    assert partial.low < 0.45 and partial.high > 0.55 and "100 of 1,000" in partial.warnings[0]


def test_damage_is_reported_and_simulated_again(finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "run")
    packs = sorted((folder / "store.zarr/segments").glob("*/"))
    (packs[0] / "codes/c.0").unlink()
    with pytest.raises(distopt.DistoptError, match=r"is damaged .* Resume the run"):
        distopt.predict(folder, folder / "protocol.csv")
    (packs[1] / "bytes/c.0").write_bytes(b"junk")
    (packs[2] / "zarr.json").write_text("")
    shutil.rmtree(packs[3])
    next((folder / "store.zarr/models").glob("*/counts/c.0")).unlink()
    assert distopt.run(toys.campaign(), folder, overrides=HERE).to_dict() == finished[1].to_dict()
    assert (folder / "run.log").read_text().count("was damaged") == 4
    (kept,) = (folder / "damaged").glob(f"segments-{packs[1].name}-*")
    assert (kept / "bytes/c.0").read_bytes() == b"junk" and (kept / "codes/c.0").exists()


@pytest.mark.parametrize("call", ["zarr.open_array", "os.scandir", "pathlib.Path.read_bytes"])
def test_a_read_that_fails_once_changes_nothing(call, finished, tmp_path):
    folder = shutil.copytree(finished[0], tmp_path / "run")
    real, before = pkgutil.resolve_name(call), toys.snapshot(folder / "store.zarr")
    failures = [OSError(errno.ESTALE, "Stale file handle")]

    def failing(place, *arguments, **options):
        if "segments" in str(place) and failures:
            raise failures.pop()
        return real(place, *arguments, **options)

    with mock.patch(call, failing), pytest.raises(distopt.DistoptError, match="Stale file"):
        distopt.run(toys.campaign(), folder, overrides=HERE)
    assert toys.snapshot(folder / "store.zarr") == before


def test_a_damaged_verification_that_became_data_is_simulated_again(tmp_path):
    first = HERE | {"budget.rounds": 1, "verification.replicas": 200, "sampling.trajectories": 50}
    later = first | {"budget.rounds": 2}
    for settings in (first, later):
        whole = distopt.run(toys.campaign(1), tmp_path, overrides=settings)
    store = RunStore(tmp_path / "store.zarr")
    (entry,) = store.segments.index[store.plans()[1].adopted[0]]
    (store.path / entry.pack / "codes/c.0").write_bytes(b"junk")
    assert distopt.run(toys.campaign(1), tmp_path, overrides=later).to_dict() == whole.to_dict()


def test_a_filesystem_without_flock_is_refused_before_anything_is_stored(tmp_path):
    with (
        mock.patch("fcntl.flock", side_effect=OSError(errno.ENOSYS, "Function not implemented")),
        pytest.raises(distopt.DistoptError, match="filesystem that supports flock"),
    ):
        distopt.run(toys.campaign(1), tmp_path, overrides=HERE)
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]


@pytest.mark.slow
def test_asked_trajectories_come_back_as_gsd_files(tmp_path):
    settings = {
        "sampling": {"trajectories": 6, "batch": 2, "gsd": 3, "segment": 0.9, "trial": 0},
        "system.engine": "builtin",
        "goal": {"target": "13L", "duration": 1.5},
        "parameters.E_RB.initial": [5, 5],
        "parameters.E_BB.initial": [10, 12],
        "parameters.E_BB.spacing": 2,
        "budget.rounds": 1,
        "verification": {"replicas": 4, "gsd": 1},
        "report": False,
    }
    distopt.run("chain", tmp_path, overrides=settings)
    names = {path.stem for path in (tmp_path / "trajectories").iterdir()} - {"constant-0"}
    assert names == {"optimized-0", *(f"node-{n}-{i}" for n in (0, 1) for i in range(3))}
    stored = toys.stored_samples(tmp_path)[4].trajectories
    path = tmp_path / "trajectories/node-1-2.gsd"
    assert distopt.states(tmp_path, path, fine=True) == [stored.states[i] for i in stored.frames[0]]
    with gsd.hoomd.open(path) as movie:
        assert (movie[-1].log["distopt/time"], movie[-1].log["distopt/E_BB"]) == (1.5, 12)
    with pytest.raises(distopt.InputError, match="no method `frame`"):
        distopt.run(toys.campaign(), tmp_path / "other", overrides={"sampling.gsd": 1})
