"""The constants that steer `estimate`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """
    Attributes:
        carriers: Samples have shown their scatter once this many of them carry their variance.
        patience: Without a budget, a run gives up on samples that have not shown it after this many paths.
        growth: The least and the most that a round spends, over all that was spent before it.
        caution: A run that is expected to grow by a large factor first grows by that factor to this power.
        aim: A round aims at this share of the squared error that the tolerance allows.
        hopeless_nfe, hopeless_days: Without a budget, a tolerance that needs more is refused.
        least_paths: The fewest paths in a batch.
        focused_paths: The fewest in a batch with `focus`, where the budget allows it.
        groups_for_tolerance, groups_for_budget: Those of a batch. A stop that the error bars decide needs more.
        coupled_paths: The fewest that gain from a coupling, for one sampler and for a difference.
        coupling_exponent: A group of n paths weighs n^(1 + this), as large groups couple better.
        pilot_share, largest_pilot_share: Of the cost, what the first batches usually take, and what they may take.
        pilot_steps: Towards a tolerance, the first batches reach up to this many steps in any case.
        second_order_ratio: The second-order solver takes this many times fewer steps than the sampler that checks it.
        differences: The fewest that show how a bias falls.
        significance: A difference is measured, not noise, if it is this many standard errors from zero.
        horizon: How many doublings beyond the finest count that ran are considered.
        pursuit, pursuit_steps: A bias that does not fall is followed up to this many times the user's steps, or this
            many steps.
        orders: The weak orders p that a bias may have, each with its prior probability.
        correlations: The same for the correlation r between successive differences.
        solver_biases: The same for the second-order solver's bias, over that of the user's sampler at its steps.
        size_exponent: Below the size of the paths' differences, the prior of log c falls as c to this power.
        bias_degrees: The size of a bias is itself uncertain, so its error counts with this many degrees of freedom.
        independent_coordinates: However many coordinates there are, they count as at most this many.
    """

    carriers: float = 10.0
    patience: int = 2**14
    growth: tuple[float, float] = (0.1, 3.0)
    caution: float = 0.45
    aim: float = 0.9
    hopeless_nfe: float = 1e12
    hopeless_days: float = 2.0
    least_paths: int = 8
    focused_paths: int = 500
    groups_for_tolerance: int = 10
    groups_for_budget: int = 5
    coupled_paths: tuple[int, int] = (40, 120)
    coupling_exponent: float = 0.3
    pilot_share: float = 0.08
    largest_pilot_share: float = 0.5
    pilot_steps: int = 100
    second_order_ratio: int = 4
    differences: int = 3
    significance: float = 2.5
    horizon: int = 6
    pursuit: int = 16
    pursuit_steps: int = 1024
    orders: tuple[tuple[float, float], ...] = ((0.5, 0.2), (1.0, 0.65), (2.0, 0.15))
    correlations: tuple[tuple[float, float], ...] = ((0.6, 0.4), (0.97, 0.6))
    solver_biases: tuple[tuple[float, float], ...] = ((0.25, 0.5), (1.0, 0.4))
    size_exponent: float = 0.5
    bias_degrees: float = 10.0
    independent_coordinates: float = 16.0


TUNING = Tuning()
