"""Fits the logarithms of transition probabilities to the counts themselves.

An entry's count at a node is taken as Poisson, with mean `visits * pooled * exp(φ · w + offset)`.
`pooled` is its probability over all nodes, φ are the basis functions at the node, and the weights w
have a normal prior of variance 1. So each node weighs as much as it has data, and the work follows
the counts, however many nodes there are.

Arrays over a row's nodes are padded with zeros to whole blocks of lanes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.lanes.functions import exp
from distopt.lanes.memory import load_at, store_at
from distopt.lanes.rows import combined, inner_product, padded
from distopt.lanes.values import WIDTH, inlined, kernel, total

# A direction of the weights is left at 0 if the counts would narrow its variance by less than this.
_LEAST_INFORMATION = 0.02
_WORTH_A_TRY = 2.0  # the gain in log evidence that a richer basis must promise
_MAX_STEPS = 60
# Newton's method ends after a step that gains less than this in the log posterior. That leaves
# about a twentieth of the gain's square, and a refit only has to show how far the weights move.
_ENOUGH, _ENOUGH_AGAIN = 0.02, 0.5
_FARTHEST = 99.0  # a step that changes a logarithm by more is a bad one anyway


class Sparse(NamedTuple):
    """The arrays of a CSR matrix."""

    indptr: Integers
    indices: Integers
    data: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Sparse":
        """Copies are writable in an actor too, so Numba compiles the fit once."""
        indptr, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)
        return cls(indptr, indices, matrix.data.copy())


class Prior(NamedTuple):
    """The `means` of each entry's first few weights, and the `offsets` that go with the visits.

    Both are empty if they are 0.
    """

    means: Floats = np.empty((0, 0))
    offsets: Floats = np.empty(0)

    def part(self, entries: slice = slice(None), visits: slice = slice(None)) -> "Prior":
        """A writable copy, as with `Sparse.of`."""
        return Prior(self.means[entries].copy(), self.offsets[visits].copy())


class Fitted(NamedTuple):
    """By entry: the `weights`, Laplace's log `evidence`, and whether the fit may lack detail."""

    weights: Floats
    evidence: Floats
    lacking: Flags


class _Work(NamedTuple):
    """Room for Newton's method, which leaves its `weights` and the `means` of the counts here."""

    means: Floats
    by_node: Floats
    weights: Floats
    step: Floats
    factor: Floats


def fit(
    functions: Floats,
    richer: Floats | None,
    visits: Sparse,
    counts: Sparse,
    rows: Integers,
    prior: Prior,
    which: Integers,
    near: Floats | None = None,
) -> Fitted:
    """The posterior mode for the entries `which`, in rising order.

    `functions` and the `richer` ones that might be tried next have a row for each node. `visits`
    has the shape (states, nodes), and `counts` (entries, nodes). A refit begins from the weights
    that it is `near`, which have a row for each of `which`.
    """
    richer = np.empty((len(functions), 0)) if richer is None else richer
    near = np.empty((0, functions.shape[1])) if near is None else np.ascontiguousarray(near)
    return Fitted(*_fit(functions, richer, visits, counts, rows, prior, which, near))


@compiled(fastmath=True)
def _fit(
    functions: Floats,
    richer: Floats,
    visits: Sparse,
    counts: Sparse,
    rows: Integers,
    prior: Prior,
    which: Integers,
    near: Floats,
) -> tuple[Floats, Floats, Flags]:
    size, places = functions.shape[1], np.zeros(len(functions), np.int64)
    weights, evidence = np.zeros((len(which), size)), np.zeros(len(which))
    lacking, first = np.zeros(len(which), np.bool_), 0
    used, information = np.empty(size, np.int64), np.empty(size)
    found, step, factor = np.empty(size), np.empty(size), np.empty((size, size))
    while first < len(which):
        row, last = rows[which[first]], first
        while last < len(which) and rows[which[last]] == row:
            last += 1
        span = slice(visits.indptr[row], visits.indptr[row + 1])
        nodes, exposure = visits.indices[span], visits.data[span]
        places[nodes], shares = np.arange(len(nodes)), padded(exposure.reshape(1, -1))[0]
        shares /= exposure.sum()
        # In the row's own principal directions, a rare entry needs only a few weights.
        own, probes = padded(functions[nodes].T), richer[nodes]
        variances, turn = np.linalg.eigh((own * shares) @ own.T)
        turn = turn.T.copy()
        directions = turn @ own
        squares, modes, observed = (
            (directions**2).T.copy(),
            np.empty_like(own),
            np.empty_like(shares),
        )
        work = _Work(np.empty_like(shares), np.empty_like(shares), found, step, factor)
        offsets, expected = padded(prior.offsets[span].reshape(1, -1))[0], shares.copy()
        for n in range(first, last):
            if len(prior.means):
                weights[n, : prior.means.shape[1]] = prior.means[which[n]]
                _tilt(own, prior.means[which[n]], offsets, shares, expected)
            begin, end = counts.indptr[which[n]], counts.indptr[which[n] + 1]
            observed[:], information[:], amount, rank = 0.0, 0.0, 0.0, 0
            for c in range(begin, end):
                place = places[counts.indices[c]]
                observed[place], amount = counts.data[c], amount + counts.data[c]
                for m in range(size):
                    information[m] += counts.data[c] * squares[place, m]
            for m in range(size):
                if amount * variances[m] + information[m] > 2 * _LEAST_INFORMATION or m == size - 1:
                    for k in range(0, len(shares), WIDTH):
                        store_at(modes[rank], load_at(directions[m], k), k)
                    used[rank], found[rank] = m, 0.0
                    if len(near):
                        found[rank] = _dot(turn[m], near[n], size) - _dot(turn[m], weights[n], size)
                    rank += 1
            evidence[n] = _mode(modes, rank, observed, expected, amount, work, len(near) > 0)
            for m in range(rank):
                for f in range(size):
                    weights[n, f] += turn[used[m], f] * found[m]
            if richer.shape[1] and amount >= 5 * _WORTH_A_TRY:
                means = work.means[: len(nodes)]
                lacking[n] = _scatter_too_much(observed, means) or _promise(probes, observed, means)
        first = last
    return weights, evidence, lacking


@compiled(fastmath=True)
def posterior_variances(
    functions: Floats,
    visits: Sparse,
    offsets: Floats,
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
    exposure: Floats = np.empty(0)
    shifts: Floats = np.empty(0)
    factor, means, spare = np.empty((size, size)), np.empty(0), np.empty(0)
    for e in range(len(rows)):
        if rows[e] != last:
            span, last = slice(visits.indptr[rows[e]], visits.indptr[rows[e] + 1]), rows[e]
            modes = padded(functions[visits.indices[span]].T)
            exposure = padded(visits.data[span].reshape(1, -1))[0]
            shifts = padded(offsets[span].reshape(1, -1))[0] if len(offsets) else 0 * exposure
            means, spare = np.empty_like(exposure), np.empty_like(exposure)
        for k in range(0, len(means), WIDTH):
            logarithms = combined(modes, weights[e], size, k) + load_at(shifts, k) + levels[e]
            store_at(means, load_at(exposure, k) * exp(min(max(logarithms, -700.0), 0.0)), k)
        _curvature(modes, size, means, spare, factor)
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


@kernel
def _tilt(functions: Floats, weights: Floats, offsets: Floats, shares: Floats, out: Floats) -> None:
    """The nodes' shares of an entry's count, if its first weights are these and the others 0."""
    for k in range(0, len(shares), WIDTH):
        f = combined(functions, weights, len(weights), k) + load_at(offsets, k)
        store_at(out, load_at(shares, k) * exp(min(max(f, -_FARTHEST), _FARTHEST)), k)


@kernel
def _mode(
    modes: Floats,
    rank: int,
    observed: Floats,
    shares: Floats,
    amount: float,
    work: _Work,
    again: bool,
) -> float:
    """Newton's method for the weights of the first `rank` modes. Returns the log evidence.

    It begins at the weights in `work`, which are those of another fit if it fits `again`.
    With weights of 0, the nodes would expect these `shares` of the `amount` that was `observed`.
    """
    means, by_node, weights, step, factor = work
    value = _posterior(modes, rank, observed, shares, amount, work)
    for iteration in range(_MAX_STEPS):
        for k in range(0, len(means), WIDTH):
            store_at(by_node, load_at(observed, k) - load_at(means, k), k)
        for i in range(rank):
            step[i] = inner_product(modes[i], by_node) - weights[i]
        _curvature(modes, rank, means, by_node, factor)
        _solve(factor, step, rank)
        trial, stride = value, 1.0
        for _ in range(_MAX_STEPS):  # the exponential can make a full step overshoot
            for i in range(rank):
                weights[i] += stride * step[i]
            trial = _posterior(modes, rank, observed, shares, amount, work)
            if trial >= value - 1e-9 * (1 + abs(value)):
                break
            stride = -abs(stride) / 2
        gain, value = trial - value, trial
        if gain < _ENOUGH_AGAIN if again else gain < _ENOUGH and iteration > 0:
            break
    for i in range(rank):
        value += np.log(factor[i, i])
    return value


@inlined
def _posterior(
    modes: Floats, rank: int, observed: Floats, shares: Floats, amount: float, work: _Work
) -> float:
    """Its logarithm at the weights in `work`, where it also puts the means."""
    value = 0.0
    for i in range(rank):
        value -= work.weights[i] ** 2 / 2
    for k in range(0, len(shares), WIDTH):
        f = combined(modes, work.weights, rank, k)
        means = load_at(shares, k) * amount * exp(min(max(f, -_FARTHEST), _FARTHEST))
        store_at(work.means, means, k)
        value += total(load_at(observed, k) * f - means)
    return value


@inlined
def _curvature(modes: Floats, rank: int, means: Floats, spare: Floats, factor: Floats) -> None:
    """Puts the lower triangle of `modes diag(means) modesᵀ` into `factor`."""
    for i in range(rank):
        for k in range(0, len(means), WIDTH):
            store_at(spare, load_at(means, k) * load_at(modes[i], k), k)
        for j in range(i + 1):
            factor[i, j] = inner_product(modes[j], spare)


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
