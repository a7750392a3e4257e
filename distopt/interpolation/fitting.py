"""Fits local models across the feasibility set."""

from collections.abc import Mapping

import numpy as np

from distopt.arrays import Flags
from distopt.boxes.model import BoxModel
from distopt.boxes.network import BoxModels
from distopt.errors import InputError
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.feasible import FeasibilitySet, Triangulation
from distopt.interpolation.interpolant import Interpolant, Recipe
from distopt.interpolation.paper_fit import PaperFit
from distopt.interpolation.tables import Map, tabulate
from distopt.markov.labels import Predicate
from distopt.markov.local import LocalModels


def interpolate(
    local: LocalModels,
    domain: FeasibilitySet,
    recipe: Recipe,
    targets: Mapping[str, Predicate],
    map_blocks: Map = map,
    like: Interpolant | None = None,
    notable: Flags | None = None,
) -> Interpolant:
    """Fits every transition seen at any node. `map_blocks` may run the blocks in parallel.

    A refit to the same entries takes over the bases of the model that it is `like`. With the
    default estimator, entries that are not `notable` then change only by a factor.
    """
    domain = domain.whole
    table = tabulate(recipe.kept(local), domain)
    entries: CountsFit | PaperFit
    if recipe.estimator == "counts":
        earlier = like.entries if like and isinstance(like.entries, CountsFit) else None
        entries = CountsFit.of(table, map_blocks, earlier, notable)
    elif isinstance(domain, Triangulation):
        # By default the narrowest kernel still spans the largest cell, or rows would sag in it.
        dimension = table.nodes.shape[1]
        cell = domain.longest_edge / np.sqrt(dimension) if dimension else 1.0
        limits = recipe.shape_range or (0.002 / cell**2, 1 / cell**2)
        entries = PaperFit.of(table, np.geomspace(*limits, recipe.shapes), map_blocks)
    else:
        raise InputError("The paper's estimator works for up to four parameters. Use the default.")
    labels = local.states, domain.names, local.lag, local.start, targets
    if isinstance(local, BoxModels):
        assert isinstance(entries, CountsFit)
        pattern = table.indptr, table.columns
        return BoxModel(*labels, domain, *pattern, entries, network=local.network)
    return Interpolant(*labels, domain, table.indptr, table.columns, entries)
