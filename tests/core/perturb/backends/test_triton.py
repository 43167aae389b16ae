"""The GPU kernel: in Triton's interpreter, or with `--device cuda` for real."""

import itertools
import os
import subprocess
import sys

import pytest
import torch

import torch_zo as zo
from tests.allocations import Memory
from tests.helpers import run, same_bits, snapshot
from tests.newcomer import ROOT
from torch_zo.core.perturb import streamed
from torch_zo.core.perturb.backends import fused
from torch_zo.core.perturb.backends.passes import Pass, Piece, Shift
from torch_zo.core.perturb.backends.rounding import BITS
from torch_zo.core.perturb.backends.torch_ops import TorchOps
from torch_zo.directions import Gaussian

pytest.importorskip("triton")
from torch_zo.core.perturb.backends import gpu

DTYPES = list(gpu.FLOATS)
pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")


@pytest.fixture
def device(request):
    name = "cpu" if request.config.getoption("--simulate") else request.config.getoption("--device")
    if torch.device(name).type not in ("cpu", "cuda"):
        pytest.skip("Triton serves CUDA and ROCm")
    return torch.device(name)


@pytest.fixture
def in_use(monkeypatch):
    """Optimizers stream even small tensors, and give them to Triton."""
    monkeypatch.setattr(streamed, "_kernels", lambda large, kind: gpu)
    for engine in ("sgd", "adamm"):
        monkeypatch.setattr(f"torch_zo.papers.first_order.{engine}.SMALL", 0)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("table", [None, Gaussian().table()], ids=["signs", "gaussian"])
@pytest.mark.sampled
def test_triton_agrees_with_the_other_backends_bit_for_bit(dtype, table, device):
    values = 0.02 * torch.randn(gpu.BLOCK + 67)
    values[:6] = torch.tensor([0.0, -0.0, 1e-30, 6e4, -3e-6, -torch.inf])
    starts, sizes = [96, 2**33 + 5, 0], [[1e-3], [2e-2], [0.0]]
    probe, mirror = (Shift([-11], [[k * s] for (s,) in sizes], table) for k in (1, -1))
    passes = [
        Pass(add=probe, logged=True),
        Pass(probe, mirror, logged=True),
        Pass(mirror, Shift([-11, 12], [[1e-5, -3e-5]] * 3, table), False, [0.999, 1, 0.5], 5),
        Pass(add=Shift([13, 14], [[-1e-3, 1e-3], [0.0, 1e-3], [1e-3, 0.0]], table)),
    ]
    backends = {gpu.Fused(): device, TorchOps(): "cpu", fused.Fused(): "cpu"}
    tensors = [
        [values[:count].to(place, dtype, copy=True) for count in (len(values), 1100, 9)]
        for place in backends.values()
    ]
    for work in passes:
        for backend, own in zip(backends, tensors):
            backend.run(list(map(Piece, range(3), own, starts)), work)
        assert same_bits(tensors[0], tensors[1]) and same_bits(tensors[0], tensors[2])


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_triton_brings_any_word_back_while_its_log_grows(dtype, device):
    words = torch.randint(256, (2000 * dtype.itemsize,), dtype=torch.uint8).view(dtype)
    tensors = [words.to(device), (0.02 * torch.randn(2000)).to(device, dtype)]
    before, backend, pools = snapshot(tensors), gpu.Fused(), []
    pieces = list(map(Piece, range(2), tensors, [0, 0]))
    for key, size in enumerate([1e-4, 1e-2, 3e4]):
        backend.run(pieces, Pass(add=Shift([key], [[size]] * 2, None), logged=True))
        assert not same_bits(tensors[1:], before[1:])
        pools.append(len(backend._pool))
    for _ in range(2):
        backend.run(pieces, Pass())
        assert same_bits(tensors, before)
    assert pools[0] < pools[2] <= 4000 and backend._pool.dtype == BITS[dtype.itemsize]


def test_a_grid_too_large_for_one_launch_is_split(device, monkeypatch):
    assert gpu._MOST_BLOCKS * gpu.OPTIONS["num_warps"] * 64 < 2**32  # HIP's limit
    monkeypatch.setattr(gpu, "_MOST_BLOCKS", 2)
    start, backend = torch.randn(2 * gpu.BLOCK + 5), gpu.Fused()
    ours, theirs = start.to(device, copy=True), start.clone()
    work = Pass(add=Shift([1], [[0.1]], None), logged=True)
    backend.run([Piece(0, ours, 0)], work)
    TorchOps().run([Piece(0, theirs, 0)], work)
    assert same_bits([ours], [theirs])
    backend.run([Piece(0, ours, 0)], Pass())
    assert same_bits([ours], [start])


def test_triton_follows_strides(device):
    def views(place):
        base = torch.linspace(-1, 1, 360, device="cpu").to(place)
        cube = base.clone().view(3, 4, 5, 6).to(memory_format=torch.channels_last)
        return base, [base[:120].view(10, 12).T, base[120:].view(4, 60)[::2, None, 3:50:3], cube]

    (first, ours), (second, theirs) = views(device), views("cpu")
    assert all(map(gpu.serves, ours)) and not gpu.serves(ours[2].permute(1, 0, 3, 2))
    work = Pass(add=Shift([1], [[0.1]] * 3, None))
    for backend, tensors in ((gpu.Fused(), ours), (TorchOps(), theirs)):
        backend.run(list(map(Piece, range(3), tensors, [0] * 3)), work)
    assert same_bits([first, ours[2]], [second, theirs[2]])


@pytest.mark.parametrize(
    "method, options",
    [(zo.ZOSGD, {"momentum": 0.5}), (zo.ZOSGD, {"restore": "replay"}), (zo.ZOAdaMM, {})],
)
def test_a_triton_run_is_the_run_of_torch_ops(method, options, device, in_use, monkeypatch):
    ends = []
    for place in (device, "cpu"):
        x = torch.linspace(-1, 1, 99).to(place, torch.bfloat16).requires_grad_()
        opt = method([x], 1e-3, 1e-2, seed=0, **options)
        run(opt, lambda x=x: x[40].item(), 2)
        kinds = {type(each) for each in opt._runner.engine.space._weights._backends.values()}
        ends.append((x, kinds))
        monkeypatch.setattr(streamed, "_kernels", lambda large, kind: None)
    assert [kinds for _, kinds in ends] == [{gpu.Fused}, {TorchOps}]
    torch.testing.assert_close(ends[0][0].cpu(), ends[1][0], atol=0, rtol=0)


def test_triton_launches_once_a_pass_and_waits_once_a_probe(device, in_use, monkeypatch):
    params = [torch.full((5,), 0.5, device=device, requires_grad=True) for _ in range(6)]
    opt, losses, launches = zo.ZOSGD(params, 1e-3, 2.0**-8), itertools.count(), []
    opt.step(lambda: float(next(losses)))
    launch, reads = gpu.Fused._launch, []
    monkeypatch.setattr(gpu.Fused, "_launch", lambda *a: launches.append(a[2]) or launch(*a))
    monkeypatch.setattr(torch.Tensor, "__int__", lambda t: reads.append(1) or t.item())
    opt.step(lambda: float(next(losses)))
    assert [work.logged for work in launches[-2:]] == [True, False]
    assert len(reads) == sum(work.logged for work in launches) <= 4 and len(launches) <= 7


def test_triton_comes_back_when_its_log_cannot_grow(device, in_use, monkeypatch):
    x = (1e-6 * torch.randn(100)).to(device).requires_grad_()
    zo.ZOSGD([x], 0.0, 1e-3).step(lambda: x[0])  # The check of the kernel is done with.
    before, launch, failures = snapshot([x]), gpu.Fused._launch, 0

    def unwatched(*arguments):  # The interpreter allocates, where a GPU's launch does not.
        with torch.utils._python_dispatch._disable_current_modes():
            return launch(*arguments)

    monkeypatch.setattr(gpu.Fused, "_launch", unwatched)
    for room in itertools.count():
        opt = zo.ZOSGD([x], 1e-3, 1e-3)
        try:
            with Memory(room):
                opt.step(lambda: x[0])
            break
        except torch.OutOfMemoryError:
            failures += 1
            assert same_bits([x], before)
    assert failures > 5 and not same_bits([x], before)


@pytest.mark.parametrize("fault", ["differ", "no driver"])
def test_a_faulty_triton_falls_back_with_one_warning(fault, device, in_use, monkeypatch):
    class Faulty(gpu.Fused):
        def run(self, pieces, work):
            if fault == "no driver":
                raise RuntimeError(fault)
            super().run(pieces, work._replace(keep=None))

    monkeypatch.setattr(gpu, "Fused", Faulty)
    x = torch.ones(9, device=device, requires_grad=True)
    with pytest.warns(RuntimeWarning, match=fault) as caught:
        run(zo.ZOSGD([x], 1.0, 1e-3, weight_decay=0.5), lambda: 0.0, 2)
    assert len(caught) == 1 and x.tolist() == [0.25] * 9


@pytest.mark.slow
def test_triton_compiles_for_ampere_hopper_and_mi300():
    env = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    command = [sys.executable, "-m", "tests.scripts.compile_kernel"]
    done = subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) == 3 * len(DTYPES)
