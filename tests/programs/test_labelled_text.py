import pytest
from support.labelled_text import TableError, read_rows

ROWS = [("Très bien, vraiment", "1"), ('A "so-so" film; dull', "0")]
CSV = 'sentence,label\n"Très bien, vraiment",1\n"A ""so-so"" film; dull",0\n'
TSV = 'sentence\tlabel\nTrès bien, vraiment\t1\nA "so-so" film; dull\t0\n'


def read(tmp_path, content, **options):
    path = tmp_path / "rows"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_rows(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        TSV,
        CSV.encode("utf-8-sig"),
        TSV.encode("utf-16"),
        CSV.replace("\n", "\r\n"),
        TSV.replace("\n", "\r"),
        "Reviews\n\n" + CSV.replace("\n", "\n,\n\n"),
        'sep=;\nid; Label ;Sentence\n7;1,0;Très bien, vraiment\n8;0.0;"A ""so-so""\nfilm; dull"',
    ],
)
def test_spreadsheet_forms_read_alike(tmp_path, content):
    assert read(tmp_path, content) == ROWS


def test_stray_quotes_in_a_tsv_are_text(tmp_path):
    assert read(tmp_path, 'sentence\tlabel\n"so good\t1\nso bad"\t0\n') == [
        ('"so good', "1"),
        ('so bad"', "0"),
    ]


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
        ('sentence,label\n"good,1\nbad,0', "unbalanced quotes"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(TableError, match=message):
        read(tmp_path, content)


def test_a_named_encoding(tmp_path):
    assert read(tmp_path, CSV.encode("cp1252"), encoding="cp1252") == ROWS
