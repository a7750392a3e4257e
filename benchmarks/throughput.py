"""What Ray and the store cost the samplers."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from measure import compare, race

import distopt
from distopt.actors.aggregator import aggregator
from distopt.api.sources import connected, simulating
from distopt.config import build
from distopt.planning.scheduler import Scheduler
from distopt.sampling.simulator import silent
from distopt.store.packs import Numbered
from distopt.store.run import RunStore
from distopt.systems.jobs import Job, run_job


def sampling(_):
    """Sixteen batches of the demo, on HOOMD. The bare processes label and store nothing."""
    nodes = {"at": {"E_RB": [3, 5, 7, 9], "E_BB": [8, 10, 12, 14]}}
    changes = {f"parameters.{name}.initial": None for name in nodes["at"]}
    config = distopt.load_config(
        "chain", changes | {"system.engine": "hoomd", "sampling.nodes": [nodes]}
    )
    system = build.system(config)
    scheduler, names = Scheduler(config, system), iter(range(99))
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(len(os.sched_getaffinity(0)), get_context("spawn")) as bare,
        connected(config, None),
    ):
        store = RunStore.create(
            Path(folder, "store.zarr"), config.to_dict(), scheduler.lengths.frame_time
        )
        plan = scheduler.first()
        jobs = [_job(request) for request in plan.requests]

        def renamed():
            number = next(names)
            requests = [replace(r, name=f"{r.name}x{number}") for r in plan.requests]
            return replace(plan, requests=requests)

        with simulating(config, system, store, silent) as simulator:
            times = race(
                lambda: list(bare.map(partial(_advance, system), jobs)),
                lambda: simulator.run([renamed()], ""),
                turns=10,
            )
    compare("Sampling through Ray and the store", *times)


def _job(request):
    segment = request.segment(0, list(range(request.schedule.shape[1])))
    return Job(request.replicas, None, segment, refresh=True, snapshots=request.snapshots)


def _advance(system, job):
    for _ in system.advance(
        system.initial(job.count, job.segment.stream.generator(1)), job.segment
    ):
        pass


def limits(_):
    print()
    command = [Path(sys.executable).with_name("distopt"), "--help"]
    took = np.median(race(lambda: subprocess.run(command, check=True, capture_output=True)))
    print(f"`distopt --help` takes {took:.2f} s.")
    config = distopt.load_config("chain", {"system.engine": "builtin"})
    system = build.system(config)
    scheduler = Scheduler(config, system)
    with tempfile.TemporaryDirectory() as folder, connected(config, None):
        store = RunStore.create(
            Path(folder, "store.zarr"), config.to_dict(), scheduler.lengths.frame_time
        )
        small = run_job(system, _job(scheduler.first().requests[0]))
        large = replace(small, saved=np.random.default_rng(0).random((100, 5000)))
        with aggregator(store.path, in_ray=True) as writer:
            for name, segment in (("the demo's size", small), ("4 MB of snapshots", large)):
                took = np.median(race(partial(_write, writer, segment, iter(range(10**6)))))
                print(f"The aggregator takes {50 / took:.0f} segments a second of {name}.")


def _write(writer, segment, numbers):
    for _ in range(50):
        numbered = Numbered(f"batches/{len(segment.saved)}", next(numbers), segment)
        writer.post(RunStore.write_segments, [numbered])
    writer.flush()


def importing(_):
    """With DISTOPT_BASELINE, the folder of another version, the two take turns."""
    with tempfile.TemporaryDirectory() as folder:
        table, rng = Path(folder, "frames.csv"), np.random.default_rng(0)
        with table.open("w") as file:
            file.write("trajectory,time,state,x,y\n")
            for n in range(10_000):
                states, point = rng.integers(3, size=1000).cumsum().tolist(), f"{n % 5 / 4},{n % 7}"
                file.writelines(f"run-{n},{t / 10},s{s},{point}\n" for t, s in enumerate(states))
        baseline = os.environ.get("DISTOPT_BASELINE")
        homes = [*filter(None, [baseline]), Path(distopt.__file__).parent.parent]
        turns = [[_import(table, home) for home in homes] for _ in range(4)][
            1:
        ]  # the first compiles
    for home, (took, gigabytes) in zip(homes, np.median(turns, axis=0), strict=True):
        print(f"Importing ten million rows with {home} takes {took:.1f} s and {gigabytes:.2f} GB.")


IMPORT = """
import resource, sys, tempfile, time
from distopt import import_data
with tempfile.TemporaryDirectory() as folder:
    began = time.perf_counter()
    import_data(sys.argv[1], folder + "/run", lag=0.5)
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def _import(table, home):
    command = [sys.executable, "-c", IMPORT, table]
    return [*map(float, subprocess.check_output(command, cwd=home).split())]
