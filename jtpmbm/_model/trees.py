"""A key of a user's class whose value is any pytree of numbers, such as the weights of a network.

In a model file it is nested tables and lists. A node of another type, like an Equinox module, is a table of its
children. It gets its type back from the value that it was written from, or else from the field's default.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jtpmbm._base.checks.errors import InputError

_LARGEST = 1e100


class _Table(dict[str, Any]):
    """A node's children as plain values."""

    node: Any  # which they came from


def _is_inert(leaf: Any) -> bool:
    """Whether it is part of a tree's structure, as an activation function is."""
    return isinstance(leaf, str | bool) or (callable(leaf) and jax.tree_util.all_leaves([leaf]))


def _children(node: Any) -> tuple[dict[str, Any], Any]:
    named, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in named}, structure


def _holds_numbers(value: Any) -> bool:
    return not all(map(_is_inert, jax.tree.leaves(value)))


def is_nested(value: Any) -> bool:
    """Whether it has children, unlike a number or an array."""
    return value is not None and not jax.tree_util.all_leaves([value])


def plain_value(value: Any) -> Any:
    """A value of a model as numbers, lists and tables."""
    if type(value) in (list, tuple):
        return [plain_value(entry) for entry in value]
    if not is_nested(value):
        return value.tolist() if hasattr(value, "tolist") else value
    table = _Table({name: plain_value(child) for name, child in _children(value)[0].items() if _holds_numbers(child)})
    table.node = value
    return table


def _like(template: Any, value: Any, key: str) -> Any:
    """The value that was read, in the types and shapes of the template."""
    if not _holds_numbers(template):
        return template
    if not is_nested(template):
        read = read_value(value, key)
        if is_nested(read) or (np.shape(read) != np.shape(template) and np.size(template)):
            raise InputError(f"{key} must have the shape {np.shape(template)}")
        return np.reshape(read, np.shape(template)) if np.ndim(template) else read
    children, structure = _children(template)
    given = {str(i): entry for i, entry in enumerate(value)} if isinstance(value, list) else value
    needed = [name for name, child in children.items() if _holds_numbers(child)]
    if not isinstance(given, Mapping) or not set(needed) <= given.keys() <= children.keys():
        raise InputError(f"{key} must hold {', '.join(needed)}")
    return structure.unflatten([_like(child, given.get(name), f"{key}.{name}") for name, child in children.items()])


def read_value(value: Any, key: str, default: Any = None) -> Any:
    """Return numbers as floats, regular lists as arrays, and the rest as a tree of those."""
    value = plain_value(value) if isinstance(value, np.ndarray | jax.Array | tuple) else value
    if isinstance(value, _Table):
        return _like(value.node, dict(value), key)
    if isinstance(value, Mapping):
        if is_nested(default) and not isinstance(default, dict | list):
            return _like(default, value, key)
        return {name: read_value(child, f"{key}.{name}") for name, child in value.items()}
    if isinstance(value, list):
        entries = [read_value(entry, key) for entry in value]
        regular = not any(map(is_nested, entries)) and len(set(map(np.shape, entries))) < 2
        return np.array(entries, float) if regular else entries
    if is_nested(value):
        return _like(value, plain_value(value), key)
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) <= _LARGEST:
        raise InputError(f"{key} should be a finite number, or lists or tables of such, not {value!r}")
    return float(value)


class Inert(NamedTuple):
    """What `without_inert` took out of a tree."""

    structure: Any
    leaves: tuple[tuple[int, Any], ...]


def without_inert(value: Any) -> tuple[Any, Inert | None]:
    """The tree with None for each leaf that is no number, which `jit` would refuse."""
    structure: Any
    leaves, structure = jax.tree.flatten(value)
    if not (inert := {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, str) or callable(leaf)}):
        return value, None
    rest = [None if i in inert else leaf for i, leaf in enumerate(leaves)]
    return structure.unflatten(rest), Inert(structure, tuple(inert.items()))


def with_inert(value: Any, inert: Inert) -> Any:
    taken = dict(inert.leaves)
    return inert.structure.unflatten(taken.get(i, leaf) for i, leaf in enumerate(inert.structure.flatten_up_to(value)))
