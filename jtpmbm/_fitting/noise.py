"""The M-step for the noises and the switching of modes: the likelihood of the drawn tracks, climbed by its gradient."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

from jtpmbm._fitting.expectation import Draw
from jtpmbm._fitting.features import EDGE_SHIFT, typical_jitter
from jtpmbm._fitting.given import Given
from jtpmbm._fitting.likelihood import Links, Terms, drawn_links, evaluate, lanes, piece_starts, terms
from jtpmbm._fitting.scale import typical_speed
from jtpmbm._fitting.values import set_values, value_of
from jtpmbm._hypotheses.layout import Layout
from jtpmbm._model.jolts import shifting
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.part import Scale
from jtpmbm._model.schema import motion_class

_MODE_KEYS = ("noise_std", "wander_std", "noise_covariance", "velocity_std", "turn_rate", "share", "switching")
# Of the prior on a value's logarithm, about its typical one. Modes are there to be unlike each other.
_SPREAD, _MODE_SPREAD = 1.5, 3.0
_FLOOR = 0.02  # of the typical value
_TYPICAL_SHARE, _RARE_SWITCH = 0.3, 0.1  # the second against staying
_NUDGE = 1e-6  # of a logarithm, for a difference quotient
_LONGEST_STEP = 0.7  # in a logarithm, for each step of the search


class Sample(NamedTuple):
    """The links of draws that share their transitions and their sensor's arrays."""

    layout: Layout
    links: Links


class Tuned(NamedTuple):
    model: Model
    value: float  # the log likelihood, and the log prior
    parameters: int


class _Knob(NamedTuple):
    """One number of the search: the logarithm of a factor on a value, or on one of its entries."""

    key: str
    entry: int | None
    typical: float  # like the others, as such a logarithm
    least: float
    spread: float
    mode: int | None


def _one_detection(layout: Layout) -> Layout:
    """Which stands for all where they are measured alike."""
    own = {name: getattr(layout, name) for name in ("row", "scan", "position", "columns", "neighbours")}
    return layout._replace(**jax.tree.map(lambda values: values[:1], own))


def samples_of(model: Model, draws: Sequence[Draw]) -> list[Sample]:
    alike = all(draw.scene.layout.intervals is None and draw.scene.steps.sensing.is_shared for draw in draws)
    sharing = [draws] if alike and not shifting(model) else [[draw] for draw in draws]
    found = [Sample(own[0].scene.layout, drawn_links(model, own)) for own in sharing]
    if alike and not shifting(model):
        found = [Sample(_one_detection(layout), links) for layout, links in found]
    return [each for each in found if len(each.links.scan)]


def _chance_knobs(key: str, chances: np.ndarray, mode: int | None) -> Iterator[_Knob]:
    """For a share, or a row of the switching. What is impossible stays so."""
    for i in np.flatnonzero(chances).tolist():
        typical = _TYPICAL_SHARE if key.endswith("share") else 1.0 if i == mode else _RARE_SWITCH
        yield _Knob(
            key=key, entry=i, typical=np.log(typical / chances[i]), least=-np.inf, spread=_MODE_SPREAD, mode=mode
        )


def _learned(model: Model, scale: Scale) -> Iterator[tuple[str, int | None, float | None]]:
    """Each key, the mode that it belongs to, and its typical value if it has one."""
    for where, part in (("motion", model.motion), ("sensor", model.sensor)):
        yield from ((f"{where}.{name}", None, part.typical(scale).get(name)) for name in part._learned_keys(scale))
    for i, source in enumerate(model.source):
        own = (name for name in model.sensor._learned_keys(scale) if getattr(source, name, None) is not None)
        yield from ((f"source[{i}].{name}", None, None) for name in own)
    yield from ((f"feature[{i}].shift_std", None, EDGE_SHIFT) for i in shifting(model))
    if model.reports is not None:
        yield "reports.jitter_std", None, typical_jitter(scale)
    for i, mode in enumerate(filled_modes(model) if model.mode else ()):
        typical = motion_class({"kind": mode.kind}).typical(scale) | {"velocity_std": typical_speed(scale)}
        yield from ((f"mode[{i}].{name}", i, typical.get(name)) for name in _MODE_KEYS)


def _knobs(model: Model, given: Given, scale: Scale) -> Iterator[_Knob]:
    modal = len(model.mode) > 1
    for key, mode, typical in _learned(model, scale):
        spread = _MODE_SPREAD if modal and mode is not None else _SPREAD
        if (value := value_of(model, key)) is None or not given.free(key):
            continue
        if mode is not None and key.endswith(("share", "switching")):
            yield from _chance_knobs(key, np.ravel(value), mode)
        elif typical is None:
            yield _Knob(key=key, entry=None, typical=0.0, least=-np.inf, spread=spread, mode=mode)
        else:
            # Under one mode, exact repeats would draw the noise toward zero, and cut every track that moves.
            least = typical * (_FLOOR if modal else max(_FLOOR, scale.repeats))
            least = max(least, scale.rounding) if key == "sensor.noise_std" else least
            for i, own in enumerate(np.ravel(value)):
                if own * typical > 0:
                    yield _Knob(
                        key=key,
                        entry=i,
                        typical=np.log(typical / own),
                        least=np.log(least / own),
                        spread=spread,
                        mode=mode,
                    )


def _turned(model: Model, knobs: Sequence[_Knob], amounts: np.ndarray) -> Model:
    for knob, factor in zip(knobs, np.exp(amounts), strict=True):
        value = np.array(value_of(model, knob.key), float)
        value.reshape(-1)[slice(None) if knob.entry is None else knob.entry] *= factor
        model = set_values(model, {knob.key: value[()]})
    return model


def _flat(own: Terms) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(own)])


@lru_cache(64)
def _known_powers(form: Hashable) -> list[np.ndarray]:
    """A place for those of one form, if all its terms are powers."""
    return []


class _Surface:
    """A sample's log likelihood over the knobs.

    Mostly every term is a power of the values, and one trial finds it for good. Any others are differenced.
    """

    def __init__(self, model: Model, knobs: Sequence[_Knob], sample: Sample) -> None:
        self.lanes, self.count, base = lanes(model, sample.links), len(sample.links.scan), terms(model, sample.layout)
        self.model, self.layout, self.knobs, self.start = model, sample.layout, knobs, _flat(base)
        self.leaves, self.structure = jax.tree.flatten(base)
        amounts = np.linspace(0.3, 0.7, len(knobs))
        check = self.terms(knobs, amounts)

        def others(powers: np.ndarray) -> np.ndarray:
            return ~np.isclose(check, self.start * np.exp(amounts @ powers), 1e-6, 0)

        known = _known_powers((self.structure, (self.start != 0).tobytes(), tuple(knob[:2] for knob in knobs)))
        if (powers := next(iter(known), None)) is not None and not others(powers).any():
            tried = np.zeros_like(powers)
        else:
            tried = np.array([self.terms([knob], np.ones(1)) for knob in knobs]).reshape(len(knobs), len(self.start))
            ratios = np.divide(tried, self.start, out=np.ones_like(tried), where=self.start * tried > 0)
            powers = np.log(ratios).round(8)  # so that remembered ones are the same as fresh ones
            known[:] = [] if others(powers).any() else [powers]
        self.powers, self.others, self.active = powers, others(powers), powers.any(1)
        self.differenced = np.flatnonzero((tried != self.start)[:, self.others].any(1)).tolist()

    def terms(self, knobs: Sequence[_Knob], amounts: np.ndarray) -> np.ndarray:
        return _flat(terms(_turned(self.model, knobs, amounts), self.layout))

    def _terms_and_slopes(self, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = self.start * np.exp(amounts @ self.powers)
        slopes, knobs, own = self.powers * flat, [self.knobs[i] for i in self.differenced], amounts[self.differenced]
        if knobs:
            flat[self.others] = self.terms(knobs, own)[self.others]
        for i, nudge in zip(self.differenced, _NUDGE * np.eye(len(knobs)), strict=True):
            slopes[i, self.others] = (self.terms(knobs, own + nudge) - flat)[self.others] / _NUDGE
        return flat, slopes

    def __call__(self, amounts: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        flat, slopes = self._terms_and_slopes(amounts)
        parts = zip(np.split(flat, np.cumsum([np.size(leaf) for leaf in self.leaves])), self.leaves, strict=False)
        leaves = [part.reshape(np.shape(old)).astype(np.result_type(old)) for part, old in parts]
        found = evaluate(jax.tree.unflatten(self.structure, leaves), self.lanes)
        return found.log_likelihood, slopes @ _flat(found.gradient), found.mode[: self.count]


def _normalised(model: Model, given: Given) -> Model:
    """Shares that were given stay as they are, and the others take the rest."""
    share, free = (
        np.array([[mode.share, given.free(f"mode[{i}].share")] for i, mode in enumerate(model.mode)]).reshape(-1, 2).T
    )
    share = np.where(free, share * max(1 - share @ (1 - free), 1e-6) / max(share @ free, 1e-300), share)
    rows = [None if mode.switching is None else mode.switching / np.sum(mode.switching) for mode in model.mode]
    modes = (replace(mode, share=own, switching=row) for mode, own, row in zip(model.mode, share, rows, strict=True))
    return replace(model, mode=tuple(modes))


def _sharpness(model: Model, knob: _Knob, used: np.ndarray, tracks: float) -> float:
    """About the curvature along a knob, from how many links are in each mode. A rare mode's would else hardly move."""
    links = used.sum() if knob.mode is None else used[knob.mode]
    if knob.key.endswith("switching"):
        chance = value_of(model, knob.key)[knob.entry]
        return links * chance * (1 - chance) + 1
    at_birth = knob.key.endswith(("share", "velocity_std"))
    return (links * tracks / used.sum() if at_birth else links) + 2


def tune_noise(model: Model, samples: Sequence[Sample], given: Given, scale: Scale, steps: int) -> Tuned:
    """So many quasi-Newton steps on the values that are free."""
    knobs = list(_knobs(model, given, scale))
    surfaces = [_Surface(model, knobs, sample) for sample in samples]
    # The motion's own values are idle where every mode has its own.
    active = surfaces[0].active
    typical, least, spread = (
        np.array([getattr(knob, name) for knob in knobs]) for name in ("typical", "least", "spread")
    )
    seen: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}

    def height(amounts: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if (known := (amounts.round(9) + 0.0).tobytes()) not in seen:
            values, slopes, modes = zip(*(surface(amounts) for surface in surfaces), strict=True)
            off = active * (amounts - typical) / spread
            seen[known] = sum(values) - off @ off / 2, sum(slopes) - off / spread, np.concatenate(modes)
        return seen[known]

    amounts = active * np.maximum(least, 0)
    if steps and active.any():
        weight = np.concatenate([links.weight for _, links in samples])
        used = np.bincount(height(amounts)[2], weight, len(model.mode))
        tracks = sum(float(links.weight @ piece_starts(links)) for _, links in samples)
        unit, reach = np.array([_sharpness(model, knob, used, tracks) for knob in knobs]) ** -0.5, _LONGEST_STEP * steps

        def descent(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope, _ = height(scaled * unit)
            return -value, -slope * unit

        bounds = np.c_[np.maximum(amounts - reach, least) * active, amounts + reach] / unit[:, None]
        options = {"maxiter": steps, "maxfun": 2 * steps, "gtol": 0.2, "ftol": 1e-12}
        amounts = (
            minimize(descent, amounts / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x * unit
        )
    parameters = int(active.sum()) - len(model.mode) - bool(model.mode)  # each row of probabilities adds up to 1
    return Tuned(_normalised(_turned(model, knobs, amounts), given), height(amounts)[0], parameters)
