"""Every released store format must still open, whole, and resume."""

import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import toys
import zarr

import distopt
from distopt.store.records import Records
from distopt.store.run import RunStore

HERE = {"resources.ray": False}


def unpacked(version, folder):
    shutil.unpack_archive(Path(__file__).parent / f"version-{version}.zip", folder)
    return folder


def stored_counts(run):
    """As the release that wrote the store counted them."""
    ((_, models),) = zarr.open_group(run / "store.zarr", mode="r")["models"].groups()
    return dict(zip(map(tuple, models["entries"][:].tolist()), models["counts"][:], strict=True))


def counts(run):
    """Counted anew, since a setting that has no effect here differs from the stored one."""
    matrices = [
        m.counts.todok() for m in distopt.local_models(run, {"model.refine": False}, between=True)
    ]
    return {(k, *place): n for k, matrix in enumerate(matrices) for place, n in matrix.items()}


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
    assert RunStore(run / "store.zarr").header["version"] == 2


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
