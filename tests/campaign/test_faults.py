"""Simulations that fail, and stores that are damaged."""

import json
import shutil

import gsd.hoomd
import numpy as np
import pytest
import toys
from scipy import stats

import distopt
from distopt.campaign.verification import _proportion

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


@pytest.mark.parametrize("fault", ["die", "hang"])
def test_a_passing_fault_is_retried_and_leaves_no_trace(fault, sound, tmp_path):
    result = flaky(tmp_path, fault, [5], times=1, overrides={"resources.timeout": 3})
    assert tries(tmp_path)[5] >= 2 and not result.lost
    assert same(frames(tmp_path), frames(sound[0]))
    assert result.to_dict() == sound[1].to_dict()


@pytest.mark.parametrize(("fault", "attempts"), [("raise", 3), ("nan", 1)])
def test_a_lasting_fault_is_reported_and_never_counted(fault, attempts, sound, tmp_path):
    result = flaky(tmp_path, fault, [5, 30])
    assert tries(tmp_path) == {5: attempts, 30: attempts}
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
    if fault == "nan":
        assert flaky(tmp_path, fault, [5, 30], overrides=HERE).lost == result.lost
        assert tries(tmp_path) == {5: 1, 30: 1}


def test_too_many_failures_stop_the_run_and_are_tried_again_later(sound, tmp_path):
    with pytest.raises(distopt.SimulationError, match=r"(?s)x = 0\.4 .*blew up.*150 of 1,000"):
        flaky(tmp_path, "nan", [0, 2, 4], times=1)
    again = flaky(tmp_path, "nan", [0, 2, 4], times=1, overrides=HERE)
    assert again.to_dict() == sound[1].to_dict()


def test_lost_replicas_widen_the_verified_interval():
    hits = (np.arange(900) < 450)[:, None]
    whole, partial = _proportion(hits, 1, 1.0, 900), _proportion(hits, 1, 1.0, 1000)
    exact = stats.binomtest(450, 900).proportion_ci(method="wilson")
    assert (whole.low, whole.high) == pytest.approx(exact) and not whole.warnings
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


def test_asked_trajectories_come_back_as_gsd_files(tmp_path):
    settings = {
        "sampling": {"trajectories": 6, "batch": 2, "gsd": 3, "segment": 0.9, "trial": 0},
        "system.engine": "builtin",
        "goal": {"target": "13L", "duration": 1.5},
        "parameters.E_RB.initial": [5, 5],
        "parameters.E_BB.initial": [10, 12],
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
