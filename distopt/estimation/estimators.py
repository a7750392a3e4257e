"""The estimators, which turn local models into one model across the feasibility set."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from distopt.arrays import Flags, Floats
from distopt.control.objective import Path
from distopt.control.sensitivity import Adjoint, adjoint
from distopt.errors import InputError
from distopt.estimation.posterior import (
    Variances,
    notable_entries,
    unseen_variance,
    yield_variances,
)
from distopt.interpolation.counts_fit import CountsFit
from distopt.interpolation.counts_model import CountsModel
from distopt.interpolation.feasible import FeasibilitySet, Triangulation
from distopt.interpolation.interpolant import Entries, Interpolant
from distopt.interpolation.paper_fit import PaperFit
from distopt.interpolation.tables import EntryTable, Map, tabulate
from distopt.markov.labels import Predicate
from distopt.markov.local import LocalModels

if TYPE_CHECKING:
    from distopt.estimation.sampled_fit import SampledFit


@dataclass(frozen=True)
class Estimator(ABC):
    """Fits a model to local models, and says how uncertain its yields are.

    A subclass writes `entries`. Its fields are filled from the keys of `[model]` with those names.
    """

    min_count: int = 1
    min_self_count: int = 0

    #: How messages name it.
    title: ClassVar[str] = "This estimator"
    #: Whether every node needs runs of its own, so that runs along protocols are of no use.
    needs_constant_runs: ClassVar[bool] = False
    #: Whether the search keeps away from states at parameters where they were hardly seen.
    is_cautious: ClassVar[bool] = True
    model_class: ClassVar[type[Interpolant]] = Interpolant

    @abstractmethod
    def entries(self, table: EntryTable, domain: FeasibilitySet, map_blocks: Map) -> Entries:
        """Fits each transition probability, as a function of the parameters, to the counts.

        `map_blocks` is a `map` that may fit blocks of matrix entries in parallel.
        """

    def pruned(self, local: LocalModels) -> LocalModels:
        """The local models without the transitions that were seen too rarely."""
        common = local.common(self.min_count, self.min_self_count)
        return local if common.all() else local.keeping(common)

    def interpolate(
        self,
        local: LocalModels,
        domain: FeasibilitySet,
        targets: Mapping[str, Predicate] = {},
        map_blocks: Map = map,
    ) -> Interpolant:
        """Fits one model over the feasibility set to the transition counts at the nodes.

        It has every transition that any node has seen, except those pruned as too rare.
        """
        domain = domain.whole
        table = tabulate(self.pruned(local), domain)
        labels = local.states, domain.names, local.lag, local.start, targets
        entries = self.entries(table, domain, map_blocks)
        return self.model_class(*labels, domain, table.indptr, table.columns, entries)

    def refit(self, model: Any, local: LocalModels, notable: Flags | None = None) -> Interpolant:
        """Fits a `model` of this estimator again, to other counts of the same transitions.

        An estimator may save time on the matrix entries that are not marked `notable`.
        """
        refit: Interpolant = replace(model, entries=self._refit(model, local, notable))
        return refit

    def _refit(self, model: Any, local: LocalModels, notable: Flags | None) -> Entries:
        return self.entries(tabulate(local, model.domain), model.domain, map)

    def notable_entries(self, served: Any, path: Path, visits: Floats) -> Flags | None:
        """Marks the matrix entries whose noise matters for a predicted `path`.

        None means all. `served` is the `GridCache` around the model, and `visits` each state's
        count over all nodes.
        """
        return None

    def variances(self, fit: "SampledFit", adjoint: Adjoint) -> Variances:
        """The variances of a protocol's final yield, as far as they can be had without refits."""
        at_nodes = fit.sensitivity(adjoint.path)
        # Weighting n trajectories at random shows only (n − 1)/(n + 1) of a node's variance.
        unseen = 2 / (np.maximum(fit.dataset.trajectories(), 1) + 1)
        noise = unseen @ at_nodes.variances(fit.at_nodes.visits.T.toarray())
        return Variances(0, at_nodes.interpolation_error**2 + at_nodes.misfit**2 + float(noise))

    def policy_variances(self, fit: "SampledFit", adjoint: Adjoint) -> Variances:
        """Like `variances` for a policy, whose courses the `adjoint` has one after the other."""
        return Variances(0, unseen_variance(adjoint, fit.visits_near(adjoint.path.values)))

    def sampled_share(self, fit: "SampledFit", points: Floats) -> Floats:
        """How far each state's transitions rest on data at each parameter point, from 0 to 1."""
        return 1 - fit.seen.hazards(points)


@dataclass(frozen=True)
class CountsEstimator(Estimator):
    """The default estimator: it fits each log transition probability to all nodes' counts."""

    model_class = CountsModel

    def entries(self, table: EntryTable, domain: FeasibilitySet, map_blocks: Map) -> CountsFit:
        return CountsFit.of(table, map_blocks)

    def _refit(self, model: CountsModel, local: LocalModels, notable: Flags | None) -> CountsFit:
        return CountsFit.of(tabulate(local, model.domain), map, model.entries, notable)

    def notable_entries(self, served: Any, path: Path, visits: Floats) -> Flags | None:
        model = served.exact
        return notable_entries(model.entries, model.indices, visits, adjoint(served, path))

    def variances(self, fit: "SampledFit", adjoint: Adjoint) -> Variances:
        values = adjoint.path.values
        points = fit.domain.whole.scaled(fit.accuracy.held(values))
        entries = cast(CountsFit, fit.model.entries)
        return yield_variances(entries, fit.table, points, adjoint, fit.visits_near(values))

    policy_variances = variances


@dataclass(frozen=True)
class PaperEstimator(Estimator):
    """The paper's estimator: Gaussian RBFs that pass through each node's transition probabilities.

    Each transition takes the best of so many shape parameters (`shapes`), within a `shape_range` in
    scaled units.
    """

    shapes: int = 200
    shape_range: tuple[float, float] | None = None

    title = "The paper's estimator"
    needs_constant_runs = True
    is_cautious = False

    def entries(self, table: EntryTable, domain: FeasibilitySet, map_blocks: Map) -> PaperFit:
        if not isinstance(domain, Triangulation):
            raise InputError(f"{self.title} works for up to four parameters. Use the default.")
        # By default the narrowest kernel still spans the largest cell, or rows would sag in it.
        dimension = table.nodes.shape[1]
        cell = domain.longest_edge / np.sqrt(dimension) if dimension else 1.0
        limits = self.shape_range or (0.002 / cell**2, 1 / cell**2)
        return PaperFit.of(table, np.geomspace(*limits, self.shapes), map_blocks)

    def sampled_share(self, fit: "SampledFit", points: Floats) -> Floats:
        """For each point and state, the total interpolation weight of the nodes that saw the state.

        A node without data on a state enters the fit as zeros, so this is how far the state's
        transitions rest on data.
        """
        return fit.domain.weights(points) @ (fit.pruned.visits.T.toarray() > 0)
