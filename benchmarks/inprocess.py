"""Runs the real campaign loop and store with plain objects in place of the Ray actors.

Starting actors would cost a benchmark of hundreds of small campaigns most of its time.
"""

import tempfile
from collections import deque
from functools import partial
from pathlib import Path

from distopt.actors.aggregator import Aggregator
from distopt.actors.interpolants import Interpolator
from distopt.campaign.loop import Campaign
from distopt.campaign.planning import Planner
from distopt.campaign.simulation import Archive, silent
from distopt.config import build
from distopt.store.run import RunStore
from distopt.systems.sampling import run_job


class Samplers:
    def __init__(self, system):
        self.system, self.queue = system, deque()

    def submit(self, key, job):
        self.queue.append((key, job))

    def finished(self):
        while self.queue:
            key, job = self.queue.popleft()
            yield key, run_job(self.system, job)


class Writer(Aggregator):
    def __getattr__(self, kind):
        return partial(self.write, f"write_{kind}")

    def flush(self):
        pass


class Interpolants(Interpolator):
    def serve(self, model, domain, spacing):
        super().serve(model, domain, spacing, 1e9)

    def map(self, function, items):
        return [function(item) for item in items]

    def run(self, function, items):
        return [self.call_with_model(function, item) for item in items]


def campaign(config):
    """The unverified result, and each round's simulated time and outcome."""
    system = build.system(config)
    planner = Planner(config, system)
    with tempfile.TemporaryDirectory() as folder:
        store = RunStore.create(Path(folder, "store.zarr"), config.to_dict(), planner.frame_time)
        archive = Archive(store, Writer(store.path, system))
        result = Campaign(planner, archive, Samplers(system), Interpolants(), silent).run()
        rounds = [(store.sampled_time(n), store.outcome(n)) for n in range(result.rounds)]
    return result, [(time, outcome) for time, outcome in rounds if outcome]
