"""Scoring ensembles against what really happened."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..basics.checks import whole_number
from ..basics.devices import plain_cpu
from ..process.precision import exact_tensor
from ..samples.weighted import WeightedSamples

Forecasts = WeightedSamples | Sequence[WeightedSamples]

_VALUES_AT_ONCE = 2**22
_MOST_DEFAULT_BINS = 51


@plain_cpu()
def crps(samples: Forecasts, outcomes: Tensor | ArrayLike) -> Tensor:
    """The continuous ranked probability score of each coordinate, in the outcomes' unit. Lower is better.

    For members xᵢ with weights wᵢ and the outcome y it is Σ wᵢ|xᵢ − y| − ½ Σ wᵢwⱼ|xᵢ − xⱼ|, computed by sorting.

    Args:
        samples: One ensemble, or a list with one for each condition.
        outcomes: The shape of one sample, or (conditions, *shape) for a list. The result has this shape, in float64.
    """
    ensembles, observed = paired(samples, outcomes)
    scores = []
    for errors, weights in _errors(ensembles, observed):
        ordered, order = errors.sort(dim=0)
        mass = weights[order]
        # Twice the pinball loss of each member at its own level. No term is negative, so nothing cancels.
        levels = mass.cumsum(0) - mass / 2
        scores.append(2 * (mass * ordered * ((ordered > 0).double() - levels)).sum(0))
    result = torch.cat(scores).reshape(observed.shape)
    return result[0] if isinstance(samples, WeightedSamples) else result


@plain_cpu()
def rank_histogram(samples: Forecasts, outcomes: Tensor | ArrayLike, bins: int | None = None) -> Tensor:
    """The share of the outcomes in each bin of rank, over all conditions and coordinates. Flat is calibrated.

    The outcome joins its ensemble as one more member, of weight v = Σ wᵢ². If members of weight b lie below it and
    members of weight e equal it, it is spread evenly over the ranks from b/(1 + v) to (b + e + v)/(1 + v). For n
    members of equal weight and n + 1 bins that is the classical histogram, with ties shared out evenly.

    Args:
        samples, outcomes: As for `crps`.
        bins: Default: one more than the smallest ensemble's 1/v, which is its size if the weights are equal.
            At most 51.
    """
    ensembles, observed = paired(samples, outcomes)
    if bins is None:
        bins = min(_MOST_DEFAULT_BINS, *(round(1 / float(each.weights.square().sum())) + 1 for each in ensembles))
    edges = torch.linspace(0, 1, whole_number("bins", bins, most=10_000) + 1, dtype=torch.float64)
    below_edges = torch.zeros_like(edges)
    for errors, weights in _errors(ensembles, observed):
        own = weights.square().sum()
        below, width = weights @ (errors < 0).double(), weights @ (errors == 0).double() + own
        for part in torch.stack([below, width], 1).split(_VALUES_AT_ONCE // len(edges)):
            below_edges += ((edges * (1 + own) - part[:, :1]) / part[:, 1:]).clamp(0, 1).sum(0)
    return below_edges.diff() / observed.numel()


def as_ensembles(samples: Any) -> list[WeightedSamples]:
    """One or more ensembles of one shape, with finite members."""
    ensembles = list(samples) if isinstance(samples, Sequence) else [samples]
    if not ensembles or not all(isinstance(each, WeightedSamples) for each in ensembles):
        raise TypeError(
            "`samples` must be a WeightedSamples or a list of them. WeightedSamples(members) wraps a plain ensemble."
        )
    if len(shapes := {tuple(each.values.shape[1:]) for each in ensembles}) > 1:
        raise ValueError(f"The ensembles' samples differ in shape: {sorted(shapes)}.")
    if not all(each.values.isfinite().all() for each in ensembles):
        raise ValueError("The samples hold NaN or infinity.")
    return ensembles


def paired(samples: Forecasts, outcomes: Any) -> tuple[list[WeightedSamples], Tensor]:
    """The ensembles, and their outcomes in float64 with a row for each."""
    ensembles, observed = as_ensembles(samples), exact_tensor("outcomes", outcomes)
    shape = tuple(ensembles[0].values.shape[1:])
    wanted = shape if isinstance(samples, WeightedSamples) else (len(ensembles), *shape)
    if observed.shape != wanted:
        raise ValueError(f"`outcomes` must have shape {wanted} to match the samples, got {tuple(observed.shape)}.")
    return ensembles, observed.reshape(len(ensembles), *shape)


def _errors(ensembles: list[WeightedSamples], observed: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Members minus the outcome (n, k), with the weights (n,), for one block of coordinates after another."""
    if not observed.isfinite().all():
        raise ValueError("`outcomes` holds NaN or infinity. Leave out what was not observed.")
    for ensemble, outcome in zip(ensembles, observed, strict=True):
        width = max(1, _VALUES_AT_ONCE // len(ensemble))
        blocks = ensemble.values.reshape(len(ensemble), -1).split(width, dim=1)
        for members, truth in zip(blocks, outcome.reshape(-1).split(width), strict=True):
            yield members.double() - truth, ensemble.weights
