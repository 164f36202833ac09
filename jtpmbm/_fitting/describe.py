"""A model in words, in the units of its data."""

import numpy as np

from jtpmbm._gaussian.arrays import Array
from jtpmbm._model.model import ConstantVelocity, GaussianBirth, LinearMotion, LinearSensor, Model


def _numbers(values: Array) -> str:
    return ", ".join(f"{value:.3g}" for value in np.ravel(values))


def _motion(model: Model, period: float) -> str:
    motion = model.motion
    if isinstance(motion, LinearMotion):
        return f"linear, with noise {_numbers(np.sqrt(np.diag(motion.noise_covariance)))} a scan"
    if isinstance(motion, ConstantVelocity):
        steady = f"constant velocity; the step changes by about {_numbers(motion.noise_std * period**1.5)} a scan"
        if motion.wander_std is None:
            return steady
        return f"{steady}, and the position wanders by {_numbers(motion.wander_std * period**0.5)}"
    return f"random walk, with steps of about {_numbers(motion.noise_std * period**0.5)} a scan"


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
        false += f"\n  ghosts   {ghosts:.3g} new a scan, lasting about {1 / ending:.1f} scans; not reported"
    new = f"{sum(birth.weight for birth in model.birth):.3g} new a scan"
    if places := sum(isinstance(birth, GaussianBirth) for birth in model.birth):
        new += f" ({places} likely places)"
    if speeds := [birth.velocity_std for birth in model.components if birth.velocity_std is not None]:
        new += f", with steps of about {_numbers(speeds[0] * period)}"
    life = f"they last about {1 / death:.0f} scans" if death else "they never end"
    title = "the fitted model, in the units of the coordinates" + (
        f"; a scan is {period:.4g} s" if clock == "time" else ""
    )
    return (
        f"{title}\n  motion   {_motion(model, period)}\n  sensor   {seen}\n  clutter  {false}\n  objects  {new}; {life}"
    )
