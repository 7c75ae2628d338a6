"""Users' functions on the CPU. tests/devices has those on a second device."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from splitting_diffusers.basics.features import apply_features

FLOATS = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
WRAPPERS = {
    "module": lambda model: model,
    "method": lambda model: model.forward,
    "partial": lambda model: partial(nn.Sequential.forward, model),
    "lambda": lambda model: lambda x: model(x),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize("weights", FLOATS)
def test_a_model_of_any_dtype_takes_samples_of_any_dtype(wrap, weights):
    torch.manual_seed(0)
    values = torch.randint(8, (5, 1, 4, 4))
    for layers in ([nn.Conv2d(1, 2, 3)], [nn.Flatten(), nn.Linear(16, 2)], [nn.LayerNorm(4), nn.Linear(4, 2)]):
        model = nn.Sequential(*layers).to(weights)
        for dtype in FLOATS:
            assert torch.equal(apply_features(wrap(model), values.to(dtype)), model(values.to(weights)))


class Shift(nn.Module):
    def __init__(self):
        super().__init__()
        self.offset = nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return x + self.offset


def test_a_recurrent_model_in_a_lambda_gets_its_dtype():
    model, values = nn.GRU(2, 3, batch_first=True), torch.ones(4, 5, 2)
    assert torch.equal(apply_features(lambda x: model(x)[0], values.double()), model(values)[0])


def test_samples_are_widened_but_never_narrowed_without_need():
    exact = torch.tensor([6371000.2], dtype=torch.float64)
    for function in (lambda x: x, Shift(), lambda x: x.numpy(), lambda x: x.tolist(), list):
        assert apply_features(function, exact).item() == 6371000.2
    assert apply_features(torch.square, torch.tensor([300.0]).half()).item() == 90000
    assert apply_features(lambda x: x.numpy(), torch.ones(2).bfloat16()).tolist() == [1, 1]
    assert apply_features(lambda x: x, torch.tensor([2**60 + 1])).item() == 2**60 + 1
    assert apply_features(nn.Embedding(3, 2), torch.tensor([0, 2])).shape == (2, 2)


def test_half_precision_results_are_joined_under_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        for function in (torch.Tensor.half, lambda x: list(x.half())):
            assert apply_features(function, torch.ones(4), batch_size=2).dtype == torch.float16


def test_nothing_is_shared_with_the_function():
    values, kept = torch.ones(4), np.zeros(4)
    assert apply_features(lambda x: x.sub_(1), values).tolist() == [0] * 4
    apply_features(lambda _: values, values).zero_()
    apply_features(lambda _: kept[::-1], values).add_(1)
    assert values.tolist() == [1] * 4
    assert not kept.any()
    buffer = torch.empty(2)
    assert apply_features(buffer.copy_, torch.arange(4.0), batch_size=2).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("shape", "batch_size", "largest"), [((100_000, 2), None, 100_000), ((170, 3072), None, 85), ((64, 2), 16, 16)]
)
def test_batches_suit_the_size_of_a_sample(shape, batch_size, largest):
    sizes = []
    apply_features(lambda x: sizes.append(len(x)) or x, torch.zeros(shape), batch_size=batch_size)
    assert (max(sizes), sum(sizes)) == (largest, shape[0])


def test_batches_halve_when_memory_runs_out():
    def hungry(x):
        x += 1
        if len(x) > 5:
            raise torch.OutOfMemoryError("CUDA out of memory on device 0")
        return x

    with pytest.warns(UserWarning, match="Out of memory"):
        assert torch.equal(apply_features(hungry, torch.arange(20.0)), torch.arange(20.0) + 1)


def test_a_result_worked_out_before_is_taken_whole():
    labels = torch.arange(10)
    assert torch.equal(apply_features(lambda _: labels, torch.zeros(10), batch_size=4), labels)
    with pytest.raises(ValueError, match="one row for each"):
        apply_features(lambda x: x.sum(0), torch.ones(10, 10), batch_size=5)


@pytest.mark.parametrize(
    "function",
    [torch.sum, lambda x: x.max(1), lambda x: None, lambda x: ["a", "b"], lambda x: [[1], [1, 2]], lambda x: x[:, :0]],
)
def test_other_results_are_refused(function):
    with pytest.raises(ValueError, match="`fn` must map a batch"):
        apply_features(function, torch.ones(2, 3), "fn")


def test_rows_keep_one_shape():
    with pytest.raises(ValueError, match="rows of one shape"):
        apply_features(lambda x: nn.functional.one_hot(x), torch.arange(4), batch_size=2)


def test_the_functions_own_error_is_raised_at_once():
    calls = []
    with pytest.raises(RuntimeError, match=r"^mat1 and mat2 shapes"):
        apply_features(lambda x: calls.append(1) or x @ torch.ones(5, 5), torch.ones(2, 3))
    assert len(calls) == 1


def test_a_function_that_accepts_no_place_is_told_what_to_do():
    with pytest.raises(RuntimeError, match="move the batch in your function"):
        apply_features(lambda x: x.float() @ torch.ones(3, 3).double(), torch.ones(2, 3))
