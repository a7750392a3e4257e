"""Fits the logarithms of transition probabilities to the counts themselves.

An entry's count at a node is taken as Poisson, with mean `visits * pooled * exp(φ · w + offset)`.
`pooled` is its probability over all nodes, φ are the basis functions at the node, and the weights w
have a normal prior of variance 1. So each node weighs as much as it has data, and the work follows
the counts, however many nodes there are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from distopt.arrays import Flags, Floats, Integers
from distopt.compiling import compiled
from distopt.lanes.functions import exp_in_place

# A direction of the weights is left at 0 if the counts would narrow its variance by less than this.
_LEAST_INFORMATION = 0.02
_WORTH_A_TRY = 2.0  # the gain in log evidence that a richer basis must promise
_MAX_STEPS = 60
# Newton's method ends after a step that gains less than this in the log posterior. That leaves
# about a twentieth of the gain's square, and a refit only has to show how far the weights move.
_ENOUGH = 0.02
_ENOUGH_IN_REFIT = 0.5
_MAX_EXPONENT = 99.0  # a step that changes a logarithm by more is a bad one anyway


class Sparse(NamedTuple):
    """The arrays of a CSR matrix."""

    indptr: Integers
    indices: Integers
    data: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Sparse":
        """Copies the arrays of a SciPy CSR matrix.

        A copy is writable even in a Ray actor, so Numba need not compile the fit again for
        read-only arrays.
        """
        return cls(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data.copy()
        )


class Prior(NamedTuple):
    """The prior of the Poisson regression of the transition probabilities, which holds the trend.

    `means` (entries, 1 + parameters) are the prior means of each matrix entry's weights for the
    constant and linear basis functions. `offsets` are added to all log probabilities of a state at
    a node, and are ordered like the data of the sparse (states, nodes) matrix of visits. Both
    arrays are empty if they are 0.
    """

    means: Floats = np.empty((0, 0))
    offsets: Floats = np.empty(0)

    def part(self, entries: slice = slice(None), visits: slice = slice(None)) -> "Prior":
        """A writable copy of the prior for a slice of the matrix entries and of their visits."""
        return Prior(self.means[entries].copy(), self.offsets[visits].copy())


class Fitted(NamedTuple):
    """The result of Poisson regression, for each fitted entry of the transition matrix.

    `weights` are the coefficients of the basis functions, and `evidence` is the log marginal
    likelihood in Laplace's approximation. `lacking` marks the entries that a richer basis may fit
    better.
    """

    weights: Floats
    evidence: Floats
    lacking: Flags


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
    """Fits the basis functions' weights to the counts of each matrix entry in `which` (ascending).

    The weights are the posterior mode. `functions` are the basis functions' values with a row for
    each node, and `richer` those of a basis that might be tried next. `visits` has the shape
    (states, nodes), `counts` (entries, nodes), and `rows` is each entry's state of origin. A refit
    begins from the weights `near`, which have a row for each of `which`.
    """
    richer = np.empty((len(functions), 0)) if richer is None else richer
    near = np.empty((0, functions.shape[1])) if near is None else np.ascontiguousarray(near)
    row_starts = np.flatnonzero(np.diff(rows[which], prepend=-1, append=-1))
    return Fitted(*_fit(functions, richer, visits, counts, rows, prior, which, row_starts, near))


@compiled(fastmath=True)
def _fit(
    functions: Floats,
    richer: Floats,
    visits: Sparse,
    counts: Sparse,
    rows: Integers,
    prior: Prior,
    which: Integers,
    row_starts: Integers,
    near: Floats,
) -> tuple[Floats, Floats, Flags]:
    """The compiled Poisson regression behind `fit`: it returns weights, evidence and `lacking`.

    The arguments are those of `fit`, with empty arrays for None. The matrix entries in `which` that
    share a row run from one of `row_starts` to the next.
    """
    weights = np.zeros((len(which), functions.shape[1]))
    evidence = np.zeros(len(which))
    lacking = np.zeros(len(which), np.bool_)
    place_of_node = np.zeros(len(functions), np.int64)
    for r in range(len(row_starts) - 1):
        row = rows[which[row_starts[r]]]
        visited = slice(visits.indptr[row], visits.indptr[row + 1])
        nodes = visits.indices[visited]
        place_of_node[nodes] = np.arange(len(nodes))
        shares = visits.data[visited] / visits.data[visited].sum()
        design = functions[nodes]
        probes = richer[nodes]
        # Along the row's principal axes, a rare entry needs only a few weights.
        variances, axes = np.linalg.eigh((design.T * shares) @ design)
        axes = axes.T.copy()
        modes = axes @ design.T
        squares = modes**2
        for n in range(row_starts[r], row_starts[r + 1]):
            entry = which[n]
            observed = np.zeros(len(nodes))
            for c in range(counts.indptr[entry], counts.indptr[entry + 1]):
                observed[place_of_node[counts.indices[c]]] = counts.data[c]
            total = observed.sum()
            expected = total * shares
            if len(prior.means):
                weights[n, : prior.means.shape[1]] = prior.means[entry]
                expected *= exp_in_place(
                    design @ weights[n] + prior.offsets[visited], _MAX_EXPONENT
                )
            informative = total * variances + squares @ observed > 2 * _LEAST_INFORMATION
            informative[-1] = True
            used = np.flatnonzero(informative)
            start = (axes @ (near[n] - weights[n]))[used] if len(near) else np.zeros(len(used))
            mode, means, evidence[n] = _newton(
                modes[used], observed, expected, start, len(near) > 0
            )
            for m, axis in enumerate(used):
                for f in range(len(axes)):
                    weights[n, f] += mode[m] * axes[axis, f]
            if richer.shape[1] and total >= 5 * _WORTH_A_TRY:
                lacking[n] = _overdispersed(observed, means) or _promising(probes, observed, means)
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
    """The posterior variance of `Σₑ gradients[e] · weights[e]`, over some matrix entries e.

    Returns two parts: from the counts' noise, and from the prior. For each entry, `weights` are its
    fitted coefficients of the basis `functions` (nodes, functions), `rows` its state of origin, and
    `levels` its log probability pooled over the nodes. `visits` has the shape (states, nodes), and
    `offsets` are those of the `Prior`.
    """
    from_noise = 0.0
    from_prior = 0.0
    for e, row in enumerate(rows):
        visited = slice(visits.indptr[row], visits.indptr[row + 1])
        design = functions[visits.indices[visited]]
        logarithms = design @ weights[e] + levels[e]
        if len(offsets):
            logarithms += offsets[visited]
        means = visits.data[visited] * np.exp(np.minimum(logarithms, 0.0))
        solved = _solve(_precision_factor(design.T.copy(), means), gradients[e])
        from_prior += solved @ solved
        from_noise += solved @ gradients[e] - solved @ solved
    return from_noise, from_prior


@compiled(fastmath=True)
def _overdispersed(observed: Floats, means: Floats) -> bool:
    """Whether a transition's `observed` counts by node scatter too much about the fitted `means`.

    That is so if Pearson's χ² over the well sampled nodes is two standard deviations too large.
    """
    excess = 0.0
    nodes = 0
    for k, mean in enumerate(means):
        if mean > 3:
            excess += (observed[k] - mean) ** 2 / mean - 1
            nodes += 1
    return excess > 2 * np.sqrt(2.0 * nodes)


@compiled(fastmath=True)
def _promising(functions: Floats, observed: Floats, means: Floats) -> bool:
    """Whether adding these basis `functions` (nodes, functions) would improve a transition's fit.

    Each one's gain in log evidence is estimated alone, from the `observed` counts and fitted
    `means` by node, and the gains must add up to enough.
    """
    scores = (observed - means) @ functions
    information = 1 + means @ functions**2
    gains = (scores**2 / information - np.log(information)) / 2
    return bool(np.maximum(gains, 0.0).sum() > _WORTH_A_TRY)


@compiled(fastmath=True)
def _newton(
    modes: Floats, observed: Floats, expected: Floats, weights: Floats, is_refit: bool
) -> tuple[Floats, Floats, float]:
    """Fits one transition's `observed` counts by node, by Newton's method for Poisson regression.

    `modes` (functions, nodes) are the basis functions, `weights` their starting coefficients, and
    `expected` the counts' means if all weights are 0. Returns the weights at the posterior's mode,
    the counts' means there, and Laplace's log evidence.
    """
    value, means = _log_posterior(modes, observed, expected, weights)
    for iteration in range(_MAX_STEPS):
        factor = _precision_factor(modes, means)
        gradient = -weights
        for i in range(len(weights)):
            for k in range(len(means)):
                gradient[i] += modes[i, k] * (observed[k] - means[k])
        step = _solve(factor, gradient)
        before = value
        for _ in range(_MAX_STEPS):  # the exponential can make a full step overshoot
            trial = weights + step
            value, means = _log_posterior(modes, observed, expected, trial)
            if value >= before - 1e-9 * (1 + abs(before)):
                break
            step /= 2
        weights = trial
        gain = value - before
        if (is_refit and gain < _ENOUGH_IN_REFIT) or (iteration > 0 and gain < _ENOUGH):
            break
    return weights, means, value - np.log(np.diag(factor)).sum()


@compiled(fastmath=True)
def _log_posterior(
    modes: Floats, observed: Floats, expected: Floats, weights: Floats
) -> tuple[float, Floats]:
    """The log posterior of a Poisson regression's `weights` up to a constant, and its means.

    The `observed` counts by node have the means `expected * exp(weights @ modes)`, where `modes`
    (functions, nodes) are the basis functions.
    """
    exponents = np.zeros(len(observed))
    value = 0.0
    for i, weight in enumerate(weights):
        value -= weight**2 / 2
        for k in range(len(observed)):
            exponents[k] += weight * modes[i, k]
            value += observed[k] * weight * modes[i, k]
    means = exp_in_place(exponents, _MAX_EXPONENT)
    for k in range(len(means)):
        means[k] *= expected[k]
        value -= means[k]
    return value, means


@compiled(fastmath=True)
def _precision_factor(modes: Floats, means: Floats) -> Floats:
    """The Cholesky factor of a Poisson regression's precision, `I + modes diag(means) modesᵀ`.

    `modes` (functions, nodes) are the basis functions, and `means` the fitted counts by node. Only
    the lower triangle is filled. For so small a matrix, LAPACK's overhead would make the whole fit
    take 1.4 times as long.
    """
    factor = np.empty((len(modes), len(modes)))
    for i in range(len(modes)):
        for j in range(i + 1):
            entry = 0.0
            for k in range(len(means)):
                entry += modes[i, k] * means[k] * modes[j, k]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry / factor[j, j] if j < i else np.sqrt(1 + max(entry, 0.0))
    return factor


@compiled(fastmath=True)
def _solve(factor: Floats, vector: Floats) -> Floats:
    """Solves `L Lᵀ x = vector` by substitution, where L is a Cholesky `factor`."""
    x = vector.copy()
    for i in range(len(x)):
        for j in range(i):
            x[i] -= factor[i, j] * x[j]
        x[i] /= factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] /= factor[i, i]
        for j in range(i):
            x[j] -= factor[i, j] * x[i]
    return x
