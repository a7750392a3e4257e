"""How like transitions depend on the parameters: what each entry's fit is drawn towards.

Most transitions of a large model are seen once or twice. Alone, such an entry cannot show that it
depends on the parameters, so a shell would grow or dissolve at any attraction. Together they can.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.interpolation.basis import LEVEL, SLOPE
from distopt.interpolation.poisson import Prior, Sparse
from distopt.interpolation.tables import EntryTable
from distopt.interpolation.traits import Traits
from distopt.lanes.functions import exp
from distopt.lanes.memory import load_at, store_at
from distopt.lanes.values import WIDTH, kernel, total

_WIDEST = 8.0  # the widest prior's standard deviation, for the slope that one trait adds
_MOST_ENTRIES, _MOST_CELLS = 40_000, 6e6  # to learn from; a cell is an entry at a node
_MOST_STEPS, _ENOUGH = 100, 0.5  # the gain in the log posterior at which a fit ends
_BALANCINGS = 12
_LEVEL_PRECISION = 1e-3  # next to none, but an entry without counts needs some
_FARTHEST = 300.0


def trend(table: EntryTable, points: Floats) -> Prior:
    """A plane for the logarithm of each entry, whose slopes are linear in the entry's traits.

    The nodes are these `points` of the unit box. The offsets make each row sum to 1 there.
    """
    if not points.shape[1] or not (traits := Traits.of(table)):
        return Prior()
    rows = np.arange(len(table.indptr) - 1)
    cells = np.diff(table.indptr) @ np.diff(table.visits.indptr).astype(float)
    stride = int(max(len(table.rows) / _MOST_ENTRIES, cells / _MOST_CELLS)) + 1
    some = _Rows.of(table, points - 0.5, rows[::stride])
    coefficients = _learn(some, traits.only(rows[::stride], some.entries))
    if not coefficients.any():
        return Prior()
    every = some if stride == 1 else _Rows.of(table, points - 0.5, rows)
    planes, offsets = every.balanced(traits.times(coefficients))
    # Every basis begins with the functions of a plane, which have these sizes.
    return Prior(planes / np.append(LEVEL, np.full(points.shape[1], SLOPE)), offsets)


@dataclass(frozen=True)
class _Rows:
    """Some rows of a table, with these `entries`, as a multinomial model sees them.

    An entry's logarithm is its `pooled` one plus a plane, which is measured from the mean node
    of its row, its centre. `moments` sum (1, node − centre) over its counts, and `information`
    is about how much those say of the plane's coefficients.
    """

    entries: Integers
    indptr: Integers
    visits: Sparse
    points: Floats
    row_centres: Floats
    pooled: Floats
    moments: Floats
    information: Floats

    @classmethod
    def of(cls, table: EntryTable, points: Floats, rows: Integers) -> "_Rows":
        sizes, visits = np.diff(table.indptr)[rows], table.visits[rows]
        entries, own = np.flatnonzero(np.isin(table.rows, rows)), np.repeat(range(len(rows)), sizes)
        totals, counts = visits.sum(axis=1).clip(1e-300)[:, None], table.counts[entries]
        centres, seen = visits @ points / totals, counts.sum(axis=1)[:, None]
        spreads = (visits @ points**2 / totals - centres**2).clip(0)
        shares = seen / totals[own]
        return cls(
            entries=entries,
            indptr=np.append(0, np.cumsum(sizes)),
            visits=Sparse.of(visits),
            points=points,
            row_centres=centres,
            pooled=np.log(shares[:, 0].clip(1e-300)),
            moments=np.hstack([seen, counts @ points - seen * centres[own]]),
            # The largest entry of a row hardly changes the row's probabilities by changing itself.
            information=seen * (1 - 0.95 * shares) * np.insert(spreads, 0, 1, axis=1)[own],
        )

    def expected(self, planes: Floats) -> tuple[Floats, Floats]:
        """The moments that these planes give, and the logarithm of each row's sum at its nodes."""
        planes = np.column_stack([planes[:, 0] + self.pooled, planes[:, 1:]])
        return _expected(self.indptr, self.visits, self.points, self.row_centres, planes)

    def balanced(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Planes about the origin that give each entry its total count, and the rows' offsets."""
        planes, seen = np.insert(slopes, 0, 0, axis=1), self.moments[:, 0] > 0
        moments, sums = self.expected(planes)
        for _ in range(_BALANCINGS):
            planes[seen, 0] += np.log(self.moments[seen, 0] / moments[seen, 0].clip(1e-300))
            moments, sums = self.expected(planes)
        centres = np.repeat(self.row_centres, np.diff(self.indptr), axis=0)
        planes[:, 0] -= (slopes * centres).sum(axis=1)
        return planes, -sums


def _learn(rows: _Rows, traits: Traits) -> Floats:
    """The coefficients at the posterior's mode, where each entry also has slopes of its own.

    Without those, the few entries with the most counts would decide for all. The variables are
    scaled so that the posterior is about equally curved along each.
    """
    shape = traits.count, rows.points.shape[1]
    precisions = np.append(_LEVEL_PRECISION, np.full(shape[1], SLOPE**-2))
    curvatures = rows.information + precisions
    scales, follows = curvatures**-0.5, (precisions / curvatures)[:, 1:]
    says = (rows.information[:, 1:] * follows).mean(axis=1)
    information, axes = np.linalg.eigh(traits.gram(says))
    turn = axes / np.sqrt(information + _WIDEST**-2)

    entropy = float(-rows.pooled @ rows.moments[:, 0])  # the cost without any slopes

    def cost(variables: Floats) -> tuple[float, Floats]:
        own, shared = np.split(variables, [scales.size])
        coefficients = turn @ shared.reshape(shape)
        slopes, planes = traits.times(coefficients), own.reshape(scales.shape) * scales
        planes[:, 1:] += follows * slopes  # an entry with many counts does not follow the trend
        excess = planes - np.insert(slopes, 0, 0, axis=1)
        moments, sums = rows.expected(planes)
        value = rows.visits.data @ sums - (planes * rows.moments).sum() + entropy
        value += ((precisions * excess**2).sum() + (coefficients**2).sum() / _WIDEST**2) / 2
        by_plane = moments - rows.moments + precisions * excess
        by_slope = follows * by_plane[:, 1:] - (precisions * excess)[:, 1:]
        by_trait = traits.transposed_times(by_slope) + coefficients / _WIDEST**2
        return value, np.append(by_plane * scales, turn.T @ by_trait)

    zeros = np.zeros(scales.size + shape[0] * shape[1])
    options = {"maxiter": _MOST_STEPS, "ftol": _ENOUGH / max(entropy, 1)}
    found = optimize.minimize(cost, zeros, jac=True, method="L-BFGS-B", options=options)
    coefficients = turn @ found.x[scales.size :].reshape(shape)
    return axes @ _shrunk(axes.T @ coefficients, information.clip(0)[:, None])


def _shrunk(coefficients: Floats, information: Floats) -> Floats:
    """Under the prior with the greatest evidence. They are 0 if the traits say nothing of slopes.

    The coefficients are along the principal axes of their `information`, from the widest prior.
    """
    scores = coefficients * (information + _WIDEST**-2)
    variances = _WIDEST**2 * np.append(0, 0.5 ** np.arange(10))[:, None, None]
    means = scores * variances / (1 + variances * information)
    evidence = (scores * means - np.log1p(variances * information)).sum(axis=(1, 2))
    return means[evidence.argmax()]


@compiled(fastmath=True)
def _expected(
    indptr: Integers, visits: Sparse, points: Floats, centres: Floats, planes: Floats
) -> tuple[Floats, Floats]:
    moments, sums = np.zeros(planes.shape), np.empty(len(visits.data))
    for i in range(len(indptr) - 1):
        begin, end = visits.indptr[i], visits.indptr[i + 1]
        if begin == end:
            continue
        # The visits, then each node's coordinates.
        nodes = np.zeros((planes.shape[1], -(-(end - begin) // WIDTH) * WIDTH))
        for k in range(end - begin):
            nodes[0, k] = visits.data[begin + k]
            for j in range(points.shape[1]):
                nodes[1 + j, k] = points[visits.indices[begin + k], j] - centres[i, j]
        own = slice(indptr[i], indptr[i + 1])
        terms, totals = np.empty((own.stop - own.start, nodes.shape[1])), np.zeros(nodes.shape[1])
        _row_moments(planes[own], nodes, terms, totals, moments[own])
        for k in range(end - begin):
            sums[begin + k] = np.log(totals[k])
    return moments, sums


@kernel
def _row_moments(
    planes: Floats, nodes: Floats, terms: Floats, totals: Floats, moments: Floats
) -> None:
    """Fills in the row's `terms` by entry and node, their `totals` by node, and the `moments`."""
    size = len(totals)
    for e in range(len(planes)):
        for k in range(0, size, WIDTH):
            logarithms = load_at(nodes[1], k) * planes[e, 1] + planes[e, 0]
            for j in range(2, len(nodes)):
                logarithms += load_at(nodes[j], k) * planes[e, j]
            term = exp(min(max(logarithms, -_FARTHEST), _FARTHEST))
            store_at(terms[e], term, k)
            store_at(totals, load_at(totals, k) + term, k)
    for k in range(0, size, WIDTH):
        store_at(nodes[0], load_at(nodes[0], k) / load_at(totals, k), k)
    for e in range(len(planes)):
        for j in range(len(nodes)):
            sums = load_at(nodes[0], 0) * 0.0
            for k in range(0, size, WIDTH):
                counts = load_at(terms[e], k) * load_at(nodes[0], k)
                sums += counts * load_at(nodes[j], k) if j else counts
            moments[e, j] = total(sums)
