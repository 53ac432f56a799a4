"""Forecasters on long DataFrames, on series of averages, and on series with days off."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mlpricing.data.series.loading import panel_of
from mlpricing.data.series.panel import Panel
from mlpricing.data.series.summary import summarise_series
from mlpricing.errors import InputError
from mlpricing.evaluation.forecast.scores import backtest_rows
from mlpricing.models.forecasters.bsts.estimator import Bsts
from mlpricing.models.forecasters.ets import Ets
from mlpricing.models.forecasters.naive import Drift, Naive

MONTHS = pd.period_range("2020-01", periods=36, freq="M")
VALUES = 100 + np.random.default_rng(0).normal(1, 1, (2, 36)).cumsum(axis=1)
LONG = pd.DataFrame(
    {"plan": np.repeat(["a", "b"], 36), "month": [*MONTHS] * 2, "n": VALUES.ravel()}
)


@pytest.mark.parametrize(
    ("frame", "names"),
    [
        (LONG, {}),
        (LONG.sample(frac=1, random_state=0), {}),
        (LONG.set_index(["plan", "month"]), {}),
        (LONG.astype({"month": str, "plan": "category"}), {}),
        (LONG.set_axis(["series", "time", "value"], axis=1).assign(other=0.5), {}),
        (LONG.assign(note=range(72)), {"series": "plan", "time": "month", "value": "n"}),
    ],
)
def test_a_long_frame_gives_what_its_panel_does(frame, names):
    expected = Drift().fit(Panel.of(VALUES, "2020-01", names=["a", "b"]), 3).predict().table()
    pd.testing.assert_frame_equal(Drift().fit(frame, 3, **names).forecast(), expected)


@pytest.mark.parametrize(
    ("frame", "horizon", "message"),
    [
        (LONG.assign(cost=1.0), 3, "which column holds the value.*'n', 'cost'"),
        (LONG.drop(columns="month"), 3, "which column holds the time"),
        (LONG.drop(columns="plan"), 3, "2020-01 twice"),
        (VALUES, 3, "fits a DataFrame"),
        (LONG, 2.5, "whole number"),
    ],
)
def test_an_unclear_frame_is_refused(frame, horizon, message):
    with pytest.raises(InputError, match=message):
        Naive().fit(frame, horizon)


@pytest.mark.parametrize("estimator", [Drift(), Bsts(draws=200)])
def test_the_total_of_averages_is_their_weighted_mean(estimator, tmp_path):
    frame = LONG.assign(n=LONG.n * np.repeat([1, 5], 36), members=[*range(865, 901), *[100] * 36])
    estimator.fit(frame, 3, weight="members").save(tmp_path)
    table = type(estimator).load(tmp_path).forecast()
    wide = table.pivot(index="time", columns="series", values="forecast")
    assert_allclose(wide.total, 0.9 * wide.a + 0.1 * wide.b)
    total = table[table.series == "total"]
    assert (total.upper / total.lower).between(1.001, 1.2).all()


def test_every_series_of_averages_needs_a_weight():
    with pytest.raises(InputError, match=r"data\.weight: series 'b'"):
        Naive().fit(LONG.assign(w=np.repeat([1, np.nan], 36)), weight="w")


def weekdays(level=(300, 250, 200, 150, 100)):
    days = pd.bdate_range("2022-01-03", periods=200)
    visits = np.random.default_rng(0).poisson(np.take(level, days.day_of_week))
    return pd.DataFrame({"day": days, "visits": visits})


def test_days_that_never_have_a_value_get_no_forecast():
    table = Ets().fit(weekdays(), 7).forecast().query("series == 'visits'")
    assert pd.to_datetime(table.time).dt.day_of_week.tolist() == [0, 1, 2, 3, 4]
    assert_allclose(table.forecast, [300, 250, 200, 150, 100], rtol=0.07)
    panel = panel_of(weekdays())
    (warning,) = summarise_series(panel).warnings()
    assert warning.startswith("No values for Saturday and Sunday")
    rows = backtest_rows(Naive().fit(panel.until(-7), 7).predict(), panel, panel.length - 7)
    assert rows.query("series == 'total'").actual.tolist() == weekdays().visits[-5:].tolist()


def test_a_month_that_never_has_a_value_is_forecast_all_the_same():
    frame = LONG[(LONG.plan == "a") | (LONG.month.dt.month != 8)]
    table = Naive().fit(frame, 12).forecast()
    assert table.series[table.time == "2023-08"].tolist() == ["a", "b", "total"]
    assert len(table) == 36
    assert "No values for August in 1 series (b)" in summarise_series(panel_of(frame)).warnings()[0]
