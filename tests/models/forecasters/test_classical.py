"""The classical forecasters, against closed forms, known truth and statsmodels' own classes."""

import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

from mlpricing.data.series.panel import Panel
from mlpricing.models.forecasters.adjustment import learn_adjustment, readjust
from mlpricing.models.forecasters.arima import Arima
from mlpricing.models.forecasters.ets import Ets
from mlpricing.models.forecasters.naive import Drift, Naive, SeasonalNaive


def forecast(estimator, values, horizon, *timeline):
    return estimator.fit(Panel.of(values, *timeline), horizon).predict().forecast[0]


def test_benchmarks_follow_their_formulas_across_gaps():
    values = [np.nan, 10, 30, 20, 50, 14, np.nan, 22, np.nan]
    quarterly = ("2020-Q1", "quarterly")
    assert forecast(Naive(), values, 2, *quarterly).tolist() == [22, 22]
    assert forecast(Drift(), values, 2, *quarterly).tolist() == [26, 28]
    assert forecast(SeasonalNaive(), values, 5, *quarterly).tolist() == [14, 30, 22, 50, 14]


def test_ets_reaches_the_likelihood_and_forecast_of_statsmodels():
    random = np.random.default_rng(3)
    slope = lfilter([1], [1, -0.88], random.normal(size=300))
    values = slope.cumsum() + random.normal(0, 1.5, 300) - 500
    model = Ets().fit(Panel.of(values, "1700", "yearly"), 8)
    assert model.describe()["forms"].form[0] == "damped trend"
    peer = ETSModel(values, trend="add", damped_trend=True).fit(disp=False)
    np.testing.assert_allclose(model.state_["parameters"][0, :3], peer.params[:3], atol=0.01)
    np.testing.assert_allclose(model.predict().forecast[0], peer.forecast(8), atol=0.05)


@pytest.mark.parametrize(
    ("ar", "ma", "order"),
    [
        ([1, -0.5], [1], (1, 0, 0)),
        ([1, -1], [1, -0.6], (0, 1, 1)),
        ([1, -1.6, 0.6], [1], (1, 1, 0)),
    ],
)
def test_arima_finds_the_order_and_forecasts_as_statsmodels_does(ar, ma, order):
    values = lfilter(ma, ar, np.random.default_rng(3).normal(0.1, 1, 250)) - 500
    model = Arima().fit(Panel.of(values, "1700", "yearly"), 8)
    chosen = model.describe()["orders"].iloc[0]
    assert (chosen.p, chosen.d, chosen.q) == order
    trend = "n" if chosen.constant == "no" else "ct"[chosen.d]
    peer = ARIMA(values, order=order, trend=trend).fit()
    np.testing.assert_allclose(model.predict().forecast[0], peer.forecast(8), atol=0.01)


@pytest.mark.parametrize("estimator", [Ets(), Arima()])
@pytest.mark.parametrize(
    ("first", "frequency", "period"), [("2015-01", "monthly", 12), ("2015-01-04", "weekly", 52.18)]
)
def test_trend_and_season_are_continued(estimator, first, frequency, period):
    length, horizon = round(6 * period), round(period)
    years = np.arange(length + horizon) / period
    truth = 1000 * np.exp(0.06 * years + 0.15 * np.sin(2 * np.pi * years))
    values = truth[:length] * np.random.default_rng(0).lognormal(0, 0.01, length)
    values[[7, 30, 31]] = np.nan
    predicted = forecast(estimator, values, horizon, first, frequency)
    np.testing.assert_allclose(predicted, truth[length:], rtol=0.03)


def test_a_jump_is_not_taken_for_a_season():
    random = np.random.default_rng(0)
    values = np.exp(random.normal(0, 0.005, (200, 60)).cumsum(axis=1) + 0.3 * (np.arange(60) > 40))
    panel = Panel.of(values)
    season = readjust(learn_adjustment(panel), panel, np.zeros((200, 12))) / values.mean()
    assert np.ptp(season, axis=1).mean() < 0.005


@pytest.mark.parametrize("estimator", [Ets(), Arima()])
def test_a_series_that_has_closed_stays_at_zero(estimator):
    months = np.arange(60)
    values = (1000 + 200 * np.sin(np.pi * months / 6)) * (months < 55)
    assert not forecast(estimator, values, 12).any()
