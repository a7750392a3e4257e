"""A synthetic assembly model of the paper's size, and trajectories of it as a run.

A state is a shell's size, its number of defects and its shape. In one lag each can change by a few
steps, the longer ones ever more rarely. A strong drive x gets over the nucleation barrier but locks
in defects, which heal where x and y are weak. Each transition also has a random factor of its own.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numba import njit

import distopt

SIZES, DEFECTS = 83, 23
STEPS = np.array(list(product(range(-4, 5), range(-3, 4), range(-1, 2))))
# Those of the paper's capsids, on the unit square: a grid without its weak corner.
NODES = np.array([(x / 6, y / 4) for x in range(7) for y in range(5) if x + y > 2 and x + y < 10])
FRAMES, RESTART_LAGS = 7_500_000, 16
SHAPE_RANGE = (1.01, 22)


@dataclass(frozen=True)
class Assembly:
    """Three shapes give 5,727 states."""

    shapes: int = 3

    @cached_property
    def coordinates(self):
        return np.array(list(product(range(SIZES), range(DEFECTS), range(self.shapes))))

    @cached_property
    def arrivals(self):
        """Where each of STEPS leads from each state, or −1."""
        ends, limits = self.coordinates[:, None] + STEPS, (SIZES, DEFECTS, self.shapes)
        inside = ((ends >= 0) & (ends < limits)).all(axis=2)
        return np.where(inside, np.ravel_multi_index(ends.T, limits, mode="clip").T, -1)

    @property
    def target(self):
        """Whole shells with up to two defects."""
        first = (SIZES - 1) * DEFECTS * self.shapes
        return f"{first}..{first + 3 * self.shapes - 1}"

    def thresholds(self, point):
        """The cumulative probabilities of STEPS from each state."""
        x, y, *others = point
        size = self.coordinates[:, :1] / (SIZES - 1)
        growth = 0.6 + 0.5 * x + 0.2 * y - (1.9 - 0.9 * x) * np.exp(-size / 0.08) + size**20
        damage = 1.5 * x + 0.4 * y - 1.15 + 0.2 * sum(others)
        stiffness = 0.43 + 0.8 * size**6 * (0.3 + x + y)
        logarithms = growth * STEPS[:, 0] + damage * STEPS[:, 1]
        logarithms -= stiffness * (abs(STEPS) @ [1.6, 1.9, 1.6]) + 1.0 * STEPS.any(axis=1)
        logarithms += np.random.default_rng(0).normal(0, 0.7, logarithms.shape)
        totals = np.cumsum(np.exp(logarithms) * (self.arrivals >= 0), axis=1)
        return totals / totals[:, -1:]

    def trajectories(self, point, starts, frames, seed, activity=1.0):
        """With an `activity` below 1, only that share of the frames brings a jump."""
        lots = np.random.default_rng(seed).random((len(starts), frames)) / activity
        return _walk(self.thresholds(point), self.arrivals, starts, lots)

    def samples(self, nodes=NODES, frames=FRAMES):
        """Pairs of a node's number and trajectories. Most frames are in short restarts."""
        rng, share = np.random.default_rng(1), frames // len(nodes)
        for k, point in enumerate(nodes):
            whole = np.zeros(share // 3 // 257, int)
            short = rng.integers(len(self.arrivals), size=share * 2 // 3 // (RESTART_LAGS + 1))
            yield k, self.trajectories(point, whole, 257, 2 * k)
            yield k, self.trajectories(point, short, RESTART_LAGS + 1, 2 * k + 1)

    def write_run(self, folder):
        """With about the paper's smoothing, and the shapes that are all usable on these nodes."""
        data = [(dict(zip("xy", NODES[k].tolist(), strict=True)), f) for k, f in self.samples()]
        goal = {"start": "0", "target": self.target, "duration": 256}
        settings = {"optimizer.smoothing": 1.5e-3, "model.shape_range": SHAPE_RANGE}
        return distopt.import_data(data, folder, lag=1, frame_time=1, overrides=settings, **goal)


@njit
def _walk(thresholds, arrivals, starts, lots):
    paths = np.empty(lots.shape, np.int32)
    for i, state in enumerate(starts):
        for n, lot in enumerate(lots[i]):
            paths[i, n] = state
            if lot < 1:
                state = arrivals[state, np.searchsorted(thresholds[state], lot, side="right")]
    return paths
