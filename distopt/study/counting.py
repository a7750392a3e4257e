"""Counts a run's stored trajectories into local Markov state models."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distopt.arrays import Flags, Floats, Integers, whole_steps
from distopt.config import build
from distopt.config.schema import Config
from distopt.control.policy import Observer
from distopt.data.formats import digest
from distopt.data.plans import Request
from distopt.data.rounds import Counts, History
from distopt.errors import InputError
from distopt.estimation.dataset import Dataset, Sample
from distopt.estimation.learning import divided, feature_count
from distopt.estimation.missing_frames import completed
from distopt.estimation.structures import FEWER_STATES
from distopt.markov.labels import Label, Predicate, whole_of
from distopt.markov.schedules import FineLattice, Schedule, Steered
from distopt.markov.states import LabelTable, StateMap
from distopt.store.run import RunStore
from distopt.study.lattice import cells
from distopt.study.learned_states import Learning
from distopt.study.variants import kind_of, kind_of_run

_MAX_STATES = 2_000_000
_RULES = 4  # raise it when counting changes, so that stored counts are not used again


@dataclass(frozen=True)
class Counting:
    """The settings that turn labelled trajectories into counts.

    Attributes:
        names: The controlled parameters, which are the nodes' coordinates.
        states: The map from labels to states, before any refinement.
        selectors: The goal's targets and starts. Each must come out as a set of whole states.
        refine: Whether states with memory are split into their labels.
        cell, log: By parameter, as for the `FineLattice`.
        mapped_by: The name of the user's own map, if `states` has one.
        observe: What feedback observes of a label. That must be the same throughout each state.
        learning: How states are learned from features, if they are.
    """

    names: tuple[str, ...]
    lag: float
    states: StateMap
    cell: Floats
    log: Flags
    selectors: tuple[str, ...] = ()
    refine: bool = True
    mapped_by: str | None = None
    observe: Observer | None = None
    learning: Learning | None = None


def aggregate(store: RunStore, last_round: int, settings: Counting) -> Counts:
    """Counts the transitions of all rounds up to `last_round`, and stores the counts."""
    counts = count(store, last_round, settings)
    store.write_counts(counts, settings.mapped_by)
    return counts


def count(store: RunStore, last_round: int, settings: Counting) -> Counts:
    """Counts the transitions at each node, in all rounds up to `last_round`.

    Counts in the store are reused where they are still valid.
    """
    lag_frames = whole_steps(settings.lag, store.frame_time, "model.lag", "the run's frame time")
    stored = store.counts(kind_of_run(store).restored)
    if stored and stored.round == last_round:
        table = settings.states.tabulate(stored.table.coarse)
        if _basis(table, settings, bool(stored.decision)) == stored.basis and (
            stored.decision or not (settings.learning and store.has_features())
        ):
            return replace(stored, table=table)
    history = store.history().until(last_round)
    for request in (request for plan, request in history.counted() if plan.imported):
        whole_steps(settings.lag, request.frame_time, "model.lag", "the frame time of an import")
    nodes = history.points(settings.names)
    lattice = FineLattice.finest(nodes[0], settings.cell, settings.log)
    every = samples(store, history, settings.names)
    kind = kind_of(sample.trajectories for sample in every)
    every, filled_in = kind.completed(every)
    table = settings.states.tabulate(x for s in every for x in s.trajectories.states)
    coarse = table.redefined or table.coarse
    if (states := len(set(coarse.values()))) > _MAX_STATES:
        raise InputError(
            f"The labels make {states:,} states, of {_MAX_STATES:,} at most. {FEWER_STATES}"
        )
    kind.check_recurrence(states, every)
    refined = _cut_by_question(table, settings)
    if settings.refine and states < len(coarse):
        labelled = Dataset.of(every, nodes, store.frame_time, lattice=lattice)
        refined |= kind.states_with_memory(labelled, coarse, lag_frames)
    refined = _without_clashes(refined, coarse)
    state_of = {label: label if state in refined else state for label, state in coarse.items()}
    data = Dataset.of(every, nodes, store.frame_time, state_of, lattice)
    decision = learned = None
    if (learning := settings.learning) and feature_count(data):
        target = {state_of[x] for x in table.state_map().matching(learning.target, state_of)}
        rounds = [request.counted_in for _, request in history.counted()]
        earlier = stored.decision if stored else None
        decision = learning.decide(data, rounds, target, lag_frames, earlier)
        learned = learning.partition(data, lag_frames, decision.fineness)
    # How frames are filled in or divided depends on all trajectories. Then no earlier counts hold.
    adds_up = kind.counts_add_up and not (filled_in or learned)
    done = 0
    if (
        stored
        and adds_up
        and not (stored.filled_in or stored.learned)
        and _same(stored.lattice, lattice)
    ):
        done = _counted_in(stored, history, state_of, lag_frames)
    data = kind.dataset(divided(data, learned), state_of)
    local = data.count(lag_frames, skip=done)
    if stored and done:
        local = local.including(stored.local)
    basis = _basis(table, settings, bool(decision))
    return Counts(
        last_round, table, frozenset(refined), basis, local, lattice, filled_in, decision, learned
    )


def dataset(store: RunStore, counts: Counts, names: Sequence[str]) -> Dataset:
    """Loads the trajectories that `counts` came from, for bootstrap intervals and the lag check."""
    plain = divided(undivided(store, counts, names, counts.state_of), counts.learned)
    return kind_of_run(store).dataset(plain, counts.state_of)


def undivided(
    store: RunStore, counts: Counts, names: Sequence[str], state_of: Mapping[Label, Label]
) -> Dataset:
    """Those trajectories in the states `state_of`, without any parts that were learned."""
    every = samples(store, store.history().until(counts.round), names)
    if counts.filled_in:
        every, _ = completed(every)
    nodes = counts.local.nodes[: counts.local.listed]
    return Dataset.of(every, nodes, store.frame_time, state_of, counts.lattice)


def samples(store: RunStore, history: History, names: Sequence[str]) -> list[Sample]:
    """Loads each batch of trajectories that the model is fitted to, as one `Sample`.

    A batch that ran along a protocol comes with its values of the parameters `names` over time.
    """
    fresh = _fresh(history)
    found = []
    listed = np.cumsum([len(plan.nodes) for plan in history.plans]).tolist()
    for plan, request in history.counted():
        labelled = store.segments.trajectories(request)
        schedule = None
        clock = _clock(request, store.frame_time)
        if len(clock) != request.frames + 1:
            labelled = labelled.at(clock)
        steered = None
        known = listed[request.counted_in]
        if request.policy:
            courses = [Schedule(each, clock, known) for each in plan.courses(request, names)]
            steered = Steered(courses, store.segments.taken(request), request.policy.every)
        elif request.node is None:
            schedule = Schedule(plan.values(request, names), clock, known)
        details = request.name in fresh, request.origin, request.boxes, schedule
        sample = Sample(request.node, labelled, *details, steered=steered)
        sample = replace(sample, concentration=request.concentration)
        if request.lengths is not None:
            sample = replace(sample, ends=np.searchsorted(clock, request.lengths, "right") - 1)
        elif plan.imported and not request.stream:
            sample = replace(sample, ends=sample.lengths())
        found.append(sample)
    return found


def named_sets(counts: Counts, selectors: Sequence[str]) -> dict[str, Predicate]:
    """A membership test on states for each of the system's targets and each selector, by name.

    A selector is a pattern of labels. One that matches no label is left out, as is any set that
    takes only part of a state.
    """
    states = counts.table.state_map()
    state_of = counts.state_of
    sets = dict[str, Predicate]()
    for name in (*counts.table.targets, *selectors):
        inside = states.matching([name], state_of)
        if (inside or name in counts.table.targets) and not _cut(inside, state_of):
            wholes = {state_of[label] for label in inside}
            pairs = zip(counts.local.states, counts.local.wholes, strict=True)
            sets[name] = {whole_of(state) for state, whole in pairs if whole in wholes}.__contains__
    return sets


def _fresh(history: History) -> set[str]:
    """The names of the batches whose first frames sample the initial state of the assembly.

    Imported batches count only if the system has simulated no such batch itself.
    """
    fresh = [(plan, request) for plan, request in history.counted() if request.fresh]
    own = {request.name for plan, request in fresh if not plan.imported}
    return own or {request.name for _, request in fresh}


def _clock(request: Request, frame_time: float) -> Integers:
    """For each frame at the run's frame time, the index of the batch's stored frame to use.

    An import or a verification may be spaced otherwise than its run. Then frames are skipped or
    repeated. If the lag is a multiple of both spacings, every window is still an observed one.
    """
    ratio = frame_time / request.frame_time
    return (np.arange(int(request.frames / ratio + 1e-6) + 1) * ratio + 1e-6).astype(int)


def _same(first: FineLattice, second: FineLattice) -> bool:
    return all(map(np.array_equal, vars(first).values(), vars(second).values()))


def _basis(table: LabelTable, settings: Counting, learns: bool) -> str:
    """A digest of all that counts depend on, besides the trajectories."""
    cut = _cut_by_question(table, settings)
    states = [(state, state in cut) for state in (table.redefined or table.coarse).values()]
    targets = [(name, sorted(map(repr, labels))) for name, labels in table.targets.items()]
    described = [*table.coarse.items()], targets, settings.mapped_by
    lattice = settings.cell.tolist(), settings.log.tolist()
    chosen: tuple[object, ...] = settings.names, settings.lag, settings.refine
    if learns:
        learning = settings.learning
        chosen += (
            learning and (learning.target, learning.duration, learning.seed, learning.insists),
        )
    return digest(_RULES, chosen, states, described, lattice)


def _cut_by_question(table: LabelTable, settings: Counting) -> set[Label]:
    """The states to split because a start, a target or an observation takes only some labels."""
    states = table.state_map()
    coarse = table.redefined or table.coarse
    sets = [states.matching([text], coarse) for text in settings.selectors]
    cut = {state for inside in sets for state in _cut(inside, coarse)}
    if observe := settings.observe:
        looks = Counter(state for state, _ in {(coarse[x], observe(x)) for x in coarse})
        cut |= {state for state, count in looks.items() if count > 1}
    return cut


def _cut(inside: Collection[Label], state_of: Mapping[Label, Label]) -> set[Label]:
    outside = {state for label, state in state_of.items() if label not in inside}
    return {state_of[label] for label in inside} & outside


def _without_clashes(refined: set[Label], coarse: Mapping[Label, Label]) -> set[Label]:
    """Extends `refined`, the states to split into their labels, so that no two names collide.

    A state that has the same name as a label of a split state is split too.
    """
    states = set(coarse.values())
    while clashes := {x for x, state in coarse.items() if state in refined} & states - refined:
        refined = refined | clashes
    return refined


def _counted_in(
    stored: Counts, history: History, state_of: Mapping[Label, Label], lag_frames: int
) -> int:
    """How many leading batches of trajectories can reuse an earlier round's `stored` counts."""
    earlier = history.until(stored.round)
    holds = (
        stored.round < len(history.plans)
        and not any(plan.replaced for plan in history.plans[stored.round + 1 :])
        and stored.local.lag_frames == lag_frames
        and stored.state_of.items() <= state_of.items()
        and _fresh(earlier) <= _fresh(history)
    )
    return len(earlier.counted()) if holds else 0


def counting(config: Config, states: StateMap) -> Counting:
    model = config.model
    selectors = tuple(config.goal.selectors)
    bounds = build.bounds(config)
    return Counting(
        bounds.names,
        model.lag,
        states,
        cells(config),
        bounds.log,
        selectors,
        model.refine,
        model.states,
        build.observer(config, config.feedback.observe),
        None
        if model.learn is False
        else Learning(
            tuple(config.goal.target), config.goal.duration, bounds, config.seed, bool(model.learn)
        ),
    )


def latest_round(store: RunStore) -> int:
    """The number of the last round whose data are complete. An import is complete once stored."""
    catalogue = store.catalogue()
    plans = store.plans()
    number = catalogue.round if catalogue else -1
    while number + 1 < len(plans) and plans[number + 1].imported:
        number += 1
    if number < 0:
        raise InputError(
            f"{store.path.parent} has no model yet: its first round is unfinished. "
            "Wait for it, or resume it with `distopt run`."
        )
    return number
