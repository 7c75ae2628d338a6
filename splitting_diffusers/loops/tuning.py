"""The constants that steer a `Loop`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """
    Attributes:
        log_bytes: The memory for the logs of the particles that advance together.
        fewest_logged: Groups are too small to gain by splits if the logs of fewer particles fit.
        most_calls: The calls that may wait at once. Each is a thread.
        patient_steps, most_steps: After so many steps the first dry run tries other outputs, and then gives up.
        watched_steps: The networks are searched for changes at this many first steps, and then at every such step.
        rounding, accelerator_rounding: The relative difference that another batch size may make to a loop's arithmetic.
        rounding_units: And at least this many units in the last place of the narrowest dtype.
        coarse_rounding: The same for a whole network, and for a replay.
        least_noise: A draw that changes the network's input by a smaller share of it counts as multiplied by zero.
        noise_ratio: Noise has died down, or begun anew, when its size has changed by this factor.
        small: The size of the draws and the outputs in the dry run that measures a step's coefficients.
        update_values: The numbers from which it measures them.
        largest_miss: The share of its start's noise by which a loop may miss a parameterisation that is taken for it.
        pilot_values, pilot_paths: A pilot for previews runs so many numbers of a state, within this range of paths.
        fitted_values: The most coordinates of a state that a regression reads.
        most_blocks: An input or output that holds more states than this is not regressed on.
    """

    log_bytes: int = 2**31
    fewest_logged: int = 16
    most_calls: int = 128
    patient_steps: int = 2_000
    most_steps: int = 100_000
    watched_steps: int = 16
    rounding: float = 1e-4
    accelerator_rounding: float = 2e-3
    rounding_units: int = 8
    coarse_rounding: float = 6e-2
    least_noise: float = 1e-5
    noise_ratio: float = 3.0
    small: float = 1e-5
    update_values: int = 64
    largest_miss: float = 0.5
    pilot_values: int = 192
    pilot_paths: tuple[int, int] = (4, 16)
    fitted_values: int = 4096
    most_blocks: int = 4


TUNING = Tuning()
