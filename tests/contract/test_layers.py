"""The guarantees for LayerHARP, which takes a model and a loss for each row."""

import copy
import math
import pickle
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributed.checkpoint import state_dict as dcp

import torch_zo as zo
from tests.helpers import run, same_bits, same_state, snapshot, tensors_in, through_disk

from .conftest import supported
from .test_guarantees import failing_at

DATA = torch.randn(24, 3, 6, generator=torch.Generator().manual_seed(0))


def losses(model):
    outputs = model(DATA.to(model[0].weight)).cpu().double()
    if model.algorithm == "guided":
        return zo.cross_entropy(outputs, DATA[:, 0, :2].argmax(1), model.weight)
    return model.weight * (outputs - DATA[:, 0, :2]).square().mean(1)


DTYPES = [torch.float32, torch.bfloat16, torch.float64, torch.float16]
every_dtype = pytest.mark.parametrize("start", DTYPES, indirect=True, ids=str)


@pytest.fixture(params=["node_perturbation", "guided"])
def algorithm(request):
    return request.param


@pytest.fixture(params=DTYPES[:2], ids=str)
def start(request, device, algorithm):
    dtype = supported(request.param, device)

    def make(**options):
        with torch.random.fork_rng([]):
            torch.manual_seed(1)
            layers = nn.Linear(6, 6).requires_grad_(False), nn.Conv1d(3, 4, 3), nn.Flatten()
            model = nn.Sequential(*layers, nn.Linear(16, 20), nn.Tanh(), nn.Linear(20, 2))
        model[3].weight = nn.Parameter(model[3].weight.detach().T.contiguous().T)
        model.algorithm, model.weight = algorithm, 1.0
        opt = zo.LayerHARP(model.to(device, dtype), **{"seed": 3, **options})
        return model, list(model.parameters()), opt, lambda: losses(model)

    return make


def untouched(model):
    hooked = [m for m in model.modules() if m._forward_hooks or m._forward_pre_hooks]
    patched = [m for m in model.modules() if "forward" in vars(m)]
    return not hooked and not patched and torch.backends.mha.get_fastpath_enabled()


@every_dtype
@pytest.mark.sampled
def test_descends_in_place_and_counts_every_query(start, algorithm):
    model, params, opt, closure = start()
    layout, first, calls = [(p.data_ptr(), p.stride()) for p in params], closure().mean(), []
    returned = run(opt, lambda: calls.append(torch.is_grad_enabled()) or closure(), 40)
    assert returned[0].shape == () and returned[0].item() == pytest.approx(first.item())
    assert closure().mean() < 0.5 * first and calls == [False] * opt.queries
    assert layout == [(p.data_ptr(), p.stride()) for p in params] and untouched(model)
    assert opt.algorithm == algorithm
    assert all(p.grad is None for p in params) and opt.last_lr[0] > 0 < opt.last_eps[0]
    assert opt.engine == "layers" and all(
        t.element_size() >= 4 for t in tensors_in(dict(opt.state))
    )


@pytest.mark.parametrize("error", [RuntimeError("boom"), KeyboardInterrupt()], ids=["error", "^C"])
def test_a_failed_step_leaves_no_trace(start, error):
    model, params, opt, closure = start()
    _, twin_params, twin, twin_closure = start()
    for _ in range(2):
        before, state, asked = snapshot(params), opt.state_dict(), twin.queries
        twin.step(twin_closure)
        for call in range(twin.queries - asked):
            with pytest.raises(type(error)):
                opt.step(failing_at(call, closure, error))
            assert same_bits(params, before) and same_state(opt.state_dict(), state)
        assert untouched(model)
        opt.step(closure)
        assert same_bits(params, twin_params)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_one_non_finite_row_skips_the_step(start, bad, algorithm):
    _, params, opt, closure = start()
    # Guided steps probe during discovery, and then again after 16 updates.
    for count, good_calls in enumerate((3, 0, 1) if algorithm == "guided" else (0, 1, 3), 1):
        before, state = snapshot(params), list(tensors_in(opt.state_dict()["state"]))
        calls = iter(
            [closure] * good_calls + [lambda: closure().index_fill(0, torch.tensor(5), bad)] * 9
        )
        with pytest.warns(RuntimeWarning, match="non-finite"):
            opt.step(lambda calls=calls: next(calls)())
        assert same_bits(params, before) and opt.skipped == count
        assert same_state(list(tensors_in(opt.state_dict()["state"])), state)
        run(opt, closure, 8 if algorithm == "guided" else 2)
    with pytest.warns(RuntimeWarning), pytest.raises(FloatingPointError, match="in a row"):
        run(opt, lambda: closure() * bad, 30)


@pytest.mark.parametrize("route", ["state_dict", "pickle", "deepcopy", "distributed"])
@pytest.mark.sampled
def test_resumes_bit_for_bit(start, route):
    model, params, opt, closure = start()
    run(opt, closure, 14)  # A guided run checks a link soon after.
    if route == "pickle":
        other, resumed = pickle.loads(pickle.dumps((model, opt)))
    elif route == "deepcopy":
        other, resumed = copy.deepcopy((model, opt))
    else:
        other, _, resumed, _ = start(seed=9)
        other.load_state_dict(model.state_dict())
        if route == "state_dict":
            resumed.load_state_dict(through_disk(opt.state_dict()))
        else:
            dcp.set_optimizer_state_dict(other, resumed, dcp.get_optimizer_state_dict(model, opt))
    run(opt, closure, 5), run(resumed, lambda: losses(other), 5)
    assert same_bits(params, list(other.parameters()))
    assert same_state(opt.state_dict()["state"], resumed.state_dict()["state"])


def test_global_generators_are_neither_read_nor_moved(start):
    results = []
    for seed in (1, 2):
        _, params, opt, closure = start()
        torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
        run(opt, closure, 3)
        drawn = float(torch.rand(())), np.random.rand(), random.random()
        torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
        assert drawn == (float(torch.rand(())), np.random.rand(), random.random())
        results.append(params)
    assert same_bits(*results)


def test_inference_mode_maximize_and_units_change_nothing(start):
    _, params, opt, closure = start()
    other, others, climber, other_closure = start(maximize=True)
    other.weight = -1024.0
    for step in range(4):
        opt.step(closure)
        with torch.inference_mode(step % 2 == 0):
            climber.step(other_closure)
    torch.testing.assert_close(params, others)


@every_dtype
def test_schedulers_drive_the_gain_and_zero_changes_no_bit(start):
    _, params, opt, closure = start()
    schedule, first = (
        torch.optim.lr_scheduler.LambdaLR(opt, lambda k: float(k < 2)),
        snapshot(params),
    )
    for _ in range(2):
        opt.step(closure)
        schedule.step()
    moved = snapshot(params)
    run(opt, closure, 2)
    assert not same_bits(first, moved) and same_bits(params, moved)


def test_given_gains_and_bounds_are_honoured(start):
    _, params, opt, closure = start(lr=0.05, eps=0.05, samples=2, bounds=(-0.3, 0.3))
    first = closure().mean()
    run(opt, closure, 30)
    assert (opt.last_lr, opt.last_eps) == ((0.05,), (0.05,)) and closure().mean() < first
    assert all(p.abs().max() <= 0.3 for p in params[2:])


def test_a_loss_that_ignores_the_outputs_is_reported(start):
    _, params, opt, closure = start()
    before, stale = snapshot(params), closure().detach()
    with pytest.raises(ValueError, match="called none"):
        opt.step(lambda: stale)
    with pytest.warns(RuntimeWarning, match="same loss"):
        run(opt, lambda: stale + 0 * closure(), 10)
    assert same_bits(params, before)


def test_a_checkpoint_of_other_layers_is_refused():
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    with pytest.raises(ValueError, match=r"Construct it with layers=\['0'\]"):
        zo.LayerHARP(model, layers="1").load_state_dict(
            zo.LayerHARP(model, layers="0").state_dict()
        )


@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
def test_queries_are_probed_and_tried_on_the_device(dtype, device):
    block = nn.TransformerEncoderLayer(16, 2, 16, 0.0, batch_first=True, norm_first=True)
    model = nn.Sequential(block, nn.Linear(16, 3)).to(device, dtype)
    x = torch.randn(8, 5, 16).to(device, dtype)
    opt, before = zo.LayerHARP(model), block.self_attn.in_proj_weight.detach().cpu().clone()
    losses = run(opt, lambda: zo.cross_entropy(model(x), x[..., :3].argmax(2)), 18)
    moved = (block.self_attn.in_proj_weight.cpu() != before).any(1)
    assert losses[-1] < 0.5 * losses[0] and moved[:16].all() and not moved[16:].any()
    assert untouched(model)
