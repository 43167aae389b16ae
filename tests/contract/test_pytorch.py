"""The ways in which PyTorch itself trips optimizers of this kind."""

import warnings

import pytest
import torch
from torch import nn
from torch.distributed.checkpoint import state_dict as dcp

import torch_zo as zo
from tests.helpers import run, same_bits, same_state, snapshot, tensors_in

from .conftest import bowl, every_space, in_16_bits, supported


def network(case, *middle):
    wide = 20000 if case.large else 9 if case.medium else 2
    model = nn.Sequential(nn.Linear(2, wide), *middle, nn.Linear(wide, 1)).to(
        case.device, case.dtype
    )
    x = torch.randn(8, 2).to(case.device, case.dtype)
    return model, lambda: model(x).float().square().mean()


@in_16_bits
def test_autocast_sees_every_probe(case):
    results = []
    for cached in (True, False):
        torch.manual_seed(0)
        model, closure = network(case)
        opt = case.optimizer(model.parameters())
        with torch.autocast(case.device.type, torch.bfloat16, cache_enabled=cached):
            run(opt, closure, 2)
            results.append([*model.parameters(), closure()])
    assert same_bits(*results)


def test_a_loaded_state_is_a_copy(case):
    _, opt, closure = case.start()
    run(opt, closure, 2)
    saved = opt.state_dict()
    _, other, _ = case.start()
    other.load_state_dict(saved)
    expected = other.state_dict()["state"]
    assert same_state(expected, saved["state"])
    theirs = {t.data_ptr() for t in tensors_in(saved["state"]) if t.numel()}
    assert not theirs & {t.data_ptr() for t in tensors_in(dict(other.state))}


def test_distributed_checkpoint_helpers_accept_a_fresh_optimizer(case):
    model, closure = network(case)
    opt, fresh = (case.optimizer(model.parameters()) for _ in range(2))
    before = snapshot(model.parameters())
    assert len(dcp.get_optimizer_state_dict(model, fresh)["state"]) == len(before)
    assert same_bits(list(model.parameters()), before)
    run(opt, closure, 2)
    dcp.set_optimizer_state_dict(model, fresh, dcp.get_optimizer_state_dict(model, opt))
    assert same_state(fresh.state_dict()["state"], opt.state_dict()["state"])


@every_space
def test_hooks_fire_once(case):
    _, opt, closure = case.start()
    calls = []
    opt.register_step_pre_hook(lambda *_: calls.append("pre"))
    opt.register_step_post_hook(lambda *_: calls.append("post"))
    opt.register_load_state_dict_post_hook(lambda o: calls.append(o.queries))
    opt.step(closure=closure)
    opt.load_state_dict(opt.state_dict())
    assert calls == ["pre", "post", opt.queries]


def test_schedulers_drive_the_gain_after_a_reload(case):
    params, opt, closure = case.start()
    opt.param_groups[0]["lr"] = torch.tensor(opt.param_groups[0]["lr"])
    schedule = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: float(step < 3))
    opt.load_state_dict(opt.state_dict())
    start = snapshot(params)
    for _ in range(3):
        opt.step(closure)
        schedule.step()
    moved = snapshot(params)
    run(opt, closure, 2)
    assert not same_bits(start, moved) and same_bits(params, moved)


@pytest.mark.parametrize("method", [zo.ZOSGD, zo.ZOAdaMM])
def test_one_cycle_sets_the_momentum(method):
    results = []
    for cycle in (True, False):
        x = torch.ones(4, requires_grad=True)
        opt = method([x], lr=0.01, eps=0.01, seed=0)
        schedule = torch.optim.lr_scheduler.OneCycleLR(opt, 0.01, 8, cycle_momentum=cycle)
        for _ in range(6):
            opt.step(lambda x=x: x.square().sum())
            schedule.step()
        results.append(x)
    assert not torch.equal(*results)


@every_space
def test_a_parameter_listed_twice_moves_once(case):
    params, opt, closure = case.start()
    others = case.parameters()
    with pytest.warns(UserWarning, match="duplicate"):
        twice = case.optimizer([*others, others[0]])
    run(opt, closure, 3), run(twice, lambda: bowl(others), 3)
    assert same_bits(params, others)


def test_strides_do_not_change_the_result(case):
    params, opt, _ = case.start()
    others = [nn.Parameter(p.contiguous()) for p in snapshot(params)]
    run(opt, lambda: bowl([p.contiguous() for p in params]), 3)
    run(case.optimizer(others), lambda: bowl(others), 3)
    assert same_bits(params, others)


@in_16_bits
@pytest.mark.sampled
def test_mixed_dtypes_and_frozen_parameters(case):
    dtypes = [torch.float16, supported(torch.float64, case.device), torch.bfloat16] * 2
    params = [nn.Parameter(p.detach().to(t)) for p, t in zip(case.parameters(), dtypes)]
    params[0].requires_grad_(False)
    opt, before = case.optimizer(params), snapshot(params)
    run(opt, lambda: bowl(params), 20)
    assert same_bits(params[:1], before[:1]) and bowl(params) < bowl(before)
    params[0].requires_grad_(True), params[1].requires_grad_(False)
    middle = snapshot(params)
    run(opt, lambda: bowl(params), 20)
    assert same_bits(params[1:2], middle[1:2]) and not same_bits(params[:1], middle[:1])


@pytest.mark.sampled
def test_a_group_can_be_added_later(case):
    params, opt, closure = case.start()
    run(opt, closure, 2)
    late, asked = nn.Parameter(torch.full((2,), 2.0**-6).to(case.device, case.dtype)), opt.queries
    opt.add_param_group({"params": [late]})
    assert opt.queries == asked
    run(opt, lambda: bowl([*params, late]), 20)
    assert (late != 2.0**-6).any()


@every_space
def test_a_pending_backward_notices_the_step(case):
    params, opt, closure = case.start()
    pending = (params[-1 if case.large else 0] ** 2).sum()
    opt.step(closure)
    with pytest.raises(RuntimeError, match="inplace"):
        pending.backward()


@every_space
def test_batch_norm_statistics_advance_once_a_step(case):
    norm = nn.BatchNorm1d(20000 if case.large else 2)
    model, closure = network(case, norm)
    opt = case.optimizer(model.parameters())
    for _ in range(2):
        opt.step(zo.update_buffers_once(model, closure))
    assert norm.num_batches_tracked == 2 and norm.running_mean.any()


@pytest.mark.sampled
def test_steps_work_inside_and_outside_inference_mode(case):
    params, opt, closure = case.start()
    others = case.parameters()
    with torch.inference_mode():
        mixed = case.optimizer(others)
    for step in range(4):
        opt.step(closure)
        with torch.inference_mode(step % 2 == 0), torch.no_grad():
            mixed.step(lambda: bowl(others))
    assert same_bits(params, others)


def test_probes_share_dropout_masks_and_steps_do_not(case):
    _, opt, closure = case.start()
    draws = [[], []]
    for seen in draws:
        opt.step(
            lambda seen=seen: seen.append(float(torch.rand((), device=case.device))) or closure()
        )
    assert len(set(draws[0])) == len(set(draws[1])) == 1 and draws[0][0] != draws[1][0]
    _, opt, closure = case.start(common_random=False)
    seen = []
    opt.step(lambda: seen.append(float(torch.rand((), device=case.device))) or closure())
    assert len(set(seen)) == len(seen)


@every_space
@pytest.mark.slow
def test_data_loader_workers_and_thread_count(case):
    params, opt, closure = case.start()
    torch.set_num_threads(2)
    opt.step(closure)
    start = snapshot(params)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in torch.utils.data.DataLoader(range(4), num_workers=1, timeout=60):
            opt.step(closure)
    assert torch.get_num_threads() == 2 and not same_bits(params, start)


@pytest.mark.parametrize(
    "method, options",
    [
        (zo.ZOAdaMM, {"project": lambda flat: flat}),
        (zo.ZOSGD, {"samples": 2, "averaging": True}),
        (zo.SPSA2, {"hessian": "lowrank", "rank": 2}),
    ],
)
def test_autocast_reaches_the_closure_alone(method, options, device):
    results = []
    for enabled in (False, True):
        x, seen = torch.linspace(-0.1, 0.1, 70_000).to(device).requires_grad_(), set()

        def closure(x=x, seen=seen):
            seen.add(torch.is_autocast_enabled(device.type))
            return x.abs().mean()

        with torch.autocast(device.type, torch.float16, enabled):
            opt = method([x], 1e-4, 1e-3, seed=0, **options)
            on = torch.is_autocast_enabled(device.type)
            run(opt, closure, 2)
            with pytest.raises(ZeroDivisionError):
                opt.step(lambda: 1 / 0)
            results.append([x, opt.hessian() @ x.detach() if method is zo.SPSA2 else x])
            assert seen == {on} == {torch.is_autocast_enabled(device.type)}
    assert same_bits(*results)
