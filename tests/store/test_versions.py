"""Every released store format must still open, whole, and resume."""

import itertools
import json
import runpy
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import toys
import zarr

import distopt
from distopt.markov.labels import BLOWN_UP
from distopt.store.records import VERSION, Records
from distopt.store.run import RunStore

HERE = {"resources.ray": False}


def unpacked(version, folder):
    shutil.unpack_archive(Path(__file__).parent / f"version-{version}.zip", folder)
    return folder


def stored_counts(run):
    """As the release that wrote the store counted them."""
    ((_, models),) = zarr.open_group(run / "store.zarr", mode="r")["models"].groups()
    entries = zip(models["entries"][:].tolist(), models["counts"][:], strict=True)
    return pooled(entries, len(RunStore(run / "store.zarr").history().nodes))


def pooled(entries, listed):
    """The counts at each listed node, and together those between, whose bins may be others."""
    totals = Counter()
    for (node, *place), count in entries:
        totals[min(node, listed), *place] += count
    return totals


def counts(run):
    """Counted anew, since a setting that has no effect here differs from the stored one."""
    matrices = [
        m.counts.todok() for m in distopt.local_models(run, {"model.refine": False}, between=True)
    ]
    entries = (((k, *place), n) for k, matrix in enumerate(matrices) for place, n in matrix.items())
    return pooled(entries, len(distopt.local_models(run, {"model.refine": False})))


def everything(store):
    return [
        (
            name,
            number,
            s.trajectories.over(toys.STATES).tolist(),
            s.saved.tolist(),
            s.final.tolist(),
        )
        for name, number, s in sorted(store.segments.copies(), key=lambda each: each[:2])
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_a_run_opens_whole_and_resumes(version, tmp_path):
    run = unpacked(version, tmp_path / "run")
    before, result = toys.snapshot(run), json.loads((run / "result.json").read_text())
    status = distopt.status(run)
    assert (status.state, status.stop_reason) == ("finished", "budget")
    assert counts(run) == stored_counts(run)
    predicted = distopt.predict(run, run / "protocol.csv")
    assert predicted.value == pytest.approx(result["predicted"]["yield"], abs=0.003)
    assert toys.snapshot(run) == before
    segments = everything(RunStore(run / "store.zarr"))
    rounds = distopt.load_config(run).budget.rounds + 1
    more = distopt.run(run / "config.toml", run, overrides=HERE | {"budget.rounds": rounds})
    assert more.rounds == status.round + 2 and more.sampled_time > status.sampled_time
    now = everything(RunStore(run / "store.zarr"))
    assert all(segment in now for segment in segments)
    assert RunStore(run / "store.zarr").header["version"] == VERSION


def test_a_migration_may_stop_before_or_after_any_of_its_steps(tmp_path, monkeypatch):
    """Each step is a record's write or removal, which test_interrupted.py stops midway."""
    expected = everything(RunStore(unpacked(1, tmp_path / "whole") / "store.zarr"))

    def stopping(method, steps):
        def step(*arguments, **options):
            if next(steps) == stop:
                raise KeyboardInterrupt
            return method(*arguments, **options)

        return step

    for stop in itertools.count():
        path, steps = unpacked(1, tmp_path / str(stop)) / "store.zarr", itertools.count()
        with monkeypatch.context() as patch:
            for name in ("write", "remove", "change_header"):
                patch.setattr(Records, name, stopping(getattr(Records, name), steps))
            try:
                RunStore(path).migrate()
                break
            except KeyboardInterrupt:
                assert everything(RunStore(path)) == expected
        store = RunStore(path).migrate()
        assert everything(store) == expected and len(store.plans()) == 2
        assert not {"plans", "batches", "checks"} & {each.name for each in path.iterdir()}
    assert stop > 8


def test_a_verification_keeps_the_parameters_of_every_frame(finished):
    store = RunStore(finished[0] / "store.zarr")
    schedules = [plan.requests[0].schedule for plan in store.verifications()]
    assert any(np.array_equal(each, finished[1].protocol.values) for each in schedules)


def resumed(home, name="file", **changes):
    return distopt.run(home / name, home / name, overrides={"folder": home, **changes})


def edit(home, old, new):
    (home / "fork.py").write_text((home / "fork.py").read_text().replace(old, new))


@pytest.mark.parametrize("version", ["2-own-code", 3])
def test_a_run_of_a_users_own_file_keeps_its_verification_and_knows_its_physics(version, tmp_path):
    home = unpacked(version, tmp_path)
    stored = json.loads((home / "file/result.json").read_text())
    segments = everything(RunStore(home / "file/store.zarr"))
    for _ in ("as it was stored", "as it is now"):
        edit(home, "RATE = 0.5", "RATE = 0.4")
        with pytest.raises(distopt.InputError, match="other physics"):
            resumed(home)
        edit(home, "RATE = 0.4", "RATE = 0.5  # a remark")
        assert resumed(home).verified.to_dict() == stored["verified"]
    assert everything(RunStore(home / "file/store.zarr")) == segments
    assert distopt.load_config(home / "file").budget.nodes is None


def test_a_run_of_format_2_knows_the_object_that_it_was_given(tmp_path):
    system = runpy.run_path(unpacked("2-own-code", tmp_path) / "fork.py")["Fork"]
    stored = json.loads((tmp_path / "object/result.json").read_text())
    with pytest.raises(distopt.InputError, match="the system's attributes"):
        resumed(tmp_path, "object", system=system(fragility=0.1))
    assert resumed(tmp_path, "object", system=system()).verified.to_dict() == stored["verified"]


def test_format_3_keeps_blow_ups_and_the_runs_under_a_policy(tmp_path):
    store = RunStore(unpacked(3, tmp_path) / "steered/store.zarr")
    request = store.plans()[0].requests[0]
    ends = store.segments.trajectories(request).where(BLOWN_UP.__eq__)[:, -1]
    assert ends.any() and store.segments.blown_up(request) == tuple(np.flatnonzero(ends))
    steered = next(r for plan in store.plans() for r in plan.requests if r.policy)
    rows = steered.policy.rows(store.segments.trajectories(steered).states, lambda label: label)
    seen = rows[store.segments.trajectories(steered).frames[:, :-1]]
    assert (
        store.segments.taken(steered) == steered.policy.chosen[range(steered.frames), seen]
    ).all()
