import codecs
import gzip
import unicodedata
import warnings

import pytest

from mlpricing import limits
from mlpricing.data.database import connect
from mlpricing.data.reading import delimited
from mlpricing.data.reading.table import column_names, read_table
from mlpricing.errors import InputError, PricingWarning
from mlpricing.scoring.values.headers import Column

KINDS = {"region": "text", "policy_years": "number", "cost": "number"}
CLEAN = "id,region,policy_years,cost\n1,Bogotá,0.5,1200.5\n2,NA,1,0\n3,San José,1.503,30\n"
ROWS = [("Bogotá", 0.5, 1200.5), ("NA", 1.0, 0.0), ("San José", 1.503, 30.0)]
HEADER, BODY = CLEAN.split("\n", 1)

FORMS = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break spaces": CLEAN.replace(" ", "\xa0").replace("NA", "NA\xa0"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "pipes": CLEAN.replace(",", "|"),
    "sep line": "sep=^\n" + CLEAN.replace(",", "^"),
    "spaces after separators": CLEAN.replace(",", ", "),
    "all quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on rows only": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "headers as words": " ID,REGION ,Policy Years,Cost\n" + BODY,
    "unnamed first column": CLEAN.removeprefix("id"),
    "title": "Members 2020,,,\n,,,\n" + CLEAN,
    "comments": "# Exported, 2020\n# Source: fund\n" + CLEAN,
    "two header rows": "Member,,Figures,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2", "\n\n   \n,,,\n2") + ",,,\n\n\n",
    "bare separators between rows": CLEAN.replace("\n3", "\n,,,\n3"),
    "database output": f"{HEADER}\n--,---,---,---\n{BODY}\n(3 rows affected)\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "line break in a value": CLEAN.replace("San José", '"San\nJosé"'),
    "padding with zero bytes": CLEAN.replace("NA", "NA\0\0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_gives_the_same_rows(read, write, form):
    path = write(FORMS[form])
    assert read(path, KINDS) == ROWS
    assert len(column_names(path)) == 4 - (form == "unnamed first column")


@pytest.mark.parametrize("form", ["clean", "windows line ends", "gzip", "title", "all quoted"])
def test_a_regular_file_is_not_read_line_by_line(read, write, monkeypatch, form):
    monkeypatch.setattr(delimited, "_numbered_rows", None)
    assert read(write(FORMS[form]), KINDS) == ROWS


@pytest.mark.parametrize(
    ("form", "numbers"),
    [
        ("clean", [2, 3, 4]),
        ("title", [4, 5, 6]),
        ("empty rows", [2, 6, 7]),
        ("sep line", [3, 4, 5]),
    ],
)
def test_rows_have_the_numbers_that_the_user_sees(read, write, form, numbers):
    assert [row[-1] for row in read(write(FORMS[form]), KINDS, numbered=True)] == numbers


def test_row_numbers_hold_in_a_file_that_is_read_in_parallel(write):
    path = write("line,filler\n" + "".join(f"{n},{'x' * 60}\n" for n in range(2, 500_000)))
    with connect(threads=4) as connection:
        connection.execute("SET preserve_insertion_order = false")
        table = read_table(connection, path, {"line": Column("line", "number")})
        query = f"SELECT count(*), count_if(line <> source_row) FROM {table.name}"
        assert connection.execute(query).fetchall() == [(499_998, 0)]


def test_columns_may_be_separated_by_spaces(read, write):
    path = write("region  cost\nnorth   10\nsouth   20.5\n")
    assert read(path, {"region": "text", "cost": "number"}) == [("north", 10), ("south", 20.5)]


def test_a_single_column_keeps_its_spaces_and_missing_values(read, write):
    path = write('home region\nSan José\n""\nLa Paz\n')
    assert read(path, {"home region": "text"}) == [("San José",), (None,), ("La Paz",)]


@pytest.mark.parametrize(
    "last",
    ["Total (3 members),,,1230.5", "Total,,3.003,1230.5", "4,TOTAL,3.003,1230.5", ",,3.003,1230.5"],
)
def test_a_row_of_totals_is_left_out_with_a_warning(read, write, last):
    with pytest.warns(PricingWarning, match="row 5 holds totals"):
        assert read(write(CLEAN + last), KINDS) == ROWS


def test_a_level_named_total_is_not_taken_for_totals(read, write):
    assert len(read(write(CLEAN + "4,Total,1,5\n5,Total,1,7\n"), KINDS)) == 5
    path = write(CLEAN + "4,Total,1,5\n")
    with pytest.raises(InputError, match=r"row 5 is labelled 'Total'.*data\.format\.total_row"):
        read(path, KINDS)
    assert len(read(path, KINDS, total_row=False)) == 4
    assert read(path, KINDS, total_row=True) == ROWS


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n3", "\nSubtotal,,1.5,1200.5\n3"),
        CLEAN.replace("\n3", "\n,NA Total,1.5,1200.5\n3") + ",Grand Total,3.003,1230.5",
        CLEAN.replace("\n1", "\nTotal,,3.003,1230.5\n1"),
    ],
)
def test_totals_among_the_rows_are_refused(read, write, content):
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(InputError, match=r"counted twice|any subtotals"),
    ):
        read(write(content), KINDS)
    assert len(read(write(content), KINDS, total_row=False)) > 3


def test_levels_that_resemble_totals_or_rules_are_kept(read, write):
    path = write("plan,sign,note\nTotal Care,+,\n+,-,\nBasic,-,x\nFamily Total,+,\n")
    assert len(read(path, {"plan": "text"})) == 4


def test_a_last_row_without_an_id_is_kept(read, write):
    assert len(read(write(CLEAN + ",Cali,1,7\n"), KINDS)) == 4


def test_a_footnote_is_left_out_with_a_warning(read, write):
    with pytest.warns(PricingWarning, match="row 6 is left out as a note: 'Source: the fund'"):
        assert read(write(CLEAN + "\nSource: the fund\n"), KINDS) == ROWS


@pytest.mark.parametrize(
    ("word", "encoding"), [("Москва", "cp1251"), ("Wrocław", "cp1250"), ("東京表", "cp932")]
)
def test_another_code_page_must_be_named(read, write, word, encoding):
    path = write(f"region,cost\nx,1\n{word},2\n".encode(encoding))
    with pytest.raises(InputError, match=r"row 3.*data\.format\.encoding"):
        read(path, {"region": "text"})
    assert read(path, {"region": "text"}, encoding=encoding) == [("x",), (word,)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "members.csv is empty"),
        ("\n\n", "members.csv is empty"),
        (HEADER, "members.csv is empty: it has no rows"),
        (CLEAN.replace("cost", "costs"), "no column 'cost'. Did you mean 'costs'"),
        (CLEAN.replace("id", "cost"), r"more than one column named 'cost' \(columns 1 and 4\)"),
        (CLEAN.replace("NA,1,0", "NA,1,0,5"), "row 3 has 5 fields, but the header in row 1 has 4"),
        (CLEAN.replace("NA,1,0", "NA,1"), "row 3 has 3 fields"),
        (CLEAN[:-12], "row 4 has 2 fields.*cut short"),
        (CLEAN.replace("NA,1,0", 'NA,1,"0'), "row 3 cannot be split.*quotation mark"),
        (CLEAN.replace(",30", ",about 30"), "members.csv, row 4, column 'cost': 'about 30' is not"),
        (CLEAN.encode().replace("é".encode(), b"\xe9"), "not UTF-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"%PDF-1.7", "is a PDF"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(read, write, content, message):
    with pytest.raises(InputError, match=message):
        read(write(content), KINDS)


def test_the_header_row_can_be_named(read, write):
    path = write("region,cost\nregion,cost\nx,1\n")
    assert read(path, {"cost": "number"}, header_row=2) == [(1,)]
    with pytest.raises(InputError, match="no column names in row 9"):
        read(path, {"cost": "number"}, header_row=9)


def test_the_closest_spelling_of_a_header_wins(read, write):
    assert read(write("age,Age\n1,2\n"), {"Age": "number", "age": "number"}) == [(2, 1)]


def test_gzip_stops_at_the_limit(read, write, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    with pytest.raises(InputError, match="more than the limit of 10,000 bytes"):
        read(write(gzip.compress((CLEAN + BODY * 1000).encode())), KINDS)


def test_gzip_that_is_packed_beyond_any_table_is_refused_early(read, write):
    with pytest.raises(InputError, match="more than 500 times its size"):
        read(write(gzip.compress(bytes(1 << 24)) * 64), KINDS)
