"""Random functions of the observed number, in random units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .laws import Law
from .models import choose, log_uniform


@dataclass(frozen=True)
class Function:
    """Maps n observed numbers to (n,) or (n, k)."""

    kind: str
    title: str
    call: Callable[[Tensor], Tensor]


def value(rng: np.random.Generator, law: Law) -> Function:
    return Function("value", "x", lambda x: x)


def moment(rng: np.random.Generator, law: Law) -> Function:
    power = choose(rng, [2, 2, 3, 4])
    centre = law.mean + law.deviation * choose(rng, [0.0, rng.normal()])
    return Function("moment", f"(x − {centre:.3g})^{power}", lambda x: (x - centre) ** power)


def indicator(rng: np.random.Generator, law: Law) -> Function:
    """An event of 0.1% to 50% in either tail, or its complement."""
    threshold = law.threshold(tail_level(rng, 1e-3))
    if rng.random() < 0.5:
        return Function("indicator", f"x > {threshold:.3g}", lambda x: x > threshold)
    return Function("indicator", f"x ≤ {threshold:.3g}", lambda x: x <= threshold)


def hinge(rng: np.random.Generator, law: Law) -> Function:
    """A call or a put that pays in 0.3% to 50% of cases."""
    level = tail_level(rng, 3e-3)
    strike = law.threshold(level)
    # A put below an atom, as at a wall, would pay next to nothing.
    if level > 0.5 or law.cdf(strike) > 2 * level:
        return Function("hinge", f"(x − {strike:.3g})⁺", lambda x: (x - strike).relu())
    return Function("hinge", f"({strike:.3g} − x)⁺", lambda x: (strike - x).relu())


def class_probability(rng: np.random.Generator, law: Law) -> Function:
    """A confident classifier's output, which is nearly always close to 0 or 1."""
    boundary = law.threshold(tail_level(rng, 3e-3))
    slope = choose(rng, [-1, 1]) * log_uniform(rng, 5, 50) / law.deviation
    title = f"sigmoid({slope:.3g}·(x − {boundary:.3g}))"
    return Function("class probability", title, lambda x: (slope * (x - boundary)).sigmoid())


def vector(rng: np.random.Generator, law: Law) -> Function:
    """Three functions whose scales differ by up to a million."""
    parts = [choose(rng, SCALARS)(rng, law) for _ in range(3)]
    scaled = [(log_uniform(rng, 1e-3, 1e3), part) for part in parts]
    title = ", ".join(f"{scale:.2g}·[{part.title}]" for scale, part in scaled)
    return Function(
        "vector", title, lambda x: torch.stack([scale * part.call(x).double() for scale, part in scaled], 1)
    )


SCALARS = [value, moment, indicator, hinge, class_probability]
KINDS = [*SCALARS, vector]


def tail_level(rng: np.random.Generator, rarest: float) -> float:
    """A level of the CDF that leaves between `rarest` and a half in one of the tails."""
    share = log_uniform(rng, rarest, 0.5)
    return choose(rng, [share, 1 - share])


def in_random_units(function: Function, rng: np.random.Generator, law: Law) -> Function:
    """A third stay as they are. The others become factor·f + offset, in float32 or float64.

    An offset is at most 100 deviations in float32 and a million in float64. Truths include its rounding.
    """
    if rng.random() < 1 / 3:
        return function
    dtype = choose(rng, [torch.float32, torch.float64])
    factor = choose(rng, [1.0, 100.0, log_uniform(rng, 1e-6, 1e6), -log_uniform(rng, 1e-6, 1e6)])
    deviation = min(column.deviation for column in law.columns(function.call))
    deviations = log_uniform(rng, 1, 100 if dtype == torch.float32 else 1e6)
    offset = factor * deviation * deviations * choose(rng, [0, 0, 1, -1])
    title = f"{factor:.2g}·[{function.title}] + {offset:.2g} in {dtype}"
    return Function(function.kind, title, lambda x: (factor * function.call(x).double() + offset).to(dtype))
