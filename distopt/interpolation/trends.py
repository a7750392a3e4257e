"""A prior for each transition's fit, learnt from how similar ones depend on the parameters.

Most transitions of a large model are seen once or twice. Alone, such an entry cannot show that it
depends on the parameters, so a shell would grow or dissolve at any attraction. Together they can.
"""

import numpy as np
from scipy import optimize, sparse

from distopt.arrays import Floats, Integers
from distopt.interpolation.basis import LEVEL, SLOPE
from distopt.interpolation.multinomial import Rows
from distopt.interpolation.poisson import Prior
from distopt.interpolation.tables import EntryTable
from distopt.interpolation.traits import Traits

_WIDEST = 8.0  # the widest prior's standard deviation, for the slope that one trait adds
_LEVEL_PRECISION = 1e-3  # next to none, but an entry without counts needs some
# A trend is learnt from at most so many entries, and entries times nodes times parameters.
_MOST_ENTRIES = 30_000
_MOST_WORK = 6e6
_MOST_STEPS = 100
_ENOUGH = 0.5  # the gain in the log posterior at which a fit ends


def trend(table: EntryTable, points: Floats) -> Prior:
    """A prior for each transition probability, whose logarithm is linear in the parameters.

    The slopes are regressed on features that describe the kind of transition (`Traits`). The nodes
    are these `points` of the unit box, and the prior's offsets make each matrix row sum to 1 there.
    """
    if not points.shape[1] or not (traits := Traits.of(table)):
        return Prior()
    rows = np.arange(0, len(table.states), 1 + len(table.rows) // _MOST_ENTRIES)
    entries = np.flatnonzero(np.isin(table.rows, rows))
    sampled_traits = traits.only(rows, entries)
    sample = _fewer_nodes(
        sampled_traits.indptr, table.counts[entries], table.visits[rows], points.shape[1]
    )
    coefficients = _learn(Rows.of(sampled_traits.indptr, *sample, points - 0.5), sampled_traits)
    if not coefficients.any():
        return Prior()
    all_rows = Rows.of(table.indptr, table.counts, table.visits, points - 0.5)
    planes, offsets = all_rows.balanced(traits.times(coefficients))
    # Every basis begins with the functions of a plane, which have these sizes.
    return Prior(planes / np.append(LEVEL, np.full(points.shape[1], SLOPE)), offsets)


def _fewer_nodes(
    indptr: Integers, counts: sparse.csr_array, visits: sparse.csr_array, dimension: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Subsamples transition counts for speed: the costliest matrix rows keep only random nodes.

    `counts` has the shape (entries, nodes) and `visits` (rows, nodes), and `indptr` bounds each
    row's entries.
    """
    work = np.diff(indptr) * float(dimension) * np.diff(visits.indptr)
    most = _MOST_WORK
    while work.clip(max=most).sum() > _MOST_WORK:
        most *= 0.8
    shares = most / work.clip(1)
    lots = np.random.default_rng(0).random(visits.shape[1])
    kept = counts.copy(), visits.copy()
    for matrix, row_shares in zip(kept, (np.repeat(shares, np.diff(indptr)), shares), strict=True):
        matrix.data *= lots[matrix.indices] < np.repeat(row_shares, np.diff(matrix.indptr))
        matrix.eliminate_zeros()
    return kept


def _learn(rows: Rows, traits: Traits) -> Floats:
    """Regresses the slopes of the log transition probabilities on the transitions' features.

    Returns the most probable coefficients, as (features, parameters), given the counts in `rows`.
    Each transition also has slopes of its own, or the few with the most counts would decide for
    all. The variables are scaled so that the posterior is about equally curved along each.
    """
    shape = traits.count, rows.points.shape[1]
    precisions = np.append(_LEVEL_PRECISION, np.full(shape[1], SLOPE**-2))
    curvatures = rows.information + precisions
    scales = curvatures**-0.5
    follows = (precisions / curvatures)[:, 1:]
    weights = (rows.information[:, 1:] * follows).mean(axis=1)
    information, axes = np.linalg.eigh(traits.gram(weights))
    turn = axes / np.sqrt(information + _WIDEST**-2)

    def cost(variables: Floats) -> tuple[float, Floats]:
        per_entry, shared = np.split(variables, [scales.size])
        coefficients = turn @ shared.reshape(shape)
        slopes = traits.times(coefficients)
        planes = per_entry.reshape(scales.shape) * scales
        planes[:, 1:] += follows * slopes  # an entry with many counts does not follow the trend
        excess = planes - np.insert(slopes, 0, 0, axis=1)
        value, by_plane = rows.cost(planes)
        pulls = precisions * excess
        value += ((pulls * excess).sum() + (coefficients**2).sum() / _WIDEST**2) / 2
        by_plane += pulls
        by_slope = follows * by_plane[:, 1:] - pulls[:, 1:]
        by_trait = traits.transposed_times(by_slope) + coefficients / _WIDEST**2
        return value, np.append(by_plane * scales, turn.T @ by_trait)

    zeros = np.zeros(scales.size + shape[0] * shape[1])
    options = {"maxiter": _MOST_STEPS, "ftol": _ENOUGH / max(rows.entropy, 1)}
    optimum = optimize.minimize(cost, zeros, jac=True, method="L-BFGS-B", options=options)
    coefficients = turn @ optimum.x[scales.size :].reshape(shape)
    return axes @ _shrunk(axes.T @ coefficients, information.clip(0)[:, None])


def _shrunk(coefficients: Floats, information: Floats) -> Floats:
    """Shrinks regression coefficients under the Gaussian prior with the greatest evidence.

    They become 0 if the transitions' features say nothing of their dependence on the parameters.
    The given ones were fitted under the widest prior, and are along the principal axes of their
    Fisher `information`.
    """
    scores = coefficients * (information + _WIDEST**-2)
    variances = _WIDEST**2 * np.append(0, 0.5 ** np.arange(10))[:, None, None]
    means = scores * variances / (1 + variances * information)
    evidence = (scores * means - np.log1p(variances * information)).sum(axis=(1, 2))
    return means[evidence.argmax()]
