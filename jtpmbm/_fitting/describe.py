"""A model in words, in the units of its data."""

from collections.abc import Iterator
from typing import Any

from jtpmbm._model.birth import GaussianBirth
from jtpmbm._model.extent import Extent
from jtpmbm._model.measuring import each_source
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.wording import Units, duration, in_units, lengths, per_period


def _motion(model: Model, period: float) -> str:
    modes = filled_modes(model)
    if not model.mode:
        return model.motion.describe(modes[0], period)
    lines = [f"{len(modes)} modes"]
    for i, mode in enumerate(modes):
        use = f"{mode.share:.0%} at birth, kept {mode.switching[i]:.1%} of the time"
        lines.append(f"  mode {i}   {model.motion.describe(mode, period)} ({use})")
    return "\n".join(lines)


def _extent(extent: Extent) -> str:
    return f"an object gives {1 + extent.rate:.3g} detections at once, about {lengths(extent.std)} from their centre"


def _cells(model: Model, period: float) -> Iterator[tuple[str, str]]:
    if (rule := model.division) is not None:
        age = "" if rule.maturity is None else f", mostly from an age of {duration(rule.maturity)} on"
        apart = f"daughters are about {lengths(rule.separation)} apart"
        yield "division", f"{rule.probability:.1%} {per_period()}{age}; {apart}"
    if (flow := model.flow) is not None:
        step = lengths(flow.velocity_std * period)
        yield "flow", f"objects take on {flow.share:.0%} of their neighbours' steps of about {step}"
    if (edge := model.edge) is not None:
        yield "edge", f"{edge.birth_share:.0%} of the new objects enter within about {lengths(edge.width)} of a side"


def _detection(model: Model) -> tuple[str, str]:
    sensor = model.sensor
    reports = model.reports
    if reports is None:
        words = f"an object is detected in {sensor.detection_probability:.0%} of the scans"
        if sensor.occlusion_probability is not None:
            hidden = f"{1 / sensor.reappearance_probability - 1:.1f} scans"
            words += f", but after {sensor.occlusion_probability:.1%} of its detections it hides for about {hidden}"
        return "misses", words
    words = f"{reports.share.max():.0%} of them come at the commonest interval"
    if model.scans.shortest_interval is not None:
        low = model.scans.shortest_interval * 2 ** reports.share.argmax()
        words = f"{reports.share.max():.0%} of them come {low:.3g} to {2 * low:.3g} s after the last"
    return "reports", words + (
        "" if reports.jitter_std is None else f"; moving objects jitter by {lengths(reports.jitter_std)}"
    )


def _offset(name: str, value: Any, sensor: Any) -> str:
    if name == "time_offset":
        return f"its clock is off by {value:.3g} s"
    if name == "bearing_offset":
        return f"its bearings are off by {value:.3g} {sensor.angle_unit}"
    return f"its {'positions' if name == 'offset' else 'ranges'} are off by {lengths(value)}"


def _sensors(model: Model, period: float) -> Iterator[tuple[str, str]]:
    """Beside [[source]] tables, the model's own sensor only holds what those leave out."""
    if not model.source:
        yield "sensor", model.sensor.describe(period)
    for source, view in zip(model.source, each_source(model), strict=False):
        words = [f"{source.name}: {view.sensor.describe(period)}"]
        words += [_detection(view)[1]] if model.reports is None else []
        words += [_extent(view.extent)] if view.extent and view.extent.rate else []
        words += [_offset(name, value, view.sensor) for name, value in source._offsets.items()]
        yield "sensor", "; ".join(words)
    if not model.source or model.reports is not None:
        yield _detection(model)


def _false_detections(model: Model) -> Iterator[tuple[str, str]]:
    clutter = model.clutter
    often = per_period() if model.scans.own_times else "a scan"
    words = f"{clutter.rate:.3g} false detections {often}"
    if model.source:
        views = zip(model.source, each_source(model), strict=True)
        rates = (f"{view.clutter.rate:.3g} from {source.name}" for source, view in views)
        words = f"false detections {often}: {', '.join(rates)}"
    if clutter.spot_share is not None:
        words += f", {clutter.spot_share.sum():.0%} of them in {len(clutter.spot_share)} spots"
    if clutter.echo_rate is not None:
        words += f", and {clutter.echo_rate:.2g} within about {lengths(clutter.echo_std)} of each earlier detection"
    yield "clutter", words
    if model.ghost:
        ghosts = sum(ghost.weight for ghost in model.ghost)
        ending = max(1 - clutter.ghost_survival_probability, 1e-12)
        yield "ghosts", f"{ghosts:.3g} new {per_period()}, lasting about {duration(1 / ending)}; in no track"


def _objects(model: Model, period: float) -> str:
    words = f"{sum(birth.weight for birth in model.birth):.3g} new {per_period()}"
    death = 1 - model.motion.survival_probability
    if places := sum(isinstance(birth, GaussianBirth) for birth in model.birth):
        words += f" ({places} likely places)"
    speeds = [birth.velocity_std for birth in model.components if birth.velocity_std is not None]
    if speeds and not model.mode:
        words += f", with steps of about {lengths(speeds[0] * period)}"
    return f"{words}; they last about {duration(1 / death)}" if death else f"{words}; they never end"


def described_parts(model: Model, period: float, units: Units) -> list[tuple[str, str]]:
    """Return the name of each part of the model, and what it says in plain words."""
    with in_units(units):
        return [
            ("motion", _motion(model, period)),
            *_sensors(model, period),
            *([("extent", _extent(model.extent))] if model.extent and not model.source else []),
            *(("feature", feature.describe(period)) for feature in model.feature),
            *_false_detections(model),
            ("objects", _objects(model, period)),
            *_cells(model, period),
        ]


def describe(model: Model, period: float, clock: str) -> str:
    parts = described_parts(model, period, Units("", period if clock == "time" else None))
    title = "the fitted model, in the units of the coordinates"
    return "\n  ".join([title, *(f"{name:<8} {words}" for name, words in parts)])
