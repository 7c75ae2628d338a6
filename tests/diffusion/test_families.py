"""Every family of stock pipeline. `python -m tests.diffusion.test_families` writes their table in the docs."""

import threading
import warnings
from functools import cache

import numpy as np
import pytest
import torch

from benchmarks.tables import page_of, replace_section
from splitting_diffusers import Allocation, SplittingPipeline
from splitting_diffusers.diffusion.replay.paused_call import Resumption
from splitting_diffusers.diffusion.replay.stock_call import Batching

from ..chains import seed
from ..families import FAMILIES, embeddings, mask, picture
from ..lineages import assert_leaves_are_stock_samples, forked_leaves
from ..tiny import denoiser_rows

pytestmark = pytest.mark.filterwarnings("ignore:.*adds no noise")
# Its stock call draws from a Brownian tree, which cannot be fed draws. The tests of schedulers check its law.
FED = [name for name in FAMILIES if name != "second_order"]


@cache
def wrapped(name):
    return SplittingPipeline.from_pipe(FAMILIES[name]()[0])


@cache
def forked(name):
    return forked_leaves(wrapped(name), FAMILIES[name]()[1])


@pytest.mark.parametrize("name", FED)
def test_forked_leaves_equal_stock_calls_fed_the_same_draws(name):
    stock, arguments = FAMILIES[name]()
    process, leaves, histories = forked(name)
    assert_leaves_are_stock_samples(stock, [arguments], leaves, histories)
    assert process.batch_size > 1


def test_other_draws_fail_that_comparison():
    stock, arguments = FAMILIES["image_to_image"]()
    _, leaves, histories = forked("image_to_image")
    swapped = [(0, [*draws[:2], -draws[2], *draws[3:]]) for _, draws in histories]
    with pytest.raises(AssertionError):
        assert_leaves_are_stock_samples(stock, [arguments], leaves, swapped)


@pytest.mark.parametrize("name", FAMILIES)
def test_plain_calls_are_stock_and_trees_count_their_rows(name):
    (stock, arguments), pipe = FAMILIES[name](), wrapped(name)
    own = {key: value for key, value in arguments.items() if key != "stochastic"}
    with torch.random.fork_rng(), denoiser_rows(stock) as rows:
        torch.manual_seed(0)
        expected = stock(generator=seed(0), **own)
        torch.manual_seed(0)
        plain = pipe(generator=seed(0), **own)
    field = next(iter(expected))
    assert type(plain[field]) is type(expected[field])
    assert np.array_equal(np.asarray(plain[field]), np.asarray(expected[field]))
    assert (plain.field, plain.nfe, len(plain.weights)) == (field, sum(rows) // 2, 1)

    threads = set(threading.enumerate())
    with denoiser_rows(stock) as rows:
        out = pipe(
            budget=6 * plain.nfe, allocation=Allocation.uniform(2, 1), num_groups=2, generator=seed(0), **arguments
        )
    assert 4 * plain.nfe <= out.nfe == sum(rows) - out.check_nfe <= 6 * plain.nfe
    assert type(out[field]) is type(expected[field])
    assert np.asarray(out[field]).shape == (len(out.weights), *np.asarray(expected[field]).shape[1:])
    assert len(out.samples.values.unique(dim=0)) == len(out.weights) >= 6
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize(
    ("name", "lists"),
    [
        ("sdxl", {"prompt": ["a cat", "dogs"]}),
        (
            "flux_inpainting",
            {"prompt": ["a", "b c"], "image": [picture(), picture(1)], "mask_image": [mask()] * 2},
        ),
        ("controlnet_with_a_window", {"image": [picture(), picture(1)]}),
        ("two_controlnets", {"prompt": ["a cat", "dogs"]}),
        ("marigold", {"image": [picture(), picture(1)]}),
        ("dit", {"class_labels": [3, 5]}),
        ("kandinsky", {"image_embeds": torch.cat([embeddings(8), embeddings(8, number=2)])}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_entry_of_a_list_is_a_distribution(name, lists):
    stock, arguments = FAMILIES[name]()
    process, leaves, histories = forked_leaves(wrapped(name), arguments | lists, conditions=(0, 1), preview=False)
    singles = [arguments | {key: value[row : row + 1] for key, value in lists.items()} for row in (0, 1)]
    assert_leaves_are_stock_samples(stock, singles, leaves, histories)
    assert (process.num_conditions, process.replay.mode.mixes) == (2, True)


def family_table():
    lines = ["| Pipeline | Tested with | Output | Replay |", "| --- | --- | --- | --- |"]
    for name in FED:
        replay = forked(name)[0].replay
        how = "batched" if replay.mode.batching else "one sample at a time"
        if replay.mode.batching is Batching.LOCKSTEP:
            how += ", in lockstep"
        if replay.mode.resumption is Resumption.LOG:
            how += ", logged"
        if not replay.mode.overlaps:
            how += ", a new call each step"
        scheduler = type(replay.trace.scheduler).__name__.removesuffix("Scheduler")
        if "stochastic" in FAMILIES[name]()[1]:
            scheduler += ", `stochastic`"
        title = replay.call.name.removesuffix("Pipeline")
        lines.append(
            f"| {title} ({name.replace('_', ' ')}) | {scheduler} | `{next(iter(replay.trace.fields))}` | {how} |"
        )
    return "\n".join(lines)


def test_the_docs_list_every_family():
    assert family_table() in page_of("families").read_text()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replace_section("families", family_table())
