"""The emulator refuses and counts what it claims to. Otherwise the other tests here would show nothing."""

import pytest
import torch

from .emulator import GPU, counting, shapes_only


def test_it_computes_real_values():
    layer, x = torch.nn.Conv2d(1, 2, 3), torch.randn(2, 1, 4, 4)
    expected = layer(x)
    for mode in (torch.no_grad, torch.inference_mode):
        layer.to(GPU)
        with mode():
            result = layer(x.to(GPU))[:1].unsqueeze_(0)
        assert result.device == torch.device(GPU)
        assert torch.equal(result.cpu(), expected[None, :1])
    assert torch.tensor([1.5, 2], device=GPU).tolist() == [1.5, 2]


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(2),
        lambda x: torch.cat([x, x.cpu()]),
        lambda x: torch.ones(2)[x.long()],
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: x.numpy(),
        lambda x: torch.randn(2, device=GPU, generator=torch.Generator()),
        lambda x: torch.linalg.qr(x.half()),
    ],
)
def test_it_refuses_what_cuda_does(fault):
    with pytest.raises((RuntimeError, TypeError), match=r"device|not implemented"):
        fault(torch.eye(2, device=GPU))


def test_mps_has_no_float64(mps):
    for fault in (lambda: torch.ones(2).double().to(GPU), lambda: torch.ones(2, device=GPU).double()):
        with pytest.raises(TypeError, match="float64"):
            fault()


def test_autocast_narrows_products_and_widens_sums_of_exponentials():
    x = torch.eye(2, device=GPU)
    with torch.autocast("gpu", torch.bfloat16):
        assert ((x @ x).dtype, (x @ x).softmax(0).dtype, (x + x).dtype) == (torch.bfloat16, x.dtype, x.dtype)


@pytest.mark.parametrize(
    ("action", "syncs"),
    [
        (lambda x: (x * torch.tensor(2.0)).T[0], 0),
        (lambda x: torch.ones(2).to(GPU, non_blocking=True), 0),
        (lambda x: torch.ones(2).to(GPU), 1),
        (lambda x: torch.tensor([1.0], device=GPU), 1),
        (lambda x: x.cpu(), 1),
        (lambda x: bool(x.any()), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: x[torch.tensor([0])], 1),
    ],
)
def test_it_counts_syncs(action, syncs):
    x = torch.eye(2, device=GPU)
    with counting() as tally:
        action(x)
    assert tally.syncs.total() == syncs


def test_it_counts_kernels_and_memory_from_shapes_alone():
    with shapes_only(), counting() as tally:
        (torch.zeros(2**20, 2**20, device=GPU).T + 1).sum()
    assert (tally.kernels.total(), tally.largest) == (3, 2**42)
