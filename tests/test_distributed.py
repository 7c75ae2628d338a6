"""Real processes on the loopback interface."""

import os
import socket
import subprocess
import sys

import pytest
import torch

from splitting_diffusers import WeightedSamples, fit, sample

from .chains import Walk, seed
from .tiny import tiny_pipe


def runs(generator, folder):
    walk = Walk()
    results = {
        "pilot": sample(walk, 6000, num_queries=8, generator=generator, output_dir=folder / "run"),
        "one-group": sample(walk, 800, split=False, num_groups=1, generator=generator),
        "mmd": sample(walk, 800, allocation=fit(walk, 800, objective="mmd", generator=generator), generator=generator),
    }
    options = {"num_inference_steps": 6, "num_queries": 8, "coupling": "independent", "objective": "mmd"}
    results["images"] = tiny_pipe()(budget=600, generator=generator, **options).samples
    return results, walk.spent


def launch(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(
        [*command, f"--master-port={port}", *arguments], env=environment, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    return done


def test_two_processes_share_the_work_and_give_the_result_of_one(tmp_path):
    launch("-m", __name__, tmp_path)
    expected, spent = runs(seed(0), tmp_path / "alone")
    for name, samples in expected.items():
        for rank in range(2):
            got = WeightedSamples.load(tmp_path / f"{name}-{rank}.safetensors")
            assert torch.allclose(got.values, samples.values, atol=1e-3)
            assert torch.allclose(got.weights, samples.weights)
            assert got.nfe == samples.nfe
    shares = [int((tmp_path / f"spent-{rank}").read_text()) for rank in range(2)]
    assert sum(shares) == spent
    assert shares[1] == pytest.approx(spent / 2, rel=0.2)


def test_the_example_prints_once():
    done = launch("examples/many_processes.py", "--budget=400", "--steps=5")
    assert done.stdout.count("2 processes") == 1


if __name__ == "__main__":
    from pathlib import Path

    folder, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    # The generators differ, and the first process's decides.
    results, spent = runs(seed(rank), folder)
    for name, samples in results.items():
        samples.save(folder / f"{name}-{rank}.safetensors")
    (folder / f"spent-{rank}").write_text(str(spent))
    torch.distributed.destroy_process_group()
