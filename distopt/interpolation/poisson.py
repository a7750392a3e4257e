"""Gaussian RBFs for the logarithms of transition probabilities, fitted to the counts themselves.

An entry's count at a node is taken as Poisson, with mean `visits * exp(f(node))`, and f as a
Gaussian process. So each node weighs as much as it has data, and one without data is left out.
Rates depend on energies exponentially, so their logarithms are far smoother than they are.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy.spatial.distance import cdist

from distopt.arrays import Floats, Integers

_LEVEL_VARIANCE = 4.0  # of an entry's overall level, around the pooled estimate
# Candidate 0 is a constant. The broad kernel follows with a rising amplitude, then narrower ones.
_AMPLITUDES = np.array([0, 0.3, 1, 3, 9, 1, 4, 2, 16])
_NARROWNESS = np.array([0, 0, 0, 0, 0, 0.5, 0.5, 1, 0.5])
_NARROWER, _LOOSEST = 5, 8
# A transition seen once or twice cannot show whether it depends on the parameters. Taking it as
# constant would carry it to nodes that never saw it, so it gets the loosest kernel.
_ENOUGH_TO_CHOOSE = 3.0
_ENOUGH_FOR_DETAIL = 10.0  # fewer counts cannot favour a narrow kernel
_MAX_STEPS = 40


@dataclass(frozen=True)
class Priors:
    """Candidate c is the kernel `_AMPLITUDES[c]² exp(−shapes[c] r²)`, plus a constant."""

    shapes: Floats
    matrices: Floats

    @classmethod
    def on(cls, nodes: Floats, cell: float) -> "Priors":
        """Kernels from about one `cell` wide to half as wide as the nodes' spread."""
        squared = cdist(nodes, nodes, "sqeuclidean")
        broad, narrow = max(4 * cell, float(np.ptp(nodes, axis=0).max(initial=0)) / 2), 1.1 * cell
        shapes = 0.5 / (broad * (narrow / broad) ** _NARROWNESS) ** 2
        kernels = _AMPLITUDES[:, None, None] ** 2 * np.exp(-shapes[:, None, None] * squared)
        return cls(shapes, kernels + _LEVEL_VARIANCE)

    def fit(self, block: tuple[Floats, Floats]) -> tuple[Integers, Floats, Floats]:
        """Each entry's most probable candidate, its coefficients and its constant term.

        `block` holds the entries' counts and their rows' visits, each of shape (entries, nodes).
        """
        counts, visits = block
        chosen, weights = _fit(self.matrices, counts, visits)
        with np.errstate(divide="ignore"):
            pooled = np.log(counts.sum(axis=1) / np.maximum(visits.sum(axis=1), 1e-300))
        constants = pooled + _LEVEL_VARIANCE * weights.sum(axis=1)
        return chosen, weights * _AMPLITUDES[chosen, None] ** 2, constants


@njit(cache=True, fastmath=True)
def _fit(matrices: Floats, counts: Floats, visits: Floats) -> tuple[Integers, Floats]:
    entries, nodes = counts.shape
    chosen, weights = np.zeros(entries, np.int32), np.zeros((entries, nodes))
    seen, kernels, work = np.empty(nodes, np.int64), np.empty(matrices.shape), np.empty((7, nodes))
    factor = np.empty((nodes, nodes))
    observed, expected, f, a = work[0], work[1], work[2], work[3]
    size = 0
    for e in range(entries):
        if e == 0 or not _same(visits[e], visits[e - 1]):  # a row's entries share their nodes
            size = 0
            for k in range(nodes):
                seen[size] = k
                size += visits[e, k] > 0
            for c in range(len(matrices)):
                for i in range(size):
                    for j in range(size):
                        kernels[c, i, j] = matrices[c, seen[i], seen[j]]
        total = counts[e].sum()
        if total == 0 or size < 2:
            continue
        pooled = total / visits[e].sum()
        for i in range(size):
            observed[i], expected[i] = counts[e, seen[i]], visits[e, seen[i]] * pooled
            f[i] = 0.0
        if total < _ENOUGH_TO_CHOOSE:
            best, c, end = -1e300, _LOOSEST, _LOOSEST + 1
        else:
            best = -total - 0.5 * np.log(1 + _LEVEL_VARIANCE * total)  # the constant's evidence
            c, end = 1, _NARROWER if total < _ENOUGH_FOR_DETAIL else _LOOSEST
        last = best
        while c < end:
            evidence = _mode(kernels[c], size, work, factor)
            if evidence > best + 1e-6:
                best, chosen[e] = evidence, c
                for i in range(size):
                    weights[e, seen[i]] = a[i]
            # The evidence has one peak over the amplitude, so stop once it has clearly fallen.
            c = _NARROWER if c < _NARROWER and evidence < last - 0.1 else c + 1
            last = evidence
    return chosen, weights


@njit(cache=True, fastmath=True, inline="always")
def _dot(first: Floats, second: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@njit(cache=True)
def _same(first: Floats, second: Floats) -> bool:
    for i in range(len(first)):  # noqa: SIM110 (Numba compiles no generators)
        if first[i] != second[i]:
            return False
    return True


@njit(cache=True, fastmath=True)
def _mode(kernel: Floats, size: int, work: Floats, factor: Floats) -> float:
    """Newton's method for the posterior mode `f = kernel @ a`; returns Laplace's log evidence.

    It starts from the f in `work`, and leaves f and a there. Each step solves with the Cholesky
    factor of `I + √W K √W`, which is well conditioned however flat the kernel is.
    """
    observed, expected, f, a = work[0], work[1], work[2], work[3]
    root, step, z = work[4], work[5], work[6]
    value = 0.0
    for i in range(size):
        a[i] = 0.0
        value -= expected[i]
    for iteration in range(_MAX_STEPS):
        for i in range(size):
            mean = expected[i] * np.exp(f[i])
            root[i], step[i] = np.sqrt(mean), mean * f[i] + observed[i] - mean
        for i in range(size):
            row = factor[i]
            for j in range(i):
                row[j] = (root[i] * root[j] * kernel[i, j] - _dot(row, factor[j], j)) * factor[j, j]
            # The diagonal is kept as its reciprocal.
            row[i] = 1 / np.sqrt(1 + root[i] ** 2 * kernel[i, i] - _dot(row, row, i))
            z[i] = (root[i] * _dot(kernel[i], step, size) - _dot(row, z, i)) * row[i]
        for i in range(size - 1, -1, -1):
            z[i] *= factor[i, i]
            for j in range(i):
                z[j] -= factor[i, j] * z[i]
            step[i] -= root[i] * z[i]
        trial = value
        for _ in range(_MAX_STEPS):  # the exponential can make a full step overshoot
            trial = 0.0
            for i in range(size):
                f[i] = _dot(kernel[i], step, size)
                trial += (observed[i] - step[i] / 2) * f[i] - expected[i] * np.exp(min(f[i], 99.0))
            if trial >= value - 1e-9:
                break
            for i in range(size):
                step[i] = (step[i] + a[i]) / 2
        for i in range(size):
            a[i] = step[i]
        gain, value = trial - value, trial
        if gain < 5e-3 and iteration > 0:
            break
    for i in range(size):
        value += np.log(factor[i, i])
    return value
