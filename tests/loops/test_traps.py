"""What cannot be split is run in a way that is right, or refused. Either way the reason is given."""

import copy
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from splitting_diffusers import Allocation, Loop, Tail, sample
from splitting_diffusers.basics.devices import random_state
from splitting_diffusers.loops.tuning import TUNING

from ..chains import seed
from ..tiny import built
from . import samplers
from .laws import GROUPS, has_split, largest_z, run, untouched
from .samplers import SIZE, Denoiser, ancestral, counted, multistep

SHORT = partial(ancestral, steps=3)
SPLITS = {"allocation": Allocation.uniform(2, 2)}


class Layered(Denoiser):
    def __init__(self):
        super().__init__()
        self.layer, self.dropout = built(nn.Linear, SIZE, SIZE), nn.Dropout(0.1)

    def forward(self, x, sigma):
        return super().forward(x, sigma) + self.dropout(self.layer(x)).tanh() / 10


class Mixing(Denoiser):
    def forward(self, x, sigma):
        return super().forward(x, sigma) + x.mean() / 100


class Remembering(Denoiser):
    earlier = None

    def forward(self, x, sigma):
        self.earlier = super().forward(x, sigma, earlier=self.earlier)
        return self.earlier


class Caching(Denoiser):
    """Only its first step fills the cache, as in DeepCache."""

    def forward(self, x, sigma):
        if sigma >= getattr(self, "highest", 0):
            self.highest, self._features = float(sigma), [x.tanh()]
        return super().forward(x, sigma) + self._features[0] / 10


class WithTable(Denoiser):
    """What it leaves behind does not depend on its input."""

    def forward(self, x, sigma):
        self.table = torch.arange(SIZE) / 100
        return super().forward(x, sigma) + self.table


def on_a_thread_at_times(net, count):
    with ThreadPoolExecutor(1) as pool:
        return SHORT(lambda x, sigma: net(x, sigma) + pool.submit(net, x, sigma).result(), count)


def forgetting(net, count):
    net.earlier = None
    return SHORT(net, count)


def tidying_up_afterwards(predictions, net, count):
    def denoise(x, sigma):
        predictions.append(net(x, sigma))
        return predictions[-1] * (1 + len(predictions) / 10)

    x = SHORT(denoise, count)
    predictions.clear()
    return x


def with_generators(net, count, seeds):
    generators = [seed(int(each)) for each in seeds(count)]
    return SHORT(net, count, draw=lambda x: torch.stack([torch.randn(SIZE, generator=each) for each in generators]))


def numpy_normal(x):
    return torch.from_numpy(np.random.randn(*x.shape)).float()


def seeding(set_seed, draw, net, count):
    set_seed(0)
    return SHORT(net, count, draw=draw)


def rejecting(net, count):
    kept = torch.empty(0, SIZE)
    while len(kept) < count:
        x = SHORT(net, count)
        kept = torch.cat([kept, x[x[:, 0] > 0]])
    return kept[:count]


def adaptive(net, count):
    x, sigma = 5 * torch.randn(count, SIZE), 5.0
    while sigma > 0.05:
        clean = net(x, sigma)
        factor = float(0.5 + 0.4 * torch.sigmoid((x - clean).norm() / sigma - 2))
        x, sigma = clean + factor * (x - clean), factor * sigma
    return x


def with_other_weights(net, count):
    net.layer.weight.data *= 2
    x = SHORT(net, count)
    net.layer.weight.data /= 2
    return x


def with_wrong_hint(net, count):
    Loop.hint(torch.zeros(count))
    return SHORT(net, count)


def global_state():
    return random_state(torch.device("cpu"))


def module_state(net):
    return [dict(vars(layer)) for layer in net.modules()]


@pytest.mark.parametrize(
    ("sampler", "make_net", "reason"),
    [
        (partial(samplers.posterior, misfit=torch.norm), Denoiser, "others in its batch"),
        (partial(samplers.posterior, misfit=lambda errors: errors.square().mean()), Denoiser, "on their number"),
        (lambda net, count: (x := SHORT(net, count)) / x.abs().max(), Denoiser, "max_batch_size=1"),
        (lambda net, count: SHORT(net, count, shift=torch.arange(count)[:, None] % 2), Denoiser, "go by the row"),
        (SHORT, Mixing, "what its `network` gives"),
        (partial(with_generators, seeds=range), Denoiser, "seeds its own noise"),
        (partial(multistep, make_noise=partial(samplers.brownian_tree, seed=1)), Denoiser, "seeds its own noise"),
        (partial(seeding, torch.manual_seed, torch.randn_like), Denoiser, "seeds its own noise"),
        (partial(seeding, np.random.seed, numpy_normal), Denoiser, "seeds its own noise"),
        (rejecting, Denoiser, "adaptive steps and rejection"),
        (adaptive, Denoiser, "adaptive steps and rejection"),
        (with_other_weights, Layered, "weights"),
        (lambda net, count: SHORT(Denoiser(), count), Denoiser, "never calls its `network`"),
        (lambda net, count: SHORT(net, 5), Denoiser, r"for count=1 it returned shape \(5, 4\)"),
        (lambda net, count: SHORT(lambda x, t: torch.vmap(net, (0, None))(x, t), count), Denoiser, "vmap"),
        (on_a_thread_at_times, Denoiser, "on another thread"),
        (lambda net, count: SHORT(copy.deepcopy(net), count), Denoiser, "copies its network"),
        (with_wrong_hint, Denoiser, "`Loop.hint` needs the samples' shape"),
    ],
)
def test_a_loop_without_one_law_or_one_cost_is_refused(sampler, make_net, reason, monkeypatch):
    monkeypatch.setattr("splitting_diffusers.loops.dry_runs.TUNING", replace(TUNING, patient_steps=30))
    net = make_net().eval()
    before = global_state(), module_state(net)
    with pytest.raises(ValueError, match=reason):
        run(sampler, 1000, net)
    assert (global_state(), module_state(net)) == before


@pytest.mark.parametrize(
    ("sampler", "make_net", "reason"),
    [
        (samplers.members_in_turn, Denoiser, "one after another"),
        (lambda net, count: SHORT(net, count, shift=torch.randn(SIZE)), Denoiser, "share that draw"),
        (partial(with_generators, seeds=lambda count: torch.randint(2**31, (count,))), Denoiser, "generators of its"),
        (partial(SHORT, draw=numpy_normal), Denoiser, "from elsewhere"),
        (lambda net, count: SHORT(net, count, shift=float(random.random() < 0.1)), Denoiser, "from elsewhere"),
        (SHORT, Layered, "training mode"),
        (partial(tidying_up_afterwards, []), Denoiser, "remembers its last call"),
        (forgetting, Remembering, "keeps a state"),
        (SHORT, Caching, "`network._features[0]`"),
        (partial(SHORT, draw=lambda x: torch.rand_like(x, dtype=torch.bfloat16).float()), Denoiser, "from elsewhere"),
    ],
)
def test_a_loop_that_cannot_be_batched_makes_each_sample_alone(sampler, make_net, reason):
    net, counts = make_net(), []

    def watched(net, count):
        counts.append(count)
        return sampler(net, count)

    before = global_state()
    samples, warned = run(watched, 40, net)
    assert global_state() == before
    assert reason in warned
    assert "`function(1)`" in warned
    assert counts[-len(samples) :] == [1] * len(samples)
    assert len(samples.values.unique(dim=0)) == len(samples) >= 8
    assert torch.equal(run(sampler, 40, net)[0].values, samples.values)


def test_a_table_that_a_network_makes_for_itself_is_no_state():
    samples, warned = run(SHORT, 200, WithTable(), **SPLITS)
    assert has_split(samples) and not warned


def test_interacting_rows_have_the_law_of_one_sample_if_that_is_asked_for():
    def normalised(net, count):
        x = SHORT(net, count)
        return x / x.norm()

    samples, warned = run(normalised, 150, max_batch_size=1, **SPLITS)
    assert (has_split(samples), warned) == (True, "")
    assert torch.allclose(samples.values.norm(dim=1), torch.tensor(1.0))


def test_a_generator_that_the_loop_seeds_gives_its_own_numbers():
    def with_constant(net, count):
        constant = torch.randn(SIZE, generator=seed(7))
        return torch.cat([SHORT(net, count, shift=constant), constant.expand(count, -1)], 1)

    samples, warned = run(with_constant, 200, **SPLITS)
    assert (has_split(samples), warned) == (True, "")
    assert (samples.values[:, SIZE:] == torch.randn(SIZE, generator=seed(7))).all()


def test_a_loop_that_cuts_its_batch_gets_no_more_than_one_part():
    def in_parts(net, count):
        return torch.cat([SHORT(net, len(part)) for part in torch.arange(count).split(100)])

    samples, warned = run(in_parts, 3000, num_groups=GROUPS, **SPLITS)
    assert (has_split(samples), warned) == (True, "")
    assert largest_z(samples, untouched(partial(in_parts, Denoiser()), 5000)) < 4.5


def test_a_loop_that_switches_its_networks_mode_is_split_and_leaves_it_as_it_was():
    def evaluating(net, count):
        was_training = net.training
        x = SHORT(net.eval(), count)
        net.train(was_training)
        return x

    net = Layered()
    before = module_state(net)
    samples, warned = run(evaluating, 200, net, **SPLITS)
    assert (has_split(samples), warned) == (True, "")
    assert module_state(net) == before
    # Its calls never take turns, which saves the row for trying that.
    assert torch.equal(samples.values, run(SHORT, 201, net.eval(), **SPLITS)[0].values)


def under_autocast(net, count):
    with torch.autocast("cpu"):
        return SHORT(net, count)


def with_vjp(net, count):
    return SHORT(lambda x, sigma: torch.func.vjp(lambda y: net(y, sigma), x)[0], count)


@pytest.mark.parametrize(
    "sampler",
    [
        torch.inference_mode()(SHORT),
        under_autocast,
        with_vjp,
        lambda net, count: SHORT(net, count).detach().numpy(),
        lambda net, count: list(SHORT(net, count)),
        partial(SHORT, draw=lambda x: x.new_empty(x.shape).normal_()),
        partial(SHORT, draw=lambda x: torch.normal(0.0, 1.0, x.shape)),
        partial(SHORT, draw=lambda x: torch.randn(size=x.shape, generator=torch.default_generator)),
    ],
)
def test_other_ways_to_write_a_loop_give_the_same_samples(sampler):
    net, options = Layered().eval(), {"split": False, "coupling": "antithetic"}
    expected, _ = run(SHORT, 80, net, **options)
    assert torch.allclose(run(sampler, 80, net, **options)[0].values, expected.values, atol=0.01)


def test_an_error_in_the_network_ends_every_call_and_leaves_all_as_it_was():
    class Failing(Denoiser):
        def forward(self, x, sigma):
            if len(x) > 3 and sigma < 1:
                raise KeyboardInterrupt
            return super().forward(x, sigma)

    net = Failing()
    before = global_state(), module_state(net)
    with pytest.raises(KeyboardInterrupt):
        run(partial(multistep, make_noise=samplers.brownian_tree), 300, net, max_batch_size=8)
    assert (global_state(), module_state(net)) == before


def test_a_loop_that_strays_only_in_a_real_run_is_stopped():
    def sometimes_longer(net, count):
        x = SHORT(net, count)
        return net(x, 0.01) if count > 20 else x

    with pytest.raises(ValueError, match="unlike in its dry runs, it uses its network more often"):
        run(sometimes_longer, 100)


def test_a_log_that_would_not_fit_is_not_kept(monkeypatch):
    path_bytes = 4 * SIZE * (9 + 8)
    net = Denoiser()

    def with_room_for(paths):
        monkeypatch.setattr("splitting_diffusers.loops.process.TUNING", replace(TUNING, log_bytes=paths * path_bytes))
        with counted(net) as rows:
            return *run(ancestral, 1600, net, **SPLITS), max(rows)

    samples, warned, most_rows = with_room_for(32)
    assert (has_split(samples), warned) == (True, "")
    assert most_rows <= 40
    samples, warned, _ = with_room_for(15)
    assert not has_split(samples)
    assert "for the log of each path" in warned
    with pytest.raises(ValueError, match="`focus` must keep"):
        run(ancestral, 1600, focus=Tail(lambda x: x[:, 0], above=1.0))


def test_the_work_grows_linearly_with_the_steps():
    def passes(steps):
        drawn = []
        run(
            partial(ancestral, steps=steps, draw=lambda x: drawn.append(1) or torch.randn_like(x)), 16 * steps, **SPLITS
        )
        return len(drawn) / steps

    assert passes(80) <= passes(20) < 12


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ((3, Denoiser()), TypeError, "must be callable"),
        ((lambda count: None, len), TypeError, "`network` must be the nn.Module"),
        ((lambda count: None, Denoiser(), None, 5), TypeError, r"function\(count, steps=...\)"),
        ((lambda count: None, Denoiser(), {"shift": torch.ones(2)}), TypeError, r"function\(count, shift=...\)"),
        ((lambda count, steps: None, Denoiser(), None, 0), ValueError, "`steps`"),
    ],
)
def test_bad_arguments_are_named(arguments, error, text):
    with pytest.raises(error, match=text):
        Loop(*arguments)


def test_the_smallest_budget_that_is_named_works_and_a_tiny_one_is_not_passed():
    net = Denoiser()
    loop = Loop(partial(ancestral, net), net)
    with pytest.raises(ValueError, match="smallest that works is 17"):
        sample(loop, 16)
    assert run(ancestral, 17)[0].nfe == 17
    with counted(net) as rows, pytest.raises(ValueError, match="budget is too small"):
        sample(loop, 3)
    assert sum(rows) <= 3
