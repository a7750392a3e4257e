"""The feasibility set of a box, which has the free shares as further coordinates.

Those shares follow from the protocol so far, so a protocol cannot be projected into the set. A
steep penalty keeps it there instead.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from distopt.arrays import Flags, Floats
from distopt.boxes.network import BoxModels, Network
from distopt.control.objective import Path, Score
from distopt.interpolation.feasible import FeasibilitySet

_FACTOR = 3.0  # by which a free share may differ from that of a node
_WEIGHT = 10.0
_THINNING = 5  # nodes that are kept along one reach
_TOLERANCE = 0.1  # of the reach, by which a path may be outside before it counts as that


@dataclass(frozen=True)
class Coverage:
    """An objective term that keeps a box's parameters and free shares near those that have data.

    A node reaches one cell in the parameters, and a fixed factor in the free shares. The term is
    minus the mean square of the distance beyond that, times a weight. `centres` are the nodes, in
    units of that reach.
    """

    domain: FeasibilitySet
    network: Network
    centres: Floats

    @classmethod
    def of(cls, local: BoxModels, domain: FeasibilitySet, network: Network) -> "Coverage":
        points = _in_reaches(domain, local.nodes, local.depletion)[local.listed :]
        cells = np.floor(points * _THINNING + 0.5000001)
        return cls(domain, network, points[np.unique(cells, axis=0, return_index=True)[1]])

    def __call__(self, path: Path) -> Score:
        excess, directions = self._excess(path)
        if not excess.any():
            return Score(0.0)
        domain = self.domain
        network = self.network
        count = int(self.domain.varying.sum())
        pulls = -2 * _WEIGHT * excess[:, None] * directions / len(excess)
        by_parameter = np.zeros(path.values.shape)
        by_probability = 0 * path.probabilities
        by_parameter[:, domain.varying] = pulls[:, :count] / (domain.longest_edge or 1)
        shares = np.exp(network.depletion(path.probabilities[:-1]))
        by_probability[:-1] = pulls[:, count:] / np.log(_FACTOR) / shares @ network.pools.T
        by_parameter /= domain.scale * domain.slopes(path.values)
        return Score(-_WEIGHT * float(np.mean(excess**2)), by_probability, by_parameter)

    def outside(self, path: Path) -> Flags:
        """A mask of the intervals whose parameters and free shares are too far from all data."""
        return self._excess(path)[0] > _TOLERANCE

    def _excess(self, path: Path) -> tuple[Floats, Floats]:
        """Each interval's distance beyond the reach of any node, and the gradient of that."""
        depletion = self.network.depletion(path.probabilities[:-1])
        points = _in_reaches(self.domain, path.values, depletion)
        count = self.domain.varying.sum()
        parts = slice(count), slice(count, None)
        gaps = np.array([cdist(points[:, part], self.centres[:, part]) for part in parts])
        nearest = gaps.max(axis=0).argmin(axis=1)
        own = gaps[:, np.arange(len(points)), nearest]
        decisive = (np.arange(points.shape[1]) >= count) == (own[1] > own[0])[:, None]
        directions = decisive * (points - self.centres[nearest]) / own.max(axis=0).clip(1)[:, None]
        return (own.max(axis=0) - 1 - 1e-9).clip(0), directions


def _in_reaches(domain: FeasibilitySet, points: Floats, depletion: Floats) -> Floats:
    scaled = domain.whole.scaled(points) / (domain.longest_edge or 1)
    return np.hstack([scaled, depletion / np.log(_FACTOR)])
