"""`stochastic=` says whose law it samples, and `estimate` runs only samplers that the user's network can take."""

import json
import warnings
from contextlib import ExitStack
from functools import partial

import diffusers
import pytest
import torch

from splitting_diffusers import Denoising, SplittingPipeline, estimate, sample
from splitting_diffusers.diffusion.pipelines.routing import family_of_call, prepare

from .. import tiny
from ..chains import seed
from ..families import FAMILIES
from .test_families import wrapped

DDIM = diffusers.DDIMScheduler(clip_sample=False, timestep_spacing="trailing")
GUIDED = "Under guidance, `stochastic` samples another law"
UNSEEN = "Whether `network` is guided cannot be seen"


def exact(deviation):
    def noise(x, t):
        kept = DDIM.alphas_cumprod[t]
        return (1 - kept).sqrt() * x / (kept * deviation**2 + 1 - kept)

    return noise


@pytest.fixture(autouse=True)
def no_other_warning_of_the_twin():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", GUIDED)
        warnings.filterwarnings("ignore", UNSEEN)
        yield


def test_under_guidance_no_step_count_gives_the_twin_the_same_law():
    def guided(x, t):
        return exact(1.0)(x, t) + 7.5 * (exact(0.5)(x, t) - exact(1.0)(x, t))

    def spread(network, stochastic):
        process = Denoising(network, DDIM, (), 250, stochastic=stochastic)
        return float(sample(process, batch_size=2000, generator=seed(0)).values.std())

    assert spread(guided, 1.0) > 20 * spread(guided, False)
    assert spread(guided, True) > 5 * spread(guided, False)
    assert spread(exact(0.5), True) == pytest.approx(spread(exact(0.5), False), rel=0.06)


@pytest.mark.parametrize("amount", [{}, {"budget": 16}], ids=["plain", "budget"])
@pytest.mark.parametrize(
    ("name", "change", "is_guided"),
    [
        ("sdxl", {}, True),
        ("sdxl", {"guidance_scale": 1.0}, False),
        ("flux", {}, True),  # It was distilled to imitate guidance.
        ("qwen_image", {}, False),
        ("marigold", {"ensemble_size": 2}, False),
    ],
)
def test_a_guided_call_warns_and_each_says_whose_law_it_holds(name, change, is_guided, amount):
    call = FAMILIES[name]()[1] | {"num_inference_steps": 2, "max_batch_size": (amount and 1) or None} | change | amount
    if is_guided:
        with pytest.warns(UserWarning, match=GUIDED):
            out = wrapped(name)(**call)
    else:
        out = wrapped(name)(**call)
    assert "Law: that of the random twin of" in out.explanation
    assert ("at strength 0.5. Under guidance" in out.explanation) == is_guided


def test_the_same_in_our_own_loop_and_for_a_users_network(tmp_path):
    pipe = tiny.quiet(SplittingPipeline(**tiny.stable_diffusion(tmp_path, DDIM).components))
    call = {"prompt": "a", "num_inference_steps": 2, "stochastic": True}
    with pytest.warns(UserWarning, match=GUIDED):
        assert "Under guidance" in pipe(**call).explanation
    assert pipe(eta=1.0, **call).explanation is None
    unet = tiny.tiny_unet()

    def guided(x, t):
        return torch.lerp(*unet(torch.cat([x, x]), t).sample.chunk(2), 3.0)

    with pytest.warns(UserWarning, match=GUIDED):
        assert "Under guidance" in sample(Denoising(guided, DDIM, (3, 4, 4), 2, stochastic=True), 8).explanation
    assert "Without guidance" in sample(Denoising(unet, DDIM, (3, 4, 4), 2, stochastic=True), 8).explanation
    answer = estimate(Denoising(exact(1.0), DDIM, (), 4, stochastic=0.3), tolerance=0.5, generator=seed(0))
    assert "DDIMScheduler, at strength 0.3" in answer.explanation


class Net(torch.nn.Linear):
    def __init__(self, **config):
        super().__init__(2, 2)
        self.config = config

    def forward(self, x, t):
        return super().forward(x)


class Wrapper(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.net, self.function = Net(), function

    def forward(self, x, t):
        return self.function(self.net, x, t)


def by_gradient(net, x, t):
    with torch.enable_grad():
        noise = net(x.requires_grad_(), t)
        return noise.detach() + torch.autograd.grad(noise.square().sum(), x)[0]


def twice(net, x, t):
    return torch.lerp(net(x, t), net(-x, t), 3.0)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: Net(), None),
        (lambda: partial(lambda net, x, t: 2 * net(x, t), Net()), None),
        (lambda: Wrapper(lambda net, x, t: net(x, t)), None),
        (lambda: partial(twice, Net()), GUIDED),
        (lambda: Wrapper(twice), GUIDED),
        (lambda: partial(lambda net, x, t: twice(net, x, t) if t > 900 else net(x, t), Net()), GUIDED),
        (lambda: Net(guidance_embeds=True), GUIDED),
        (lambda: partial(lambda good, bad, x, t: torch.lerp(bad(x, t), good(x, t), 2.0), Net(), Net()), UNSEEN),
        (lambda: partial(by_gradient, Net()), UNSEEN),
        (lambda: Wrapper(by_gradient), UNSEEN),
        (lambda: partial(twice, exact(1.0)), UNSEEN),
    ],
)
def test_denoising_sees_guidance_or_says_that_it_cannot(make, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sample(Denoising(make(), DDIM, 2, 4), 16, split=False)
        law = sample(Denoising(make(), DDIM, 2, 4, stochastic=True), 16).explanation
    assert [str(each.message)[: len(expected or "")] for each in caught] == ([expected] if expected else [])
    assert ("Under guidance" in law, "could not be seen" in law) == (expected == GUIDED, expected == UNSEEN)


def test_a_deterministic_scheduler_in_denoising_warns_only_where_splits_are_wanted():
    process = Denoising(exact(1.0), DDIM, (), 4)
    with pytest.warns(UserWarning, match="DDIMScheduler adds no noise.*stochastic=True"):
        sample(process, 40)
    warnings.simplefilter("error", UserWarning)
    assert "Law" not in sample(process, 40, split=False).explanation


@pytest.mark.parametrize("is_pipeline", [False, True])
def test_a_stored_run_keeps_its_twin(is_pipeline, tmp_path):
    """A release stored for True what is stored for 1.0 today."""

    def run(stochastic, folder):
        call = {"budget": 32, "output_dir": tmp_path / folder, "num_groups": 2}
        if is_pipeline:
            return wrapped("marigold")(**FAMILIES["marigold"]()[1] | {"stochastic": stochastic}, **call).samples
        return sample(Denoising(exact(1.0), DDIM, (), 4, stochastic=stochastic), **call)

    whole = run(1.0, "old")
    next((tmp_path / "old").glob("group-*")).unlink()
    resumed = run(True, "old")
    assert torch.allclose(resumed.values, whole.values, atol=1e-5)
    assert "at strength 1." in resumed.explanation
    run(True, "new")
    with pytest.raises(ValueError, match="other settings"):
        run(1.0, "new")


def test_a_stored_twin_that_replaced_stochastic_sampling_still_does(tmp_path):
    def run(**config):
        flow = diffusers.FlowMatchEulerDiscreteScheduler(**config)
        return sample(Denoising(lambda x, t: x, flow, (), 4, stochastic=1.0), 32, output_dir=tmp_path)

    whole = run()
    assert not json.loads((tmp_path / "run.json").read_text())["settings"]["scheduler_config"]["stochastic_sampling"]
    next(tmp_path.glob("group-*")).unlink()
    assert torch.equal(run(stochastic_sampling=True).values, whole.values)


@pytest.mark.parametrize("name", ["EulerAncestralDiscrete", "EulerDiscrete", "HeunDiscrete", "DDPM", "DDIM", "PNDM"])
def test_the_second_order_solver_gives_timesteps_of_the_users_dtype(name):
    scheduler = getattr(diffusers, f"{name}Scheduler")(timestep_spacing="trailing")
    seen = []
    process = Denoising(lambda x, t: seen.append((t.dtype, t.shape)) or x, scheduler, (1, 2), 8)
    solver = process.step_family().quick(4)
    for each in (process, solver):
        sample(each, batch_size=2)
    assert len(set(seen)) == 1
    assert solver.identity()["scheduler"] == "DPMSolverMultistepScheduler"


def test_a_count_that_leaves_no_step_is_refused_and_an_ensemble_has_its_members_steps():
    def family(name, keywords):
        route = prepare(wrapped(name), keywords, "samples").route
        routes.enter_context(route.closing())
        return family_of_call(wrapped(name), keywords, route, routes)

    call = FAMILIES["image_to_image"]()[1] | {"strength": 0.3, "num_inference_steps": 12}
    with ExitStack() as routes:
        with pytest.raises(ValueError, match="cannot run with 3 steps"):
            family("image_to_image", call).own(3)
        assert family("marigold", {"image": call["image"], "ensemble_size": 3}).steps == 4
