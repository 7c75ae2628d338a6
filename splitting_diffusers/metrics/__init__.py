"""Distances between weighted samples and a reference.

Prepare a reference once, then call it on many samples. `crps` and `rank_histogram` score forecasts against outcomes.
"""

from .forecasts import crps, rank_histogram
from .ks import KS, QueryKS
from .mmd import MMD

__all__ = ["KS", "MMD", "QueryKS", "crps", "rank_histogram"]
