"""A user's own network, and many conditions in one batch."""

import warnings
from types import SimpleNamespace

import diffusers
import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from splitting_diffusers import Allocation, Denoising, Ensembles, fit, sample, stream

from ..chains import seed

CHECK_NFE = 21
SCHEDULER = diffusers.DDPMScheduler(clip_sample=False, timestep_spacing="trailing")
TREE = Allocation.uniform(1.5, 2)
STEPS = 6


class Gaussian:
    """The exact noise prediction for N(centre, 0.25). It notes the rows of each call."""

    def __init__(self, gain=1.0):
        self.rows, self.gain = [], gain

    def __call__(self, x, t, centre=0.0):
        self.rows.append(len(x))
        signal = SCHEDULER.alphas_cumprod[int(t)]
        return self.gain * (1 - signal).sqrt() * (x - signal.sqrt() * centre) / (0.25 * signal + 1 - signal)


def centres(count, width=2):
    return 10 * torch.arange(float(count))[:, None].expand(-1, width)


def conditional(network, count, **options):
    return Denoising(network, SCHEDULER, (2,), STEPS, {"centre": centres(count)}, **options)


def stock_loop(count):
    scheduler, generator = diffusers.DDPMScheduler.from_config(SCHEDULER.config), seed(1)
    scheduler.set_timesteps(STEPS)
    x = torch.randn(count, 1, generator=generator)
    for t in scheduler.timesteps:
        x = scheduler.step(Gaussian()(x, t), t, x, generator=generator).prev_sample
    return x[:, 0]


@pytest.mark.parametrize("shape", [(), (3,), (2, 5), (2, 1, 2, 2)])
def test_samples_of_any_shape_have_the_law_of_a_plain_loop(shape):
    network = Gaussian()
    samples = sample(Denoising(network, SCHEDULER, shape, STEPS), 2000 * STEPS, split=False, generator=seed(0))
    assert (samples.values.shape, samples.nfe) == ((2000, *shape), sum(network.rows) - samples.check_nfe)
    first = samples.values.reshape(2000, -1)[:, -1]
    assert stats.ks_2samp(first, stock_loop(20_000)).pvalue > 1e-3
    assert stats.ks_2samp(1.3 * first, stock_loop(20_000)).pvalue < 1e-3


def test_conditions_share_full_batches_and_each_keeps_its_own_law():
    network = Gaussian()
    forecasts = sample(conditional(network, 300, max_batch_size=512), 300 * 16 * STEPS, generator=seed(0))
    assert isinstance(forecasts, Ensembles)
    assert [part.condition for part in forecasts] == list(range(300))
    assert 0.95 * 300 * 16 * STEPS <= forecasts.nfe == sum(network.rows) - forecasts.check_nfe <= 300 * 16 * STEPS
    assert all(part.nfe <= 16 * STEPS for part in forecasts)
    assert len(network.rows) <= 2 * forecasts.nfe / 512 + STEPS + forecasts.check_nfe
    # A few steps pull the mean a little towards zero.
    assert torch.allclose(forecasts.mean().value, centres(300).double(), atol=0.5, rtol=1e-3)


def test_noise_is_coupled_within_a_condition_only():
    process = Denoising(Gaussian(), SCHEDULER, (1,), STEPS, {"centre": torch.zeros(2000, 1)})
    options = {"split": False, "coupling": "antithetic", "num_groups": 1, "generator": seed(0)}
    leaves = torch.stack([part.values[:, 0] for part in sample(process, 2000 * 2 * STEPS, **options)])
    assert np.corrcoef(leaves[:, 0], leaves[:, 1])[0, 1] < -0.99
    assert abs(np.corrcoef(leaves[:-1, 1], leaves[1:, 0])[0, 1]) < 0.08


def test_one_row_of_conditions_still_gives_a_list():
    assert len(sample(conditional(Gaussian(), 1), 16 * STEPS, allocation=TREE)) == 1


@pytest.mark.parametrize("options", [{}, {"allocation": TREE, "num_groups": 2}], ids=["defaults", "two groups"])
def test_a_stream_gives_one_whole_condition_at_a_time(options):
    network, options = Gaussian(), {"budget": 200 * 16 * STEPS, **options}
    parts = stream(conditional(network, 200, max_batch_size=64), generator=seed(0), **options)
    first = next(parts)
    assert sum(network.rows) < options["budget"] / 4
    whole = sample(conditional(Gaussian(), 200, max_batch_size=64), generator=seed(0), **options)
    for streamed, kept in zip([first, *parts], whole, strict=True):
        assert streamed.condition == kept.condition
        assert torch.equal(streamed.values, kept.values)


def test_one_fit_serves_all_conditions_and_can_be_saved(tmp_path):
    network = Gaussian()
    allocation = fit(conditional(network, 500), 100 * STEPS, objective="mmd", generator=seed(0))
    assert sum(network.rows) - CHECK_NFE == allocation.settings["pilot_nfe"] <= 100 * STEPS
    allocation.save_pretrained(tmp_path)
    forecasts = sample(conditional(network, 3), 3 * 64 * STEPS, allocation=Allocation.from_pretrained(tmp_path))
    assert forecasts.allocation == allocation
    assert len(forecasts[0]) > 64


def test_many_conditions_resume_but_not_with_other_rows_or_another_network(tmp_path):
    call = {"budget": 40 * 16 * STEPS, "output_dir": tmp_path}
    whole, network = sample(conditional(Gaussian(), 40), **call), Gaussian()
    for path in (tmp_path / "7").glob("group-trees-*"):
        path.unlink()
    resumed = sample(conditional(network, 40), **call)
    assert all(torch.allclose(a.values, b.values) for a, b in zip(whole, resumed, strict=True))
    assert 0 < sum(network.rows) - resumed.check_nfe <= 16 * STEPS + 3
    with pytest.raises(ValueError, match=r"other settings \(network"):
        sample(conditional(Gaussian(gain=1.01), 40), **call)
    moved = centres(40).clone()
    moved[33, 1] += 1e-3
    with pytest.raises(ValueError, match=r"other settings \(conditions"):
        sample(Denoising(Gaussian(), SCHEDULER, (2,), STEPS, {"centre": moved}), **call)
    with pytest.raises(ValueError, match=r"other settings \(distributions"):
        sample(Denoising(Gaussian(), SCHEDULER, (2,), STEPS), **call)


def test_a_network_may_work_in_place_reuse_a_buffer_or_return_an_object():
    buffer = torch.zeros(5, 2)

    def careless(x, t, centre):
        buffer[: len(x)] = Gaussian()(x, t, centre)
        x.zero_(), t.zero_(), centre.zero_()
        return SimpleNamespace(sample=buffer[: len(x)])

    options = {"budget": 3 * 12 * STEPS, "allocation": TREE}
    runs = [sample(conditional(f, 3, max_batch_size=5), generator=seed(0), **options) for f in (careless, Gaussian())]
    assert all(torch.equal(a.values, b.values) for a, b in zip(*runs, strict=True))


def test_a_module_sets_the_dtype_and_is_told_about_training_mode():
    class Network(nn.Sequential):
        def forward(self, x, t):
            return super().forward(x)

    network = Network(nn.Linear(2, 2), nn.Dropout()).double()
    with pytest.warns(UserWarning, match=r"Dropout is in training mode.*eval"):
        Denoising(network, SCHEDULER, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        values = sample(Denoising(network.eval(), SCHEDULER, 2, STEPS), batch_size=3).values
    assert (values.dtype, values.requires_grad) == (torch.float64, False)


def test_a_deterministic_scheduler_splits_once_it_is_made_stochastic():
    scheduler, call = diffusers.DDIMScheduler.from_config(SCHEDULER.config), {"budget": 64 * STEPS, "allocation": TREE}
    assert len(sample(Denoising(Gaussian(), scheduler, 2, STEPS), **call)) == 64
    for options in ({"stochastic": True}, {"eta": 1.0}):
        assert len(sample(Denoising(Gaussian(), scheduler, 2, STEPS, **options), **call).values.unique(dim=0)) > 64


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"conditions": {"a": torch.zeros(3, 2), "b": torch.zeros(4)}}, "unequal lengths.*'a' has 3, 'b' has 4"),
        ({"conditions": {"a": [torch.zeros(2), torch.zeros(3)]}}, "rows have equal length"),
        ({"conditions": {"a": torch.zeros(0, 2)}}, "one row for each condition"),
        ({"conditions": torch.zeros(3, 2)}, "must map the network's keywords"),
        ({"conditions": {"centre": centres(200)}}, "one whole path for each of 200 conditions.*works is 1200"),
        ({"network": lambda x, t: x[:, :1]}, r"`network` must return a tensor of shape \(\d+, 2\)"),
        ({"network": lambda x, t: x[:1]}, "`network` must return"),
        ({"network": lambda x, t: x.repeat(1, 2)}, "`network` must return"),
        ({"network": lambda x, t: (x,)}, "got a tuple"),
        ({"network": "unet"}, "`network` must be callable"),
        ({"scheduler": object()}, "not supported"),
        ({"shape": (0,)}, "`shape`"),
        ({"etta": 1.0}, "Did you mean 'eta'"),
    ],
)
def test_mistakes_are_named_before_any_long_work(change, message):
    network = Gaussian()
    arguments = {"network": network, "scheduler": SCHEDULER, "shape": (2,), "num_inference_steps": STEPS} | change
    with pytest.raises((ValueError, TypeError), match=message):
        sample(Denoising(**arguments), 1000)
    assert not network.rows


def test_large_clones_that_share_their_memory_are_previewed_and_finished_as_copies_are(monkeypatch):
    def seen():
        process = Denoising(lambda x, t: 0.1 * x, diffusers.DDPMScheduler(timestep_spacing="trailing"), (2, 3), 4)
        state = process.start(3, lambda like: torch.randn(like.shape, generator=seed(0)))
        state = process.fork(process.fork(state, torch.tensor([2, 0, 0, 1])), torch.tensor([3, 1, 0, 0, 2]))
        return state.parents is not None, process.preview(state), process.finish(state)

    _, *expected = seen()
    monkeypatch.setattr("splitting_diffusers.basics.memory._LEAST_BYTES", 1)
    is_shared, *found = seen()
    assert is_shared and all(map(torch.equal, found, expected))
