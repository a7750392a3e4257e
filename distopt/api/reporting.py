"""Pictures of a result, and of the lag behind it."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal

from distopt.api.outputs import claim, save
from distopt.api.sources import Overrides, Source, Target, open_source
from distopt.campaign.progress import run_status
from distopt.config.identity import meanings
from distopt.data.results import Result
from distopt.data.studies import LagCheck
from distopt.errors import InputError, TargetError
from distopt.io import folder
from distopt.report.figures import Figures
from distopt.report.findings import Findings
from distopt.report.page import write_page, write_progress_page
from distopt.report.publishing import write_for_a_paper
from distopt.report.studies import lag_figure
from distopt.store.locks import is_running
from distopt.study.diagnosis import diagnose
from distopt.study.folders import open_run
from distopt.study.stored_results import stored_result
from distopt.study.study import Study, open_study


def write_report(results: str | Path, overrides: Overrides = None) -> Path:
    """Writes a result's report.html again, or progress.html for a run that has not finished.

    Args:
        results: The folder of `run` or of `optimize`, or one in a run's `results`.
        overrides: Only `names`, and `folder`, `system` or `model` for code that has moved or was
            an object.

    Returns:
        The page's path.

    Raises:
        InputError: If the folder holds no such result.

    Example:
        >>> distopt.write_report("runs/quick").name
        'report.html'
    """
    path = Path(results)
    if folder.is_run(path) and (is_running(path) or not folder.read_result(path)):
        config, store = open_run(path)
        return write_progress_page(path, run_status(path, config, store), config)
    return write_page(path, _findings(path, overrides))


def write_figures(
    results: str | Path,
    out: str | Path,
    *,
    format: Literal["pdf", "svg"] = "pdf",
    overrides: Overrides = None,
) -> list[Path]:
    """Writes what a paper needs: each figure with its data, the structures, and the methods.

    Args:
        results: The folder of `run` or of `optimize`, or one in a run's `results`.
        out: A new folder.
        format: That of the figures. Their data are CSV, and the structures GSD.
        overrides: As for `write_report`.

    Returns:
        The files' paths.

    Raises:
        InputError: If the folder holds no such result.

    Example:
        >>> files = distopt.write_figures("runs/quick", "paper", format="svg")
        >>> {"protocol.svg", "protocol.csv", "methods.txt"} <= {file.name for file in files}
        True
    """
    if format not in ("pdf", "svg"):
        raise InputError(f"The format {format!r} is not known. Give pdf or svg.")
    claim(out)
    findings = _findings(Path(results), overrides)
    folder.make_folder(Path(out))
    write_for_a_paper(Path(out), findings, format)
    return sorted(Path(out).iterdir())


def load_figures(results: str | Path, overrides: Overrides = None) -> Figures:
    """The figures of a result's report, to restyle or to save.

    Args:
        results: The folder of `run` or of `optimize`, or one in a run's `results`.
        overrides: Only `names`, and `folder`, `system` or `model` for code that has moved or was
            an object.

    Returns:
        An object whose methods each draw one Matplotlib figure.

    Raises:
        InputError: If the folder holds no such result.

    Example:
        >>> distopt.load_figures("runs/quick").protocol().savefig("protocol.pdf")
    """
    return Figures(_findings(Path(results), overrides))


def check_lag(
    run: Source,
    out: str | Path | None = None,
    *,
    target: Target = None,
    overrides: Overrides = None,
) -> LagCheck:
    """Says whether a run's lag is long enough for its states to be Markov.

    It compares the local models at several lags with the long trajectories at their nodes, and
    follows the target and the most populated states from the goal's start, over its duration.

    Args:
        run: The run's folder.
        out: A new folder for the results. By default, nothing is written.
        target: In place of the config's.
        overrides: New values for config keys, by their dotted names.

    Returns:
        The verdict and a suggested lag, where the model fails, and what would forecast better.

    Raises:
        InputError: If no trajectories last two lags.

    Example:
        >>> distopt.check_lag("runs/quick").lag
        0.15
    """
    config, store = open_source(run, overrides, target=target)
    path = claim(out)
    study = open_study(config, store)
    result = diagnose(study)
    return save(result, path, config, {"lags.png": partial(lag_figure, result)})


def _findings(path: Path, overrides: Overrides) -> Findings:
    """Loads a stored result for a report, with the model and goal that it was found for."""
    result, config, store = stored_result(path, overrides)
    catalogue = store.catalogue() if store and not config.model.name else None
    for states in (None, *([catalogue.table.state_map()] if catalogue else [])):
        with suppress(TargetError):  # as the code now defines it, the target may never have formed
            study = open_study(config, store, result.rounds - 1, states)
            if answers(result, study):
                return Findings(result, study)
    raise InputError(
        f"The states, the target or the model have been edited since the result in {path} was "
        "found. Restore them, or answer the new question with `distopt optimize`."
    )


def answers(result: Result, study: Study) -> bool:
    """Whether the study's states, target and start mean what they did for a result."""
    if result.identity:
        return study.asks(result.identity.question)
    # Store format 2 kept no identity. What a run last counted shows it, for its own result.
    catalogue = study.store.catalogue() if study.store and not result.run else None
    if not (catalogue and study.counts):
        return True
    before, now = (meanings(study.config, each.table) for each in (catalogue, study.counts))
    return now.items() <= before.items()
