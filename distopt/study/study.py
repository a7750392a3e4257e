"""A study: a config's goal, together with the model on which it is optimized."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from distopt.arrays import Floats
from distopt.config import build, identity
from distopt.config.load import read_config
from distopt.config.schema import Config
from distopt.control.designed_start import DesignedStart
from distopt.control.search import Search
from distopt.data.formats import digest
from distopt.data.identities import Identity
from distopt.data.rounds import Counts, History
from distopt.errors import InputError, MissingDataError, SimulationError
from distopt.estimation.data_warnings import data_gaps
from distopt.estimation.fit import Fit, FitSettings
from distopt.estimation.sampled_fit import SampledFit
from distopt.estimation.structures import Structures
from distopt.interpolation.domain import Domain
from distopt.interpolation.tables import Map
from distopt.markov.labels import Label, select, sort_labels
from distopt.markov.model import Model
from distopt.markov.states import StateMap
from distopt.sampling.starts import Starts
from distopt.store.run import RunStore
from distopt.study.counting import count, counting, dataset, latest_round, named_sets
from distopt.study.lattice import Lattice
from distopt.study.states import run_states
from distopt.study.variants import estimator_of, kind_of_run
from distopt.systems.base import System


@dataclass(frozen=True)
class Study:
    """A config together with the fitted model on which its goal is optimized.

    `open_study` makes one. A sampled model has the transition `counts` of the rounds in `history`,
    the run's `store`, and the label-to-state map `states`. A model that the config names has none
    of these.
    """

    config: Config
    fit: Fit
    store: RunStore | None = None
    history: History = field(default_factory=History)
    counts: Counts | None = None
    states: StateMap | None = None

    @property
    def model(self) -> Model:
        return self.fit.model

    @property
    def domain(self) -> Domain:
        """Where protocols may go: the feasibility set, or a given model's bounds."""
        return self.fit.domain

    @property
    def sampled_fit(self) -> SampledFit:
        assert isinstance(self.fit, SampledFit)
        return self.fit

    @cached_property
    def kind(self) -> Structures:
        """The handler for the model's kind of data: single structures, or boxes of clusters."""
        return kind_of_run(self.store)

    @property
    def labels(self) -> list[Label]:
        """All labels that the data have, or else the given model's states."""
        return list(self.counts.table.coarse if self.counts else self.model.states)

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice.of(self.config, self.history)

    @cached_property
    def search(self) -> Search:
        return build.search(self.config, self.fit.accuracy.finalists)

    @cached_property
    def identity(self) -> Identity:
        """Digests of the data, the goal and the objective's terms, but not of the physics."""
        target = select(self.model.states, self.config.goal.target, self.model.targets)
        terms = identity.terms_digest(self.config, self.model.states, target)
        return Identity("", identity.data_digest(self.history), self.question(), terms)

    def question(self, last_round: int | None = None) -> str:
        """A hash of each label's state and role in the goal, for the labels seen by `last_round`.

        For a model that the config names, it is a hash of that model and the goal.
        """
        if not (self.counts and self.store):
            return identity.model_digest(self.config, self.model)
        history = self.history if last_round is None else self.history.until(last_round)
        labelled = (self.store.segments.trajectories(request) for _, request in history.counted())
        seen = {label for each in labelled for label in each.states}
        return digest([meaning for label, meaning in self._meanings.items() if label in seen])

    def asks(self, question: str, last_round: int | None = None) -> bool:
        """Whether a stored hash of the goal and the states equals this study's `question`.

        An empty one counts as equal, since store format 2 kept none.
        """
        return not question or question == self.question(last_round)

    @cached_property
    def _meanings(self) -> dict[Label, str]:
        assert self.counts
        return identity.meanings(self.config, self.counts.table)

    @property
    def start_labels(self) -> list[Sequence[Label]]:
        """The labels that each of the goal's starts stands for."""
        states = (
            self.counts.table.state_map() if self.counts else StateMap(targets=self.model.targets)
        )
        starts = self.config.goal.start or ()
        return [sort_labels(states.matching([each], self.labels)) for each in starts]

    def with_settings(self, overrides: Mapping[str, Any]) -> "Study":
        """The same model under another duration or other optimizer settings."""
        config = read_config(self.config, overrides)
        return replace(self, config=config, fit=replace(self.fit, settings=fit_settings(config)))

    def starts(self, system: System) -> Starts:
        """What the system can start from, with the snapshots that the run has saved."""
        states = self.states or build.state_map(self.config, system)
        return Starts(system, self.config.folder, states, self.store, self.history)

    @cached_property
    def designed_start(self) -> DesignedStart | None:
        """How the runs' own start depends on the design parameters, if it does."""
        design = np.array([name in self.config.design for name in self.domain.names])
        if self.config.goal.start or not (self.counts and design.any()):
            return None
        dataset = self.sampled_fit.dataset
        fresh = [s for s in dataset.samples if s.fresh and not s.steered and s.frames.shape[1] > 1]
        points = np.array([dataset.window_means(sample, np.arange(2))[0] for sample in fresh])
        amounts = np.array([*map(dataset.first_populations, fresh)])
        return DesignedStart.of(self.lattice.bounds, design, points, amounts) if fresh else None

    def state_of(self, system: System) -> Callable[[Label], Label]:
        """Gives the state of the model that a label belongs to. The model may lack that state."""
        if self.states:
            return self.states.state
        own = set(self.model.states)
        coarse = build.state_map(self.config, system).coarse
        return lambda label: label if label in own else coarse(label)

    def edge_warnings(self, values: Floats) -> list[str]:
        """A warning if a protocol nears the edge of the feasibility set, short of the bounds."""
        near = self.lattice.near_edge(self.domain, values) if self.counts else values[:0]
        if not len(near):
            return []
        return [
            f"The protocol presses on the edge of the feasibility set in {len(near)} of "
            f"{len(values)} intervals, first at {self.domain.describe(near[0])}. That is as far as "
            "the data reach. `distopt run` with a larger budget samples beyond, and may find "
            "a better one."
        ]


def open_study(
    config: Config,
    store: RunStore | None,
    last_round: int | None = None,
    states: StateMap | None = None,
) -> Study:
    """A study of the model that the config names, or else of a run's rounds up to `last_round`.

    By default, those are all that have been sampled, and the `states` are the config's.
    """
    if config.model.name:
        given = Fit(build.model(config), build.bounds(config), fit_settings(config), [])
        return Study(config, _for_the_goal(given, config))
    if store is None:
        raise InputError(
            "This config has no model until it has been sampled. Run `distopt run` on it and give "
            "the run's folder, or name a model in model.name."
        )
    states = states or run_states(config, store)
    last_round = latest_round(store) if last_round is None else last_round
    counts = count(store, last_round, counting(config, states))
    return fit_counts(config, store, counts, states)


def fit_counts(
    config: Config, store: RunStore, counts: Counts, states: StateMap, map_blocks: Map = map
) -> Study:
    """Interpolates a round's local models across the feasibility set."""
    history = store.history().until(counts.round)
    local = counts.local
    data = dataset(store, counts, list(config.controls))
    settings = fit_settings(config)
    kind = kind_of_run(store)
    estimator = settings.estimator
    if estimator.needs_constant_runs:
        kind.check_constant_runs()
    if estimator.needs_constant_runs and any(sample.node is None for sample in data.samples):
        if not (nodes := history.constant_nodes()):
            raise MissingDataError(
                f"{estimator.title} needs runs at constant parameters, and all of these data "
                "lie along protocols. Remove model.estimator, or sample the nodes with `run`."
            )
        data = data.only_at(nodes)
        local = data.count(local.lag_frames)
    data.check_lag(local.lag_frames)
    domain = Lattice.of(config, history).cover(data.nodes)
    targets = named_sets(counts, config.goal.selectors)
    model = kind.fit_class.interpolate(estimator, local, domain, targets, map_blocks)
    sampled = {r.name for p in history.plans for r in p.requests if r.counted_in <= counts.round}
    lost = [loss for name, loss in store.losses().items() if name in sampled]
    notes = [*data_gaps(data, local, counts, domain, lost), *_blow_ups(store, history, config)]
    fit = kind.fit_class(model, domain, settings, notes, data, local)
    return Study(
        config, _for_the_goal(fit, config), store, history, counts, counts.refining(states)
    )


def _for_the_goal(fit: Fit, config: Config) -> Fit:
    factor = config.goal.concentration
    return fit.at_concentration(factor) if factor else fit


def _blow_ups(store: RunStore, history: History, config: Config) -> list[str]:
    """A warning, if some of the trajectories behind a model blew up.

    Raises:
        SimulationError: If all of them did.
    """
    counted = history.counted()
    counts = [len(store.segments.blown_up(request)) for _, request in counted]
    if not any(counts):
        return []
    total = sum(request.replicas for _, request in counted)
    plan, request = counted[int(np.argmax(counts))]
    start = build.bounds(config).describe(plan.values(request, [*config.controls])[0])
    what = f"{sum(counts):,} of {total:,} sampled trajectories blew up, some of them from {start}."
    fix = "Try a shorter time step; `distopt check` shows the cause."
    if sum(counts) == total:
        raise SimulationError(f"{what} {fix}")
    return [f"{what} {kind_of_run(store).blow_up_note} {fix}"]


def fit_settings(config: Config) -> FitSettings:
    return FitSettings(
        intervals=build.intervals(config),
        grid=config.model.grid,
        cache_bytes=config.resources.cache_mb * 1e6,
        estimator=estimator_of(config),
        resamples=config.model.resamples,
        seed=config.seed,
        estimated_start=config.goal.start is None,
    )
