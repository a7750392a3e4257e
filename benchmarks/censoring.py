"""The error of a yield when frames go missing, on random networks with a known answer."""

import numpy as np
from measure import row

from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.missing_frames import completed
from distopt.markov.trajectories import Trajectories

NETWORKS, FRAMES, LAG = 200, 100, 5
TARGET, TRAP = 1, 2


def network(rng):
    """The start is state 0. The target and the trap are never left."""
    size = rng.integers(4, 9)
    step = rng.lognormal(-4.5, 1, (size, size))
    step[[TARGET, TRAP]] = 0
    np.fill_diagonal(step, 0)
    return step + np.diag(1 - step.sum(axis=1))


def stopped(paths, rng):
    every = rng.integers(1, 12)
    arrived = paths[:, ::every] == TARGET
    return paths, np.where(arrived.any(axis=1), every * arrived.argmax(axis=1), FRAMES)


def at_random(paths, rng):
    return np.where(rng.random(paths.shape) < rng.uniform(0, 0.05), -1, paths), FRAMES


WAYS = {
    "Nothing": lambda paths, rng: (paths, FRAMES),
    "Runs end at random": lambda paths, rng: (paths, rng.integers(20, FRAMES + 1, len(paths))),
    "Frames are unassigned at random": at_random,
    "Runs stop at a check after the target": stopped,
    "The trap has no label": lambda paths, rng: (np.where(paths == TRAP, -1, paths), FRAMES),
    "The last two together": lambda paths, rng: stopped(np.where(paths == TRAP, -1, paths), rng),
}


def predicted(samples):
    data = Dataset.of(samples, np.zeros((1, 1)), 1.0)
    tally, counts = data.count(LAG).tally, 1e-9 * np.eye(len(data.states))
    np.add.at(counts, tuple(tally.entries[:, :2].T), tally.amounts[:, 0])
    step = counts / counts.sum(axis=1, keepdims=True)
    first, last = map(data.states.index, [(0,), (TARGET,)])
    return np.linalg.matrix_power(step, FRAMES // LAG)[first, last]


if __name__ == "__main__":
    row("Missing", "Runs", "Filled in", "Mean error", "Its rms", "Mean error if not filled in")
    row(*["---"] * 6)
    for name, spoil in WAYS.items():
        for count in 30, 1000:
            rng, found = np.random.default_rng(count), []
            for step in (network(rng) for _ in range(NETWORKS)):
                paths, limits = np.zeros((count, FRAMES + 1), int), step.cumsum(axis=1)[:, :-1]
                for t in range(FRAMES):
                    paths[:, t + 1] = (rng.random((count, 1)) > limits[paths[:, t]]).sum(axis=1)
                paths, ends = spoil(paths, rng)
                ends = np.broadcast_to(ends, count)
                paths[np.arange(FRAMES + 1) > ends[:, None]] = -1
                labelled = Trajectories(tuple((n,) for n in range(len(step))), paths)
                samples = [Sample(0, labelled, True, ends=ends)]
                (whole, notes), exact = completed(samples), np.linalg.matrix_power(step, FRAMES)
                errors = np.array([predicted(whole), predicted(samples)]) - exact[0, TARGET]
                found.append([bool(notes), *errors])
            filled, error, plain = np.transpose(found)
            figures = error.mean(), np.sqrt((error**2).mean()), plain.mean()
            row(name, count, f"{filled.mean():.0%}", *(f"{each:.3f}" for each in figures))
