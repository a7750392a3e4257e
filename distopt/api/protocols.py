"""Reads a saved protocol, for a script of the user's own."""

from pathlib import Path

from distopt.api.sources import Source, load_config
from distopt.control.protocol import Protocol
from distopt.errors import InputError
from distopt.io import folder, protocols


def load_protocol(path: str | Path, config: Source | None = None) -> Protocol:
    """Reads a protocol with its end time and its fixed parameters. `holds()` then steps through it.

    Args:
        path: A result's folder, a protocol.json, or a table like protocol.csv.
        config: For a table, the config or run that gives its lag, duration and fixed parameters.
            By default, that is the config.toml beside it.

    Returns:
        The protocol.

    Raises:
        InputError: If the file is missing or is no protocol, or if a table has no config.

    Example:
        >>> sum(time for time, _ in distopt.load_protocol("runs/quick").holds()) > 0
        True
    """
    file = Path(path)
    if file.is_dir():
        has_record = (file / folder.PROTOCOL_RECORD).exists()
        file /= folder.PROTOCOL_RECORD if has_record else folder.PROTOCOL
    if not file.exists():
        raise InputError(f"{file} does not exist. Give a protocol, or the folder of a result.")
    if config is None and file.suffix == ".json":
        return protocols.read_record(file)
    beside = file.with_name(folder.CONFIG)
    if config is None and not beside.exists():
        raise InputError(
            f"{file} does not say when it ends, or which parameters are fixed. Give its config "
            "too, or the protocol.json that was saved with it."
        )
    return protocols.load_protocol(file, load_config(config or beside))
