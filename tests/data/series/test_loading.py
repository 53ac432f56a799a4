import numpy as np
import pandas as pd
import pytest

from mlpricing.config.forecast import SeriesData
from mlpricing.data.series.loading import read_panel
from mlpricing.data.series.panel import Panel, without_dropouts
from mlpricing.data.series.summary import summarise_series
from mlpricing.errors import InputError

NAN = np.nan


def load(tmp_path, text, series="plan", **keys):
    path = tmp_path / "series.csv"
    path.write_text(text)
    return read_panel(SeriesData(path=path, series=series, time="time", value="members"), **keys)


def single(tmp_path, times):
    rows = "".join(f"{time},{row}\n" for row, time in enumerate(times.split()))
    return load(tmp_path, f"time,members\n{rows}", series=None)


@pytest.mark.parametrize(
    ("times", "frequency", "following"),
    [
        ("2020-10 2020-11 2020-12", "monthly", "2021-01 2021-02"),
        ("2020-09-01 2020-10-01 2020-12-01", "monthly", "2021-01-01 2021-02-01"),
        ("2023-10-31 2023-11-30 2023-12-31", "monthly", "2024-01-31 2024-02-29"),
        ("2020-Q2 2020-Q3 2020-Q4", "quarterly", "2021-Q1 2021-Q2"),
        ("2020-03-31 2020-06-30 2020-09-30", "quarterly", "2020-12-31 2021-03-31"),
        ("2020-01 2020-04 2020-10", "quarterly", "2021-01 2021-04"),
        ("2018 2019 2021", "yearly", "2022 2023"),
        ("2018-07-01 2019-07-01 2020-07-01", "yearly", "2021-07-01 2022-07-01"),
        ("2020-12-06 2020-12-13 2020-12-27", "weekly", "2021-01-03 2021-01-10"),
        ("2020-02-26 2020-02-27 2020-02-28", "daily", "2020-02-29 2020-03-01"),
        ("8 9 10 12", "numbered", "13 14"),
    ],
)
def test_frequency_is_inferred_and_continued_in_the_same_spelling(
    tmp_path, times, frequency, following
):
    panel = single(tmp_path, times)
    assert panel.timeline.frequency == frequency
    assert panel.timeline.labels(panel.length, panel.length + 2) == following.split()
    assert np.array(panel.times)[panel.observed[0]].tolist() == times.split()


def test_months_written_as_whole_numbers_are_months(tmp_path):
    panel = single(tmp_path, "202011 202012 202101")
    assert (panel.timeline.frequency, panel.length) == ("monthly", 3)


def test_rows_in_any_order_land_on_one_timeline(tmp_path):
    text = "plan,time,members\nb,2020-03,6\na,2020-04,4\na,2020-01,1\nb,2020-02,5\na,2020-02,\n"
    panel = load(tmp_path, text + "a,2020-05,\n")
    assert panel.names == ("a", "b")
    np.testing.assert_array_equal(panel.values, [[1, NAN, NAN, 4], [NAN, 5, 6, NAN]])
    kinds = summarise_series(panel).kinds
    assert (kinds["gaps"], kinds["ends early"], kinds["starts late"]) == (["a"], ["b"], ["b"])


def test_several_series_columns_stay_recoverable(tmp_path):
    text = "plan,age,time,members,contracts\nx / y,1,2020,3,30\nx,1,2020,4,40\nx,2,2020,5,50\n"
    panel = load(tmp_path, text, series=["plan", "age"], covariates=["contracts"])
    assert panel.names == ("x / 1", "x / 2", "x / y / 1")
    assert panel.levels == {"plan": ("x", "x", "x / y"), "age": ("1", "2", "1")}
    np.testing.assert_array_equal(panel.covariates["contracts"], 10 * panel.values)
    assert summarise_series(panel).table().plan.tolist() == ["x", "x", "x / y"]


def test_a_frame_is_read_like_a_file():
    frame = pd.DataFrame({"t": pd.date_range("2020-01-01", periods=4, freq="MS"), "v": range(4)})
    panel = read_panel(SeriesData(path=frame, time="t", value="v"))
    assert (panel.names, panel.timeline.frequency) == (("v",), "monthly")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,2020-01,1 a,2020-02,2 a,2020-01,3", "'a'.*2020-01 twice.*row 2 and.*row 4"),
        (
            "a,2020-01-01,1 a,2020-02-01,1 a,2020-03-01,1 a,2020-04-01,1 a,2020-04-15,1",
            "2020-04-01 = 2020-04-15 twice",
        ),
        (
            "a,2020-01-05,1 a,2020-01-12,1 a,2020-01-19,1 a,2020-01-28,1 a,2020-02-02,1",
            "row 5: '2020-01-28'.*weekly",
        ),
        ("a,2020-01,1 a,2020-02,1 a,2020-03,1 a,2202-04,1", "row 5: '2202-04'"),
        ("a,2020-01-01,1 a,2020-01-11,1 a,2020-01-21,1", "10 days apart"),
        ("Total,2020-01,1 a,2020-01,1", "row 2: the name 'Total' is kept"),
        ("a,2020-01,1 ,2020-02,1", "row 3: 'plan' is empty"),
        ("a,2020-01,1 a,,1", "row 3: 'time' is empty"),
        ("a,2020-01,1 b,2020-01,", "row 3: series 'b' has no value"),
    ],
)
def test_bad_rows_are_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, "plan,time,members\n" + rows.replace(" ", "\n"))


def test_only_zeros_that_must_be_missing_reports_become_gaps():
    values = np.tile(1000.0 + np.arange(36), (5, 1))
    values[0, 10] = values[1, :8] = values[2, -3:] = values[3, 7::12] = 0
    values[4] = np.random.default_rng(0).poisson(3, 36)
    gaps = np.isnan(without_dropouts(values))
    assert (values[4] == 0).any()
    assert gaps.sum(axis=1).tolist() == [1, 8, 0, 0, 0]
    kinds = summarise_series(Panel.of(values)).kinds
    assert (kinds["dropouts"], kinds["ends in zero"]) == (["s0", "s1"], ["s2"])
