"""Parameters that share memory."""

from pathlib import Path

import pytest
import torch
from torch import nn

import torch_zo as zo
from tests.helpers import UNTUNED, holds_all_of, run, same_bits, snapshot
from torch_zo.core.perturb import streamed

VIEWS = {"same": lambda w: w, "transposed": lambda w: w.T, "part": lambda w: w[1:, ::2]}
SETUPS = [
    *((method, 3) for method in UNTUNED),
    *((m, 40_000) for m in (zo.ZOSGD, zo.ZOAdaMM, zo.HARP)),
]
RELEASED = Path(__file__).parents[2] / "fixtures" / "format1" / "ZOAdaMM-tied.pt"


def weight(rows=3):
    return nn.Parameter(torch.linspace(0.01, 0.05, 2 * rows).view(rows, 2))


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
@pytest.mark.parametrize("method, rows", SETUPS)
def test_a_parameter_inside_another_is_the_same_as_a_view_of_it(method, rows, view):
    tied, alone = weight(rows), weight(rows)
    alias = nn.Parameter(view(tied.detach()))
    listed = [alias, tied] if alias.numel() < tied.numel() else [tied, alias]
    run(method(listed, seed=0), lambda: tied[:2].square().sum() + alias[:2].sin().sum(), 3)
    order = [torch.ones(1), alone] if listed[0] is alias else [alone]
    run(method(order, seed=0), lambda: alone[:2].square().sum() + view(alone)[:2].sin().sum(), 3)
    assert same_bits([tied], [alone]) and not same_bits([tied], [weight(rows)])


@pytest.mark.parametrize("numba", [True, False])
def test_weights_tied_after_construction_come_back(numba, monkeypatch):
    if not numba:
        monkeypatch.setattr(streamed, "fused_module", lambda: None)
    a, b = weight(40_000), weight(40_000)
    opt, before = zo.ZOSGD([a, b], 0.0, 0.1), snapshot([a, b])
    for _ in range(2):
        opt.step(lambda: a[0, 0] * b[1, 1])
        assert same_bits([a, b], before)
        b.data = a.data


def test_the_average_is_tied_too():
    a = weight()
    opt = zo.ZOSGD([a, b := nn.Parameter(a.detach().T)], 0.1, 0.1, averaging=True)
    run(opt, lambda: a.square().sum(), 5)
    first, second = opt.average()
    assert torch.equal(first, second.T) and not torch.equal(first, a)
    with opt.averaged():
        assert torch.equal(b, second)


def test_views_of_one_buffer_that_do_not_meet_are_separate():
    flat = torch.ones(4, 6)
    params = [nn.Parameter(part) for part in (flat[:2, ::2], flat[:2, 1::2], flat[2:])]
    zo.ZOSGD(params, 0.1, 0.1).step(lambda: flat[0, 0])
    assert (flat != 1).all()


def test_any_other_overlap_is_refused():
    flat = torch.ones(8)
    for parts in ([flat[:5], flat[3:]], [flat[:2].expand(3, 2)], [flat, flat.view(torch.float16)]):
        with pytest.raises(ValueError, match=r"p.data.clone\(\)"):
            zo.ZOSGD(map(nn.Parameter, parts))


def test_layer_harp_sees_a_tie_through_memory():
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 4), nn.Linear(4, 5, bias=False))
    model[2].weight = model[0].weight
    model.load_state_dict(model.state_dict(), assign=True)
    assert model[2].weight is not model[0].weight and zo.LayerHARP(model).layers == ("1",)
    with pytest.raises(ValueError, match="is tied"):
        zo.LayerHARP(model, layers="2")


def test_a_released_checkpoint_that_counts_tied_weights_twice_loads_whole():
    a, saved = weight(), torch.load(RELEASED, weights_only=True)
    opt = zo.ZOAdaMM([a, nn.Parameter(a.detach())])
    opt.load_state_dict(saved)
    assert holds_all_of(opt, saved)
    run(opt, lambda: a.square().sum(), 20)
    assert a.square().sum() < weight().square().sum()
