"""This checkout beside a released commit, in one process: results, checkpoints and time.

    python -m benchmarks.release COMMIT [--only results | time] [--tuned]

Each set-up runs under both. Every probe, loss, gain, warning and estimate, and the final
checkpoint, must agree bit for bit. Halfway, the release's checkpoint and pickle are loaded here,
and must end the same way. `--tuned` keeps to runs with `lr` and `eps` given, which never change.
"""

import argparse
import contextlib
import hashlib
import importlib.util
import io
import pickle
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
from torch_zo.core.checkpoint import shared_part
from torch_zo.core.migrations import migrate

from .overhead import race, stepper, weights
from .setups import LOSSES, Setup, setups

_ALIAS = "released_zo"
# Releases differ in these warnings and in what they keep for them, which changes no result.
_ADVICE = "Sampling noise", "The run has not", "Every probe", "The loss has been"
_KEPT_FOR_ADVICE = (
    "watch",
    "gradients",
    "first_loss",
    "converged",
    "flat_queries",
    "excesses",
    "risen",
    "opening",
    "first_point",
    "confirmed",
)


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


class _Unaliased(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(module.replace(_ALIAS, "torch_zo"), name)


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
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in steps:
            try:
                seen += [opt.step(partial(closure, step)), opt.last_lr, opt.last_eps, opt.queries]
            except ArithmeticError as error:
                seen.append(error)
        for name in ("average", "confidence_interval", "covariance", "summary", "random_iterate"):
            with contextlib.suppress(AttributeError, RuntimeError):
                seen.append(getattr(opt, name)())
        if hasattr(opt, "hessian"):
            seen.append(opt.hessian() @ torch.ones(setup.size))
    for warning in caught:
        text = str(warning.message)
        if not text.startswith(_ADVICE):
            # In some releases, `summary` points this one at the package.
            seen.append((text, warning.filename == __file__ or text.startswith("The run is too")))
    saved = opt.state_dict()
    saved["state"][0]["shared"] = migrate(shared_part(saved, ""))
    for key in (*_KEPT_FOR_ADVICE, "algorithm"):
        saved["state"][0]["shared"].pop(key, None)
    return _exact([*seen, _params(opt), saved])


def differences(release: ModuleType, setup: Setup) -> list[str]:
    """The ways of running `setup` that do not match the release."""
    early, late = range(setup.steps // 2), range(setup.steps // 2, setup.steps)
    old, new, loaded = (_build(package, setup) for package in (release, torch_zo, torch_zo))
    found = [] if _trace(old, setup, early) == _trace(new, setup, early) else ["first half"]
    loaded.load_state_dict(old.state_dict())
    for p, value in zip(_params(loaded), _params(old)):
        p.detach().copy_(value)
    unpickled = _Unaliased(io.BytesIO(pickle.dumps(old))).load()
    expected = _trace(old, setup, late)
    routes = {"second half": new, "checkpoint": loaded, "pickle": unpickled}
    return found + [name for name, opt in routes.items() if _trace(opt, setup, late) != expected]


def compare_results(release: ModuleType, tuned: bool) -> bool:
    chosen, failed = [setup for setup in setups() if setup.tuned or not tuned], 0
    for setup in tqdm(chosen, unit="set-up", disable=None):
        if found := differences(release, setup):
            failed += 1
            tqdm.write(f"{', '.join(found)}: {setup}")
    print(f"{len(chosen) - failed} of {len(chosen)} set-ups match bit for bit")
    return not failed


def compare_time(release: ModuleType) -> None:
    """Steps with a closure that costs nothing; the two take turns, and each figure is a median."""
    gains = {"lr": 1e-6, "eps": 1e-3}
    rows: list[tuple[str, dict[str, float], int]] = [
        *((method, given, 0) for method in ("ZOSGD", "HARP") for given in (gains, {})),
        ("AKW", {}, 0),
        ("ZOSGD", gains, 20),
        ("HARP", {"eps": 1e-3}, 20),
    ]
    print("| Step | Size | Release, µs | Here, µs | Ratio |\n| --- | --- | --- | --- | --- |")
    for method, options, millions in rows:
        jobs = {}
        for package in (release, torch_zo):
            torch.manual_seed(0)
            params = weights(millions) or [torch.linspace(1, 2, 20).requires_grad_()]
            jobs[package.__name__] = stepper(getattr(package, method)(params, seed=0, **options))
        # Per-tensor steps are long and short in turn, so each timing spans an even number.
        old, new = race(jobs, *((40, 2) if millions else (600, 10))).values()
        label = f"{method}({', '.join(options)}) | {f'{millions}M' if millions else 20}"
        print(f"| {label} | {1e6 * old:,.0f} | {1e6 * new:,.0f} | {new / old:.3f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("commit")
    parser.add_argument("--only", choices=["results", "time"])
    parser.add_argument("--tuned", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        release = import_release(args.commit, Path(folder))
        if args.only != "results":
            compare_time(release)
        torch.set_num_threads(1)
        if args.only != "time" and not compare_results(release, args.tuned):
            raise SystemExit(1)


if __name__ == "__main__":
    main()
