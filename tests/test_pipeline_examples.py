"""The examples and the benchmark that wrap stock pipelines, on tiny stand-ins."""

import pytest
import torch
from PIL import Image
from transformers import (
    CLIPConfig,
    CLIPImageProcessor,
    CLIPModel,
    CLIPProcessor,
    ConvNextImageProcessor,
    ResNetConfig,
    ResNetForImageClassification,
)

from benchmarks import wrapping
from examples import classifier_shares, depth_uncertainty, prompt_shares

from . import families
from .families import FAMILIES, SMALL, picture
from .tiny import built


def test_depth_uncertainty(tmp_path):
    FAMILIES["marigold"]()[0].save_pretrained(tmp_path / "model")
    picture().save(tmp_path / "photo.png")
    depth, spread = depth_uncertainty.main(
        str(tmp_path / "photo.png"), str(tmp_path / "model"), 6, tmp_path / "out.png"
    )
    assert depth.shape == spread.shape == (8, 8)
    assert float(depth.mean()) == pytest.approx(0, abs=1e-5)
    assert (spread > 0).all()
    assert Image.open(tmp_path / "out.png").size == (16, 8)


def test_prompt_shares(tmp_path):
    FAMILIES["sdxl"]()[0].save_pretrained(tmp_path / "model")
    vision = SMALL | {"image_size": 8, "patch_size": 4}
    config = CLIPConfig(text_config=families.clip().config.to_dict(), vision_config=vision, projection_dim=8)
    built(CLIPModel, config).save_pretrained(tmp_path / "clip")
    pixels = CLIPImageProcessor(size={"shortest_edge": 8}, crop_size=8)
    CLIPProcessor(pixels, families.tokenizer()).save_pretrained(tmp_path / "clip")
    shares = prompt_shares.main(model=str(tmp_path / "model"), clip=str(tmp_path / "clip"), steps=4, budget=160)
    assert shares.value.shape == (4,)
    assert float(shares.value.sum()) == pytest.approx(1)


@pytest.fixture
def classifier(tmp_path):
    config = ResNetConfig(
        embedding_size=4, hidden_sizes=[8], depths=[1], id2label=dict(enumerate(["ant", "bee", "cow"]))
    )
    built(ResNetForImageClassification, config).save_pretrained(tmp_path / "classifier")
    ConvNextImageProcessor(size={"shortest_edge": 16}).save_pretrained(tmp_path / "classifier")
    return str(tmp_path / "classifier")


def test_the_classifier_sees_a_sample_as_it_sees_that_picture(classifier):
    label = classifier_shares.Labeller(classifier, "cpu")
    pixels = torch.arange(256, dtype=torch.uint8).view(16, 16)
    inputs = label.processor(Image.fromarray(pixels.numpy()).convert("RGB"), return_tensors="pt")
    expected, sample = label.network(**inputs).logits, pixels[None, None] / 255
    assert torch.allclose(label.logits(sample), expected, atol=1e-3)
    assert not torch.allclose(label.logits(sample / 255), expected, atol=1e-3)


@pytest.mark.parametrize("prompt", [None, "a pet"])
def test_classifier_shares(prompt, classifier, tmp_path, capsys):
    if prompt:
        FAMILIES["stable_diffusion"]()[0].save_pretrained(tmp_path / "model")
    shares = classifier_shares.main(prompt and str(tmp_path / "model"), prompt, classifier, steps=3, paths=8)
    assert shares.value.shape == (3,) and float(shares.value.sum()) == pytest.approx(1)
    title, *rows = capsys.readouterr().out.splitlines()
    assert f"{48 if prompt else 24} NFE" in title and {row.split()[-1] for row in rows} == {"ant", "bee", "cow"}


def test_the_benchmark_of_wrapping_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(wrapping, "LEAVES", 4)
    monkeypatch.setattr(wrapping, "MEMORY_STEPS", (3,))
    wrapping.main(["--runs=1", "--width=4", "--steps=3", f"--results={tmp_path}"])
    assert "| Flux |" in capsys.readouterr().out
