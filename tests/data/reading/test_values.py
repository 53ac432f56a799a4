from datetime import date

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlpricing.data.reading.table import read_table
from mlpricing.errors import InputError, PricingWarning
from mlpricing.scoring.values import dates
from mlpricing.scoring.values.headers import Column

NUMBERS = [
    (["1,234.50", "12", "1,234,567", "12,34,567.5"], [1234.5, 12, 1234567, 1234567.5]),
    (["1.234,50", "1.234", "0,5", ",5"], [1234.5, 1234, 0.5, 0.5]),
    (["1\xa0234,5", "1 234", "1\u202f234,567"], [1234.5, 1234, 1234.567]),
    (["1'234.50", "1\u2019234"], [1234.5, 1234]),
    (["$1,200.50", "-$3", "$-4", "($5.25)", "$ (6)", "$ -"], [1200.5, -3, -4, -5.25, -6, None]),
    (["12,50 €", "-3 €", "(4 €)", "5- €"], [12.5, -3, -4, -5]),
    (["EUR 12.5", "3 EUR"], [12.5, 3]),
    (["(12.5)", "12.5-", "\u221212.5", "+3"], [-12.5, -12.5, -12.5, 3]),
    (["1.5E+03", "1e-2", " 7 ", "\uff11\uff12"], [1500, 0.01, 7, 12]),
    (["1,5E+03", "2"], [1500, 2]),
    (["", "NA", "n/a", "NaN", "#N/A", "NULL", "-", "1"], [None] * 7 + [1]),
    (["1.503", "0.932"], [1.503, 0.932]),
    (["1,503", "0,932"], [1.503, 0.932]),
]


@pytest.mark.parametrize(("written", "values"), NUMBERS)
def test_numbers(read_values, written, values):
    assert read_values(written, "number") == values


@pytest.mark.parametrize(
    "value",
    ["inf", "1e999", "1_000", "0x1F", "12%", "1,23,4", "1.2.3", "12 34", "#DIV/0!", "$", "(-3)"],
)
def test_what_is_no_number_is_refused_with_its_row(read_values, value):
    with pytest.raises(InputError, match=r"members\.csv, row 3, column 'x': .* is not a number"):
        read_values(["1", value, "2"], "number")


@pytest.mark.parametrize(
    ("value", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)]
)
def test_an_ambiguous_mark_names_the_key(read_values, value, point, comma):
    with pytest.raises(InputError, match=r"row 3.*data\.format\.decimal"):
        read_values(["5", value], "number")
    assert read_values([value], "number", decimal=".") == [point]
    assert read_values([value], "number", decimal=",") == [comma]


def test_a_point_among_commas_is_a_decimal_point(read_values):
    assert read_values(["1.503"], "number", separator=",") == [1.503]
    with pytest.raises(InputError, match=r"format\.decimal"):
        read_values(["1,503"], "number", separator=",")


@pytest.mark.parametrize("separator", ",;")
def test_missing_values_among_plain_numbers(read_values, separator):
    assert read_values(["1", "NA", ""], "number", separator) == [1, None, None]
    assert read_values(["0.5", "n/a", "nan"], "number", separator) == [0.5, None, None]
    with pytest.raises(InputError, match=r"row 3.*'1_0' is not a number"):
        read_values(["0.5", "1_0"], "number", separator)


def test_another_column_settles_the_mark(read, write):
    assert read(write("a;b\n0,5;1.234\n"), {"a": "number", "b": "number"}) == [(0.5, 1234)]


def test_contradictions_are_refused(read_values):
    with pytest.raises(InputError, match=r"row 3.*decimal comma, but '1\.5' in row 2"):
        read_values(["1.5", "2,5"], "number")
    with pytest.raises(InputError, match=r"'1\.5' is not a number with"):
        read_values(["1.5"], "number", decimal=",")
    with pytest.raises(InputError, match=r"row 4.*another currency"):
        read_values(["$1", "$2", "€3"], "number")


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    cents=st.lists(st.integers(-(10**13), 10**13), min_size=1, max_size=20),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]),
    negative=st.sampled_from(["-{}", "({})", "{}-", "-€{}", "({} €)"]),
)
def test_formatted_amounts_come_back_exactly(connection, cents, marks, negative):
    digits = [f"{abs(n) / 100:,.2f}".translate(str.maketrans(",.", marks)) for n in cents]
    written = [negative.format(d) if n < 0 else d for n, d in zip(cents, digits, strict=True)]
    table = read_table(connection, pd.DataFrame({"x": written}), {"x": Column("x", "number")})
    rows = connection.execute(f"SELECT x FROM {table.name} ORDER BY source_row").fetchall()
    assert [x for (x,) in rows] == [n / 100 for n in cents]


def test_ids_from_a_spreadsheet(read_values):
    assert read_values(['=""007""'], "text") == ["007"]
    with pytest.warns(PricingWarning, match=r"row 3.*1\.23457E\+15.*rounded"):
        read_values(["12", "1.23457E+15"], "text")


def test_one_untidy_level_among_many_rows_is_found(read_values):
    assert set(read_values(["a", "b"] * 100 + ["b "], "text")) == {"a", "b"}


def test_levels_stay_apart_and_lose_only_their_padding(read_values):
    written = ["NA", "01", "1", " 1 ", "1.0", "1.10", "TRUE", "", "  ", "a  b", "\uff2d", "'; --"]
    levels = ["NA", "01", "1", "1", "1", "1.10", "true", None, None, "a b", "M", "'; --"]
    assert read_values(written, "text") == levels


@pytest.mark.parametrize(
    "written",
    [
        "2020-03-15", "2020/3/15", "15/03/2020", "3/15/2020", "15.03.2020", "15/3/20", "20200315",
        "15 Mar 2020", "15-MAR-20", "March 15th, 2020", "15MAR2020:00:00:00", "15. März 2020",
        "15 de marzo de 2020", "Sunday, March 15, 2020", "43905", "43905.75", "2020年3月15日",
        "2020-03-15T23:30:00-05:00", "3/15/2020 12:00:00 AM", " 2020-03-15 ",
    ],
)  # fmt: skip
def test_dates(read_values, written):
    assert read_values([written, "", "NA"], "date") == [date(2020, 3, 15), None, None]


@pytest.mark.parametrize(
    ("written", "period", "start"),
    [
        *((month, "2020-03", date(2020, 3, 1)) for month in (
            "2020-03", "2020/3", "03/2020", "202003", "Mar-20", "March 2020", "2020M03", "mars 2020"
        )),
        *((quarter, "2020-Q2", date(2020, 4, 1)) for quarter in ("2020Q2", "Q2 2020", "2Q20")),
        ("2020", "2020", date(2020, 1, 1)),
        ("2020.0", "2020", date(2020, 1, 1)),
        ("2020-W10", "2020-03-02", date(2020, 3, 2)),
        ("43905", "2020-03-15", date(2020, 3, 15)),
    ],
)  # fmt: skip
def test_periods(read_values, written, period, start):
    assert read_values([written], "period") == [period]
    assert read_values([written], "date") == [start]
    assert dates.period_text(written) == period


def test_counted_periods_stay_numbers(read_values):
    assert read_values(["1", "02", "10", "Year 3"], "period") == ["1", "2", "10", "3"]
    assert read_values(["202012", "202053"], "period") == ["202012", "202053"]


def test_fiscal_years(read_values):
    written = ["2010/11", "2011-12", "FY 2019-2020", "1999\u201300"]
    assert read_values(written, "period") == ["2010/11", "2011/12", "2019/20", "1999/00"]
    assert read_values(["2008/09", "2008/10"], "period") == ["2008-09", "2008-10"]
    assert [dates.period_text(each) for each in ("2019/20", "2008/09")] == ["2019/20", "2008-09"]
    with pytest.raises(InputError, match="'2019/21' is not a period"):
        read_values(["2019/21"], "period")


def test_an_ambiguous_date_names_the_key(read_values, read, write):
    with pytest.raises(InputError, match=r"row 3.*'03/04/2020'.*data\.format\.date_order: dmy"):
        read_values(["01/01/2020", "03/04/2020"], "date")
    assert read_values(["03/04/2020"], "date", date_order="mdy") == [date(2020, 3, 4)]
    assert read_values(["03/04/2020", "13/04/2020"], "date")[0] == date(2020, 4, 3)
    assert read_values(["01/01/2020"], "date") == [date(2020, 1, 1)]
    path = write("start,end\n01/02/2020,31/12/2020\n")
    assert read(path, {"start": "date", "end": "date"})[0][0] == date(2020, 2, 1)
    assert dates.period_text("03/04/2020") is None


def test_an_unclear_century_names_the_key(read_values):
    births = ["15/03/85", "15/03/35", "15/03/12"]
    with pytest.raises(InputError, match=r"row 2.*data\.format\.latest_year"):
        read_values(births, "date")
    assert [d.year for d in read_values(births, "date", latest_year=2025)] == [1985, 1935, 2012]


@pytest.mark.parametrize(
    ("written", "kind", "message"),
    [
        (["2020-02-28", "2020-02-30"], "date", "row 3.*'2020-02-30' is not a date"),
        (["13/01/2020", "01/13/2020", "14/01/2020"], "date", "row 3.*not a date in the order dmy"),
        (["2020-01-01", "soon"], "date", "row 3.*'soon' is not a date"),
        (["2020-01-01", "7"], "date", "row 3.*'7' is not a date"),
        (["2020", "2020-Q5"], "period", "row 3.*not a period"),
        (["2020", "2020-03", "2021"], "period", "row 3.*is a month, but '2020' is a year"),
    ],
)
def test_what_is_no_date_is_refused_with_its_row(read_values, written, kind, message):
    with pytest.raises(InputError, match=message):
        read_values(written, kind)


def test_every_day_of_four_years_agrees_with_strftime(read_values):
    days = pd.date_range("2019-01-01", "2022-12-31")
    for pattern in ("%d/%m/%Y", "%m/%d/%y", "%d-%b-%Y", "%Y%m%d"):
        assert read_values(days.strftime(pattern), "date") == list(days.date)
