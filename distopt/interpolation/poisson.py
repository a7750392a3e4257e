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

# The broad kernel comes first, with a rising amplitude, then narrower ones.
_AMPLITUDES = np.array([0, 0.3, 1, 3, 9, 1, 4, 2])
_NARROWNESS = np.array([0, 0, 0, 0, 0, 0.5, 0.5, 1])
_NARROWER = 5
_LEVEL_VARIANCE = 4.0  # of an entry's overall level, around the pooled estimate
_LEAST_VARIANCE = 1e-3  # a kernel's weaker modes move no probability by a percent of itself
# A mode is left out of an entry's fit if its counts would narrow the mode's variance by less than
# this share. Without that, the work would grow faster than the number of nodes.
_LEAST_INFORMATION = 0.02
_MAX_STEPS = 40


@dataclass(frozen=True)
class Priors:
    """Candidate c is the kernel `_AMPLITUDES[c]² exp(−shapes[c] r²)`, plus a constant.

    Its matrix is `Φ Φᵀ`, where Φ is the first `ranks[c]` columns of `features[c]`. `duals[c]` is
    the transpose of its pseudoinverse.
    """

    shapes: Floats
    features: Floats
    duals: Floats
    ranks: Integers

    @classmethod
    def on(cls, nodes: Floats, cell: float) -> "Priors":
        """Kernels from about one `cell` wide to half as wide as the nodes' spread."""
        squared = cdist(nodes, nodes, "sqeuclidean")
        broad, narrow = max(4 * cell, float(np.ptp(nodes, axis=0).max(initial=0)) / 2), 1.1 * cell
        shapes = 0.5 / (broad * (narrow / broad) ** _NARROWNESS) ** 2
        kernels = _AMPLITUDES[:, None, None] ** 2 * np.exp(-shapes[:, None, None] * squared)
        variances, modes = np.linalg.eigh(kernels + _LEVEL_VARIANCE)
        kept = variances > _LEAST_VARIANCE
        features = modes * np.sqrt(variances * kept)[:, None]
        duals = features / np.maximum(variances, _LEAST_VARIANCE)[:, None]
        return cls(shapes, features[..., ::-1].copy(), duals[..., ::-1].copy(), kept.sum(axis=1))

    def fit(self, counts: Floats, expected: Floats) -> tuple[Integers, Floats]:
        """Each entry's most probable candidate, and the weights of its modes.

        `expected` are the counts that the entries' pooled probabilities would give. Both have the
        shape (entries, nodes).
        """
        # Copies are writable in an actor too, so Numba compiles the fit once.
        modes, ranks = self.features.mT.copy(), self.ranks.copy()
        return _fit(modes, (modes**2).mean(axis=2), ranks, counts, expected)

    def modes(self, gaussians: Floats) -> Floats:
        """Each candidate's modes at a point, from the `rbf.basis` of its shape there."""
        kernels = _AMPLITUDES[:, None, None] ** 2 * gaussians
        kernels[:, 0] += _LEVEL_VARIANCE
        return kernels @ self.duals


@njit(cache=True, fastmath=True)
def _fit(
    modes: Floats, variances: Floats, ranks: Integers, counts: Floats, pooled: Floats
) -> tuple[Integers, Floats]:
    entries, nodes = counts.shape
    chosen, weights = np.zeros(entries, np.int32), np.zeros((entries, nodes))
    work, factor = np.empty((5, nodes)), np.empty((nodes, nodes))
    means, z = work[1], work[2]
    for e in range(entries):
        observed, expected = counts[e], pooled[e]
        total, work[0], means[:] = observed.sum(), 0.0, expected
        best = -total - 0.5 * np.log(1 + _LEVEL_VARIANCE * total)  # the constant's evidence
        last, misfit, c = best, _misfit(observed, means), 1
        while c < _NARROWER or (c < len(ranks) and misfit):
            rank = ranks[c]
            while rank > 1 and variances[c, rank - 1] * total < _LEAST_INFORMATION:
                rank -= 1
            evidence = _mode(modes[c], rank, observed, expected, work, factor)
            if evidence > best + 1e-6:
                best, chosen[e], weights[e] = evidence, c, z
                misfit = _misfit(observed, means)
            # The evidence has one peak over the amplitude, so stop once it has clearly fallen.
            c = _NARROWER if c < _NARROWER and evidence < last - 0.1 else c + 1
            last = evidence
    return chosen, weights


@njit(cache=True, fastmath=True)
def _misfit(observed: Floats, means: Floats) -> bool:
    """Whether the counts scatter more than they should. Only then can a narrow kernel pay."""
    excess, nodes = 0.0, 0
    for k, mean in enumerate(means):
        if mean + observed[k] > 1:
            excess += (observed[k] - mean) ** 2 / max(mean, 1.0) - 1
            nodes += 1
    return excess > np.sqrt(2.0 * nodes)


@njit(cache=True, fastmath=True, inline="always")
def _dot(first: Floats, second: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@njit(cache=True, fastmath=True)
def _mode(
    modes: Floats,
    rank: int,
    observed: Floats,
    expected: Floats,
    work: Floats,
    factor: Floats,
) -> float:
    """Newton's method for the posterior mode `f = Φ z`. Returns Laplace's log evidence.

    The first rows of `work` are f, the mean counts there, and z. It starts from the given f, and
    leaves the mode in them.
    """
    f, means, z, step, weighted = work[0], work[1], work[2], work[3], work[4]
    z[:] = 0.0
    value, size = -expected.sum(), len(f)
    for iteration in range(_MAX_STEPS):
        for k in range(size):
            f[k] = means[k] * (f[k] - 1) + observed[k]
        step[:] = 0.0
        for i in range(rank):
            step[i] = _dot(modes[i], f, size)
            for k in range(size):
                weighted[k] = means[k] * modes[i, k]
            for j in range(i + 1):
                factor[i, j] = _dot(weighted, modes[j], size)
        _solve(factor, step, rank)
        trial = value
        for _ in range(_MAX_STEPS):  # the exponential can make a full step overshoot
            trial = -_dot(step, step, rank) / 2
            f[:] = 0.0
            for i in range(rank):
                for k in range(size):
                    f[k] += step[i] * modes[i, k]
            for k in range(size):
                f[k] = min(f[k], 99.0)
                means[k] = expected[k] * np.exp(f[k]) if expected[k] else 0.0
                trial += observed[k] * f[k] - means[k]
            if trial >= value - 1e-9:
                break
            for i in range(rank):
                step[i] = (step[i] + z[i]) / 2
        z[:] = step
        gain, value = trial - value, trial
        if gain < 5e-3 and iteration > 0:
            break
    for i in range(rank):
        value += np.log(factor[i, i])
    return float(value)


@njit(cache=True, fastmath=True, inline="always")
def _solve(factor: Floats, x: Floats, size: int) -> None:
    """Solves `(I + A) y = x` in place, for the lower triangle of A in `factor`.

    That becomes the Cholesky factor, with the reciprocals on its diagonal.
    """
    for i in range(size):
        row = factor[i]
        for j in range(i):
            row[j] = (row[j] - _dot(row, factor[j], j)) * factor[j, j]
        row[i] = 1 / np.sqrt(max(1 + row[i] - _dot(row, row, i), 1.0))
        x[i] = (x[i] - _dot(row, x, i)) * row[i]
    for i in range(size - 1, -1, -1):
        x[i] *= factor[i, i]
        for j in range(i):
            x[j] -= factor[i, j] * x[i]
