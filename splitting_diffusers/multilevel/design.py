"""Weighing the levels, and sharing a budget among them.

The value is Σ w·y over the levels' means y. With A for which samplers each level adds and subtracts, t for the target
and K for the expected b·bᵀ of the samplers' biases, its mean squared error is

    Σ w²·variance + (Aᵀw − t)ᵀ K (Aᵀw − t),

provided that the weights of the single samplers sum to one. The best weights solve a linear system. They are 1 for a
correction that matters, near 0 for one that noise would drown, and above 1 where they extrapolate. For given weights,
the best spending on a level is in proportion to |w|·√(variance·cost), as in Giles' multilevel method (2008). The two
steps alternate.
"""

from dataclasses import dataclass

import numpy as np

from .prices import Prices

_ALTERNATIONS = 25
# A level of less weight than the first gets nothing. One of more than the second gets its smallest batch at least.
_SLIGHT, _NEEDED = 0.08, 0.6


@dataclass(frozen=True)
class Design:
    """
    Attributes:
        rows: A, (levels, samplers).
        bias: K.
        target: t. All zero for the limit of ever more steps.
        precision: One over each level's variance so far. Zero if it has not run.
        least: The smallest batch of each level, in NFE.
        chain: If it is given, these are the weights whatever the variances are.
    """

    rows: np.ndarray
    bias: np.ndarray
    target: np.ndarray
    prices: Prices
    precision: np.ndarray
    least: np.ndarray
    chain: np.ndarray | None = None

    def weights(self, precision: np.ndarray, total: float = 1.0) -> np.ndarray:
        """`total` is what the single samplers' weights sum to."""
        if self.chain is not None:
            return self.chain
        used = precision > 0
        rows, weights = self.rows[used], np.zeros(len(precision))
        system = rows @ self.bias @ rows.T + np.diag(1 / precision[used])
        unit, singles = np.diag(system) ** -0.5, rows.sum(1)
        scaled = system * np.outer(unit, unit) + 1e-13 * np.eye(len(unit))
        free, shift = unit * np.linalg.solve(scaled, (unit * [rows @ self.bias @ self.target, singles]).T).T
        weights[used] = free + shift * (total - singles @ free) / (singles @ shift) if singles.any() else free
        return weights

    def bias_square(self, weights: np.ndarray) -> float:
        left = weights @ self.rows - self.target
        return max(float(left @ self.bias @ left), 0.0)

    def error_square(self, spending: np.ndarray | float = 0.0) -> float:
        """Once `spending` is added to each level."""
        precision = self.precision_after(spending)
        weights = self.weights(precision)
        return float((weights**2 / precision.clip(min=1e-300))[weights != 0].sum()) + self.bias_square(weights)

    def spending(self, budget: float) -> np.ndarray:
        """The NFE for each level. None gets less than its smallest batch, and all is zero if that cannot be."""
        is_single = self.rows.sum(1) != 0
        allowed = self.least <= budget if self.chain is None else self.chain != 0
        lacks_base = not (self.precision * is_single).any()
        if not (allowed & (is_single | (not lacks_base))).any():
            return np.zeros(len(allowed))
        spending = allowed * budget / allowed.sum()
        # At first all levels are priced as large batches, or whichever got ahead would stay there.
        floor = budget / 4
        while True:
            for _ in range(_ALTERNATIONS):
                weights = self.weights(self.precision_after(spending, floor))
                spending = self._filled(allowed * np.abs(weights), budget, np.maximum(spending, floor))
            needed = allowed & (self.precision == 0) & (np.abs(weights) >= _NEEDED)
            needed[np.argmax(np.abs(weights) * is_single)] |= lacks_base
            slight = (np.abs(weights) < _SLIGHT) | (spending < self.least)
            idle = allowed & ~needed & slight & (spending < spending.max())
            if not idle.any() and not floor:
                return self._topped_up(spending, needed, budget)
            allowed &= ~(idle & (np.abs(weights) <= max(_SLIGHT, np.abs(weights)[idle].min(initial=np.inf))))
            spending, floor = allowed * (spending + 1e-3 * budget), 0.0

    def _topped_up(self, spending: np.ndarray, needed: np.ndarray, budget: float) -> np.ndarray:
        """The `needed` levels get their smallest batch at least, the cheapest first, and the others pay for that."""
        order = np.argsort(self.least)
        needed[order] &= np.cumsum((self.least * needed)[order]) <= budget
        base = self.least * needed
        extra = (spending * (needed | (spending >= self.least)) - base).clip(min=0)
        spending = base + extra * (budget - base.sum()) / (extra.sum() or 1.0)
        return np.where(spending >= self.least, spending, 0.0)

    def precision_after(self, spending: np.ndarray | float, floor: float = 0.0) -> np.ndarray:
        return self.precision + spending / self.prices.at(np.maximum(spending, floor))

    def _filled(self, sizes: np.ndarray, budget: float, priced_at: np.ndarray) -> np.ndarray:
        """Raise the levels towards λ·sizes·√price NFE in all, with the λ that uses up `budget`."""
        price = self.prices.at(priced_at)
        wanted, held = sizes * np.sqrt((1 + self.prices.growth) * price), self.precision * price
        if not wanted.any():
            return np.zeros(len(wanted))
        order = np.flatnonzero(wanted)
        with np.errstate(over="ignore"):
            order = order[np.argsort(held[order] / wanted[order])]
            height = ((budget + np.cumsum(held[order])) / np.cumsum(wanted[order])).min()
        return (height * wanted - held).clip(min=0)
