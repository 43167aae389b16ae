"""A step that runs out of memory, wherever it does, leaves no trace."""

import pytest
import torch
from torch import nn

import torch_zo as zo
from tests.allocations import Memory
from tests.helpers import CLASSES, same_bits, same_state, snapshot
from torch_zo.core.perturb import streamed
from torch_zo.core.perturb.backends import batches

GIVEN = {"lr": 1e-3, "eps": 1e-2}
STREAMED = {
    "ZOSGD": (zo.ZOSGD, {**GIVEN, "samples": 2}),
    "replay": (zo.ZOSGD, {"lr": 1e-3, "eps": 2.0**-6, "restore": "replay"}),
    "momentum": (zo.ZOSGD, {**GIVEN, "momentum": 0.5, "weight_decay": 0.1, "bounds": (-1, 1)}),
    "ZOAdaMM": (zo.ZOAdaMM, GIVEN),
    "pools": (zo.HARP, {**GIVEN, "samples": 1}),
}


def fail_everywhere(start, steps=2, every=1):
    """In each step, fail each allocation in turn. Returns how many there were."""
    (params, opt, closure), (twin_params, twin, twin_closure) = start(), start()
    failures = 0
    for _ in range(steps):
        before, state, room = snapshot(params), opt.state_dict(), 0
        twin.step(twin_closure)
        while True:
            try:
                with Memory(room):
                    opt.step(closure)
                break
            except torch.OutOfMemoryError as error:
                assert error.__context__ is None, "taking the probe back needed memory"
            assert same_bits(params, before) and same_state(opt.state_dict(), state)
            failures, room = failures + 1, room + every
        assert same_bits(params, twin_params)
    return failures


def large(device):
    """Several chunks, dtypes and strides. They are multiples of 2⁻⁶, which replay can undo."""
    generator = torch.Generator().manual_seed(0)
    made = [torch.randint(1, 40, s, generator=generator) / 64 for s in ([61_000], [70, 70], [9])]
    made = [made[0], made[1].bfloat16().T, made[2].half()]
    return [nn.Parameter(each.to(device)) for each in made]


@pytest.mark.parametrize("kernels", [True, False], ids=["kernels", "torch ops"])
@pytest.mark.parametrize("name", STREAMED)
@pytest.mark.sampled
def test_streamed_steps(name, kernels, device, monkeypatch):
    monkeypatch.setattr(batches, "_CPU_CHUNK", 1 << 15)
    for module in () if kernels else ("fused_module", "triton_module"):
        monkeypatch.setattr(streamed, module, lambda: None)
    method, options = STREAMED[name]

    def start():
        params = large(device)
        return params, method(params, seed=0, **options), lambda: params[0][0] + params[1][0, 1]

    assert fail_everywhere(start, 1 if name == "replay" else 2) > 2


@pytest.mark.parametrize("method", CLASSES)
@pytest.mark.sampled
def test_dense_steps(method, device):
    def start():
        params = [torch.tensor([v], dtype=t) for v, t in ((1, torch.bfloat16), (2, torch.float32))]
        params = [nn.Parameter(p.to(device)) for p in params]
        opt = method(params, seed=0, bounds=(-3, 3), **GIVEN)
        return params, opt, lambda: params[0].item() ** 2 + params[1].item() ** 2

    assert fail_everywhere(start, 1) > 10


@pytest.mark.parametrize("method", [zo.ZOSGD, zo.HARP])
@pytest.mark.sampled
def test_calibrating_steps_with_units(method, device):
    def start():
        x = nn.Parameter(torch.tensor([1e-4, 100.0], device=device))
        return [x], method([x], seed=0), lambda: (1e4 * x.tolist()[0]) ** 2 + x.tolist()[1] ** 2

    assert fail_everywhere(start, every=17) > 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.slow
def test_layer_harp(dtype, device):
    rows = torch.linspace(-1, 1, 12).view(4, 3).to(device, dtype)

    def start():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 2), nn.Linear(2, 1)).to(device, dtype)
        opt = zo.LayerHARP(model, seed=0, bounds=(-2, 2), samples=1, **GIVEN)

        def closure():
            return model(rows)[:, 0].square()

        opt.step(closure)
        return list(model.parameters()), opt, closure

    assert fail_everywhere(start, 1, every=1 if dtype == torch.bfloat16 else 5) > 50


def test_a_restore_that_fails_is_repeated_without_the_closures_tensors(monkeypatch):
    monkeypatch.setattr(streamed, "fused_module", lambda: None)
    params, held, store = large("cpu"), [], batches.Batch.flat
    before = snapshot(params)

    def closure():
        activations = torch.ones(3)
        held.append(torch.multiprocessing.reductions.StorageWeakRef(activations.untyped_storage()))
        raise torch.OutOfMemoryError("in the closure")

    def needs_room(batch, at):
        if at == 1 and held and not held[0].expired():
            raise torch.OutOfMemoryError("inside a kernel")
        return store(batch, at)

    monkeypatch.setattr(batches.Batch, "flat", needs_room)
    with pytest.raises(torch.OutOfMemoryError, match="closure"):
        zo.ZOSGD(params, **GIVEN).step(closure)
    assert same_bits(params, before)
