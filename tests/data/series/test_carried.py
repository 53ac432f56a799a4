"""Figures that were carried forward, and series whose frequency changes. All data is simulated."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mlpricing
from mlpricing import Arima, Drift, Ets, InputError, Mlp, PricingWarning
from mlpricing.data.series.carried import carried_forward
from mlpricing.data.series.loading import panel_of
from mlpricing.data.series.panel import Panel
from mlpricing.data.series.summary import summarise_series
from mlpricing.evaluation.forecast.scores import errors

MONTHS = pd.period_range("2019-01", periods=48, freq="M").astype(str)
STEPS = np.arange(48)


def members(series=20, size=50_000, seed=0):
    changes = np.random.default_rng(seed).normal(0.003, 0.001, (series, 48))
    return (size * np.exp(changes.cumsum(axis=1))).round()


def table(values):
    wide = pd.DataFrame(values, columns=pd.Index(MONTHS[: values.shape[1]], name="month"))
    return wide.rename_axis(index="area").stack().rename("members").reset_index()


@pytest.mark.parametrize("every", [2, 3, 6])
@pytest.mark.parametrize("held", [STEPS < 30, STEPS >= 18, (STEPS >= 12) & (STEPS < 36)])
def test_the_repeats_between_counts_are_found(every, held):
    repeated = held & (STEPS % every > 0)
    values = members()[:, STEPS - np.where(repeated, STEPS % every, 0)]
    assert (carried_forward(Panel.of(values)) == repeated).all()


def test_a_report_that_stalled_once_is_found():
    values = members(1)
    values[0, 20:25] = values[0, 20]
    assert np.flatnonzero(carried_forward(Panel.of(values))).tolist() == [21, 22, 23, 24]


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(members()[:, STEPS // 12 * 12], id="yearly renewals"),
        pytest.param(members()[:, STEPS // 3 * 3], id="a tariff set each quarter"),
        pytest.param(members()[:, np.where(STEPS < 36, STEPS // 12 * 12, STEPS)], id="then open"),
        pytest.param(members()[:, np.minimum(STEPS, 40)], id="a closed book"),
        pytest.param(members(200, size=150), id="a small book that often stands still"),
        pytest.param(np.random.default_rng(0).poisson(2, (200, 48)), id="small counts"),
    ],
)
def test_real_steps_and_chance_repeats_are_kept(values):
    assert not carried_forward(Panel.of(values)).any()


def test_repeats_are_named_and_are_not_learnt_as_a_season():
    true = members()
    reported = true[:, np.where(STEPS < 27, STEPS // 3 * 3, STEPS)][:, :36]
    with pytest.warns(PricingWarning, match="carried forward between counts in 20 series"):
        model = Ets().fit(table(reported), 12, series="area")
    assert set(model.describe()["forms"]["seasonal"]) == {"no"}
    assert list(summarise_series(model.history_).kinds) == ["carried", "short"]
    growth = np.diff(np.log(model.predict().forecast[:-1]), axis=1)
    assert growth.mean() == pytest.approx(0.003, rel=0.2)
    assert growth.std(axis=1).max() < 0.0003


@pytest.mark.parametrize("keep_empty_rows", [True, False])
def test_quarters_that_become_months_give_every_month(keep_empty_rows):
    counted = (STEPS % 3 == 0) | (STEPS >= 42)
    rows = pd.DataFrame({"month": MONTHS, "members": np.where(counted, 500.0 + 4 * STEPS, np.nan)})
    found = Drift().fit(rows if keep_empty_rows else rows.dropna(), 12).forecast()
    own = found[found["series"] == "members"]
    assert own["time"].tolist() == [f"2023-{month:02}" for month in range(1, 13)]
    assert_allclose(own["forecast"], 500 + 4 * np.arange(48, 60))


def test_one_stray_month_among_quarters_is_still_refused():
    rows = pd.DataFrame({"month": MONTHS[(STEPS % 3 == 0) | (STEPS == 7)], "members": 5.0})
    with pytest.raises(InputError, match=r"'2019-08' .* falls between"):
        panel_of(rows)


def test_the_interval_score_is_the_width_and_forty_times_the_miss():
    rows = pd.DataFrame({"actual": [100.0, 125.0, 80.0], "lower": 90.0, "upper": 120.0})
    scored = errors(rows.assign(series="a", forecast=100.0, unit=1.0))
    assert_allclose(scored["interval_score"], [30, 100 * 230 / 125, 100 * 430 / 80])


def test_blanks_among_the_repeats_hide_none_of_the_others():
    values = members()[:, np.where(STEPS < 36, STEPS // 3 * 3, STEPS)]
    blank = np.isin(STEPS, [4, 13, 23, 31])
    values[:, blank] = np.nan
    assert (carried_forward(Panel.of(values)) == (STEPS < 36) & (STEPS % 3 > 0) & ~blank).all()


def test_half_years_that_hold_for_a_year_keep_their_steps():
    values = members()[:, np.where(STEPS >= 24, STEPS // 2 * 2, STEPS)]
    assert not carried_forward(Panel.of(values, "2000-01-01", "half-yearly")).any()


@pytest.mark.parametrize("model", [Drift, Ets, Arima, Mlp])
@pytest.mark.parametrize("first_held", [12, 36])
def test_a_series_that_ends_in_repeats_keeps_its_growth_and_a_narrow_interval(model, first_held):
    line = 50_000 + 200.0 * np.arange(60)
    counts = (line[:48] + np.random.default_rng(0).normal(0, 5, (4, 48))).round()
    reported = counts[:, np.where(first_held <= STEPS, STEPS // 3 * 3, STEPS)]
    with pytest.warns(PricingWarning, match="carried forward"):
        found = model().fit(table(reported), 12, series="area").predict()
    # Two months of growth, which the repeats lack, are 0.7%.
    assert_allclose(found.forecast[:-1, :3], np.tile(line[48:51], (4, 1)), rtol=0.002)
    assert np.diff(found.forecast[:-1]).mean() == pytest.approx(200, rel=0.2)
    assert ((found.upper - found.lower) / found.forecast).max() < 0.05


def test_a_weekly_count_that_is_repeated_or_became_daily_is_forecast_for_every_day(tmp_path):
    days = np.arange(400)
    counts = (50_000 + 20 * days + np.random.default_rng(0).normal(0, 3, 400)).round()
    dates = pd.date_range("2023-01-02", periods=400).astype(str)
    repeated = counts[np.where(days < 20, days, days // 7 * 7)]
    became_daily = np.where((days % 7 == 0) | (days >= 372), counts, np.nan)
    for values in (repeated, became_daily):
        with warnings.catch_warnings(action="ignore", category=PricingWarning):
            model = Drift().fit(pd.DataFrame({"time": dates, "value": values}), 14)
        model.save(tmp_path)
        assert len(Drift.load(tmp_path).forecast()) == 2 * 14


@pytest.mark.filterwarnings("ignore:Figures that were carried")
def test_months_after_an_origin_do_not_say_which_before_it_were_counted(tmp_path):
    quarterly = members(3)[:, STEPS // 3 * 3]
    then_monthly = np.where(STEPS < 36, quarterly, members(3))
    found = []
    for place, values in enumerate((quarterly, then_monthly)):
        data = {"path": table(values), "series": "area", "time": "month", "value": "members"}
        experiment = {"name": "t", "task": "forecast", "data": data, "horizon": 12}
        experiment |= {"backtest": {"origins": 1}, "models": ["ets", "drift"]}
        folder = mlpricing.run(experiment, tmp_path / str(place), workers=1).folder
        backtest = pd.read_csv(folder / "backtest.csv", index_col=["model", "series", "time"])
        found.append(backtest[["forecast", "lower", "upper"]].sort_index())
    pd.testing.assert_frame_equal(*found)
