"""Where a Markov chain ends up, and where it can get to."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from distopt.arrays import Flags, Floats


def reachable(edges: sparse.csr_array, sources: Flags, steps: int) -> Flags:
    """The states that at most `steps` transitions with positive weight lead to from `sources`."""
    rows, columns = (edges > 0).nonzero()
    # Unlike an array, a matrix takes the 32-bit indices that SciPy 1.13 needs for a graph.
    links = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), edges.shape)
    distances = csgraph.dijkstra(links, indices=np.flatnonzero(sources), min_only=True)
    return distances <= steps


def long_time_limit(transition: sparse.csr_array, start: Floats) -> tuple[Floats, bool]:
    """The distribution after infinite time from `start`, and whether any start would give it."""
    moves = sparse.csr_array(transition - sparse.diags_array(transition.diagonal()))
    moves.eliminate_zeros()
    # Taking the diagonal from the other entries avoids the cancellation in P - 1.
    generator = sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=1)))
    count, component = csgraph.connected_components(moves, connection="strong")
    rows, columns = moves.nonzero()
    leaky = np.unique(component[rows[component[rows] != component[columns]]])
    transient = np.flatnonzero(np.isin(component, leaky))
    arriving = start.copy()
    if len(transient):
        stays = spsolve(-generator[transient][:, transient].T.tocsc(), start[transient])
        arriving += np.atleast_1d(stays) @ moves[transient]
    closed = np.setdiff1d(np.arange(count), leaky)
    limit = np.zeros_like(start)
    for members in (np.flatnonzero(component == c) for c in closed):
        if mass := arriving[members].sum():
            limit[members] = mass * _stationary(generator[members][:, members])
    return limit / limit.sum(), len(closed) == 1


def _stationary(generator: sparse.csr_array) -> Floats:
    """The stationary distribution of an irreducible chain with this generator, `P − 1`."""
    size = generator.shape[0]
    if size == 1:
        return np.ones(1)
    balance = sparse.vstack([generator.T.tocsr()[:-1], np.ones((1, size))], format="csc")
    return np.maximum(spsolve(balance, np.eye(1, size, size - 1)[0]), 0)
