"""Distances between weighted samples and a reference.

Prepare a reference once, then call it on many samples. `crps` and `rank_histogram` score forecasts against outcomes.
"""

from .distances import KS, MMD, QueryKS
from .forecasts import crps, rank_histogram

__all__ = ["KS", "MMD", "QueryKS", "crps", "rank_histogram"]
