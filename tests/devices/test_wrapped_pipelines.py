"""Stock pipelines whose own loop is run, on the second device."""

import pytest
import torch

from splitting_diffusers import Allocation, SplittingPipeline

from ..chains import seed
from ..families import FAMILIES
from .emulator import GPU

pytestmark = pytest.mark.filterwarnings("ignore:.*adds no noise")
TREE = {"allocation": Allocation.uniform(2, 1), "coupling": "balanced", "num_groups": 1}


@pytest.mark.parametrize(
    ("name", "dtype"), [("sdxl", torch.float16), ("marigold", torch.float16), ("sd3", torch.float32)]
)
def test_a_wrapped_pipeline_splits_in_half_precision_or_under_autocast(name, dtype, mps):
    stock, arguments = FAMILIES[name].__wrapped__()  # A copy of its own, as it is moved.
    pipe = SplittingPipeline.from_pipe(stock.to(GPU, dtype))
    arguments = {key: value.to(GPU, dtype) if torch.is_tensor(value) else value for key, value in arguments.items()}
    with torch.autocast("gpu", torch.bfloat16, enabled=dtype == torch.float32):
        out = pipe(batch_size=8, generator=seed(0), **arguments | TREE)
    assert out.samples.values.is_cpu
    assert len(out.samples.values.unique(dim=0)) == 8
