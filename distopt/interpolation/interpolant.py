"""The model that interpolates local Markov state models across the feasibility set."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import sparse

from distopt.arrays import Floats, Integers
from distopt.interpolation import rbf
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.normalize import normalize
from distopt.interpolation.poisson import Priors
from distopt.markov.labels import Label, Predicate
from distopt.markov.local import LocalModels
from distopt.markov.matrices import Matrices
from distopt.markov.model import Model

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
Estimator = Literal["counts", "paper"]

# Entries per block. Fixed, so that the fit is the same to the last bit on any number of workers.
_BLOCK = {"counts": 512, "paper": 8192}
# Entries this far below their row's largest are dropped. The paper's ratio is meant for the
# ripples of exact interpolation, and would also erase a rare nucleation step.
_PRUNE_RATIO = {"counts": 1e9, "paper": 40_000.0}


@dataclass(frozen=True)
class Recipe:
    """How to prune and fit. `shapes` and `shape_range` (in scaled units) are for `paper`."""

    estimator: Estimator = "counts"
    min_count: int = 1
    min_self_count: int = 0
    shapes: int = 200
    shape_range: tuple[float, float] | None = None


@dataclass
class Interpolant(Model):
    """One RBF fit per entry of a CSR pattern; entry e uses the shape `shapes[chosen[e]]`.

    With `constants`, each is added to its entry's fit, which gives the entry's logarithm.
    """

    states: Sequence[Label]
    parameters: Sequence[str]
    lag: float
    start: Mapping[Label, float] = field()
    targets: Mapping[str, Predicate] = field()
    domain: FeasibilitySet
    indptr: Integers
    indices: Integers
    prune_ratio: float
    shapes: Floats
    chosen: Integers
    coefficients: Floats
    constants: Floats | None = None

    def matrices(self, values: Floats) -> Matrices:
        domain = self.domain
        if not domain.contains(values[None])[0]:
            raise ValueError(f"{domain.describe(values)} is outside the feasibility set")
        point, nodes = domain.scaled(values[None])[0], domain.scaled(domain.nodes)
        fitted = rbf.evaluate(point, nodes, self.shapes, self.chosen, self.coefficients)
        if self.constants is not None:
            logarithms = np.maximum(fitted[0] + self.constants, -1e3)
            # Normalizing cancels a row's factor, so take the one that cannot overflow.
            largest = np.maximum.reduceat(logarithms, self.indptr[:-1])
            fitted[0] = np.exp(logarithms - np.repeat(largest, np.diff(self.indptr)))
            fitted[1:] *= fitted[0]
        raw = np.zeros((1 + len(values), len(self.indices)))
        raw[0] = fitted[0]
        raw[1:][domain.varying] = fitted[1:] / domain.scale[domain.varying, None]
        return normalize(self.indptr, self.indices, raw, self.prune_ratio)


def interpolate(
    local: LocalModels,
    domain: FeasibilitySet,
    recipe: Recipe,
    targets: Mapping[str, Predicate],
    map_blocks: Map = map,
) -> Interpolant:
    """Fits every transition seen at any node. `map_blocks` may run the blocks in parallel."""
    local = local.pruned(recipe.min_count, recipe.min_self_count)
    size, nodes = len(local.states), domain.scaled(domain.nodes)
    rows, columns, shares = _tabulate(local.probabilities(), size)
    visits = local.visits().T
    spans = [
        slice(i, i + _BLOCK[recipe.estimator])
        for i in range(0, len(rows), _BLOCK[recipe.estimator])
    ]
    cell = domain.longest_edge / np.sqrt(nodes.shape[1]) if nodes.shape[1] else 1.0
    fitter: Priors | rbf.Kernels
    blocks: list[Any]
    if recipe.estimator == "counts":
        fitter = Priors.on(nodes, cell)
        blocks = [(shares[span] * visits[rows[span]], visits[rows[span]]) for span in spans]
    else:
        # By default the narrowest kernel still spans the largest cell, or rows would sag in it.
        limits = recipe.shape_range or (0.002 / cell**2, 1 / cell**2)
        fitter = rbf.Kernels.on(nodes, np.geomspace(*limits, recipe.shapes))
        blocks = [shares[span] for span in spans]
    parts = zip(*map_blocks(fitter.fit, blocks), strict=True)
    return Interpolant(
        local.states,
        domain.names,
        local.lag,
        local.start,
        targets,
        domain,
        np.searchsorted(rows, np.arange(size + 1)).astype(np.int32),
        columns.astype(np.int32),
        _PRUNE_RATIO[recipe.estimator],
        fitter.shapes,
        *map(np.concatenate, parts),
    )


def _tabulate(matrices: Sequence[sparse.csr_array], size: int) -> tuple[Integers, Integers, Floats]:
    """The rows and columns of the diagonal and all other entries, and each one's value by node."""
    entries = [matrix.tocoo() for matrix in matrices]
    codes = [matrix.row.astype(np.int64) * size + matrix.col for matrix in entries]
    pattern = np.unique(np.concatenate([*codes, np.arange(size) * (size + 1)]))
    table = np.zeros((len(pattern), len(matrices)))
    for k, matrix in enumerate(entries):
        table[np.searchsorted(pattern, codes[k]), k] = matrix.data
    return pattern // size, pattern % size, table
