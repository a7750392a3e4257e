"""How long a Markov chain takes: to forget where it was, and to reach some states. Both in lags."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs, spsolve

from distopt.arrays import Flags, Floats
from distopt.markov.equilibrium import reachable

_MOST_DENSE = 1000  # states
_STATIONARY = 1e-12  # an eigenvalue this near to 1 belongs to a closed set of states


def implied_timescales(transition: sparse.csr_array, count: int) -> Floats:
    """The slowest, from the eigenvalues of the largest magnitude that are not 1."""
    if transition.shape[0] <= _MOST_DENSE:
        sizes = abs(np.linalg.eigvals(transition.toarray()))
    else:  # an absorbing state adds only an eigenvalue of 1, and there may be many
        leaves = np.flatnonzero(transition.diagonal() < 1 - _STATIONARY)
        inner, start = transition[leaves][:, leaves].tocsc(), np.ones(len(leaves))
        wanted = min(2 * count + 10, len(leaves) - 2)
        sizes = abs(eigs(inner, wanted, sigma=1 + 1e-6, v0=start, return_eigenvectors=False))
    sizes = sizes[(sizes > _STATIONARY) & (sizes < 1 - _STATIONARY)]
    return -1 / np.log(np.sort(sizes)[::-1][:count])


def passage_times(transition: sparse.csr_array, target: Flags) -> Floats:
    """The mean time from each state to its first visit of the target.

    It is infinite where the chain may never get there.
    """
    moves = sparse.csr_array(transition - sparse.diags_array(transition.diagonal()))
    backwards, size = sparse.csr_array((sparse.diags_array(1.0 * ~target) @ moves).T), len(target)
    stuck = reachable(backwards, ~reachable(backwards, target, size), size)
    times, certain = np.where(target, 0, np.inf), np.flatnonzero(~stuck & ~target)
    if len(certain):
        # Taking the diagonal from the other entries avoids the cancellation in 1 - P.
        generator = sparse.csr_array(sparse.diags_array(moves.sum(axis=1)) - moves)
        times[certain] = spsolve(generator[certain][:, certain].tocsc(), np.ones(len(certain)))
    return times
