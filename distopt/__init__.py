"""distopt finds time-dependent self-assembly protocols with Markov state models.

The method is that of Trubiano and Hagan, J. Chem. Phys. 157, 244901 (2022).
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distopt.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Imports the API on first use, so that `distopt --help` need not wait for it."""
    if name.startswith("_") and name != "__all__":
        raise AttributeError(name)
    api = importlib.import_module("distopt.api")
    if name != "__all__" and name not in api.__all__:
        raise AttributeError(f"module 'distopt' has no attribute {name!r}")
    return getattr(api, name)


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
