"""`focus=` as a user meets it: the budget, the result, files, and what is said when things go wrong."""

import io
import shutil

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from splitting_diffusers import (
    SDE,
    Allocation,
    Ensembles,
    SplittingPipeline,
    Tail,
    WeightedSamples,
    plots,
    sample,
    stream,
)
from splitting_diffusers.rare.tail import diagnose
from splitting_diffusers.samples.provenance import Provenance, stream_origin
from splitting_diffusers.samples.weighted import with_provenance

from ..chains import Walk, ou, ou_deviation, seed
from ..families import FAMILIES
from ..tiny import batch_sizes
from .models import Decided, Repeated, first, gaussian_denoising, level_for

LEVEL = level_for(1e-5) * ou_deviation(16)
TAIL = Tail(first, above=LEVEL)


def holds(estimate, truth):
    low, high = estimate.interval(0.99)
    return bool(((low <= truth) & (truth <= high)).all())


@pytest.fixture(scope="module")
def samples():
    return sample(ou(16), 32_000, focus=TAIL, generator=seed(0))


def test_the_result_is_the_whole_law(samples):
    edge = LEVEL / ou_deviation(16)
    assert holds(odds := samples.probability(lambda x: x > LEVEL), 1e-5) and odds.effective_size > 1e6
    assert float(samples.quantile(1 - 1e-5)) == pytest.approx(LEVEL, rel=0.025)
    assert holds(samples.expected_shortfall(1 - 1e-5), ou_deviation(16) * stats.norm.pdf(edge) / 1e-5)
    assert holds(samples.mean(), 0) and holds(samples.variance(), ou_deviation(16) ** 2)
    assert holds(samples.cdf(0.2), stats.norm.cdf(0.2 / ou_deviation(16)))


def test_given_returns_the_events_own_samples(samples):
    event = samples.given(lambda x: x > LEVEL)
    assert len(event) > 50 and event.values.min() > LEVEL and float(event.weights.sum()) == pytest.approx(1)
    assert 4 <= event.num_roots < len(event) and f"{event.num_roots} " in repr(event)
    assert f"{len(event)} samples from {event.num_roots} roots" in samples.explanation
    assert holds(event.mean(), ou_deviation(16) * stats.norm.pdf(level_for(1e-5)) / 1e-5)
    with pytest.raises(ValueError, match="None of the"):
        samples.given(lambda x: x > 99)
    with pytest.raises(ValueError, match="one boolean"):
        samples.given(first)


@pytest.mark.parametrize(
    ("options", "sign"), [({"below": -LEVEL}, -1), ({"quantile": 1e-5}, -1), ({"quantile": 1 - 1e-5}, 1)]
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_lower_tails_and_quantiles(options, sign):
    runs = [sample(ou(16), 32_000, focus=Tail(first, **options), generator=seed(n)) for n in range(6)]
    edges = [found.quantile(0.5 + sign * (0.5 - 1e-5)) for found in runs]
    assert sum(holds(edge, sign * LEVEL) for edge in edges) >= 5
    assert np.mean([float(edge) for edge in edges]) == pytest.approx(sign * LEVEL, rel=0.015)
    assert np.median([float(edge.stderr) for edge in edges]) < 0.02 * LEVEL


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=25)
@given(
    costs=st.lists(st.integers(0, 4), min_size=2, max_size=9),
    paths=st.floats(32, 400),
    checks=st.integers(1, 20),
    coupling=st.sampled_from(["auto", "independent", "antithetic", "sorted", "array-rqmc"]),
    group_size=st.sampled_from([None, 1, 20]),
    is_random=st.booleans(),
)
def test_the_budget_is_a_hard_cap_and_everything_is_counted(costs, paths, checks, coupling, group_size, is_random):
    process, rows = Walk([*costs, 1]), []
    process.random_steps = [is_random] * len(process.costs)
    tail = Tail(lambda x: rows.append(len(x)) or x, quantile=0.999, checks=checks)
    budget = int(paths * sum(process.costs))
    found = sample(process, budget, focus=tail, coupling=coupling, group_size=group_size, generator=seed(0))
    assert 0.7 * budget < process.spent == found.nfe <= budget
    assert sum(rows) == found.score_rows
    assert found.weights.min() > 0 and float(found.weights.sum()) == pytest.approx(1, abs=1e-14)


@pytest.mark.filterwarnings("ignore:.*tail")
def test_a_long_path_is_scored_only_a_few_times():
    found = sample(ou(400), 80_000, focus=Tail(first, quantile=0.9999), generator=seed(0))
    assert found.score_rows < found.nfe / 6


def test_streaming_merging_saving_and_features_agree(samples, tmp_path):
    groups = list(stream(ou(16), 32_000, focus=TAIL, generator=seed(0), features=lambda x: 2 * x))
    assert torch.equal(WeightedSamples.merge(groups).values, 2 * samples.values)
    samples.save(tmp_path / "file")
    both = WeightedSamples.merge(
        [WeightedSamples.load(tmp_path / "file"), sample(ou(16), 32_000, focus=TAIL, generator=seed(1))]
    )
    assert holds(both.probability(lambda x: x > LEVEL), 1e-5) and both.num_roots > samples.num_roots
    with pytest.raises(ValueError, match="same seed"):
        WeightedSamples.merge([samples, groups[0]])


def test_resuming_repeats_neither_the_pilot_nor_a_group(tmp_path):
    def run(process=None, tail=Tail(first, above=40.0), folder=tmp_path / "run"):  # noqa: B008
        return sample(process or Walk(), 8_000, focus=tail, output_dir=folder, generator=seed(0))

    whole = run()
    sorted((tmp_path / "run").glob("group-*"))[1].unlink()
    again = run(process := Walk())
    assert 0 < process.spent < 2_000 and again.nfe == whole.nfe == WeightedSamples.load(tmp_path / "run").nfe
    assert torch.equal(again.values, whole.values) and torch.equal(again.weights, whole.weights)
    for other, name in [
        (Tail(first, above=40.01), "focus"),
        (None, "focus"),
        (Tail(lambda x: 1.1 * x, above=40), "score"),
    ]:
        with pytest.raises(ValueError, match=rf"other settings \({name}\)"):
            run(tail=other)
    (shutil.copytree(tmp_path / "run", tmp_path / "copy") / "importance.safetensors").write_bytes(b"cut")
    with pytest.warns(UserWarning, match="computed again"):
        assert torch.equal(run(folder=tmp_path / "copy").values, whole.values)


@pytest.mark.filterwarnings("error::UserWarning")
def test_each_condition_gets_its_own_tail(tmp_path):
    process, deviation = gaussian_denoising(means=[0.0, 0.5, 1.0])
    options = {"focus": Tail(first, above=3.5), "generator": seed(0)}
    found = sample(process, 24_000, output_dir=tmp_path, **options)
    centres = sample(process, 6_000, generator=seed(1)).mean().value
    chances = found.probability(lambda x: x > 3.5)
    # Those of the conditions lie over ten times apart.
    assert ((chances.value / torch.tensor(stats.norm.sf(3.5, centres, deviation))).log2().abs() < 1).all()
    assert (chances.stderr < chances.value / 2).all() and found.nfe <= 24_000
    streamed = list(stream(process, 24_000, **options | {"generator": seed(0)}))
    for each in (streamed, Ensembles.load(tmp_path)):
        assert [part.condition for part in each] == [0, 1, 2] and torch.equal(each[2].weights, found[2].weights)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pipeline_takes_a_focus(pipe):
    out = pipe(budget=400, num_inference_steps=5, focus=Tail(lambda x: x.mean((1, 2, 3)), quantile=0.99))
    assert len(out.images) == len(out.weights) and out.weights.max() > 10 * out.weights.min()
    assert out.nfe <= 400 and f"{out.samples.score_rows:,} rows" in out.explanation


@pytest.mark.filterwarnings("ignore:.*tail")
def test_a_deterministic_stock_pipeline_moves_its_start_within_its_budget():
    stock, arguments = FAMILIES["sdxl"].__wrapped__()
    stock.scheduler = DDIMScheduler.from_config(stock.scheduler.config)
    arguments = {name: value for name, value in arguments.items() if name != "stochastic"}
    pipe = SplittingPipeline.from_pipe(stock)
    budget = 80 * pipe.dry_run(**arguments).path_cost
    rows = batch_sizes(stock.unet)
    out = pipe(budget=budget, focus=Tail(lambda x: x.mean((1, 2, 3)), quantile=0.95), generator=seed(0), **arguments)
    assert "Start: it decides" in out.explanation
    assert sum(rows) - out.check_nfe == out.nfe <= budget
    assert len(out.samples.values.unique(dim=0)) == len(out.samples)


def test_a_velocity_guides_where_the_position_tells_little():
    turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]]) * np.pi / 2
    process = SDE(lambda t, x: x @ turn, lambda t, x: 1.0 - t, torch.zeros(2), t1=1.0, num_steps=20)
    odds = sample(process, 40_000, focus=Tail(first, quantile=0.9999), generator=seed(0)).quantile(0.9999, first)
    assert odds.effective_size > 100 * 2_000


def test_a_tail_out_of_reach_is_said_and_bounded():
    with pytest.warns(UserWarning, match=r"No sample reached the tail.* below (0\.000\d+|\d(\.\d)?e-\d+) \(95%\)"):
        found = sample(ou(16), 16_000, focus=Tail(first, above=20.0), generator=seed(0))
    assert found.probability(lambda x: x > 20).interval()[1] > 0 and "No sample" in found.explanation
    with pytest.warns(UserWarning, match="In 2 of 2 conditions"):
        list(stream(Repeated(2), 2_400, focus=Tail(first, above=50.0)))


def test_a_tail_reached_through_few_roots_is_said_and_gets_a_wide_interval():
    heights, weights = torch.arange(400.0), torch.where(torch.arange(400) < 300, 1.0, 1e-6)
    alone = WeightedSamples(heights, weights, groups=torch.arange(400) % 4)

    def grown_from(roots):
        return with_provenance(alone, Provenance(stream_origin(0, 0, 0), 1.0, roots=roots))

    few, many = grown_from(torch.where(heights < 300, heights, 300 + heights % 2).long()), grown_from(torch.arange(400))
    verdict = diagnose(Tail(first, above=320), few)
    assert verdict.is_trouble and "too few roots: 79 samples from 2 roots" in verdict.text and "below" in verdict.text
    assert not diagnose(Tail(first, above=320), many).is_trouble
    assert (
        few.probability(lambda x: x > 320).interval()[1]
        > 1e-3
        > 1e-6
        > many.probability(lambda x: x > 320).interval()[1]
    )


def test_a_constant_score_or_a_common_level_still_gives_the_law():
    with pytest.warns(UserWarning) as said:
        found = sample(ou(), 4_000, focus=Tail(lambda x: x > 9, above=0.5), generator=seed(0))
    assert "the same for all" in str(said[0].message) and holds(found.variance(), ou_deviation() ** 2)
    with pytest.warns(UserWarning, match="not rare"):
        found = sample(ou(), 4_000, focus=Tail(first, above=0.0), generator=seed(0))
    assert holds(half := found.probability(lambda x: x > 0), 0.5) and half.stderr < 0.03


def test_a_score_may_fail_on_previews_but_not_on_samples():
    blurred = Repeated(1, preview=lambda x, taken: torch.where(x < -0.5, torch.nan, x))
    assert holds(sample(blurred, 12_000, focus=Tail(first, quantile=0.9999), generator=seed(0)).quantile(0.9999), 3.719)
    with pytest.raises(FloatingPointError, match="`score` returned NaN"):
        sample(process := Walk(), 80_000, focus=Tail(torch.log, above=4.0))
    assert process.spent < 4_000


@pytest.mark.parametrize("stochastic", [False, 1.0])
def test_a_deterministic_scheduler_moves_its_start_and_its_twin_need_not(stochastic):
    process = gaussian_denoising(scheduler=DDIMScheduler(clip_sample=False), stochastic=stochastic)[0]
    found = sample(process, 8_000, focus=Tail(first, quantile=0.999), generator=seed(0))
    deviation = float(sample(process, 20_000, generator=seed(1)).variance()) ** 0.5
    assert ("Each move runs 1 of the 10 steps" in found.explanation) == (not stochastic)
    assert holds(edge := found.quantile(0.999), level_for(1e-3) * deviation)
    assert edge.stderr < 0.2


@pytest.mark.parametrize(
    ("heavy", "cause"),
    [([300], "one heavy sample"), ([300, 308, 316], "one root's family"), ([300, 304], "the groups disagree")],
)
def test_a_run_says_why_it_doubts_itself_and_its_interval_is_wider(heavy, cause):
    def scores(heavy):
        numbers = torch.arange(400)
        weights = torch.where(numbers < 300, 1.0, 1e-6)
        weights[heavy] = 1e-3
        alone = WeightedSamples(numbers.double(), weights, groups=numbers % 4)
        return with_provenance(alone, Provenance(stream_origin(0, 0, 0), 1.0, roots=numbers % 8))

    def width(samples):
        low, high = samples.probability(lambda x: x > 299.5).interval()
        return high / low

    doubted, trusted = (diagnose(Tail(first, above=299.5), scores(each)) for each in (heavy, []))
    assert doubted.is_trouble
    assert cause in doubted.text
    assert not trusted.is_trouble
    assert "assume that no way into the tail was missed" in trusted.text
    assert width(scores(heavy)) > 100 > 3 > width(scores([]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.float64])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_level_is_compared_in_the_dtype_of_the_score(dtype, sign):
    def capped(x):
        return sign * first(x).to(dtype).clamp(max=0.1 if dtype == torch.float32 else 0.3)

    level = sign * (0.1 if dtype == torch.float32 else 0.3)
    with pytest.warns(UserWarning, match="No sample reached"):
        sample(ou(), 800, focus=Tail(capped, **{"above" if sign > 0 else "below": level}), generator=seed(0))


@pytest.mark.parametrize("option", [{"objective": "mmd"}, {"splits": 3}, {"allocation": Allocation.uniform(1.5, 2)}])
@pytest.mark.filterwarnings("ignore:.*tail")
def test_options_that_focus_ignores_are_named(option):
    with pytest.warns(UserWarning, match=f"`focus` ignores `{next(iter(option))}`"):
        sample(ou(), 800, focus=Tail(first, quantile=0.99), generator=seed(0), **option)


def test_a_score_may_refuse_stretched_previews():
    def strict(x):
        if x.abs().max() > 8:
            raise ValueError("out of range")
        return first(x)

    found = sample(Repeated(1), 12_000, focus=Tail(strict, above=3.0), generator=seed(0))
    assert holds(found.probability(lambda x: x > 3), stats.norm.sf(3))


@pytest.mark.parametrize(("strike", "part"), [(3, "stretched"), (-9, "stratified")])
def test_a_moving_start_resumes_from_its_file_with_its_gauge_or_its_strata(strike, part, tmp_path):
    def run(process):
        tail = Tail(lambda x: (first(x) - strike).relu(), above=3.5 - strike)
        return sample(process, 12_000, focus=tail, output_dir=tmp_path, generator=seed(0))

    whole = run(Decided(1))
    assert part in whole.explanation
    assert "moves" in whole.explanation
    min(tmp_path.glob("group-*")).unlink()
    again = run(process := Decided(1))
    assert 0 < process.spent < 3_000
    assert torch.equal(again.weights, whole.weights)
    assert (again.nfe, again.explanation) == (whole.nfe, whole.explanation)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tail(first), "got none"),
        (lambda: Tail(first, above=1, quantile=0.9), "above and quantile"),
        (lambda: Tail(first, above=float("nan")), "finite"),
        (lambda: Tail(first, quantile=1), "between 0 and 1"),
        (lambda: Tail(0.3, above=1), "`score` must be a function"),
        (lambda: sample(ou(), 4_000, focus=first), "must be a Tail"),
        (lambda: sample(ou(), batch_size=99, focus=TAIL), "needs a `budget`"),
        (lambda: sample(ou(), 100, focus=TAIL), "smallest that works is 256"),
        (lambda: sample(ou(), 4_000, focus=TAIL, pilot_budget=9), "smallest that works is 128"),
        (lambda: sample(ou(shape=(2,)), 4_000, focus=Tail(lambda x: x, above=1)), "one number for each"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_exceedance_curve(samples, sign):
    figure = plots.exceedance(samples, lambda x: sign * x, lower=sign < 0)
    figure.savefig(io.BytesIO(), format="png")
    (axes,) = figure.axes
    x, y = axes.lines[0].get_data()
    exact = stats.norm.sf(sign * x / ou_deviation(16))
    assert np.abs(np.log(y / exact))[exact > 1e-6].max() < 1 and y.min() < 1e-6
    assert axes.get_yscale() == "log" and len(axes.collections) == 1
    corners = axes.collections[0].get_paths()[0].vertices
    for end in (np.min, np.max):
        edge = np.array([end(corners[corners[:, 0] == each, 1]) for each in np.asarray(x)])
        assert (sign * np.diff(edge) <= 0).all()
        assert np.abs(np.log(edge / y))[exact > 1e-5].max() < np.log(3)
