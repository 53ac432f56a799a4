from datetime import date

import numpy as np
import pandas as pd
import pytest

from mlpricing.config.reading import ReadOptions, parse_format
from mlpricing.data.reading.table import read_frame, read_table
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column


def test_files_may_differ_in_format_dialect_and_column_order(connection, write, tmp_path):
    write("region,cost,note\nnorth,1.5,x\n", "data [1]/a.csv")
    write("COST;Region\n2,5;south\n".encode("utf-16"), "data [1]/b.csv")
    write("region,cost\n", "data [1]/c.csv")
    pd.DataFrame({"cost": [3], "region": [7]}).to_parquet(tmp_path / "it's [d].parquet")
    columns = {
        "region": Column("region", "text"),
        "cost": Column("cost", "number"),
        "note": Column("note", "text", required=False),
        "born": Column("born", "date", required=False),
    }
    source = [str(tmp_path / "data [1]/*.csv"), tmp_path / "it's [d].parquet"]
    table = read_table(connection, source, columns)
    assert connection.execute(f"FROM {table.name} ORDER BY cost").fetchall() == [
        ("north", 1.5, "x", None, 0, 2),
        ("south", 2.5, None, None, 1, 2),
        ("7", 3.0, None, None, 3, 1),
    ]
    assert (table.rows, table.found) == (3, {"region", "cost", "note"})
    assert table.locate(1, 2) == "b.csv, row 2"


def test_one_file_settles_the_decimal_mark_of_another(read, write):
    paths = [write("a\tb\n0.5\t1\n", "a.txt"), write("a\tb\n1.503\t1\n", "b.txt")]
    assert read(paths, {"a": "number"}) == [(0.5,), (1.503,)]


@pytest.mark.parametrize("seed", range(3))
def test_splitting_a_table_over_files_changes_nothing(read, write, seed):
    """Most of the pieces are ambiguous on their own."""
    random = np.random.default_rng(seed)
    days = [date(2020, 1, 31), *(date(2020, *random.integers(1, 13, 2)) for _ in range(11))]
    costs = [0.5, *random.integers(1000, 9000, 11).tolist()]
    lines = [
        f"{day:%d/%m/%Y};" + f"{cost:,}".translate(str.maketrans(",.", ".,"))
        for day, cost in zip(days, costs, strict=True)
    ]
    pieces = np.array_split(random.permutation(lines), 5)
    paths = [write("\n".join(["day;cost", *piece]), f"{n}.csv") for n, piece in enumerate(pieces)]
    rows = read(paths, {"day": "date", "cost": "number"})
    assert sorted(rows) == sorted(zip(days, costs, strict=True))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["member.csv"], r"member\.csv \(named under `data`\) does not exist.*'members\.csv'"),
        (["*.txt"], "No file matches"),
        (["."], "is a folder"),
        (["members.csv", "*.csv"], "listed 2 times"),
        (["x" * 5000], "cannot be opened"),
        ([], "list of files .* is empty"),
    ],
)
def test_a_source_that_names_no_proper_files_is_refused(read, write, names, message):
    folder = write("x\n1\n").parent
    with pytest.raises(InputError, match=message):
        read([folder / name for name in names], {"x": "number"})


def test_a_small_table_comes_as_a_frame(write):
    columns = {"day": Column("Day", "date"), "cost": Column("Cost", "number")}
    frame = read_frame(write("Day,Cost\n2020-03-15,\n2020-03-01,2\n"), columns)
    assert frame["day"].dt.day.tolist() == [15, 1]
    assert frame["cost"].isna().tolist() == [True, False]
    assert frame["source_row"].tolist() == [2, 3]


def test_messages_name_the_callers_key(write):
    path, columns = write("a;b\n1.234;1\n"), {"a": Column("a", "number")}
    with pytest.raises(InputError, match=r'`premium\.current\.format\.decimal: "\."`'):
        read_frame(path, columns, key="premium.current")
    with pytest.raises(InputError, match='`--format decimal=","`'):
        read_frame(path, columns, key="--format")


def test_options_from_the_command_line():
    options = parse_format(["separator=tab", "header_row=3", "encoding=latin2"])
    assert options == ReadOptions(separator="\t", header_row=3, encoding="iso8859-2")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("decimal", "expected KEY=VALUE"),
        ("decimals=,", "Did you mean 'decimal'"),
        ("encoding=base64", "unknown encoding"),
        ("separator=;;", "one character"),
    ],
)
def test_bad_options_are_refused(setting, message):
    with pytest.raises(InputError, match=message):
        parse_format([setting])
