from dataclasses import dataclass
from typing import NamedTuple

import pytest
import torch

from tests.helpers import F64, same_state, through_disk
from torch_zo.core.state.records import draft, from_plain, omitted, to_plain


class Row(NamedTuple):
    weight: float = 1.0
    visits: int = 0


@dataclass
class Part:
    entries: torch.Tensor


@dataclass
class Whole:
    part: Part
    rows: tuple = (Row(), Row())
    loss: float | None = None
    extra: Part | None = omitted()
    patience: int = omitted(7)


PLAIN = {"part": {"entries": torch.ones(2)}, "rows": ((2.0, 1), (3.0, 0)), "loss": None}


def template(**more):
    return Whole(Part(torch.zeros(2, dtype=F64)), **more)


def test_the_plain_form_holds_no_class_and_comes_back_typed():
    plain = to_plain(Whole(Part(torch.ones(2)), (Row(2.0, 1), Row(3.0)), patience=3))
    assert same_state(through_disk(plain), {**PLAIN, "patience": 3})
    back = from_plain(plain, template())
    assert (back.rows[0].visits, back.patience, back.extra) == (1, 3, None)
    assert same_state(back.part.entries, torch.ones(2, dtype=F64))


def test_omitted_fields_take_their_defaults():
    back = from_plain({**PLAIN, "rows": ((2.0,), (3.0,))}, template())
    assert back.patience == 7 and back.rows == (Row(2.0, 0), Row(3.0, 0))


@pytest.mark.parametrize(
    "saved, like",
    [
        ({key: value for key, value in PLAIN.items() if key != "loss"}, template()),
        ({**PLAIN, "unknown": 1}, template()),
        ({**PLAIN, "part": {"entries": torch.ones(3)}}, template()),
        ({**PLAIN, "part": None}, template()),
        ({**PLAIN, "rows": ((2.0, 1),)}, template()),
        ({**PLAIN, "extra": PLAIN["part"]}, template()),
        (PLAIN, template(extra=Part(torch.zeros(1)))),
    ],
)
def test_any_other_difference_is_damage(saved, like):
    with pytest.raises(ValueError, match="damaged"):
        from_plain(saved, like)


def test_assigning_to_a_draft_leaves_the_original():
    whole = template()
    copy = draft(whole)
    copy.loss = 1.0
    assert whole.loss is None and copy.part is whole.part
