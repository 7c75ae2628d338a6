"""The examples and the benchmark that wrap stock pipelines, on tiny stand-ins."""

import pytest
from PIL import Image
from transformers import CLIPConfig, CLIPImageProcessor, CLIPModel, CLIPProcessor

from benchmarks import wrapping
from examples import depth_uncertainty, prompt_shares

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


def test_the_benchmark_of_wrapping_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(wrapping, "LEAVES", 4)
    monkeypatch.setattr(wrapping, "MEMORY_STEPS", (3,))
    wrapping.main(["--runs=1", "--width=4", "--steps=3", f"--results={tmp_path}"])
    assert "| Flux |" in capsys.readouterr().out
