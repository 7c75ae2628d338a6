"""The exact law of one number, as a quadrature rule from which every statistic follows."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy import interpolate, ndimage, special
from torch import Tensor

CELLS = 2**16
# In standard deviations. The normal law has 2e-19 of its mass beyond.
NORMAL_RANGE = 9.0


class Law:
    """Masses on increasing points. A continuous law is cut into 65,536 cells, each with its mass at its middle."""

    def __init__(self, points: np.ndarray, masses: np.ndarray) -> None:
        self.points, places = np.unique(points, return_inverse=True)
        self.masses = np.bincount(places, masses) / masses.sum()

    @classmethod
    def from_cdf(cls, cdf: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> Self:
        edges = np.linspace(low, high, CELLS + 1)
        return cls(middles(edges), np.diff(cdf(edges)).clip(min=0))

    @classmethod
    def from_table(cls, edges: np.ndarray, cdf: np.ndarray) -> Self:
        """A smooth CDF that is known on a coarse grid, refined by cubic splines."""
        coarse = np.linspace(0, 1, len(edges))
        fine = np.linspace(0, 1, CELLS + 1)
        fine_edges = interpolate.CubicSpline(coarse, edges)(fine)
        fine_cdf = interpolate.CubicSpline(coarse, cdf)(fine)
        return cls(middles(fine_edges), np.diff(fine_cdf).clip(min=0))

    @classmethod
    def normal(cls, mean: float = 0.0, deviation: float = 1.0) -> Self:
        standard = cls.from_cdf(special.ndtr, -NORMAL_RANGE, NORMAL_RANGE)
        return cls(mean + deviation * standard.points, standard.masses)

    def map(self, fn: Callable[[Tensor], Tensor]) -> "Law":
        """The law of fn(X), with whatever rounding `fn` does."""
        (law,) = self.columns(fn)
        return law

    def columns(self, fn: Callable[[Tensor], Tensor]) -> list["Law"]:
        """The law of each coordinate of fn(X)."""
        values = fn(torch.from_numpy(self.points)).double().reshape(len(self.points), -1)
        return [Law(column, self.masses) for column in values.numpy().T]

    def with_noise(self, deviation: float) -> "Law":
        """The law of X + deviation·Z for a standard normal Z. Noise that is finer than the cells is left out."""
        margin = NORMAL_RANGE * deviation
        points, width = np.linspace(self.points[0] - margin, self.points[-1] + margin, CELLS, retstep=True)
        if deviation < width:
            return self
        # Each mass is shared between its two neighbours on the even grid, which keeps the mean.
        places, shares = np.divmod((self.points - points[0]) / width, 1)
        masses = np.bincount(places.astype(int), self.masses * (1 - shares), CELLS)
        masses += np.bincount(places.astype(int) + 1, self.masses * shares, CELLS)
        return Law(points, ndimage.gaussian_filter1d(masses, deviation / width, mode="constant", truncate=7))

    @cached_property
    def mean(self) -> float:
        # Centring first keeps the digits of a law that lies far from zero.
        median = self.quantile(0.5)
        return median + float(self.masses @ (self.points - median))

    @cached_property
    def variance(self) -> float:
        return float(self.masses @ (self.points - self.mean) ** 2)

    @property
    def deviation(self) -> float:
        return self.variance**0.5

    @cached_property
    def kurtosis(self) -> float:
        """E(X − μ)⁴ / σ⁴. About one sample in this many carries the variance. Infinite for a constant."""
        if self.variance == 0:
            return np.inf
        return float(self.masses @ ((self.points - self.mean) / self.deviation) ** 4)

    def cdf(self, x: float) -> float:
        return float(self.masses[self.points <= x].sum())

    def exceedance(self, x: float) -> float:
        return float(self.masses[self.points > x].sum())

    def quantile(self, level: float) -> float:
        """The least value at which the CDF reaches `level`."""
        return float(self.points[self._place(level)])

    def threshold(self, level: float) -> float:
        """The edge between two cells that is next to the quantile. The CDF has no quadrature error there."""
        place = min(self._place(level), len(self.points) - 2)
        return float(self.points[place : place + 2].mean())

    def shortfall(self, level: float) -> float:
        """q + E(X − q)⁺ / (1 − level) for the quantile q, and its mirror image below 0.5."""
        quantile = self.quantile(level)
        excess = self.points - quantile
        if level >= 0.5:
            return quantile + float(self.masses @ excess.clip(min=0)) / (1 - level)
        return quantile + float(self.masses @ excess.clip(max=0)) / level

    def draw(self, shape: int | tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Independent samples."""
        return self.points[self._place(rng.random(shape))]

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return self.masses.cumsum()

    def _place(self, level: float | np.ndarray) -> np.ndarray:
        return np.searchsorted(self._cumulative, level).clip(max=len(self.points) - 1)


def middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2
