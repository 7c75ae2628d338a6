"""The runner serves any strategy: one that learns as it goes, and one that is asked for more."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from splitting_diffusers import Tail, WeightedSamples
from splitting_diffusers.particles.engine import grow
from splitting_diffusers.particles.plan import Grouping, LikeTrees, Phase, Plan, Tree
from splitting_diffusers.particles.strategy import Leaves, Round, Simulated, Summary
from splitting_diffusers.process.checked import CheckedProcess
from splitting_diffusers.run.api import start_run
from splitting_diffusers.run.options import Request
from splitting_diffusers.run.runner import Run
from splitting_diffusers.splitting.trees import choose_trees
from splitting_diffusers.splitting.tuning import TUNING

from ..chains import Walk, seed
from ..rare.models import first


class Learning:
    """Three rounds of whole paths, of which the first two are learned from."""

    amount = expected_nfe = 3 * 8 * 8
    expected_leaves = 3 * 8

    def __init__(self, checked):
        self.checked, self.learned = checked, []

    def rounds(self, runner, amount):
        plan = Plan((LikeTrees(Tree(), 8, 1.0),), Phase.TREES, "independent", Grouping(2, 64))

        def simulate(wave):
            values = runner.keep(grow(self.checked, plan, wave, runner.seed, runner.spend)).split(4)
            return [Simulated(Leaves(own, np.ones(4), np.arange(4), 32.0, 32), own + 1) for own in values]

        for learn in (self.learned.extend, self.learned.extend, None):
            yield Round(plan, plan.groups(), simulate, lambda group: len(self.learned), learn)

    def digest(self):
        return "learning"

    def summary(self):
        return Summary("three rounds")

    def diagnose(self, records):
        return None


def test_a_new_strategy_learns_from_earlier_groups_and_resumes(tmp_path):
    def run():
        strategy = Learning(checked := CheckedProcess(walk := Walk()))
        samples = Run(checked, Request.of(192, {"output_dir": tmp_path}), strategy, keep=True).collect(None)
        assert torch.equal(torch.cat([record.content for record in strategy.learned]), samples.values[:16] + 1)
        return samples, walk.spent

    whole, spent = run()
    assert whole.nfe == spent == 192 and len(whole.values.unique()) == 24 and whole.explanation == "three rounds"
    sorted(tmp_path.glob("group-*"))[2].unlink()
    resumed, spent = run()
    assert spent == 32 and torch.equal(resumed.values, whole.values)


@pytest.mark.parametrize("options", [{}, {"focus": Tail(first, above=40.0)}], ids=["trees", "ensemble"])
def test_any_strategy_gives_more_groups_without_a_second_pilot(options, tmp_path):
    def run():
        request = Request.of(4_000, options | {"output_dir": tmp_path, "generator": seed(0)})
        run = start_run(CheckedProcess(walk := Walk()), request, keep=False)
        early = list(run.groups(lambda nfe: None))
        late = list(run.groups(lambda nfe: None, run.strategy.amount + 8_000))
        assert all(group.phase != Phase.PILOT for group in late)
        return WeightedSamples.merge(group.samples for group in early + late), walk.spent

    samples, spent = run()
    assert 11_000 < samples.nfe == spent <= 12_000 and len(samples.values.unique()) == len(samples)
    low, high = samples.variance().interval(0.99)
    assert low < 204.01 < high
    again, spent = run()
    assert spent == 0 and torch.equal(again.values, samples.values)


def test_the_constants_of_the_trees_can_be_varied():
    checked, request = CheckedProcess(Walk()), Request.of(8 * 150, {})
    assert choose_trees(checked, request).splits.pilot is None
    assert choose_trees(checked, request, replace(TUNING, paths_for_pilot=100)).splits.pilot is not None
