import sys
from pathlib import Path

import pytest

from . import emulator

emulator.install()
sys.exit(pytest.main(["-o", f"testpaths={Path(__file__).parent.as_posix()!r}", "-p", "no:xdist", *sys.argv[1:]]))
