import csv
import json
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_zo.commands.tables import cells, delimited, reading, writing
from torch_zo.commands.tables.table import TableError

ROWS = [("Très bien, vraiment", "1"), ('A "so-so" film; dull', "0")]
CSV = 'sentence,label\n"Très bien, vraiment",1\n"A ""so-so"" film; dull",0\n'
TSV = 'sentence\tlabel\nTrès bien, vraiment\t1\nA "so-so" film; dull\t0\n'


def read(tmp_path, content, **options):
    path = tmp_path / "rows"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = reading.read(path, [("sentence", "label")], **options)
    text, label = table.columns
    rows = [(cells.text(table, r, text), cells.label(table, r, label)) for r in table.records]
    names = cells.class_names(label for _, label in rows)
    return [(text, names[label]) for text, label in rows]


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        TSV,
        'label,sentence\n1, "Très bien, vraiment"\n0, A "so-so" film; dull',
        CSV.encode("utf-8-sig"),
        TSV.encode("utf-16"),
        CSV.replace("\n", "\r\n"),
        TSV.replace("\n", "\r"),
        "Reviews\n\n" + CSV.replace("\n", "\n,\n\n"),
        'sep=;\nid; Label ;Sentence\n7;1,0;Très bien, vraiment\n8;0.0;"A ""so-so"" film; dull"',
        CSV.replace("ce,", "ce, ").replace('",', '", '),
        "".join(json.dumps({"Sentence": text, "label": int(k)}) + "\r\n\n" for text, k in ROWS),
    ],
)
def test_spreadsheet_forms_read_alike(tmp_path, content):
    assert read(tmp_path, content) == ROWS


def test_stray_quotes_in_a_tsv_are_text(tmp_path):
    rows = [('"so good', "1"), ('so bad"', "0"), ('a 5" disc', "1")]
    for some in rows, rows[:1]:
        assert read(tmp_path, "sentence\tlabel\n" + "".join(f"{a}\t{b}\n" for a, b in some)) == some


def test_a_tsv_that_can_be_read_in_two_ways_is_read_as_quoted_with_a_warning(tmp_path):
    with pytest.warns(RuntimeWarning, match="line 2: a quote opens"):
        assert read(tmp_path, 'sentence\tlabel\n"a\t1\nb"\t0\n') == [("a\t1\nb", "0")]


CELL = st.text("a1 ,;|\t\r\n\"'=\0é\u2028", max_size=6)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    st.integers(1, 3).flatmap(lambda n: st.lists(st.tuples(*[CELL] * n), min_size=1, max_size=4)),
    st.sampled_from(",\t;|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_csv_writer_wrote_reads_back(tmp_path_factory, rows, separator, quoting):
    path, names = tmp_path_factory.getbasetemp() / "written", ("text", "b", "c")[: len(rows[0])]
    rows = [*(row for row in rows if "".join(row).strip()), len(names) * ("last",)]
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=separator, quoting=quoting).writerows([names, *rows])
    with warnings.catch_warnings(action="ignore"):
        records = reading.read(path, [["text"]]).records
    assert [tuple(record.cells.values()) for record in records] == rows


@pytest.mark.parametrize("separator", ",\t")
def test_a_cell_may_be_long_up_to_a_stated_limit(tmp_path, separator):
    start, usual = f"label{separator}sentence\n1{separator}", csv.field_size_limit()
    assert read(tmp_path, start + "a" * 200_000) == [("a" * 200_000, "1")]
    with pytest.raises(TableError, match="line 2: a cell has over 10,000,000"):
        read(tmp_path, start + "a" * (delimited.LONGEST_CELL + 1))
    assert csv.field_size_limit() == usual


@pytest.mark.parametrize(
    "labels", ["01 1", "1_0 10", "1e1 10", "1.1 1.10", "1,000 1", "١ 1", "+1 1"]
)
def test_labels_that_are_spelled_differently_stay_apart(labels):
    assert [*cells.class_names(labels.split()).values()] == labels.split()


def test_spellings_of_one_whole_number_are_joined_with_a_warning():
    with pytest.warns(RuntimeWarning, match="one class"):
        assert {*cells.class_names(["1", "1.0", "1,00E+00"]).values()} == {"1"}


@pytest.mark.parametrize("suffix", writing.SUFFIXES)
def test_written_text_is_no_formula_and_otherwise_reads_back(tmp_path, suffix):
    risky, safe = ["=1+1", " +A1", "-2+3", "@SUM(1)", "\t=1"], ["-1", 'é;=1,\t"\n']
    writing.write(path := tmp_path / f"out{suffix}", [{"=a": t, "b": 1} for t in risky + safe])
    mark = "" if suffix == ".jsonl" else "'"
    found = [record.cells[f"{mark}=a"] for record in reading.read(path, [["b"]]).records]
    assert found == [mark + text for text in risky] + safe


@pytest.mark.parametrize(
    "content, message",
    [
        (CSV.encode("cp1252"), "--encoding"),
        (CSV.encode("utf-16-le"), "--encoding"),
        (b"PK\x03\x04", "workbook"),
        ("", "no header"),
        ("text,class\na,1", "--text-column"),
        ("sentence,label\n", "no rows"),
        ("sentence,label\ngood, really,1", "line 2: more cells"),
        ("sentence,label\nfine,1\ngood,", "line 3: no 'label'"),
        ('sentence,label\n"good,1\nbad,0', "line 2: unbalanced quotes"),
        ("sentence,label,label\ngood,1,2", "share the name"),
        ('{"sentence": "a", "label": 1}\n{"sentence": "b"', "line 2: not a JSON object"),
        ('{"sentence": "a", "label": 1}\n{"sentence": "b", "label": NaN}', "line 2: no 'label'"),
        ('{"sentence": "a", "label": [1, 2]}', "one text or number"),
        ('[{"sentence": "a", "label": 1}]', "JSON Lines"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(TableError, match=message):
        read(tmp_path, content)


def test_a_role_is_known_whatever_its_case_and_spaces(tmp_path):
    (path := tmp_path / "chat").write_text(
        '{"messages": [{"role": " Assistant", "content": " A"}]}'
    )
    table = reading.read(path, [["messages"]])
    assert cells.chat(table, table.records[0], "messages") == [
        {"role": "assistant", "content": " A"}
    ]


def test_a_named_encoding(tmp_path):
    assert read(tmp_path, CSV.encode("cp1252"), encoding="cp1252") == ROWS
