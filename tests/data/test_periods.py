import datetime

import pandas as pd
import pytest

from mlpricing.data.periods import canonical_period, next_period, period_span, periods_in_names


@pytest.mark.parametrize("period", ["2020", "2020-Q4", "2020-02", "2020-02-29", "2020-12"])
def test_a_span_is_that_of_pandas(period):
    known = pd.Period(period)
    after = known.end_time.date() + datetime.timedelta(1)
    assert period_span(period) == (known.start_time.date(), after)


def test_what_has_no_days():
    assert [period_span(each) for each in ("3", "2019/20", "2021-02-29")] == [None] * 3
    assert period_span("2019/20", 10) == (datetime.date(2019, 10, 1), datetime.date(2020, 10, 1))


@pytest.mark.parametrize(
    "words",
    [
        "9 10 11",
        "1998/99 1999/00",
        "2024-Q4 2025-Q1",
        "2024-12 2025-01",
        "2023-12-31 2024-01-31 2024-02-29",
        "2023-01-01 2024-01-01 2025-01-01",
        "2024-01-01 2024-01-08 2024-01-15",
    ],
)
def test_the_next_period(words):
    *periods, following = words.split()
    assert next_period(periods) == following


def test_the_data_settle_whether_a_name_is_a_month_or_a_fiscal_year():
    assert [canonical_period(each, "key") for each in ("2011/12", "2011-12", "2019-2020")] == [
        "2011/12",
        "2011-12",
        "2019/20",
    ]
    assert canonical_period("2011/12", "key", ["2011-12"]) == "2011-12"
    assert canonical_period("2011-12", "key", ["2011/12"]) == "2011/12"


@pytest.mark.parametrize(
    ("names", "periods"),
    [
        ("v2024/m_2008.csv v2024/m_2009.csv", "2008 2009"),
        ("2008/m.csv 2009/m.csv", "2008 2009"),
        ("2008/m2008.csv 2009/m2009.csv", "2008 2009"),
        ("m202311.csv m202312.csv", "2023-11 2023-12"),
        ("m_2023_Q4.csv m_2024_q1.csv", "2023-Q4 2024-Q1"),
        ("fy2011-12.csv fy2012-13.csv", "2011/12 2012/13"),
        ("m_2020_a.csv m_2020_b.csv", None),
        ("m_2020.csv rest.csv", None),
        ("part_01.csv part_02.csv", None),
    ],
)
def test_periods_in_the_names_of_files(names, periods):
    assert periods_in_names(names.split()) == (periods and periods.split())
