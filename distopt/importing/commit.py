"""Writes an import into a run, wholly or not at all, even if the process is killed."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from distopt.config import build
from distopt.config.schema import Config
from distopt.data.plans import Plan
from distopt.data.rounds import Counts, History
from distopt.errors import InputError
from distopt.importing.gathering import Import
from distopt.importing.plans import plan_of
from distopt.io import folder
from distopt.markov.states import StateMap
from distopt.store.locks import writers_turn
from distopt.store.packs import Numbered
from distopt.store.run import IMPORTED, RunStore
from distopt.study.continuation import continued
from distopt.study.counting import aggregate, counting, latest_round
from distopt.study.folders import DRAFT, change_study, check_experiment, writing
from distopt.study.lattice import Lattice
from distopt.study.states import run_states
from distopt.systems.jobs import SampledSegment


def create(
    out: Path, new: Import, config: Config, header: dict[str, object]
) -> tuple[Config, Counts]:
    """Creates a run in the folder `out` from imported data. Returns its config and counts.

    The store is written under another name, and then renamed.
    """
    # The first source sets the frame time, as it would if the others were appended later.
    frame_time = min(b.frame_time for b in new.batches if b.origin == new.batches[0].origin)
    config = continued(config, History([plan_of(new, config)]), frame_time)
    plan = plan_of(new, config)  # whose nodes follow the scales that the data have called for
    for name in config.controls:
        low, high = build.span(config, name)
        for value in (node.parameters[name] for node in plan.nodes):
            if not low <= value <= high:
                raise InputError(
                    f"The data have a node at {name} = {value!r}, but {name} has bounds {low:g} to "
                    f"{high:g}. Give bounds that hold all nodes."
                )
    states = build.state_map(config, build.system(config) if config.system else None)
    existed = out.exists()
    with writing(out) as other:
        if other:
            raise InputError(f"{out} has become a run meanwhile. Add to it with --append.")
        shutil.rmtree(out / DRAFT, ignore_errors=True)
        try:
            store = RunStore.create(out / DRAFT, config.to_record(), frame_time, **header)
            _write(store, new, plan, config, states)
            counts = aggregate(store, 0, counting(config, states))
        except BaseException:
            shutil.rmtree(out / DRAFT if existed else out, ignore_errors=True)
            raise
        store.path.rename(out / folder.STORE)
        folder.write_config(out, config)
    return config, counts


def append(seen: RunStore, new: Import, config: Config) -> tuple[Config, Counts]:
    """Adds imported data to an existing run. Returns the run's config and transition counts.

    `seen` is the run's store as it was opened to gather the `new` data, before it was locked.
    """
    check_experiment(config, seen)
    plans = [plan_of(new, config)] if new.batches else []
    history = replace(new.history, plans=[*new.history.plans, *plans])
    config = continued(config, history, seen.frame_time)
    states = run_states(config, seen)
    run = seen.path.parent
    with writing(run) as store, writers_turn(run):
        if not store or len(store.plans()) != len(new.history.plans) or store.time_left():
            raise InputError(
                f"{run} has a round under way. Finish it with `distopt run`, then import."
            )
        for plan in plans:
            _write(store, new, replace(plan, config=config.to_record()), config, states)
        change_study(store, config)
        return config, aggregate(store, latest_round(store), counting(config, states))


def _write(store: RunStore, new: Import, plan: Plan, config: Config, states: StateMap) -> None:
    """Writes an import's trajectories to the store, and then its plan.

    Writing the plan is what makes the data and the config part of the run, so all that may fail
    comes first.
    """
    history = replace(new.history, plans=[*new.history.plans, plan])
    Lattice.of(config, history).cover(history.points(list(config.controls)))
    earlier = stored.table.coarse if (stored := store.catalogue()) else ()
    states.tabulate([*earlier, *(x for each in new.batches for x in each.trajectories.states)])
    nothing = np.zeros(0)
    store.write_segments(
        Numbered(
            request.name,
            0,
            SampledSegment(
                batch.trajectories, nothing, nothing, (), 0.0, nothing, IMPORTED, taken=batch.taken
            ),
        )
        for request, batch in zip(plan.requests, new.batches, strict=True)
    )
    store.write_frames(plan.round, [each for each in new.sources.new if each.kind != "array"])
    if plan.round:
        store.write_header({"importing": plan.round})
    store.write_plan(plan)
