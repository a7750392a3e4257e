"""Campaigns on the reference box against its true yields, and what labelling a large box costs.

python benchmarks/boxes.py campaigns plain|merging|agitated [SEEDS]
python benchmarks/boxes.py intervals
python benchmarks/boxes.py labels
"""

import sys
import tempfile
import time

import numpy as np
from reference_box import FULL, Box, config

import distopt
from distopt.config import build
from distopt.estimation.proportions import effective_size, wilson
from distopt.systems.base import Segment, Stream

TRUE_BOXES = 1000


def campaigns(variant, seeds="10"):
    """Each campaign spends all of its 56 boxes, since the precision asked for is out of reach."""
    options = {} if variant == "plain" else {variant: True}
    box, rows = Box(**options), []
    print(f"best known {box.yields(box.best_protocol(), 2 * TRUE_BOXES).mean():.3f}")
    quiet = {"resources.ray": False, "report": False, "sampling.precision": 0.005}
    print("seed  true  predicted  covered  infinite: true  predicted  constant: true  predicted")
    for seed in range(int(seeds)):
        with tempfile.TemporaryDirectory() as folder:
            result = distopt.run(config(seed=seed, **options), folder, overrides=quiet)
        values, predicted = result.protocol.values, result.predicted
        true = box.yields(values, TRUE_BOXES, seed).mean()
        constant = [[*result.constant.parameters.values()]]
        rows.append(
            [
                *(true, predicted.value, predicted.low <= true <= predicted.high),
                *(box.infinite_yield(values), predicted.infinite_box),
                *(box.yields(constant, TRUE_BOXES, seed).mean(), result.constant.predicted.value),
            ]
        )
        print(seed, *(f"{value:.3f}" for value in rows[-1]), flush=True)
    print("mean", *(f"{value:.3f}" for value in np.mean(rows, axis=0)))
    print(f"mean absolute error {np.mean([abs(row[1] - row[0]) for row in rows]):.3f}")


def intervals():
    """How often the interval from 8 boxes holds the mean of 8,000."""
    box = Box()
    protocols = {"best": box.best_protocol(1), "constant": [[6.5]], "starving": [[9.0]]}
    for name, values in (protocols | {"rare": [[5.2]]}).items():
        shares = box.yields(values, 8000).reshape(8, -1)
        low, high = wilson(shares.mean(axis=0), 8 * effective_size(shares, FULL / box.subunits))
        covered = np.mean((low <= shares.mean()) & (shares.mean() <= high))
        print(
            f"{name}: {shares.mean():.3f}, covered {covered:.1%}, width {np.mean(high - low):.3f}"
        )


def labels():
    """The bond rule against the simulation of one frame of the rings, at the shipped density."""
    for discs in (1_000, 10_000, 100_000):
        larger = {"system.discs": discs, "system.box": (10 * discs) ** 0.5}
        settings = distopt.load_config("rings", larger)
        system, frames = build.system(settings), 10_000 // discs + 2
        segment = Segment(np.full((frames, 1), 5.5), settings.sampling.frame_time, Stream(0, "box"))
        moments, labelling = [], []
        for replicas in system.advance(system.initial(1, np.random.default_rng(0)), segment):
            moments.append(time.perf_counter())
            system.label(replicas)
            labelling.append(time.perf_counter() - moments[-1])
        simulating = np.median(np.diff(moments) - labelling[:-1])
        print(
            f"{discs:,} discs: {1e6 * np.median(labelling) / discs:.2f} µs each, "
            f"{np.median(labelling) / simulating:.2%} of the simulation"
        )


if __name__ == "__main__":
    {"campaigns": campaigns, "intervals": intervals, "labels": labels}[sys.argv[1]](*sys.argv[2:])
