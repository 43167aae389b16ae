"""The table of configurations that every contract test runs over."""

from dataclasses import dataclass, field, replace

import pytest
import torch

import torch_zo as zo
from tests.helpers import CLASSES

STRUCTURES = ("diagonal", "lowrank", "full")


@dataclass
class Case:
    method: type
    options: dict = field(default_factory=dict)
    large: bool = False  # enough elements to be streamed
    dtype: torch.dtype = torch.float32
    device: torch.device | str = "cpu"

    def __str__(self):
        parts = [
            self.method.__name__,
            *(f"{k}={getattr(v, '__name__', v)}" for k, v in self.options.items()),
        ]
        return "-".join(parts + ["large"] * self.large)

    def parameters(self):
        """Awkward on purpose: transposed, channels-last, 0-d and empty."""
        generator = torch.Generator().manual_seed(1)

        def make(*shape):
            return (0.5 + 0.3 * torch.randn(shape, generator=generator)).to(self.device, self.dtype)

        tensors = [make(3), make(2, 2).T, make(1, 2, 2, 1).to(memory_format=torch.channels_last)]
        tensors += [make(), make(0), *([make(260, 257) * 0.01] if self.large else [])]
        return [torch.nn.Parameter(tensor) for tensor in tensors]

    def optimizer(self, params, **more):
        return self.method(params, **{"seed": 3, **self.options, **more})

    def start(self, **more):
        params = self.parameters()
        return params, self.optimizer(params, **more), lambda: bowl(params)


def bowl(params):
    small = torch.cat([p.cpu().flatten() for p in params if p.numel() < 99]).double()
    # The large tensor counts little, so that a short run can make progress.
    large = (1e-6 * p.cpu().double().square().sum() for p in params if p.numel() >= 99)
    return sum(large, small @ small)


def ridge(*params):
    return 1e-3 * sum(p.square().sum().cpu() for p in params)


CASES = [
    *(Case(method) for method in CLASSES),
    Case(zo.ZOSGD, {"lr": 0.01, "eps": 0.02, "momentum": 0.5, "weight_decay": 0.01}),
    Case(zo.ZOSGD, {"samples": 2, "directions": "gaussian"}, large=True),
    Case(zo.ZOSGD, {"lr": 0.002, "eps": 0.02, "momentum": 0.5}, large=True),
    Case(zo.HARP, large=True),
    Case(zo.ZOAdaMM, large=True),
    Case(zo.HARP, {"engine": "pools", "hessian": "diagonal"}),
    Case(zo.HARP, {"penalty": ridge, "floor": 0.0, "directions": "blurred"}),
    Case(zo.ZOSGD, {"penalty": ridge, "floor": 0.0, "directions": "blurred"}),
    Case(zo.AKW, {"inference": "plugin"}),
    Case(zo.KWNewton, {"inference": "random_scaling"}),
    *(Case(m, {"hessian": h}) for m in (zo.HARP, zo.SteinNewton, zo.SPSA2) for h in STRUCTURES[:2]),
    *(Case(zo.HARP, {"hessian": h, "rank": 2, "directions": "gaussian"}) for h in STRUCTURES),
    *(
        Case(
            zo.SteinNewton,
            {"hessian": h, "recursion": "paper", "lr": 0.1, "eps": 0.1, "damping": 9.0},
        )
        for h in STRUCTURES
    ),
]


# One worker takes the large cases, so that each of numba's kernels is compiled only once.
_LARGE = pytest.mark.xdist_group("large")


@pytest.fixture(params=[pytest.param(c, marks=[_LARGE] * c.large) for c in CASES], ids=str)
def config(request, device):
    return replace(request.param, device=device)


@pytest.fixture(params=[torch.float64, torch.float32, torch.bfloat16], ids=["f64", "f32", "bf16"])
def case(request, config):
    return replace(config, dtype=supported(request.param, config.device))


def supported(dtype, device):
    if dtype == torch.float64 and device.type == "mps":
        pytest.skip("MPS has no float64")
    return dtype
