"""A model in words, in the units of its data."""

from jtpmbm._model.birth import GaussianBirth
from jtpmbm._model.measuring import each_source
from jtpmbm._model.model import Model
from jtpmbm._model.modes import filled_modes
from jtpmbm._model.part import numbers


def _motion(model: Model, period: float) -> str:
    modes = filled_modes(model)
    if not model.mode:
        return model.motion._describe(modes[0], period)
    lines = [f"{len(modes)} modes"]
    for i, mode in enumerate(modes):
        use = f"{mode.share:.0%} at birth, kept {mode.switching[i]:.1%} of the time"
        lines.append(f"  mode {i}   {model.motion._describe(mode, period)} ({use})")
    return "\n".join(lines)


def describe(model: Model, period: float, clock: str) -> str:
    sensor, clutter, death = model.sensor, model.clutter, 1 - model.motion.survival_probability
    seen = f"{sensor._describe(period)}\n  "
    seen += f"misses   an object is detected in {sensor.detection_probability:.0%} of the scans"
    if model.reports is not None:
        low = model.scans.shortest_interval * 2 ** model.reports.share.argmax()
        seen = f"{sensor._describe(period)}\n  reports  {model.reports.share.max():.0%} of them come "
        seen += f"{low:.3g} to {2 * low:.3g} s after the last"
        seen += "" if model.reports.jitter_std is None else f"; moving objects jitter by {model.reports.jitter_std:.3g}"
    elif sensor.occlusion_probability is not None:
        hidden = 1 / sensor.reappearance_probability - 1
        seen += f", but after {sensor.occlusion_probability:.1%} of its detections it hides for about {hidden:.0f}"
    for source, view in zip(model.source, each_source(model), strict=False):
        seen += f"\n  {source.name:<8} {view.sensor._describe(period)}; detects {view.sensor.detection_probability:.0%}"
        seen += f", with {view.clutter.rate:.3g} false detections a scan"
    seen += "".join(f"\n  feature  {feature._describe(period)}" for feature in model.feature)
    false = f"{clutter.rate:.3g} false detections a scan"
    if clutter.spot_share is not None:
        false += f", {clutter.spot_share.sum():.0%} of them in {len(clutter.spot_share)} spots"
    if clutter.echo_rate is not None:
        false += f", and {clutter.echo_rate:.2g} within about {numbers(clutter.echo_std)} of each earlier detection"
    if model.ghost:
        ghosts, ending = sum(ghost.weight for ghost in model.ghost), max(1 - clutter.ghost_survival_probability, 1e-12)
        false += f"\n  ghosts   {ghosts:.3g} new a scan, lasting about {1 / ending:.1f} scans; in no track"
    new = f"{sum(birth.weight for birth in model.birth):.3g} new a scan"
    if places := sum(isinstance(birth, GaussianBirth) for birth in model.birth):
        new += f" ({places} likely places)"
    speeds = [birth.velocity_std for birth in model.components if birth.velocity_std is not None]
    if speeds and not model.mode:
        new += f", with steps of about {numbers(speeds[0] * period)}"
    life = f"they last about {1 / death:.0f} scans" if death else "they never end"
    title = "the fitted model, in the units of the coordinates" + (
        f"; a scan is {period:.4g} s" if clock == "time" else ""
    )
    return (
        f"{title}\n  motion   {_motion(model, period)}\n  sensor   {seen}\n  clutter  {false}\n  objects  {new}; {life}"
    )
