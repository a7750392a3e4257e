"""Opens what a command works on, a config or a run, and starts the workers that it needs."""

import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from distopt.actors.aggregator import aggregator
from distopt.actors.cluster import cluster
from distopt.actors.interpolants import Interpolants, interpolants
from distopt.actors.samplers import samplers
from distopt.actors.shipping import Files, shipping
from distopt.arrays import Floats
from distopt.campaign.inputs import InputFiles
from distopt.campaign.verification import check_size
from distopt.config import build
from distopt.config.load import read_config, read_rule_alone, shipped_configs
from distopt.config.references import references, shipped_files
from distopt.config.schema import ClustersSection, Config
from distopt.control.policy import Observer
from distopt.data.identities import Physics
from distopt.errors import InputError, suggest, users_code
from distopt.io import folder
from distopt.markov.labels import Label
from distopt.markov.trajectories import Observed, as_observed
from distopt.sampling.simulator import Archive, Progress, Simulator
from distopt.store.run import RunStore
from distopt.study.counting import count, counting, latest_round, samples
from distopt.study.folders import for_run, open_run, own_system
from distopt.study.goal import check_spelling
from distopt.study.solving import own_guesses
from distopt.study.states import run_states
from distopt.study.stored_results import stored_result
from distopt.study.study import Study, fit_counts, open_study
from distopt.systems.base import System
from distopt.systems.descriptors import structure_features

Source = str | Path | Mapping[str, Any] | Config
Overrides = Mapping[str, Any] | None
Target = Label | Sequence[Label] | None
Start = Label | Sequence[Label] | Mapping[Label, float] | None


def load_config(source: Source, overrides: Overrides = None) -> Config:
    """Reads and validates a config.

    Args:
        source: A TOML file, a shipped config's name, a mapping like the TOML, or a run's folder.
        overrides: New values for config keys, by their dotted names; None removes a key. Here and
            in a mapping, a system, model, term or map of states may be the object itself.

    Returns:
        The settings. A key whose default depends on the budget or the data is None if not set.

    Raises:
        InputError: If a key is unknown or its value is wrong.

    Example:
        >>> distopt.load_config("chain", {"budget.rounds": 3}).budget.rounds
        3
    """
    return open_source(source, overrides)[0]


def init(example: str, path: str | Path | None = None) -> Path:
    """Copies a shipped, commented config, and the Python file of its system if it has one.

    Args:
        example: The shipped config's name.
        path: Where the copy goes. By default, that is `<example>.toml`.

    Returns:
        The copy's path.

    Raises:
        InputError: If there is no such example, or a file would be overwritten.

    Example:
        >>> distopt.init("chain").name
        'chain.toml'
    """
    shipped = shipped_configs()
    if example not in shipped:
        raise InputError(f"There is no example {example!r}. {suggest(example, shipped)}")
    path = Path(path or f"{example}.toml")
    if path.exists():
        raise InputError(f"{path} already exists. Remove it, or choose another name with --out.")
    code = shipped[example].with_suffix(".py")
    copy = path.with_name(code.name)
    if code.exists() and copy.exists() and copy.read_bytes() != code.read_bytes():
        raise InputError(f"{copy} already exists. Move it, or choose another folder with --out.")
    folder.make_folder(path.parent)
    if code.exists():
        shutil.copyfile(code, copy)
    return Path(shutil.copyfile(shipped[example], path))


def open_source(
    source: Source,
    overrides: Overrides,
    start: Start = None,
    target: Target = None,
    duration: float | None = None,
) -> tuple[Config, RunStore | None]:
    """The config with its goal changed as asked, and the store of its run if `source` is a folder.

    The folder of `optimize` stands for its run's data under its own question.
    """
    changes = with_goal(overrides, start, target, duration)
    if not is_folder(source):
        return read_config(source, changes), None
    path = Path(str(source))
    if not folder.is_run(path) and folder.read_result(path):
        return _open_question(path, changes)
    stored, store = open_run(path)
    return for_run(read_config(stored, changes), store), store


def _open_question(path: Path, changes: Mapping[str, Any]) -> tuple[Config, RunStore | None]:
    """The config of the result in a folder of `optimize`, with `changes`, and its run's store."""
    _, answered, store = stored_result(path)
    if not store:
        return read_config(answered, changes), None
    run = store.path.parent
    try:
        for_run(answered, store)
    except InputError as error:
        raise InputError(
            f"The question in {path} no longer suits its run, which has changed since. Give {run} "
            f"itself. {error}"
        ) from None
    settings = answered.to_dict()
    question = {key: settings[key] for key in settings.keys() - {"folder", "imported"}}
    return open_source(run, question | dict(changes))


def is_folder(source: Source) -> bool:
    """Whether a source is meant as a run. A folder may merely be named like a shipped config."""
    if not isinstance(source, str | Path) or not Path(source).is_dir():
        return False
    return folder.is_run(Path(source)) or str(source) not in shipped_configs()


def rule_alone(source: Source | None, overrides: Overrides = None) -> ClustersSection | None:
    """The `[clusters]` section of a config that has nothing else, and otherwise None."""
    return None if source is None or is_folder(source) else read_rule_alone(source, overrides)


def system_labeller(config: Config) -> Callable[[Path], list[Observed]]:
    """Labels GSD files by the config's system, which is only made once it is needed."""
    system = cache(lambda: build.system(config))

    def read(path: Path) -> list[Observed]:
        with users_code(f"Labelling {path}"):
            return [*map(as_observed, system().read(path))]

    return read


def frame_describer(
    config: Config | None, rule: ClustersSection | None
) -> Callable[[Any], Floats | None] | None:
    """Gives the features of a file's frame: the system's, or else those under a bond rule."""
    if config and config.model.learn is False:
        return None
    if config and config.system:
        system = cache(lambda: build.system(config))
        return lambda frame: system().frame_features(frame)
    return partial(structure_features, rule=build.bond_rule(rule)) if rule else None


def with_goal(
    overrides: Overrides, start: Start, target: Target, duration: float | None
) -> dict[str, Any]:
    asked = {"goal.start": start, "goal.target": target, "goal.duration": duration}
    return {
        **(overrides or {}),
        **{key: value for key, value in asked.items() if value is not None},
    }


@contextmanager
def checked_system(
    config: Config, store: RunStore | None
) -> Iterator[tuple[System | None, Physics | None]]:
    """The config's system and its physics, if any, after all checks that need no simulation."""
    own_guesses(config), build.terms(config)  # bad files fail now, not after a round
    if not config.system:
        yield None, None
        return
    with own_system(config, store) as (system, physics):
        check_spelling(config, system)
        check_size(config, system)
        yield system, physics


def asked_duration(config: Config, overrides: Overrides, duration: float | None) -> float | None:
    """The duration asked for, as an argument or by overriding `goal.duration`; otherwise None."""
    return (
        config.goal.duration
        if duration is None and "goal.duration" in (overrides or {})
        else duration
    )


@contextmanager
def connected(config: Config, address: str | None) -> Iterator[None]:
    """Connects to Ray for the block, and makes the user's own code available to its workers.

    Enter it only once that code is loaded.
    """
    if not config.resources.ray:
        if address:
            raise InputError(
                "resources.ray is false, so no cluster can be joined. Drop one of them."
            )
        yield
        return
    script = getattr(sys.modules.get("__main__"), "__file__", None) or "."
    sources = [reference.rpartition(":")[0] for reference in references(config)]
    folders = [Path(config.folder, source).parent for source in sources if source.endswith(".py")]
    folders += [Path(config.folder), Path.cwd(), Path(script).parent]
    named = [*sources, *(getattr(item, "__module__", "") for item in config._objects.values())]
    contents = {path: path.read_bytes() for path in shipped_files(config).values()}
    files = Files(contents, Path(config.folder).resolve())
    with (
        cluster(address, config.resources.cpus),
        shipping(files, folders, [str(name).partition(".")[0] for name in named]),
    ):
        yield


@contextmanager
def optimizers(config: Config, address: str | None) -> Iterator[Interpolants]:
    with connected(config, address), interpolants(config.resources) as pool:
        yield pool


@contextmanager
def studying(
    config: Config, store: RunStore | None, address: str | None
) -> Iterator[tuple[Study, Interpolants]]:
    """Opens a config's model as a `Study`, and starts the interpolants that fit and optimize it."""
    build.terms(config)  # the user's code must be loaded before it can be shipped
    if not store or config.model.name:
        study = open_study(config, store)
        with optimizers(config, address) as pool:
            yield study, pool
    else:
        last_round = latest_round(store)
        states = run_states(config, store)
        with ExitStack() as stack:
            with ThreadPoolExecutor(1) as helper:  # reads the run while Ray starts
                counts = helper.submit(count, store, last_round, counting(config, states))
                history = store.history().until(last_round)
                helper.submit(samples, store, history, [*config.controls])
                pool = stack.enter_context(optimizers(config, address))
            yield fit_counts(config, store, counts.result(), states, pool.map), pool


@contextmanager
def simulating(
    config: Config, system: System, store: RunStore | None, progress: Progress
) -> Iterator[Simulator]:
    """Starts the samplers, once Ray is `connected`, and gives a simulator.

    If the caller owns a run, its `store` keeps what is simulated.
    """
    with ExitStack() as stack:
        trial = build.trial(config, system, store.frame_time if store else None)
        workers = stack.enter_context(samplers(system, config.resources, trial))
        archive = None
        if store:
            writer = stack.enter_context(aggregator(store.path, config.resources.ray))
            archive = Archive(store, writer, InputFiles(store, config.folder).check)
            if not store.begun_with():  # the engine may depend on the samplers' device
                source = {"source": workers.system.describe()}
                archive.writer.call(RunStore.write_header, source)

        @cache
        def observer(name: str | None) -> Observer:
            """A round under way may have been planned for another question than the config's."""
            return build.observer(config, name) or build.state_map(config, system).coarse

        describe = bool(store) and config.model.learn is not False and not config.model.name
        yield Simulator(workers, archive, progress, config.resources.max_lost, observer, describe)
