"""The rules of CONTRIBUTING.md that a program can check."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import torch

import torch_zo as zo
from tests.helpers import CLASSES

PACKAGE = Path(zo.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
}
# From the top down, as the map lists them.
LAYERS = re.findall(
    r"^\| `(\w+)(?:/|\.py)` \|", (PACKAGE.parent / "CONTRIBUTING.md").read_text(), re.M
)
NUMERICAL = r"\.(blackbox|papers|networks|core\.(calibration|trend|line_search))"
RULES = [name for name in MODULES if re.search(NUMERICAL, name) and ".kinds." not in name]
# The numbers in these modules' functions are shapes, or belong to formulas, and tune nothing.
FORMULAS = r"papers\.|networks\.(calls|probing\.items|guided\.(captures|head|outline|tracing))"
SPACES = [f"torch_zo.core.perturb.{name}" for name in ("space", "dense", "streamed")]
SELF_EXPLAINING = {0, 1, 2, 0.5}


def imports(name):
    """The modules of the package that this one imports, in functions and for typing too."""
    for node in ast.walk(ast.parse(MODULES[name].read_text())):
        found = []
        if isinstance(node, ast.Import):
            found = [[alias.name, f"{alias.name}.__init__"] for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            home = importlib.util.resolve_name(relative, name.rpartition(".")[0])
            inner = [f"{home}.{alias.name}" for alias in node.names]
            found = [[each, f"{each}.__init__", home, f"{home}.__init__"] for each in inner]
        for candidates in found:
            yield from [each for each in candidates if each in MODULES][:1]


def test_the_map_lists_every_package():
    assert set(LAYERS) == {name.split(".")[1] for name in MODULES} - {"__init__"}


def test_imports_point_down_the_map():
    depth = {layer: place for place, layer in enumerate(["__init__", *LAYERS])}
    edges = [(name, other) for name in MODULES for other in imports(name)]
    assert ("torch_zo.core.perturb.streamed", "torch_zo.core.perturb.backends.fused") in edges
    assert [(a, b) for a, b in edges if depth[a.split(".")[1]] > depth[b.split(".")[1]]] == []
    assert [(a, b) for a, b in edges if ".backends." in a and b in SPACES] == []


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({name: set(imports(name)) for name in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_optimizers_holds_only_public_classes():
    paths = (PACKAGE / "optimizers").glob("*.py")
    bodies = [node for path in paths for node in ast.parse(path.read_text()).body]
    defined = [node for node in bodies if not isinstance(node, ast.ImportFrom | ast.Expr)]
    public = [
        name
        for name in zo.__all__
        if ".optimizers." in getattr(getattr(zo, name), "__module__", "")
    ]
    assert sorted(getattr(node, "name", "") for node in defined) == sorted(public)


def test_a_public_class_is_at_most_three_below_torchs():
    assert max(each.__mro__.index(torch.optim.Optimizer) for each in (*CLASSES, zo.LayerHARP)) <= 3


def unexplained_numbers(name):
    text = MODULES[name].read_text()
    for statement in ast.parse(text).body:
        for node in statement.body if isinstance(statement, ast.ClassDef) else [statement]:
            if isinstance(node, ast.FunctionDef) and re.search(FORMULAS, name):
                continue
            numbers = {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
            if bare := {n for n in numbers if isinstance(n, int | float)} - SELF_EXPLAINING:
                above = "\n".join(text.splitlines()[: node.lineno - 1])
                explained = re.search(r"# (Published|Derived|Chosen|Guard): .*(\n *#.*)*\Z", above)
                cited = isinstance(node, ast.FunctionDef) and ast.get_docstring(node) or ""
                if not (
                    isinstance(node, ast.Assign | ast.AnnAssign)
                    and explained
                    or cited.startswith("Published:")
                ):
                    yield name, node.lineno, bare


def test_every_tuning_constant_has_a_name_and_a_reason():
    assert len(RULES) > 100 and [each for name in RULES for each in unexplained_numbers(name)] == []


def test_no_program_reads_an_optimizers_private_attributes():
    private = r"\b(opt|optimizer|_zeroth_order\(\))\._[a-z]"
    users = [name for name in MODULES if name.split(".")[1] not in ("core", "optimizers")]
    assert re.search(private, MODULES["torch_zo.core.handle"].read_text().replace("._opt", ".opt"))
    assert [name for name in users if re.search(private, MODULES[name].read_text())] == []
