"""Distances between weighted samples and a reference. Prepare a reference once, then call it on many samples."""

from .ks import KS, QueryKS
from .mmd import MMD

__all__ = ["KS", "MMD", "QueryKS"]
