"""Short digests of a function's code, which do not change with its layout, its comments or Python's version."""

import ast
import hashlib
import linecache
import warnings
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple


class Digests(NamedTuple):
    lasting: str  # of its syntax; or of its bytecode, where Python has kept no source
    of_bytecode: str


def _short(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:6]


def _bytecode(code: CodeType, instructions: bool = True) -> Any:
    constants = [
        _bytecode(constant, instructions) if isinstance(constant, CodeType) else constant for constant in code.co_consts
    ]
    return (
        code.co_code * instructions,
        code.co_names,
        [sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant for constant in constants],
    )


def _syntax(node: Any) -> Any:
    """Empty fields are left out, since new versions of Python add some."""
    if isinstance(node, ast.Constant):
        return repr(node.value)
    if isinstance(node, ast.AST):
        return type(node).__name__, [(name, _syntax(field)) for name, field in sorted(ast.iter_fields(node)) if field]
    return list(map(_syntax, node)) if isinstance(node, list) else node


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        yield from _nested(constant) if isinstance(constant, CodeType) else ()


def _first_line(node: ast.FunctionDef) -> int:
    return node.decorator_list[0].lineno if node.decorator_list else node.lineno


def _definition(code: CodeType) -> ast.Lambda | ast.FunctionDef | None:
    """Return a function's definition in the source.

    None if there is no source, or the file has changed since it was imported.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse("".join(linecache.getlines(code.co_filename)))
            compiled = compile(tree, code.co_filename, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return None
    on_its_line = (nested for nested in _nested(compiled) if nested.co_firstlineno == code.co_firstlineno)
    if _bytecode(code, False) not in (_bytecode(nested, False) for nested in on_its_line):
        return None
    if code.co_name != "<lambda>":
        named = (
            definition
            for definition in ast.walk(tree)
            if isinstance(definition, ast.FunctionDef) and definition.name == code.co_name
        )
        return next((definition for definition in named if _first_line(definition) == code.co_firstlineno), None)
    places = [(line, column) for line, _, column, end in code.co_positions() if line and column is not None and end]

    def instructions_in(node: ast.Lambda) -> tuple[int, int]:
        """Return how many of the instructions lie in this node. Of two that hold as many, the inner one wins."""
        low = (node.body.lineno, node.body.col_offset)
        high = (node.body.end_lineno, node.body.end_col_offset)
        return sum(low <= place < high for place in places), node.col_offset

    lambdas = [
        definition
        for definition in ast.walk(tree)
        if isinstance(definition, ast.Lambda) and definition.lineno == code.co_firstlineno
    ]
    return max(lambdas, key=instructions_in, default=None) if places else None


@lru_cache(maxsize=4096)
def _digests(code: CodeType, file: str) -> Digests:
    """The file is given since equal code may come from two."""
    node = _definition(code)
    of_bytecode = _short(_bytecode(code))
    if node is None:
        return Digests(of_bytecode, of_bytecode)
    arguments = [argument.arg for argument in ast.walk(node.args) if isinstance(argument, ast.arg)]
    return Digests(_short((arguments, _syntax(node.body))), of_bytecode)


def code_digests(code: CodeType | None) -> Digests:
    return Digests(_short(None), _short(None)) if code is None else _digests(code, code.co_filename)
