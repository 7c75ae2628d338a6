"""One run shared by several processes. The script is the same for one process or for many machines:

accelerate launch --multi_gpu --num_processes 2 examples/many_processes.py
torchrun --nproc-per-node 2 examples/many_processes.py

Without GPUs, both commands use CPU cores.
"""

import argparse

import torch
from accelerate import PartialState

from splitting_diffusers import SplittingPipeline, demo_model_path

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--budget", type=int, default=40_000)
    parser.add_argument("--steps", type=int, default=50)
    args = parser.parse_args()

    state = PartialState(cpu=not torch.cuda.is_available())
    pipe = SplittingPipeline.from_pretrained(demo_model_path()).to(state.device)
    # Every process makes the call, and every process gets the whole result.
    out = pipe(budget=args.budget, num_inference_steps=args.steps, generator=torch.Generator().manual_seed(0))
    brightness = out.samples.mean(lambda images: images.flatten(1).mean(1))
    state.print(f"{state.num_processes} processes, {out.nfe} NFE, mean brightness {brightness}")
    state.destroy_process_group()
