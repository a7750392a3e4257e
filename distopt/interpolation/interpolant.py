"""The model that interpolates local Markov state models across the feasibility set."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.interpolation import rbf
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.normalize import normalize
from distopt.markov.labels import Label, Predicate
from distopt.markov.local import LocalModels
from distopt.markov.matrices import Matrices
from distopt.markov.model import Model

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

# Fixed, so that the fit is the same to the last bit on any number of workers.
BLOCK_ENTRIES = 8192


@dataclass(frozen=True)
class Recipe:
    """How to prune the counts, and which shape parameters to try.

    `shape_range` is in scaled units. By default it follows the spacing of the nodes.
    """

    min_count: int = 1
    min_self_count: int = 0
    shapes: int = 40
    shape_range: tuple[float, float] | None = None


@dataclass
class Interpolant(Model):
    """One RBF fit per entry of a CSR pattern; entry e uses `shapes[chosen[e]]`."""

    states: Sequence[Label]
    parameters: Sequence[str]
    lag: float
    start: Mapping[Label, float] = field()
    targets: Mapping[str, Predicate] = field()
    domain: FeasibilitySet
    indptr: Integers
    indices: Integers
    shapes: Floats
    chosen: Integers
    coefficients: Floats

    def matrices(self, values: Floats) -> Matrices:
        domain = self.domain
        if not domain.contains(values[None])[0]:
            raise ValueError(f"{domain.describe(values)} is outside the feasibility set")
        point, nodes = domain.scaled(values[None])[0], domain.scaled(domain.nodes)
        fitted = rbf.evaluate(point, nodes, self.shapes, self.chosen, self.coefficients)
        raw = np.zeros((1 + len(values), len(self.indices)))
        raw[0] = fitted[0]
        raw[1:][domain.varying] = fitted[1:] / domain.scale[domain.varying, None]
        return normalize(self.indptr, self.indices, raw)


def interpolate(
    local: LocalModels,
    domain: FeasibilitySet,
    recipe: Recipe,
    targets: Mapping[str, Predicate],
    map_blocks: Map = map,
) -> Interpolant:
    """Fits every transition seen at any node. `map_blocks` may run the blocks in parallel."""
    size = len(local.states)
    matrices = [m.tocoo() for m in local.probabilities(recipe.min_count, recipe.min_self_count)]
    codes = [m.row.astype(np.int64) * size + m.col for m in matrices]
    pattern = np.unique(np.concatenate([*codes, np.arange(size) * (size + 1)]))
    data = np.zeros((len(pattern), len(matrices)))
    for k, matrix in enumerate(matrices):
        data[np.searchsorted(pattern, codes[k]), k] = matrix.data
    kernels = rbf.Kernels.on(domain.scaled(domain.nodes), _shapes(domain, recipe))
    blocks = [data[first : first + BLOCK_ENTRIES] for first in range(0, len(data), BLOCK_ENTRIES)]
    chosen, coefficients = zip(*map_blocks(partial(rbf.Kernels.fit, kernels), blocks), strict=True)
    rows, columns = np.divmod(pattern, size)
    return Interpolant(
        states=local.states,
        parameters=domain.names,
        lag=local.lag,
        start=local.start,
        targets=targets,
        domain=domain,
        indptr=np.searchsorted(rows, np.arange(size + 1)).astype(np.int32),
        indices=columns.astype(np.int32),
        shapes=kernels.shapes,
        chosen=np.concatenate(chosen),
        coefficients=np.concatenate(coefficients),
    )


def _shapes(domain: FeasibilitySet, recipe: Recipe) -> Floats:
    if recipe.shape_range:
        return np.geomspace(*recipe.shape_range, recipe.shapes)
    # The narrowest kernel still reaches across the largest cell, or rows would sag inside it.
    cell = domain.longest_edge**2 / domain.varying.sum() if domain.varying.any() else 1.0
    return np.geomspace(0.002, 1.0, recipe.shapes) / cell
