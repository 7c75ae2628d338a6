import pytest
import torch

from splitting_diffusers.basics import memory
from splitting_diffusers.basics.devices import Batches


@pytest.fixture(autouse=True)
def _everything_is_large(monkeypatch):
    monkeypatch.setattr(memory, "_LEAST_BYTES", 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.bool, torch.complex64])
def test_large_tensors_hold_what_torchs_own_would(dtype):
    values, index = torch.arange(24).view(4, 2, 3).to(dtype), torch.tensor([3, 0, 0])
    for each in (values, values.mT, values[0, 0, 1]):
        copy = memory.copied(each)
        assert torch.equal(copy, each) and copy.data_ptr() != each.data_ptr()
    assert torch.equal(memory.taken(values, index), values[index])
    assert torch.equal(memory.zeros(values, (2, 5)), values.new_zeros(2, 5))


@pytest.mark.parametrize("entries", [1, 4, 7, 15, 100])
def test_blocks_cover_each_entry_once(entries):
    visits = torch.zeros(5, 7)
    for block in memory.blocks(5, 7, entries):
        visits[block] += 1
        assert visits[block].numel() <= entries
    assert (visits == 1).all()


def test_large_batches_are_joined_without_rounding_a_later_one():
    values = torch.arange(7, dtype=torch.float64) + 1 / 3
    assert torch.equal(Batches(2).map(lambda rows: values[rows], 7), values)
    mixed = Batches(2).map(lambda rows: values[rows] if rows.start else values[rows].long(), 7)
    assert torch.equal(mixed[2:], values[2:])
