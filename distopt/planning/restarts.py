"""Short runs from snapshots, in place of whole runs along a protocol where they teach far more."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.control.sensitivity import Adjoint
from distopt.estimation.fit import SampledFit
from distopt.planning.allocation import Run

# Runs from snapshots inherit whatever slow motion a state hides, and soon leave the state that they
# were meant for. So they are reckoned at several times their cost, and whole runs always remain.
_DISTRUST, _MOST_SHARE = 3.0, 0.7
_TIMES = 6  # stretches of the protocol that runs start in


@dataclass(frozen=True)
class Restarts:
    """For the protocol that was `found`. `usable` states have snapshots. Runs last `run_lags`."""

    fit: SampledFit
    found: Adjoint
    usable: Flags
    run_lags: int

    @cached_property
    def share(self) -> float:
        """How much of the simulation along the protocol had better be short runs.

        Whole runs visit the states by their probabilities. The yield's variance would be least if
        that were weighted by the spread of the final yields that follow (Neyman's allocation).
        """
        if not self.usable.any():
            return 0.0
        flows, spreads = self.found.path.probabilities[:-1], self._spreads
        helped, others = (flows * spreads**2)[:, self.usable], (flows * spreads**2)[:, ~self.usable]
        if not helped.any():
            return 0.0
        least = (flows * spreads)[:, self.usable].sum() ** 2 / len(flows) + others.sum()
        return float(np.clip(1 - _DISTRUST * least / (helped.sum() + others.sum()), 0, _MOST_SHARE))

    def runs(self, whole_runs: int, values: Floats) -> list[Run]:
        """For the cost of so many whole runs, under stretches of `values`."""
        count, states = whole_runs * len(values) // self.run_lags, self.fit.model.states
        if not count:
            return []
        worth = np.cumsum(self.found.path.probabilities[:-1] * self._spreads * self.usable)
        draws = np.searchsorted(worth, (np.arange(count) + 0.5) / count * worth[-1])
        runs = []
        for part in np.array_split(draws, min(_TIMES, count)):
            times, starts = np.divmod(part, len(states))
            rows = np.minimum(times[len(times) // 2] + np.arange(self.run_lags), len(values) - 1)
            wanted = Counter(states[i] for i in starts.tolist())
            runs.append(Run(values[rows], len(part), wanted, self.found.path.values))
        return runs

    @cached_property
    def _spreads(self) -> Floats:
        """The standard deviation of the expected final yield one lag after each time and state."""
        found, nowhere = self.found, np.zeros(len(self.usable))
        squares = [
            self.fit.approximate_model.matrices(point).backward(nowhere, later**2)[0]
            for point, later in zip(found.path.values, found.values[1:], strict=True)
        ]
        unseen = found.stakes**2 / (self.fit.visits_near(found.path.values) + 1)
        return np.sqrt((np.array(squares) - found.values[:-1] ** 2).clip(0) + unseen)
