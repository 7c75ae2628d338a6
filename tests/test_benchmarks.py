"""The benchmarks' own logic, at small size."""

import json

import numpy as np
import pytest
from scipy import stats

from benchmarks import clock, headline, images, paper
from benchmarks.models import make_process, ou_euler_law, sampler_law
from benchmarks.oracle import corners, variance_table
from benchmarks.results import Store, ratio
from benchmarks.tables import replace_section
from benchmarks.trials.stored import SUMMARY
from splitting_diffusers import sample

from .chains import seed


def test_the_oracles_table_equals_four_dimensional_gaussian_probabilities():
    _, known = ou_euler_law(20)
    table, query = variance_table(20, [12]), 8 * 20 + 11
    corner = corners()[query] * np.sqrt(known[-1, 0, 0])
    mass = stats.multivariate_normal(cov=known[-1], seed=0).cdf(corner)
    siblings = np.block([[known[-1], known[12]], [known[12], known[-1]]])
    both = stats.multivariate_normal(cov=siblings, seed=0).cdf(np.tile(corner, 2))
    assert table[query] == pytest.approx([both - mass**2, mass - both], abs=3e-4)


def test_the_ou_reference_is_the_law_of_the_process():
    samples = sample(make_process("ou", 100_000), batch_size=40_000, generator=seed(0))
    distance = sampler_law("ou", 100_000)
    assert distance(samples) < 0.01 < distance(samples.map(lambda x: x + 0.02))


def test_the_plain_loop_prices_the_call_with_the_variance_that_it_is_told():
    assert pytest.approx(0.104506, abs=1e-6) == clock.PRICE
    errors = np.array([clock.plain_price(0.02, seed(number))["error"] for number in range(200)])
    assert np.mean(np.abs(errors) < 0.02) == pytest.approx(0.95, abs=0.04)


def test_the_interval_of_a_ratio_covers():
    rng = np.random.default_rng(0)
    intervals = [ratio(rng.normal(0.8, 0.1, 25), rng.normal(1, 0.2, 50)) for _ in range(500)]
    assert np.mean([abs(value - 0.8) < half for value, half in intervals]) == pytest.approx(0.9, abs=0.04)


def test_a_section_is_written_on_the_one_page_that_has_it(tmp_path):
    page, markers = tmp_path / "docs" / "part" / "page.md", "<!-- a -->\nold\n<!-- /a -->\n"
    page.parent.mkdir(parents=True)
    page.write_text(markers)
    (tmp_path / "README.md").write_text("")
    replace_section("a", "new", root=tmp_path)
    assert page.read_text() == markers.replace("old", "new")
    (tmp_path / "README.md").write_text(markers)
    for name, count in (("a", 2), ("b", 0)):
        with pytest.raises(ValueError, match=f"but {count} do"):
            replace_section(name, "new", root=tmp_path)


def test_the_headline_follows_the_stored_draw(tmp_path):
    parts = json.loads(SUMMARY.read_text())
    header = ["Family", "Coverage", "Plain covers", "Giles covers", "Cost/plain", "Cost/Giles"]
    rows = [["easy", "99.0%", "", "", "0.1", "4"], ["hard", "80.0%", "", "", "2", "1"]]
    rows.append(["All", "94.0 ± 1.0%", "70.0%", "60.0%", "0.25", "0.5"])
    parts["estimate"]["tables"] = [{"header": header, "rows": rows}]
    (tmp_path / "trials.json").write_text(json.dumps(parts))
    text = headline.headline(tmp_path / "trials.json")
    assert "coverage of 70% | **4.0×** | 0.50× (`hard`) | 94% (80%) |" in text
    assert "coverage of 60% | **2.0×** | 0.25× (`easy`) | 94% (80%) |" in text


def test_the_paper_command_resumes_and_draws(tmp_path):
    command = ["edm", "--splits=9", "--c=1.25", "--block=1", "--queries=8", f"--results={tmp_path}"]
    paper.main([*command, "--runs=1"])
    first = Store("paper-edm-100000", tmp_path).cells
    paper.main([*command, "--runs=2", "--methods", "uniform"])
    second = Store("paper-edm-100000", tmp_path).cells
    assert first.keys() == {"independent", "9/uniform-1.25", "9/learned", "9/learned-c"}
    assert [len(second["9/uniform-1.25"]), second["9/uniform-1.25"][:1]] == [2, first["9/uniform-1.25"]]
    assert (tmp_path / "gain_by_budget.png").exists()


def test_the_paper_command_takes_a_model_folder(pipe, tmp_path, monkeypatch):
    monkeypatch.setattr(images, "CACHE", tmp_path)
    monkeypatch.setattr("benchmarks.models.CACHE", tmp_path)
    monkeypatch.setattr(images, "REFERENCE_STEPS", 10)
    pipe.save_pretrained(tmp_path / "model")
    sizes = ["--budget=1500", "--steps=5", "--splits=9", "--runs=1", "--queries=8", "--reference=40"]
    paper.main([str(tmp_path / "model"), *sizes, f"--results={tmp_path}"])
    (path,) = tmp_path.glob("paper-*.json")
    cells = Store(path.stem, tmp_path).cells
    assert all(0 < cells[cell][0]["mmd"] < 1 for cell in ("independent", "9/learned", "9/learned-c"))
