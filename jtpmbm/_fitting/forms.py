"""Choosing how objects move: the rival forms are each tuned to the drawn tracks, and pay for their parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jtpmbm._fitting.given import Given
from jtpmbm._fitting.likelihood import Links
from jtpmbm._fitting.motions import diffusing, running, with_motion
from jtpmbm._fitting.noise import Sample, Tuned, tune_noise
from jtpmbm._fitting.search import price_of
from jtpmbm._fitting.values import set_values, value_of
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.motions.mode import Mode
from jtpmbm._model.part import Scale
from jtpmbm._model.sensors.position import BIAS
from jtpmbm._model.sensors.sensor import Sensor

_STEPS, _TRIAL_STEPS = 12, 6
# Turning couples the axes, which makes sampling several times slower. So it must gain this much for each link.
_TURNING_GAIN = 0.25
# Where modes gain this much for each link, lasting errors could only stand in for them, and are not tried.
_CLEAR_LEAD = 0.15


def _turns(model: Model) -> bool:
    return any(mode.turn_rate is not None for mode in model.mode)


def _biased(sensor: Sensor) -> bool:
    return sensor._bias() is not None


def _each_axis(model: Model, given: Given, axes: int | None) -> Model:
    """With a noise for each of so many axes, or with one for all."""
    parts = {"motion": model.motion._per_axis_keys, "sensor": model.sensor._per_axis_keys}
    parts |= {f"mode[{i}]": (*parts["motion"], "velocity_std") for i in range(len(model.mode)) if parts["motion"]}
    keys = (f"{part}.{name}" for part, names in parts.items() for name in names)
    stds = {key: value for key in keys if given.free(key) and (value := value_of(model, key)) is not None}
    return set_values(
        model, {key: std * np.ones(axes) if axes else np.mean(std**2) ** 0.5 for key, std in stds.items()}
    )


def _with_bias(model: Model, scale: Scale | None) -> Model:
    """Its own if it has one, and otherwise the scale's typical one; none without a scale."""
    if scale and _biased(model.sensor):
        return model
    return set_values(model, {f"sensor.{name}": scale and model.sensor.typical(scale)[name] for name in BIAS})


class _Spreads:
    """Quantiles of the tracks' steps, and of the changes from one step to the next, along an axis and over a period."""

    def __init__(self, links: Links, scale: Scale) -> None:
        self.scale, periods = scale, np.maximum(links.elapsed[:, None] / scale.period, 0.25)
        velocity = (links.end - links.start) / periods
        self._steps = np.sqrt(np.mean(velocity**2 * np.maximum(periods, 1), 1))
        self._bends = np.sqrt(np.mean(np.diff(velocity, axis=0) ** 2, 1))[~links.first[1:]]

    def _quantile(self, values: np.ndarray, level: float) -> float:
        return float(max(np.quantile(values if len(values) else self._steps, level), self.scale.bend / 20))

    def walk(self, step: float, speed: float = 0.9) -> Mode:
        return diffusing(self._quantile(self._steps, step), self._quantile(self._steps, speed), self.scale.period)

    def run(self, bend: float, speed: float) -> Mode:
        return running(self._quantile(self._bends, bend), self._quantile(self._steps, speed), self.scale.period)


def steady_turns(links: Links, period: float) -> list[float]:
    """The typical rates to the left and to the right, if one turn clearly foretells the next."""
    if links.start.shape[1] < 2:
        return []
    heading, inner = (links.end - links.start)[:, :2] @ np.array([1, 1j]), ~links.first[1:]
    angle, pairs = np.angle(heading[1:] * heading[:-1].conj()), inner[1:] & inner[:-1]
    if angle[1:][pairs] @ angle[:-1][pairs] <= 0.5 * np.square(angle[1:][pairs]).sum():
        return []
    sides = (angle[inner & (sign * angle > 0)] for sign in (1, -1))
    return [float(np.average(own, weights=abs(own))) / period for own in sides if len(own) > 0.05 * len(angle)]


def _without(model: Model, dropped: int) -> Model:
    kept = [replace(mode, switching=np.delete(mode.switching, dropped)) for mode in filled_modes(model)]
    return with_motion(model, [mode for i, mode in enumerate(kept) if i != dropped])


def _single_forms(model: Model, spreads: _Spreads, given: Given) -> list[Model]:
    """Constant velocity, without and with a wandering position, and a random walk."""
    present, run = filled_modes(model), spreads.run(0.5, 0.6)
    if len(present) == 1 and present[0].kind == "constant_velocity":
        run = replace(run, noise_std=present[0].noise_std)
    menu = [replace(run, wander_std=None), run] * given.allows("constant_velocity")
    return [with_motion(model, [mode]) for mode in menu + [spreads.walk(0.6)] * given.allows("random_walk")]


def _modal_forms(model: Model, spreads: _Spreads, given: Given) -> list[Model]:
    """Diffusion at three scales; stops, runs and jumps; stops, runs and manoeuvres; and runs at three scales."""
    walk, run = spreads.walk, spreads.run
    menu = [[walk(0.15), walk(0.7), walk(0.995)]] * given.allows("random_walk")
    if given.allows("constant_velocity"):
        menu += [[walk(0.3), run(0.5, 0.9), walk(0.995)], [walk(0.3), run(0.4, 0.9), run(0.98, 0.99)]]
        menu += [[run(0.2, 0.5), run(0.7, 0.9), run(0.995, 0.99)]]
    return [with_motion(model, modes) for modes in menu]


@dataclass(frozen=True)
class _Contest:
    samples: Sequence[Sample]
    given: Given
    scale: Scale

    @property
    def size(self) -> float:
        return sum(float(each.links.weight.sum()) for each in self.samples)

    def worth(self, tuned: Tuned) -> float:
        return tuned.value - price_of(tuned.parameters, self.size) / 2 - _turns(tuned.model) * _TURNING_GAIN * self.size

    def best(self, forms: Iterable[Model], steps: int = _STEPS) -> Tuned:
        tuned = (tune_noise(form, self.samples, self.given, self.scale, steps) for form in forms)
        return max(tuned, key=self.worth)

    def best_modal(self, leader: Model, sensors: Sequence[Sensor]) -> Tuned:
        """With the best of the sensors, less the modes that do not pay.

        A further mode pays the whole price, since a wide one keeps the few wrong links that speak for it.
        """
        others = (sensor for sensor in sensors if _biased(sensor) != _biased(leader.sensor))
        tuned = self.best([leader, *(replace(leader, sensor=sensor) for sensor in others)])
        while (count := len(tuned.model.mode)) > 2:
            fewer = self.best([self.best((_without(tuned.model, i) for i in range(count)), 2).model])
            if self.worth(tuned) - self.worth(fewer) > price_of(tuned.parameters - fewer.parameters, self.size) / 2:
                break
            tuned = fewer
        return tuned


def _best_form(contest: _Contest, model: Model, modal: bool, turning: bool) -> Tuned:
    given, links = contest.given, contest.samples[0].links
    biased = BIAS[0] in model.sensor._keys() and given.open("sensor", *model.sensor.typical(contest.scale))
    spreads, plain = _Spreads(links, contest.scale), _with_bias(model, None) if biased else model
    singles, forms = _single_forms(plain, spreads, given), [model] * bool(model.mode)
    if modal and given.may_add_modes:
        forms += _modal_forms(plain, spreads, given)
        if turning and given.allows("constant_velocity") and (turns := steady_turns(links, contest.scale.period)):
            run = spreads.run(0.3, 0.9)
            forms.append(with_motion(plain, [run, *(replace(run, turn_rate=rate) for rate in turns)]))
    single, leader = contest.best(singles), contest.best(forms, _TRIAL_STEPS) if forms else None
    outrun = leader and leader.value - single.value > _CLEAR_LEAD * contest.size
    if biased and given.allows("constant_velocity") and not outrun:
        lasting = replace(singles[0], sensor=_with_bias(model, contest.scale).sensor)
        single = max(single, contest.best([lasting]), key=contest.worth)
    sensors = [plain.sensor, single.model.sensor] * biased
    return max(single, contest.best_modal(leader.model, sensors), key=contest.worth) if leader else single


def choose_motion(
    model: Model, samples: Sequence[Sample], given: Given, scale: Scale, modal: bool, turning: bool
) -> Model:
    """Unless `modal`, no modes are tried but those that the model has. Unless `turning`, none that turn."""
    contest, model = _Contest(samples, given, scale), _each_axis(model, given, None)
    best = _best_form(contest, model, modal, turning) if given.motion_is_open else contest.best([model])
    if model.dimensions == 1 or _turns(best.model):
        return best.model
    apart = contest.best([_each_axis(best.model, given, model.dimensions)], _TRIAL_STEPS)
    pays = apart.value - best.value > price_of(apart.parameters - best.parameters, contest.size)
    return apart.model if pays else best.model
