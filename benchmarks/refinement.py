"""How often refinement splits a state that is Markov, and one that hides two."""

import numpy as np

import distopt
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.refinement import states_to_refine
from distopt.systems.base import Segment, Stream
from distopt.systems.jobs import Job, run_job
from distopt.systems.markov import MarkovSystem

SEEDS = 200


class Hiding(MarkovSystem):
    """From 0 through 1 to 2. States 1 and 2 each have two parts, which models do not see.

    x decides which part of 1 is entered. One leaves `contrast` times as fast as the other.
    """

    def __init__(self, contrast: float):
        def rates(values):
            matrix, slope = np.zeros((5, 5)), np.zeros((5, 5))
            slope[0, 1:3] = 0.3, -0.3
            matrix[0, 1:3] = 0.1 + 0.3 * values[0], 0.4 - 0.3 * values[0]
            matrix[1, 3], matrix[2, 4] = 0.01 * contrast, 0.01
            matrix[3, 0] = matrix[4, 0] = 0.01
            return matrix, [slope]

        labels = [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1)]
        super().__init__(distopt.RateModel(labels, ["x"], 1.0, rates, start={(0, 0): 1}))

    def coarsen(self, label):
        return label[:1]


def samples(system, seed, count=400):
    segments = [
        Segment(np.full((60, 1), x), 1.0, Stream(seed, "test", k)) for k, x in enumerate((0, 1))
    ]
    return [
        Sample(k, run_job(system, Job(count, None, s)).trajectories, True)
        for k, s in enumerate(segments)
    ]


def refined(system, seed, lag=1):
    coarse = {label: system.coarsen(label) for label in system.model.states}
    return states_to_refine(Dataset.of(samples(system, seed), np.eye(2), 1.0), coarse, lag)


if __name__ == "__main__":
    print(f"Of {SEEDS} seeds, each with 400 trajectories of 60 lags at two nodes")
    print("| Ratio of the hidden rates | The planted state is split | Another is |\n|---|---|---|")
    for contrast in (1, 2, 4, 8):
        found = [refined(Hiding(contrast), seed) for seed in range(SEEDS)]
        planted, other = sum((1,) in f for f in found), sum(bool(f - {(1,)}) for f in found)
        print(f"| {contrast} | {planted} | {other} |")
