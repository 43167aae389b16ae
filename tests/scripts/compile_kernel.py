"""Compiles the GPU kernel without a GPU, outside the interpreter. Prints a line for each binary."""

import itertools
import re
from contextlib import nullcontext
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_zo.core.perturb.backends import gpu, gpu_kernel
from torch_zo.core.perturb.backends.passes import Pass, Piece, Shift
from torch_zo.directions import Gaussian

TARGETS = GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)


def source_and_options(dtype, logged, table):
    """What Triton makes of the arguments that the backend really passes, short of launching."""
    driver = SimpleNamespace(
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: TARGETS[0],
    )
    triton.runtime.driver.set_active(driver)
    run, made, options = gpu_kernel.run_pass.run, [], {}

    def warm_up(*args, grid, warmup, **kwargs):
        options.update(kwargs)
        made.append(run(*args, grid=grid, warmup=True, **kwargs))

    with (
        mock.patch.object(gpu_kernel.run_pass, "run", warm_up),
        mock.patch.object(gpu, "_running_on", nullcontext),
    ):
        work = Pass(add=Shift([1], [[1e-3]], table), logged=logged)
        gpu.Fused().run([Piece(0, torch.ones(9, dtype=dtype), 0)], work)
    assert isinstance(made[0].src, ASTSource)
    return made[0].src, options


if __name__ == "__main__":
    # Each dtype takes one of the kernel's four forms. Only 16 bits have code to round an update.
    for dtype, form in zip(
        gpu.FLOATS, itertools.product((True, False), (Gaussian().table(), None))
    ):
        source, options = source_and_options(dtype, *form)
        for target in TARGETS:
            own = options if target.backend == "cuda" else gpu.OPTIONS  # HIP caps no registers.
            compiled = triton.compile(source, target=target, options=own)
            made = compiled.asm
            # Moving a tile between threads takes shared memory, and several times the time.
            if target.backend == "cuda" and dtype != torch.float64:  # Its runs take two loads.
                assert compiled.metadata.shared < 1024
            # Fused or contractible arithmetic would round differently from the other backends.
            assert not re.search(r"\b(fma\.\w+|mul|add|sub)\.f(32|64)", made.get("ptx", ""))
            assert not re.search(r"llvm\.fma|fmuladd|f(add|mul) contract", made["llir"])
            print(target.arch, dtype, len(made["cubin" if target.backend == "cuda" else "hsaco"]))
