"""`python -m examples.forecaster.train` writes the forecaster's weights, in about a minute on one CPU core.

A first fit to 2012 and 2013 finds how many updates suit 2014 best. The final fit makes that many on all three years.
"""

from collections.abc import Iterator
from itertools import islice

import torch
from diffusers import DDPMScheduler
from safetensors.torch import save_file
from torch import Tensor
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from .network import WEIGHTS, Forecaster, make_scheduler
from .series import Dates, network_units, years

UPDATES_PER_ROUND, MOST_ROUNDS = 250, 24


def loss(network: Forecaster, scheduler: DDPMScheduler, dates: Dates, count: int, generator: torch.Generator) -> Tensor:
    rows = torch.randint(len(dates.days), (count,), generator=generator)
    clean = network_units(dates.outcomes[rows])
    t = torch.randint(scheduler.config.num_train_timesteps, (count,), generator=generator)
    noise = torch.randn(clean.shape, generator=generator)
    predicted = network(scheduler.add_noise(clean, noise, t), t, history=dates.histories[rows])
    return (predicted - scheduler.get_velocity(clean, noise, t)).square().mean()


def fit_linear_forecast(network: Forecaster, dates: Dates, ridge: float = 10.0) -> None:
    inputs, targets = dates.histories, network_units(dates.outcomes).flatten(1)
    centred = inputs - inputs.mean(0)
    weight = torch.linalg.solve(centred.T @ centred + ridge * torch.eye(inputs.shape[1]), centred.T @ targets)
    network.linear.load_state_dict({"weight": weight.T, "bias": targets.mean(0) - inputs.mean(0) @ weight})


def rounds(dates: Dates) -> Iterator[Forecaster]:
    """The running average of the network after each round of updates."""
    torch.manual_seed(0)
    network, scheduler, generator = Forecaster(), make_scheduler(), torch.Generator().manual_seed(0)
    fit_linear_forecast(network, dates)
    average = AveragedModel(network, multi_avg_fn=get_ema_multi_avg_fn(0.99))
    optimizer = torch.optim.AdamW(network.mlp.parameters(), lr=3e-3, weight_decay=0.1)
    while True:
        for _ in range(UPDATES_PER_ROUND):
            optimizer.zero_grad()
            loss(network, scheduler, dates, 256, generator).backward()
            optimizer.step()
            average.update_parameters(network)
        yield average.module


def main() -> None:
    scheduler, validation, losses = make_scheduler(), years(2014, 2014), []
    for network in islice(rounds(years(2012, 2013)), MOST_ROUNDS):
        with torch.no_grad():
            losses.append(float(loss(network, scheduler, validation, 20_000, torch.Generator().manual_seed(1))))
        print(f"{len(losses) * UPDATES_PER_ROUND} updates: loss on 2014 {losses[-1]:.4f}")
    final = next(islice(rounds(years(2012, 2014)), losses.index(min(losses)), None))
    save_file(final.state_dict(), WEIGHTS)


if __name__ == "__main__":
    main()
