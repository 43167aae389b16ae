"""Models with frozen quantized or offloaded layers."""

import bitsandbytes as bnb
import pytest
import torch
from accelerate import cpu_offload
from torch import nn
from torchao.quantization import Int8WeightOnlyConfig, quantize_

import torch_zo as zo
from tests.helpers import CLASSES, run, same_bits, seeds, through_disk

ROWS = torch.randn(16, 64, generator=torch.Generator().manual_seed(0))
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def torchao_int8():
    layer = nn.Sequential(nn.Linear(64, 64))
    quantize_(layer, Int8WeightOnlyConfig())
    return layer[0]


def bnb_nf4():
    return bnb.nn.Linear4bit(64, 64, compute_dtype=torch.float32, quant_type="nf4").to("cpu")


def bnb_int8():
    return bnb.nn.Linear8bitLt(64, 64, has_fp16_weights=False).to("cpu")


class Fp8(nn.Linear):
    def __init__(self):
        super().__init__(64, 64)
        self.weight = nn.Parameter(self.weight.to(torch.float8_e4m3fn), requires_grad=False)

    def forward(self, x):
        return nn.functional.linear(x, self.weight.float(), self.bias)


def offloaded():
    return cpu_offload(nn.Linear(64, 64).requires_grad_(False), "cpu")


@seeds(3)
@pytest.mark.parametrize("make", [torchao_int8, bnb_nf4, bnb_int8, Fp8, offloaded])
@pytest.mark.parametrize("method", [zo.ZOSGD, zo.HARP, zo.LayerHARP])
@pytest.mark.sampled
def test_the_other_parameters_are_tuned(make, method, seed):
    torch.manual_seed(seed)
    model = nn.Sequential(make(), nn.Tanh(), nn.Linear(64, 1))
    with torch.no_grad():
        frozen = model[0](ROWS) - (0 if make is offloaded else model[0].bias)

    def losses():
        with torch.no_grad():
            return (model(ROWS)[:, 0] - 1).square()

    layered, first = method is zo.LayerHARP, losses().mean()
    opt = method(model) if layered else method(model.parameters(), averaging=True)
    run(opt, losses if layered else lambda: losses().mean(), 60 if method is zo.ZOSGD else 6)
    opt.load_state_dict(through_disk(opt.state_dict()))
    assert losses().mean() < first
    if not layered:
        with opt.averaged():
            assert len(opt.average()) == 4 and losses().mean() < first
    with torch.no_grad():
        now = model[0](ROWS) - (0 if make is offloaded else model[0].bias)
    torch.testing.assert_close(now, frozen, atol=0.01, rtol=0)


@pytest.mark.parametrize("method", CLASSES)
@pytest.mark.parametrize("dtype", [torch.int8, torch.uint8, torch.float8_e4m3fn], ids=str)
def test_every_method_leaves_frozen_bytes_alone(method, dtype):
    packed, x = torch.arange(4).to(dtype), torch.ones(2, requires_grad=True)
    run(method([nn.Parameter(packed, False), x], 0.1, 0.1), lambda: x.square().sum(), 2)
    assert same_bits([packed], [torch.arange(4).to(dtype)]) and (x != 1).any()


@pytest.mark.parametrize(
    "make, cause", [(Fp8, "float8"), (torchao_int8, "int8"), (offloaded, "meta")]
)
def test_trainable_ones_are_refused_whenever_they_appear(make, cause):
    layer, x = make(), torch.ones(2, requires_grad=True)
    opt = zo.ZOSGD([layer.weight, x])
    layer.weight.requires_grad_()
    for attempt in (lambda: zo.HARP([layer.weight]), lambda: opt.step(x.sum)):
        with pytest.raises(ValueError, match=rf"{cause}.*requires_grad_\(False\)"):
            attempt()


def test_layer_harp_passes_over_an_offloaded_layer():
    model = nn.Sequential(cpu_offload(nn.Linear(2, 2), "cpu"), nn.Linear(2, 1))
    assert zo.LayerHARP(model).layers == ("1",)
    with pytest.raises(ValueError, match="offloaded"):
        zo.LayerHARP(model, layers="0")
    with pytest.raises(ValueError, match="meta device"):
        zo.LayerHARP(nn.Linear(2, 1, device="meta")).step(lambda: torch.ones(4))
