"""Every form of coefficient steps on an accelerator without waiting for it, and without float64."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from splitting_diffusers import SDE

from .emulator import GPU, counting

OBJECT = SimpleNamespace(noise_type="scalar", sde_type="stratonovich", f=lambda t, y: -y, g=lambda t, y: y[..., None])


def noise(like, shape=None):
    return like.new_ones(len(like), *(like.shape[1:] if shape is None else shape))


def run(process):
    state = process.start(2, noise)
    with counting() as tally:
        for step in range(4):
            state = process.fork(process.advance(state, step, noise), torch.tensor([1, 0]))
    assert not tally.syncs
    return process.finish(state).cpu()


@pytest.mark.parametrize(
    "coefficients",
    [
        (lambda t, x: -t * x, lambda t, x: 0.5),
        (np.ones(2), [[1.0, 2.0], [0.0, 1.0]]),
        (lambda t, x: [t, 1.0], lambda t, x: np.eye(2)),
        (lambda t, x: torch.ones(2), lambda t, x: x.cos()),
        (OBJECT,),
    ],
)
def test_the_steps_are_those_of_the_cpu(mps, coefficients):
    arguments = {"initial": np.array([1.0, 0.5]), "t1": 1.0, "num_steps": 4}
    there, here = SDE(*coefficients, **arguments, device=GPU), SDE(*coefficients, **arguments, dtype=torch.float32)
    with torch.autocast("gpu", torch.float16):
        torch.testing.assert_close(run(there), run(here))
    assert there.fingerprint()["coefficients"] == here.fingerprint()["coefficients"]


@pytest.mark.parametrize(
    ("drift", "initial", "message"),
    [(0.0, lambda z: z / 0, "`initial` gave NaN"), (lambda t, x: x.mean(), lambda z: z, "depends on x")],
)
def test_mistakes_are_named_at_the_end(drift, initial, message):
    with pytest.raises((FloatingPointError, ValueError), match=message):
        run(SDE(drift, 1.0, initial, (2,), 1.0, 4, device=GPU))
