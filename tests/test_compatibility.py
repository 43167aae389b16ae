"""What a release has promised. Add to the fixtures; never change or remove what they hold.

`python -m tests.test_compatibility` records whatever is not recorded yet.
"""

import inspect
import json
import pickle
from pathlib import Path

import pytest
import torch

import torch_zo as zo
from tests.helpers import CLASSES, F64, run, same_state, snapshot
from torch_zo.core.migrations import FORMAT
from torch_zo.directions import noise
from torch_zo.integrations import lightning, scipy, transformers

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


def start(name):
    method, options, size = SAVED[name]
    x = torch.linspace(1, 2, size, dtype=F64).requires_grad_()
    return x, method([x], seed=1, **options), lambda: x.cosh().mean()


def signatures():
    """For each public callable, its parameters with their kinds and defaults."""
    found = {}
    for module in (zo, zo.directions, lightning, scipy, transformers):
        for name in module.__all__:
            thing = getattr(module, name)
            members = {name: thing}
            if inspect.isclass(thing) and module is zo:
                members |= {f"{name}.{k}": v for k, v in inspect.getmembers(thing) if ours(k, v)}
            for label, member in members.items():
                found[f"{module.__name__}.{label}"] = parameters(member)
    return found


def ours(name, member):
    home = getattr(getattr(member, "fget", member), "__module__", "")
    return not name.startswith("_") and str(home).startswith("torch_zo")


def parameters(member):
    listed = []
    for p in inspect.signature(member).parameters.values() if callable(member) else ():
        if p.kind is p.VAR_KEYWORD and hasattr(p.annotation, "__args__"):
            listed += [f"*, {key}" for key in p.annotation.__args__[0].__annotations__]
        else:
            default = p.default.__name__ if p.default in CLASSES else p.default
            bare = p.replace(annotation=p.empty, default=default)
            listed.append(f"*, {bare}" if p.kind is p.KEYWORD_ONLY else str(bare))
    return " | ".join(listed)


def test_public_names_and_signatures_are_as_recorded():
    assert signatures() == json.loads((FIXTURES / "public.json").read_text())


@pytest.mark.parametrize("name", SAVED)
def test_a_released_checkpoint_loads_whole_and_continues(name):
    saved = torch.load(FIXTURES / "format1" / f"{name}.pt", weights_only=True)
    x, opt, closure = start(name)
    opt.load_state_dict(saved)
    assert same_state(opt.state_dict(), saved)
    first, before = closure(), snapshot([x])
    run(opt, closure, 10)
    assert closure() < first and not torch.equal(x, before[0])


@pytest.mark.parametrize("name", PICKLED)
def test_a_released_pickle_loads_whole_and_continues(name):
    opt = pickle.loads((FIXTURES / "format1" / f"{name}.pickle").read_bytes())
    saved = torch.load(FIXTURES / "format1" / f"{name}.pt", weights_only=True)
    assert type(opt) is SAVED[name][0] and same_state(opt.state_dict(), saved)
    (x,) = opt.param_groups[0]["params"]
    first = x.cosh().mean()
    run(opt, lambda: x.cosh().mean(), 10)
    assert x.cosh().mean() < first


def test_a_released_population_loads_whole_and_continues():
    saved = torch.load(FIXTURES / "format1" / "HARP-population.pt", weights_only=True)
    x, opt, closure = start("HARP")
    opt.load_state_dict(saved)
    assert same_state(opt.state_dict(), saved)
    before = opt._runner.state.model
    x.data.copy_(before.centre)
    opt.step(closure)
    assert opt._runner.state.model.evolution.generation > before.evolution.generation


def layered(**gains):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1))
    return model, zo.LayerHARP(model, seed=1, **gains)


def fit(model):
    return (model(torch.linspace(-1, 1, 16).view(8, 2))[:, 0] - 1).square()


def test_a_released_layer_harp_loads_whole_and_continues():
    saved = torch.load(FIXTURES / "format1" / "LayerHARP.pt", weights_only=True)
    fresh = layered()
    fresh[1].load_state_dict(saved)
    for model, opt in (fresh, pickle.loads((FIXTURES / "format1/LayerHARP.pickle").read_bytes())):
        assert same_state(opt.state_dict(), saved)
        first = fit(model).mean()
        run(opt, lambda model=model: fit(model), 10)
        assert fit(model).mean() < first


def test_layer_harp_with_given_gains_keeps_its_released_result():
    model, opt = layered(lr=0.02, eps=0.01)
    run(opt, lambda: fit(model), 30)
    assert (opt.queries, fit(model).mean().item()) == (138, pytest.approx(1.535022, rel=1e-4))


def test_the_noise_of_a_seed_is_fixed():
    key, cpu = noise.fold(noise.sample_key(1, 2, 3), 4), torch.device("cpu")
    assert noise.values(key, 60, 8, None, cpu).tolist() == [1, 1, -1, 1, 1, 1, 1, -1]
    assert noise.values(key, 3, 3, zo.directions.Gaussian().table(), cpu).tolist() == pytest.approx(
        [0.5953397, 0.9310707, 1.7384306]
    )


if __name__ == "__main__":
    (FIXTURES / f"format{FORMAT}").mkdir(parents=True, exist_ok=True)
    (FIXTURES / "public.json").write_text(json.dumps(signatures(), indent=1) + "\n")
    if not (path := FIXTURES / f"format{FORMAT}" / "LayerHARP.pt").exists():
        model, opt = layered()
        run(opt, lambda: fit(model), 4)
        torch.save(opt.state_dict(), path)
        path.with_suffix(".pickle").write_bytes(pickle.dumps((model, opt)))
    if not (path := FIXTURES / f"format{FORMAT}" / "HARP-population.pt").exists():
        _, opt, closure = start("HARP")
        while not (opt.queries and opt._runner.state.model.evolution):
            opt.step(closure)
        torch.save(opt.state_dict(), path)
    for name in SAVED:
        path = FIXTURES / f"format{FORMAT}" / f"{name}.pt"
        if not path.exists():
            _, opt, closure = start(name)
            run(opt, closure, 4)
            torch.save(opt.state_dict(), path)
            if name in PICKLED:
                path.with_suffix(".pickle").write_bytes(pickle.dumps(opt))
