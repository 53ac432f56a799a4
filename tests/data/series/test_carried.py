"""Figures that were carried forward, and series whose frequency changes. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mlpricing import Drift, Ets, InputError, PricingWarning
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
