import csv
import gzip
import io
import json

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_zo.commands.finetune.labels import class_names
from torch_zo.commands.tables import cells, delimited, reading, writing
from torch_zo.commands.tables.table import TableError

ROWS = [("Très bien, vraiment", "1"), ('A "so-so" film; dull', "0")]
CSV = 'sentence,label\n"Très bien, vraiment",1\n"A ""so-so"" film; dull",0\n'
TSV = 'sentence\tlabel\nTrès bien, vraiment\t1\nA "so-so" film; dull\t0\n'


def read(tmp_path, content, name="rows", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = reading.read(path, [("sentence", "label")], **options)
    text, label = table.columns
    rows = [(cells.text(table, r, text), cells.label(table, r, label)) for r in table.records]
    names = class_names({label for _, label in rows})
    return [(text, names[label]) for text, label in rows]


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        TSV,
        'label, sentence\n1, "Très bien, vraiment"\n0, A "so-so" film; dull',
        CSV.encode("utf-8-sig"),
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


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


FRAME = pd.DataFrame([(text, int(label)) for text, label in ROWS], columns=["sentence", "label"])
SHEET = [["Reviews"], [], [None, "Label", "sentence"], *([None, k, t] for t, k in FRAME.values)]


@pytest.mark.parametrize(
    "name, content",
    [
        ("a.json", FRAME.to_json(orient="records")),
        ("a.json", FRAME.to_json(orient="records", indent=2)),
        ("a.json", FRAME.to_json(orient="records", lines=True)),
        (
            "a.jsonl.gz",
            gzip.compress(FRAME.to_json(orient="records", lines=True).encode(), mtime=0),
        ),
        ("A.TSV.GZ", gzip.compress(TSV.encode(), mtime=0)),
        ("a.parquet", FRAME.to_parquet()),
        ("a.parquet", FRAME.astype({"label": float, "sentence": "category"}).to_parquet()),
        ("a.xlsx", workbook(notes=[["about"]], data=SHEET)),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_other_formats_read_alike(tmp_path, name, content):
    assert read(tmp_path, content, name) == ROWS


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.parquet", FRAME.to_parquet()[:-9], "damaged"),
        ("a.xlsx", CSV, "damaged"),
        ("a.csv.gz", gzip.compress(CSV.encode(), mtime=0)[:-9], "Cannot read"),
        ("a.xls", CSV, "Save it as"),
        ("a.csv", FRAME.to_parquet(), "must end in .parquet"),
        ("a.xlsx", workbook(train=SHEET, test=SHEET), "several sheets: 'train', 'test'"),
        ("a.json", '[{"sentence": "a", "label": 1},\n 7]', "item 2: not a JSON object"),
        ("a.json", '[{"sentence": "a", "label": 1},\n ]', "line [12]: not valid JSON"),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_other_formats_name_their_faults(tmp_path, name, content, message):
    with pytest.raises(TableError, match=message):
        read(tmp_path, content, name)


@pytest.mark.parametrize("header, end", [("", "q, 9,\n"), (',"Notes, if any"', "")])
def test_a_space_after_a_separator_is_text_unless_the_header_has_one(tmp_path, header, end):
    found = read(tmp_path, f"label,sentence{header}\n1, a\n" + end)
    assert found[0] == (" a", "1")


def test_stray_quotes_in_a_tsv_are_text(tmp_path):
    rows = [('"so good', "1"), ('so bad"', "0"), ('a 5" disc', "1")]
    for some in rows, rows[:1]:
        assert read(tmp_path, "sentence\tlabel\n" + "".join(f"{a}\t{b}\n" for a, b in some)) == some


def test_a_tsv_that_can_be_read_in_two_ways_is_refused(tmp_path):
    with pytest.raises(TableError, match="line 2: a quote may open"):
        read(tmp_path, 'sentence\tlabel\n"a\t1\nb"\t0\n')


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
    try:
        records = reading.read(path, [["text"]]).records
    except TableError as error:
        assert separator == "\t" and "a quote may open" in str(error)
    else:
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
    assert [*class_names(labels.split()).values()] == labels.split()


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
        (CSV.encode("utf-16"), "--encoding utf-16"),
        ("", "no header"),
        ("text,class\na,1", "--text-column"),
        ("sentence,label\n", "no rows"),
        ("sentence,label\ngood, really,1", "line 2: more cells"),
        ('sentence,label\n"good,1\nbad,0', "line 2: unbalanced quotes"),
        ("sentence,label,label\ngood,1,2", "share the name"),
        ('{"sentence": "a", "label": 1}\n{"sentence": "b"\n{}', "line 2: not valid JSON"),
        ('{"sentence": "a", "label": [1, 2]}', "Several labels"),
        ('{"sentence": ["a"], "label": 1}', "one text or number"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(TableError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_named_encoding(tmp_path, encoding):
    assert read(tmp_path, CSV.encode(encoding), encoding=encoding) == ROWS
