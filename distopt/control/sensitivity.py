"""How a protocol's predicted yield depends on the data behind an interpolated model.

The adjoint F is the final yield from each state. One transition's effect on the prediction is
how much it changes F, times the probability that the protocol sends through its row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import sparse

from distopt.arrays import Floats
from distopt.control.objective import Path
from distopt.interpolation.feasible import FeasibilitySet
from distopt.markov.local import LocalModels
from distopt.markov.model import Model

# Blending this root of the probabilities is nearly geometric, as suits rates, yet allows zeros.
_BLEND_ROOT = 5


@dataclass(frozen=True)
class Sensitivity:
    """For N intervals, K nodes and S states.

    `passes` (K, S) is how often the protocol uses each row of each node, and `spread` (K, S) the
    variance of one observed transition's effect. `curvature` (N) is how much each interval's
    matrix would change the yield if it were blended from the nodes around it instead. `misfit`
    is how much the nodes' raw counts would change it. `gradient` is by each parameter.
    """

    path: Path
    adjoint: Floats
    gradient: Floats
    passes: Floats
    spread: Floats
    curvature: Floats
    misfit: float

    def variances(self, visits: Floats) -> Floats:
        """What each node adds to the yield's, if each row were estimated from its own visits."""
        return (self.spread / (visits + 1)).sum(axis=1)

    def variance(self, visits: Floats) -> float:
        return float(self.variances(visits).sum())

    @property
    def interpolation_error(self) -> float:
        """A smooth fit errs far less than the blend does, so this takes half the difference."""
        return abs(float(self.curvature.sum())) / 2


def sensitivity(
    model: Model, domain: FeasibilitySet, local: LocalModels, path: Path
) -> Sensitivity:
    values, before = path.values, path.probabilities[:-1]
    adjoint, gradient = np.empty(path.probabilities.shape), np.empty(values.shape)
    adjoint[-1] = path.target
    for n in reversed(range(len(values))):
        adjoint[n], gradient[n] = model.matrices(values[n]).backward(before[n], adjoint[n + 1])
    weights, visits = domain.weights(values), local.visits()
    weights[weights < 1e-6] = 0

    @cache
    def at_node(k: int) -> sparse.csr_array:
        return model.matrices(domain.project(domain.nodes[k][None])[0]).to_scipy()[0]

    spread, misfit, observed = np.zeros(visits.shape), 0.0, local.probabilities()
    for k in np.flatnonzero(weights.any(axis=0)).tolist():
        used = np.flatnonzero(weights[:, k])
        flows, later = weights[used, k, None] * before[used], adjoint[used + 1]
        mean, square = _moments(at_node(k), flows, later)
        # A transition that was never seen counts as one more visit, with half the yield at stake.
        unseen = (flows * np.maximum(adjoint[used], path.yields[-1])).sum(axis=0) / 2
        spread[k] = (square - mean**2).clip(0) + unseen**2 / (visits[k] + 1)
        misfit += float(
            (_moments(observed[k], flows, later)[0] - mean) @ (visits[k] / (visits[k] + 1))
        )

    @cache
    def root(k: int) -> sparse.csr_array:
        return at_node(k).power(1 / _BLEND_ROOT)

    curvature = np.zeros(len(values))
    for n, shares in enumerate(weights):
        corners = np.flatnonzero(shares).tolist()
        if len(corners) > 1:
            blend = _blend([root(k) for k in corners], shares[corners], adjoint[n + 1])
            curvature[n] = before[n] @ (blend - adjoint[n])
    return Sensitivity(path, adjoint, gradient, weights.T @ before, spread, curvature, misfit)


def net_inflows(model: Model, path: Path) -> Floats:
    """What each state gives the target, less what it takes, with shape (intervals, states)."""
    inflows, target = np.empty(path.probabilities[1:].shape), path.target.astype(float)
    for n, values in enumerate(path.values):
        matrices, before = model.matrices(values), path.probabilities[n]
        arriving = matrices.backward(np.zeros_like(before), target)[0]
        inflows[n] = (before * arriving - matrices.forward(before * target)) * ~path.target
    return inflows


def _moments(matrix: sparse.csr_array, flows: Floats, later: Floats) -> tuple[Floats, Floats]:
    """Each row's mean of `Σₙ flows[n, i] later[n, j]` over its destinations j, and mean square."""
    entries, size = matrix.tocoo(), matrix.shape[0]
    effects = sum(
        flow[entries.row] * value[entries.col] for flow, value in zip(flows, later, strict=True)
    )
    weighted = entries.data * effects
    return np.bincount(entries.row, weighted, size), np.bincount(
        entries.row, weighted * effects, size
    )


def _blend(roots: Sequence[sparse.csr_array], shares: Floats, later: Floats) -> Floats:
    first, *rest = (share * root for share, root in zip(shares, roots, strict=True))
    blended = sum(rest, first)
    blended.data = math.prod([blended.data] * _BLEND_ROOT)  # far faster than a power
    return (blended @ later) / blended.sum(axis=1)
