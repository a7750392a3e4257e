"""The map from labels to states for a run, even where the code that defines it is missing."""

import logging
from collections.abc import Mapping
from dataclasses import replace

from distopt.config import build
from distopt.config.schema import Config
from distopt.errors import InputError
from distopt.markov.labels import Label
from distopt.markov.states import StateMap
from distopt.store.run import RunStore
from distopt.systems.base import System

log = logging.getLogger("distopt")


def run_states(config: Config, store: RunStore | None, system: System | None = None) -> StateMap:
    """The config's map from labels to states.

    A run can be read where its code is missing. The store's record of what that code said of each
    label then takes its place.
    """
    catalogue = store.catalogue() if store else None
    try:
        system = system or (build.system(config) if config.system else None)
        states = StateMap(system.coarsen, system.targets) if system else StateMap()
    except InputError as error:
        if not catalogue:
            raise
        log.info("The states and targets are those stored with the run. %s", error)
        stored = catalogue.table.state_map()
        states = StateMap(_Recorded(catalogue.table.coarse, error).__getitem__, stored.targets)
    try:
        return replace(states, redefine=build.state_map(config, None).redefine)
    except InputError as error:
        if (
            not (catalogue and catalogue.table.redefined)
            or catalogue.mapped_by != config.model.states
        ):
            raise
        log.info("The states are those stored with the run. %s", error)
        return replace(states, redefine=_Recorded(catalogue.table.redefined, error).__getitem__)


class _Recorded(dict[Label, Label]):
    """The stored map from labels to states, for use when the code that defined it is missing.

    Looking up any other label raises the error that loading that code gave.
    """

    def __init__(self, states: Mapping[Label, Label], cause: InputError) -> None:
        super().__init__(states)
        self._cause = cause

    def __missing__(self, label: Label) -> Label:
        raise self._cause
