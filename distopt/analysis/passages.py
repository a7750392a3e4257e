"""Implied timescales and mean first-passage times of a Markov chain, both in lags."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs, spsolve

from distopt.arrays import Flags, Floats
from distopt.markov.equilibrium import reachable

_MOST_DENSE = 1000  # states
_STATIONARY = 1e-12  # an eigenvalue this near to 1 belongs to a closed set of states


def implied_timescales(transition: sparse.csr_array, count: int) -> Floats:
    """The `count` slowest implied timescales of a transition matrix, in lags.

    They come from the eigenvalues of the largest magnitude that are not 1.
    """
    if transition.shape[0] <= _MOST_DENSE:
        magnitudes = abs(np.linalg.eigvals(transition.toarray()))
    else:  # an absorbing state adds only an eigenvalue of 1, and there may be many
        leaves = np.flatnonzero(transition.diagonal() < 1 - _STATIONARY)
        inner = transition[leaves][:, leaves].tocsc()
        start = np.ones(len(leaves))
        sought = min(2 * count + 10, len(leaves) - 2)
        magnitudes = abs(eigs(inner, sought, sigma=1 + 1e-6, v0=start, return_eigenvectors=False))
    magnitudes = magnitudes[(magnitudes > _STATIONARY) & (magnitudes < 1 - _STATIONARY)]
    return -1 / np.log(np.sort(magnitudes)[::-1][:count])


def passage_times(transition: sparse.csr_array, target: Flags) -> Floats:
    """The mean first-passage time from each state to the target, in lags.

    It is infinite where the chain may never get there.
    """
    moves = sparse.csr_array(transition - sparse.diags_array(transition.diagonal()))
    backwards = sparse.csr_array((sparse.diags_array(1.0 * ~target) @ moves).T)
    size = len(target)
    stuck = reachable(backwards, ~reachable(backwards, target, size), size)
    times = np.where(target, 0, np.inf)
    certain = np.flatnonzero(~stuck & ~target)
    if len(certain):
        # Taking the diagonal from the other entries avoids the cancellation in 1 - P.
        generator = sparse.csr_array(sparse.diags_array(moves.sum(axis=1)) - moves)
        times[certain] = spsolve(generator[certain][:, certain].tocsc(), np.ones(len(certain)))
    return times
