"""Digests of one function's code, which leave out comments, docstrings and layout.

There are two. That of the source is the same under every Python and in every layout, but a function
may have no source, or a file that has changed since it was imported. That of the bytecode is always
what runs. Code is unchanged if either of them is.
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
    """The code itself, and that of the functions and classes within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def instructions(code: CodeType) -> list[dis.Instruction]:
    """Those of the code, and of the functions and classes within it."""
    return [each for own in nested(code) for each in dis.get_instructions(own)]


def bytecode_digest(code: CodeType) -> str:
    kept = [each for each in dis.get_instructions(code) if each.opname not in _WITHOUT_EFFECT]

    def argument(each: dis.Instruction) -> Any:
        if each.opcode in _JUMPS:
            return sum(other.offset < each.argval for other in kept)
        if isinstance(each.argval, CodeType):
            return bytecode_digest(each.argval)
        if each.opname == "KW_NAMES":
            return code.co_consts[each.arg or 0]
        return sorted(map(repr, each.argval)) if isinstance(each.argval, frozenset) else each.argval

    return text_digest([code.co_varnames, *((each.opname, argument(each)) for each in kept)])


def source_digest(code: CodeType) -> str:
    """That of the bytecode, unless there is a source that compiles to this very code."""
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename))
    running = bytecode_digest(code)
    for candidate, definitions in _functions_in(source):
        if candidate.co_qualname == code.co_qualname and bytecode_digest(candidate) == running:
            return text_digest([*map(statements_text, definitions)])
    return running


def statements_text(tree: ast.AST) -> str:
    """In one layout, without comments and docstrings."""
    tree = copy.deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(
            node
        ):
            del node.body[0]
    return ast.unparse(tree)


@lru_cache(32)
def _functions_in(source: str) -> list[tuple[CodeType, list[ast.AST]]]:
    """Each function's code, with the definitions that begin on its first line."""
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
