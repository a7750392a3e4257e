"""Reads protocols: a protocol.json, or a table whose rows hold or are joined by lines."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from distopt.arrays import STEP_TOLERANCE, Floats
from distopt.config import build
from distopt.config.schema import Config
from distopt.control.protocol import Protocol
from distopt.data.protocol_files import ProtocolRecord
from distopt.errors import InputError
from distopt.io.tables import Columns, read_table

_FINEST = 100  # intervals per lag
_MAX_INTERVALS = 1_000_000


def load_protocol(
    source: str | Path | Protocol,
    config: Config,
    duration: float | None = None,
    linear: bool = False,
    parts: int = 1,
) -> Protocol:
    """Reads a protocol for the config's controls, in intervals of a lag or a whole fraction.

    Unless `duration` or a record beside it says otherwise, a table with one row per lag ends one
    lag after its last row, and any other ends at the config's duration. If the rows are joined by
    `linear` ramps, each interval is cut into so many `parts`, which have the ramp's mean.
    """
    if not isinstance(source, Protocol) and Path(source).suffix == ".json":
        source = read_record(Path(source))
    if isinstance(source, Protocol):
        name = "The protocol"
        times = source.times
        duration = source.duration if duration is None else duration
        columns = dict(zip(source.names, source.values.T, strict=True))
    else:
        table = read_table(Path(source), ["time", *config.controls], list(config.fixed))
        name = str(source)
        columns = protocol_rows(table, linear)
        times = columns.pop("time")
        if duration is None and not linear:
            duration = _saved_end(Path(source), times)
    _check_columns(name, columns, times, config)
    values = np.column_stack([columns[control] for control in config.controls])
    changes = np.append(True, np.diff(values, axis=0).any(axis=1))
    if duration is None:
        closes = not changes[-1] and np.isclose(times[-1], config.goal.duration)
        duration = (
            config.goal.duration if linear or closes else _implied_duration(name, times, config)
        )
    # A last row may mark the end, if a ramp leads to it or it changes nothing.
    if np.isclose(times[-1], duration) and times[-1] and (linear or not changes[-1]):
        duration = float(times[-1])
    elif not times[-1] < duration < np.inf:
        raise InputError(
            f"{name} has a row at time {times[-1]:g}, but the duration is {duration:g}. A row's "
            "time is when it starts. Remove the row, or give a longer --duration. If it is the "
            "end of a ramp, give --linear."
        )
    edges = np.unique([*(times if linear else times[changes]), duration])
    for interval in config.model.lag / np.arange(1, _FINEST + 1):
        steps = np.round(edges / interval)
        if (abs(edges / interval - steps) <= STEP_TOLERANCE).all() and np.diff(steps).all():
            if steps[-1] > _MAX_INTERVALS:
                raise InputError(
                    f"{name} lasts over {_MAX_INTERVALS:,} intervals. Check its times."
                )
            middles = (np.arange(steps[-1] * parts) + 0.5) * interval / parts
            rows = np.transpose([values_at(middles, times, column, linear) for column in values.T])
            return Protocol(tuple(config.controls), float(interval / parts), rows, config.fixed)
    odd = edges[np.argmax(abs(edges / config.model.lag - np.round(edges / config.model.lag)))]
    raise InputError(
        f"{name} has the time {odd:g}. Times must be multiples of model.lag "
        f"({config.model.lag:g}), or of one whole fraction of it down to 1/{_FINEST}."
    )


def read_record(path: Path) -> Protocol:
    try:
        return ProtocolRecord.model_validate_json(path.read_text("utf-8-sig")).protocol()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except ValueError:
        raise InputError(
            f"{path} is no protocol. Give a protocol.json that distopt wrote, or a table."
        ) from None


def protocol_rows(table: Columns, linear: bool) -> dict[str, Floats]:
    """A protocol table's columns, checked and sorted by time.

    A time may occur twice only among `linear` rows, where it marks a jump.
    """
    order = np.argsort(table.columns["time"], kind="stable")
    times = table.columns["time"][order]
    if times[0] != 0:
        raise table.fault(order[0], f"the first time is {times[0]:g}. A protocol starts at 0.")
    for row in () if linear else np.flatnonzero(np.diff(times) == 0) + 1:
        raise table.fault(
            order[row],
            f"the time {times[row]:g} occurs twice. Remove one row, or join them with --linear.",
        )
    return {name: column[order] for name, column in table.columns.items()}


def values_at(moments: Floats, times: Floats, values: Floats, linear: bool) -> Floats:
    """One parameter's values at some `moments`, given its `values` at the rows' `times`.

    Rows hold until the next, or are joined by `linear` ramps. The last value holds for good.
    """
    if linear:
        return np.interp(moments, times, values)
    return values[np.searchsorted(times, moments, side="right") - 1]


def _saved_end(table: Path, times: Floats) -> float | None:
    """The end in the record that was saved with a table, if that still has the table's `times`."""
    with suppress(InputError):
        saved = read_record(table.with_suffix(".json"))
        if len(saved.times) == len(times) and np.allclose(saved.times, times, atol=0):
            return saved.duration
    return None


def _implied_duration(name: str, times: Floats, config: Config) -> float:
    gaps = np.diff(times)
    lag = config.model.lag
    goal = config.goal.duration
    if len(gaps) == 1 and np.isclose(gaps[0], lag) and not np.isclose(goal, 2 * lag):
        raise InputError(
            f"{name} could last two lags, or hold its second row until goal.duration ({goal:g}). "
            "Say when it ends, with --duration."
        )
    if len(gaps) and np.allclose(gaps, lag, rtol=2 * STEP_TOLERANCE, atol=0):
        return len(times) * lag
    even_end = times[-1] + gaps.mean() if len(gaps) else goal
    if (
        len(gaps) > 1
        and times[-1] < goal
        and np.ptp(gaps) < STEP_TOLERANCE * lag
        and abs(even_end - goal) > STEP_TOLERANCE * lag
    ):
        raise InputError(
            f"{name} has evenly spaced rows that end at {even_end:g}, but goal.duration is "
            f"{goal:g}. Say which is meant, with --duration."
        )
    return goal


def _check_columns(name: str, columns: dict[str, Floats], times: Floats, config: Config) -> None:
    if not config.controls.keys() <= columns.keys() <= config.parameters.keys():
        raise InputError(
            f"{name} sets {', '.join(columns)}, but the config controls "
            f"{', '.join(config.controls)}."
        )
    for key in config.design:
        if np.ptp(columns[key]):
            raise InputError(
                f"{name} changes {key}, but the config makes it constant. Give it one value."
            )
    for key, values in columns.items():
        low, high = build.span(config, key)
        slack = 1e-9 * max(high - low, abs(high))
        for row in np.flatnonzero((values < low - slack) | (values > high + slack)):
            allowed = (
                f"fixes it at {low:g}" if low == high else f"bounds it by {low:g} and {high:g}"
            )
            raise InputError(
                f"{name} sets {key} = {values[row]:g} at time {times[row]:g}, but the config "
                f"{allowed}. Change the protocol, or parameters.{key}."
            )
