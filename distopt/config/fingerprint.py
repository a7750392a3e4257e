"""Digests all of the user's code and data that some members of a system can reach.

It follows the objects in memory, since those are what travels to the samplers. A function leads to
its defaults, its closure and the globals that it names. A member of a system or of a module counts
once code that counts mentions its name. Libraries count only by the names of what is used.
"""

import ast
import gc
import hashlib
import inspect
import numbers
import os
import random
import re
import sys
import tempfile
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping, MappingView
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from importlib.machinery import PathFinder
from pathlib import Path, PurePath
from types import (
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from distopt.config.code import instructions, nested, statements_text, text_digest
from distopt.config.ownership import OwnCode
from distopt.markov.model import Model
from distopt.systems.base import System
from distopt.systems.inputs import files_used

# With any of these, code may reach a member without naming it.
_LOOKING_UP = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter", "methodcaller"}
_CALLED_UNNAMED = {f"__{n}__" for n in ("call", "getitem", "getattr", "iter", "len", "setstate")}
_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")
_MANTISSA_BITS = 30  # of a number; the last bits of a computed one depend on the processor


@dataclass(frozen=True)
class Reach:
    """Where a `Fingerprint` begins its search of a system, and what it takes for the user's.

    Attributes:
        entries: The members to begin with.
        folder: Where relative paths start, besides the working directory and the code's folder.
        packages: These are the user's own, even if they are installed.
        ignored: Members that count only if the user's code names them.
    """

    entries: Collection[str]
    folder: Path
    packages: Collection[str] = ()
    ignored: Collection[str] = ()


class Fingerprint:
    """Digests of the user's code and data that a system's members can `reach`.

    `describe` gives the digest of a function's code.

    Attributes:
        parts: A digest for each member and global variable, by its name.
        values: The objects behind the parts, by the same names.
        files: The existing files that the code or the data name.
        folders: Where those files are looked for.
        modules: The files that the functions and the classes were written in.
        mentioned: The names that the user's code uses.
    """

    def __init__(self, system: System, reach: Reach, describe: Callable[[CodeType], str]) -> None:
        self.parts: dict[str, str] = {}
        self.values: dict[str, Any] = {}
        self.files: set[Path] = set()
        self.modules: set[Path] = set()
        self.mentioned: set[str] = set()
        self._reach = reach
        self._own = OwnCode(reach.packages)
        self._describe = describe
        self.folders = [*_homes(system, self._own.has_function), reach.folder, Path.cwd()]
        self._needed = set(reach.entries)  # by distopt's own code in the system's base classes
        self._namespaces: list[Any] = []
        self._seen: set[tuple[int, str]] = set()
        self._globals: deque[tuple[str, Any]] = deque()
        self._digests: dict[int, tuple[str, Any]] = {}
        self._imports: list[str] = []
        self._kind = type(system)
        self._record("the system's class", system)
        while self._globals or self._take_members():
            while self._globals:
                self._record(*self._globals.popleft())
        for name in self._imports:  # by now, all folders that the code names are known
            self._imported_later(name)

    def uses(self, name: str) -> bool:
        return name in self.mentioned or name in self._needed

    def note_file(self, text: str) -> None:
        """Records the file or the folder that a string names, if one exists."""
        for folder in [*self.folders] if 0 < len(text) < 1000 else ():
            path = Path(os.path.normpath(folder / text))
            if os.path.isfile(path) and {".", "/"} & set(text):
                self.files.add(path)
            elif os.path.isdir(path) and folder in path.parents and path not in self.folders:
                self.folders.append(path)

    def _record(self, name: str, value: Any) -> None:
        digest = self._digest(value)
        while name in self.parts:
            name += "'"
        self.parts[name] = digest
        self.values[name] = value

    def _take_members(self) -> bool:
        """Digests the attributes and methods that the code seen so far newly refers to.

        Returns whether there were any.
        """
        before = len(self._seen)
        for namespace in self._namespaces:
            for name, owners in sorted(_members(namespace).items()):
                for owner in owners if self._counts(name, owners[0]) else ():
                    self._take(namespace, owner, name, overridden=owner is not owners[0])
        return len(self._seen) > before

    def _counts(self, name: str, owner: Any) -> bool:
        if name.startswith("__"):
            return name in _CALLED_UNNAMED and inspect.isclass(owner)
        if name in self.mentioned:
            return True
        if name in self._reach.ignored or name == "_abc_impl":
            return False
        # The private attributes of a library's class may change from one release to the next.
        is_private = name.startswith("_") and not inspect.isclass(owner)
        if name in self._needed and not is_private:
            return True
        if is_private and not inspect.ismodule(owner) and not self._own.has_class(type(owner)):
            return False
        return bool(self.mentioned & _LOOKING_UP)

    def _take(self, namespace: Any, owner: Any, name: str, overridden: bool) -> None:
        value = vars(owner)[name]
        if (id(owner), name) in self._seen or (overridden and name not in self.mentioned):
            return
        self._seen.add((id(owner), name))
        if inspect.isclass(owner) and not self._own.has_class(owner):
            for function in _functions_of(value):
                self._needed.update(n for code in nested(function.__code__) for n in code.co_names)
        elif isinstance(value, MemberDescriptorType):  # one of the __slots__
            self._record(f"self.{name}", getattr(namespace, name, None))
        elif inspect.isclass(owner) or inspect.ismodule(owner):
            self._record(f"{owner.__name__}.{name}", value)
        elif not self._is_merely_cached(namespace, name):
            self._record(f"self.{name}", value)

    def _is_merely_cached(self, instance: Any, name: str) -> bool:
        """Whether an attribute holds what its cached property gives, and so adds nothing."""
        member = inspect.getattr_static(type(instance), name, None)
        if not isinstance(member, cached_property):
            return False
        if not self._own.has_function(inspect.unwrap(member.func)):
            return True
        with files_used() as used:
            fresh = member.func(instance)
        self.files.update(Path(path) for path, digest in used.items() if digest)
        return self._digest(fresh) == self._digest(vars(instance)[name])

    def _digest(self, value: Any) -> str:
        if isinstance(value, Enum):  # it may pass for a text or a number, yet have methods
            return text_digest(self._each([type(value), value.value]))
        if value is None or isinstance(value, bool | np.bool_ | bytes):
            return text_digest(value)
        if isinstance(value, numbers.Integral):
            return str(value)
        if isinstance(value, numbers.Real):  # 7 and 7.0 are the same setting
            number = float(value)
            return str(int(number)) if number.is_integer() else f"{number:.9g}"
        if isinstance(value, str | PurePath):
            return repr(self._placeless(str(value)))
        if id(value) not in self._digests:
            # The first entry ends a cycle, and the value is kept so that its id stays its own.
            self._digests[id(value)] = "itself", value
            self._digests[id(value)] = text_digest(self._content(value)), value
        return self._digests[id(value)][0]

    def _each(self, values: Iterable[Any]) -> list[str]:
        return [self._digest(value) for value in values]

    def _content(self, value: Any) -> Any:
        if type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biuf":
            return value.shape, _array_digest(value)
        if type(value) in (list, tuple):
            return self._each(value)
        if type(value) in (set, frozenset):
            return sorted(self._each(sorted(value, key=repr)))
        if type(value) in (dict, MappingProxyType, np.lib.npyio.NpzFile):
            return self._each(value.items())
        if isinstance(value, ModuleType):
            return self._module(value)
        if inspect.isclass(value):
            return self._class(value)
        if isinstance(value, System | Model):
            self._namespaces.append(value)
            return type(value).__name__
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            return self._each([value.__func__, value.__self__])
        functions = _functions_of(value)
        if any(map(self._own.has_function, functions)) and hasattr(value, "cache_clear"):
            value.cache_clear()  # or no sampler would be seen to read the function's files
        if functions and not self._own.has_class(type(value)):
            return self._each(functions)
        return self._state(value)

    def _function(self, function: FunctionType) -> Any:
        code = function.__code__
        closure = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
        if not self._own.has_function(function):  # it may still wrap some of the user's
            overloads = vars(function).get("registry", {}).values()
            return function.__name__, self._each(filter(callable, [*closure, *overloads]))
        self.modules.add(Path(os.path.abspath(code.co_filename)))
        names = {name for part in nested(code) for name in part.co_names}
        self.mentioned.update(code.co_freevars, names)
        variables = function.__globals__
        steps = instructions(code)
        for name, value in variables.items() if names & {"globals", "eval"} else ():
            if isinstance(value, FunctionType | numbers.Real) and not name.startswith("_"):
                self._queue(variables, name)
        for number, step in enumerate(steps):
            if step.opname in _GLOBAL_LOADS:
                self._queue(variables, step.argval)
            elif step.opname == "IMPORT_NAME":
                is_relative = steps[number - 2].argval
                self._imports.append(variables["__package__"] if is_relative else step.argval)
            elif step.opname == "LOAD_CONST":
                constants = step.argval if isinstance(step.argval, tuple) else [step.argval]
                for text in (part for part in constants if isinstance(part, str)):
                    self.mentioned.update([text], re.findall(r"{\w*\.(\w+)", text))
                    self.note_file(text)
                    self._imports += [text] if "import_module" in names else []
        given = [function.__defaults__, function.__kwdefaults__, vars(function), *closure]
        return self._describe(code), self._each(given)

    def _queue(self, variables: Mapping[str, Any], name: str) -> None:
        if name in variables and name != "__name__" and (id(variables), name) not in self._seen:
            self._seen.add((id(variables), name))
            self._globals.append((name, variables[name]))

    def _module(self, module: ModuleType) -> str:
        file = vars(module).get("__file__") or ""
        if self._own.has_module(module.__name__):
            self._namespaces.append(module)
            if file:  # a compiled one counts as a whole
                (self.modules if file.endswith(".py") else self.files).add(Path(file))
        return module.__name__

    def _imported_later(self, name: str) -> None:
        """Digests all source files of a user's package that is imported within a function.

        Such a package may never be loaded in this process, so its objects cannot be followed.
        """
        top = name.partition(".")[0]
        spec = top.isidentifier() and PathFinder.find_spec(
            top, [*map(str, self.folders), *sys.path]
        )
        roots = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
        for root in (Path(location) for location in roots if self._own.has_file(location, top)):
            for file in sorted(root.rglob("*.py")) if root.is_dir() else [root]:
                self.add_file(file, str(file.relative_to(root.parent)))

    def add_file(self, file: Path, name: str) -> None:
        """Adds a whole file to the fingerprint. In Python, comments and layout do not count."""
        if file.suffix != ".py":
            self.files.add(file)
        elif name not in self.parts:
            tree = ast.parse(file.read_bytes(), file)
            self.parts[name] = text_digest(statements_text(tree))
            for node in ast.walk(tree):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    for alias in node.names:
                        self._imported_later(getattr(node, "module", None) or alias.name)
                elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                    self.note_file(node.value)

    def _class(self, kind: type) -> Any:
        if issubclass(kind, System | Model):
            self._namespaces.append(kind)
            if not issubclass(self._kind, kind):  # the code makes other systems as it runs
                return kind.__name__, self._digest(kind.__init__)
        elif "class_type" in vars(kind):  # Numba has compiled it
            return self._digest(vars(kind)["class_type"].methods)
        elif self._own.has_class(kind):  # a library may call any of its methods
            members = [
                (name, value)
                for name, value in sorted(vars(kind).items())
                if name != "_abc_impl" and (not name.startswith("__") or _functions_of(value))
            ]
            defaults = []
            with suppress(ValueError):  # a class that derives from a built-in one has no signature
                defaults = [
                    parameter.default for parameter in inspect.signature(kind).parameters.values()
                ]
            return self._each([*kind.__bases__, *members, *defaults])
        return kind.__name__

    def _state(self, value: Any) -> Any:
        """Describes an object of no special type for its digest, by what pickle would save."""
        if value is os.environ or isinstance(
            value, np.random.Generator | np.random.RandomState | random.Random
        ):
            return type(value).__name__
        if inspect.isbuiltin(value) and inspect.ismodule(value.__self__):
            if self._own.has_module(value.__self__.__name__):
                self._digest(value.__self__)
            return value.__name__
        if isinstance(value, np.ufunc):  # it may have been made of a function of the user's
            return value.__name__, self._each(filter(inspect.isfunction, gc.get_referents(value)))
        if isinstance(value, MappingView):
            return self._each(value)  # type: ignore[arg-type]
        if type(value).__module__.startswith("freud."):  # nothing else shows its settings
            return re.sub(r"0x\w+", "", repr(value))
        try:
            reduced: Any = value.__reduce_ex__(4)
        except Exception:  # it is an open file, a lock or some such
            return self._each([type(value), getattr(value, "__dict__", None)])
        if isinstance(reduced, str):
            return reduced
        arguments, state, items, pairs = [*reduced, None, None, None][1:5]
        if isinstance(state, dict):
            cached = {
                n for n in state if isinstance(getattr(type(value), str(n), 0), cached_property)
            }
            state = {name: state[name] for name in sorted(state.keys() - cached, key=str)}
        return self._each([type(value), arguments, state, [*(items or ())], [*(pairs or ())]])

    def _placeless(self, text: str) -> str:
        """Makes an absolute path relative to a known folder, so that moving that is no edit.

        Other text is returned as it is. If it names a file, that is recorded.
        """
        self.note_file(text)
        if not text.startswith("/"):
            return text
        for folder in self.folders:
            if Path(text).is_relative_to(folder):
                return str(Path(text).relative_to(folder))
        is_temporary = re.fullmatch(rf"{re.escape(tempfile.gettempdir())}/tmp\w{{8}}", text)
        return "a new temporary folder" if is_temporary else text


def _members(namespace: Any) -> dict[str, list[Any]]:
    """Maps each attribute name of an object, class or module to the owners that define it.

    The object or module itself comes first, and then each class in the order of inheritance.
    """
    owners = [] if inspect.isclass(namespace) else [namespace]
    if not inspect.ismodule(namespace):
        owners += (namespace if inspect.isclass(namespace) else type(namespace)).__mro__[:-1]
    members: dict[str, list[Any]] = {}
    for owner in owners:
        for name in vars(owner):
            members.setdefault(name, []).append(owner)
    return members


def _homes(system: System, is_own: Callable[[FunctionType], bool]) -> list[Path]:
    """The folders of the files that a system's classes were written in."""
    values = (value for kind in type(system).__mro__ for value in vars(kind).values())
    functions = (member for member in values if isinstance(member, FunctionType) and is_own(member))
    files = (function.__globals__.get("__file__") for function in functions)
    return [*dict.fromkeys(Path(file).absolute().parent for file in files if file)]


def _functions_of(value: Any) -> list[FunctionType]:
    """The plain functions behind a method, a property, or what a decorator has made of one."""
    match value:
        case FunctionType():
            return [value]
        case property():
            return [*_functions_of(value.fget), *_functions_of(value.fset)]
        case cached_property():
            return _functions_of(value.func)
        case staticmethod() | classmethod():
            return _functions_of(value.__func__)
    wrapped = inspect.getattr_static(value, "__wrapped__", None)
    return [wrapped] if isinstance(wrapped, FunctionType) else []


def _is_filled(cell: Any) -> bool:
    try:
        return cell.cell_contents is cell.cell_contents
    except ValueError:
        return False


def _array_digest(array: np.ndarray) -> str:
    """A digest of an array's values, whatever their type.

    All but whole numbers are rounded, since their last bits depend on the processor.
    """
    values = np.ascontiguousarray(array, float)
    mantissas, exponents = np.frexp(values)
    rounded = np.ldexp(np.rint(np.ldexp(mantissas, _MANTISSA_BITS)), exponents - _MANTISSA_BITS)
    return hashlib.sha256(np.where(np.rint(values) == values, values, rounded) + 0.0).hexdigest()
