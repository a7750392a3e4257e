"""What must stay the same within a run.

A config has two halves. The experiment decides what a simulation gives: the system's physics, its
bond rule, its parameters' names and fixed values, and the seed. All the rest is the study, which
may change.
"""

import ast
import hashlib
import json
import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distopt.config.load import differences
from distopt.config.references import OBJECT_PREFIX, object_digest, shipped_files
from distopt.config.schema import Config
from distopt.errors import InputError

log = logging.getLogger("distopt")

#: What a system has only to make states and targets of its labels.
_OF_THE_STUDY = ("coarsen", "targets")
_OBJECT = "system.name"


def check_same_experiment(
    run: Path, first: Config, known: Mapping[str, str], config: Config, extending: bool
) -> None:
    """Raises unless `config` describes the experiment that a run has simulated.

    `first` is the config that it was simulated with, and `known` its `fingerprints`. The seed, the
    engine and edits to the user's files matter only for `extending` the run with more simulation.
    """
    old, new = _experiment(first, extending), _experiment(config, extending)
    _check_keys(run, old, new, known, config)
    if extending:
        _check_files(run, known, config)


def check_same_system(run: Path, theirs: Config, known: Mapping[str, str], config: Config) -> None:
    """Raises if a run whose data are to be imported has another system or rule than `config`."""
    if theirs.clusters and config.clusters and theirs.clusters != config.clusters:
        raise InputError(
            f"{run} was labelled by another bond rule than this [clusters], so its labels mean "
            "something else. Import its GSD files instead."
        )
    if theirs.system and config.system:
        old, new = ({"system": _experiment(each, False)["system"]} for each in (theirs, config))
        _check_keys(run, old, new, known, config)
        _check_files(run, known, config)


def _check_keys(
    run: Path, old: dict[str, Any], new: dict[str, Any], known: Mapping[str, str], config: Config
) -> None:
    for key, before, now in differences(old, new):
        # An object's name changes with its targets too, which its fingerprint does not.
        if key != _OBJECT or key not in known or fingerprints(config).get(key) != known[key]:
            raise InputError(
                f"{run} was sampled with {key} = {json.dumps(before)}, not {json.dumps(now)}. "
                "That would be another experiment, for which its data do not hold. Restore the "
                "value, or choose a new folder."
            )


def _check_files(run: Path, known: Mapping[str, str], config: Config) -> None:
    now = fingerprints(config)
    for name, path in _own_files(config).items():
        # Store format 1 took the digest of a whole Python file.
        if name in known and known[name] not in (now[name], _digest(path)):
            if not config.resources.accept_edits:
                raise InputError(
                    f"{run} was made with the file {name}, which has changed since. Restore it "
                    "or choose a new folder. If the physics and the labels are the same, add "
                    "--set resources.accept_edits=true."
                )
            log.warning("%s has changed, and the run goes on with it.", name)


def fingerprints(config: Config) -> dict[str, str]:
    """Digests of the user's files, or the script's object, that decide what is simulated."""
    reference = config.system.name if config.system else ""
    module, system = _module(config), reference.rpartition(":")[2]
    found = {
        name: _digest(path, system if os.path.normpath(name) == os.path.normpath(module) else None)
        for name, path in _own_files(config).items()
    }
    if reference in config._objects:
        kind = reference.partition(" as ")[0].removeprefix(OBJECT_PREFIX)
        found[_OBJECT] = f"{kind} {object_digest(config._objects[reference], _OF_THE_STUDY)}"
    return found


def _experiment(config: Config, extending: bool) -> dict[str, Any]:
    system = config.to_dict().get("system", {})
    if system.get("name") == "cones":
        system.pop("fine_states", None)  # it changes only the cones' `coarsen`
    if not extending:
        system.pop("engine", None)
    return {
        "system": system,
        "clusters": config.to_dict().get("clusters"),
        "the parameters": sorted(config.parameters),
        "parameters": {name: {"value": p.value} for name, p in config.parameters.items()},
        "seed": config.seed if extending else None,
    }


def _module(config: Config) -> str:
    """The name of the file that the system is in, if it is the user's own."""
    reference = config.system.name if config.system else ""
    stem = "" if reference.startswith(OBJECT_PREFIX) else reference.rpartition(":")[0]
    return stem if stem.endswith(".py") else stem.replace(".", "/") + ".py"


def _own_files(config: Config) -> dict[str, Path]:
    """The system's module, any GSD files and all that is shipped, by their names in the config."""
    quoted = json.dumps(config.to_dict(), ensure_ascii=False)
    names = {_module(config), *re.findall(r'"([^"]+\.gsd)[:"]', quoted)}
    named = {name: path for name in names if (path := Path(config.folder, name)).is_file()}
    return shipped_files(config) | named


def _digest(path: Path, system: str | None = None) -> str:
    """In Python, comments and layout do not count. Given the `system`, only its physics does."""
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
        used, kept = {system}, list[ast.stmt]()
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
    """Plain functions and literal constants do nothing until they are used. All else may."""
    match statement:
        case ast.FunctionDef(decorator_list=[]):
            return statement.name in used
        case ast.Assign(targets=[ast.Name(id=name)]):
            return name in used or any(isinstance(n, ast.Call) for n in ast.walk(statement))
    return True


def _mentioned(statement: ast.stmt) -> set[str]:
    """Names, attributes, and texts that might be looked up as names."""
    fields = {ast.Name: "id", ast.Attribute: "attr", ast.Constant: "value"}
    return {str(getattr(n, fields[type(n)])) for n in ast.walk(statement) if type(n) in fields}
