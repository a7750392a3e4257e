"""Sends the user's own modules and files along with their objects, so that workers need no copy.

Ray's `runtime_env` would need more packages on every node, and skips what git ignores.
"""

import io
import os
import pickle
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from types import ModuleType
from typing import Any

from filelock import FileLock

from distopt.errors import is_installed
from distopt.systems.inputs import COPIES


@dataclass(frozen=True)
class Files:
    """The user's files that travel to the workers: their `contents`, by their paths on the driver.

    They lie in the driver's folder `home`. A host that lacks them gets a copy of that part of the
    driver's tree.
    """

    contents: dict[Path, bytes] = field(default_factory=dict)
    home: Path = Path()
    working_directory: Path = field(default_factory=Path.cwd)
    name: str = field(default_factory=lambda: f"{COPIES}{secrets.token_hex(8)}")

    def holds(self, path: Path) -> bool:
        """Whether a path is one of the files, or a folder or module that code finds them from."""
        folder = path.parent if path.suffix == ".py" else path  # a module's `__file__`
        return path in self.contents or (
            folder.is_relative_to(self.home)
            and any(file.is_relative_to(folder) for file in self.contents)
        )

    def lay_out(self) -> Path:
        """Writes the files on a worker's host, unless it has them already.

        Returns the root folder under which the driver's paths lead to the files.
        """
        import ray

        root = Path("/")
        if not all(p.is_file() and p.read_bytes() == data for p, data in self.contents.items()):
            # Ray's own folder is removed with the cluster.
            root = Path(ray._private.worker.global_worker.node.get_session_dir_path(), self.name)
            with FileLock(root.with_suffix(".lock")):
                for path, data in self.contents.items():
                    copy = _under(root, path)
                    if not copy.exists() or copy.stat().st_size != len(data):
                        copy.parent.mkdir(parents=True, exist_ok=True)
                        copy.write_bytes(data)
                _under(root, self.working_directory).mkdir(parents=True, exist_ok=True)
        if self.contents:
            sys.path.append(str(_under(root, self.home)))
            if _under(root, self.working_directory).is_dir():
                os.chdir(_under(root, self.working_directory))
        return root


@dataclass(frozen=True)
class Parcel:
    """A pickled value for the workers, with the user's files from the current `shipping` block."""

    _pickled: bytes
    _files: Files

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        from ray import cloudpickle

        files = _shipped[-1] if _shipped else Files()
        buffer = io.BytesIO()

        class Pickler(cloudpickle.CloudPickler):
            def persistent_id(self, item: Any) -> tuple[bool, bytes] | None:
                if files.contents and isinstance(item, str | PurePath) and os.path.isabs(item):
                    for path in (Path(item), Path(os.path.realpath(item))):
                        if files.holds(path):
                            return isinstance(item, str), bytes(path)
                return None

        Pickler(buffer).dump(value)
        return cls(buffer.getvalue(), files)

    def open(self) -> Any:
        """Unpickles the value on a worker, with its paths redirected to this host's copies."""
        root = self._files.lay_out()

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: tuple[bool, bytes]) -> str | Path:
                path = _under(root, Path(os.fsdecode(key[1])))
                return str(path) if key[0] else path

        return Unpickler(io.BytesIO(self._pickled)).load()


_shipped: list[Files] = []


@contextmanager
def shipping(files: Files, folders: Sequence[Path], named: Sequence[str]) -> Iterator[None]:
    """Within the block, the `files` and the code of the user's modules travel to the workers.

    Those are the loaded modules that are not installed, and are `named` or lie in one of `folders`.
    """
    from ray import cloudpickle

    homes = {folder.resolve() for folder in folders}
    with ExitStack() as stack:
        _shipped.append(files)
        stack.callback(_shipped.pop)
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


def _under(root: Path, path: Path) -> Path:
    return root / path.relative_to("/")


def _root(module: ModuleType) -> Path | None:
    """The file or package folder of a module, or None if it is installed or compiled."""
    fields = getattr(module, "__dict__", {})
    place = next(iter(fields.get("__path__") or ()), None) or fields.get("__file__")
    if not isinstance(place, str) or place.endswith(".so") or is_installed(place):
        return None
    return Path(place).resolve()
