"""What like transitions gain from being fitted together, where the true yields are known.

The synthetic assembly model is sampled far too thinly for its size. It is fitted with its states'
coordinates as labels, with names as labels, and with no trend.
"""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from assembly import NODES, Assembly
from measure import row

from distopt.control.equations import forward
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.estimators import CountsEstimator
from distopt.interpolation import traits
from distopt.interpolation.domain import Domain
from distopt.interpolation.feasible import feasibility_set
from distopt.markov.labels import select
from distopt.markov.trajectories import Trajectories

MODEL, SEEDS, INTERVALS = Assembly(), 5, 256
DOMAIN = feasibility_set(NODES, Domain(("x", "y"), np.zeros(2), np.ones(2), np.ones(2)), 0.4)
NUMBERS = tuple((i,) for i in range(len(MODEL.arrivals)))
TARGET, START = select(NUMBERS, [MODEL.target], {}), np.eye(1, len(NUMBERS))[0]


def true_yield(holds):
    probabilities, allowed = START, MODEL.arrivals >= 0
    for point in holds:
        steps = np.diff(MODEL.thresholds(point), prepend=0)
        for _ in range(INTERVALS // len(holds)):
            flows = (probabilities[:, None] * steps)[allowed]
            probabilities = np.bincount(MODEL.arrivals[allowed], flows, len(START))
    return probabilities @ TARGET


def predicted_yields(local, labels, protocols):
    model = CountsEstimator().interpolate(replace(local, states=labels), DOMAIN)
    values = (np.repeat(holds, INTERVALS // len(holds), axis=0) for holds in protocols)
    return [forward(model, START, each)[-1] @ TARGET for each in values]


def counted(replicas, seed):
    starts = np.zeros(replicas, int)
    walks = (MODEL.trajectories(x, starts, INTERVALS + 1, (seed, k)) for k, x in enumerate(NODES))
    samples = [Sample(k, Trajectories(NUMBERS, frames), True) for k, frames in enumerate(walks)]
    return Dataset.of(samples, NODES, 1.0).count(1)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    protocols = [*NODES[:, None], *NODES[rng.integers(len(NODES), size=(len(NODES), 2))]]
    truth = np.array([*map(true_yield, protocols)])
    labellings = tuple(map(tuple, MODEL.coordinates.tolist())), tuple(map(str, NUMBERS))
    print(f"The true yields have a standard deviation of {truth.std():.3f}. RMS errors:")
    print("| Trajectories | Coordinates | Names | No trend |\n|---|---|---|---|")
    for replicas in (2, 8, 32, 128):
        locals_ = [counted(replicas, seed) for seed in range(SEEDS)]
        errors = [
            [predicted_yields(local, labels, protocols) - truth for local in locals_]
            for labels in labellings
        ]
        with patch.object(traits, "_FEWEST_MOVES", np.inf):
            errors.append([predicted_yields(each, NUMBERS, protocols) - truth for each in locals_])
        spreads = np.sqrt(np.square(errors).mean(axis=(1, 2)))
        row(f"{replicas * len(NODES):,}", *(f"{each:.3f}" for each in spreads))
