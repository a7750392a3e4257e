"""Compiled steps of a box's model. Its probabilities follow the free shares, so each step must
evaluate the fit anew, at the populations that it is given."""

from typing import NamedTuple

import numpy as np
from numba import njit

from distopt.arrays import Floats, Integers
from distopt.interpolation.basis import Basis, evaluate, joined
from distopt.interpolation.counts_fit import CountsFit
from distopt.markov.kinetics import Reactions, react, react_backward
from distopt.markov.networks import Network

_FARTHEST = 300.0  # logarithms are cut off here, where nothing overflows yet
_compiled = njit(cache=True, fastmath=True, error_model="numpy")


class FlatFit(NamedTuple):
    """A `CountsFit` over one joined `basis`.

    Entry e adds to its level the `weights[pointers[e]:pointers[e + 1]]` times the functions from
    `firsts[e]` on. The last coordinates are the logarithms of the `pools` plus a `floor`, and the
    fit's box begins at `corner` and has these `sides` along them.
    """

    basis: Basis
    levels: Floats
    firsts: Integers
    pointers: Integers
    weights: Floats
    pools: Floats
    floor: float
    corner: Floats
    sides: Floats

    @classmethod
    def of(cls, fit: CountsFit, network: Network) -> "FlatFit":
        """The arrays are copies, which are writable in an actor too, so Numba compiles once."""
        firsts, first = np.zeros(len(fit.levels), np.int32), 0
        weights = [np.zeros(0)] * len(fit.levels)
        for family in fit.families:
            for entry, own in zip(family.entries.tolist(), family.weights.T, strict=True):
                if own.any():
                    firsts[entry], weights[entry] = first, own
            first += len(family.weights)
        pools = network.pools.shape[1]
        return cls(
            joined([family.basis for family in fit.families]),
            fit.levels.copy(),
            firsts,
            np.cumsum([0, *map(len, weights)], dtype=np.int32),
            np.concatenate(weights),
            network.pools.T.copy(),
            float(network.floor),
            fit.corner[-pools:].copy(),
            fit.sides[-pools:].copy(),
        )


@_compiled
def advance(
    fit: FlatFit, reactions: Reactions, point: Floats, before: Floats
) -> tuple[Floats, Floats]:
    """The populations one lag later, and each entry's events. `point` is in the unit box."""
    return react(reactions, probabilities(fit, reactions, point, before, 1.0, False)[0], before)


@_compiled
def retreat(
    fit: FlatFit, reactions: Reactions, point: Floats, before: Floats, later: Floats
) -> tuple[Floats, Floats, Floats]:
    """The adjoint one lag earlier, and the derivatives by the point and by the entries' logs.

    A free subunit is worth what becomes of it, and also what it does for all other reactions.
    """
    entries, functions = probabilities(fit, reactions, point, before, 1.0, True)
    earlier, gains = react_backward(reactions, entries, before, later)
    pulls = np.zeros(functions.shape[1])
    for e in range(len(gains)):
        weights, own = fit.weights[fit.pointers[e] : fit.pointers[e + 1]], pulls[fit.firsts[e] :]
        for k in range(len(weights)):
            own[k] += gains[e] * weights[k]
    slopes = np.empty(len(point))
    for j in range(len(point)):
        slopes[j] = _dot(pulls, functions[1 + j])
    for j in range(len(fit.sides)):
        slope = _dot(pulls, functions[1 + len(point) + j]) / fit.sides[j]
        slope /= _dot(fit.pools[j], before) + fit.floor
        for state in range(len(before)):
            earlier[state] += slope * fit.pools[j, state]
    return earlier, slopes, gains


@_compiled
def probabilities(
    fit: FlatFit,
    reactions: Reactions,
    point: Floats,
    masses: Floats,
    total: float,
    with_slopes: bool,
) -> tuple[Floats, Floats]:
    """All entries where the states have these `masses` of a `total`, and the basis functions."""
    place = np.empty((1, len(point) + len(fit.sides)))
    for j in range(len(point)):
        place[0, j] = point[j]
    for j in range(len(fit.sides)):
        share = max(_dot(fit.pools[j], masses), 0.0) / total
        place[0, len(point) + j] = (np.log(share + fit.floor) - fit.corner[j]) / fit.sides[j]
    functions = evaluate(fit.basis, place, place.shape[1] * with_slopes)[0]
    entries = np.empty(len(fit.levels))
    for row in range(len(reactions.chances)):
        span, total = range(reactions.indptr[row], reactions.indptr[row + 1]), 0.0
        for e in span:
            weights = fit.weights[fit.pointers[e] : fit.pointers[e + 1]]
            logarithm = fit.levels[e] + _dot(weights, functions[0, fit.firsts[e] :])
            entries[e] = np.exp(min(max(logarithm, -_FARTHEST), _FARTHEST))
            total += entries[e]
        for e in span:
            entries[e] /= total
    return entries, functions


@njit(cache=True, fastmath=True, inline="always")
def _dot(first: Floats, second: Floats) -> float:
    """The second may be longer."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total
