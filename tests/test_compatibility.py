"""What a release has promised. Add to the fixtures; never change or remove what they hold.

`python -m tests.test_compatibility` records whatever is not recorded yet, signatures and flags
included.
"""

import pickle
import sys
from pathlib import Path

import pytest
import torch

import torch_zo as zo
from tests import public_api
from tests.helpers import CLASSES, F64, holds_all_of, run, snapshot
from torch_zo.core.migrations import FORMAT
from torch_zo.directions import noise

FIXTURES = Path(__file__).parent / "fixtures"
SAVED = {
    **{method.__name__: (method, {}, 3) for method in CLASSES},
    "ZOSGD-momentum": (zo.ZOSGD, {"lr": 0.01, "eps": 0.01, "momentum": 0.5, "averaging": True}, 3),
    "AKW-plugin": (zo.AKW, {"inference": "plugin"}, 3),
    "HARP-lowrank": (zo.HARP, {"hessian": "lowrank", "rank": 2}, 3),
    "HARP-paper": (
        zo.HARP,
        {"hessian": "diagonal", "recursion": "paper", "lr": 0.01, "eps": 0.1, "damping": 1.0},
        3,
    ),
    "HARP-model": (zo.HARP, {}, 16),
    "ZOSGD-watched": (zo.ZOSGD, {}, 4),
    "HARP-hinge": (zo.HARP, {"penalty": torch.linalg.vector_norm, "floor": 0.0}, 3),
    "HARP-remembering": (zo.HARP, {"penalty": torch.linalg.vector_norm, "floor": 0.0}, 4),
    "AKW-opened": (zo.AKW, {"inference": "random_scaling"}, 3),
    "SPSA2-started": (zo.SPSA2, {"recursion": "paper", "initial_hessian": [1, 2, 3]}, 3),
    "HARP-pooled": (zo.HARP, {}, 20_000),
}
PICKLED = [name for name, (_, _, size) in SAVED.items() if size < 100]


every_format = pytest.mark.parametrize("folder", [f"format{n + 1}" for n in range(FORMAT)])


def start(name):
    method, options, size = SAVED[name]
    x = torch.linspace(1, 2, size, dtype=F64).requires_grad_()
    return x, method([x], seed=1, **options), lambda: x.cosh().mean()


@pytest.mark.parametrize("name", SAVED)
@every_format
def test_a_released_checkpoint_loads_whole_and_continues(name, folder):
    saved = torch.load(FIXTURES / folder / f"{name}.pt", weights_only=True)
    x, opt, closure = start(name)
    opt.load_state_dict(saved)
    assert holds_all_of(opt, saved)
    first, before = closure(), snapshot([x])
    run(opt, closure, 10)
    assert closure() < first and not torch.equal(x, before[0])


@pytest.mark.parametrize("name", PICKLED)
@every_format
@pytest.mark.sampled
def test_a_released_pickle_loads_whole_and_continues(name, folder):
    opt = pickle.loads((FIXTURES / folder / f"{name}.pickle").read_bytes())
    saved = torch.load(FIXTURES / folder / f"{name}.pt", weights_only=True)
    assert type(opt) is SAVED[name][0] and holds_all_of(opt, saved)
    (x,) = opt.param_groups[0]["params"]
    first = (x + 3).cosh().mean()  # Some had reached their own minimum.
    run(opt, lambda: (x + 3).cosh().mean(), 10)
    assert (x + 3).cosh().mean() < first


@every_format
def test_a_released_turn_of_cmaes_loads_whole_and_continues(folder):
    saved = torch.load(FIXTURES / folder / "HARP-population.pt", weights_only=True)
    x, opt, closure = start("HARP")
    opt.load_state_dict(saved)
    assert holds_all_of(opt, saved)
    before = opt._runner.state.states["cmaes"]
    x.data.copy_(before.search.centre)
    opt.step(closure)
    assert opt._runner.state.states["cmaes"].strategy.generation > before.strategy.generation


def layered(**gains):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1))
    return model, zo.LayerHARP(model, seed=1, **gains)


def fit(model):
    return (model(torch.linspace(-1, 1, 16).view(8, 2))[:, 0] - 1).square()


@every_format
def test_a_released_layer_harp_loads_whole_and_continues(folder):
    saved = torch.load(FIXTURES / folder / "LayerHARP.pt", weights_only=True)
    fresh = layered()
    fresh[1].load_state_dict(saved)
    for model, opt in (fresh, pickle.loads((FIXTURES / folder / "LayerHARP.pickle").read_bytes())):
        assert holds_all_of(opt, saved)
        first = fit(model).mean()
        run(opt, lambda model=model: fit(model), 10)
        assert fit(model).mean() < first


def attending():
    torch.manual_seed(0)
    block = torch.nn.TransformerEncoderLayer(16, 2, 16, 0.0, batch_first=True, norm_first=True)
    model, x = torch.nn.Sequential(block, torch.nn.Linear(16, 3)), torch.randn(8, 5, 16)
    return (
        model,
        zo.LayerHARP(model, seed=1),
        lambda: zo.cross_entropy(model(x), x[..., :3].argmax(2)),
    )


@pytest.mark.parametrize("version", range(4, FORMAT + 1))
def test_a_released_guide_of_a_transformer_loads_whole_and_continues(version):
    saved = torch.load(FIXTURES / f"format{version}" / "LayerHARP-guided.pt", weights_only=True)
    _, opt, closure = attending()
    opt.load_state_dict(saved)
    assert holds_all_of(opt, saved)
    first = closure().mean()
    run(opt, closure, 16)
    assert opt.algorithm == "guided" and closure().mean() < 0.5 * first
    assert ("0.self_attn.q_proj" in opt.layers) == (version > 4)


def test_the_noise_of_a_seed_is_fixed():
    key, cpu = noise.fold(noise.sample_key(1, 2, 3), 4), torch.device("cpu")
    assert noise.values(key, 60, 8, None, cpu).tolist() == [1, 1, -1, 1, 1, 1, 1, -1]
    assert noise.values(key, 3, 3, zo.directions.Gaussian().table(), cpu).tolist() == pytest.approx(
        [0.5953397, 0.9310707, 1.7384306]
    )


def record(name, opt, pickled=None):
    """Save a checkpoint, and perhaps a pickle. A file that exists is never written again."""
    path = FIXTURES / f"format{FORMAT}" / f"{name}.pt"
    path.parent.mkdir(exist_ok=True)
    if not path.exists():
        torch.save(opt.state_dict(), path)
    if pickled is not None and not path.with_suffix(".pickle").exists():
        path.with_suffix(".pickle").write_bytes(pickle.dumps(pickled))


def record_all():
    from tests.scripts.record_programs import record_finetune
    from torch_zo.commands.finetune import checkpoint

    sys.path.append(str(public_api.EXAMPLES))
    public_api.record(public_api.current())
    record_finetune(FIXTURES / "55cb970", FIXTURES / f"finetune_format{checkpoint.FORMAT}")
    model, opt = layered()
    run(opt, lambda: fit(model), 4)
    record("LayerHARP", opt, (model, opt))
    _, opt, closure = attending()
    run(opt, closure, 4)
    record("LayerHARP-guided", opt)
    _, opt, closure = start("HARP")
    while opt.algorithm != "cmaes":
        opt.step(closure)
    record("HARP-population", opt)
    for name in SAVED:
        _, opt, closure = start(name)
        run(opt, closure, 4)
        record(name, opt, opt if name in PICKLED else None)


if __name__ == "__main__":
    record_all()
