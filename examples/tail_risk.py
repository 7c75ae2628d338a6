"""The tail risk of a price that follows geometric Brownian motion, beside the closed form."""

import math
from statistics import NormalDist

import torch

from splitting_diffusers import SDE, Estimate, sample

GROWTH, VOLATILITY, LEVEL = 0.05, 0.3, 0.025


def main(budget: int = 1_000_000) -> tuple[Estimate, float]:
    price = SDE(
        drift=lambda t, x: GROWTH * x,
        diffusion=lambda t, x: VOLATILITY * x,
        initial=torch.tensor(100.0),
        t1=1.0,
        num_steps=SDE.steps_for_budget(budget),
    )
    generator = torch.Generator().manual_seed(0)
    exact = 100 * math.exp(GROWTH) * NormalDist().cdf(NormalDist().inv_cdf(LEVEL) - VOLATILITY) / LEVEL
    print(f"Mean price in the worst {LEVEL:.1%} of years, in continuous time: {exact:.2f}")
    for name, split in (("independent paths", False), ("splitting", True)):
        shortfall = sample(price, budget, split=split, generator=generator).expected_shortfall(LEVEL)
        print(f"  {name}: {shortfall}, worth {shortfall.effective_size:,.0f} independent samples")
    return shortfall, exact


if __name__ == "__main__":
    main()
