"""The commands on wrapped pipelines, with pictures as input and with outputs that are not pictures."""

import csv

import numpy as np
import pytest
import torch
from PIL import Image

from splitting_diffusers import SplittingPipeline, WeightedSamples
from splitting_diffusers.cli.app import main
from splitting_diffusers.cli.loading import parse_settings, read_image
from splitting_diffusers.cli.sampling import is_picture

from ..chains import seed
from ..families import FAMILIES


def command_line(name, folder):
    """The family's pipeline in a folder, and its arguments as a user would type them."""
    pipe, arguments = FAMILIES[name]()
    pipe.save_pretrained(folder / "model")
    words = []
    for key, value in arguments.items():
        if isinstance(value, Image.Image):
            value.save(folder / f"{key}.png")
            words += [f"--{key.replace('_', '-')}", str(folder / f"{key}.png")]
        elif value is True:
            words.append(f"--{key}")
        else:
            words += ["--class-label", str(value[0])] if key == "class_labels" else ["--set", f"{key}={value}"]
    return pipe, arguments, [str(folder / "model"), *words]


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("marigold", "prediction/0000000.npy"),
        ("inpainting_by_blending", "images/0000000.png"),
        ("dit", "images/0000000.png"),
        ("animatediff_video", "frames/0000000.npy"),
        ("dance_diffusion_audio", "audios/0000000.npy"),
    ],
)
def test_sample_exports_what_the_pipeline_makes(name, file, tmp_path):
    _, _, words = command_line(name, tmp_path)
    out = tmp_path / "out"
    assert main(["sample", *words, "--budget", "24", "--output", str(out)]) == 0
    samples, rows = WeightedSamples.load(out), list(csv.DictReader((out / "weights.csv").read_text().splitlines()))
    assert rows[0]["file"] == file
    assert [float(row["weight"]) for row in rows] == pytest.approx(samples.weights.tolist())
    for row, value in zip(rows, samples.values.numpy(), strict=True):
        if file.endswith(".npy"):
            assert np.array_equal(np.load(out / row["file"]), value)
        else:
            assert np.asarray(Image.open(out / row["file"])) / 255 == pytest.approx(value.transpose(1, 2, 0), abs=0.002)


def test_the_flags_make_the_same_call_as_python_and_another_picture_does_not_resume(tmp_path, capsys):
    pipe, arguments, words = command_line("marigold", tmp_path)
    command = ["sample", *words, "--seed", "0", "--budget", "24", "--output", str(tmp_path / "out")]
    assert main(command) == 0
    ours = SplittingPipeline.from_pipe(pipe)(**arguments, budget=24, generator=seed(0))
    torch.testing.assert_close(WeightedSamples.load(tmp_path / "out").values, ours.samples.values)
    arguments["image"].rotate(90).save(tmp_path / "image.png")
    assert main(command) == 2
    assert "use another --output" in capsys.readouterr().err


def test_fit_and_compare_through_another_class(tmp_path, capsys):
    model = command_line("stable_diffusion", tmp_path)[2][0]
    Image.new("RGB", (8, 8), "red").save(tmp_path / "red.png")
    words = [model, "--prompt", "a", "--steps", "4", "--pipeline", "AutoPipelineForImage2Image"]
    words += ["--image", str(tmp_path / "red.png"), "--set", "strength=0.5"]
    assert main(["fit", *words, "--pilot-budget", "60", "--objective", "mmd", "--output", str(tmp_path)]) == 0
    assert main(["compare", *words, "--runs", "2", "--allocation", str(tmp_path)]) == 0
    assert f"2 runs of {32 * 2 * 2} NFE" in capsys.readouterr().out


def test_only_what_a_png_can_hold_is_a_picture():
    assert is_picture("images", torch.rand(2, 3, 4, 4))
    assert not any(is_picture("images", values) for values in (torch.rand(2, 2, 4, 4), -torch.rand(2, 3, 4, 4)))
    assert not is_picture("prediction", torch.rand(2, 1, 4, 4))


def test_settings_as_people_type_them():
    typed = ["num-frames=9", "a=False", "b=true", "c=[1, 0.5]", "d=x=y, z", 'e="7"', "f=1e-3"]
    assert list(parse_settings(typed).values()) == [9, False, True, [1, 0.5], "x=y, z", "7", 0.001]
    for mistake in (["9"], ["a=1", "a=2"], ["a=[1, 2"], ["a=@nowhere.png"]):
        with pytest.raises(ValueError, match="--set"):
            parse_settings(mistake)


def test_pictures_are_read_as_a_viewer_shows_them(tmp_path):
    Image.fromarray(np.array([[0, 257 * 100, 65535]], np.uint16)).save(tmp_path / "deep.png")
    (tmp_path / "deep.pgm").write_bytes(b"P5 3 1 65535 " + np.array([0, 25_700, 65_535], ">u2").tobytes())
    for name in ("deep.png", "deep.pgm"):
        assert np.asarray(read_image("--image", tmp_path / name))[0, :, 0].tolist() == [0, 100, 255]
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("RGB", (4, 2)).save(tmp_path / "phone.jpg", exif=exif)
    assert read_image("--image", tmp_path / "phone.jpg").size == (2, 4)
    Image.new("RGBA", (2, 2)).save(tmp_path / "clear.png")
    with pytest.warns(UserWarning, match="transparency"):
        read_image("--mask-image", tmp_path / "clear.png")
