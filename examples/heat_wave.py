"""A weekly forecaster, rolled out over July in a loop of its own, and the return periods of a hot month.

The return period of a temperature is the number of forecasts that it takes, on average, for one to have a mean daily
high above it. Run it as `python -m examples.heat_wave`. forecaster/README.md describes the model and credits the data.
"""

import math
from itertools import pairwise
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from splitting_diffusers import Estimate, Loop, Tail, sample

from .forecaster import SHAPE, STEPS, celsius, held_out, load_network, make_scheduler

FIRST_OF_JULY, WEEKS, LEVEL = 181, 4, 31.7
_PRODUCTS = make_scheduler().alphas_cumprod.tolist()


def forecast_week(network: nn.Module, history: Tensor, steps: int = STEPS) -> Tensor:
    """DDPM, for a network that predicts the velocity."""
    times = [round(len(_PRODUCTS) * left / steps) - 1 for left in range(steps, 0, -1)]
    x = torch.randn(len(history), *SHAPE)
    for t, (now, then) in zip(times, pairwise([*(_PRODUCTS[t] for t in times), 1.0]), strict=True):
        clean = math.sqrt(now) * x - math.sqrt(1 - now) * network(x, t, history)
        beta = 1 - now / then
        x = (math.sqrt(then) * beta * clean + math.sqrt(1 - beta) * (1 - then) * x) / (1 - now)
        if then < 1:
            x = x + math.sqrt(beta * (1 - then) / (1 - now)) * torch.randn_like(x)
    return x


def roll_out(network: nn.Module, history: Tensor, steps: int = STEPS) -> Tensor:
    """(n, 2, 28): the daily highs and lows in °C. Each week is the history of the next, and the season moves on."""
    angle = 2 * math.pi * 7 / 365.25
    turn = torch.tensor([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    weeks = []
    for _ in range(WEEKS):
        weeks.append(forecast_week(network, history, steps))
        history = torch.cat([weeks[-1].flatten(1), history[:, -2:] @ turn], 1)
    return celsius(torch.cat(weeks, 2))


def mean_high(months: Tensor) -> Tensor:
    return months[:, 0].mean(1)


def main(paths: int = 500, steps: int = STEPS, folder: Path = Path()) -> Estimate:
    network, history = load_network(), held_out().histories[FIRST_OF_JULY]
    loop = Loop(lambda count: roll_out(network, history.expand(count, -1), steps), network=network)
    tail = Tail(mean_high, above=LEVEL)
    samples = sample(loop, paths * WEEKS * steps, focus=tail, generator=torch.Generator().manual_seed(0))

    levels = torch.linspace(LEVEL - 6, LEVEL, 61)
    exceedance = samples.probability(lambda months: mean_high(months)[:, None] > levels)
    low, high = exceedance.interval(0.95)
    print(samples.explanation)
    print(
        f"One July in {1 / exceedance.value[-1]:,.0f} ({1 / high[-1]:,.0f} to {1 / low[-1]:,.0f}) "
        f"has a mean high above {LEVEL} °C, by this model."
    )

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="return period (forecasts)", ylabel="mean daily high (°C)", xscale="log")
    axes.fill_betweenx(levels, 1 / high, 1 / low, alpha=0.3, linewidth=0, label="95% band, pointwise")
    axes.plot(1 / exceedance.value, levels, label=f"for the price of {paths:,} forecasts")
    axes.legend(loc="upper left")
    figure.savefig(folder / "heat_wave.png")
    print("heat_wave.png has the return period of every temperature.")
    return exceedance


if __name__ == "__main__":
    main()
