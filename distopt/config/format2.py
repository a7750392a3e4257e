"""Migrates what store formats 1 and 2 recorded of a run's config and its physics.

They kept digests of the system's own file, of shipped files and of an object's public data. Those
are worked out here as they were then, to check such a run once, before it gets a `Physics`.
"""

import ast
import hashlib
import inspect
import json
import numbers
import os
import re
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from distopt.config.references import OBJECT_PREFIX, shipped_files
from distopt.config.schema import DEFAULT_NODES, Config

_OF_THE_STUDY = ("coarsen", "targets")


def upgraded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Converts a config that store format 1 or 2 recorded to the current form.

    Those formats spelt out the default of budget.nodes, kept resources.accept_edits, and put
    digests into the names of objects.
    """
    named = rf"({OBJECT_PREFIX}\S+ as \S+) \([0-9a-f]{{8}}\)"
    current = json.loads(re.sub(named, r"\1", json.dumps(settings)))
    if current.get("budget", {}).get("nodes") == DEFAULT_NODES:
        del current["budget"]["nodes"]
    current.get("resources", {}).pop("accept_edits", None)
    return current


def edited(header: Mapping[str, Any], config: Config) -> list[str]:
    """Lists the files and the system object that differ from an old store's record of them."""
    known = header.get("files", {})
    reference = config.system.name if config.system else ""
    stem, _, system = reference.rpartition(":")
    module = stem if stem.endswith(".py") else stem.replace(".", "/") + ".py"
    shipped = shipped_files(config)
    changed = []
    for name in known:
        path = shipped.get(name, Path(config.folder, name))
        physics_of = system if os.path.normpath(name) == os.path.normpath(module) else None
        # Format 1 took the digest of a whole Python file.
        if path.is_file() and known[name] not in (_digest(path, physics_of), _digest(path)):
            changed.append(f"the file {name}")
    if given := config._objects.get(reference):
        recorded = f"{known.get('system.name')} {header['config']['system']['name']}"
        if not any(_object_digest(given, without) in recorded for without in (_OF_THE_STUDY, ())):
            changed.append("the system's attributes")
    return changed


def _object_digest(value: Any, without: Collection[str] = ()) -> str:
    """A checksum of an object's public data, `without` the attributes that are named."""
    return hashlib.sha256(repr(_data(value, 4, without)).encode()).hexdigest()[:8]


def _data(value: Any, depth: int, without: Collection[str]) -> Any:
    """An object's public data down to some `depth`, in a form that is the same in every process.

    Caches and code are left out.
    """
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.dtype.kind in "biuf" else None
    if isinstance(value, str | numbers.Number) or value is None:
        return value
    if not depth or inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return None
    if isinstance(value, list | tuple):
        return [_data(item, depth - 1, without) for item in value]
    fields = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
    return [
        (str(name), _data(item, depth - 1, without))
        for name, item in fields.items()
        if not str(name).startswith("_")
        and name not in without
        and not isinstance(getattr(type(value), str(name), None), cached_property)
    ]


def _digest(path: Path, system: str | None = None) -> str:
    """The checksum of a file as store formats 1 and 2 computed it.

    In Python, comments and layout do not count. Given the name of the `system`, only its physics
    does.
    """
    if path.suffix != ".py":
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    module = ast.parse(path.read_bytes())
    if system:
        module = _physics(module, system)
    return hashlib.sha256(ast.unparse(module).encode()).hexdigest()


def _physics(module: ast.Module, system: str) -> ast.Module:
    """A module without its `coarsen` and `targets`, and the definitions that the rest never uses.

    Code that the labels depend on stays, even under one of those two names.
    """
    for names in (_OF_THE_STUDY, *((name,) for name in _OF_THE_STUDY), ()):
        physics = _Without(names).visit(ast.parse(ast.unparse(module)))
        used = {system}
        kept = list[ast.stmt]()
        while more := [s for s in physics.body if s not in kept and _is_needed(s, used)]:
            kept += more
            used |= {name for statement in more for name in _mentioned(statement)}
        if not used & set(names):
            break
    return ast.Module([statement for statement in physics.body if statement in kept], [])


class _Without(ast.NodeTransformer):
    """Removes the methods, attributes and keyword arguments that have one of some names."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names = set(names)

    def visit(self, node: ast.AST) -> Any:
        return None if _defined(node) & self._names else self.generic_visit(node)


def _defined(node: ast.AST) -> set[str]:
    """The one name that a function, a keyword argument or an assignment defines, if it is one."""
    match node:
        case (
            ast.FunctionDef(name=name)
            | ast.keyword(arg=str(name))
            | ast.Assign(targets=[ast.Name(id=name) | ast.Attribute(attr=name)])
            | ast.AnnAssign(target=ast.Name(id=name) | ast.Attribute(attr=name))
        ):
            return {name}
    return set()


def _is_needed(statement: ast.stmt, used: set[str]) -> bool:
    """Whether a module's statement can affect the code that uses the names in `used`.

    Plain functions and literal constants do nothing until they are used. All else may.
    """
    match statement:
        case ast.FunctionDef(decorator_list=[]):
            return statement.name in used
        case ast.Assign(targets=[ast.Name(id=name)]):
            return name in used or any(isinstance(n, ast.Call) for n in ast.walk(statement))
    return True


def _mentioned(statement: ast.stmt) -> set[str]:
    """The names that a statement uses: variables, attributes, and constants that may be names."""
    fields = {ast.Name: "id", ast.Attribute: "attr", ast.Constant: "value"}
    return {str(getattr(n, fields[type(n)])) for n in ast.walk(statement) if type(n) in fields}
