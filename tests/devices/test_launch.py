import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot register a device that is written in Python.",
)
def test_everything_on_the_second_device():
    command = [sys.executable, "-m", "tests.devices", "-q", "--tb=short", "-p", "no:cacheprovider"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not hasattr(torch, "gpu"), "The emulated device leaked into the process of the other tests."
