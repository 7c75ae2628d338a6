import subprocess
import sys
from pathlib import Path

import torch


def test_everything_on_the_second_device():
    command = [sys.executable, "-m", "tests.devices", "-q", "--tb=short", "-p", "no:cacheprovider"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert not hasattr(torch, "gpu"), "The emulated device leaked into the process of the other tests."
