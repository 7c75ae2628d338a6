"""The docs' snippets run, their links resolve, and the package's imports point one way."""

import ast
import re
import shlex

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.tables import ROOT, pages
from splitting_diffusers.cli.app import app

PAGES = pages()
RECIPES = ROOT / "docs" / "guides" / "recipes.md"
PACKAGE = "splitting_diffusers"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), flags=re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page != RECIPES], ids=lambda page: page.name
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    code = re.sub(r"(num_inference_steps\W+)\d+", r"\g<1>8", code)
    code = re.sub(r"(budget\W+)[12]0?_000(?=.*(?:inference|output_type))", r"\g<1>400", code)
    code = code.replace("tolerance=0.01, generator", "tolerance=0.01, num_inference_steps=8, generator")
    code = code.replace("tolerance=0.01, num_inference_steps", "tolerance=0.05, num_inference_steps")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(compile(code, page.name, "exec"), {})
    assert list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def recipes():
    """The names that the page defines, when it is run as written."""
    exec(compile("\n".join(blocks(RECIPES, "python")), RECIPES.name, "exec"), names := {})
    return names


def has_the_recipes_law(samples):
    """Whether the CDF is that of N(2, 0.5²), to within the sampling error and the bias of the steps."""
    points = np.linspace(0.5, 3.5, 25)
    return np.abs(samples.cdf(points).value.flatten().numpy() - stats.norm.cdf(points, 2, 0.5)).max() < 0.05


@pytest.mark.parametrize("name", ["flow", "unclipped", "reverse"])
def test_a_recipe_gives_the_exact_law(recipes, name):
    assert has_the_recipes_law(recipes[name])


@pytest.mark.parametrize("name", ["wrong_sign", "wrong_time", "clipped", "upward", "halved"])
def test_a_mistake_fails_the_same_check_and_shows_what_the_page_says(recipes, name):
    samples = recipes[name]
    said = re.search(rf"^{name} = .*# mean (\S+), deviation (\S+)$", RECIPES.read_text(), flags=re.MULTILINE)
    assert not has_the_recipes_law(samples)
    found = [float(samples.mean()), float(samples.variance()) ** 0.5]
    assert found == pytest.approx([float(each) for each in said.groups()], abs=0.06, rel=0.05)


def test_documented_commands_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("splitting-diffusers")]
    parsed = {app.parse_args(words, exit_on_error=False)[0].__name__ for words in commands}
    assert parsed == {"demo", "fit", "inspect", "sample", "compare", "estimate"}


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors(page):
    """Those that GitHub gives to the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), flags=re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def broken_links(page):
    for link in re.findall(r"\]\(([^):]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("examples/**/*.md")], ids=lambda page: page.name)
def test_links_and_anchors_resolve(page):
    assert list(broken_links(page)) == []


def test_a_lost_page_or_heading_fails_the_same_check(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`, c\n```sh\n# code\n```\n[1](#a-b-c) [2](page.md#a-b-c) [3](#code) [4](lost.md)")
    assert list(broken_links(page)) == ["#code", "lost.md"]


def layers():
    """The parts in the first column of the architecture's table, from the lowest."""
    section = (ROOT / "docs" / "architecture.md").read_text().split("## Layout")[1].split("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, flags=re.MULTILINE)
    return [name for cell in cells for name in re.findall(r"`(\w+)", cell)]


def imported_parts(source, module):
    """The parts that `module` imports, in any form and at any depth. The package's own face counts as `__init__`."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = [*(module[: -node.level] if node.level else ()), *filter(None, (node.module or "").split("."))]
            names += [[*base, alias.name] for alias in node.names]
    parts = {(*name, "__init__")[1] for name in names if name[0] == PACKAGE}
    return {part if part in layers() else "__init__" for part in parts - {"__version__"}}


def test_the_table_has_every_part():
    parts = {path.relative_to(ROOT / PACKAGE).parts[0].removesuffix(".py") for path in (ROOT / PACKAGE).rglob("*.py")}
    assert sorted(layers()) == sorted(parts)


def test_imports_point_one_way():
    order = layers()
    for path in (ROOT / PACKAGE).rglob("*.py"):
        module = path.relative_to(ROOT).with_suffix("").parts
        assert imported_parts(path.read_text(), module) <= set(order[: order.index(module[1]) + 1]), path


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ("from ..run.api import sample", "run"),
        ("from .. import plots", "plots"),
        ("from . import plan", "particles"),
        ("from .. import sample", "__init__"),
        ("def late():\n    from ..run import api", "run"),
        ("import splitting_diffusers.cli.app", "cli"),
        ("from splitting_diffusers import rare", "rare"),
    ],
)
def test_every_form_of_import_is_seen(source, part):
    assert imported_parts(source, (PACKAGE, "particles", "engine")) == {part}
