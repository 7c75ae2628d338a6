"""`fit` and `inspect`."""

import json
from pathlib import Path

from ..splitting.allocation import Allocation
from .arguments import ModelOptions, Objective, Report

_PILOT_PATHS = 100


def run_fit(
    model: str, output: Path, pilot_budget: int | None, objective: Objective, options: ModelOptions
) -> Report | None:
    from .loading import dry_run, is_first_process, load_pipeline  # `inspect` needs no diffusers.

    pipe, keywords = load_pipeline(model, False, options)
    cost = dry_run(pipe, keywords).path_cost
    # A folder that cannot be made must fail before the pilot is paid for.
    output.mkdir(parents=True, exist_ok=True)
    allocation = pipe.fit(pilot_budget or _PILOT_PATHS * cost, objective=objective, **keywords)
    if not is_first_process():
        return None
    allocation.save_pretrained(output)
    text, data = _describe(allocation)
    return Report(f"{text}\nSaved in {output}", data)


def run_inspect(source: str, plot: Path | None) -> Report:
    if source == "demo" and not Path(source).exists():
        raise FileNotFoundError(
            "The bundled model holds no allocation. Make one with `fit demo --output FOLDER`, then `inspect FOLDER`."
        )
    allocation = Allocation.from_pretrained(source)
    if plot is not None:
        from .. import plots

        plots.profile(allocation).savefig(plot)
    return _describe(allocation)


def _describe(allocation: Allocation) -> Report:
    names = ("num_steps", "split_steps", "split_factors", "profile", "coupled_profile", "predicted_gain")
    data = {name: getattr(allocation, name) for name in (*names, "settings", "fitted_for")}
    brief = {key: value for key, value in allocation.fitted_for.items() if not key.endswith(("_config", "_weights"))}
    # As JSON, so that a stranger's text cannot send control codes to the terminal.
    return Report(
        f"{allocation}\n  settings: {json.dumps(allocation.settings)}\n  fitted for: {json.dumps(brief)}", data
    )
