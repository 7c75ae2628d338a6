"""The laws of one-dimensional Markov chains and diffusions, on a grid."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import linalg

from .laws import Law, middles

GRID = 1024


def graded_edges(low: float, high: float, fine_within: float) -> np.ndarray:
    """Cells that are even near zero, which is an edge, and grow in proportion to |x| beyond `fine_within`."""
    first, last = np.arcsinh(np.array([low, high]) / fine_within)
    width = (last - first) / GRID
    places = np.floor(first / width) + np.arange(GRID + 1)
    return fine_within * np.sinh(width * places)


def transfer_matrix(means: np.ndarray, deviations: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Row i has the masses that N(meansᵢ, deviationsᵢ²) gives to the cells, by the midpoint rule.

    The rule's error falls as exp(−2π²·deviation² / width²). A row without noise goes to the nearest cell.
    """
    distances = torch.from_numpy(middles(edges) - means[:, None])
    scales = torch.from_numpy(deviations).clamp(min=1e-12)
    log_masses = torch.from_numpy(np.diff(edges)).log() - (distances / scales[:, None]).square() / 2
    return log_masses.softmax(1).numpy()


def normal_mixture(weights: np.ndarray, means: np.ndarray, deviations: np.ndarray, edges: np.ndarray) -> Law:
    """Σᵢ weightsᵢ·N(meansᵢ, deviationsᵢ²), which is the law after a chain's last step."""
    scores = (edges - means[:, None]) / deviations[:, None].clip(min=1e-12)
    return Law.from_table(edges, weights @ torch.special.ndtr(torch.from_numpy(scores)).numpy())


def chain_law(
    step: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], start: float, steps: int, edges: np.ndarray
) -> Law:
    """The law after two or more `steps` of x → N(mean(x), deviation(x)²), where `step` gives that pair."""
    means, deviations = step(middles(edges))
    matrix = transfer_matrix(means, deviations, edges)
    (masses,) = transfer_matrix(*step(np.array([start])), edges)
    for _ in range(steps - 2):
        masses = masses @ matrix
    return normal_mixture(masses, means, deviations, edges)


def gradient_diffusion_law(
    potential: Callable[[np.ndarray], np.ndarray], noise: float, start: float, duration: float, span: float
) -> Law:
    """The law of dX = −V′(X) dt + σ dW in continuous time, for paths that keep within `span` of zero.

    The Fokker-Planck equation becomes a birth-death process on cells of width h, whose rate from x to a neighbour y
    is σ² / (2h²) · exp((V(x) − V(y)) / σ²). Its error is of order h².
    """
    width = 2 * span / 640
    points = start + width * np.arange(round((-span - start) / width), round((span - start) / width))
    rises = np.diff(potential(points)) / noise**2
    rates = noise**2 / (2 * width**2) * (np.diag(np.exp(-rises), 1) + np.diag(np.exp(rises), -1))
    generator = rates - np.diag(rates.sum(1))
    masses = linalg.expm(duration * generator)[np.abs(points - start).argmin()]
    edges = np.append(points, points[-1] + width) - width / 2
    return Law.from_table(edges, np.append(0, masses.cumsum()))
