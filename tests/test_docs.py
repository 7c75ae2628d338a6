"""The docs' snippets run, their links resolve, and the package's imports point one way."""

import ast
import re
import shlex
from pathlib import Path

import pytest

from splitting_diffusers.cli.app import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    *("basics", "queries", "bundled"),
    *("process", "particles", "splitting", "samples", "rare", "metrics"),
    *("run", "multilevel", "diffusion", "pipeline", "plots", "cli"),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), flags=re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))
    code = re.sub(r"(num_inference_steps\W+)\d+", r"\g<1>8", code)
    code = re.sub(r"(budget\W+)[12]0?_000(?=.*(?:generator=generator|inference|output_type))", r"\g<1>400", code)
    exec(compile(code, page.name, "exec"), {})
    assert list(tmp_path.iterdir())


def test_documented_commands_parse():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line)[1:] for line in lines if line.startswith("splitting-diffusers")]
    parsed = {app.parse_args(words, exit_on_error=False)[0].__name__ for words in commands}
    assert parsed == {"demo", "fit", "inspect", "sample", "compare", "estimate"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\(([^)#:]+)[#)]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_imports_point_one_way():
    package = ROOT / "splitting_diffusers"
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if parts[0] in LAYERS and isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert LAYERS.index(node.module.split(".")[0]) <= LAYERS.index(parts[0]), (path, node.module)
