"""The paper's figures, from whatever results are stored."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .results import Store


def paper_stores(folder: Path) -> dict[str, dict[int, Store]]:
    """Model, then budget in rising order."""
    found: dict[str, dict[int, Store]] = defaultdict(dict)
    for path in sorted(folder.glob("paper-*.json")):
        model, budget = path.stem.removeprefix("paper-").rsplit("-", 1)
        found[model][int(budget)] = Store(path.stem, folder)
    return {model: dict(sorted(stores.items())) for model, stores in found.items()}


def metric_of(store: Store) -> str:
    return "ks" if any("ks" in blocks[0] for blocks in store.cells.values() if blocks) else "mmd"


def draw_paper_figures(folder: Path) -> None:
    models = paper_stores(folder)
    for name, draw in (("gain_by_budget", _gains), ("allocation_profiles", _profiles)):
        figure = Figure(figsize=(3.8 * len(models), 3.4), layout="constrained")
        for axes, (model, stores) in zip(
            figure.subplots(1, len(models), squeeze=False)[0], models.items(), strict=True
        ):
            axes.set_title(model, parse_math=False)
            draw(axes, stores, "learned")
            _legend(axes)
        figure.savefig(folder / f"{name}.png", dpi=110)
    if "ou" in models:
        figure = Figure(figsize=(5.5, 3.6), layout="constrained")
        axes = figure.subplots()
        axes.set_title("OU: learned (solid) and oracle (dashed)")
        _profiles(axes, models["ou"], "learned")
        _profiles(axes, models["ou"], "oracle")
        _legend(axes)
        figure.savefig(folder / "learned_and_oracle.png", dpi=110)


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=7)


def _gains(axes: Axes, stores: dict[int, Store], _: str) -> None:
    """Each method at the most splits that were run; Uniform-c at its best c, as in the paper."""
    stores = {budget: store for budget, store in stores.items() if "independent" in store.cells}
    splits = max([0, *(int(cell.split("/")[0]) for store in stores.values() for cell in store.cells if "/" in cell)])
    for offset, method in enumerate(("learned", "learned-c", "uniform")):
        points = []
        for budget, store in stores.items():
            cells = [c for c in store.cells if c == f"{splits}/{method}" or c.startswith(f"{splits}/{method}-1")]
            if cells:
                points.append((budget * 1.04**offset, *max(store.reduction(c, metric_of(store)) for c in cells)))
        if points:
            budgets, gains, halves = np.array(points).T
            axes.errorbar(budgets, 100 * gains, 100 * halves, marker="o", capsize=3, label=f"{method}, {splits} splits")
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel="budget (NFE)", ylabel="reduction in mean error (%)")
    axes.set_xticks(list(stores), [f"{budget:,}" for budget in stores])
    axes.minorticks_off()


def _profiles(axes: Axes, stores: dict[int, Store], method: str) -> None:
    """The median over pilots, at the largest budget that has the cell."""
    for colour, splits in enumerate((9, 19, 39)):
        having = [(budget, store) for budget, store in stores.items() if store.cells.get(f"{splits}/{method}")]
        if having:
            budget, store = having[-1]
            profiles = [block["profile"] for block in store.cells[f"{splits}/{method}"]]
            profile = np.median(profiles, axis=0)
            style = {"linestyle": "--"} if method == "oracle" else {"label": f"{splits} splits, B = {budget:,}"}
            axes.stairs(profile, np.linspace(0, 1, len(profile) + 1), baseline=None, color=f"C{colour}", **style)
    axes.set(yscale="log", xlabel="fraction of the steps", ylabel="particles per root")
