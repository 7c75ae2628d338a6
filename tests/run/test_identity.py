"""A run folder refuses any model that computes something else, and nothing that computes the same."""

import accelerate
import pytest
import torch

from splitting_diffusers import SplittingPipeline, sample

from ..chains import ou, seed
from ..tiny import stable_diffusion, tiny_pipe


def nudge(tensor):
    tensor.data.view(-1)[-1] += 1e-3


def cross_attention(pipe):
    return next(layer for name, layer in pipe.unet.named_modules() if name.endswith("attn2"))


CHANGES = {
    "vae": lambda pipe: nudge(pipe.vae.decoder.conv_out.weight),
    "vae's scale": lambda pipe: pipe.vae.register_to_config(scaling_factor=0.2),
    "a fused adapter": lambda pipe: nudge(cross_attention(pipe).to_v.weight),
    "FreeU": lambda pipe: pipe.unet.enable_freeu(0.9, 0.2, 1.2, 1.4),
    "attention's scale": lambda pipe: setattr(cross_attention(pipe), "scale", 0.1),
}


@pytest.mark.parametrize("change", list(CHANGES))
def test_any_change_to_a_pipeline_is_refused(change, tmp_path):
    pipe = SplittingPipeline.from_pipe(stable_diffusion(tmp_path))
    call = {"prompt": "a", "budget": 8, "num_inference_steps": 2, "split": False, "output_dir": tmp_path / "run"}
    pipe(**call)
    CHANGES[change](pipe)
    with pytest.raises(ValueError, match="other settings"):
        pipe(**call)


def test_offloading_compiling_and_slicing_change_nothing(tmp_path):
    pipe, call = tiny_pipe(add_attention=True, attention_head_dim=2), {"budget": 8, "num_inference_steps": 2}
    call |= {"split": False, "output_dir": tmp_path, "output_type": "pt"}
    first, unet = pipe(**call), pipe.unet
    pipe.unet = torch.compile(unet)
    assert torch.equal(pipe(**call).images, first.images)
    pipe.unet = accelerate.cpu_offload(unet.to(memory_format=torch.channels_last), torch.device("cpu"))
    assert torch.equal(pipe(**call).images, first.images)


def test_features_see_only_real_samples_and_are_compared_on_them(tmp_path):
    def picky(images):
        assert ((images >= 0) & (images <= 1)).all()
        return images.flatten(1).mean(1)

    pipe, call = tiny_pipe(), {"budget": 64, "num_inference_steps": 2, "split": False, "output_dir": tmp_path}
    assert torch.equal(pipe(features=picky, **call).samples.values, pipe(features=picky, **call).samples.values)
    with pytest.raises(ValueError, match=r"other settings \(features"):
        pipe(features=lambda images: 1.01 * picky(images), **call)


def test_another_threshold_in_the_features_is_refused(tmp_path):
    sample(ou(), 4000, split=False, features=lambda x: x > 0, output_dir=tmp_path, generator=seed(0))
    with pytest.raises(ValueError, match=r"other settings \(features"):
        sample(ou(), 4000, split=False, features=lambda x: x > 0.1, output_dir=tmp_path)
