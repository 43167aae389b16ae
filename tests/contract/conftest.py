"""The tables of configurations that the contract tests run over.

A test that takes `case` runs on every algorithm, and fails unless that algorithm took a step. A
mark from this file widens or narrows that.
"""

import itertools
from dataclasses import dataclass, field, replace
from unittest import mock

import pytest
import torch

import torch_zo as zo
from tests.helpers import uses_kernels
from torch_zo.core import selection

PAPER = {"recursion": "paper", "lr": 0.1, "eps": 0.1, "damping": 9.0}


@dataclass
class Case:
    method: type
    algorithm: str  # that its options and size must lead to
    options: dict = field(default_factory=dict)
    medium: bool = (
        False  # too many elements for the trust region, but few enough for a full Hessian
    )
    large: bool = False  # enough elements to be streamed
    dtype: torch.dtype = torch.float32
    device: torch.device | str = "cpu"

    def __str__(self):
        parts = [
            self.method.__name__,
            *(f"{k}={getattr(v, '__name__', v)}" for k, v in self.options.items()),
        ]
        size = ["medium"] * self.medium + ["large"] * self.large
        return "-".join(parts + size + [str(self.dtype).removeprefix("torch.")])

    def parameters(self):
        """Awkward on purpose: transposed, channels-last, 0-d and empty."""
        generator = torch.Generator().manual_seed(1)

        def make(*shape):
            return (0.5 + 0.3 * torch.randn(shape, generator=generator)).to(self.device, self.dtype)

        tensors = [make(3), make(2, 2).T, make(1, 2, 2, 1).to(memory_format=torch.channels_last)]
        tensors += [make(), make(0), *([make(260, 257) * 0.01] if self.large else [])]
        tensors += [make(28)] if self.medium else []
        return [torch.nn.Parameter(tensor) for tensor in tensors]

    def optimizer(self, params, **more):
        return self.method(params, **{"seed": 3, **self.options, **more})

    def algorithm_on(self, device, dtype=None):
        """The trust region and BFGS need float64, and 16-bit weights are too rough for BFGS."""
        lacking = self.algorithm in ("trust_region", "bfgs") and torch.device(device).type == "mps"
        rough = self.algorithm == "bfgs" and (dtype or self.dtype).itemsize == 2
        return "quasi_newton" if lacking or rough else self.algorithm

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


# One for each way of writing to the parameters: through a flat vector, streamed, and with moments.
SPACES = [
    Case(zo.HARP, "trust_region"),
    Case(zo.ZOSGD, "zosgd", {"lr": 0.002, "eps": 0.02, "momentum": 0.5}, large=True),
    Case(zo.ZOAdaMM, "zoadamm", large=True),
]
# With those, one for each algorithm.
ENGINES = [
    *SPACES,
    Case(zo.ZOSGD, "zosgd"),
    Case(zo.ZOAdaMM, "zoadamm"),
    Case(zo.SPSA2, "spsa2"),
    Case(zo.GeneralizedNewton, "generalized_newton"),
    Case(zo.CubicNewton, "cubic_newton"),
    Case(zo.AKW, "akw", {"inference": "plugin"}),
    Case(zo.KWNewton, "kw_newton", {"inference": "random_scaling"}),
    Case(zo.HARP, "quasi_newton", {"engine": "quasi_newton"}, medium=True),
    Case(zo.HARP, "bfgs", medium=True),
    Case(zo.HARP, "quasi_newton", {"engine": "quasi_newton", "hessian": "lowrank"}),
    Case(zo.HARP, "cmaes", {"engine": "cmaes"}),
    Case(zo.HARP, "spsa", {"engine": "spsa"}),
    Case(zo.HARP, "sqp", {"engine": "sqp"}),
    Case(zo.HARP, "gauss_newton", {"engine": "gauss_newton"}),  # The loss is its one residual.
    Case(zo.HARP, "per_tensor", large=True),
    Case(zo.HARP, "hinge", {"penalty": ridge, "floor": 0.0, "directions": "blurred"}),
    Case(zo.HARP, "harp", {"hessian": "diagonal", "rank": 2, "directions": "gaussian"}),
    Case(zo.SteinNewton, "stein_newton", {"hessian": "full", **PAPER}),
]
# Options that give one of those engines another state or another estimate.
VARIANTS = [
    Case(zo.AKW, "akw"),
    Case(zo.KWNewton, "kw_newton"),
    Case(zo.HARP, "trust_region", {"engine": "trust_region"}),
    Case(zo.ZOSGD, "zosgd", {"lr": 0.01, "eps": 0.02, "momentum": 0.5, "weight_decay": 0.01}),
    Case(zo.ZOSGD, "zosgd", {"samples": 2, "directions": "gaussian"}, large=True),
    Case(zo.ZOSGD, "zosgd", {"penalty": ridge, "floor": 0.0, "directions": "blurred"}),
    Case(zo.HARP, "zosgd", {"directions": "blurred"}),
    Case(zo.HARP, "per_tensor", {"engine": "per_tensor", "hessian": "diagonal"}),
    Case(zo.HARP, "quasi_newton", {"hessian": "diagonal"}),
    *(Case(zo.SPSA2, "spsa2", {"hessian": h}) for h in ("diagonal", "lowrank")),
    *(
        Case(zo.HARP, "harp", {"hessian": h, "rank": 2, "directions": "gaussian"})
        for h in ("lowrank", "full")
    ),
    *(
        Case(zo.SteinNewton, "stein_newton", {"hessian": h, **PAPER})
        for h in ("diagonal", "lowrank")
    ),
]
DTYPES = torch.float32, torch.bfloat16, torch.float64


def in_turn(cases):
    """Each case once, with the dtypes taking turns."""
    return [replace(case, dtype=dtype) for case, dtype in zip(cases, itertools.cycle(DTYPES))]


def in_every_dtype(cases):
    return [replace(case, dtype=dtype) for case in cases for dtype in DTYPES]


def as_params(cases):
    return [pytest.param(case, marks=[uses_kernels] * case.large, id=str(case)) for case in cases]


def over(cases):
    """Runs a test on these, in place of the usual table."""
    return pytest.mark.parametrize("case", as_params(cases), indirect=True)


# Rounding is the spaces' business, so only they take every dtype.
USUAL = [*in_every_dtype(SPACES), *in_turn(ENGINES[len(SPACES) :])]
# For tests that compute in 16 bits.
in_16_bits = over([case for case in ENGINES if case.algorithm != "bfgs"])
# For closures that never get as far as BFGS.
before_bfgs = over([case for case in USUAL if case.algorithm != "bfgs"])
# For what the interface and the spaces do alone, whichever engine runs.
every_space = over(SPACES)
# For what depends on all that an engine keeps.
every_variant = over([*USUAL, *in_turn(VARIANTS)])
# For guarantees about bits, which an engine's own arithmetic could break in one dtype alone.
every_dtype = over([*in_every_dtype(ENGINES), *in_turn(VARIANTS)])


@pytest.fixture(params=as_params(USUAL))
def case(request, device):
    given = request.param
    if given.options.get("engine") == "trust_region":
        supported(torch.float64, device)
    with mock.patch.object(selection, "log_hand_over") as log:
        yield replace(given, device=device, dtype=supported(given.dtype, device))
    ran = {call.args[2] for call in log.call_args_list}
    assert given.algorithm_on(device) in ran


def supported(dtype, device):
    if dtype == torch.float64 and device.type == "mps":
        pytest.skip("MPS has no float64")
    return dtype
