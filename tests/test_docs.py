import ast
import doctest
import importlib
import pkgutil
import re
import socket
import warnings
from pathlib import Path

import pytest
import torch

import torch_zo as zo
from tests.helpers import seeds
from tests.integrations import test_lightning, test_transformers, tiny_models
from torch_zo import commands

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_code(page, seed, **names):
    """Run the page's snippets in order, with `names` for what they leave to the reader."""
    torch.manual_seed(seed)
    with warnings.catch_warnings(action="error"):
        for block in code_of(page):
            exec(block, names)
    return names


def stepped(names):
    return names["opt"].queries > 0 and names["opt"].skipped == 0


OUTCOMES = {
    "README.md": lambda names: stepped(names) and names["loss"] < 1e-3,
    "docs/attack.md": lambda names: names["result"].fooled.all(),
    "docs/algorithms.md": lambda names: names["opt"].algorithm == "trust_region",
    "docs/inference.md": stepped,
    "docs/large-models.md": lambda names: names["opt"].algorithm == "per_tensor",
    "docs/methods.md": lambda names: names["opt"].algorithm == "harp" and names["x"].norm() < 1.7,
    "docs/saving.md": lambda names: names["result"].queries == 80 and names["opt"].queries > 20,
    "docs/troubleshooting.md": stepped,
    "docs/networks.md": lambda names: stepped(names) and names["loss"] < 0.5,
    "docs/minimize.md": lambda names: names["result"].queries == 80 and names["found"].fun < 1e-6,
    "docs/reference.md": stepped,
    "docs/residuals.md": lambda names: names["fit"].loss < 1e-9 and names["result"].loss < -1.41,
}


def test_every_page_with_code_is_run():
    pages = {page.relative_to(ROOT).as_posix() for page in PAGES if code_of(page)}
    assert pages == {
        *OUTCOMES,
        "docs/distributed.md",
        "docs/integrations.md",
        "docs/finetune.md",
        "docs/rewards.md",
    }


@seeds(3)
@pytest.mark.parametrize("page", OUTCOMES)
def test_the_pages_code_works_with_no_warning(page, seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("logging.basicConfig", lambda level: None)  # It would outlast the test.
    assert OUTCOMES[page](run_code(page, seed))


def test_the_code_on_frameworks(tmp_path):
    model = test_transformers.model()
    given = test_transformers.trainer(tmp_path, model, zo.ZOSGD(model.parameters()))
    names = {"args": given.args, "data": given.train_dataset, "MyModule": test_lightning.Plain}
    names = run_code("docs/integrations.md", 0, zo=zo, model=model, **names)
    assert stepped(names) and type(names["Tuned"]().configure_optimizers()) is zo.HARP


def test_the_code_on_tuning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = tiny_models.saved(tiny_models.llama(), "HuggingFaceTB/SmolLM2-135M-Instruct")
    names = run_code("docs/rewards.md", 0)
    assert names["trainer"].optimizer.optimizer.algorithm == "guided"
    commands.main(["finetune", model, str(ROOT / "examples/tickets.csv"), "--forwards=0"])
    assert run_code("docs/finetune.md", 0)["found"][0]["label"] in ("billing", "bug", "delivery")


def test_the_code_on_ranks(monkeypatch):
    place = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    for name, value in (place | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}).items():
        monkeypatch.setenv(name, value)
    model = torch.nn.Linear(2, 1)
    try:
        names = run_code("docs/distributed.md", 0, torch=torch, zo=zo, model=model)
        names["opt"].step(lambda: model.bias.square())
        assert stepped(names)
    finally:
        torch.distributed.destroy_process_group()


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-").lower() for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors_of(target)), (name, anchor)


def test_troubleshooting_quotes_real_warnings_and_every_written_one():
    table = (ROOT / "docs/troubleshooting.md").read_text().partition("## Warnings")[2]
    quotes = re.findall("`(.*?)`", "".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)))
    trees = [ast.parse(path.read_text()) for path in (ROOT / "torch_zo").rglob("*.py")]

    def text_of(tree):
        return " ".join(str(n.value) for n in ast.walk(tree) if isinstance(n, ast.Constant))

    source = " ".join(map(text_of, trees))
    assert [quote for quote in quotes if quote not in source] == []
    calls = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]
    messages = [call.args[0] for call in calls if getattr(call.func, "attr", "") == "warn"]
    # A message that is or contains a named constant has no text here.
    written = [text_of(each) for each in messages if "_FALLBACK" not in ast.dump(each)]
    assert [text for text in written if text and not any(q in text for q in quotes)] == []


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(zo.__path__, "torch_zo.")]
    modules = [importlib.import_module(name) for name in names]
    with warnings.catch_warnings(action="error"):
        results = [doctest.testmod(module) for module in modules]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)
