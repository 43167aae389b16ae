"""Compiles the GPU kernel without a GPU, outside the interpreter. Prints a line for each binary."""

import re

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torch_zo.perturb.backends import gpu, gpu_kernel

TARGETS = GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)

if __name__ == "__main__":
    for dtype, element in gpu.FLOATS.items():
        pointers = "i64", "i32", "i64", "i32", f"i{8 * dtype.itemsize}", "fp32", "fp32"
        kinds = [f"*{name}" for name in pointers] + ["constexpr"] * 2
        signature = dict(zip(gpu_kernel.run_pass.arg_names, kinds, strict=True))
        source = ASTSource(gpu_kernel.run_pass, signature, {"FLOAT": element, "BLOCK": gpu.BLOCK})
        for target in TARGETS:
            made = triton.compile(source, target=target, options=gpu.OPTIONS).asm
            # Fused or contractible arithmetic would round differently from the other backends.
            assert not re.search(r"\b(fma\.\w+|mul|add|sub)\.f(32|64)", made.get("ptx", ""))
            assert not re.search(r"llvm\.fma|fmuladd|f(add|mul) contract", made["llir"])
            print(target.arch, dtype, len(made["cubin" if target.backend == "cuda" else "hsaco"]))
