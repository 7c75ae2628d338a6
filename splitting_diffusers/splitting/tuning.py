"""The constants that steer the trees."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Empirical constants, the same for every model. They change how much a run gains, and never its law.

    To try others, pass `dataclasses.replace(TUNING, ...)` to `choose_trees`. A *path* is the cost of one plain sample.

    Attributes:
        paths_per_group: There are more than the fewest groups only when each still gets this many paths.
        single_group_paths: A ranked coupling needs large groups, so a run of at most this many paths is a single one.
        small_group_paths, small_groups: A larger run gets one group for each `small_group_paths`, until it has
            `small_groups`. That many show a gain of 3 in spite of Student's factor.
        paths_for_pilot: The paths, of all conditions together, from which a pilot pays back.
        pilot_discount: Beside coupled trees a pilot's samples are noisy, so their weight is multiplied by this.
        pilot_exponent, pilot_scale, coupled_pilot_scale: A full pilot costs scale · budget^exponent, as in the paper.
            The coupled profile averages over the queries, so it needs less.
        small_pilot_share, small_pilot_paths: The small pilot takes this share of all the paths, within this range.
        small_pilot_share_of_condition: And at most this share of any one condition's.
        small_pilot_halvings: Its siblings part where a half, a quarter and so on of the cost remains, this many times.
        small_pilot_error: The error of the log of the variance still to come, from one pair of trees.
        most_tree_paths, most_tree_paths_with_schedule: What a tree may cost by the small pilot's measurement alone,
            and with a noise schedule to steady it.
        broad_scale, fine_scale: The sizes of the features of the data that settle its mean, and its CDF.
        sharpening, softening: The power and the offset by which the coupled profile favours late variance.
        coordinate_weight, coordinate_weight_for_cdf: What the coordinates' own variance counts for in that profile.
            The wide kernels of the MMD and the siblings' distances weigh the coordinates already.
        shrinkage: The share of the variance that it spreads evenly, as a small pilot misses the little that is early.
        enough_roots: Trees are flattened until this many roots remain, where the budget allows it.
        fewest_coupled_roots: A coupling cancels little among fewer.
        rounding: A coupled tree may cost this many times what its profile does.
    """

    paths_per_group: int = 64
    single_group_paths: int = 64
    small_group_paths: int = 24
    small_groups: int = 5
    paths_for_pilot: int = 200
    pilot_discount: float = 1 / 8
    pilot_exponent: float = 0.66
    pilot_scale: float = 5.0
    coupled_pilot_scale: float = 2.0
    small_pilot_share: float = 0.04
    small_pilot_paths: tuple[int, int] = (10, 60)
    small_pilot_share_of_condition: float = 0.3
    small_pilot_halvings: int = 6
    small_pilot_error: float = 0.4
    most_tree_paths: float = 3.0
    most_tree_paths_with_schedule: float = 5.0
    broad_scale: float = 1.0
    fine_scale: float = 0.4
    sharpening: float = 1.3
    softening: float = 0.02
    coordinate_weight: float = 2.0
    coordinate_weight_for_cdf: float = 4.5
    shrinkage: float = 0.02
    enough_roots: int = 32
    fewest_coupled_roots: int = 8
    rounding: float = 1.06


TUNING = Tuning()
