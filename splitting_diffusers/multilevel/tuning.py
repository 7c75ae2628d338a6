"""The constants that steer `estimate`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """
    Attributes:
        carriers: Samples have shown their scatter once this many of them carry their variance.
        negligible: Differences below this share of the function's scatter are as good as zero.
        patience: Without a budget, a run gives up on samples that have not shown it after this many paths.
        patience_with_equal_samples: And after this many, it believes that a sampler whose samples are all equal is so.
        paths_for_scatter: About so many show the scatter of a normal law.
        coarsest_to_show: The sampler that shows it has at most this many times fewer steps than the one it stands for.
        growth: The least and the most that a round spends, over all that was spent before it.
        caution: A run that is expected to grow by a large factor first grows by that factor to this power.
        sure_growth: It need not hold back a growth up to this.
        last_growth: With only a budget, one round takes all that is left, once that is at most this growth.
        open_shrinkage: An interval that is still open gives no scale. Its squared error is planned to fall this much.
        aim: A round aims at this share of the squared error that the tolerance allows.
        left_over: So small a share of a budget is not worth another round.
        last_round: With less left than this share of what was spent, booleans stop waiting for a first hit.
        small_batch: A batch waits if it adds less than this to its level, and takes less than this of the largest one.
        alternations: How often a design's weights and shares are found in turn.
        several_bases: A design with several single samplers must be this much cheaper than the best with one.
        hopeless_nfe, hopeless_days: Without a budget, a tolerance that needs more is refused.
        least_paths: The fewest paths in a batch.
        focused_paths: The fewest in a batch with `focus`, where the budget allows it.
        groups_for_tolerance, groups_for_budget: Those of a batch. A stop that the error bars decide needs more.
        coupled_paths: The fewest that gain from a coupling, for one sampler and for a difference.
        coupling_exponent: A group of n paths weighs n^(1 + this), as large groups couple better.
        few_dimensions, paths_for_pilot: Up to that many, trees gain so much that a batch of these pays for their pilot.
        pilot_share, largest_pilot_share: Of the cost, what the first batches usually take, and what they may take.
        pilot_steps: Towards a tolerance, up to this many of the user's steps run in any case.
        second_order_ratio: The second-order solver takes this many times fewer steps than the sampler that checks it.
        differences: The fewest that show how a bias falls, and the most that do if the user's own steps have not run.
        lawful_differences: The fewest, counted from the finest, that are taken to fall at one order.
        stalled: Of order ½, a difference is half of the one two levels before. At this share, the bias does not fall.
        blown_up: A sampler has, if it lies this many times further from the next one than the values scatter.
        significance: A difference is measured, not noise, if it is this many standard errors from zero.
        horizon: How many doublings beyond the finest count that ran are considered.
        pursuit, pursuit_steps: A bias that does not fall is followed up to this many times the user's steps, or this
            many steps.
        orders: The weak orders p that a bias may have, each with its prior probability.
        correlations: The same for the correlation r between successive differences.
        solver_biases: The same for the second-order solver's bias, over that of the user's sampler at its steps.
        size_exponent: Below the size of the paths' differences, the prior of log c falls as c to this power.
        sizes, size_range: The points in the grid of c, and its ends over the least and the largest measured size.
        independent_coordinates: However many coordinates there are, they count as at most this many.
    """

    carriers: float = 10.0
    negligible: float = 1e-3
    patience: int = 2**14
    patience_with_equal_samples: int = 2**10
    paths_for_scatter: int = 60
    coarsest_to_show: int = 5
    growth: tuple[float, float] = (0.1, 20.0)
    caution: float = 0.55
    sure_growth: float = 1.0
    last_growth: float = 6.0
    open_shrinkage: float = 6.0
    aim: float = 0.85
    left_over: float = 0.02
    last_round: float = 0.25
    small_batch: float = 0.3
    alternations: int = 15
    several_bases: float = 1.05
    hopeless_nfe: float = 1e12
    hopeless_days: float = 2.0
    least_paths: int = 8
    focused_paths: int = 500
    groups_for_tolerance: int = 10
    groups_for_budget: int = 5
    coupled_paths: tuple[int, int] = (40, 120)
    coupling_exponent: float = 0.3
    few_dimensions: int = 8
    paths_for_pilot: int = 80
    pilot_share: float = 0.08
    largest_pilot_share: float = 0.5
    pilot_steps: int = 100
    second_order_ratio: int = 4
    differences: int = 3
    lawful_differences: int = 2
    stalled: float = 0.75
    blown_up: float = 100.0
    significance: float = 2.5
    horizon: int = 6
    pursuit: int = 16
    pursuit_steps: int = 1024
    orders: tuple[tuple[float, float], ...] = ((0.5, 0.2), (1.0, 0.65), (2.0, 0.15))
    correlations: tuple[tuple[float, float], ...] = ((0.6, 0.2), (0.97, 0.8))
    solver_biases: tuple[tuple[float, float], ...] = ((0.25, 0.5), (1.0, 0.4))
    size_exponent: float = 0.1
    sizes: int = 16
    size_range: tuple[float, float] = (1 / 12, 8.0)
    independent_coordinates: float = 16.0


TUNING = Tuning()
