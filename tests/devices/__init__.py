"""Tests on an emulated second device, called "gpu". `emulator.py` lists its rules.

Torch cannot forget a device once it is registered, so these tests run in a process of their own, which
`test_launch.py` starts for the whole suite. To run some by hand:

    python -m tests.devices tests/devices/test_features.py -x

Any new `test_*.py` in this folder joins them. Move a model or a tensor with `.to(GPU)`.
"""
