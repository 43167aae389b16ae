import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState, PartialState
from torch import nn

import torch_zo as zo
from tests.helpers import UNTUNED, run, same_bits


def reset():
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


@pytest.fixture(autouse=True)
def fresh_state():
    reset()
    yield
    reset()


@pytest.mark.parametrize("method", UNTUNED)
def test_prepare_changes_nothing(method):
    results = []
    for prepare in (Accelerator(cpu=True).prepare, lambda *objects: objects):
        torch.manual_seed(0)
        net, x = nn.Linear(3, 1), torch.randn(5, 3)
        net, opt = prepare(net, method(net.parameters()))
        run(opt, lambda net=net, x=x: net(x).square().mean(), 4)
        results.append(list(net.parameters()))
    assert same_bits(*results)


def test_swapped_parameters_inherit_the_state():
    old, twin = (torch.ones(3, requires_grad=True) for _ in range(2))
    opt, reference = (zo.ZOSGD([p], momentum=0.5, seed=0) for p in (old, twin))
    run(opt, lambda: old.square().sum(), 3)
    opt.param_groups[0]["params"] = [new := old.detach().clone().requires_grad_()]
    run(opt, lambda: new.square().sum(), 3), run(reference, lambda: twin.square().sum(), 6)
    assert torch.equal(new, twin)


def test_accumulation_and_a_scaler_are_refused():
    net = nn.Linear(3, 1)
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    with pytest.raises(ValueError, match="inside one closure"):
        accelerator.prepare(zo.ZOSGD(net.parameters()))
    accelerator.state._mixed_precision, PartialState().device = "fp16", torch.device("cuda")
    accelerator.state.device, scaler = PartialState().device, torch.amp.GradScaler("cpu")
    with pytest.raises(ValueError, match="bfloat16"):
        accelerator.prepare(zo.ZOSGD(net.parameters()))
    scaler.scale(torch.ones(()))
    with pytest.raises(TypeError, match="gradient scaler"):
        scaler.step(zo.ZOSGD(net.parameters()))
