"""Short runs from snapshots, in place of whole runs along a protocol where they teach far more."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.control.sensitivity import Adjoint
from distopt.estimation.sampled_fit import SampledFit
from distopt.planning.allocation import Run

# Runs from snapshots inherit whatever slow motion a state hides, and soon leave the state that they
# were meant for. So they are reckoned at several times their cost, and whole runs always remain.
_DISTRUST = 3.0
_MOST_SHARE = 0.7
_TIMES = 6  # stretches of the protocol that runs start in


@dataclass(frozen=True)
class Restarts:
    """Plans short runs from snapshots, to make the predicted yield of one protocol more precise.

    The runs last `run_lags` lags and start in the `usable` states. `adjoint` holds the protocol,
    with its populations and expected final yields.
    """

    fit: SampledFit
    adjoint: Adjoint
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
        flows = self.adjoint.path.probabilities[:-1]
        spreads = self._spreads
        helped = (flows * spreads**2)[:, self.usable]
        others = (flows * spreads**2)[:, ~self.usable]
        if not helped.any():
            return 0.0
        least = (flows * spreads)[:, self.usable].sum() ** 2 / len(flows) + others.sum()
        return float(np.clip(1 - _DISTRUST * least / (helped.sum() + others.sum()), 0, _MOST_SHARE))

    def runs(self, whole_runs: int, values: Floats) -> list[Run]:
        """Short runs under stretches of `values`, which together cost so many whole runs."""
        count = whole_runs * len(values) // self.run_lags
        states = self.fit.model.states
        if not count:
            return []
        totals = np.cumsum(self.adjoint.path.probabilities[:-1] * self._spreads * self.usable)
        draws = np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])
        runs = []
        for part in np.array_split(draws, min(_TIMES, count)):
            times, starts = np.divmod(part, len(states))
            rows = np.minimum(times[len(times) // 2] + np.arange(self.run_lags), len(values) - 1)
            labels = [states[i] for i in starts.tolist()]
            runs.append(Run(values[rows], len(part), starts=labels, after=self.adjoint.path.values))
        return runs

    @cached_property
    def _spreads(self) -> Floats:
        """The standard deviation of the expected final yield one lag after each time and state."""
        adjoint = self.adjoint
        nowhere = np.zeros(len(self.usable))
        squares = [
            self.fit.approximate_model.matrices(point).backward(nowhere, later**2)[0]
            for point, later in zip(adjoint.path.values, adjoint.values[1:], strict=True)
        ]
        unseen = adjoint.stakes**2 / (self.fit.visits_near(adjoint.path.values) + 1)
        return np.sqrt((np.array(squares) - adjoint.values[:-1] ** 2).clip(0) + unseen)
