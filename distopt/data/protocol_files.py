"""The two files of a protocol: a table for people, and a record that needs no config."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, FiniteFloat

from distopt.arrays import tidy_time
from distopt.control.protocol import Protocol
from distopt.data.formats import columns, protocol_csv


class ProtocolRecord(BaseModel):
    """The content of protocol.json. The `values` hold in equal intervals, until the `end`."""

    format: Literal[1] = 1
    end: float
    fixed: dict[str, FiniteFloat]
    values: dict[str, list[float]]

    def protocol(self) -> Protocol:
        rows = [*zip(*self.values.values(), strict=True)]
        interval = tidy_time(self.end / max(len(rows), 1))
        return Protocol(tuple(self.values), interval, np.array(rows), self.fixed)


def protocol_files(protocol: Protocol, stem: str = "protocol") -> dict[str, str]:
    """The text of each file, by its name."""
    end = tidy_time(protocol.duration)
    record = ProtocolRecord(end=end, fixed=protocol.fixed, values=columns(protocol))
    return {f"{stem}.csv": protocol_csv(protocol), f"{stem}.json": record.model_dump_json() + "\n"}
