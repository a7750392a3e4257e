"""Digests of one function's code, which leave out comments, docstrings and layout.

There are two. The source digest is the same under every Python and in every layout, but a function
may have no source, or a file that has changed since it was imported. The bytecode digest always
describes what runs. Code is unchanged if either of them is.
"""

import ast
import copy
import dis
import hashlib
import linecache
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any

_WITHOUT_EFFECT = ("NOP", "EXTENDED_ARG")
_JUMPS = {*dis.hasjrel, *dis.hasjabs}


def text_digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def nested(code: CodeType) -> Iterator[CodeType]:
    """Yields a code object, and those of all functions and classes that are defined within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def instructions(code: CodeType) -> list[dis.Instruction]:
    """The bytecode instructions of a code object and of the functions and classes within it."""
    return [step for inner in nested(code) for step in dis.get_instructions(inner)]


def bytecode_digest(code: CodeType) -> str:
    kept = [step for step in dis.get_instructions(code) if step.opname not in _WITHOUT_EFFECT]

    def argument(step: dis.Instruction) -> Any:
        if step.opcode in _JUMPS:
            return sum(other.offset < step.argval for other in kept)
        if isinstance(step.argval, CodeType):
            return bytecode_digest(step.argval)
        if step.opname == "KW_NAMES":
            return code.co_consts[step.arg or 0]
        return sorted(map(repr, step.argval)) if isinstance(step.argval, frozenset) else step.argval

    return text_digest([code.co_varnames, *((step.opname, argument(step)) for step in kept)])


def source_digest(code: CodeType) -> str:
    """A digest of a function's source, or of its bytecode if no source compiles to this code."""
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename))
    running = bytecode_digest(code)
    for candidate, definitions in _functions_in(source):
        if candidate.co_qualname == code.co_qualname and bytecode_digest(candidate) == running:
            return text_digest([*map(statements_text, definitions)])
    return running


def statements_text(tree: ast.AST) -> str:
    """The source of a syntax tree in a standard layout, without comments and docstrings."""
    tree = copy.deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return ast.unparse(tree)


@lru_cache(32)
def _functions_in(source: str) -> list[tuple[CodeType, list[ast.AST]]]:
    """The code of each function in a module's source, with its definitions as syntax trees.

    These are all definitions that begin on the function's first line.
    """
    try:
        tree = ast.parse(source)
        compiled = compile(tree, "", "exec", dont_inherit=True)
    except SyntaxError:  # the file is being edited
        return []
    by_line: dict[int, list[ast.AST]] = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            first = [*getattr(node, "decorator_list", ()), node][0]
            by_line.setdefault(first.lineno, []).append(node)
    return [
        (code, by_line[code.co_firstlineno])
        for code in nested(compiled)
        if code.co_firstlineno in by_line
    ]
