import multiprocessing
import os
import signal
import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_zo as zo
from tests.helpers import probes_of, run, same_bits, snapshot, uses_kernels
from torch_zo.core.perturb import streamed
from torch_zo.core.perturb.backends import fused, intrinsics, torch_ops
from torch_zo.core.perturb.backends.passes import Pass, Piece, Shift
from torch_zo.directions import Gaussian

pytestmark = uses_kernels
DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16]
SIZE = 140_003


@pytest.fixture(params=["fused", "torch ops"])
def backend(request, monkeypatch):
    if request.param != "fused":
        monkeypatch.setattr(streamed, "fused_module", lambda: None)


def weights(dtype, scale=0.02):
    values = torch.randn(SIZE) * scale
    values[:4] = torch.tensor([0.0, -0.0, 1e-30, 6e4])
    return values.to(dtype).requires_grad_()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("table", [None, Gaussian().table()], ids=["signs", "gaussian"])
@pytest.mark.parametrize("start", [0, 70])
def test_the_backends_agree_bit_for_bit(dtype, table, start):
    # The parallel loop is the same for every dtype, and slow to compile for each.
    torch.set_num_threads(2 if dtype == torch.float32 else 1)
    probe, mirror = (Shift([11], [[size]], table) for size in (1e-3, -1e-3))
    update = Shift([11, 12], [[1e-5, -3e-5]], table)
    passes = [
        Pass(add=probe, logged=True),
        Pass(probe, mirror, logged=True),
        Pass(mirror, update, keep=[0.999], rounding=5),
        Pass(add=Shift([13], [[2e-7]], table), rounding=6),
    ]
    first = weights(dtype).detach()
    second, backends = first.clone(), (fused.Fused(), torch_ops.TorchOps())
    for work in passes:
        for each, tensor in zip(backends, (first, second)):
            each.run([Piece(0, tensor, start)], work)
        assert same_bits([first], [second])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [0.02, 1e-7])
@pytest.mark.parametrize("directions", ["rademacher", "gaussian"])
def test_restore_is_exact_even_for_weights_far_below_eps(backend, dtype, scale, directions):
    x = weights(dtype, scale)
    before = snapshot([x])
    run(zo.ZOSGD([x], 0.0, 1e-3, directions=directions, samples=2), lambda: x[4:].sum(), 3)
    assert same_bits([x], before)


@pytest.mark.parametrize("dtype", DTYPES)
def test_strided_weights_come_back_inside_and_outside_inference_mode(dtype):
    x = weights(dtype).detach()[::2].requires_grad_()
    before, opt = snapshot([x]), zo.ZOSGD([x], 0.0, 1e-3)
    for mode in (True, False, True):
        with torch.inference_mode(mode):
            opt.step(lambda: x[4])
    assert same_bits([x], before)


@pytest.mark.slow
def test_a_thousand_steps_change_no_bit():
    params = [weights(dtype) for dtype in DTYPES[1:]]
    before = snapshot(params)
    run(zo.ZOSGD(params, 0.0, 1e-3), lambda: params[0][4], 1000)
    assert same_bits(params, before)


@pytest.mark.parametrize("dtype", DTYPES[1:])
@pytest.mark.parametrize("scale, share", [(0.02, 0.16), (1e-7, 1.0)])
def test_the_log_is_a_small_share_and_never_more_than_a_copy(dtype, scale, share):
    x, work = weights(dtype, scale).detach(), Pass(add=Shift([1], [[1e-3]], None), logged=True)
    fast, portable = fused.Fused(), torch_ops.TorchOps()
    fast.run([Piece(0, x.clone(), 0)], work), portable.run([Piece(0, x.clone(), 0)], work)
    assert 0 < fast._lengths.sum() <= share * x.nbytes
    kept = [t for record in portable._log.values() for t in record if t is not None]
    assert sum(t.nbytes for t in kept) <= share * x.nbytes


@pytest.mark.parametrize("dtype", DTYPES[1:])
@pytest.mark.parametrize("restore, per_tensor", [("replay", 0), ("exact", 2)])
def test_torch_ops_read_back_only_to_size_the_log(monkeypatch, dtype, restore, per_tensor):
    monkeypatch.setattr(streamed, "fused_module", lambda: None)
    reads, tags = [], {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            reads.extend(tags.intersection(op.tags))
            return op(*args, **kwargs or {})

    params, losses = [weights(dtype) for _ in range(3)], iter(range(8))
    opt = zo.ZOSGD(params, 1e-9, 1e-3, samples=4, restore=restore)
    with Spy():
        opt.step(lambda: float(next(losses)))
    assert len(reads) == 3 * per_tensor  # The CPU's search has two levels; other devices' has one.


@pytest.mark.skipif(not intrinsics._PACKS_IN_REGISTERS, reason="so are all tests on this CPU")
def test_the_kernel_is_exact_without_avx512(tmp_path):
    code = """
import torch, torch_zo as zo
x = (0.02 * torch.randn(70001)).requires_grad_()
before = x.clone()
zo.ZOSGD([x], 0.0, 1e-3).step(lambda: x.sum())
from torch_zo.core.perturb.backends import intrinsics
assert torch.equal(x, before) and not intrinsics._PACKS_IN_REGISTERS
"""
    env = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "1"}
    assert subprocess.run([sys.executable, "-c", code], env=os.environ | env).returncode == 0


@pytest.mark.parametrize("restore", ["exact", "replay"])
@pytest.mark.parametrize(
    "options", [{}, {"momentum": 0.5, "weight_decay": 0.1, "samples": 2}, {"order": 2}]
)
def test_streaming_follows_the_dense_path(backend, restore, options):
    results = []
    for extra in ({}, {"project": lambda flat: flat}):  # A projection needs the dense path.
        torch.manual_seed(0)
        a, b = (
            torch.randn(300, 700, dtype=torch.float64).T[i].requires_grad_()
            for i in (slice(600), 0)
        )
        groups = [{"params": [a]}, {"params": [b], "lr": 3e-6, "eps": 2e-3, "bounds": (-1, 1)}]
        opt = zo.ZOSGD(groups, 1e-6, 1e-3, seed=1, restore=restore, **options, **extra)
        run(opt, lambda a=a, b=b: a.square().sum() + b.sin().sum(), 3)
        results.append([a, b])
    torch.testing.assert_close(*results, atol=1e-8, rtol=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("high", [0.01, torch.full((SIZE,), 0.01)], ids=["number", "tensor"])
def test_bounds_are_rounded_inward(dtype, high):
    x = weights(dtype)
    zo.ZOSGD([x], 0.0, 1e-3, bounds=(None, high)).step(lambda: x[4])
    assert 0.0099 < x.double().max() <= 0.01 and x.min() < -0.05


def test_a_step_is_mezos(backend):
    x = torch.randn(SIZE, dtype=torch.float64, requires_grad=True)
    start = x.detach().clone()
    plus, minus = probes_of(
        zo.ZOSGD([x], 1e-5, 1e-3, directions="gaussian"), x, lambda x: x.sin().sum()
    )
    z, slope = (plus - start) / 1e-3, (plus.sin().sum() - minus.sin().sum()) / 2e-3
    torch.testing.assert_close(minus, start - 1e-3 * z)
    torch.testing.assert_close(x.detach(), start - 1e-5 * slope * z)


@pytest.mark.parametrize("dtype", DTYPES[2:])
@pytest.mark.parametrize("size", [SIZE, 60_000])
@pytest.mark.parametrize("value", [1.0, -0.3, 1e-6])
def test_rounding_is_unbiased(backend, dtype, size, value):
    x = torch.full((size,), value, dtype=dtype, requires_grad=True)
    start, shrink = x[0].item(), 1e-4 if abs(value) > 0.1 else 0.01
    zo.ZOSGD([x], 1.0, 1e-2, weight_decay=shrink).step(lambda: 0.0)
    assert len(x.unique()) <= 3
    assert 1 - x.double().mean().item() / start == pytest.approx(shrink, rel=0.1)


@pytest.mark.parametrize("dtype", DTYPES[2:])
def test_rounding_leaves_an_infinite_weight_infinite(backend, dtype):
    x = weights(dtype)
    x.data[5] = -torch.inf
    zo.ZOSGD([x], 1e-4, 1e-3).step(lambda: x[4])
    assert x[5] == -torch.inf


def test_an_interrupt_inside_a_pass_waits_for_its_end(monkeypatch, request):
    # A shell's background job starts with interrupts ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    x = weights(torch.float32)
    before, original = snapshot([x]), fused.Fused.run

    def interrupted(*arguments):
        original(*arguments)
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(fused.Fused, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        zo.ZOSGD([x], 1e-3, 1e-3).step(lambda: x[4])
    assert same_bits([x], before)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_can_step():
    torch.set_num_threads(2)
    x = weights(torch.float32)
    opt = zo.ZOSGD([x], 1e-3, 1e-3)
    opt.step(lambda: x[4])
    child = multiprocessing.get_context("fork").Process(target=opt.step, args=(lambda: x[4],))
    child.start(), child.join(60)
    assert child.exitcode == 0


@pytest.mark.parametrize("size", [5, SIZE])
def test_an_update_that_would_overflow_is_skipped(size):
    x = torch.ones(size, dtype=torch.float16, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="update was non-finite"):
        zo.ZOSGD([x], 1e9, 0.1).step(lambda: x[0])
    assert (x == 1).all()
