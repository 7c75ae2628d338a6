"""Errors of image samplers: MMD, mean image, spread per pixel and, for the bundled model, class shares.

Runs are kept in the cache and scored together. Unless a reference is asked for, each run is compared with the
average of all the other runs with the same steps. Those methods are unbiased, so that measures their sampling error,
and the whole error of the cells with fewer steps.
"""

import argparse
import json
import re
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path

import torch
from torch import Tensor

from splitting_diffusers import SplittingPipeline, WeightedSamples, demo_digit_classifier, demo_model_path
from splitting_diffusers.metrics import MMD

from .models import CACHE, cached
from .results import Block, Store, seeded

REFERENCE_STEPS = 1000
DDPM_STEPS = {50_000: 200, 100_000: 252, 200_000: 317, 500_000: 430, 1_000_000: 542}

Method = Callable[[torch.Generator], tuple[WeightedSamples, Block]]


class ImageRuns:
    def __init__(self, model: str, budget: int, steps: int | None = None) -> None:
        self.model, self.budget, self.steps = model, budget, steps or DDPM_STEPS[budget]
        self.label = re.sub(r"\W+", "_", model).strip("_")[-60:]
        self.folder = CACHE / f"{self.label}-{budget}-{self.steps}"

    @cached_property
    def pipe(self) -> SplittingPipeline:
        pipe = SplittingPipeline.from_pretrained(demo_model_path() if self.model == "demo" else self.model)
        pipe.scheduler = type(pipe.scheduler).from_config(pipe.scheduler.config, timestep_spacing="trailing")
        pipe.set_progress_bar_config(disable=True)
        return pipe.to("cuda" if torch.cuda.is_available() else "cpu")

    def sample(self, generator: torch.Generator, **options: object) -> tuple[WeightedSamples, Block]:
        options = {"budget": self.budget, "allocation": None, "num_inference_steps": self.steps} | options
        out = self.pipe(generator=generator, output_type="pt", **options)
        return out.samples, {} if out.allocation is None else {"profile": out.allocation.profile}

    def fill(self, cell: str, runs: int, method: Method) -> None:
        for number in range(runs):
            notes = self.folder / cell / f"{number:03d}.json"
            if not notes.exists():
                samples, block = method(seeded(self.folder.name, cell, number))
                samples.save(notes.with_suffix(".safetensors"))
                notes.write_text(json.dumps(block))

    def score(self, store: Store, cells: list[str], reference: Tensor | None = None) -> None:
        paths = sorted(path.with_suffix(".safetensors") for path in self.folder.rglob("*.json"))
        plain = [WeightedSamples.load(path).values for path in paths if path.parent.name == "independent"]
        mmd = MMD(_eight_bits(torch.cat(plain) if reference is None else reference))
        moments = {path: self._moments(WeightedSamples.load(path), mmd) for path in paths}
        unbiased = [path for path in paths if not path.parent.name.startswith("steps-")]
        totals = {name: sum(moments[path][name] for path in unbiased) for name in moments[paths[0]]}
        truth = None if reference is None else self._moments(WeightedSamples(reference), mmd)
        for cell in cells:
            store.cells[cell] = []
            for path in (path for path in paths if path.parent == self.folder / cell):
                is_in, count = path in unbiased, max(1, len(unbiased) - (path in unbiased))
                others = {name: (totals[name] - is_in * own) / count for name, own in moments[path].items()}
                notes = json.loads(path.with_suffix(".json").read_text())
                store.cells[cell].append(_errors(moments[path], truth or others) | notes)
        store.save()

    def _moments(self, samples: WeightedSamples, mmd: MMD) -> dict[str, Tensor]:
        functions = {"mmd": lambda x: mmd.features(_eight_bits(x)), "mean": lambda x: x, "square": torch.square}
        if self.model == "demo":
            functions["shares"] = lambda x: torch.eye(10)[demo_digit_classifier()(x).argmax(1)]
        return {name: samples.weights @ f(samples.values).flatten(1).double() for name, f in functions.items()}


def _eight_bits(images: Tensor) -> Tensor:
    return (images.float() * 255).round()


def _errors(run: dict[str, Tensor], truth: dict[str, Tensor]) -> Block:
    def with_spread(moments: dict[str, Tensor]) -> dict[str, Tensor]:
        return moments | {"spread": (moments["square"] - moments["mean"] ** 2).clamp(min=0).sqrt()}

    run, truth = with_spread(run), with_spread(truth)
    return {name: float((run[name] - truth[name]).norm()) for name in run if name != "square"}


def run_paper_cells(model: str, budget: int, pilot_budget: int, args: argparse.Namespace) -> None:
    runs = ImageRuns(model, budget, args.steps)
    pilot = {"pilot_budget": pilot_budget, "num_queries": args.queries}

    def learned_c(splits: int, generator: torch.Generator) -> tuple[WeightedSamples, Block]:
        allocation = runs.pipe.fit(**pilot, splits=splits, num_inference_steps=runs.steps, generator=generator)
        spent = allocation.settings["pilot_nfe"]
        # `fit` keeps no samples. As many fresh paths stand in for them, and the budget pays for those once.
        reused, _ = runs.sample(generator, budget=spent, split=False)
        rest = {"budget": budget - spent, "allocation": allocation.geometric(), "coupling": "independent"}
        trees, block = runs.sample(generator, **rest)
        return WeightedSamples.merge([reused, trees]), block

    cells: dict[str, Method] = {"independent": partial(runs.sample, split=False)}
    for splits in args.splits:
        if "learned" in args.methods:
            cells[f"{splits}/learned"] = partial(runs.sample, coupling="independent", splits=splits, **pilot)
        if "learned-c" in args.methods:
            cells[f"{splits}/learned-c"] = partial(learned_c, splits)
    for cell, method in cells.items():
        runs.fill(cell, 2 * args.runs if cell == "independent" else args.runs, method)
    reference = None
    if args.reference:
        full = {"budget": None, "batch_size": args.reference, "num_inference_steps": REFERENCE_STEPS, "num_groups": 8}
        name = f"{runs.label}-reference-{args.reference}"
        reference = cached(name, lambda: runs.sample(seeded(name), split=False, **full)[0].values)
    store = Store(f"paper-{runs.label}-{budget}", Path(args.results))
    runs.score(store, list(cells), reference)
