"""The examples that `torch-zo finetune` takes from a file."""

import json
import tracemalloc

import pandas as pd
import pytest

from torch_zo import commands
from torch_zo.commands.finetune import data
from torch_zo.commands.tables.table import TableError

from .test_finetune import write

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ASK, RIGHT = {"role": "user", "content": "q"}, {"role": "assistant", "content": "right"}
FUNCTION = {"name": "f", "arguments": {"a": 1}}
CALL = {
    "role": "assistant",
    "content": "",
    "tool_calls": [{"type": "function", "function": FUNCTION}],
}
RESULT, TOOL = {"role": "tool", "content": "3"}, {"name": "f", "description": "d"}


@pytest.fixture
def load(tmp_path):
    def load(rows, *flags, name="rows.jsonl"):
        path = tmp_path / name
        pd.DataFrame(rows).to_parquet(path) if name.endswith("parquet") else write(path, rows)
        return data.load(commands.parser().parse_args(["finetune", "model", str(path), *flags]))

    return load


def labelled(labels, times=10):
    return [{"text": f"t{at}", "label": label} for at, label in enumerate(times * [*labels])]


def unfolded(examples):
    return [([*prompt], answer) for prompt, answer in examples]


def sharegpt(*pairs):
    return [{"from": speaker, "value": value} for speaker, value in pairs]


AS_TEXT = FUNCTION | {"arguments": '{"a": 1}'}
PARTS = {"role": " User", "content": [{"type": "text", "text": "q"}]}
TOOL_ROWS = {
    "transformers": {"messages": [ASK, CALL, RESULT, RIGHT], "tools": [TOOL]},
    "OpenAI": {
        "messages": [
            PARTS,
            CALL | {"content": None, "tool_calls": [{"function": AS_TEXT}]},
            RESULT,
            RIGHT,
        ],
        "tools": [{"type": "function", "function": TOOL}],
    },
    "ShareGPT": {
        "conversations": sharegpt(
            ("human", "q"),
            ("function_call", json.dumps(FUNCTION)),
            ("observation", "3"),
            ("gpt", "right"),
        ),
        "tools": json.dumps([TOOL]),
    },
}


@pytest.mark.parametrize(
    "form, name",
    [
        *((form, "a.jsonl") for form in TOOL_ROWS),
        ("OpenAI", "a.csv"),
        ("transformers", "a.parquet"),
    ],
)
def test_tool_calls_read_alike(load, form, name):
    found = load(10 * [TOOL_ROWS[form]], name=name).held_out
    assert unfolded(found) == [([ASK], CALL), ([ASK, CALL, RESULT], "right")]
    assert found[0][0].options == {"tools": [{"type": "function", "function": TOOL}]}


@pytest.mark.parametrize(
    "flags", [[], ["--prompt-column=instruction", "--completion-column=output"]]
)
def test_an_instruction_keeps_its_input_and_its_system_prompt(load, flags):
    row = {"instruction": "Translate.", "input": "cat", "output": "chat", "system": "s"}
    asked = [{"role": "system", "content": "s"}, {"role": "user", "content": "Translate.\n\ncat"}]
    assert unfolded(load(10 * [row], *flags).held_out) == [(asked, "chat")]


def test_what_the_file_marks_as_bad_is_not_learned(load):
    wrong = RIGHT | {"content": "wrong", "weight": 0}
    found = load(10 * [{"messages": [ASK, wrong, ASK, RIGHT]}]).held_out
    assert unfolded(found) == [([ASK, wrong, ASK], "right")]
    rows = [{"prompt": "q", "completion": str(good), "label": good} for good in 10 * [True, False]]
    with pytest.warns(RuntimeWarning, match="lines 3, 5, .*, 21: 'label' is false"):
        assert {answer for _, answer in load(rows, name="a.csv").train} == {"True"}


def test_a_message_with_no_content_leaves_its_row_out(load):
    rows = [*20 * [{"messages": [ASK, RIGHT]}], {"messages": [ASK | {"content": None}, RIGHT]}]
    with pytest.warns(RuntimeWarning, match="line 21: a message has no content"):
        assert len(load(rows).train) == 18


def test_stray_rows_are_left_out_by_line_and_the_split_has_each_class_in_proportion(load):
    stray = [{"text": " ", "label": "a"}, {"text": "t"}, {"text": "t", "label": "a,b"}]
    said = "line 101: 'text' is empty\n.*line 102: 'label' is empty\n.*line 103: no other row"
    with pytest.warns(RuntimeWarning, match=said):
        found = load(labelled("aaaaaaaaab") + stray)
    assert found.labels == ["a", "b"] and sorted(k for _, k in found.held_out) == [*"aaaaaaaaab"]


@pytest.mark.parametrize(
    "labels, message",
    [
        ([n / 5 for n in range(26)], "numeric scores"),
        (["1,5", "2,5", "n/a"], "numeric scores"),
        (range(0, 300, 7), "numeric scores"),
        (range(101), "numeric scores"),
        (["bug", "billing", "bug, billing"], "several labels"),
        (["a|b", "b|c"], "several labels"),
        (["['a', 'b']", "['a']"], "several labels"),
        (["bug", "billing", "bug billing"], "several labels"),
    ],
    ids=str,
)
def test_scores_and_lists_are_classes_only_if_asked(load, labels, message):
    with pytest.raises(TableError, match=f"{message}.*--classes"):
        load(labelled(labels))
    assert len(load(labelled(labels), "--classes").labels) == len(labels)


@pytest.mark.parametrize(
    "labels", [range(1, 6), range(77), [-1.0, 1.0], ["Food, drink", "very good", "good"]], ids=str
)
def test_usual_classes_need_no_flag(load, labels):
    assert len(load(labelled(labels)).labels) == len(labels)


@pytest.mark.parametrize(
    "rows, message",
    [
        (labelled(["1", "1.0", "2"]), "'1' and '1.0' differ only"),
        (labelled(["Bug", "bug"]), "'Bug' and 'bug' differ only"),
        (labelled(["a", "b", ""]), "10 of the 30 rows.*\n.*'label' is empty"),
        (labelled("abcdefghijkl", 1), "no other row has the label"),
        (10 * [{"prompt": "q", "completion": "a", "label": 0}], "may mark a bad completion"),
        (10 * [{"prompt": "q", " completion": "a"}], "spaces after its separators"),
        (10 * [{"messages": [ASK, RIGHT | {"weight": 0.5}]}], "weight must be 0 or 1"),
        (10 * [{"messages": [ASK | {"content": [{"type": "image"}]}]}], "type 'image'"),
        (10 * [{"messages": "[" * 100_000}], "line 2: 'messages' must be a JSON list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_unclear_is_refused(load, rows, message):
    with pytest.raises(TableError, match=message):
        load(rows, name="a.csv")


def test_labels_that_only_the_validation_file_has_are_no_classes(load, tmp_path):
    other = tmp_path / write(tmp_path / "other.csv", labelled("01"))
    with pytest.raises(TableError, match="no row to train on has the label .'0', '1'"):
        load(labelled("ab"), "--validation", str(other))


@pytest.mark.slow
def test_memory_grows_in_proportion_to_a_chats_length(load):
    peaks = []
    for turns in 40, 160:
        rows = 10 * [{"messages": turns * [ASK, RIGHT]}]
        tracemalloc.start()
        load(rows).fingerprint()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4.5 * peaks[0]
