"""The worst year in ten thousand for a price that follows geometric Brownian motion, beside the closed form."""

import math
from statistics import NormalDist

import torch

from splitting_diffusers import SDE, Estimate, Tail, sample

GROWTH, VOLATILITY, LEVEL = 0.05, 0.3, 1e-4


def main(budget: int = 1_000_000) -> tuple[Estimate, float]:
    # Euler's method is exact for the log of the price, so the closed form holds at any number of steps.
    log_price = SDE(
        drift=lambda t, x: GROWTH - VOLATILITY**2 / 2,
        diffusion=lambda t, x: VOLATILITY,
        initial=torch.tensor(math.log(100.0)),
        t1=1.0,
        num_steps=50,
    )
    generator = torch.Generator().manual_seed(0)
    exact = 100 * math.exp(GROWTH) * NormalDist().cdf(NormalDist().inv_cdf(LEVEL) - VOLATILITY) / LEVEL
    print(f"Mean price in the worst {LEVEL:.2%} of years: {exact:.2f}. Estimates, with 95% intervals:")
    plain = sample(log_price, budget, split=False, generator=generator)
    focused = sample(log_price, budget, focus=Tail(torch.exp, quantile=LEVEL), generator=generator)
    for name, samples in (("independent paths", plain), ("aimed at the tail", focused)):
        shortfall = samples.expected_shortfall(LEVEL, torch.exp)
        low, high = shortfall.interval(0.95)
        print(f"  {name}: {float(shortfall):.2f} ({low:.2f} to {high:.2f})")
    print(f"The second is worth {shortfall.effective_size:,.0f} independent paths, for the price of {len(plain):,}.")
    return shortfall, exact


if __name__ == "__main__":
    main()
