"""Real processes on the loopback interface."""

import json
import os
import socket
import subprocess
import sys
import time
from datetime import timedelta
from functools import partial
from pathlib import Path

import pytest
import torch

from splitting_diffusers import SDE, Loop, Tail, WeightedSamples, estimate, fit, sample, stream

from ..chains import Walk, ou, seed
from ..diffusion.test_denoising import STEPS, Gaussian, conditional
from ..loops.samplers import Denoiser, ancestral
from ..tiny import tiny_pipe

ACCELERATE = [sys.executable, "-m", "accelerate.commands.launch", "--multi_gpu", "--num_processes=2"]
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
TAIL = Tail(lambda x: x, above=40.0)


def runs(generator, folder):
    walk = Walk()
    results = {
        "pilot": sample(walk, 6000, num_queries=8, generator=generator, output_dir=folder / "run"),
        "one-group": sample(walk, 800, split=False, num_groups=1, generator=generator),
        "mmd": sample(walk, 800, allocation=fit(walk, 800, objective="mmd", generator=generator), generator=generator),
    }
    options = {"num_inference_steps": 6, "num_queries": 8, "coupling": "independent", "objective": "mmd"}
    results["images"] = tiny_pipe()(budget=600, generator=generator, **options).samples
    results["focus"] = sample(Walk(), 4000, focus=TAIL, generator=generator, output_dir=folder / "focus")
    net = Denoiser()
    results["loop"] = sample(Loop(partial(ancestral, net), net), 800, coupling="antithetic", generator=generator)
    forecasts = sample(conditional(Gaussian(), 20), 20 * 16 * STEPS, coupling="antithetic", generator=generator)
    return results | {"conditions": WeightedSamples.merge(forecasts)}, walk.spent


def estimates(generator, folder):
    """The second one's coarse steps blow up, on some paths only."""
    stiff = SDE(lambda t, x: -(x**3), 0.5, lambda z: 2 * z, (1,), 1.0, 64)
    answers = [
        estimate(ou(), torch.square, tolerance=0.03, generator=generator, output_dir=folder / "estimate"),
        estimate(stiff, torch.square, budget=60_000, generator=generator),
    ]
    return [[float(answer), float(answer.stderr)] for answer in answers]


def refusals(rank, folder):
    """The error of each call in which the two processes differ."""
    pipe, steps = tiny_pipe(num_class_embeds=2), {"num_inference_steps": 4}
    if rank:
        sample(Walk(), 80, split=False, output_dir=folder / "used", distributed=False)
    calls = {
        "conditioning": lambda: pipe(budget=200, class_labels=rank, **steps),
        "pilot": lambda: pipe.fit(100 + 40 * rank, class_labels=0, **steps),
        "output_dir": lambda: sample(Walk(), 800, split=False, output_dir=folder / "one" if rank else None),
        "budget": lambda: sample(Walk(), 800, split=False, output_dir=folder / "used"),
        "features": lambda: sample(Walk(), 800, split=False, features=lambda x: x + rank),
        "score": lambda: sample(Walk(), 4000, focus=Tail(lambda x: x * (1 + rank), above=40.0)),
        "network": lambda: sample(conditional(Gaussian(1 + rank / 10), 4), 4 * 8 * STEPS),
    }
    errors = {}
    for name, call in calls.items():
        with pytest.raises(ValueError) as caught:
            call()
        errors[name] = str(caught.value)
    return errors


def outlasting_the_default_timeout():
    walk = Walk()
    walk.finish = lambda state: time.sleep(1) or state
    torch.distributed.distributed_c10d._set_pg_timeout(timedelta(seconds=0.1))
    return len(sample(walk, 80, split=False, num_groups=1))


def machine(folder, rank):
    # The generators differ, and the first process's decides.
    results, spent = runs(seed(rank), folder)
    for name, samples in results.items():
        samples.save(folder / f"{name}.safetensors")
    walk = Walk()
    sample(walk, 6000, num_queries=8, output_dir=folder / "run")
    notes = {"spent": spent, "spent_again": walk.spent, "refusals": refusals(rank, folder)}
    notes["estimates"] = estimates(seed(rank), folder)
    notes["streamed"] = [part.condition for part in stream(conditional(Gaussian(), 20), 20 * 16 * STEPS)]
    (folder / "notes.json").write_text(json.dumps(notes | {"waited_for": outlasting_the_default_timeout()}))
    torch.distributed.destroy_process_group()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def launch(*commands):
    """The standard output of the commands, which run side by side."""
    options = {"env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, "stdout": subprocess.PIPE, "text": True}
    children = [subprocess.Popen(command, **options) for command in commands]
    try:
        outputs = [child.communicate(timeout=400)[0] for child in children]
    finally:
        for child in children:
            child.terminate()
    assert [child.returncode for child in children] == [0] * len(children)
    return "".join(outputs)


def test_two_machines_share_the_work_and_give_the_result_of_one(tmp_path):
    """Each has a launcher and a folder of its own. One test, because a launch is slow."""
    folders, common = [tmp_path / "0", tmp_path / "1"], [*TORCHRUN, f"--master-port={free_port()}", "--nnodes=2"]
    launch(*([*common, f"--node-rank={folder.name}", "-m", __name__, folder] for folder in folders))
    expected, spent = runs(seed(0), tmp_path / "alone")
    for folder in folders:
        for name, samples in expected.items():
            got = WeightedSamples.load(folder / f"{name}.safetensors")
            assert torch.allclose(got.values, samples.values, atol=1e-3)
            assert torch.allclose(got.weights, samples.weights)
            assert got.nfe == samples.nfe
    notes = [json.loads((folder / "notes.json").read_text()) for folder in folders]
    assert sum(each["spent"] for each in notes) == spent
    assert [each["streamed"] for each in notes] == [list(range(rank, 20, 2)) for rank in range(2)]
    (shared, unstable), (alone, unstable_alone) = notes[0]["estimates"], estimates(seed(0), tmp_path / "alone")
    assert notes[0]["estimates"] == notes[1]["estimates"] and shared == pytest.approx(alone)
    assert abs(unstable[0] - unstable_alone[0]) < 5 * (unstable[1] + unstable_alone[1])
    for each in notes:
        assert each["spent"] == pytest.approx(spent / 2, rel=0.2)
        assert (each["spent_again"], each["waited_for"]) == (0, 10)
        assert [name for name, error in each["refusals"].items() if f"other settings ({name}" not in error] == []


def test_the_example_prints_once_under_accelerate():
    address = ["--main_process_ip=127.0.0.1", f"--main_process_port={free_port()}"]
    output = launch([*ACCELERATE, *address, "examples/many_processes.py", "--budget=400", "--steps=5"])
    assert output.count("2 processes") == 1


if __name__ == "__main__":
    machine(Path(sys.argv[1]), int(os.environ["RANK"]))
