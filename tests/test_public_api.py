import json

import pytest

from tests import public_api

RELEASED = {"f": "x | n=1 | *, k=2 | **more", "tool --mode": "nargs=None | default=a | choice a"}


def test_released_signatures_and_flags_still_work_and_new_ones_are_recorded():
    recorded, found = json.loads(public_api.RECORD.read_text()), public_api.current()
    assert public_api.broken(recorded, found) == []
    assert public_api.additions(recorded, found) == {}, "Run python -m tests.test_compatibility"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "public.json").write_text(json.dumps(RELEASED))
    return tmp_path / "public.json"


def test_recording_only_adds_and_what_it_adds_must_last(path):
    grown = {
        "f": "x | n=1 | m=0 | *, j=0 | *, k=2 | **more",
        "tool --mode": "nargs=None | default=a | choice b | choice a",
    }
    for _ in range(2):
        public_api.record(grown | {"g": "y"}, path)
        added = {f"{name} #2": entry for name, entry in grown.items()} | {"g": "y"}
        assert json.loads(path.read_text()) == RELEASED | added
    with pytest.raises(SystemExit, match="f #2, tool --mode #2, g$"):
        public_api.record(RELEASED, path)


@pytest.mark.parametrize(
    "name, entry",
    [
        ("f", None),
        ("f", "y | n=1 | *, k=2 | **more"),
        ("f", "x | n=5 | *, k=2 | **more"),
        ("f", "x | m=0 | n=1 | *, k=2 | **more"),
        ("f", "x | *, n=1 | *, k=2 | **more"),
        ("f", "x | n=1 | **more"),
        ("f", "x | n=1 | *, k=2"),
        ("f", "x | n=1 | *, k=2 | required keyword j | **more"),
        ("tool --mode", "nargs=None | default=a | choice b"),
        ("tool --mode", "nargs=2 | default=a | choice a"),
    ],
)
def test_recording_cannot_erase_a_break(path, name, entry):
    found = {key: value for key, value in (RELEASED | {name: entry}).items() if value}
    with pytest.raises(SystemExit, match=f"would break: {name}$"):
        public_api.record(found | {"g": "y"}, path)
    assert json.loads(path.read_text()) == RELEASED
