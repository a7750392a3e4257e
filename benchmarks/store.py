"""How many files a campaign of the paper's size leaves, and how long it takes to resume.

Usage: store.py FOLDER. The run has 78,000 segments of the cones, of which the last is missing. Its
labels are random walks, and its replicas have their real size.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import alone, seconds

import distopt
from distopt.config import build
from distopt.markov.trajectories import Trajectories
from distopt.planning.scheduler import Scheduler
from distopt.store.packs import Numbered
from distopt.store.run import RunStore
from distopt.study.folders import own_run
from distopt.systems.jobs import SampledSegment

GRID = {"E_HP": [1.4, 1.5, 1.6, 1.7, 1.8], "E_HH": [1.2, 1.275, 1.35, 1.425, 1.5]}
SETTINGS = {
    "sampling.nodes": [{"at": GRID, "trajectories": 195}],
    "sampling.max_edge": 0.5,
    "parameters.E_HP.guess": None,
    "resources.device": "cpu",
}


class SamplingAgainError(Exception):
    """Ends a campaign once its samplers have work."""


def write_run(run):
    config = distopt.load_config("cones", SETTINGS)
    system, rng = build.system(config), np.random.default_rng(0)
    scheduler = Scheduler(config, system)
    plan, replica = scheduler.first(), system.initial(1, rng)
    saved = np.repeat(replica, config.sampling.snapshots, axis=0)
    blank = SampledSegment(None, replica, saved, (), 0.0, np.zeros(0))

    def segment(request, number):
        walk = 1000 + rng.integers(-1, 2, request.segment_frames + 1).cumsum()
        seen, frames = np.unique(walk, return_inverse=True)
        states = tuple((size // 100, size // 10 % 10, size % 10, 0, 0) for size in seen.tolist())
        labelled = Trajectories(states, frames[None].astype(np.int32))
        filled = replace(blank, trajectories=labelled, saved_labels=states[:1] * len(saved))
        return Numbered(request.name, number, filled)

    places = [(request, number) for request in plan.requests for number in range(request.segments)]
    with own_run(run, config, scheduler.lengths.frame_time, system.describe()) as store:
        store.write_plan(plan)
        # Those that do not fill a pack are written one by one, as they would arrive.
        loose = (len(places) - 1) % 256
        store.write_segments(segment(*place) for place in places[: -loose - 1])
        for place in places[-loose - 1 : -1]:
            store.write_segments([segment(*place)])
    return len(places)


def resume(run):
    def stop(stage, done, total):
        raise SamplingAgainError

    def until_sampling():
        try:
            distopt.run(run, run, progress=stop)
        except SamplingAgainError:
            return

    return seconds(until_sampling)


def read_labels(run):
    store = RunStore(run / "store.zarr")
    finished = store.plans()[0].requests[:-1]
    return seconds(lambda: [store.segments.trajectories(request) for request in finished])


if __name__ == "__main__":
    run = Path(sys.argv[1], "paper-size").absolute()
    if not run.exists():
        print(f"The run has {alone(write_run, run):,} segments.")
    print(f"It takes {sum(1 for _ in run.rglob('*')):,} files and folders.")
    print(f"Sampling goes on after {alone(resume, run):.0f} s.")
    print(f"Reading all labels takes {alone(read_labels, run):.0f} s.")
