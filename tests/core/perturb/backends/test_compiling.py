"""numba where it is installed but awkward."""

import multiprocessing
import os
import subprocess
import sys

import pytest
import torch
from numba.core import caching

import torch_zo as zo
from tests.helpers import uses_kernels
from torch_zo.core.perturb import backends, streamed
from torch_zo.core.perturb.backends import compiling, fused, kernel


def double():
    def twice(x):
        return 2 * x

    return twice


def test_with_nowhere_to_cache_it_compiles_all_the_same(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])
    compiled = compiling.cached()(double())
    assert compiled(4) == 8 and compiled.signatures and compiled.stats.cache_path is None


def test_the_cache_does_not_outlive_a_change_to_what_is_inlined(monkeypatch, tmp_path):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    read, hits = compiling.pkgutil.get_data, []
    for edit in (b"", b"", b"# changed"):
        monkeypatch.setattr(
            compiling.pkgutil,
            "get_data",
            lambda root, file, edit=edit: read(root, file) + edit * file.endswith("intrinsics.py"),
        )
        compiled = compiling.cached()(double())
        hits.append((compiled(4), bool(compiled.stats.cache_hits)))
    assert hits == [(8, False), (8, True), (8, False)]


def test_a_kernel_that_cannot_run_falls_back_with_a_warning(monkeypatch):
    monkeypatch.setattr(fused, "Fused", type("Unchecked", (fused.Fused,), {}))
    monkeypatch.setattr(kernel, "run_serial", lambda *_: open("", "w"))  # noqa: SIM115
    x = torch.ones(70_000, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="FileNotFoundError.*numba"):
        zo.ZOSGD([x], 1.0, 1e-3, weight_decay=0.5).step(lambda: 0.0)
    assert (x == 0.5).all()


def test_a_library_that_breaks_as_it_loads_is_reported(monkeypatch):
    monkeypatch.delattr(backends, "fused")
    monkeypatch.setattr(backends, "__getattr__", lambda name: 1 / 0, raising=False)
    with pytest.warns(RuntimeWarning, match="numba failed to load"):
        assert streamed.fused_module.__wrapped__() is None


@uses_kernels
@pytest.mark.parametrize("jit", ["0", "1"], ids=["compiled", "disabled"])
@pytest.mark.slow
def test_a_step_runs_and_leaves_the_start_method_open(jit):
    code = f"""
import multiprocessing, torch, torch_zo as zo
from torch_zo.core.perturb import streamed
torch.set_num_threads(2)
x = torch.ones(70000, requires_grad=True)
zo.ZOSGD([x], 1e-3, 1e-3).step(lambda: x[0])
zo.minimize(lambda x: x.square().sum(), [1.0], budget=9)
assert (x != 1).all() and (streamed.fused_module() is None) == {jit}
multiprocessing.set_start_method({multiprocessing.get_all_start_methods()[-1]!r})
"""
    env = os.environ | {"NUMBA_DISABLE_JIT": jit}
    done = subprocess.run([sys.executable, "-W", "error::RuntimeWarning", "-c", code], env=env)
    assert done.returncode == 0
