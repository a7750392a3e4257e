"""The model that interpolates local Markov state models across the feasibility set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from distopt.arrays import Floats, Integers
from distopt.interpolation.estimators import CountsFit, Map, NodeProbabilities, PaperFit
from distopt.interpolation.feasible import FeasibilitySet
from distopt.interpolation.normalize import normalize
from distopt.markov.labels import Label, Predicate
from distopt.markov.local import LocalModels
from distopt.markov.matrices import Matrices
from distopt.markov.model import Model
from distopt.markov.patterns import align

Estimator = Literal["counts", "paper"]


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
    """`entries` fits the entries of a CSR pattern that has a full diagonal."""

    states: Sequence[Label]
    parameters: Sequence[str]
    lag: float
    start: Mapping[Label, float] = field()
    targets: Mapping[str, Predicate] = field()
    domain: FeasibilitySet
    indptr: Integers
    indices: Integers
    entries: CountsFit | PaperFit

    def matrices(self, values: Floats) -> Matrices:
        domain = self.domain
        if not domain.contains(values[None])[0]:
            raise ValueError(f"{domain.describe(values)} is outside the feasibility set")
        stretch = np.diag(1 / (domain.scale * domain.slopes(values)))[:, domain.varying]
        raw = self.entries.at(domain.scaled(values[None])[0], stretch)
        return normalize(self.indptr, self.indices, raw, self.entries.prune_ratio)


def interpolate(
    local: LocalModels,
    domain: FeasibilitySet,
    recipe: Recipe,
    targets: Mapping[str, Predicate],
    map_blocks: Map = map,
) -> Interpolant:
    """Fits every transition seen at any node. `map_blocks` may run the blocks in parallel."""
    local, domain = local.pruned(recipe.min_count, recipe.min_self_count), domain.whole
    table, columns = tabulate(local, domain)
    entries: CountsFit | PaperFit
    if recipe.estimator == "counts":
        entries = CountsFit.of(table, map_blocks)
    else:
        # By default the narrowest kernel still spans the largest cell, or rows would sag in it.
        limits = recipe.shape_range or (0.002 / table.cell**2, 1 / table.cell**2)
        entries = PaperFit.of(table, np.geomspace(*limits, recipe.shapes), map_blocks)
    return Interpolant(
        local.states,
        domain.names,
        local.lag,
        local.start,
        targets,
        domain,
        np.searchsorted(table.rows, np.arange(len(local.states) + 1)).astype(np.int32),
        columns,
        entries,
    )


def tabulate(local: LocalModels, domain: FeasibilitySet) -> tuple[NodeProbabilities, Integers]:
    """The diagonal and every other entry that some node saw, and the column of each."""
    nodes, entries = domain.scaled(domain.nodes), align(local.probabilities())
    cell = domain.longest_edge / np.sqrt(nodes.shape[1]) if nodes.shape[1] else 1.0
    visits = np.ascontiguousarray(local.visits().T)
    return NodeProbabilities(
        nodes, cell, entries.rows, entries.values.tocsr(), visits
    ), entries.indices
