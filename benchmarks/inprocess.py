"""Runs the real campaign loop and store with plain objects in place of the Ray actors.

Starting actors would cost a benchmark of hundreds of small campaigns most of its time.
"""

import tempfile
from collections import deque
from pathlib import Path

from distopt.actors.aggregator import Aggregator
from distopt.campaign.loop import Loop
from distopt.campaign.planning import Planner
from distopt.campaign.simulation import Archive, Simulator, silent
from distopt.config import build
from distopt.control.problem import local_map
from distopt.interpolation.cache import GridCache
from distopt.store.run import RunStore
from distopt.systems.sampling import run_job


class Samplers:
    def __init__(self, system):
        self.system, self.queue = system, deque()

    def submit(self, key, job):
        self.queue.append((key, job))

    def outcomes(self):
        while self.queue:
            key, job = self.queue.popleft()
            yield key, job, run_job(self.system, job)


class Writer(Aggregator):
    def segment(self, *arguments):
        self.write(RunStore.write_segment, *arguments)

    def flush(self):
        pass


class Interpolants:
    def serve(self, model, domain, spacing, needed):
        self.run = local_map(GridCache(model, domain, spacing, 1e9))

    def map(self, function, items):
        return [function(item) for item in items]


def campaign(config):
    """The unverified result, and each round's simulated time and outcome."""
    system = build.system(config)
    planner = Planner(config, system)
    with tempfile.TemporaryDirectory() as folder:
        store = RunStore.create(Path(folder, "store.zarr"), config.to_dict(), planner.frame_time)
        archive = Archive(store, Writer(store.path, system))
        simulator = Simulator(Samplers(system), archive, silent, 0)
        result = Loop(planner, archive, simulator, Interpolants(), silent).result()
        rounds = [(store.sampled_time(n), store.outcome(n)) for n in range(result.rounds)]
    return result, [(time, outcome) for time, outcome in rounds if outcome]
