"""A box of subunits that grow into 12-mers, by rate equations whose yields can be had exactly.

With x[n] the n-mers for each subunit, clusters of i and j subunits join at the net rate

    k[i, j] * (x[i] * x[j] - exp(G[i + j] - G[i] - G[j]) * x[i + j])

Each added subunit raises the free energy G by 6, less the bond strength g times its contacts.
Nucleation is slow and needs a strong bond, at which the growing clusters then starve each other.
"""

import numpy as np
from numba import njit
from scipy.optimize import minimize

import distopt

FULL, DURATION = 12, 60.0
CONTACTS = np.array([1, 1, 1, 1, 3, 3, 3, 3, 3, 3, 5.0])


class Box(distopt.System):
    """A replica lists each subunit's cluster.

    With `merging`, two oligomers join as fast as one takes up a subunit. With `agitated`, a second
    parameter h from 0 to 1 makes all reactions 0.5 + h times as fast, but weakens the last step.
    The `concentration` scales the rates of joining.
    """

    def __init__(
        self,
        subunits: int = 600,
        merging: bool = False,
        agitated: bool = False,
        concentration: float = 1.0,
    ):
        self.concentration = concentration
        self.subunits, self.parameters = subunits, ("g", "h") if agitated else ("g",)
        smaller = range(1, FULL // 2 + 1) if merging else [1]
        self._pairs = np.array([(i, j) for i in smaller for j in range(i, FULL + 1 - i)])

    def initial(self, count, rng):
        return np.tile(np.arange(self.subunits, dtype=np.int32), (count, 1))

    def advance(self, replicas, segment):
        rng, replicas = segment.stream.generator(), replicas.copy()
        for joining, parting in zip(*self.rates(segment.schedule), strict=True):
            for row in replicas:
                _react(row, self._pairs, joining, parting, segment.frame_time, rng)
            yield replicas.copy()

    def label(self, replicas):
        return [distopt.Clusters(row) for row in replicas]

    def rates(self, values):
        """Of each pair's joining and parting, at each row of the parameters."""
        g, h = values[:, :1], values[:, 1:] if values.shape[1] > 1 else 0.0
        speed = 0.5 + h if values.shape[1] > 1 else 1.0
        steps = 6 - g * (CONTACTS - 3 * h * (np.arange(FULL - 1) == FULL - 2))
        energies, (i, j) = np.pad(np.cumsum(steps, axis=1), ((0, 0), (2, 0))), self._pairs.T
        joining = np.where(j == 1, 0.1, np.where(i == j, 0.5, 1.0)) * speed + 0 * g
        parting = joining * np.exp(energies[:, i + j] - energies[:, i] - energies[:, j])
        return self.concentration * joining, parting

    def infinite_yield(self, values):
        """Of a protocol whose rows each hold for an equal part of the duration."""
        return _integrate(self._pairs, *self.rates(np.asarray(values)))

    def yields(self, values, boxes, seed=0):
        """Those of so many boxes of the system's own size."""
        rng, rates = np.random.default_rng(seed), self.rates(np.asarray(values))
        found = []
        for row in self.initial(boxes, rng):
            for joining, parting in zip(*rates, strict=True):
                _react(row, self._pairs, joining, parting, DURATION / len(values), rng)
            found.append(np.mean(np.bincount(row)[row] == FULL))
        return np.array(found)

    def best_protocol(self, starts=6, intervals=20):
        """For an infinite box, from some random guesses."""
        bounds = np.array([(3, 9), (0, 1)][: len(self.parameters)])
        rng, found = np.random.default_rng(0), []
        for _ in range(starts):
            holds = np.sort(rng.uniform(*bounds.T, (4, len(bounds))), axis=0)[::-1]
            found.append(
                minimize(
                    lambda flat: -self.infinite_yield(flat.reshape(intervals, -1)),
                    np.repeat(holds, intervals // 4, axis=0).ravel(),
                    bounds=np.tile(bounds, (intervals, 1)),
                )
            )
        return min(found, key=lambda each: each.fun).x.reshape(intervals, -1)


def config(boxes=56, seed=0, **options):
    """A campaign on so many boxes."""
    parameters = {"g": {"bounds": [3, 9]}}
    if options.get("agitated"):
        parameters = {
            "g": {"bounds": [3, 9], "spacing": 2},
            "h": {"bounds": [0, 1], "spacing": 0.5},
        }
    return {
        "seed": seed,
        "system": {"name": "reference_box:Box", **options},
        "parameters": parameters,
        "goal": {"target": "12", "duration": DURATION},
        "model": {"lag": 0.5},
        "sampling": {"trajectories": 3 - len(parameters), "frame_time": 0.25},
        "budget": {"time": boxes * DURATION},
        "verification": {"replicas": 8},
    }


@njit(cache=True)
def _react(row, pairs, joining, parting, time, rng):
    """Gillespie's algorithm, in place. Each cluster is a linked list of its subunits."""
    total, rates = len(row), np.empty(2 * len(pairs))
    following, heads, sizes = np.full(total, -1), np.full(total, -1), np.zeros(total, np.int64)
    for subunit, cluster in enumerate(row):
        following[subunit], heads[cluster] = heads[cluster], subunit
        sizes[cluster] += 1
    pools, counts = np.empty((FULL + 1, total), np.int64), np.zeros(FULL + 1, np.int64)
    for cluster in np.flatnonzero(sizes):
        pools[sizes[cluster], counts[sizes[cluster]]] = heads[cluster]
        counts[sizes[cluster]] += 1
    held = np.empty(FULL, np.int64)
    lists = pools, counts, following, held

    while True:
        for p in range(len(pairs)):
            i, j = pairs[p, 0], pairs[p, 1]
            rates[2 * p] = joining[p] * counts[i] * (counts[j] - (i == j)) / total
            rates[2 * p + 1] = parting[p] * counts[i + j]
        rest = rates.sum()
        time += np.log(1 - rng.random()) / max(rest, 1e-300)
        if time < 0:
            break
        event, rest = -1, rest * rng.random() * (1 - 1e-12)
        while rest >= 0:
            event += 1
            rest -= rates[event]
        i, j = pairs[event // 2, 0], pairs[event // 2, 1]
        if event % 2:
            _take(lists, i + j, 0, rng)
            for k in range(i):
                other = k + int(rng.random() * (i + j - k))
                held[k], held[other] = held[other], held[k]
            _give(lists, i, 0)
            _give(lists, j, i)
        else:
            _take(lists, i, 0, rng)
            _take(lists, j, i, rng)
            _give(lists, i + j, 0)
    for size in range(1, FULL + 1):
        for head in pools[size, : counts[size]]:
            subunit = head
            while subunit >= 0:
                row[subunit], subunit = head, following[subunit]


@njit(cache=True)
def _take(lists, size, first, rng):
    """Removes a random cluster of this size, and holds its subunits from place `first` on."""
    pools, counts, following, held = lists
    place = int(rng.random() * counts[size])
    subunit = pools[size, place]
    counts[size] -= 1
    pools[size, place] = pools[size, counts[size]]
    for k in range(first, first + size):
        held[k], subunit = subunit, following[subunit]


@njit(cache=True)
def _give(lists, size, first):
    """Makes a cluster of so many held subunits."""
    pools, counts, following, held = lists
    for k in range(first, first + size):
        following[held[k]] = held[k + 1] if k + 1 < first + size else -1
    pools[size, counts[size]] = held[first]
    counts[size] += 1


@njit(cache=True, fastmath=True)
def _integrate(pairs, joining, parting, step=0.004):
    x, fluxes = np.zeros(FULL + 1), np.empty(len(pairs))
    x[1], count = 1.0, int(np.ceil(DURATION / len(joining) / step))
    for n in range(len(joining)):
        for _ in range(count):
            for p in range(len(pairs)):
                i, j = pairs[p, 0], pairs[p, 1]
                fluxes[p] = joining[n, p] * x[i] * x[j] - parting[n, p] * x[i + j]
            for p in range(len(pairs)):
                moved = fluxes[p] * DURATION / len(joining) / count
                x[pairs[p, 0]] -= moved
                x[pairs[p, 1]] -= moved
                x[pairs[p, 0] + pairs[p, 1]] += moved
    return FULL * x[FULL]
