"""Checking a campaign, running it, and looking at one."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from distopt.actors.samplers import samplers
from distopt.api.notebooks import notebook_bar
from distopt.api.outputs import add_report
from distopt.api.sources import (
    Overrides,
    Source,
    checked_system,
    connected,
    is_folder,
    load_config,
    open_source,
    optimizers,
    simulating,
)
from distopt.campaign.freezing import freeze
from distopt.campaign.loop import Loop
from distopt.campaign.probes import Probes
from distopt.campaign.progress import run_status
from distopt.campaign.rounds import Round
from distopt.campaign.verification import run_verifier, verify_result
from distopt.config import build
from distopt.config.load import trial_lag
from distopt.config.schema import Config
from distopt.control.problem import Problem
from distopt.data.checks import Check
from distopt.data.results import WHY_ROUNDS_DIFFER, Result
from distopt.data.status import Status
from distopt.errors import InputError
from distopt.io import folder
from distopt.planning.planner import planner_of
from distopt.planning.scheduler import Scheduler
from distopt.report.findings import Findings
from distopt.sampling.simulator import Progress, Simulator
from distopt.study.choice import choose
from distopt.study.conclusions import with_data, with_physics, with_verdict
from distopt.study.folders import for_run, open_run, own_run, stored_run
from distopt.study.solving import checked_problem, serve, solve
from distopt.study.study import Study, open_study
from distopt.systems.base import System

log = logging.getLogger("distopt")


@dataclass(frozen=True)
class Campaign:
    """A campaign that a script steps through. `open_campaign` makes one."""

    _loop: Loop[Result]
    _out: Path

    def rounds(self) -> Iterator[Round]:
        """Samples and optimizes one round at a time, until the campaign would stop by itself.

        A resumed campaign begins with its last round.
        """
        return self._loop.rounds()

    def finish(self) -> Result:
        """Verifies the last round's protocol, and writes the results.

        If no round has been run yet, it first runs the whole campaign.
        """
        loop = self._loop
        result = self._loop.result()
        study = loop.study
        simulator = loop.simulator
        assert study
        result = replace(with_data(result, study), devices=sorted(simulator.devices))
        if study.config.replicas:
            result = _verified(
                result, study, loop.solution.problem, loop.scheduler.system, simulator
            )
        return _finish(self._out, Findings(result, study), simulator.progress)


def run(
    config: Source,
    out: str | Path,
    *,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = notebook_bar,
) -> Result:
    """Runs a whole campaign: samples, optimizes a protocol, and verifies it by simulation.

    If `out` holds a run already, the campaign goes on from all that is stored there. Any setting
    may have changed, except for the system's physics, the values of fixed parameters, the frame
    time and the seed. A config that names a model is optimized without sampling.

    Args:
        config: A TOML file, a shipped config's name, a mapping like the TOML, or a run's folder.
        out: The run's folder.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The protocol and its yields, as also written to result.json and protocol.csv.

    Raises:
        InputError: If the config is wrong, or describes other physics than the run's.
        TargetError: If the budget is spent before the target has been reached.
        SimulationError: If more simulations fail than `resources.max_lost` allows.

    Example:
        >>> quick = {"system.engine": "builtin", "goal.duration": 3, "budget.rounds": 1}
        >>> quick |= {"optimizer.starts": 2, "model.resamples": 4, "verification": {"replicas": 50}}
        >>> result = distopt.run("chain", "runs/quick", overrides=quick)
        >>> result.protocol.names, result.verified.replicas
        (('E_RB', 'E_BB'), 50)
    """
    settings = load_config(config, _with_a_lag(config, overrides))
    if settings.model.name:
        return _run_model(settings, Path(out), address, progress)
    with open_campaign(settings, out, address=address, progress=progress) as campaign:
        return campaign.finish()


@contextmanager
def open_campaign(
    config: Source,
    out: str | Path,
    *,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = notebook_bar,
) -> Iterator[Campaign]:
    """Starts or resumes a campaign as `run` does, but leaves the stepping to the caller.

    Args:
        config: A TOML file, a shipped config's name, a mapping like the TOML, or a run's folder.
        out: The run's folder.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        A context manager that gives the `Campaign`. Its actors and its lock end with the block.

    Raises:
        InputError: As for `run`, and if the config has no system or names a model.

    Example:
        >>> with distopt.open_campaign("runs/quick", "runs/quick") as campaign:
        ...     for finished in campaign.rounds():
        ...         print(finished.number, len(finished.nodes))
        0 25
    """
    settings = load_config(config, _with_a_lag(config, overrides))
    out = Path(out)
    if settings.model.name:
        raise InputError("A config that names a model has no rounds. Use `run` or `optimize`.")
    if not settings.system:
        raise InputError(
            "This config names no system, so nothing can be sampled. Give one that has [system], "
            "or use the data as they are with `distopt optimize`."
        )
    earlier = stored_run(out)
    settings = for_run(settings, earlier, extending=True)
    with ExitStack() as stack:
        system, physics = stack.enter_context(checked_system(settings, earlier))
        assert system
        planner_of(settings).check(settings)
        scheduler = Scheduler(settings, system, earlier)
        if not (earlier and earlier.plans()):
            scheduler.first()  # most faults of a config show here, before anything is started
        store = stack.enter_context(
            own_run(out, settings, scheduler.lengths.frame_time, system.describe(), physics)
        )
        scheduler.check_resumable(store)
        pool = stack.enter_context(optimizers(settings, address))
        simulator = stack.enter_context(simulating(settings, system, store, progress))
        verb = "Resuming" if store.plans() else "Starting"
        source = simulator.samplers.system
        log.info("%s %s: %s.", verb, out, source.describe())
        assert simulator.archive
        yield Campaign(Loop(scheduler, simulator.archive, simulator, pool, choose), out)


def check(
    config: Source,
    *,
    seconds: float = 2.0,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = notebook_bar,
) -> Check:
    """Tries the system in short runs, to find its faults, and estimates a campaign's cost.

    It also proposes a lag, so the config need not have one yet.

    Args:
        config: A TOML file, a shipped config's name, a mapping like the TOML, or a run's folder.
        seconds: About how long each short run may take.
        overrides: New values for config keys, by their dotted names.
        address: The address of a running Ray to join, which may span several machines.
        progress: Called with the name of a stage, how much of it is done, and its total.

    Returns:
        The `problems` that the simulations showed, the `costs` of each stage, and a `proposed_lag`.

    Raises:
        InputError: If the config or an argument is wrong.

    Example:
        >>> distopt.check("runs/quick", seconds=0.1).problems
        []
    """
    if not 0 < seconds < math.inf:
        raise InputError(f"--seconds is {seconds:g}, but must be positive.")
    changes = _with_a_lag(config, {**(overrides or {}), "resources.retries": 0})
    settings, store = open_source(config, changes)
    with checked_system(settings, store) as (system, _):
        if settings.model.name or not system:
            checked_problem(open_study(settings, store))
        if not system:
            return Check("the model", [], [])
        if not settings.model.name:
            planner_of(settings).check(settings)
        probes = Probes(Scheduler(settings, system, store), store)
        trial = build.trial(settings, system, store.frame_time if store else None)
        with connected(settings, address), samplers(system, settings.resources, trial) as workers:
            return probes.run(workers, seconds, progress)


def status(run: str | Path) -> Status:
    """Says how far a run has come. It only reads, so it works while the run goes on.

    Args:
        run: The run's folder.

    Returns:
        Its state, the best protocol so far, the simulated yields beside their forecasts, and what
        is left.

    Raises:
        InputError: If the folder holds no run.

    Example:
        >>> distopt.status("runs/quick").state
        'finished'
    """
    return run_status(Path(run), *open_run(Path(run)))


def _with_a_lag(config: Source, overrides: Overrides) -> dict[str, Any]:
    """The overrides, with one frame as the provisional lag if the config has none."""
    changes = dict(overrides or {})
    if is_folder(config) or not (lag := trial_lag(config, changes)):
        return changes
    trial = load_config(config, changes | {"model.lag": lag})
    if not trial.sampling.frame_time:
        lag = build.trial_frame_time(trial, build.system(trial))
    return changes | {"model.lag": lag, "sampling.frame_time": lag, "model.choose_lag": True}


def _run_model(config: Config, out: Path, address: str | None, progress: Progress) -> Result:
    """Optimizes the model that the config names, and verifies the answer if there is a system."""
    earlier = stored_run(out)
    config = for_run(config, earlier, extending=True)
    with ExitStack() as stack:
        system, physics = stack.enter_context(checked_system(config, earlier))
        study = open_study(config, None)
        problem = checked_problem(study)
        source = system.describe() if system else ""
        store = stack.enter_context(own_run(out, config, config.model.lag, source, physics))
        pool = stack.enter_context(optimizers(config, address))
        progress("Optimizing", 0, 1)
        served = serve(pool, study, problem)
        solution = solve(study, served, problem)
        result = with_physics(choose(study, solution, served), store)
        if system and config.replicas:
            with simulating(config, system, store, progress) as simulator:
                result = _verified(result, study, solution.problem, system, simulator)
        return _finish(out, Findings(result, study), progress)


def _verified(
    found: Result, study: Study, problem: Problem, system: System, simulator: Simulator
) -> Result:
    assert simulator.archive
    verifier = run_verifier(study, system, simulator.archive.store)
    return verify_result(freeze(found, study, problem, simulator.archive), verifier, simulator)


def _finish(out: Path, findings: Findings, progress: Progress) -> Result:
    result = with_verdict(findings.result)
    folder.keep_result(out, findings.study.config.to_record(), unless=result.to_dict())
    folder.write_answer(out, result.tables(), result.to_dict())
    add_report(out, replace(findings, result=result), progress)
    if result.rounds:
        log.info("The result predicts %.3f. %s", result.predicted.value, WHY_ROUNDS_DIFFER)
    log.info("Finished (%s).", result.stop_reason)
    return result
