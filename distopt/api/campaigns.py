"""Running a campaign, and looking at one."""

import logging
from contextlib import ExitStack
from pathlib import Path

from distopt.api.sources import Overrides, Source, load_config, optimizers, simulating
from distopt.arrays import tidy_time
from distopt.campaign.fitting import fit
from distopt.campaign.goal import check_spelling
from distopt.campaign.loop import Loop
from distopt.campaign.planning import Planner
from distopt.campaign.simulation import Progress, silent
from distopt.campaign.solving import checked_problem, conclude, own_guesses, serve, solve
from distopt.campaign.starts import Starts
from distopt.campaign.verification import Verifier, verify_result
from distopt.config import build
from distopt.config.schema import Config
from distopt.store import folder
from distopt.store.locks import is_running
from distopt.store.results import Result, Status
from distopt.systems.base import System

log = logging.getLogger("distopt")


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
    settings, out = load_config(config, overrides), Path(out)
    own_guesses(settings), build.terms(settings)  # bad files fail now, not after a round
    system = build.runnable_system(settings) if settings.system else None
    if system:
        check_spelling(settings, system)
    if settings.model.name:
        return _run_model(settings, system, out, address, progress)
    assert system
    planner = Planner(settings, system)
    _ = planner.first  # most faults of a config show here, before anything is started
    with (
        folder.own_run(out, settings, planner.frame_time, system.describe()) as store,
        ExitStack() as stack,
    ):
        planner.check_resumable(store)
        log.info("%s %s: %s.", "Resuming" if store.plans() else "Starting", out, system.describe())
        pool = stack.enter_context(optimizers(settings, address))
        simulator = stack.enter_context(simulating(settings, system, store, progress))
        assert simulator.archive
        result = Loop(planner, simulator.archive, simulator, pool, progress).result()
        if settings.verification.replicas:
            catalogue = store.catalogue()
            assert catalogue
            starts = Starts.of_run(settings, system, store)
            verifier = Verifier(settings, system, starts, "final", list(catalogue.coarse))
            result = verify_result(result, verifier, simulator)
        return _finish(out, result)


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
    return Status(
        state="running" if running else "finished" if result else "stopped",
        round=len(plans) - 1 if plans else None,
        nodes=sum(len(plan.nodes) for plan in plans),
        sampled_time=tidy_time(planned - store.frames_left() * store.frame_time),
        planned_time=tidy_time(planned),
        budget_time=config.budget.time,
        predicted=result["predicted"]["yield"] if result else predicted,
        verified=result["verified"]["yield"] if result and result["verified"] else None,
        stop_reason=result["stop_reason"] if result else None,
    )


def _run_model(
    config: Config, system: System | None, out: Path, address: str | None, progress: Progress
) -> Result:
    fitted = fit(config, None)
    problem = checked_problem(fitted)
    with (
        folder.own_run(out, config, config.model.lag, system.describe() if system else "") as store,
        optimizers(config, address) as pool,
    ):
        progress("Optimizing", 0, 1)
        result = conclude(fitted, solve(config, serve(pool, fitted), problem), pool.map)
        if system and config.verification.replicas:
            verifier = Verifier(
                config, system, Starts(config, system), "final", fitted.model.states
            )
            with simulating(config, system, store, progress) as simulator:
                result = verify_result(result, verifier, simulator)
        return _finish(out, result)


def _finish(out: Path, result: Result) -> Result:
    folder.write_answer(out, result.tables(), result.to_dict())
    log.info("Finished (%s).", result.stop_reason)
    return result
