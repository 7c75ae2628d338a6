"""The trials' truths agree with plain simulation, their rivals are right, and their checks catch a wrong answer."""

import math
import shlex
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.trials import __main__ as command_line
from benchmarks.trials import estimates, estimates_tables, settings, statistics, stored, tails, tails_tables
from benchmarks.trials.events import EVENTS
from benchmarks.trials.families import ESTIMATE_FAMILIES, FAMILIES
from benchmarks.trials.laws import Law
from benchmarks.trials.mean_rivals import giles, independent_paths
from benchmarks.trials.mixtures import mixture_model
from benchmarks.trials.models import Sizes, finish, normal_draws
from benchmarks.trials.outcomes import attempt
from benchmarks.trials.parts import PARTS
from benchmarks.trials.places import Place
from benchmarks.trials.schedulers import DETERMINISTIC, RANDOM
from benchmarks.trials.summaries import share
from benchmarks.trials.tail_rivals import subset_simulation, weighted_ensemble
from splitting_diffusers import WeightedSamples, estimate, sample

SMALL = Sizes(fewest_steps=8, most_steps=12, most_dimensions=3, most_conditions=3)


def place(part, family):
    return Place(part, 0, family, 0)


def agrees(values, law):
    """The mean, the variance and three points of the CDF are within four standard errors."""
    values = np.asarray(values)
    edges = [law.threshold(level) for level in (0.02, 0.5, 0.98)]
    errors = [
        (values.mean() - law.mean) / law.deviation,
        (values.var() / law.variance - 1) / math.sqrt(law.kurtosis - 1),
        *((np.mean(values <= x) - law.cdf(x)) / math.sqrt(law.cdf(x) * law.exceedance(x)) for x in edges),
    ]
    return np.abs(errors).max() * math.sqrt(len(values)) < 4


def check_law_of_steps(model, generator, paths=20_000):
    """Against the package's independent paths of the whole process, and against the rivals' sampler."""
    result = sample(model.process, paths * model.steps * len(model.references), split=False, generator=generator)
    for reference, samples in zip(model.references, result if len(model.references) > 1 else [result], strict=True):
        law = reference.law()
        sampler = reference.sampler(model.steps)
        values = model.observe(samples.values)
        assert agrees(values, law)
        assert agrees(finish(sampler, normal_draws(sampler, paths, generator)), law)
        assert not agrees(values + 0.06 * law.deviation, law)


def test_a_law_has_the_statistics_of_the_normal():
    law = Law.normal(1e6, 2.0)
    z = stats.norm.ppf(0.99)
    assert law.mean - 1e6 == pytest.approx(0, abs=1e-7)
    assert (law.variance, law.kurtosis) == pytest.approx((4, 3), rel=1e-6)
    assert law.quantile(0.99) - 1e6 == pytest.approx(2 * z, abs=3e-4)
    assert 1e6 - law.shortfall(0.01) == pytest.approx(2 * stats.norm.pdf(z) / 0.01, rel=1e-6)
    edge = law.threshold(1 - 1e-6)
    assert law.exceedance(edge) == pytest.approx(stats.norm.sf(edge, 1e6, 2), rel=1e-6)
    assert law.with_noise(0.02).variance == pytest.approx(4.0004, rel=1e-7)


def test_a_truth_includes_the_rounding_of_float32():
    law = Law.normal().map(lambda x: (0.3 * (x > 0).double() + 2**23).float())
    assert (law.mean, law.variance) == (2**23, 0)


@pytest.mark.parametrize("family", [name for name in ESTIMATE_FAMILIES if "mixture" not in name])
def test_the_law_of_the_steps_is_that_of_plain_simulation(family):
    where = place("test", family)
    check_law_of_steps(ESTIMATE_FAMILIES[family](where.rng(), SMALL), where.generator())


@pytest.mark.parametrize("schedule", RANDOM + DETERMINISTIC, ids=lambda schedule: schedule.name)
def test_the_law_of_each_scheduler_is_that_of_plain_simulation(schedule):
    where = place("test", repr(schedule))
    check_law_of_steps(mixture_model(where.rng(), SMALL, [schedule]), where.generator())


@pytest.mark.parametrize("family", ["norm", "largest", "failure-modes"])
def test_the_law_of_a_score_is_that_of_plain_simulation(family):
    where = place("test", family)
    event = EVENTS[family](where.rng())
    sampler = event.model.references[0].sampler(2)
    assert agrees(event.score(finish(sampler, normal_draws(sampler, 20_000, where.generator()))), event.law)


@pytest.mark.parametrize(
    "family",
    [
        "oscillator",
        "pulse",
        "geometric",
        "cir",
        "heston",
        "wells",
        "absorbing-wall",
        "seasonal",
        "dry-friction",
        "bridge",
    ],
)
def test_the_law_in_continuous_time_is_that_of_many_steps(family):
    where = place("test", family)
    (reference,) = ESTIMATE_FAMILIES[family](where.rng(), SMALL).references
    sampler = reference.sampler(600)
    values = finish(sampler, normal_draws(sampler, 5_000, where.generator()))
    assert agrees(values, reference.limit())
    assert not agrees(values + 0.12 * reference.limit().deviation, reference.limit())


def test_giles_removes_the_bias_that_independent_paths_keep():
    where = place("test", "geometric")
    (reference,) = FAMILIES["geometric"](where.rng(), SMALL).references
    tolerance = abs(reference.limit().mean - reference.law().mean) / 2

    def fn(x):
        return (x[:, None] - reference.limit().mean) / tolerance

    multilevel = giles(fn, reference.sampler, [4 << level for level in range(9)], False, 10**7, where.generator())
    plain = independent_paths(fn, reference.sampler(4), 10**7, where.generator())
    assert abs(multilevel.value) < 1.5 < abs(plain.value)
    assert multilevel.half < 1.02
    assert plain.half == pytest.approx(1, rel=0.1)


def test_independent_paths_do_not_stop_on_constant_samples():
    where = place("test", "brownian")
    (reference,) = FAMILIES["brownian"](where.rng(), SMALL).references
    edge = reference.law().threshold(0.999)
    result = independent_paths(lambda x: (x > edge).double()[:, None], reference.sampler(4), 10**7, where.generator())
    assert result.value * result.nfe / 4 >= 10


def test_the_rivals_find_a_rare_probability():
    where = place("test", "rivals")
    (reference,) = FAMILIES["brownian"](where.rng(), SMALL).references
    level = reference.law().threshold(1 - 1e-4)
    arguments = (reference.sampler(16), lambda x: x, level, 4_000)
    ensembles = [weighted_ensemble(*arguments, where.generator(run)) for run in range(8)]
    subsets = [subset_simulation(*arguments, 4, where.generator(run)) for run in range(8)]
    for results in (ensembles, subsets):
        value, nfe = np.mean(results, 0)
        assert value == pytest.approx(1e-4, rel=0.3)
        assert nfe == pytest.approx(16 * 4_000, rel=0.25)


def test_intervals_cover_and_those_of_repeated_samples_do_not(monkeypatch):
    def coverage():
        cells = statistics.run(place("statistics", "geometric"), "128")
        return share(cell.covered for cell in cells if cell.visible)

    def repeated(process, budget, generator):
        return WeightedSamples(sample(process, budget // 16, split=False, generator=generator).values.repeat(16, 1))

    assert coverage() > 0.9
    monkeypatch.setattr(settings, "sample", repeated)
    assert coverage() < 0.7


def test_estimate_is_near_the_truth_and_that_of_a_shifted_function_misses(monkeypatch):
    where = place("estimate", "brownian")
    (record,) = estimates.run(where, 0)
    assert np.abs(record.ours.errors).max() < 2

    def shifted(process, fn, **options):
        return estimate(process, lambda x: fn(x).double() + 5 * options["tolerance"], **options)

    monkeypatch.setattr(estimates, "estimate", shifted)
    (record,) = estimates.run(where, 0)
    assert not record.ours.covered.any()
    assert replace(record, said="").silent_miss == 1
    assert replace(record, said="A warning.").silent_miss == 0


def test_a_crash_is_counted(monkeypatch):
    monkeypatch.setattr(estimates, "estimate", lambda *args, **kwargs: 1 / 0)
    records = estimates.run(place("estimate", "brownian"), 0)
    table, _ = estimates_tables.tables(records)
    assert dict(zip(table.header, table.rows[-1], strict=True))["Crash"] == "100.0%"
    assert [finding.fault for finding in estimates_tables.findings(records)] == ["crash"]


def test_a_tail_is_found_and_without_its_weights_it_misses(monkeypatch):
    def unweighted(*args, **kwargs):
        return WeightedSamples(sample(*args, **kwargs).values)

    monkeypatch.setattr(tails, "RUNS", 3)
    records = tails.run(place("tails", "norm"))
    assert sum(record.covered[0] for record in records) >= 2
    assert tails_tables.worth(records) > 5
    monkeypatch.setattr(tails, "sample", unweighted)
    (record,) = tails.run(place("tails", "norm"), 0)
    assert record.silent_miss
    assert tails_tables.worth([record]) < 1


def test_a_refusal_is_counted_and_worth_nothing(monkeypatch):
    monkeypatch.setattr(tails, "sample", lambda *args, **kwargs: int("no"))
    (record,) = records = tails.run(place("tails", "deterministic-1e-4"), 0)
    assert record.refused and not record.silent_miss
    (table,) = tails_tables.tables(records)
    row = dict(zip(table.header, table.rows[-1], strict=True))
    assert (row["Refused"], row["Worth"]) == ("100.0%", "0")


def test_only_warnings_for_the_user_count():
    assert attempt(warnings.warn, "Too few paths.").said == "Too few paths."
    assert not attempt(warnings.warn, "An old name.", DeprecationWarning).said


def test_a_command_replays_its_run_and_a_summary_reaches_the_page(monkeypatch, capsys, tmp_path):
    part = PARTS["statistics"]
    cells = part.run(place("statistics", "stiff"), "64")
    *_, finding = part.findings(cells)
    monkeypatch.setattr(sys, "argv", shlex.split(finding.command)[2:])
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    command_line.main()
    assert finding.description in capsys.readouterr().out

    page = tmp_path / "README.md"
    page.write_text("<!-- statistics -->\n<!-- /statistics -->\n")
    stored.store("statistics", 0, 1.0, part.tables(cells), tmp_path / "trials.json")
    stored.write_page(tmp_path / "trials.json", tmp_path)
    assert part.tables(cells)[0].markdown() in page.read_text()
