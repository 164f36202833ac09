"""A model in words, in the units of its data."""

import numpy as np

from jtpmbm._arrays.numerics import Array
from jtpmbm._model.model import GaussianBirth, LinearSensor, Mode, Model
from jtpmbm._model.modes import filled_modes


def _numbers(values: Array) -> str:
    return ", ".join(f"{value:.3g}" for value in np.ravel(values))


def _mode(mode: Mode, period: float) -> str:
    if mode.kind == "linear":
        return f"linear, with noise {_numbers(np.sqrt(np.diag(mode.noise_covariance)))} a scan"
    if mode.kind == "random_walk":
        return f"random walk, with steps of about {_numbers(mode.noise_std * period**0.5)} a scan"
    words = (
        "constant velocity"
        if mode.turn_rate is None
        else f"turning by {np.degrees(mode.turn_rate * period):.3g} degrees a scan"
    )
    if mode.velocity_std is not None:
        words += f", with first steps of about {_numbers(mode.velocity_std * period)}"
    words += f"; the step changes by about {_numbers(mode.noise_std * period**1.5)} a scan"
    if mode.wander_std is None:
        return words
    return f"{words}, and the position wanders by {_numbers(mode.wander_std * period**0.5)}"


def _motion(model: Model, period: float) -> str:
    modes = filled_modes(model)
    if not model.mode:
        return _mode(modes[0], period)
    lines = [f"{len(modes)} modes"]
    for i, mode in enumerate(modes):
        use = f"{mode.share:.0%} at birth, kept {mode.switching[i]:.1%} of the time"
        lines.append(f"  mode {i}   {_mode(mode, period)} ({use})")
    return "\n".join(lines)


def describe(model: Model, period: float, clock: str) -> str:
    sensor, clutter, death = model.sensor, model.clutter, 1 - model.motion.survival_probability
    error = np.sqrt(np.diag(sensor.noise_covariance)) if isinstance(sensor, LinearSensor) else sensor.noise_std
    lasting = ""
    if not isinstance(sensor, LinearSensor) and sensor.bias_std is not None:
        lasting = f", and of {_numbers(sensor.bias_std)} that last about {sensor.bias_duration / period:.1f} scans"
    seen = f"errors of {_numbers(error)}{lasting}\n  "
    seen += f"misses   an object is detected in {sensor.detection_probability:.0%} of the scans"
    if sensor.occlusion_probability is not None:
        hidden = 1 / sensor.reappearance_probability - 1
        seen += f", but after {sensor.occlusion_probability:.1%} of its detections it hides for about {hidden:.0f}"
    false = f"{clutter.rate:.3g} false detections a scan"
    if clutter.spot_share is not None:
        false += f", {clutter.spot_share.sum():.0%} of them in {len(clutter.spot_share)} spots"
    if clutter.echo_rate is not None:
        false += f", and {clutter.echo_rate:.2g} within about {_numbers(clutter.echo_std)} of each earlier detection"
    if model.ghost:
        ghosts, ending = sum(each.weight for each in model.ghost), max(1 - clutter.ghost_survival_probability, 1e-12)
        false += f"\n  ghosts   {ghosts:.3g} new a scan, lasting about {1 / ending:.1f} scans; in no track"
    new = f"{sum(birth.weight for birth in model.birth):.3g} new a scan"
    if places := sum(isinstance(birth, GaussianBirth) for birth in model.birth):
        new += f" ({places} likely places)"
    speeds = [birth.velocity_std for birth in model.components if birth.velocity_std is not None]
    if speeds and not model.mode:
        new += f", with steps of about {_numbers(speeds[0] * period)}"
    life = f"they last about {1 / death:.0f} scans" if death else "they never end"
    title = "the fitted model, in the units of the coordinates" + (
        f"; a scan is {period:.4g} s" if clock == "time" else ""
    )
    return (
        f"{title}\n  motion   {_motion(model, period)}\n  sensor   {seen}\n  clutter  {false}\n  objects  {new}; {life}"
    )
