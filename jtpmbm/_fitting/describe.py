"""A model in words, in the units of its data."""

from collections.abc import Iterator

from jtpmbm._model.birth import GaussianBirth
from jtpmbm._model.extent import Extent
from jtpmbm._model.measuring import each_source
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.part import numbers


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
    return f"an object gives {1 + extent.rate:.3g} detections at once, about {numbers(extent.std)} from their centre"


def _cells(model: Model, period: float) -> Iterator[tuple[str, str]]:
    if (rule := model.division) is not None:
        age = "" if rule.maturity is None else f", mostly from an age of {rule.maturity:.3g} scans on"
        yield "division", f"{rule.probability:.1%} a scan{age}; daughters are about {numbers(rule.separation)} apart"
    if (flow := model.flow) is not None:
        yield (
            "flow",
            f"objects take on {flow.share:.0%} of their neighbours' steps of about {flow.velocity_std * period:.3g}",
        )
    if (edge := model.edge) is not None:
        yield "edge", f"{edge.birth_share:.0%} of the new objects enter within about {edge.width:.3g} of a side"


def _detection(model: Model) -> tuple[str, str]:
    sensor = model.sensor
    reports = model.reports
    if reports is None:
        words = f"an object is detected in {sensor.detection_probability:.0%} of the scans"
        if sensor.occlusion_probability is not None:
            hidden = 1 / sensor.reappearance_probability - 1
            words += f", but after {sensor.occlusion_probability:.1%} of its detections it hides for about {hidden:.0f}"
        return "misses", words
    words = f"{reports.share.max():.0%} of them come at the commonest interval"
    if model.scans.shortest_interval is not None:
        low = model.scans.shortest_interval * 2 ** reports.share.argmax()
        words = f"{reports.share.max():.0%} of them come {low:.3g} to {2 * low:.3g} s after the last"
    return "reports", words + (
        "" if reports.jitter_std is None else f"; moving objects jitter by {reports.jitter_std:.3g}"
    )


def _sources(model: Model, period: float) -> Iterator[tuple[str, str]]:
    for source, view in zip(model.source, each_source(model), strict=False):
        words = f"{view.sensor.describe(period)}; detects {view.sensor.detection_probability:.0%}"
        words += f", with {view.clutter.rate:.3g} false detections a scan"
        words += f"; {_extent(view.extent)}" if view.extent and view.extent.rate else ""
        offsets = (f"{name.replace('_', ' ')} {numbers(value)}" for name, value in source._offsets.items())
        yield source.name, words + f"; it has the {' and the '.join(offsets)}" * bool(source._offsets)


def _false_detections(model: Model) -> Iterator[tuple[str, str]]:
    clutter = model.clutter
    words = f"{clutter.rate:.3g} false detections a scan"
    if clutter.spot_share is not None:
        words += f", {clutter.spot_share.sum():.0%} of them in {len(clutter.spot_share)} spots"
    if clutter.echo_rate is not None:
        words += f", and {clutter.echo_rate:.2g} within about {numbers(clutter.echo_std)} of each earlier detection"
    yield "clutter", words
    if model.ghost:
        ghosts = sum(ghost.weight for ghost in model.ghost)
        ending = max(1 - clutter.ghost_survival_probability, 1e-12)
        yield "ghosts", f"{ghosts:.3g} new a scan, lasting about {1 / ending:.1f} scans; in no track"


def _objects(model: Model, period: float) -> str:
    words = f"{sum(birth.weight for birth in model.birth):.3g} new a scan"
    death = 1 - model.motion.survival_probability
    if places := sum(isinstance(birth, GaussianBirth) for birth in model.birth):
        words += f" ({places} likely places)"
    speeds = [birth.velocity_std for birth in model.components if birth.velocity_std is not None]
    if speeds and not model.mode:
        words += f", with steps of about {numbers(speeds[0] * period)}"
    return f"{words}; they last about {1 / death:.0f} scans" if death else f"{words}; they never end"


def described_parts(model: Model, period: float) -> list[tuple[str, str]]:
    """Return the name of each part of the model, and what it says in plain words."""
    return [
        ("motion", _motion(model, period)),
        ("sensor", model.sensor.describe(period)),
        _detection(model),
        *_sources(model, period),
        *([("extent", _extent(model.extent))] if model.extent and not model.source else []),
        *(("feature", feature.describe(period)) for feature in model.feature),
        *_false_detections(model),
        ("objects", _objects(model, period)),
        *_cells(model, period),
    ]


def describe(model: Model, period: float, clock: str) -> str:
    title = "the fitted model, in the units of the coordinates" + f"; a scan is {period:.4g} s" * (clock == "time")
    return "\n  ".join([title, *(f"{name:<8} {words}" for name, words in described_parts(model, period))])
