"""Files that earlier commits saved in mid-run load, and their runs go on."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch

from tests.helpers import same_bits, same_state, tensors_in
from tests.scripts.record_release import RUNS, advance, minimize, rosenbrock, start
from torch_zo.core.migrations.early import from_format_2

FIXTURES = Path(__file__).parent.parent / "fixtures"
SAVED = [
    pytest.param(path, name, id=f"{commit}-{name}")
    for commit in ("20d8ba4", "6a3549f")
    for name in RUNS
    if (path := FIXTURES / commit / f"{name.replace(' ', '-')}.pt").exists()
]
pytestmark = pytest.mark.filterwarnings("ignore:Every probe")


def paths_in(state, prefix=()):
    if not isinstance(state, dict):
        return {prefix}
    return {path for key, value in state.items() for path in paths_in(value, (*prefix, key))}


def test_both_commits_have_left_their_files():
    assert len(SAVED) == 2 * len(RUNS) - 1  # The first had no hinge engine.


@pytest.mark.parametrize("path, name", SAVED)
@pytest.mark.sampled
def test_a_checkpoint_and_a_pickle_continue_alike(path, name):
    saved, (*_, loss, _, steps) = torch.load(path, weights_only=True), RUNS[name]
    loaded, unpickled = start(name), pickle.loads(path.with_suffix(".pickle").read_bytes())
    (x,), (y,) = (opt.param_groups[0]["params"] for opt in (loaded, unpickled))
    first = loss(x, 0)
    x.data.copy_(y)
    loaded.load_state_dict(saved)
    assert same_state(saved, torch.load(path, weights_only=True))
    assert same_state(loaded.state_dict(), unpickled.state_dict())
    assert loaded.queries == saved["state"][0]["shared"]["queries"]
    kept = list(tensors_in(loaded.state_dict()["state"]))
    for tensor in tensors_in(saved["state"]):
        assert any(same_state(tensor, each) for each in kept)
    for opt in (loaded, unpickled):
        torch.manual_seed(0)
        advance(opt, name, range(steps, steps + 40))
    assert same_bits([x], [y]) and not loaded.skipped
    for later in range(steps + 40, 600):
        if loss(x, 0) < 0.5 * first:
            return
        advance(loaded, name, [later])
    pytest.fail(f"The loss is still {loss(x, 0)}.")


def test_a_released_trust_region_goes_on_with_its_samples():
    opt = pickle.loads((FIXTURES / "6a3549f" / "smooth.pickle").read_bytes())
    age = opt._runner.state.states["trust_region"].search.age
    advance(opt, "smooth", [4])
    assert (
        opt.algorithm == "trust_region"
        and opt._runner.state.states["trust_region"].search.age == age + 1
    )


@pytest.mark.parametrize("commit", ["20d8ba4", "6a3549f"])
def test_a_run_with_given_gains_ends_as_one_that_was_never_saved(commit):
    resumed, whole = pickle.loads((FIXTURES / commit / "tuned.pickle").read_bytes()), start("tuned")
    advance(resumed, "tuned", range(5, 20)), advance(whole, "tuned", range(20))
    torch.testing.assert_close(*(opt.param_groups[0]["params"] for opt in (resumed, whole)))


@pytest.mark.parametrize("path, name", SAVED)
def test_a_new_optimizer_asks_for_no_key_that_they_lack(path, name):
    """torch.distributed.checkpoint reads the keys of a new optimizer, before any migration."""
    saved = torch.load(path, weights_only=True)
    assert paths_in(start(name).state_dict()["state"]) <= paths_in(saved["state"])


def test_a_file_of_minimize_goes_on_and_repeats_one_call(tmp_path):
    path, calls = shutil.copy(FIXTURES / "6a3549f" / "minimize.pt", tmp_path), []
    result = minimize(path, 700, lambda x, step: calls.append(x) or rosenbrock(x, step))
    assert result.loss < 1e-8 and len(calls) <= result.queries - 58


def test_saved_calls_that_the_run_no_longer_asks_for_still_count(tmp_path):
    def needle(x, step):
        calls.append(x)
        return 0.0 if len(calls) > 2 and torch.equal(x, calls[2]) else rosenbrock(x, step)

    path, calls = tmp_path / "run.pt", []
    minimize(path, 6, needle)
    saved = torch.load(path, weights_only=True)
    saved["optimizer"]["param_groups"][0].update(auto_eps=False, eps=0.01)  # Other probes.
    torch.save(saved, path)
    result = minimize(path, 40, needle)
    assert result.loss == 0 and torch.equal(result.x, calls[2]) and result.queries == 40


def test_the_empty_dicts_that_a_distributed_checkpoint_dropped_come_back():
    guide = {"links": {"norm": {"block": {"norm": "norm"}}, "plain": {}}}
    links = {"norm": {"block": {"norm": "norm", "inner": {}}}, "plain": {}}
    whole = from_format_2({"guide": guide})["guide"]
    assert whole == {"links": links, "inputs": {}, "outputs": {}}
