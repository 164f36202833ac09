"""What sensors, motions and features share: a subclass is a kind in model files, a pytree, and open to the fit."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, fields
from importlib.metadata import entry_points
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import GetAttrKey, register_pytree_with_keys

from jtpmbm._base.arrays.promotion import in_precision
from jtpmbm._base.checks.errors import InputError
from jtpmbm._model.detections import Detections
from jtpmbm._model.keys import annotated_keys, free_keys, static_keys
from jtpmbm._model.trees import Inert, is_nested, with_inert, without_inert


class Scale(NamedTuple):
    """What the fit knows of a recording before anything is linked: standard deviations along an axis, over a period.

    Attributes:
        step: of an object's move.
        bend: of the change from one step to the next.
        share: of the detections that begin three in a row of one object.
        period: the time between scans.
        repeats: the share of the detections that come again at exactly the same place.
        rounding: the error of coordinates that lie on a grid.
        nearest: a low and a very high quantile of the distance to the next scan's nearest detection.
    """

    step: float
    bend: float
    share: float
    period: float
    repeats: float = 0.0
    rounding: float = 0.0
    nearest: tuple[float, float] | None = None


class Part:
    """Each family of parts has its own `_kinds`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, Any]]
    per_axis_keys: ClassVar[tuple[str, ...]] = ()  # that the fit may give a value for each axis

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if "_kinds" in vars(cls):
            return
        cls.kind = (kind or re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__)).lower()
        if cls._kinds.get(cls.kind, cls).__module__.startswith("jtpmbm.") and cls.kind in cls._kinds:
            raise InputError(f'the kind {cls.kind} is taken; write class {cls.__name__}(..., kind="another")')
        cls._kinds[cls.kind] = cls
        register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[GetAttrKey, Any]], tuple[tuple[str, Any], ...]]:
        """Real numbers are leaves. Text, flags, whole numbers and functions are structure."""
        values = {name: getattr(self, name) for name in self._keys()}
        static = [(name, values.pop(name)) for name in self._keys() if name in static_keys(type(self))]
        for name in sorted(free_keys(type(self))):
            values[name], inert = without_inert(values[name])
            static += [(name, inert)] if inert else []
        return [(GetAttrKey(name), value) for name, value in values.items()], tuple(static)

    @classmethod
    def _unflatten(cls, static: tuple[tuple[str, Any], ...], leaves: Any) -> Self:
        made = object.__new__(cls)
        known = dict(static)
        rest = iter(leaves)
        for name in cls._keys():
            if isinstance(known.get(name), Inert):
                known[name] = with_inert(next(rest), known[name])
            vars(made)[name] = known[name] if name in known else next(rest)
        return made

    @classmethod
    def _keys(cls) -> Collection[str]:
        return annotated_keys(cls)

    @classmethod
    def _of_kind(cls, kind: Any, default: type[Self], where: str) -> type[Self]:
        """An installed package may offer a kind as an entry point of the group `jtpmbm.kinds`."""
        if isinstance(kind, str) and kind not in cls._kinds:
            for offered in entry_points(group="jtpmbm.kinds", name=kind):
                offered.load()
        if kind is not None and not (isinstance(kind, str) and kind in cls._kinds):
            advice = "a kind of your own must be imported first"
            raise InputError(f"{where}.kind must be one of {', '.join(cls._kinds)}, not {kind!r}; {advice}")
        return default if kind is None else cls._kinds[kind]

    @classmethod
    def typical(cls, scale: Scale) -> dict[str, float]:
        """Likely values of keys, for data of this scale. The fit starts at them, and needs no other value for those.

        It learns every key that has a typical value, or that ends in `_std` or `_covariance`.
        """
        return {}

    @classmethod
    def _first_values(cls, scale: Scale) -> dict[str, float]:
        """Return where a fit starts: the typical values of the keys that cannot be left out or at their default."""
        needed = {field.name for field in fields(cls) if field.default is MISSING}
        return {name: value for name, value in cls.typical(scale).items() if name in needed}

    @classmethod
    def first_guesses(cls, table: Mapping[str, Any], scale: Scale, detections: Detections) -> dict[str, Any]:
        """The first values, for a part of which `table` is given, where they need a look at the detections."""
        return dict(cls._first_values(scale))

    def learned_keys(self, scale: Scale) -> list[str]:
        """The keys that the fit learns from the likelihood of tracks."""
        return [name for name in self._keys() if name in self.typical(scale) or name.endswith(("_std", "_covariance"))]

    def _values(self) -> str:
        shown = ((name, value) for name, value in vars(self).items() if not name.endswith("_probability"))
        return "; ".join([self.kind, *(f"{name} {_in_words(value)}" for name, value in shown if value is not None)])


def _in_words(value: Any) -> str:
    if isinstance(value, str):
        return value
    if is_nested(value) or np.ndim(value) > 2:
        return f"of {sum(map(np.size, jax.tree.leaves(without_inert(value)[0]))):,} numbers"
    return numbers(value)


def numbers(values: Any) -> str:
    return ", ".join(f"{value:.3g}" for value in np.ravel(values))


def computed(xp: Any, method: Callable[..., Any], *arguments: Any) -> Any:
    """What a part's method gives, as arrays of `xp`. It may use jax.numpy even on the host, and then gets float64."""
    if xp is not np:
        return method(*arguments)
    with in_precision():
        return jax.device_get(method(*arguments))
