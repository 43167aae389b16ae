import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import torch_zo

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", ["README.md", "docs/reference.md", "docs/inference.md", "docs/layers.md"]
)
def test_the_pages_code_runs(page, capsys):
    names = {}
    for block in code_of(page):
        exec(block, names)
    assert names["opt"].queries > 0 and names["opt"].skipped == 0
    if page == "README.md":
        assert names["loss"] < 1e-3


def test_the_code_on_minimizing_runs(capsys):
    names = {}
    for block in code_of("docs/minimize.md"):
        exec(block, names)
    assert names["result"].queries == 80 and names["found"].fun < 1e-6


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(torch_zo.__path__, "torch_zo.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)
