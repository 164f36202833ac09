"""The choice of a device. Stand-ins take the place of GPUs."""

import logging
from types import SimpleNamespace

import jax
import pytest

import jtpmbm
from jtpmbm import InputError
from jtpmbm._base.arrays import devices
from tests.tiny import MODEL, PAIR

GPUS = [SimpleNamespace(platform="gpu", id=i) for i in range(2)]


@pytest.fixture
def gpus(monkeypatch):
    monkeypatch.setattr(devices, "accelerators", lambda: GPUS)
    monkeypatch.setattr(devices, "cores", lambda: 8)


@pytest.mark.parametrize(
    ("wish", "chains", "each_core", "platform", "reason"),
    [
        ("auto", 79, 10, "cpu", "should pay from 80 chains"),
        ("auto", 80, 10, "gpu", "should pay from 80 chains"),
        ("auto", 10_000, None, "cpu", "no form that suits"),
        ("cpu", 10_000, 10, "cpu", "as asked"),
        ("gpu", 1, None, "gpu", "as asked"),
    ],
)
def test_the_rule_and_what_it_says_once(gpus, caplog, wish, chains, each_core, platform, reason):
    with caplog.at_level(logging.INFO, "jtpmbm"), devices.wishing(wish):
        for _ in range(2):
            assert {device.platform for device in devices.chosen(chains, each_core)} == {platform}
    (said,) = caplog.messages
    assert f"on the {platform.upper()}" in said
    assert reason in said


def test_auto_honours_a_default_device_also_in_threads(gpus):
    cpu = jax.devices("cpu")[0]
    with jax.default_device(cpu), devices.wishing("auto"), devices.Pool(1) as pool:
        assert pool.submit(devices.chosen, 10_000, 10).result() == [cpu]
        assert pool.submit(lambda: jax.default_device.value).result() == cpu


def test_a_fit_and_the_default_method_stay_on_the_cpu(gpus):
    assert jtpmbm.track(PAIR, MODEL, iterations=50, chains=100).summary["device"] == "cpu"
    assert devices.chosen(10_000, 10) == jax.local_devices(backend="cpu")


@pytest.mark.skipif(bool(devices.accelerators()), reason="there is a GPU")
def test_a_gpu_that_is_not_there_is_refused_everywhere():
    for call in (
        lambda: jtpmbm.track(PAIR, MODEL, device="gpu"),
        lambda: jtpmbm.tune(PAIR, model=MODEL, device="gpu"),
        lambda: jtpmbm.sweep({"scenarios": "crossing", "device": "gpu"}),
        lambda: jtpmbm.sweep({"scenarios": "crossing", "device": "cpu"}, device="gpu"),
    ):
        with pytest.raises(InputError, match=r"JAX finds none.*\[cuda\]"):
            call()
    with pytest.raises(InputError, match="device"):
        jtpmbm.track(PAIR, MODEL, device="tpu")
