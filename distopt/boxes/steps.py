"""Compiled steps of a box's model, forward for the populations and backward for the adjoint.

The probabilities depend on the shares of free subunits, so each step must evaluate the fit anew, at
the populations that it is given.
"""

import itertools
from typing import NamedTuple

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.boxes.kinetics import Reactions, kernel, react, react_backward
from distopt.boxes.network import Network
from distopt.compiling import compiled
from distopt.interpolation.basis import Basis, evaluate, joined
from distopt.interpolation.counts_fit import CountsFit

_FARTHEST = 300.0  # logarithms are cut off here, where nothing overflows yet


class FlatFit(NamedTuple):
    """A box's fitted reaction probabilities, as flat arrays for compiled code.

    Each log probability is its value in `levels` plus a weighted sum of `basis` functions.
    Reactions that share functions stand together in `members`, and function f has `weights` for
    those from `spans[f, 0]` up to `spans[f, 1]`. The last coordinates are the logarithms of the
    free shares, `pools @ populations`, plus a `floor`; the fit's range in them begins at `corner`
    and has these `sides`.
    """

    basis: Basis
    levels: Floats
    members: Integers
    spans: Integers
    weights: Floats
    pools: Floats
    floor: float
    corner: Floats
    sides: Floats

    @classmethod
    def of(cls, fit: CountsFit, network: Network) -> "FlatFit":
        """Flattens the fit of a box with this network.

        The arrays are copies, which are writable in an actor too, so Numba compiles once.
        """
        ends = np.cumsum([0, *(len(family.entries) for family in fit.families)])
        pools = network.pools.shape[1]
        return cls(
            joined([family.basis for family in fit.families]),
            fit.levels.copy(),
            np.concatenate([family.entries for family in fit.families]),
            np.repeat([*itertools.pairwise(ends)], [len(f.weights) for f in fit.families], axis=0),
            np.concatenate([family.weights.ravel() for family in fit.families]),
            network.pools.T.copy(),
            float(network.floor),
            fit.corner[-pools:].copy(),
            fit.sides[-pools:].copy(),
        )


@kernel
def advance(
    fit: FlatFit, reactions: Reactions, point: Floats, before: Floats
) -> tuple[Floats, Floats]:
    """A box's populations one lag later, and how often each reaction happened, per subunit.

    `point` has the parameters, scaled to the unit cube.
    """
    return react(reactions, probabilities(fit, reactions, point, before, 1.0, False)[0], before)


@kernel
def retreat(
    fit: FlatFit, reactions: Reactions, point: Floats, before: Floats, later: Floats
) -> tuple[Floats, Floats, Floats]:
    """The adjoint one lag earlier, and the derivatives by `point` and by each log probability.

    The adjoint of a free subunit includes its effect on the probabilities of all other reactions,
    besides what becomes of it.
    """
    entries, functions = probabilities(fit, reactions, point, before, 1.0, True)
    earlier, gains = react_backward(reactions, entries, before, later)
    pulls = np.empty(len(fit.spans))
    member_gains = np.empty(len(fit.members))
    done = 0
    for place, e in enumerate(fit.members):
        member_gains[place] = gains[e]
    for f, (first, last) in enumerate(fit.spans):
        pulls[f] = _dot(member_gains[first:last], fit.weights[done:])
        done += last - first
    slopes = np.empty(len(point))
    for j in range(len(point)):
        slopes[j] = _dot(pulls, functions[1 + j])
    for j in range(len(fit.sides)):
        slope = _dot(pulls, functions[1 + len(point) + j]) / fit.sides[j]
        slope /= _dot(fit.pools[j], before) + fit.floor
        for state in range(len(before)):
            earlier[state] += slope * fit.pools[j, state]
    return earlier, slopes, gains


@kernel
def probabilities(
    fit: FlatFit,
    reactions: Reactions,
    point: Floats,
    masses: Floats,
    total: float,
    with_slopes: bool,
) -> tuple[Floats, Floats]:
    """The probabilities of all reactions at a `point`, and the basis functions' values there.

    The free shares follow from the states' `masses` out of a `total`. `with_slopes` adds rows with
    the basis functions' derivatives.
    """
    place = np.empty((1, len(point) + len(fit.sides)))
    for j in range(len(point)):
        place[0, j] = point[j]
    for j in range(len(fit.sides)):
        share = max(_dot(fit.pools[j], masses), 0.0) / total
        place[0, len(point) + j] = (np.log(share + fit.floor) - fit.corner[j]) / fit.sides[j]
    functions = evaluate(fit.basis, place, place.shape[1] * with_slopes)[0]
    entries = fit.levels.copy()
    sums = np.zeros(len(fit.members))
    indptr = reactions.indptr
    done = 0
    for f, (first, last) in enumerate(fit.spans):
        family_sums = sums[first:last]
        weights = fit.weights[done:]
        value = functions[0, f]
        for k in range(len(family_sums)):
            family_sums[k] += weights[k] * value
        done += len(family_sums)
    for member, e in enumerate(fit.members):
        entries[e] += sums[member]
    for e in range(len(entries)):
        entries[e] = np.exp(min(max(entries[e], -_FARTHEST), _FARTHEST))
    for row in range(len(indptr) - 1):
        span = range(np.uint64(indptr[row]), np.uint64(indptr[row + 1]))
        total = 0.0
        for e in span:
            total += entries[e]
        for e in span:
            entries[e] /= total
    return entries, functions


@compiled(fastmath=True, inline="always")
def _dot(first: Floats, second: Floats) -> float:
    """The dot product of `first` with the beginning of `second`, which may be longer."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total
