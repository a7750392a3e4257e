"""Measured yield curves: the columns `time` and `yield`, and optionally `error`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from distopt.arrays import Floats
from distopt.errors import InputError
from distopt.io.tables import Columns, read_table

_NOISE = 0.25  # how far noise may carry a measured fraction beyond 0 or 1


def load_curve(
    source: str | Path | Mapping[str, Sequence[float]],
) -> tuple[Floats, Floats, Floats | None]:
    """Reads a measured yield curve from a table or a mapping of columns.

    Returns the times in rising order, the yields, and their standard errors if they are given.
    """
    if isinstance(source, Mapping):
        columns = {name: np.asarray(values, float) for name, values in source.items()}
        shapes = {column.shape for column in columns.values()}
        if (
            columns.keys() - {"error"} != {"time", "yield"}
            or len(shapes) > 1
            or len(min(shapes)) != 1
        ):
            raise InputError("A curve needs equally long `time` and `yield`, and may have `error`.")
        table = Columns(Path("The curve"), columns, 1 + np.arange(len(columns["time"])))
    else:
        table = read_table(Path(source), ["time", "yield"], ["error"], shares=["yield", "error"])
    times, yields, errors = (table.columns.get(name) for name in ("time", "yield", "error"))
    assert times is not None and yields is not None
    for row in np.flatnonzero(~((times >= 0) & np.isfinite(times))):
        raise table.fault(row, f"the time is {times[row]:g}. Count it from the start of assembly.")
    for row in np.flatnonzero(~(abs(yields - 0.5) <= 0.5 + _NOISE)):
        raise table.fault(row, f"the yield is {yields[row]:g}. Give a fraction, or add a % sign.")
    for row in np.flatnonzero(~(errors > 0)) if errors is not None else ():
        raise table.fault(row, "the error must be positive. Give the point's real uncertainty.")
    if (times > 0).sum() < 3:
        raise InputError(f"{table.path} has under 3 points after time 0, which is too few to fit.")
    order = np.argsort(times, kind="stable")
    return times[order], yields[order], None if errors is None else errors[order]
