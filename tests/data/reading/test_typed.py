from datetime import date, datetime, time
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mlpricing.data.reading.table import column_names, read_table
from mlpricing.errors import InputError
from mlpricing.scoring.values.frames import numbers_of
from mlpricing.scoring.values.headers import Column
from mlpricing.scoring.values.levels import level_text


@pytest.fixture(params=["frame", "parquet"])
def source(request, tmp_path):
    def source(values):
        frame = pd.DataFrame({"other": 0, "x": values})
        frame.index = [7] * len(frame)
        if request.param == "frame":
            return frame
        frame.to_parquet(tmp_path / "x.parquet", index=False)
        return tmp_path / "x.parquet"

    return source


@pytest.mark.parametrize(
    "values",
    [
        [1.0, 2.5, -3.0, 0.1, None],
        pd.array([1, 2**60, None], "Int64"),
        pd.array([True, False, None], "boolean"),
        np.array([0.1, 2], np.float32),
        pd.Categorical([10, 20, None]),
        pd.Categorical(["b", "NA", None]),
        pd.array(["01", "1", None], "string"),
        [date(2020, 3, 15), None],
        pd.to_datetime(["2020-03-15 00:00", "2020-03-15 10:30", None]),
    ],
    ids=lambda values: str(getattr(values, "dtype", type(values[0]))),
)
def test_typed_values_are_the_levels_that_level_text_gives(read, source, values):
    expected = [(None if pd.isna(value) else level_text(value),) for value in values]
    assert read(source(values), {"x": "text"}) == expected


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        ([1.503, np.nan], "number", [1.503, None]),
        ([Decimal("1.50"), Decimal("2.00")], "number", [1.5, 2]),
        ([Decimal("1.50"), Decimal("2.00")], "text", ["1.5", "2"]),
        ([True, False], "number", [1, 0]),
        (["1.503", " 2", "NA"], "number", [1.503, 2, None]),
        ([None, None], "number", [None, None]),
        ([None, None], "period", [None, None]),
        ([" a ", ""], "text", ["a", None]),
        ([2020.0, np.nan], "period", ["2020", None]),
        ([202003], "period", ["2020-03"]),
        ([20200315], "date", [date(2020, 3, 15)]),
        ([datetime(2020, 3, 15, 10)], "period", ["2020-03-15"]),
        ([pd.Timestamp("2020-01-01", tz="Asia/Tokyo")], "date", [date(2020, 1, 1)]),
        ([pd.Timestamp("2020-12-31 23:00-05:00")], "date", [date(2020, 12, 31)]),
    ],
)
def test_typed_values(read, source, values, kind, expected):
    assert [x for (x,) in read(source(values), {"x": kind})] == expected


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.0, np.inf], "row 2, column 'x': 'inf' is not a number"),
        (["1", "two"], "row 2, column 'x': 'two' is not a number"),
        ([date(2020, 1, 1)], "row 1, column 'x': '2020-01-01' is not a number"),
    ],
)
def test_what_is_no_number_is_refused_with_its_position(read, source, values, message):
    with pytest.raises(InputError, match=message):
        read(source(values), {"x": "number"})


def test_a_frame_may_mix_types_and_keep_a_column_in_its_index(read):
    frame = pd.DataFrame(
        {
            2020: [1.503, "2,5", None, 4],
            "month": pd.period_range("2020-01", periods=4, freq="M"),
            "band": pd.cut([1, 1, 7, 7], [0, 5, 10]),
            "unused": [object(), {}, [1], 1j],
        },
        index=pd.Index(list("dcba"), name="member"),
    )
    before = frame.copy()
    rows = read(frame, {"member": "text", "2020": "number", "month": "period", "band": "text"})
    assert rows[:2] == [("d", 1.503, "2020-01", "(0, 5]"), ("c", 2.5, "2020-02", "(0, 5]")]
    assert [row[1] for row in rows[2:]] == [None, 4]
    assert column_names(frame) == ["2020", "month", "band", "unused"]
    pd.testing.assert_frame_equal(frame, before)


def test_an_empty_frame_is_refused(read):
    with pytest.raises(InputError, match="the DataFrame is empty"):
        read(pd.DataFrame({"x": []}), {"x": "number"})


def test_parquet_stays_on_disk(connection, tmp_path):
    pq.write_table(pa.table({"x": [1.0, 2.0], "when": ["Mar 2020", "Apr 2020"]}), tmp_path / "x")
    before = connection.execute("FROM duckdb_tables()").fetchall()
    columns = {"x": Column("x", "number"), "period": Column("when", "period")}
    table = read_table(connection, tmp_path / "x", columns)
    assert connection.execute("FROM duckdb_tables()").fetchall() == before
    assert connection.execute(f"FROM {table.name}").fetchall()[1] == (2, "2020-04", 0, 2)


@pytest.mark.parametrize(
    ("values", "content"),
    [
        ([[1], [2]], "lists"),
        (pd.to_timedelta([1, 2], "D"), "durations"),
        ([time(9)], "times of day"),
    ],
)
def test_a_type_that_no_rule_reads_is_refused(read, source, values, content):
    with pytest.raises(InputError, match=f"column 'x' holds {content}"):
        read(source(values), {"x": "period"})


def test_periods_of_pandas_are_not_taken_for_counts(read, source):
    months = pd.period_range("2020-01", periods=2, freq="M")
    assert read(source(months), {"x": "period"}) == [("2020-01",), ("2020-02",)]


@pytest.mark.parametrize("kind", ["float16", "float32", "Float32", "float[pyarrow]"])
def test_a_narrow_number_is_the_decimal_that_it_shows(read, source, kind):
    decimals = [0.7, 1.3, -0.001, 0.0, 25.1, 1000.0]
    assert [
        x for (x,) in read(source(pd.Series(decimals).astype(kind).array), {"x": "number"})
    ] == decimals


def test_any_32_bit_fraction_reads_as_numpy_prints_it(read, source):
    numbers = (10 ** np.random.default_rng(0).uniform(-4, 6, 20_000)).astype(np.float32)
    printed = numbers.astype(str).astype(float).tolist()
    assert [x for (x,) in read(source(numbers), {"x": "number"})] == printed
    assert numbers_of("x", numbers).tolist() == printed


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-20], lambda data: data[:4] + bytes(60) + data[64:], lambda _: b"x"],
)
def test_damaged_parquet_is_refused(read, tmp_path, damage):
    path = tmp_path / "x.parquet"
    pq.write_table(pa.table({"x": range(1000)}), path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=r"x\.parquet is damaged"):
        read(path, {"x": "number"})
