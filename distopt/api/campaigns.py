"""Checking a campaign, running it, and looking at one."""

import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from distopt.actors.samplers import samplers
from distopt.api.outputs import add_report
from distopt.api.sources import (
    Overrides,
    Source,
    checked_system,
    connected,
    load_config,
    open_source,
    optimizers,
    simulating,
)
from distopt.arrays import tidy_time
from distopt.campaign.adoption import for_run
from distopt.campaign.fitting import fit
from distopt.campaign.loop import Loop, Round
from distopt.campaign.planning import Planner
from distopt.campaign.probes import Probes
from distopt.campaign.simulation import Progress, silent
from distopt.campaign.solving import checked_problem, conclude, serve, solve
from distopt.campaign.starts import Starts
from distopt.campaign.verification import Verifier, verify_result
from distopt.config.schema import Config
from distopt.errors import InputError
from distopt.report.findings import Findings
from distopt.store import folder
from distopt.store.locks import is_running
from distopt.store.results import Check, Result, Status
from distopt.store.run import RunStore

log = logging.getLogger("distopt")


@dataclass(frozen=True)
class Campaign:
    """A campaign that a script steps through. `open_campaign` makes one."""

    _loop: Loop
    _out: Path

    def rounds(self) -> Iterator[Round]:
        """Samples and optimizes one round at a time, until the campaign would stop by itself.

        A resumed campaign begins with its last round.
        """
        return self._loop.rounds()

    def finish(self) -> Result:
        """Verifies the last round's protocol, and writes the results. Before any, it runs all."""
        loop, result = self._loop, self._loop.result()
        config, system, store = loop.planner.config, loop.planner.system, loop.archive.store
        assert loop.fit
        if config.verification.replicas:
            starts = Starts.of_run(config, system, store)
            verifier = Verifier(config, system, starts, "final", list(loop.fit.state_of))
            result = verify_result(result, verifier, loop.simulator)
        return _finish(self._out, Findings(result, loop.fit, store), loop.progress)


def run(
    config: Source,
    out: str | Path,
    *,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = silent,
) -> Result:
    """Runs a whole campaign in the folder `out`, or resumes the one that is there.

    A config that names a model is optimized without sampling. `address` joins a Ray cluster.
    """
    settings = load_config(config, overrides)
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
    progress: Progress = silent,
) -> Iterator[Campaign]:
    """Starts or resumes a campaign as `run` does, but leaves the stepping to the caller."""
    settings, out = load_config(config, overrides), Path(out)
    if settings.model.name:
        raise InputError("A config that names a model has no rounds. Use `run` or `optimize`.")
    if not settings.system:
        raise InputError(
            "This config names no system, so nothing can be sampled. Give one that has [system], "
            "or use the data as they are with `distopt optimize`."
        )
    earlier = RunStore(out / folder.STORE) if folder.is_run(out) else None
    settings = for_run(settings, earlier)
    system = checked_system(settings, earlier)
    assert system
    planner = Planner(settings, system)
    if not settings.imported:
        _ = planner.first  # most faults of a config show here, before anything is started
    with (
        folder.own_run(out, settings, planner.frame_time, system.describe()) as store,
        ExitStack() as stack,
    ):
        planner.check_resumable(store)
        pool = stack.enter_context(optimizers(settings, address))
        simulator = stack.enter_context(simulating(settings, system, store, progress))
        verb, source = "Resuming" if store.plans() else "Starting", simulator.samplers.system
        log.info("%s %s: %s.", verb, out, source.describe())
        assert simulator.archive
        yield Campaign(Loop(planner, simulator.archive, simulator, pool, progress), out)


def check(
    config: Source,
    *,
    seconds: float = 2.0,
    overrides: Overrides = None,
    address: str | None = None,
    progress: Progress = silent,
) -> Check:
    """Tries the system in short runs of about `seconds` each, and estimates a campaign's cost.

    A fault of the config raises InputError. Those of the simulation are the answer's `problems`.
    """
    if not 0 < seconds < math.inf:
        raise InputError(f"--seconds is {seconds:g}, but must be positive.")
    settings, store = open_source(config, {**(overrides or {}), "resources.retries": 0})
    system = checked_system(settings, store)
    if settings.model.name or not system:
        checked_problem(fit(settings, store))
    if not system:
        return Check("the model", [], [])
    probes = Probes(Planner(settings, system))
    with connected(settings, address), samplers(system, settings.resources) as workers:
        return probes.run(workers, seconds, progress)


def status(run: str | Path) -> Status:
    """How far a run has come. It only reads, so it works while the run goes on."""
    path = Path(run)
    config, store = folder.open_run(path)
    plans, result, running = store.plans(), folder.read_result(path), is_running(path)
    outcomes = [outcome for plan in plans if (outcome := store.outcome(plan.round))]
    if running or (result and result["rounds"] != len(plans)):
        result = None  # it is from before the budget was raised
    predicted = outcomes[-1].predicted if outcomes else None
    planned = store.sampled_time(len(plans))
    idle = "imported" if plans and plans[-1].imported and not outcomes else "stopped"
    return Status(
        state="running" if running else "finished" if result else idle,
        round=len(plans) - 1 if plans else None,
        nodes=sum(len(plan.nodes) for plan in plans),
        sampled_time=tidy_time(planned - store.frames_left() * store.frame_time),
        planned_time=tidy_time(planned),
        budget_time=config.budget.time,
        predicted=result["predicted"]["yield"] if result else predicted,
        verified=result["verified"]["yield"] if result and result["verified"] else None,
        stop_reason=result["stop_reason"] if result else None,
    )


def _run_model(config: Config, out: Path, address: str | None, progress: Progress) -> Result:
    earlier = RunStore(out / folder.STORE) if folder.is_run(out) else None
    system, fitted = checked_system(config, earlier), fit(config, None)
    problem = checked_problem(fitted)
    with (
        folder.own_run(out, config, config.model.lag, system.describe() if system else "") as store,
        optimizers(config, address) as pool,
    ):
        progress("Optimizing", 0, 1)
        served = serve(pool, fitted)
        result = conclude(fitted, solve(fitted, served, problem), served)
        if system and config.verification.replicas:
            verifier = Verifier(
                config, system, Starts(config, system), "final", fitted.model.states
            )
            with simulating(config, system, store, progress) as simulator:
                result = verify_result(result, verifier, simulator)
        return _finish(out, Findings(result, fitted, store), progress)


def _finish(out: Path, findings: Findings, progress: Progress) -> Result:
    result = findings.result
    folder.write_answer(out, result.tables(), result.to_dict())
    add_report(out, findings, progress)
    log.info("Finished (%s).", result.stop_reason)
    return result
