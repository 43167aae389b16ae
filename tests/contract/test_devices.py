"""Every optimizer on simulated devices: several at once, and MPS with no float64."""

import itertools
import random

import pytest
import torch
from torch import nn

import torch_zo as zo
from tests.devices import indexed, simulated
from tests.helpers import minimize, run, same_bits, seeds, snapshot, tensors_in, through_disk

from .conftest import ENGINES, SPACES, VARIANTS, Case

PLACEMENTS = {
    "mps": (["mps"], torch.float32),
    "two gpus": (["cuda:0", "cuda:1"], torch.float16),
    "cpu and gpu": (["cuda:1", "cpu"], torch.bfloat16),
    "cpu and mps": (["mps", "cpu"], torch.float32),
}
MORE = [
    Case(zo.HARP, "trust_region", {"bounds": (0.2, 2), "averaging": True}),
    Case(zo.ZOSGD, "zosgd", {"directions": "coordinate", "blocking": 0.0, "momentum": 0.5}),
]


@pytest.fixture
def devices():
    with simulated() as made:
        yield made


@pytest.mark.filterwarnings("ignore:The run is too short")
@pytest.mark.parametrize(
    "setup, placement",
    [
        *itertools.product(ENGINES + VARIANTS + MORE, ["mps"]),
        *itertools.product(ENGINES + MORE, ["cpu and gpu"]),
        *itertools.product(SPACES, ["two gpus"]),
    ],
    ids=str,
)
@pytest.mark.sampled
def test_steps_results_and_checkpoints(setup, placement, devices):
    places, dtype = PLACEMENTS[placement]
    plain = setup.parameters()
    params = [
        nn.Parameter(p.detach().to(places[i % len(places)], dtype)) for i, p in enumerate(plain)
    ]
    if placement == "mps" and setup.options.get("engine") in (
        "trust_region",
        "sqp",
        "gauss_newton",
    ):
        with pytest.raises(ValueError, match="needs float64"):
            setup.optimizer(params)
        return
    opt, before = setup.optimizer(params), snapshot(params)

    def closure():
        return sum(p.flatten()[:4].float().square().sum().to(places[0]) for p in params)

    run(opt, closure, 2)
    assert not same_bits(params, before) and devices.calls and not opt.skipped
    assert opt.algorithm == setup.algorithm_on(places[0], dtype)
    assert {t.device for t in tensors_in(dict(opt.state))} <= {p.device for p in params}
    opt.load_state_dict(through_disk(opt.state_dict()))
    before = snapshot(params)
    with pytest.raises(ZeroDivisionError):
        opt.step(lambda: closure() if same_bits(params, before) else 1 / 0)
    assert same_bits(params, before)
    if hasattr(opt, "hessian") and opt.engine not in (
        "hinge",
        "cmaes",
        "spsa",
        "sqp",
        "gauss_newton",
    ):
        assert (opt.hessian() @ opt.hessian().diagonal()).isfinite().all()
    if "inference" in setup.options:
        assert len(opt.summary().splitlines()) > 12


@seeds(3)
@pytest.mark.parametrize("placement", PLACEMENTS)
def test_layer_harp(placement, devices, seed):
    torch.manual_seed(seed)
    places, dtype = PLACEMENTS[placement]
    layers = nn.Conv1d(3, 4, 3).to(places[0], dtype), nn.Linear(16, 2).to(places[-1], dtype)
    model, rows = nn.ModuleList(layers), torch.randn(16, 3, 6).to(places[0], dtype)

    def closure():
        return (model[1](model[0](rows).flatten(1).to(places[-1])).float() - 1).square().mean(1)

    opt, first = zo.LayerHARP(model), closure().mean().item()
    run(opt, closure, 12)
    opt.load_state_dict(through_disk(opt.state_dict()))
    run(opt, closure, 2)
    assert closure().mean().item() < 0.7 * first and len(opt.factors()) == 2


@pytest.mark.parametrize("places", ["cuda:0 cuda:1 cuda:0", "cuda:1 cpu cuda:1", "mps mps mps"])
@pytest.mark.parametrize("picked", [False, True], ids=["all classes", "some classes"])
@pytest.mark.slow
def test_guided_steps_with_the_head_on_another_device(places, picked, devices):
    """As under a device_map, which sends the logits back to the inputs' device."""
    first, second, last = places.split()
    inner = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 8))
    model = nn.ModuleList([nn.Linear(8, 8), inner, nn.LayerNorm(8), nn.Linear(8, 5)])
    for module, place in zip(model, (first, first, second, second)):
        for p in module.parameters():
            p.untyped_storage().simulated = indexed(place)
    x = torch.randn(64, 8).to(first)
    labels, classes = x[:, :3].argmax(1).to(last), torch.tensor([4, 0, 2]).to(last)

    def closure():
        hidden = model[0](x)
        logits = model[3](model[2]((hidden + inner(hidden)).to(second))).to(last)
        return zo.cross_entropy(logits[:, classes] if picked else logits, labels)

    opt, before = zo.LayerHARP(model), closure().mean().item()
    run(opt, closure, 18)
    assert opt.algorithm == "guided" and closure().mean().item() < 0.7 * before


def test_the_trainers_own_loss_needs_no_float64(devices):
    from torch_zo.integrations.transformers.own_loss import Losses, mean_of

    assert mean_of([Losses(torch.tensor([1.0, 2.0]).to("mps"), 2)]) == 1.5


@pytest.mark.parametrize("method", [zo.ZOSGD, zo.ZOAdaMM])
@pytest.mark.sampled
def test_a_streamed_run_does_not_depend_on_the_placement(method, devices):
    ends = []
    for places in (["cpu", "cpu"], ["cuda:0", "cuda:1"]):
        params = [nn.Parameter(torch.linspace(-1, 1, 40_000).to(place)) for place in places]
        run(method(params, 1e-3, 1e-2, seed=0), lambda p=params: p[0][5].item() * p[1][9].item(), 3)
        ends.append(params)
    assert same_bits(*ends)


@pytest.mark.parametrize("own, other", [("cuda:0", "cuda:1"), ("cpu", "cuda:0")])
@pytest.mark.parametrize("layers", [False, True], ids=["ZOSGD", "LayerHARP"])
def test_probes_share_the_dropout_of_any_device(own, other, layers, devices):
    model, masks = nn.Linear(2, 8).to(own), []
    opt = zo.LayerHARP(model) if layers else zo.ZOSGD(model.parameters(), 1e-3, 1e-3, samples=2)

    def closure():
        kept = nn.functional.dropout(model(torch.ones(4, 2, device=own)).to(other))
        masks[-1].add(str((kept == 0).tolist()))
        return kept.square().mean(1) if layers else kept.square().mean()

    for _ in range(2):  # With the model on the CPU, the first call is also the GPU's first use.
        masks.append(set())
        opt.step(closure)
    assert len(masks[0]) == len(masks[1]) == 1 and masks[0] != masks[1]


def test_probes_share_the_dropout_of_cudnn(devices, monkeypatch):
    """Its recurrent layers draw from a state of their own, seeded when the generator is set."""
    x, place = torch.ones(4, device="cuda", requires_grad=True), torch.device("cuda:0")
    cuda, own, masks = torch.get_device_module("cuda"), [], []
    set_state = cuda.set_rng_state
    monkeypatch.setattr(cuda, "set_rng_state", lambda *given: (set_state(*given), own.clear()))

    def closure():
        if not own:
            own.append(random.Random(torch.rand((), device=place).item()))
        masks[-1].add(own[0].random())
        return x.square().sum()

    opt = zo.ZOSGD([x], 1e-3, 1e-3)
    for _ in range(2):
        masks.append(set())
        opt.step(closure)
    assert len(masks[0]) == len(masks[1]) == 1 and masks[0] != masks[1]


def test_a_parameter_that_the_closure_moves_is_fetched_and_restored(devices):
    x = nn.Parameter(torch.randn(70_000))
    before = snapshot([x])

    def offloading():
        x.data = x.data.to("cuda:0")
        return x[0]

    run(zo.ZOSGD([x], 0.0, 1e-3), offloading, 2)
    assert same_bits([x], before)


@pytest.mark.parametrize("place", ["mps", "cuda:1"])
def test_minimize_with_restarts(place, devices, tmp_path):
    start = torch.tensor([3.0, -2.0], device=place)
    options = {"bounds": (-4, 4), "restarts": 1, "checkpoint": tmp_path / "run.pt", "budget": 250}
    for stop in (lambda result: result.queries > 170, None):
        result = minimize(lambda x: (x - 1).square().sum(), start, callback=stop, **options)
    assert result.x.device == start.device and result.loss < 1e-6


def test_the_simulation_has_teeth(devices):
    with pytest.raises(RuntimeError, match="several devices"):
        torch.ones(2, device="cuda:0")[:1] + torch.ones(1)
    with pytest.raises(TypeError, match="float64"):
        torch.ones(2, device="mps").double()
    with pytest.raises(NotImplementedError):
        torch.linalg.eigh(torch.eye(2).to("mps"))
    with pytest.raises(RuntimeError, match="indices should be"):
        torch.ones(2, device="cuda:1")[torch.tensor([0]).to("cuda:0")]
