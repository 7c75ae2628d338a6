"""The families of models on which statistics and `estimate` are tried."""

from . import further, heston, linear, mixtures, nonlinear
from .models import Family

FAMILIES: dict[str, Family] = {
    "brownian": linear.brownian,
    "mean-reverting": linear.mean_reverting,
    "stiff": linear.stiff,
    "oscillator": linear.oscillator,
    "pulse": linear.pulse,
    "random-start": linear.random_start,
    "geometric": nonlinear.geometric,
    "cir": nonlinear.cir,
    "heston": heston.heston,
    "wells": nonlinear.wells,
    "absorbing-wall": nonlinear.absorbing_wall,
    "random-mixture": mixtures.random_mixture,
    "deterministic-mixture": mixtures.deterministic_mixture,
    "rare-mode": mixtures.rare_mode,
    "guidance": mixtures.guidance,
    "conditions": mixtures.conditions,
}

ESTIMATE_FAMILIES: dict[str, Family] = {
    **FAMILIES,
    "seasonal": further.seasonal,
    "dry-friction": further.dry_friction,
    "bridge": further.bridge,
}
