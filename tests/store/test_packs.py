"""Segments in packs: whole, in few files, and readable while they are merged."""

from dataclasses import replace

import numpy as np
import pytest

from distopt.data.plans import Request
from distopt.markov.trajectories import Trajectories
from distopt.store import packs
from distopt.store.packs import Numbered
from distopt.store.records import DamageError
from distopt.store.run import RunStore
from distopt.study.folders import writing
from distopt.systems.jobs import SampledSegment


def segment(number, mark=0):
    rng = np.random.default_rng(number)
    frames = rng.integers(-1, 2, (3, 5), np.int32)
    frames[0, :2] = 0, 1
    labelled, saved = Trajectories(((number,), "name"), frames), rng.random((2, 4)) + mark
    sampled = SampledSegment(labelled, rng.random(3), saved, ("name", (7,)), 1.5, np.zeros(0))
    return Numbered(f"batch-{number}", 0, sampled)


def request(number, frames=4):
    return Request(f"batch-{number}", 3, frames, 1.0, np.zeros((1, 1)), None, 4)


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(packs, "_FULL_SEGMENTS", 4)
    return RunStore.create(tmp_path / "store.zarr", {}, 1.0)


def test_segments_come_back_whole_from_few_packs(store):
    for number in range(10):
        # A new writer takes over the loose segments of the one before.
        (RunStore(store.path) if number % 3 == 0 else store).write_segments([segment(number)])
        store = RunStore(store.path)
    assert len(list((store.path / "segments").glob("*/"))) == 2 + 2
    for number, (name, _, stored) in enumerate(store.segments.copies()):
        expected = segment(number).segment
        assert name == f"batch-{number}" and stored.saved_labels == expected.saved_labels
        assert stored.trajectories.states == expected.trajectories.states
        assert np.array_equal(stored.trajectories.frames, expected.trajectories.frames)
        assert np.array_equal(stored.saved, expected.saved)
        assert np.array_equal(stored.final, expected.final)


def test_a_reader_follows_a_segment_into_the_pack_that_it_was_merged_into(store):
    store.write_segments([segment(0)])
    reader = RunStore(store.path)
    assert len(reader.segments.done(request(0))) == 1
    store.write_segments([segment(number) for number in (1, 2, 3)])
    assert np.array_equal(reader.segments.array("batch-0", 0, "saved"), segment(0).segment.saved)


def test_a_segment_that_is_written_again_voids_those_that_followed_it(store):
    first = segment(0)
    store.write_segments([first, first._replace(number=1)])
    assert store.segments.frames_left(request(0, 8)) == 0
    store.write_segments([segment(0, mark=1)])
    assert store.segments.frames_left(request(0, 8)) == 4
    assert store.segments.array("batch-0", 0, "saved").min() > 1


def test_damage_deep_in_a_large_pack_is_dropped_once_a_run_has_met_it(store):
    large = replace(segment(0).segment, saved=np.random.default_rng(0).random((2, 400_000)))
    store.write_segments([Numbered("batch-0", 0, large)])
    (file,) = store.path.glob("segments/*/bytes/c*")
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    with pytest.raises(DamageError, match="Resume the run"), writing(store.path.parent) as resumed:
        resumed.segments.array("batch-0", 0, "saved")
    assert RunStore(store.path).segments.frames_left(request(0)) == 4
