from contextlib import contextmanager, nullcontext

import pytest
import torch

from . import emulator

_LAUNCHER = "test_launch.py"


def pytest_ignore_collect(collection_path):
    """The emulator's process runs everything but the launcher, and any other process the launcher alone."""
    if collection_path.name.startswith("test_") and (collection_path.name == _LAUNCHER) == emulator.state.installed:
        return True
    return None


@pytest.fixture(autouse=True)
def _needs_the_emulator(request):
    if request.path.name != _LAUNCHER and not emulator.state.installed:
        pytest.fail(f"Run this with: python -m tests.devices {request.node.nodeid}", pytrace=False)


@pytest.fixture
def mps():
    """The device follows the rules of Apple's MPS as well."""
    with emulator.mps_rules():
        yield


@contextmanager
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextmanager
def gpu_by_default():
    torch.set_default_device(emulator.GPU)
    try:
        yield
    finally:
        torch.set_default_device(None)


SETTINGS = {
    "plain": nullcontext,
    "autocast": lambda: torch.autocast("gpu", torch.float16),
    "cpu autocast": lambda: torch.autocast("cpu"),
    "inference": torch.inference_mode,
    "default dtype": float64_by_default,
    "default device": gpu_by_default,
}


@pytest.fixture(params=SETTINGS.values(), ids=SETTINGS)
def setting(request):
    """Each of torch's global settings as a context, with MPS's rules too, except where float64 is asked for."""
    with nullcontext() if request.param is float64_by_default else emulator.mps_rules():
        yield request.param


@pytest.fixture(autouse=True)
def _short_training(monkeypatch):
    """These tests ask where the pilot's network runs, not how well it learns."""
    monkeypatch.setattr("splitting_diffusers.splitting.regression._TRAINING_STEPS", 3)
    monkeypatch.setattr("splitting_diffusers.splitting.regression._TRAINING_ROWS", 512)


@pytest.fixture(autouse=True)
def _short_fingerprints(monkeypatch):
    """Likewise, where an SDE's fingerprint is computed, not how small a change it sees."""
    monkeypatch.setattr("splitting_diffusers.process.sde_fingerprint._MOST_TIMES", 2)
    monkeypatch.setattr("splitting_diffusers.process.sde_fingerprint._LEAST_VISITS", 2)
    monkeypatch.setattr("splitting_diffusers.process.sde_fingerprint._EARLY_STEPS", 2)
