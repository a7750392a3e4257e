"""Tells the user's own code from that of libraries."""

import sys
from collections.abc import Collection
from dataclasses import dataclass
from types import FunctionType

from distopt.errors import is_installed


@dataclass(frozen=True)
class OwnCode:
    """Tells whether a class, module, function or file is the user's own or a library's.

    The `packages` count as the user's even if they are installed.
    """

    packages: Collection[str]

    def has_class(self, kind: type) -> bool:
        return self.has_module(kind.__module__)

    def has_module(self, name: str) -> bool:
        """Whether a module is the user's own. Scripts, notebooks and modules without a file are."""
        top = name.partition(".")[0]
        if top in sys.stdlib_module_names:
            return False
        module = sys.modules.get(name) or sys.modules.get(top)
        file = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
        return top == "__main__" or self.has_file(file, top)

    def has_function(self, function: FunctionType) -> bool:
        return self.has_module(function.__globals__.get("__name__", "__main__"))

    def has_file(self, file: str, package: str) -> bool:
        # HOOMD is often built from source, and then lies wherever the user put it.
        if package in ("distopt", "hoomd"):
            return False
        return package in self.packages or not (file and is_installed(file))
