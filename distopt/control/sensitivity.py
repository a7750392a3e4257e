"""How a protocol's predicted yield depends on the data behind an interpolated model.

The adjoint F is the final yield from each state. One transition's effect on the prediction is
how much it changes F, times the probability that the protocol sends through its row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.compiling import compiled
from distopt.control.equations import backward, steps_of
from distopt.control.objective import Path
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.local import LocalModels
from distopt.markov.model import Model
from distopt.markov.patterns import align

# Blending this root of the probabilities is nearly geometric, as suits rates, yet allows zeros.
_BLEND_ROOT = 5
_NEGLIGIBLE = 1e-7  # of the yield, as the probability of a state
_MOST_FOLLOWED = 200  # states
_NOTABLE_STAKE = 3e-3  # of the yield


@dataclass(frozen=True)
class Adjoint:
    """The solution of the backward equation along a protocol's `path`.

    `values` (times, states) is the final yield from each time and state, and `gradient` (intervals,
    parameters) is the yield's gradient with respect to the protocol.
    """

    model: Model
    path: Path
    values: Floats
    gradient: Floats

    @property
    def stakes(self) -> Floats:
        """The assumed effect on the yield of an unobserved transition, by interval and state."""
        return (np.maximum(self.values[:-1], self.path.yields[-1]) - self.path.span[0]) / 2

    def exposed(self, chances: Floats) -> Floats:
        """The probability, by interval and state, that has not yet left by an unobserved exit.

        `chances` (intervals, states) is the probability of such a transition in each lag. What has
        left cannot leave again, so however long it stays in a state or keeps coming back, no more
        is at stake than has ever entered. Only the states that matter most are followed. For the
        others, all their probability is a bound.
        """
        flows = self.path.probabilities[:-1]
        least = _NOTABLE_STAKE * self.path.yields[-1]
        exposed = flows.copy()
        effects = (flows * chances * self.stakes).sum(axis=0)
        states = np.argsort(-effects, kind="stable")[: min(_MOST_FOLLOWED, (effects > least).sum())]
        if not len(states):
            return exposed
        diagonal = (states, np.arange(len(states)))
        populations = np.tile(flows[0, :, None], len(states))
        for n, step in enumerate(steps_of(self.model, self.path.values)):
            exposed[n, states] = populations[diagonal]
            populations[diagonal] *= 1 - chances[n, states]
            populations = step.transitions(flows[n].copy()).T @ populations
        return exposed


def adjoint(model: Model, path: Path) -> Adjoint:
    values = np.empty(path.probabilities.shape)
    gradient = np.empty(path.values.shape)
    values[-1] = path.worth
    # An actor's answer is read-only, for which Numba would compile the products again.
    for n, earlier, slopes in backward(model, values[-1], path.values, path.probabilities.copy()):
        values[n] = earlier
        gradient[n] = slopes
    return Adjoint(model, path, values, gradient)


@dataclass(frozen=True)
class Sensitivity(Adjoint):
    """How the yield depends on each node's own matrix, for N intervals, K nodes and S states.

    `passes` (K, S) is how often the protocol uses each row of each node, and `spread` (K, S) the
    variance of one observed transition's effect. `curvature` (N) is how much each interval's
    matrix would change the yield if it were blended from the nodes around it instead. `misfit`
    is how much the nodes' raw counts would change it.
    """

    passes: Floats
    spread: Floats
    curvature: Floats
    misfit: float

    def variances(self, visits: Floats) -> Floats:
        """The variance of the predicted yield that the counts at each node contribute.

        It takes each row of a node's transition matrix to rest on its `visits` (nodes, states)
        alone.
        """
        return (self.spread / (visits + 1)).sum(axis=1)

    def variance(self, visits: Floats) -> float:
        return float(self.variances(visits).sum())

    @property
    def interpolation_error(self) -> float:
        """An estimate of the error in the yield that comes from interpolating between nodes.

        A smooth fit errs far less than a blend of the nodes does, so this is half their difference.
        """
        return abs(float(self.curvature.sum())) / 2


def sensitivity(
    model: Model, domain: FeasibilitySet, local: LocalModels, path: Path
) -> Sensitivity:
    """Works out how a protocol's predicted yield depends on the counts at each node.

    `local` must have the nodes of the `domain`, and no others.
    """
    solution = adjoint(model, path)
    values = path.values
    before = path.probabilities[:-1]
    ahead = solution.values
    weights = domain.weights(values)
    visits = local.visits.T.toarray()
    weights[weights < 1e-6] = 0

    @cache
    def at_node(k: int) -> sparse.csr_array:
        # A grid cache serves only the bounds, and a node may lie outside them.
        node = domain.nodes[k][None]
        source = model if domain.bounds.contains(node)[0] else model.exact
        return source.matrices(domain.whole.project(node)[0]).transitions(before[0]).astype(float)

    spread = np.zeros(visits.shape)
    misfit = 0.0
    observed = local.matrices(local.shares)
    at_stake = solution.exposed(weights @ (1 / (visits + 1))) * solution.stakes
    for k in np.flatnonzero(weights.any(axis=0)).tolist():
        used = np.flatnonzero(weights[:, k])
        flows = weights[used, k, None] * before[used]
        later = ahead[used + 1]
        mean, square = _moments(at_node(k), flows, later)
        # A transition that was never seen counts as one more visit, with half the yield at stake.
        unseen = weights[used, k] @ at_stake[used]
        spread[k] = (square - mean**2).clip(0) + unseen**2 / (visits[k] + 1)
        misfit += float(
            (_moments(observed[k], flows, later)[0] - mean) @ (visits[k] / (visits[k] + 1))
        )

    used = np.flatnonzero(weights.any(axis=0))
    curvature = _curvature([*map(at_node, used.tolist())], weights[:, used], solution)
    return Sensitivity(
        model, path, ahead, solution.gradient, weights.T @ before, spread, curvature, misfit
    )


def _moments(matrix: sparse.csr_array, flows: Floats, later: Floats) -> Floats:
    """The mean and mean square of one transition's effect on the yield, for each row of `matrix`.

    The effect of going from i to j is `Σₙ flows[n, i] later[n, j]`. The result has shape (2,
    states).
    """
    pattern = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32)
    return _row_moments(*pattern, matrix.data, flows.T.copy(), later.T.copy())


@compiled(fastmath=True)
def _row_moments(
    indptr: Integers, indices: Integers, entries: Floats, flows: Floats, later: Floats
) -> Floats:
    moments = np.zeros((2, len(flows)))
    for i in range(len(flows)):
        for e in range(indptr[i], indptr[i + 1]):
            effect = 0.0
            j = np.uint32(indices[e])
            for n in range(flows.shape[1]):
                effect += flows[i, n] * later[j, n]
            moments[0, i] += entries[e] * effect
            moments[1, i] += entries[e] * effect**2
    return moments


def _curvature(matrices: Sequence[sparse.csr_array], weights: Floats, solution: Adjoint) -> Floats:
    """The change in the yield if an interval's matrix were a blend of the nodes' `matrices`.

    `weights` (intervals, nodes) gives the blends, and the result has one value for each interval.
    """
    entries = align(matrices)
    curvature = np.zeros(len(weights))
    roots = entries.values.T.toarray(order="C")
    roots **= 1 / _BLEND_ROOT
    before = solution.path.probabilities.copy()
    least = _NEGLIGIBLE * solution.path.yields[-1]
    for n in np.flatnonzero(np.count_nonzero(weights, axis=1) > 1):
        corners = np.flatnonzero(weights[n])
        blend = entries.indptr, entries.indices, roots, corners, weights[n, corners]
        curvature[n] = _gain_by_blend(*blend, before[n], *solution.values[n : n + 2], least)
    return curvature


@compiled(fastmath=True)
def _gain_by_blend(
    indptr: Integers,
    indices: Integers,
    roots: Floats,
    corners: Integers,
    shares: Floats,
    before: Floats,
    now: Floats,
    later: Floats,
    least: float,
) -> float:
    """The change in the yield if one interval used a blend of the matrices at the nodes `corners`.

    Before its rows are normalized, each entry of the blend is a power of the mean of their `roots`,
    weighted by `shares`.
    """
    gain = 0.0
    for i in np.flatnonzero(before > least):
        mean = total = 0.0
        for e in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            root = 0.0
            for k in range(len(corners)):
                root += shares[k] * roots[np.uint64(corners[k]), e]
            entry = root**_BLEND_ROOT
            mean += entry * later[np.uint32(indices[e])]
            total += entry
        gain += before[i] * (mean / total - now[i])
    return gain
