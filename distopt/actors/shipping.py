"""Sends the user's own modules along with their objects, so that workers need no copy."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType

from distopt.errors import is_installed


@contextmanager
def own_modules_by_value(folders: Sequence[Path], named: Sequence[str] = ()) -> Iterator[None]:
    """Within the block, Ray pickles the code of the user's modules, and not just their names.

    They are the loaded modules that are not installed, and are `named` or lie in one of `folders`.
    Ray's `runtime_env` would need more packages on every node, and skips what git ignores.
    """
    from ray import cloudpickle

    homes = {folder.resolve() for folder in folders}
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            root = _root(module) if name.isidentifier() and not name.startswith("__") else None
            if (
                root
                and (name in named or root.parent in homes)
                and module.__name__ == name
                and name not in cloudpickle.list_registry_pickle_by_value()
                and not any(root.rglob("*.so"))  # compiled code cannot travel
            ):
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _root(module: ModuleType) -> Path | None:
    """The file or the package's folder of a module that is the user's own."""
    fields = getattr(module, "__dict__", {})
    place = next(iter(fields.get("__path__") or ()), None) or fields.get("__file__")
    if not isinstance(place, str) or place.endswith(".so") or is_installed(place):
        return None
    return Path(place).resolve()
