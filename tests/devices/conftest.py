import pytest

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
