"""A bad flag gets a usage error, and a missing extra a line that names it."""

import importlib
import sys
import tomllib

import pytest

from tests.newcomer import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
USERS_OF_TRANSFORMERS = "torch_zo.integrations.transformers."
BAD_FLAGS = {
    "exact_match": ["--forwards=-1", f"--seed={2**64}"],
    "torch_zo.commands finetune m f": [
        "--batch-size=0",
        "--forwards=-1",
        f"--seed={2**64}",
        "--out=file",
        "--out=file/folder",
        "--device=gpu",
    ],
    "mnist_attack": [
        "--steps=0",
        "--images=0",
        "--replicates=0",
        "--linf=8",
        "--kappa=nan",
        f"--seed={2**64}",
        "--out=file",
        "--model=net.pt2",
        "--scores=logits",
    ],
    "qiskit_vqe": ["--noise=-1", "--noise=nan", "--seed=-1", "--queries=0", "--qubits=1"],
    "quantile_regression": ["--rows=0", "--rows=1", "--rows=many"],
    "quantized_adaptation": ["--queries=-1"],
    "tune_on_reward": ["--steps=0", "--seed=-1", "--out=file"],
}


@pytest.mark.parametrize("command, flag", [(k, f) for k, bad in BAD_FLAGS.items() for f in bad])
def test_a_bad_flag_gets_a_usage_error(command, flag, tmp_path, monkeypatch, capsys):
    name, *arguments = command.split()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_text("kept")
    with pytest.raises(SystemExit, match="^2$"):
        importlib.import_module(name).main([*arguments, flag])
    lines = capsys.readouterr().err.splitlines()
    assert lines[0].startswith("usage:") and flag.partition("=")[0] in lines[-1]
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_the_command_names_its_missing_extra_at_once(newcomer):
    done = newcomer.python("-m", "torch_zo", "attack", without=["matplotlib"])
    assert (done.returncode, done.stdout) == (1, "")
    (line,) = done.stderr.splitlines()
    assert line.startswith("matplotlib is missing") and "torch_zo[attack]" in line


@pytest.mark.parametrize(
    "file, module, extra",
    [
        ("examples/mnist_attack.py", "mlxtend", "attack"),
        ("examples/exact_match.py", "mlxtend", "examples"),
        ("examples/quantized_adaptation.py", "mlxtend", "examples"),
        ("examples/quantile_regression.py", "statsmodels", "examples"),
        ("examples/tune_on_reward.py", "transformers", "transformers"),
        ("examples/qiskit_vqe.py", "qiskit", "qiskit"),
        ("torch_zo/integrations/scipy.py", "scipy", "scipy"),
        ("torch_zo/integrations/transformers/__init__.py", "transformers", "transformers"),
    ],
)
def test_so_do_the_examples_and_integrations(file, module, extra, monkeypatch):
    for name in [module, *(name for name in sys.modules if name.startswith(f"{module}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    for name in [name for name in sys.modules if name.startswith(USERS_OF_TRANSFORMERS)]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setattr(sys, "argv", [file])
    home = file.rpartition("/")[0].replace("/", ".")
    package = {"__package__": home} if file.startswith("torch_zo") else {}
    with pytest.raises(ImportError if package else SystemExit) as caught:
        exec((ROOT / file).read_text(), {"__name__": "__main__", **package})
    assert str(caught.value).startswith(f"{module} is missing")
    assert f"torch_zo[{extra}]" in str(caught.value) and extra in PROJECT["optional-dependencies"]


def test_the_optimizers_and_the_attack_need_only_torch_and_tqdm(newcomer, tmp_path):
    (tmp_path / "program.py").write_text(
        """
import sys, torch, torch_zo as zo
print("torch_zo.attacks" in sys.modules)
from torch_zo.attacks import universal_attack
x = torch.ones(70_000, requires_grad=True)
zo.ZOSGD([x], 1e-3, 1e-3).step(lambda: x[0])
images = torch.full((1, 2, 2), 0.4)
result = universal_attack(lambda x: x.sum((1, 2)) - 2, images, budget=500, seed=0)
print(bool((x != 1).all()), bool(result.fooled))
"""
    )
    optional = ["numpy", "scipy", "numba", "triton", "PIL", "matplotlib", "torchvision"]
    done = newcomer.python(tmp_path / "program.py", without=optional)
    assert done.stdout.split() == ["False", "True", "True"], done.stderr
    assert [each.partition(">")[0] for each in PROJECT["dependencies"]] == ["torch", "tqdm"]
