"""Scoring ensembles against what really happened."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..basics.arrays import as_stored, as_tensor, coarser, real
from ..basics.checks import whole_number
from ..basics.devices import plain_cpu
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
            An outcome that is NaN, masked or None was not observed, and its score is NaN.
    """
    ensembles, observed = paired(samples, outcomes)
    scores = []
    for members, outcome, weights in _blocks(ensembles, observed):
        ordered, order = (members.double() - outcome.double()).sort(dim=0)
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
    members of equal weight and n + 1 bins that is the classical histogram, with ties shared out evenly. Numbers of two
    dtypes tie if they are equal in the less precise one. Missing outcomes are skipped.

    Args:
        samples, outcomes: As for `crps`.
        bins: Default: one more than the smallest ensemble's 1/v, which is its size if the weights are equal.
            At most 51.
    """
    ensembles, observed = paired(samples, outcomes)
    if not (count := int((~observed.isnan()).sum())):
        raise ValueError("All the `outcomes` are missing, so there is nothing to rank.")
    if bins is None:
        bins = min(_MOST_DEFAULT_BINS, *(round(1 / float(each.weights.square().sum())) + 1 for each in ensembles))
    edges = torch.linspace(0, 1, whole_number("bins", bins, most=10_000) + 1, dtype=torch.float64)
    below_edges = torch.zeros_like(edges)
    for members, outcome, weights in _blocks(ensembles, observed):
        dtype, seen = coarser(members.dtype, outcome.dtype), ~outcome.isnan()
        members, outcome = as_stored(members[:, seen], dtype), as_stored(outcome[seen], dtype)
        own = weights.square().sum()
        below = weights @ (members < outcome).double()
        width = weights @ (members == outcome).double() + own
        for part in torch.stack([below, width], 1).split(_VALUES_AT_ONCE // len(edges)):
            below_edges += ((edges * (1 + own) - part[:, :1]) / part[:, 1:]).clamp(0, 1).sum(0)
    return below_edges.diff() / count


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
    """The ensembles, and their outcomes on the CPU with a row for each. Those that are missing are NaN."""
    ensembles = as_ensembles(samples)
    observed = real("outcomes", as_tensor("outcomes", outcomes, may_be_missing=True).cpu())
    shape = tuple(ensembles[0].values.shape[1:])
    wanted = shape if isinstance(samples, WeightedSamples) else (len(ensembles), *shape)
    if observed.shape != wanted:
        raise ValueError(f"`outcomes` must have shape {wanted} to match the samples, got {tuple(observed.shape)}.")
    return ensembles, observed.reshape(len(ensembles), *shape)


def _blocks(ensembles: list[WeightedSamples], observed: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The members (n, k), the outcomes (k,) and the weights (n,), for one block of coordinates after another."""
    if observed.isinf().any():
        raise ValueError("`outcomes` holds infinity. Mark what was not observed as NaN.")
    for ensemble, outcomes in zip(ensembles, observed, strict=True):
        width = max(1, _VALUES_AT_ONCE // len(ensemble))
        blocks = ensemble.values.reshape(len(ensemble), -1).split(width, dim=1)
        for members, outcome in zip(blocks, outcomes.reshape(-1).split(width), strict=True):
            yield members, outcome, ensemble.weights
