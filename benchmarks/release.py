"""Checks that the papers' recursions, with `lr` and `eps` given, compute what a release did.

    python -m benchmarks.release COMMIT

Each set-up runs under both versions, in one process. Every probe, loss, gain and estimate must
agree bit for bit. Halfway, the release's checkpoint is loaded here, and must end the same way.
"""

import argparse
import contextlib
import hashlib
import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

import torch_zo

from .setups import LOSSES, Setup, setups

_ALIAS = "released_zo"


def import_release(commit: str, folder: Path) -> ModuleType:
    """The package as of `commit`, unpacked into `folder` and imported under another name."""
    command = ["git", "archive", commit, "torch_zo"]
    packed = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True)
    if packed.returncode:
        raise SystemExit(f"Cannot read {commit}: {packed.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(packed.stdout)) as archive:
        archive.extractall(folder, filter="data")
    spec = importlib.util.spec_from_file_location(_ALIAS, folder / "torch_zo/__init__.py")
    assert spec and spec.loader
    module = sys.modules[_ALIAS] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _exact(value: Any) -> Any:
    """A form of `value` that compares equal only if all its types and bits do."""
    if isinstance(value, Tensor):
        raw = value.detach().contiguous().view(-1).view(torch.uint8).numpy()
        return value.dtype, value.shape, hashlib.sha1(raw.tobytes()).digest()
    if isinstance(value, dict):
        return {key: _exact(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return type(value), [_exact(entry) for entry in value]
    return repr(value)


def _build(package: ModuleType, setup: Setup) -> Any:
    parts = torch.linspace(1, 1.5, setup.size).to(setup.dtype).tensor_split([setup.size // 3])
    first, second = (part.clone().requires_grad_() for part in parts)
    params: Any = [first, second]
    if setup.second:
        params = [{"params": [first]}, {"params": [second], **setup.second}]
    options = {"seed": 5, "common_random": False, **setup.options}
    return getattr(package, setup.method)(params, **options)


def _params(opt: Any) -> list[Tensor]:
    return [p for group in opt.param_groups for p in group["params"]]


def _trace(opt: Any, setup: Setup, steps: range) -> list[Any]:
    """All that a user can see of these steps."""
    seen: list[Any] = []

    def closure(step: int) -> Tensor:
        x = torch.cat(_params(opt)).to(torch.promote_types(setup.dtype, torch.float32))
        seen.append(x)
        return LOSSES[setup.loss](x, step)

    torch.manual_seed(steps.start)
    with warnings.catch_warnings(action="ignore"):
        for step in steps:
            try:
                seen += [opt.step(partial(closure, step)), opt.last_lr, opt.last_eps, opt.queries]
            except ArithmeticError as error:
                seen.append(type(error))
        for name in ("average", "confidence_interval", "covariance", "random_iterate"):
            with contextlib.suppress(AttributeError, RuntimeError):
                seen.append(getattr(opt, name)())
        if hasattr(opt, "hessian"):
            seen.append(opt.hessian() @ torch.ones(setup.size))
    return _exact([*seen, _params(opt)])


def differences(release: ModuleType, setup: Setup) -> list[str]:
    """The ways of running `setup` that do not match the release."""
    early, late = range(setup.steps // 2), range(setup.steps // 2, setup.steps)
    old, new, loaded = (_build(package, setup) for package in (release, torch_zo, torch_zo))
    found = [] if _trace(old, setup, early) == _trace(new, setup, early) else ["first half"]
    loaded.load_state_dict(old.state_dict())
    for p, value in zip(_params(loaded), _params(old)):
        p.detach().copy_(value)
    expected = _trace(old, setup, late)
    routes = {"second half": new, "checkpoint": loaded}
    return found + [name for name, opt in routes.items() if _trace(opt, setup, late) != expected]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("commit")
    commit, chosen, failed = parser.parse_args().commit, setups(), 0
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        release = import_release(commit, Path(folder))
        for setup in tqdm(chosen, unit="set-up", disable=None):
            if found := differences(release, setup):
                failed += 1
                tqdm.write(f"{', '.join(found)}: {setup}")
    print(f"{len(chosen) - failed} of {len(chosen)} set-ups match bit for bit")
    raise SystemExit(bool(failed))


if __name__ == "__main__":
    main()
