"""torch.distributed.checkpoint loads only what a new optimizer has, so that must be everything."""

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint import state_dict as helpers

import torch_zo as zo
from tests.helpers import run, same_bits, same_state

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
X = torch.randn(32, 3, generator=torch.Generator().manual_seed(0))
SETUPS = {
    "trust region": lambda net: zo.HARP(net.parameters()),
    "momentum": lambda net: zo.ZOSGD(net.parameters(), momentum=0.5, averaging=True),
    "intervals": lambda net: zo.AKW(net.parameters(), inference="plugin"),
    "guided": zo.LayerHARP,
}


def started(build, steps):
    net = nn.Sequential(nn.Linear(3, 2), nn.Linear(2, 2))
    opt = build(net)

    def closure():
        losses = zo.cross_entropy(net(X), (X[:, 0] > X[:, 1].square()).long())
        return losses if isinstance(opt, zo.LayerHARP) else losses.mean()

    run(opt, closure, steps)
    return net, opt, closure


def through_folder(saved, template, folder):
    dcp.save(saved, checkpoint_id=folder, no_dist=True)
    dcp.load(template, checkpoint_id=folder, no_dist=True)
    return template


@pytest.mark.parametrize("by_name", [False, True], ids=["state_dict", "get_state_dict"])
@pytest.mark.parametrize("build", SETUPS.values(), ids=SETUPS)
def test_a_run_comes_back_whole(tmp_path, build, by_name):
    runs = started(build, 5), started(build, 0)
    states = [
        {"opt": helpers.get_optimizer_state_dict(net, opt) if by_name else opt.state_dict()}
        for net, opt, _ in runs
    ]
    loaded, (net, opt, _) = through_folder(*states, tmp_path)["opt"], runs[1]
    helpers.set_optimizer_state_dict(net, opt, loaded) if by_name else opt.load_state_dict(loaded)
    assert same_state(opt.state_dict()["state"], runs[0][1].state_dict()["state"])
    net.load_state_dict(runs[0][0].state_dict())
    for _, each, closure in runs:
        run(each, closure, 3)
    assert same_bits(*([*each.parameters()] for each, *_ in runs))


def test_momentum_that_was_not_loaded_is_refused(tmp_path):
    saved = started(SETUPS["momentum"], 2)[1].state_dict()
    opt = started(lambda net: zo.ZOSGD(net.parameters()), 0)[1]
    with pytest.raises(ValueError, match="buffers were not loaded"):
        opt.load_state_dict(through_folder(saved, opt.state_dict(), tmp_path))
