import gc
import os
import shutil
import tempfile

import pytest
from hypothesis import HealthCheck, settings

from .hub_server import HubServer, forget_sessions

# huggingface_hub reads these when it is imported. With them, no test can reach the real Hub or the user's cache.
HUB = HubServer()
HOME = tempfile.mkdtemp(prefix="splitting-tests-")
for name in ("HF_TOKEN", "HF_HUB_OFFLINE", "HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE"):
    os.environ.pop(name, None)
os.environ.update(
    HF_ENDPOINT=HUB.url,
    HF_HOME=HOME,
    HF_HUB_DISABLE_XET="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    NO_PROXY="127.0.0.1",
    OMP_NUM_THREADS="1",
)

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries have made a million objects by now, which every full collection would otherwise visit."""
    gc.freeze()


def pytest_unconfigure():
    HUB.server_close()
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """An empty test Hub, and an empty cache."""
    import huggingface_hub

    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub-cache"))
    monkeypatch.setattr("huggingface_hub.utils._http.time.sleep", lambda seconds: None)
    forget_sessions()
    with HUB.serving():
        yield HUB


@pytest.fixture
def pipe():
    from .tiny import tiny_pipe

    return tiny_pipe()
