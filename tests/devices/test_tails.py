"""Focused runs, and the statistics of their results, on the second device."""

import pytest
import torch
from torch import nn

from splitting_diffusers import SDE, SplittingPipeline, Tail, WeightedSamples, plots, sample
from splitting_diffusers.metrics import MMD, QueryKS

from ..chains import ou, seed
from ..families import FAMILIES
from .emulator import GPU, counting


def total():
    score = nn.Linear(2, 1, bias=False)
    nn.init.ones_(score.weight)
    return score


@pytest.mark.parametrize("where", ["cpu", GPU])
def test_a_score_module_on_either_device_gives_the_cpus_answer(where, mps, tmp_path):
    def run(device, score, **options):
        process = ou(12, shape=(2,), device=device)
        return sample(process, 12_000, focus=Tail(score, quantile=0.9999), generator=seed(0), **options)

    expected, score = run("cpu", total()).quantile(0.9999, total()), total().to(where)
    for _ in ("run", "resume"):
        found = run(GPU, score, output_dir=tmp_path)
        assert found.values.is_cpu and abs(float(found.quantile(0.9999, score)) - float(expected)) < 5 * expected.stderr


@pytest.mark.filterwarnings("ignore:.*tail")
@pytest.mark.parametrize(("strike", "part"), [(3, "stretched"), (-20, "stratified")])
def test_a_start_moves_with_a_gauge_or_with_strata_on_the_device(strike, part):
    process = SDE(0.0, 0.1, lambda z: z, (2,), 1.0, 12, device=GPU)
    score = total().to(GPU)
    tail = Tail(lambda x: (score(x.to(GPU)) - strike).relu(), above=5 - strike)
    found = sample(process, 12_000, focus=tail, generator=seed(0))
    low, high = found.probability(lambda x: x.sum(1) > 5).interval(0.99)
    assert "moves" in found.explanation and part in found.explanation
    assert low < 2.17e-4 < high


def test_the_host_waits_at_the_checks_and_not_at_every_step():
    def syncs(steps):
        with counting() as tally:
            sample(ou(steps, shape=(2,), device=GPU), 200 * steps, focus=Tail(total().to(GPU), quantile=0.99, checks=2))
        return tally.syncs.total()

    assert syncs(96) < syncs(32) + 17


@pytest.mark.filterwarnings("ignore:.*(tail|pilot)")
def test_a_wrapped_pipeline_in_half_precision(mps):
    stock, arguments = FAMILIES["sdxl"].__wrapped__()
    pipe, tail = (
        SplittingPipeline.from_pipe(stock.to(GPU, torch.float16)),
        Tail(lambda x: x.mean((1, 2, 3)), quantile=0.9),
    )
    budget = 40 * pipe.dry_run(**arguments).path_cost
    out = pipe(budget=budget, focus=tail, generator=seed(0), **arguments)
    assert out.nfe <= budget and len(out.images) == len(out.weights) and float(out.weights.sum()) == pytest.approx(1)


def test_statistics_take_their_arguments_from_the_device(mps):
    values, weights = torch.randn(40, 2, generator=seed(0)), torch.rand(40, generator=seed(1))

    def numbers(device):
        samples = WeightedSamples(values.to(device), weights.to(device), groups=torch.arange(40, device=device) // 2)
        levels = torch.tensor([0.25, 0.5], device=device)
        estimates = samples.cdf(levels), samples.expected_shortfall(levels), samples.given(lambda x: x[:, 0] > 0).mean()
        plots.exceedance(samples, total().to(device))
        distances = [metric(values.to(device))(samples) for metric in (QueryKS, MMD)]
        return [estimate.interval() for estimate in estimates], distances

    expected = numbers("cpu")
    torch.testing.assert_close(numbers(GPU), expected)
    with torch.device(GPU):
        found = numbers(GPU)
    torch.testing.assert_close(found, expected)
