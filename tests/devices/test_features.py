"""One unchanged function serves as `features`, as a statistic's `fn` and in `load`."""

from functools import partial

import pytest
import torch
from torch import nn

from splitting_diffusers import SDE, WeightedSamples, demo_digit_classifier, sample
from splitting_diffusers.basics.features import apply_features

from ..chains import seed
from ..tiny import batch_sizes, built, tiny_pipe
from .emulator import GPU


class Scorer:
    def __init__(self, model):
        self.model = model

    def __call__(self, x):
        return self.model(x)


def on_the_host_first(model):
    """As with an image processor, which needs NumPy."""
    weight = next(model.parameters())
    return lambda x: model(torch.from_numpy(x.numpy()).to(weight))


FORMS = {
    "module": lambda model: model,
    "method": lambda model: model.forward,
    "partial": lambda model: partial(nn.Sequential.forward, model),
    "lambda": lambda model: lambda x: model(x),
    "object": Scorer,
    "hidden": lambda model: (lambda held: lambda x: held["model"](x))({"model": model}),
    "numpy": on_the_host_first,
}


def classifier(width=3):
    return nn.Sequential(nn.Flatten(), built(nn.Linear, width, 2))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("device", ["cpu", GPU])
def test_any_form_of_a_model_takes_samples_from_either_device(form, device, mps):
    values = torch.randint(8, (4, 3), generator=seed(0))
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        expected = classifier().to(dtype)(values.to(dtype))
        function = form(classifier().to(device, dtype))
        for given in (values.double(), values.float(), values.to(GPU, torch.float16)):
            assert torch.equal(apply_features(function, given), expected)


@pytest.mark.parametrize("form", ["module", "lambda"])
@pytest.mark.parametrize(("sampler", "model"), [(GPU, GPU), (GPU, "cpu"), ("cpu", GPU)])
def test_one_function_in_all_three_places(form, sampler, model, tmp_path):
    function = FORMS[form](classifier().to(model))
    process = SDE(lambda t, x: -x, lambda t, x: 1.0, torch.ones(3), t1=1.0, num_steps=2, device=sampler)
    whole = sample(process, 32, split=False, generator=seed(0), output_dir=tmp_path / "whole")
    kept = sample(process, 32, split=False, generator=seed(0), output_dir=tmp_path / "kept", features=function)
    loaded = WeightedSamples.load(tmp_path / "whole", features=function)
    expected = whole.weights @ classifier()(whole.values).double()
    for estimate in (kept.mean(), whole.mean(function), loaded.mean()):
        assert torch.allclose(estimate.value, expected, atol=1e-6)


def test_half_precision_images_reach_a_float32_model_in_batches_of_the_given_size(tmp_path):
    pipe, model = tiny_pipe().to(GPU, torch.float16), classifier(48).to(GPU)
    sizes, ranges = batch_sizes(model), []
    model.register_forward_pre_hook(lambda module, args: ranges.extend(args[0].aminmax()))
    out = pipe(budget=24, num_inference_steps=2, split=False, features=model, max_batch_size=6, output_dir=tmp_path)
    assert out.samples.values.shape == (12, 2)
    assert max(sizes) <= 6
    assert all(0 <= float(extreme) <= 1 for extreme in ranges)


def test_a_function_that_mixes_devices_is_told_what_to_do():
    weights, bias = torch.ones(3, device=GPU), torch.ones(3)
    with pytest.raises(RuntimeError, match=r"(?s)`fn` failed on a batch on cpu and gpu:0.*pass the module itself"):
        WeightedSamples(torch.ones(4, 3)).mean(lambda x: x * weights + bias)


def test_the_bundled_classifier_ignores_the_device_and_autocast():
    images, function = torch.rand(3, 1, 16, 16, generator=seed(0)), demo_digit_classifier()
    with torch.autocast("gpu", torch.bfloat16):
        assert torch.equal(function(images.to(GPU)).cpu(), function(images))
