"""Fits the logarithms of transition probabilities to the counts themselves.

An entry's count at a node is taken as Poisson, with mean `visits * pooled * exp(φ(node) · w)`.
`pooled` is its probability over all nodes, and the weights w have a standard normal prior. So each
node weighs as much as it has data, and the work follows the counts, however many nodes there are.
"""

from typing import NamedTuple

import numpy as np

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled

# A direction of the weights is left at 0 if the counts would narrow its variance by less than this.
_LEAST_INFORMATION = 0.02
_WORTH_A_TRY = 2.0  # the gain in log evidence that a richer basis must promise
_MAX_STEPS = 60
_MOST_BY_HAND = 1500  # numbers in a matrix; for more, BLAS repays its overhead


class Sparse(NamedTuple):
    """The arrays of a CSR matrix."""

    indptr: Integers
    indices: Integers
    data: Floats


class Fitted(NamedTuple):
    """By entry: the `weights`, Laplace's log `evidence`, and whether the fit may lack detail."""

    weights: Floats
    evidence: Floats
    lacking: Flags


def fit(
    functions: Floats,
    richer: Floats,
    visits: Sparse,
    counts: Sparse,
    rows: Integers,
    which: Integers,
) -> Fitted:
    """The posterior mode for the entries `which`, in rising order.

    `functions` and the `richer` ones that might be tried next have a row for each node. `visits`
    has the shape (states, nodes), and `counts` (entries, nodes).
    """
    return Fitted(*_fit(functions, richer, visits, counts, rows, which))


@compiled(fastmath=True)
def _fit(
    functions: Floats,
    richer: Floats,
    visits: Sparse,
    counts: Sparse,
    rows: Integers,
    which: Integers,
) -> tuple[Floats, Floats, Flags]:
    size, places = functions.shape[1], np.zeros(len(functions), np.int64)
    weights, evidence = np.zeros((len(which), size)), np.zeros(len(which))
    lacking, first = np.zeros(len(which), np.bool_), 0
    while first < len(which):
        row, last = rows[which[first]], first
        while last < len(which) and rows[which[last]] == row:
            last += 1
        span = slice(visits.indptr[row], visits.indptr[row + 1])
        nodes, exposure = visits.indices[span], visits.data[span]
        places[nodes], shares = np.arange(len(nodes)), exposure / exposure.sum()
        # In the row's own principal directions, a rare entry needs only a few weights.
        own = functions[nodes]
        variances, turn = np.linalg.eigh(own.T @ (own * shares.reshape(-1, 1)))
        directions, probes = turn.T @ own.T, richer[nodes]
        used, modes = np.empty(size, np.int64), np.empty_like(directions)
        observed, work = np.empty(len(nodes)), np.empty((size + 1, len(nodes)))
        for n in range(first, last):
            span = slice(counts.indptr[which[n]], counts.indptr[which[n] + 1])
            seen, amounts, rank = places[counts.indices[span]], counts.data[span], 0
            observed[:], total = 0.0, amounts.sum()
            observed[seen] = amounts
            for m in range(size):
                information = total * variances[m]
                for k in range(len(seen)):
                    information += amounts[k] * directions[m, seen[k]] ** 2
                if information > 2 * _LEAST_INFORMATION or m == size - 1:
                    used[rank], modes[rank], rank = m, directions[m], rank + 1
            found, means, evidence[n] = _mode(modes[:rank], observed, total * shares, work)
            for m in range(rank):
                for f in range(size):
                    weights[n, f] += turn[f, used[m]] * found[m]
            if richer.shape[1] and total >= 5 * _WORTH_A_TRY:
                lacking[n] = _scatter_too_much(observed, means) or _promise(probes, observed, means)
        first = last
    return weights, evidence, lacking


@compiled(fastmath=True)
def posterior_variances(
    functions: Floats,
    visits: Sparse,
    rows: Integers,
    levels: Floats,
    weights: Floats,
    gradients: Floats,
) -> tuple[float, float]:
    """The variance of `Σₑ gradients[e] · weights[e]`: from the counts' noise, and from the prior.

    `levels` are the logarithms of the entries' pooled probabilities.
    """
    size, noise, prior, last = functions.shape[1], 0.0, 0.0, -1
    modes: Floats = np.empty((size, 0))
    factor, work = np.empty((size, size)), np.empty_like(modes)
    for e in range(len(rows)):
        span = slice(visits.indptr[rows[e]], visits.indptr[rows[e] + 1])
        if rows[e] != last:
            modes, last = functions[visits.indices[span]].T.copy(), rows[e]
            work = np.empty_like(modes)
        means = visits.data[span] * np.exp(np.minimum(levels[e] + weights[e] @ modes, 0.0))
        _curvature(modes, means, work, factor)
        solved = gradients[e].copy()
        _solve(factor, solved, size)
        prior += solved @ solved
        noise += solved @ gradients[e] - solved @ solved
    return noise, prior


@compiled(fastmath=True)
def _scatter_too_much(observed: Floats, means: Floats) -> bool:
    excess, nodes = 0.0, 0
    for k, mean in enumerate(means):
        if mean > 3:
            excess += (observed[k] - mean) ** 2 / mean - 1
            nodes += 1
    return excess > 2 * np.sqrt(2.0 * nodes)


@compiled(fastmath=True)
def _promise(functions: Floats, observed: Floats, means: Floats) -> bool:
    """Whether some of these functions, each taken alone, would raise the evidence enough."""
    scores, information = np.zeros(functions.shape[1]), np.ones(functions.shape[1])
    for k in range(len(means)):
        for f in range(len(scores)):
            scores[f] += (observed[k] - means[k]) * functions[k, f]
            information[f] += means[k] * functions[k, f] ** 2
    gains = (scores**2 / information - np.log(information)) / 2
    return bool(np.maximum(gains, 0.0).sum() > _WORTH_A_TRY)


@compiled(fastmath=True)
def _mode(
    modes: Floats, observed: Floats, expected: Floats, work: Floats
) -> tuple[Floats, Floats, float]:
    """Newton's method. Returns the weights of the `modes`, the mean counts and the log evidence."""
    rank, size = modes.shape
    weights, step, factor = np.zeros(rank), np.empty(rank), np.empty((rank, rank))
    means, f, value = expected.copy(), work[-1], -float(expected.sum())
    for iteration in range(_MAX_STEPS):
        for k in range(size):
            f[k] = observed[k] - means[k]
        for i in range(rank):
            step[i] = _dot(modes[i], f, size) - weights[i]
        _curvature(modes, means, work[:rank], factor)
        _solve(factor, step, rank)
        trial = value
        for _ in range(_MAX_STEPS):  # the exponential can make a full step overshoot
            trial, f[:] = 0.0, 0.0
            for i in range(rank):
                weight = weights[i] + step[i]
                trial -= weight * weight / 2
                for k in range(size):
                    f[k] += weight * modes[i, k]
            for k in range(size):
                means[k] = expected[k] * np.exp(min(f[k], 99.0))
                trial += observed[k] * f[k] - means[k]
            if trial >= value - 1e-9 * (1 + abs(value)):
                break
            step /= 2
        weights += step
        gain, value = trial - value, trial
        if gain < 0.02 and iteration > 0:
            break
    for i in range(rank):
        value += np.log(factor[i, i])
    return weights, means, float(value)


@compiled(fastmath=True)
def _curvature(modes: Floats, means: Floats, work: Floats, factor: Floats) -> None:
    """Puts `modes diag(means) modesᵀ` into `factor`, or at least its lower triangle."""
    rank, size = modes.shape
    for i in range(rank):
        for k in range(size):
            work[i, k] = means[k] * modes[i, k]
    if modes.size > _MOST_BY_HAND:
        np.dot(work, modes.T, factor)
        return
    for i in range(rank):
        for j in range(i + 1):
            factor[i, j] = _dot(work[i], modes[j], size)


@compiled(fastmath=True, inline="always")
def _dot(first: Floats, second: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@compiled(fastmath=True, inline="always")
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
