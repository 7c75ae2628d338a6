"""How often 95% intervals hold the truth. The trials in benchmarks/ measure many more cases."""

import math
from dataclasses import replace

import pytest
import torch
from scipy import stats

from splitting_diffusers import SDE, Allocation, Ensembles, WeightedSamples
from splitting_diffusers.particles.couplings import COUPLINGS
from splitting_diffusers.particles.engine import grow
from splitting_diffusers.particles.plan import Grouping
from splitting_diffusers.process.checked import CheckedProcess
from splitting_diffusers.samples.provenance import Provenance, stream_origin
from splitting_diffusers.samples.weighted import with_provenance, with_values
from splitting_diffusers.splitting.planning import plan_for_budget

from ..chains import ou

OU, DEVIATION = ou(4, shape=(2,), rate=1.0), math.sqrt(0.75**8 + sum(0.75 ** (2 * k) for k in range(4)) / 4)
TREE = Allocation.uniform(1.6, 3)


def runs(process, deviation, count, paths, groups, coupling, allocation=None):
    """`count` runs of a standard normal coordinate. They grow as one wave, which is much quicker than a call each."""
    checked = CheckedProcess(process)
    plan = plan_for_budget(allocation, checked, paths * checked.path_cost, coupling, Grouping(groups, 2**16))
    own = list(plan.groups())
    wave = [replace(group, index=index) for index, group in enumerate(own * count)]
    ends = process.finish(grow(checked, plan, wave, 0, lambda cost: None))[:, 0] / deviation
    trees = [kind for group in own for kind in group.kinds for _ in range(kind.roots)]
    roots = torch.repeat_interleave(torch.tensor([kind.tree.leaves for kind in trees]))
    weights = torch.tensor([kind.leaf_mass for kind in trees])[roots]
    labels = torch.repeat_interleave(torch.tensor([group.leaves for group in own]))
    first = WeightedSamples(roots, weights, groups=roots if groups == 1 or coupling == "independent" else labels)
    first = with_provenance(first, Provenance(stream_origin(0, 0, 0), 1.0, groups == 1, roots))
    return Ensembles(with_values(first, values) for values in ends.chunk(count))


def covered(estimate, truth):
    low, high = estimate.interval(0.95)
    return float(((low <= truth) & (truth <= high)).double().mean())


def laws(u):
    """From a standard normal variable: itself, a log-normal, its size, a whole number and a coin."""
    u = u.double()
    return torch.stack([u, (u / 2).exp(), u.abs(), (1.5 * u + 0.3).round(), (u > 1).double()], dim=1)


def coverage(normal):
    """For each statistic, the share of runs that cover it, for each law and level."""
    levels, count = (0.1, 0.5, 0.9, 0.99, 0.9999), 10**6
    samples = normal.map(laws)
    exact = laws(torch.special.ndtri((torch.arange(count).double() + 0.5) / count)).sort(0).values
    ranks = [round(level * count) for level in levels]
    edges = exact[ranks]
    tails = torch.stack([(exact[rank:] if 2 * rank >= count else exact[:rank]).mean(0) for rank in ranks])
    checks = {
        "mean": (samples.mean(), exact.mean(0)),
        "variance": (samples.variance(), exact.var(0)),
        "probability": (samples.probability(lambda x: x[:, None] <= edges), (exact[:, None] <= edges).double().mean(0)),
        "quantile": (samples.quantile(levels), edges),
        "shortfall": (samples.expected_shortfall(levels), tails),
    }
    shares = {}
    for name, (estimate, truth) in checks.items():
        low, high = estimate.interval()
        shares[name] = ((low <= truth + 2e-6) & (truth - 2e-6 <= high)).double().mean(0).flatten().tolist()
    return shares


def central(samples):
    return [
        covered(samples.mean(lambda x: (x / 2).exp()), math.exp(1 / 8)),
        covered(samples.probability(lambda x: x > 0.5), stats.norm.sf(0.5)),
        covered(samples.quantile(0.5), 0.0),
    ]


@pytest.mark.parametrize(("coupling", "groups"), [*((name, 4) for name in COUPLINGS), ("sorted", 8)])
def test_intervals_cover_at_their_level(coupling, groups):
    samples = runs(OU, DEVIATION, 1000, 300, groups, coupling, TREE)
    assert all(0.92 <= share <= 0.99 for share in central(samples)), central(samples)
    if coupling == "independent":
        leaves_as_independent = Ensembles(WeightedSamples(each.values, each.weights) for each in samples)
        assert max(central(leaves_as_independent)) < 0.92


def test_levels_out_to_those_that_no_leaf_reaches():
    samples = runs(OU, DEVIATION, 400, 200, 4, "sorted", TREE)
    for level in (0.99, 0.999, 0.9999):
        edge = stats.norm.ppf(level)
        beyond = samples.probability(lambda x, edge=edge: x > edge)
        assert covered(beyond, 1 - level) >= 0.92
        assert covered(samples.quantile(level), edge) >= 0.92
        assert covered(samples.expected_shortfall(level), stats.norm.pdf(edge) / (1 - level)) >= 0.92
    symmetric = (beyond.value - 1e-4).abs() <= 3.2 * (beyond.value / 200).sqrt()
    assert symmetric.double().mean() < 0.5


def test_stratified_groups_that_agree_exactly():
    process = SDE(lambda t, x: -x, lambda t, x: 0.0, lambda z: z, shape=(5,), t1=1.0, num_steps=2)
    samples = runs(process, 0.25, 400, 256, 4, "sorted")
    assert covered(samples.cdf(0.3), stats.norm.cdf(0.3)) >= 0.92
    assert covered(samples.quantile(0.5), 0.0) >= 0.92
    assert covered(samples.mean(torch.floor), -0.5) >= 0.92


@pytest.mark.parametrize("coupling", ["balanced", "array-rqmc"])
def test_sixteen_paths_in_one_coupled_group(coupling):
    shares = coverage(runs(OU, DEVIATION, 400, 16, 1, coupling))
    assert min(map(min, shares.values())) >= 0.9, shares
