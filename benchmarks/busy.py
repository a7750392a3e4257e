"""How busy a campaign keeps many samplers, what that costs, and how many one driver can feed.

python benchmarks/busy.py share [OVERLAP...]
python benchmarks/busy.py cost [OVERLAP...]
python benchmarks/busy.py driver
"""

import sys
import tempfile
import time
from pathlib import Path

import known
import numpy as np

import distopt
from distopt.api.sources import connected, simulating
from distopt.planning.scheduler import Scheduler
from distopt.sampling.simulator import silent
from distopt.store.run import RunStore
from distopt.systems.markov import MarkovSystem

SAMPLERS, SECONDS = 16, 0.03  # for each unit of simulated time
OVERLAPS = 0, 0.3, 0.4
QUIET = {"verification.replicas": 0, "report": False}


class Sleeping(MarkovSystem):
    """One batch takes up to four times as long as another. It notes in a `file` when it worked."""

    def __init__(self, seconds, file):
        super().__init__(known.model("anneal"))
        self._seconds, self._file = seconds, str(file)

    def advance(self, replicas, segment):
        began, factor = time.time(), segment.stream.generator(9).uniform(0.4, 1.6)
        simulated = len(replicas) * len(segment.schedule) * segment.frame_time
        time.sleep(self._seconds * factor * simulated)
        yield from super().advance(replicas, segment)
        with open(self._file, "a") as file:
            file.write(f"{began} {time.time()}\n")


def share(*overlaps):
    """From the start of the first segment to the end of the last."""
    for overlap in map(float, overlaps or OVERLAPS):
        with tempfile.TemporaryDirectory() as folder:
            busy, thinking, rounds, seconds = _campaign(Path(folder), overlap)
        print(
            f"overlap {overlap:g}: {rounds} rounds in {seconds:.0f} s, of which the optimizer took "
            f"{thinking:.0%}. The samplers were busy {busy:.1%} of the time.",
            flush=True,
        )


def _campaign(folder, overlap):
    stages = []

    def progress(stage, done, total):
        """Holds up the optimizer for a quarter of the time that its round's sampling needs."""
        if not stages or stages[-1][0] != stage:
            stages.append((stage, time.time()))
            if stage.endswith("optimizing"):
                planned = RunStore(folder / "run/store.zarr").plans()[-1].time
                time.sleep(planned * SECONDS / SAMPLERS / 4)

    changes = {"system": Sleeping(SECONDS, folder / "times"), "sampling.overlap": overlap}
    changes |= {"sampling.trajectories": 48, "sampling.batch": 2, "budget.rounds": 5}
    changes |= {"resources": {"cpus": SAMPLERS, "interpolants": 1}}
    result = distopt.run(
        known.config("anneal"), folder / "run", overrides=QUIET | changes, progress=progress
    )
    worked = np.loadtxt(folder / "times")
    first, last = worked.min(), worked.max()
    lengths = np.diff(np.clip([began for _, began in stages] + [last], first, last))
    thinking = lengths[[not stage.endswith("sampling") for stage, _ in stages]].sum()
    busy = np.diff(worked).sum() / SAMPLERS
    return busy / (last - first), thinking / (last - first), result.rounds, last - first


def cost(*overlaps):
    """Whole campaigns on a Markov system, with ten seeds each."""
    for overlap in map(float, overlaps or OVERLAPS[:2]):
        rows = []
        for seed in range(1, 11):
            changes = {"seed": seed, "sampling.overlap": overlap, "sampling.batch": 16}
            with tempfile.TemporaryDirectory() as folder:
                settings = QUIET | changes | {"resources.ray": False}
                result = distopt.run(known.config("anneal"), folder, overrides=settings)
            true = known.true_yield("anneal", result.protocol.values)
            rows.append((result.sampled_time / known.DURATION, result.rounds, true))
        (spent, rounds, true), errors = np.mean(rows, axis=0), np.std(rows, axis=0, ddof=1)
        print(
            f"overlap {overlap:g}: {spent:,.0f} ± {errors[0] / 10**0.5:.0f} trajectories in "
            f"{rounds:.1f} rounds, true yield {true:.3f}",
            flush=True,
        )


def driver():
    """Segments that take no time, through Ray and the store."""
    changes = {"sampling.trajectories": 256, "sampling.batch": 1, "resources.cpus": SAMPLERS}
    with tempfile.TemporaryDirectory() as folder:
        system = Sleeping(0, Path(folder, "times"))
        config = distopt.load_config(known.config("anneal"), changes | {"system": system})
        scheduler = Scheduler(config, system)
        store = RunStore.create(
            Path(folder, "store.zarr"), config.to_dict(), scheduler.lengths.frame_time
        )
        with connected(config, None), simulating(config, system, store, silent) as simulator:
            began = time.process_time()
            simulator.run([scheduler.first()], "")
            own, ended = time.process_time() - began, time.time()
        worked = np.loadtxt(Path(folder, "times"))
    print(
        f"{len(worked) / (ended - worked.min()):.0f} segments a second, and "
        f"{1000 * own / len(worked):.1f} ms of the driver's processor for each."
    )


if __name__ == "__main__":
    {"share": share, "cost": cost, "driver": driver}[sys.argv[1]](*sys.argv[2:])
