"""What every system must do."""

import re
from collections import Counter

import numpy as np
import pytest
import toys
from scipy import stats

from distopt import Segment, load_config
from distopt.config import build
from distopt.io.exports import write_gsd
from distopt.systems.base import Stream
from distopt.systems.chain.system import Chain
from distopt.systems.cones.system import Cones
from distopt.systems.hoomd import stream_slot
from distopt.systems.jobs import Job, attempt, run_job
from distopt.systems.markov import MarkovSystem


def small_cones(**settings):
    return Cones(24, 56, 62, **settings), [1.2] * 2, [1.8] * 2, 2.0, 2


SYSTEMS = {
    "markov": lambda: (MarkovSystem(toys.trap()), [0.1, 0.1], [0.9, 0.9], 1.0, 50),
    "chain-hoomd": lambda: (
        Chain(rho=20, dynamics="langevin", engine="hoomd"),
        [0] * 3,
        [9] * 3,
        0.3,
        9,
    ),
    "chain-builtin": lambda: (Chain(rho=20, engine="builtin"), [0] * 3, [9] * 3, 0.3, 70),
    "discs": lambda: (toys.discs(), [0.05], [0.2], 1.0, 3),
    "rings": lambda: (
        build.system(load_config("rings", {"clusters.largest": True})),
        [2.5],
        [5.5],
        3.0,
        2,
    ),
    "cones-builtin": lambda: small_cones(engine="builtin", equilibration=1),
    "cones-bodies": lambda: small_cones(engine="hoomd", equilibration=1),
    "cones-beads": lambda: small_cones(forces="beads"),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_replicas_follow_their_stream_and_schedule_alone(name):
    system, weak, strong, frame_time, count = SYSTEMS[name]()
    one = system.initial(1, np.random.default_rng(0))
    start = np.repeat(one, count, axis=0)

    def frames(stream, *schedule):
        segment = Segment(np.array(schedule, float), frame_time, stream)
        return [frame.copy() for frame in system.advance(start, segment)]

    stream = Stream(1, "test")
    first = frames(stream, strong, strong)
    assert (start == one).all()
    assert len(first) == 2 and first[1].shape == start.shape
    assert len(np.unique(first[1], axis=0)) > 1
    assert np.array_equal(first, frames(stream, strong, strong))
    for other in (stream + 1, Stream(2, "test"), Stream(1, "other")):
        assert not np.array_equal(first[0], frames(other, strong)[0])
    changed = frames(stream, strong, weak)
    assert np.array_equal(first[0], changed[0]) and not np.array_equal(first[1], changed[1])


@pytest.mark.parametrize("name", SYSTEMS)
def test_saved_snapshots_keep_their_labels_and_restart(name):
    system, _, strong, frame_time, count = SYSTEMS[name]()
    segment = Segment(np.array([strong] * 3, float), frame_time, Stream(1, "test"))
    stretch = run_job(system, Job(count, None, segment, snapshots=5))
    assert stretch.trajectories.frames.shape == (count, 4)
    assert list(system.label(stretch.saved)) == list(stretch.saved_labels)
    assert len(stretch.saved) == 5
    assert len(set(stretch.saved_labels)) == min(5, len(stretch.trajectories.states))
    again = run_job(system, Job(5, stretch.saved, segment, refresh=True)).trajectories
    assert tuple(again.states[i] for i in again.frames[:, 0]) == stretch.saved_labels


def test_snapshots_are_even_draws_from_each_states_visits():
    class Clock(toys.Faulty):
        def advance(self, replicas, segment):
            return (replicas + t for t in range(1, 200))

        def label(self, replicas):
            return [None if t < 50 else "rare" if t == 50 else [int(t > 99)] for t in replicas]

    segments = [Segment(np.ones((199, 1)), 1.0, Stream(0, "test", n)) for n in range(30)]
    runs = [run_job(Clock(""), Job(2, None, each, snapshots=22)) for each in segments]
    assert all(Counter(run.saved_labels) == {"rare": 2, (0,): 10, (1,): 10} for run in runs)
    times = np.concatenate([run.saved for run in runs])
    assert stats.chisquare(np.histogram(times, range(100, 201, 20))[0]).pvalue > 0.01


def test_hoomd_streams_never_share_a_seed_and_a_time_step():
    slots = {stream_slot(Stream(7, "sampling", number)) for number in range(70_000)}
    assert len(slots) == 70_000
    assert all(seed < 2**16 and step % 2**30 == 0 and step < 2**40 for seed, step in slots)


def test_a_markov_system_has_its_models_probabilities():
    model, schedule = toys.trap(), np.linspace([0.9, 0.2], [0.1, 0.7], 6)
    job = Job(40_000, None, Segment(schedule, 1.0, Stream(0, "test")))
    hits = run_job(MarkovSystem(model), job).trajectories.where("goal".__eq__).mean(axis=0)
    assert np.allclose(hits, toys.plain_yields(model, schedule), atol=0.01)  # 4 standard errors


@pytest.mark.parametrize(
    ("fault", "message", "retry"),
    [
        ("raise", r"KeyError at .*toys\.py:\d+", True),
        ("nan", "blew up", False),
        ("short", "yielded 1 frames", False),
    ],
)
def test_a_failure_says_its_cause_and_whether_to_try_again(fault, message, retry):
    job = Job(3, None, Segment(np.full((2, 1), 0.25), 1.0, Stream(5, "sampling", 8)))
    failure = attempt(toys.Faulty(fault), job)
    assert re.search(message, failure.cause) and failure.retry == retry


@pytest.mark.parametrize("name", [name for name in SYSTEMS if name != "markov"])
def test_written_frames_are_read_with_their_labels(name, tmp_path):
    system, _, strong, frame_time, _ = SYSTEMS[name]()
    segment = Segment(np.array([strong] * 4, float), frame_time, Stream(1, "test"))
    start = system.load("t4")
    (movie,) = run_job(system, Job(1, start, segment, record=1)).movie
    write_gsd(tmp_path / "a.gsd", ((system.frame(row), {}) for row in movie))
    assert list(system.read(tmp_path / "a.gsd")) == list(system.label(movie))
