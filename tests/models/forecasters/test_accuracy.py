"""Seeded, smaller versions of the studies in benchmarks/forecast.py."""

import numpy as np
import pytest
from scipy import stats

from mlpricing.data.series.panel import Panel
from mlpricing.errors import InputError
from mlpricing.models.forecasters.combination import Combination, choose_weights
from mlpricing.models.forecasters.ets import Ets
from mlpricing.models.forecasters.mlp import Mlp
from mlpricing.models.forecasters.naive import Drift, Naive
from mlpricing.models.forecasters.replay import Replay


def mape(estimator, values, horizon=12):
    forecast = estimator.fit(Panel.of(values[:, :-horizon]), horizon).predict().forecast[:-1]
    return 100 * np.abs(forecast / values[:, -horizon:] - 1).mean()


@pytest.mark.parametrize("series", [1, 20])
@pytest.mark.parametrize("additive", [False, True])
def test_the_network_recovers_trend_and_season_24_months_ahead(series, additive):
    random, months = np.random.default_rng(0), np.arange(120)
    trend = random.uniform(0.004, 0.008, (series, 1)) * months
    season = 0.12 * np.sin(2 * np.pi * months / 12 + random.uniform(0, 6, (series, 1)))
    truth = 1000 * (1 + trend + season if additive else np.exp(trend + season))
    values = truth * random.lognormal(0, 0.01, truth.shape)
    forecast = Mlp().fit(Panel.of(values[:, :96]), 24).predict().forecast[:-1]
    assert np.abs(forecast / truth[:, 96:] - 1).mean() < 0.015

    def growth_and_wave(rows):
        first, second = rows[:, :12].mean(axis=1), rows[:, 12:].mean(axis=1)
        return second - first, rows[:, 12:] - second[:, None]

    (growth, wave), (true_growth, true_wave) = map(growth_and_wave, (forecast, truth[:, 96:]))
    assert growth.sum() == pytest.approx(true_growth.sum(), rel=0.15)
    assert np.abs(wave - true_wave).mean() < 0.15 * np.abs(true_wave).mean()


def test_the_network_learns_what_no_fixed_rule_knows():
    # A cycle of 20 months is neither trend nor season.
    random = np.random.default_rng(0)
    cycle = np.sin(2 * np.pi * np.arange(96) / 20 + random.uniform(0, 7, (30, 1)))
    values = 1000 * np.exp(0.1 * cycle + random.normal(0, 0.003, cycle.shape))
    assert mape(Mlp(), values) < 0.3 * min(mape(Naive(), values), mape(Ets(), values))


@pytest.mark.parametrize("series", [4, 40])
def test_the_combination_keeps_up_with_drift_on_smooth_enrolment(series):
    errors = []
    for seed in range(80 // series // 2 + 1):
        random = np.random.default_rng(seed)
        steps = random.normal(random.uniform(10, 60, (series, 1)), 25, (series, 84))
        values = 10_000 + steps.cumsum(axis=1)
        errors.append([mape(model, values) for model in (Combination(), Drift())])
    combination, drift = np.mean(errors, axis=0)
    # A guard against change, set beyond a measured figure. The aim is 5%.
    assert combination < 1.08 * drift


@pytest.mark.parametrize("estimator", [Ets(), Mlp()])
@pytest.mark.parametrize("kind", ["lognormal", "gamma", "sparse"])
def test_forecasts_aim_at_the_mean_of_skewed_series(estimator, kind):
    random, shape = np.random.default_rng(0), (500, 60)
    # The medians are 0.78, 0.84 and 0 times the mean.
    values = {
        "lognormal": random.lognormal(-(0.7**2) / 2, 0.7, shape),
        "gamma": random.gamma(2, 0.5, shape),
        "sparse": random.poisson(0.6, shape) / 0.6,
    }[kind]
    panel = Panel.of(values)
    forecast = estimator.extend(estimator.sketch(panel, 6), panel, 6).mean(axis=1)
    assert abs(forecast.mean() - 1) < 3.5 * stats.sem(forecast) < 0.12


def test_one_faulty_value_lifts_no_forecast():
    values = 1000 * np.random.default_rng(0).lognormal(0, 0.01, (20, 60))
    values[:, 20] /= 10
    for estimator in (Ets(), Mlp()):
        forecast = estimator.fit(Panel.of(values), 6).predict().forecast[:-1]
        assert 0.96 < forecast.mean() / 1000 < 1.005


def test_weights_follow_each_series_own_record():
    random, origins = np.random.default_rng(0), np.arange(12, 60)
    values = np.full((2, 60), 100.0)
    good, bad = (100 + random.normal(0, spread, (48, 6)) for spread in (1, 10))
    replays = [Replay(origins, np.array(pair)) for pair in ((good, bad), (bad, good))]
    weights, _ = choose_weights(values, replays, favour=np.zeros(2))
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert weights[0, 0] > 0.9
    assert weights[1, 1] > 0.9


def test_weights_favour_the_mean_over_the_median():
    # Poisson counts of mean 0.4 have a median of 0, which absolute errors would prefer.
    values, origins = np.random.default_rng(0).poisson(0.4, (30, 60)) * 1.0, np.arange(12, 60)
    replays = [Replay(origins, np.full((30, 48, 6), level)) for level in (0.4, 0.0)]
    weights, _ = choose_weights(values, replays, favour=np.zeros(2))
    assert weights[:, 0].mean() > 0.75


def test_the_record_of_ets_recovers_soon_after_growth_sets_in():
    months = np.arange(72)
    noise = np.random.default_rng(0).normal(0, 1, (20, 72))
    values = 1000 + 20 * np.maximum(months - 41, 0) + noise
    replay = Ets().replay(Panel.of(values), 6)
    later = (replay.origins >= 48) & (replay.origins < 56)
    missed = (replay.actuals(values) - replay.forecasts)[:, later, -1]
    # A form without a trend would miss all six months' growth, which is 120.
    assert np.abs(missed).mean() < 20


@pytest.mark.parametrize("estimator", [Naive(), Drift(), Ets(), Mlp(), Combination()])
def test_intervals_cover_as_stated_on_series_without_breaks(estimator):
    random = np.random.default_rng(0)
    walk = random.normal(0, 0.01, (300, 84)).cumsum(axis=1)
    values = 500 * np.exp(
        walk + random.normal(0, 1, walk.shape) * random.uniform(0, 0.03, (300, 1))
    )
    forecast = estimator.fit(Panel.of(values[:, :72]), 12).predict()
    inside = (forecast.lower[:-1] <= values[:, 72:]) & (values[:, 72:] <= forecast.upper[:-1])
    assert 0.92 <= inside.mean() <= 0.98


def test_a_random_walks_interval_grows_with_the_root_of_the_horizon():
    values = np.random.default_rng(0).normal(0, 2, (300, 120)).cumsum(axis=1)
    forecast = Naive().fit(Panel.of(values - 1000), 9).predict()
    half = (forecast.upper - forecast.forecast)[:-1].mean(axis=0)
    np.testing.assert_allclose(half, 1.96 * 2 * np.sqrt(np.arange(1, 10)), rtol=0.15)


def test_the_totals_interval_knows_whether_series_move_together():
    steps = np.random.default_rng(0).normal(0, 1, (25, 120))

    def share(steps):
        forecast = Naive().fit(Panel.of(1000 + steps.cumsum(axis=1)), 3).predict()
        widths = (forecast.upper - forecast.lower)[:, 0]
        return widths[-1] / widths[:-1].sum()

    assert share(steps) == pytest.approx(1 / 5, rel=0.25)
    assert share(np.tile(steps[0], (25, 1))) == pytest.approx(1)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (Mlp(lags=0), "params.lags must be a whole number"),
        (Mlp(learning_rate="fast"), "params.learning_rate must be a number"),
        (Combination(members=[]), "params.members must list"),
        (Combination(members=["ets", "drfit"]), "Did you mean 'drift'"),
        (Combination(members=["combination"]), "cannot be one of"),
    ],
)
def test_bad_parameters_are_named(estimator, message):
    with pytest.raises(InputError, match=message):
        estimator.fit(Panel.of(np.arange(30)), 3)
