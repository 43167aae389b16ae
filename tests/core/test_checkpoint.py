import copy
import pickle

import pytest

import torch_zo as zo
from tests.helpers import CLASSES, run, same_state, vector
from torch_zo.core import checkpoint, migrations
from torch_zo.core.state.records import keys


def stepped(method=zo.ZOSGD):
    x = vector([1.0, 2.0])
    opt = method([x], seed=0)
    run(opt, lambda: x.square().sum(), 3)
    return x, opt


def test_checkpoints_and_pickles_pass_through_each_later_migration(monkeypatch):
    x, opt = stepped()
    saved, pickled = opt.state_dict(), pickle.dumps(opt)
    before = copy.deepcopy(saved)
    now = migrations.FORMAT
    monkeypatch.setattr(migrations, "FORMAT", now + 2)
    monkeypatch.setitem(migrations.MIGRATIONS, now, lambda old: {**old, "queries": 100})
    monkeypatch.setitem(
        migrations.MIGRATIONS, now + 1, lambda old: {**old, "queries": old["queries"] + 1}
    )
    opt.load_state_dict(saved)
    assert opt.queries == pickle.loads(pickled).queries == 101
    assert opt.state[x]["shared"]["format"] == now + 2 and same_state(saved, before)


@pytest.mark.parametrize("key", ["options", "method", "shapes", "backoff", "scales"])
def test_a_missing_entry_is_reported_as_damage(key):
    _, opt = stepped()
    saved = opt.state_dict()
    del checkpoint.shared_part(saved, "")[key]
    with pytest.raises(ValueError, match="damaged"):
        opt.load_state_dict(saved)


@pytest.mark.parametrize("method", CLASSES)
def test_no_engine_shadows_a_key_of_the_run(method):
    for engine in method._engines:
        runner = method([vector([1.0])], engine=engine.name)._runner
        assert not keys(runner.state) & (keys(runner.run) | checkpoint._HEADER)


def test_torchs_state_shows_the_current_run():
    x, opt = stepped(zo.HARP)
    assert same_state(opt.state[x], opt.state_dict()["state"][0])
    opt.step(lambda: x.square().sum())
    assert opt.state[x]["shared"]["steps"][0]["steps"] == opt.steps == 4
