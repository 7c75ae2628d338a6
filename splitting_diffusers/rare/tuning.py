"""The constants that steer a focused run. None of them can bias it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """
    Attributes:
        resampling_times: The usual number, and that for previews that are predictions, which need decoding.
        paths_per_group: More groups narrow an interval, but small ones steer badly. So there are more than the fewest
            only when each gets this many paths, with their moves.
        least_particles: The fewest whole paths that a group's budget must buy.
        plain_paths: The fewest and the most paths of the first pilot. It has about the root of the budget in paths.
        paths_per_condition: The fewest of those for each condition that it visits.
        pilot_share: The usual share of a condition's budget for a pilot ensemble, and the most.
        pilot_particles: The fewest that make it worth running, the number that is worth the larger share, and the most.
        reached: A pilot ensemble with fewer samples in the tail runs again, under the function that it has given.
        curve_priority: What the relative variance at each decade of the exceedance curve counts beside the level's.
        even_share: The share of the particles that are spread evenly from the bulk to the level, whatever was learned.
        even_sizes: The share of the budget that gives every stage the same number of particles.
        blur: How far merging is taken to move a particle, in its normal score.
        bandwidth, least_neighbours: The share and number of particles on each side over which a variance is averaged.
        most_demand: The limit of a stage's demand for particles, which a pilot that has lost the tail overstates.
        rarest: The probability beyond which nothing is followed.
        particles_per_knot, most_knots: The size of the spline that is fitted at each resampling time.
        start_share: Starts are moved if they decide more than this share of the score's variance.
        flat_share: A score is flat in the bulk if this share of the first pilot's samples have one value of it.
        start_share_if_flat: Moves then run all the steps, and pay only from this share of the samples' variance.
        move_demand, finish_demand, usual_normal_score: For choosing how far a move runs: the demands of all the moves,
            and of the rest of a path after a perfect preview, for a tail at that normal score.
        moves_per_root: The moves grow with the root of the number that a group can afford in all.
        most_moves: Their limit, and that for a stratified start, which leaves them little to find.
        times_after_moves: The most resampling times among the random steps that follow.
        direction_paths: The starts that find the direction to stratify: so many for each coordinate, and so many more.
        direction_share: The most of a condition's budget that they may take.
        least_explained: The share of the variance that their preview must explain of the score, and the direction of
            that preview.
        stratified_share: The share of the variance along the direction that the strata decide. The rest parts clones.
        rising_share: The share of the strata on the side on which the score rises.
        gauge_dimension: The most coordinates for which the gauge is tried, and the most if the score has ties.
        forecast_dimension: The most coordinates for which a linear forecast of the end is fitted.
        forecast_evidence: How many times what chance would explain that forecast must.
        bisections: The calls of the score that find a gauge.
        gauge_difference: The gauge leads if it moves the particles' normal scores by this much, in the mean square.
        doubt: A run warns if one sample, root or group carries more than this share of the tail's probability.
        not_rare: It also warns if that probability is above this.
    """

    resampling_times: tuple[int, int] = (48, 32)
    paths_per_group: int = 100
    least_particles: int = 4
    plain_paths: tuple[int, int] = (16, 256)
    paths_per_condition: int = 8
    pilot_share: tuple[float, float] = (0.12, 0.18)
    pilot_particles: tuple[int, int, int] = (16, 64, 512)
    reached: int = 3
    curve_priority: float = 0.15
    even_share: float = 0.25
    even_sizes: float = 0.5
    blur: float = 0.1
    bandwidth: float = 0.3
    least_neighbours: int = 32
    most_demand: float = 5.0
    rarest: float = 1e-13
    particles_per_knot: int = 15
    most_knots: int = 8
    start_share: float = 0.2
    flat_share: float = 0.75
    start_share_if_flat: float = 0.6
    move_demand: float = 16.0
    finish_demand: float = 4.0
    usual_normal_score: float = 4.0
    moves_per_root: float = 0.45
    most_moves: tuple[int, int] = (20, 8)
    times_after_moves: int = 12
    direction_paths: tuple[int, int] = (2, 32)
    direction_share: float = 0.1
    least_explained: float = 0.5
    stratified_share: float = 0.99
    rising_share: float = 0.8
    gauge_dimension: tuple[int, int] = (64, 512)
    forecast_dimension: int = 16
    forecast_evidence: float = 1.3
    bisections: int = 7
    gauge_difference: float = 0.3
    doubt: float = 0.55
    not_rare: float = 0.2


TUNING = Tuning()
