import threading

import pytest
from tqdm import TMonitor


def _threads():
    return {each for each in threading.enumerate() if not isinstance(each, TMonitor)}


@pytest.fixture(autouse=True)
def _leaves_no_call_waiting():
    before = _threads()
    yield
    assert _threads() <= before
