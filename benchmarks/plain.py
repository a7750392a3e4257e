"""The paper's steps in plain NumPy and SciPy: the benchmarks' baselines, and the tests' oracles."""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist


def kernel_matrices(nodes, shapes):
    return np.exp(-shapes[:, None, None] * cdist(nodes, nodes, "sqeuclidean"))


def fit_entry(kernels, values):
    """One entry's shape of least leave-one-out error, and its coefficients."""
    inverses = np.linalg.inv(kernels)
    coefficients = inverses @ values
    errors = coefficients / inverses.diagonal(axis1=1, axis2=2)
    best = np.linalg.norm(errors, axis=1).argmin()
    return best, coefficients[best]


def fit_batched(kernels, table):
    """The same for all rows of `table` at once, with one matrix product for each shape.

    Gives each shape's entries and their coefficients.
    """
    inverses, chosen = np.linalg.inv(kernels), np.zeros(len(table), int)
    for first in range(0, len(table), 4096):
        errors = (table[first : first + 4096] @ (each / each.diagonal()) for each in inverses)
        chosen[first : first + 4096] = np.argmin([np.einsum("ek,ek->e", e, e) for e in errors], 0)
    groups = {shape: np.flatnonzero(chosen == shape) for shape in np.unique(chosen)}
    return {shape: (own, table[own] @ inverses[shape]) for shape, own in groups.items()}


def matrices(point, nodes, shapes, fit, rows, columns):
    """P and its derivatives, by the paper's rules for cutting, pruning and normalizing."""
    size, offsets, raw = rows[-1] + 1, point - nodes, np.empty((1 + len(point), len(rows)))
    for shape, (entries, coefficients) in fit.items():
        gaussians = np.exp(-shapes[shape] * (offsets**2).sum(axis=1))
        raw[:, entries] = (
            np.vstack([gaussians, -2 * shapes[shape] * offsets.T * gaussians]) @ coefficients.T
        )
    raw *= raw[0] > 0

    def by_row(values):
        return np.bincount(rows, values, size)[rows]

    largest = np.maximum.reduceat(raw[0], np.searchsorted(rows, np.arange(size)))
    kept = raw[0] >= largest[rows] / 40_000
    exits = kept & (rows != columns) & (raw[0] > 0)
    totals, ways = np.array([by_row(part) for part in raw]), by_row(exits)
    moving = (totals[0] >= 0.02) & (ways > 0)
    parts = raw * kept + exits * np.array([by_row(part * ~kept) for part in raw]) / ways.clip(1)
    parts *= moving / totals[0].clip(0.02)
    parts[1:] -= parts[0] * totals[1:] / totals[0].clip(0.02)
    parts[0, ~moving & (rows == columns)] = 1
    used = parts[0] > 0
    pattern = (
        columns[used].astype(np.int32),
        np.searchsorted(rows[used], np.arange(size + 1)).astype(np.int32),
    )
    return [sparse.csr_array((part[used], *pattern), (size, size)) for part in parts]


def grid_cache(make, project, spacing, most):
    """Gives the matrices at the grid point nearest to θ, and θ's offset from that."""

    @lru_cache(most)
    def at(cell):
        anchor = project(np.array([cell]) * spacing)[0]
        return make(anchor), anchor

    def lookup(point):
        parts, anchor = at(tuple(np.floor(point / spacing + 0.5000001)))
        return parts, point - anchor

    return lookup


def objective(lookup, protocol, start, target, stiffness=0.0, correct=True):
    """The objective, and a function for its gradient.

    Without `correct`, θ is snapped to the grid as in the paper, which saves two products in six.
    """
    path = [start]
    for point in protocol:
        (transition, *slopes), offset = lookup(point)
        after = path[-1] @ transition
        for step, slope in zip(offset, slopes, strict=True) if correct else ():
            after += step * (path[-1] @ slope)
        path.append(after)
    changes = np.diff(protocol, axis=0)

    def gradient():
        later, result = (
            target.astype(float),
            stiffness * np.diff(changes, axis=0, prepend=0, append=0),
        )
        for n in reversed(range(len(protocol))):
            (transition, *slopes), offset = lookup(protocol[n])
            effects = np.array([slope @ later for slope in slopes])
            result[n] += effects @ path[n]
            later = transition @ later + correct * offset @ effects
        return result

    return path[-1] @ target - stiffness / 2 * (changes**2).sum(), gradient
