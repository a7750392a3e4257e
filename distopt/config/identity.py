"""What a result belongs to: its physics, its data and its question.

Only this module compares them. The physics is all of the user's code and data that a sampler runs
or reads, and is fixed for a run. The question is all the rest, such as the goal. It is free to
change, but a stored result is only ever given for its own question.
"""

import inspect
import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from pydantic_core import to_jsonable_python

from distopt.config import build, format2
from distopt.config.code import bytecode_digest, source_digest
from distopt.config.fingerprint import Fingerprint, Reach
from distopt.config.load import differences, read_config
from distopt.config.references import OBJECT_PREFIX, resolve, shipped_files
from distopt.config.schema import Config
from distopt.control.objective import Path as Course
from distopt.data.formats import adapter, digest
from distopt.data.identities import Edit, Physics
from distopt.data.results import Result
from distopt.data.rounds import History
from distopt.errors import InputError, is_installed, users_code
from distopt.markov.labels import Label, select
from distopt.markov.model import Model
from distopt.markov.states import LabelTable
from distopt.systems.base import System
from distopt.systems.inputs import file_digest, input_name

# The members of a system that decide what is simulated, and those that never do.
_SIMULATING = (
    *("initial", "advance", "label", "features", "refresh", "load"),
    *("choose_engine", "parameters", "frame_time"),
)
_OF_THE_STUDY = ("coarsen", "targets")
_IDLE = (
    *_OF_THE_STUDY,
    "picture",
    "feature_names",
    "read",
    "describe",
    "diagnose",
    "check",
    "batch_size",
    "_usual_values",
)
# Under a change of these keys, a run's result still answers its config.
_SAME_QUESTION = ("budget.", "verification.", "imported")
# These do not even change the answer. The frame time is fixed, and can only be spelt out or not.
_SAME_ANSWER = ("resources.", "folder", "report", "names", "sampling.frame_time", "feedback")
_MODEL_PROBES = 12
_DEEPEST = 20_000  # calls, since objects such as the beads of a chain may each hold the next

# What simulating in this process has made of a part, such as a cache, and what it was before.
# None stands for a part that did not exist.
_own_effects: dict[tuple[str, tuple[str, str]], tuple[str, str] | None] = {}


def stored_physics(header: Mapping[str, Any]) -> Physics | None:
    """The physics that a store's header records.

    It is None if the run has no system yet, or was last simulated under store format 1 or 2.
    """
    return adapter(Physics).validate_python(header.get("physics"))


def check_settings(
    run: Path, header: Mapping[str, Any], config: Config, extending: bool = False
) -> None:
    """Raises if a config describes other physics than the run with this header has simulated.

    The seed and the engine matter only for `extending` the run with more simulation. The system's
    code is looked at only if the config names or gives another system.
    """
    first = read_config(format2.upgraded(header["config"]))
    for key, before, now in differences(_fixed(first, extending), _fixed(config, extending)):
        if now is not None or not key.endswith(".value"):  # a fixed parameter may be freed
            raise _other_physics(run, key, before, now)
    check_system(run, header, config, extending)


def check_system(
    run: Path, header: Mapping[str, Any], config: Config, extending: bool = False
) -> None:
    """Raises if the config's [system] describes other physics than the run has simulated.

    This is a part of `check_settings`.
    """
    first = read_config(format2.upgraded(header["config"]))
    changes = [
        (key, before, now)
        for key, before, now in _system_changes(first, config)
        if extending or key != "system.engine"
    ]
    if changes and not (first.system and config.system):
        raise _other_physics(run, *changes[0])
    if first.system and config.system and (changes or config.system.name in config._objects):
        system = build.system(config)
        stored = stored_physics(header)
        sampled, studied = _fingerprints(config, system, source_digest)
        for key, before, now in changes:
            name = key.removeprefix("system.")
            if name == "name" and stored and stored.parts and _is_users(config):
                continue  # the code itself is compared
            if name == "name" or sampled.uses(name) or not studied.uses(name):
                raise _other_physics(run, key, before, now)
        checked_physics(run, header, config, system)


def checked_physics(
    run: Path, header: Mapping[str, Any] | None, config: Config, system: System, rounds: int = 0
) -> Physics:
    """The config's physics, checked against a run's header, with any accepted edit recorded.

    `rounds` is the number that the run has done. A new run has no `header`.

    Raises:
        InputError: If it has been edited, and the config does not accept that.
    """
    now = _physics(config, system)
    stored = stored_physics(header or {})
    if not header:
        return now
    if stored:
        changed = _edited(stored, now, config, system)
        inputs = _inputs_now(stored, now, config, header["config"]["folder"])
        changed += [
            f"the file {name}"
            for name in {**stored.inputs, **inputs}
            if stored.inputs.get(name) != inputs.get(name)
        ]
        inputs = _digests(_config_files(config), config) | inputs
        now = replace(now, inputs=inputs, edits=stored.edits)
    else:
        changed = format2.edited(header, config)
    if not changed:
        return replace(now, digest=stored.digest) if stored else now
    # The key counts once in a file, where it would otherwise let every later edit through.
    if not (config._accepts_now or (config.resources.accept_edits and not now.edits)):
        raise edit_refused(run, changed)
    edits = [*now.edits, Edit(rounds, changed)]
    return replace(now, digest=digest(now.digest, now.inputs, len(edits)), edits=edits)


def edit_refused(run: Path, changed: Sequence[str]) -> InputError:
    listed = ", ".join(changed[:8]) + (f" and {len(changed) - 8} more" if changed[8:] else "")
    return InputError(
        f"{run} was sampled with other physics. This has changed since: {listed}. Restore it, or "
        "choose a new folder. If the dynamics and the labels are still the same, accept this one "
        "edit with --set resources.accept_edits=true."
    )


@contextmanager
def own_effects(config: Config, system: System) -> Iterator[None]:
    """Within the block, changes that the system makes to its own variables count as no edit."""
    before = _parts(config, system)[0]
    try:
        yield
    finally:
        with suppress(InputError):  # a file may be gone by now, which the next command will say
            for name, digests in _parts(config, system)[0].items():
                if digests != before.get(name) and not name.endswith(".py"):
                    _own_effects[name, digests] = before.get(name)


def changed_settings(before: Config, config: Config) -> list[str]:
    """The dotted keys in which two configs differ, except those that cannot change a result."""
    old, new = (c.to_dict() | {"goal": c.goal.to_dict(), "system": None} for c in (before, config))
    keys = [key for key, *_ in (*differences(old, new), *_system_changes(before, config))]
    if list(before.parameters) != list(config.parameters):
        keys.append("parameters")
    return [key for key in keys if not key.startswith(_SAME_ANSWER)]


def same_settings(before: Config, config: Config) -> bool:
    """Whether a result that was found under one config answers the other, given the same code."""
    return all(key.startswith(_SAME_QUESTION) for key in changed_settings(before, config))


def same_forecasts(settings: Mapping[str, Any], config: Config) -> bool:
    """Whether protocols and yields forecast under earlier `settings` still hold for a config.

    They do if the apparatus, the goal, the lag and the states are the same.
    """

    def meaning(version: Config) -> list[Any]:
        apparatus = [
            (name, p.offset or 0, p.response_time or 0) for name, p in version.controls.items()
        ]
        model = version.model
        return [apparatus, version.design, version.goal.to_dict(), model.lag, model.states]

    earlier = Config.model_validate(format2.upgraded(settings)) if settings else None
    return earlier is not None and meaning(earlier) == meaning(config)


def feedback_question(config: Config) -> str:
    """A digest of the settings that say which policy is sought. Each such has its own budget."""
    bounds = build.bounds(config)
    allowed = (
        bounds.names,
        bounds.lower,
        bounds.upper,
        build.limits(config, build.intervals(config)).pinned,
    )
    sight = config.model.states, config.feedback.observe, build.observed_every(config)
    search = config.feedback.method, config.feedback.points
    return digest(allowed, config.goal.to_dict(), config.model.lag, sight, search)


def stream_meaning(config: Config) -> str:
    """A digest of the settings that affect a verification's trajectories, but not its name.

    A verification is stored under a name that gives its protocol in scaled units, so these settings
    include the bounds and the lag.
    """
    bounds = build.bounds(config)
    sampling = config.sampling
    start = config.goal.start and (config.goal.start, config.model.states)
    batches = sampling.batch, sampling.segment
    meaning = bounds.names, bounds.lower, bounds.scale, config.model.lag, start, batches
    return digest(*meaning, *filter(None, [config.goal.concentration]))


def verification_bases(header: Mapping[str, Any], starts: Sequence[Sequence[Label]]) -> list[str]:
    """The values of `Plan.basis` that mark a stored verification as still valid.

    They stand for the run's physics and these `starts`. A new verification gets the first, and
    those of store format 2 have an empty one.
    """
    edits = (stored_physics(header) or Physics()).edits
    return [digest(len(edits), starts), *([] if edits else [""])]


def data_digest(history: History) -> str:
    """A digest of the trajectories behind a model, by where they came from or what made them."""
    requests = (request for _, request in history.counted())
    return digest(
        [(r.name, r.origin, r.replicas, r.frames, repr(r.stream), r.schedule) for r in requests]
    )


def is_from(result: Result, header: Mapping[str, Any], history: History) -> bool:
    """Whether a result rests on the run with this `header` and `history`, and not on a namesake."""
    if not (own := result.identity):  # store format 2 kept none
        return True
    physics = stored_physics(header)
    if own.physics and physics and physics.edits == result.edits and physics.digest != own.physics:
        return False
    return own.data == data_digest(history.until(result.rounds - 1))


def meanings(config: Config, table: LabelTable) -> dict[Label, str]:
    """Maps each label to a text that gives its state, and whether it is a target or a start."""
    states = table.state_map()
    state_of = table.redefined or table.coarse
    selectors = [config.goal.target, *([selection] for selection in config.goal.start or ())]
    selectors += [selection for _, selection in config.goal.parts.values()]
    sets = [states.matching(selection, state_of) for selection in selectors]
    return {
        x: repr((x, state, [x in selection for selection in sets])) for x, state in state_of.items()
    }


def model_digest(config: Config, model: Model) -> str:
    """A digest that identifies a user's own Markov model.

    It covers the states, the start, the states that the goal selects, and the transition matrices
    at a few points.
    """
    rng = np.random.default_rng(0)
    bounds = build.bounds(config)
    left, right = rng.random((2, len(model.states)))
    points = bounds.between(
        bounds.lower, bounds.upper, rng.random((_MODEL_PROBES, len(bounds.names)))
    )
    probes = [f"{left @ model.matrices(point).to_scipy()[0] @ right:.8g}" for point in points]
    sets = [select(model.states, [selector], model.targets) for selector in config.goal.selectors]
    return digest(repr([*model.states]), repr(sorted(map(str, model.start.items()))), sets, probes)


def terms_digest(config: Config, states: Sequence[Label], target: Any) -> str:
    """A digest of the user's own objective terms, by their values on a fixed, made-up path."""
    rng = np.random.default_rng(0)
    bounds = build.bounds(config)
    count = build.intervals(config)
    if not (terms := build.own_terms(config)):
        return ""
    path = Course(
        states,
        bounds.names,
        times=config.model.lag * np.arange(count + 1),
        values=bounds.between(bounds.lower, bounds.upper, rng.random((count, len(bounds.names)))),
        probabilities=rng.dirichlet(np.ones(len(states)), count + 1),
        target=target,
        scale=bounds.scale,
    )
    with users_code("optimizer.terms"):
        return digest([f"{term(path).value:.8g}" for term in terms])


def _physics(config: Config, system: System) -> Physics:
    parts, files = _parts(config, system)
    inputs = _digests(files, config)
    sources = {name: by_source for name, (by_source, _) in parts.items()}
    fixed = _fixed(config, extending=False), {} if parts else config.to_dict()["system"]
    return Physics(digest(sorted(sources.items()), [*inputs.values()], fixed), parts, inputs)


def _digests(files: set[Path], config: Config) -> dict[str, str | None]:
    return {input_name(path, config.folder): file_digest(path) for path in sorted(files)}


def _config_files(config: Config) -> set[Path]:
    gsd = re.findall(r'"([^"]+\.gsd)[:"]', json.dumps(config.to_dict(), ensure_ascii=False))
    files = {Path(config.folder, name) for name in gsd if Path(config.folder, name).is_file()}
    return files | {*shipped_files(config).values()}


def _inputs_now(
    stored: Physics, now: Physics, config: Config, first_folder: str
) -> dict[str, str | None]:
    """The current digests of a run's input files: the stored ones, and new ones in the code.

    A script may be run from any folder. A missing file that lay elsewhere is left as it was, since
    it may have been a temporary one, or one on the workers' machines.
    """
    named = {Path(config.folder, name) for name in now.inputs} - _config_files(config)
    inputs = {}
    for name, known in stored.inputs.items():
        alike = sorted(path for path in named if path.as_posix().endswith(f"/{name}"))
        places = Path(config.folder, name), *alike, Path(first_folder, name)
        if path := next(filter(Path.is_file, places), None):
            inputs[name] = known and file_digest(path)
            named.discard(path)
        elif not known or Path(name).is_absolute():
            inputs[name] = known
    return _digests(named, config) | inputs


def _parts(config: Config, system: System) -> tuple[dict[str, tuple[str, str]], set[Path]]:
    """Digests of the code and data of a user's system, and the paths of its input files.

    Each member, global variable or file has one digest by source and one by bytecode. The input
    files are those that the system or the config names.
    """
    files = _config_files(config)
    if not _is_users(config):
        return {}, files
    by_source, studied = _fingerprints(config, system, source_digest)
    by_bytecode = _fingerprints(config, system, bytecode_digest)[0].parts
    for key, value in config.to_dict()["system"].items():
        if key != "name" and isinstance(value, str):
            by_source.note_file(value)
    followed = by_source.modules | studied.modules  # of these, only what is used counts
    for file in sorted((files | by_source.files) - followed):
        by_source.add_file(file, input_name(file, config.folder))
    parts = {}
    for name, of_source in by_source.parts.items():
        digests = of_source, by_bytecode.get(name, of_source)
        if original := _own_effects.get((name, digests), digests):
            parts[name] = original
    return parts, {file for file in by_source.files if file.suffix != ".py"}


def _fingerprints(
    config: Config, system: System, describe: Callable[[CodeType], str]
) -> tuple[Fingerprint, Fingerprint]:
    """Two fingerprints of a system: of what simulates, and of what defines states and targets."""
    assert config.system
    packages = {type(system).__module__.partition(".")[0], re.split("[.:]", config.system.name)[0]}
    reach = Reach(_OF_THE_STUDY, Path(config.folder), packages)
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _DEEPEST))
    with users_code("Reading the system's code"):
        studied = Fingerprint(system, reach, bytecode_digest)
        reach = replace(reach, entries=_SIMULATING, ignored=_IDLE)
        return Fingerprint(system, reach, describe), studied


def _edited(stored: Physics, now: Physics, config: Config, system: System) -> list[str]:
    """The names of the system's parts that were edited, each with the user's file that holds it."""
    changed = [
        name
        for name in {**now.parts, **stored.parts}
        if not {*stored.parts.get(name, ())} & {*now.parts.get(name, ())}
    ]
    values = _fingerprints(config, system, bytecode_digest)[0].values if changed else {}
    names = []
    for name in changed:
        bare = name.rstrip("'")
        homes = []
        for module in list(sys.modules.values()) if name in values else ():
            file = getattr(module, "__dict__", {}).get("__file__")
            if file and vars(module).get(bare, bare) is values[name] and not is_installed(file):
                homes.append(Path(file).name)
        names.append(f"{bare} in {homes[0]}" if homes else bare)
    return list(dict.fromkeys(names))


def _is_users(config: Config) -> bool:
    return bool(config.system and config.system.name not in build.SYSTEMS)


def _fixed(config: Config, extending: bool) -> dict[str, Any]:
    """The settings outside [system] that decide what a simulation gives."""
    return {
        "clusters": config.to_dict().get("clusters"),
        "the parameters": sorted(config.parameters),
        "parameters": {name: {"value": p.value} for name, p in config.parameters.items()},
        "seed": config.seed if extending else None,
    }


def _system_changes(before: Config, config: Config) -> list[tuple[str, Any, Any]]:
    """The keys under [system] that differ between two configs, with the old and the new value.

    Writing out a default is no change.
    """
    old, new = (version.to_dict().get("system", {}) for version in (before, config))
    defaults = {}
    if config.system and old.keys() != new.keys() and not new["name"].startswith(OBJECT_PREFIX):
        maker = resolve(config, "system.name", config.system.name, build.SYSTEMS)
        for name, parameter in (
            inspect.signature(maker).parameters.items() if callable(maker) else ()
        ):
            if parameter.default is not parameter.empty:
                defaults[name] = to_jsonable_python(parameter.default, fallback=repr)
    return [*differences(defaults | old, defaults | new, "system")]


def _other_physics(run: Path, key: str, before: Any, now: Any) -> InputError:
    return InputError(
        f"{run} was sampled with {key} = {json.dumps(before)}, not {json.dumps(now)}. That would "
        "be other physics, for which its data do not hold. Restore the value, or choose a new "
        "folder."
    )
