"""A year of weekly weather forecasts from a network of our own, 16 paths for each date, scored on what happened.

Run it as `python -m examples.forecast`. forecaster/README.md describes the model and credits the data.
"""

from pathlib import Path

import torch

from splitting_diffusers import Denoising, metrics, plots, sample

from .forecaster import SHAPE, STEPS, celsius, held_out, load_network, make_scheduler


def main(paths: int = 16, every: int = 1, folder: Path = Path()) -> dict[str, float]:
    dates = held_out()
    histories, outcomes = dates.histories[::every], dates.outcomes[::every]
    process = Denoising(
        load_network(), make_scheduler(), shape=SHAPE, num_inference_steps=STEPS, conditions={"history": histories}
    )
    budget, generator = len(histories) * paths * STEPS, torch.Generator().manual_seed(0)
    independent = sample(process, budget, split=False, generator=generator).map(celsius)
    ours = sample(process, budget, generator=generator).map(celsius)
    scores = {
        "seasonal naive": float((dates.year_before[::every] - outcomes).abs().mean()),
        "independent paths": float(metrics.crps(independent, outcomes).mean()),
        "splitting-diffusers": float(metrics.crps(ours, outcomes).mean()),
    }
    print(f"CRPS in °C over {len(histories)} held-out dates, with a budget of {paths} paths for each:")
    for name, score in scores.items():
        print(f"  {name}: {score:.3f}")
    plots.fan_chart(ours[0], outcomes[0]).savefig(folder / "fan.png")
    plots.rank_histogram(ours, outcomes, bins=8).savefig(folder / "ranks.png")
    return scores


if __name__ == "__main__":
    main()
