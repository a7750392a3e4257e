"""How little is known of a state, at parameters where it has hardly been seen.

A fit extends each row to all parameters, also where no run was ever in that state. Anything may
happen to it there, so the search counts some of its probability as lost in each lag.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from distopt.arrays import Floats
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.local import LocalModels

_HAZARD = 0.1  # the share that is lost in one lag from a state that was never seen nearby
_CENTRES_PER_CELL = 3


@dataclass(frozen=True)
class Ignorance:
    """A penalty that keeps protocols away from where the data have hardly seen a state.

    In each lag, a share of a state's probability counts as lost, which falls with its `visits`
    (states, centres) at nearby `centres` in parameter space. A visit counts fully within about half
    a cell of its centre, and hardly at all a cell away. `reach` is that length in scaled units, and
    the centres are in units of it.
    """

    domain: FeasibilitySet
    reach: float
    centres: Floats
    visits: sparse.csr_array

    @classmethod
    def of(cls, local: LocalModels, domain: FeasibilitySet) -> "Ignorance":
        domain = domain.whole
        nodes = domain.scaled(local.nodes)
        dimension = max(nodes.shape[1], 1)
        cell = domain.longest_edge / np.sqrt(dimension) or 1.0
        places = np.floor(nodes / cell * _CENTRES_PER_CELL + 0.5000001)
        group = np.unique(places, axis=0, return_inverse=True)[1]
        members = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
        # With more parameters, runs near a protocol are farther from it.
        reach = cell * np.sqrt(0.12 + 0.24 * dimension)
        centres = members.T @ nodes / members.sum(axis=0)[:, None] / reach
        return cls(domain, reach, centres, local.visits[: len(local.states)] @ members)

    def visits_near(self, points: Floats) -> Floats:
        """The independent visits of each state near each point, with shape (points, states)."""
        return (self.visits @ np.exp(-(self._squares(points) ** 2))).T

    def hazards(self, points: Floats) -> Floats:
        """The share of each state's probability that counts as lost in a lag, for lack of data.

        The result has shape (points, states), for these `points` in parameter space.
        """
        return _HAZARD / (1 + self.visits_near(points)) ** 2

    def gradient(self, points: Floats, stakes: Floats) -> Floats:
        """The gradient of `−Σ stakes × hazards(points)` with respect to the parameter `points`.

        `stakes` (points, states) weights the share of each state that is lost for lack of data.
        """
        domain = self.domain
        squares = self._squares(points)
        kernel = np.exp(-(squares**2))
        by_visits = 2 * _HAZARD * stakes.T / (1 + self.visits @ kernel) ** 3
        pulls = 4 * (self.visits.T @ by_visits) * kernel * squares
        towards = pulls.T @ self.centres - pulls.sum(axis=0)[:, None] * self._places(points)
        gradient = np.zeros(points.shape)
        gradient[:, domain.varying] = towards / self.reach
        return gradient / (domain.scale * domain.slopes(points))

    def _places(self, points: Floats) -> Floats:
        return self.domain.scaled(points) / self.reach

    def _squares(self, points: Floats) -> Floats:
        """Squared distances with shape (centres, points), cut off where the kernel has vanished."""
        return cdist(self.centres, self._places(points), "sqeuclidean").clip(max=6)
