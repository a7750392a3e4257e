"""The model of a box in which many clusters assemble, and use up the free subunits."""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.boxes.kinetics import Reactions
from distopt.boxes.network import Network
from distopt.boxes.one_subunit import Tracer
from distopt.boxes.replay import replay
from distopt.boxes.steps import FlatFit, advance, retreat
from distopt.control.problem import Beginnings
from distopt.errors import InputError
from distopt.interpolation.counts_model import CountsModel
from distopt.markov.matrices import Matrices

_FOR_EVER = 1e8  # lags
_SAME_LIMIT = 1e-2


@dataclass(frozen=True)
class BoxStep:
    """One lag of a box's model at fixed parameters.

    `point` has the parameters, scaled to the unit cube of the fit, and `stretch[j]` is its
    derivative by parameter j.
    """

    fit: FlatFit
    reactions: Reactions
    point: Floats
    stretch: Floats
    model: "BoxModel"

    def forward(self, before: Floats) -> Floats:
        return advance(self.fit, self.reactions, self.point, before)[0]

    def backward(self, before: Floats, later: Floats) -> tuple[Floats, Floats]:
        earlier, slopes, _ = retreat(self.fit, self.reactions, self.point, before, later)
        return earlier, self.stretch @ slopes

    def transitions(self, before: Floats) -> sparse.csr_array:
        """The transition probabilities of one subunit, in a box with these populations."""
        return self.model.tracer.transitions(self.events(before), before)

    def events(self, before: Floats) -> Floats:
        """How often each reaction happens per subunit in this lag, from populations `before`."""
        return advance(self.fit, self.reactions, self.point, before)[1]

    def effects(self, before: Floats, later: Floats) -> Floats:
        """The derivative of `later @ (the next populations)` by each reaction's log probability."""
        return retreat(self.fit, self.reactions, self.point, before, later)[2]


@dataclass
class BoxModel(CountsModel):
    """The kinetic model of a box of clusters, whose populations are shares of the subunits.

    Its reactions' probabilities are fitted over the parameters and the free shares, so a step is
    not linear in the populations. `merged_once` has the subunits that take part in each reaction,
    if that is a merge which the data show only once, and otherwise 0.
    """

    network: Network = field(kw_only=True)
    merged_once: Floats = field(kw_only=True)

    def matrices(self, values: Floats) -> Matrices:
        raise InputError(
            "This is the model of a box of clusters. Its rates depend on how many subunits are "
            "free, so the parameters alone give no transition matrix. Use `distopt.predict`."
        )

    def at(self, concentration: float) -> "BoxModel":
        return replace(self, network=self.network.at(concentration))

    def menu(self, points: Floats) -> None:
        return None

    def batched_steps(self, points: Floats) -> list[BoxStep]:
        unit, stretches = self._in_unit_box(points)
        arrays = self._flat_fit, self._reactions
        return [BoxStep(*arrays, *pair, self) for pair in zip(unit, stretches, strict=True)]

    def replay(
        self, starts: Beginnings, values: Floats, boxes: int, seed: int, subunits: int | None = None
    ) -> Floats:
        """Simulates the model at random in so many finite `boxes`, under the protocol `values`.

        It returns their mean populations, with shape (intervals + 1, states). By default, the boxes
        have as many `subunits` as those in the data.
        """
        network = self.network
        rng = np.random.default_rng(seed)
        picks = np.searchsorted(np.cumsum(starts.weights), (np.arange(boxes) + 0.5) / boxes)
        wanted = starts.populations[picks] * (subunits or network.subunits)
        masses = _whole_clusters(network, wanted, rng)
        points = self._in_unit_box(values)[0]
        return replay(self._flat_fit, self._reactions, points, masses, rng)

    def links(self) -> sparse.csr_array:
        """A sparse matrix of which states can turn into which.

        Growth counts as a link from the smaller cluster, not from the free subunits.
        """
        size = len(self.states)
        rows = self._rows
        seen = (self.indices < size) & (np.exp(self.entries.levels) > 0)
        sources = self.network.reactants[rows[seen], 0]
        return sparse.csr_array((np.ones(len(sources)), (sources, self.indices[seen])), (size,) * 2)

    def events(self, values: Floats, populations: Floats) -> Floats:
        """How often each reaction happens per subunit, with shape (intervals, reactions)."""
        steps = zip(self.batched_steps(values), populations.copy(), strict=False)
        return np.array([step.events(before) for step, before in steps])

    def long_time_limit(self, point: Floats, start: Floats) -> tuple[Floats, bool]:
        """The long-time populations at `point`, and whether a uniform start gives them too."""
        from scipy.integrate import solve_ivp  # slow to import, and every worker loads this module

        (step,) = self.batched_steps(point[None])

        def rates(_: float, populations: Floats) -> Floats:
            return step.forward(own := populations.clip(0)) - own

        limit, other = (
            solve_ivp(rates, (0, _FOR_EVER), each, "LSODA", [_FOR_EVER], atol=1e-9).y[:, -1].clip(0)
            for each in (start, np.full(len(start), 1 / len(start)))
        )
        return limit / limit.sum(), bool(abs(limit - other).max() < _SAME_LIMIT)

    @cached_property
    def tracer(self) -> Tracer:
        return Tracer.of(self.network, self._reactions)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the cached arrays for compiled code, which would arrive read-only."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _in_unit_box(self, points: Floats) -> tuple[Floats, Floats]:
        scaled, stretches = self._chart(points)
        corner, sides = (
            own[: scaled.shape[1]] for own in (self.entries.corner, self.entries.sides)
        )
        return np.ascontiguousarray((scaled - corner) / sides), stretches / sides

    @property
    def _rows(self) -> Integers:
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    @cached_property
    def _flat_fit(self) -> FlatFit:
        return FlatFit.of(self.entries, self.network)

    @cached_property
    def _reactions(self) -> Reactions:
        return Reactions.of(self.network, self.indptr, self.indices)


def _whole_clusters(network: Network, masses: Floats, rng: np.random.Generator) -> Floats:
    """Rounds `masses`, the subunits by box and state, at random to whole numbers of clusters.

    A number is rounded up only if the box has the subunits for it. The rest become free subunits.
    """
    wanted = (masses / network.sizes * (network.sizes > 1)).round(6)
    numbers = np.floor(wanted)
    spare = masses[:, network.free] + (wanted - numbers) @ network.contents
    for state in rng.permutation(np.flatnonzero((wanted > numbers).any(axis=0))):
        up = rng.random(len(masses)) < (wanted - numbers)[:, state]
        up &= (spare >= network.contents[state] - 1e-4).all(axis=1)
        numbers[up, state] += 1
        spare[up] -= network.contents[state]
    whole: Floats = (numbers * network.sizes).astype(float)
    whole[:, network.free] = spare.round(4).clip(0)
    return whole
