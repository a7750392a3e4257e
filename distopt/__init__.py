"""distopt finds time-dependent self-assembly protocols with Markov state models.

The method is that of Trubiano and Hagan, J. Chem. Phys. 157, 244901 (2022).
"""

import importlib
from typing import TYPE_CHECKING, Any

from distopt.version import __version__ as __version__

if TYPE_CHECKING:
    from distopt.api import *  # noqa: F403

# What users' systems and models are made of. A worker that loads one needs no more of the API.
_INTERFACES = {
    "BlowUpError": "errors",
    "Clusters": "markov.clusters",
    "HoomdSystem": "systems.adapter",
    "Matrices": "markov.matrices",
    "Model": "markov.model",
    "RateModel": "markov.rates",
    "Segment": "systems.base",
    "Stream": "systems.base",
    "System": "systems.base",
}


def __getattr__(name: str) -> Any:
    """Imports the API on first use, so that `distopt --help` need not wait for it."""
    if name.startswith("_") and name != "__all__":
        raise AttributeError(name)
    if name in _INTERFACES:
        return getattr(importlib.import_module(f"distopt.{_INTERFACES[name]}"), name)
    api = importlib.import_module("distopt.api")
    if name != "__all__" and name not in api.__all__:
        raise AttributeError(f"module 'distopt' has no attribute {name!r}")
    return getattr(api, name)


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
