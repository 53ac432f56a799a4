from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from mlpricing.data.series.panel import Panel
from mlpricing.errors import InputError
from mlpricing.evaluation.shock.effects import measure_effect
from mlpricing.models.forecasters.bsts.calibration import Placebos, assess, widening
from mlpricing.models.forecasters.bsts.estimator import Bsts
from mlpricing.models.forecasters.bsts.filtering import ParameterLattice, filter_columns
from mlpricing.models.forecasters.bsts.posterior import (
    Priors,
    condition,
    draw_posterior,
    predict_sums,
    simulate,
)
from mlpricing.testing.forecasters import ForecasterContract

GRID = ParameterLattice(moving_level=True, autocorrelated=True)


class TestBsts(ForecasterContract):
    estimator = Bsts(draws=200)


def weekly(values, first="2016-01-03", **covariates):
    panel = Panel.of(values, first, "weekly")
    return replace(panel, covariates={k: np.atleast_2d(v) for k, v in covariates.items()})


def counts(random, series, length, mean=2000, level_step=0.004, noise=0.025):
    logs = 0.1 * np.sin(2 * np.pi * np.arange(length) / 52.18 + random.uniform(0, 6, (series, 1)))
    logs += random.normal(0, level_step, (series, length)).cumsum(axis=1)
    logs += lfilter([1], [1, -0.5], random.normal(0, noise, (series, length)), axis=1)
    return random.poisson(mean * np.exp(logs)).astype(float)


def effects(panel, baseline, **params):
    horizon = panel.length - baseline
    model = Bsts(**params).fit(panel.until(baseline), horizon)
    return [
        measure_effect(
            row[baseline:], model.paths(at, horizon, panel.covariates), np.arange(horizon)
        )
        for at, row in enumerate(panel.values)
    ]


def dense_covariance(point, regressors, precision):
    """The model written as one normal distribution, with no filter."""
    step, persistence, share = point
    times = np.arange(1, len(regressors) + 1)
    moving = step**2 * np.minimum.outer(times, times)
    noise = share * persistence ** np.abs(times[:, None] - times) + (1 - share) * np.eye(len(times))
    return moving + noise + (regressors / precision) @ regressors.T


@pytest.fixture(scope="module")
def problem():
    random = np.random.default_rng(0)
    regressors = np.column_stack([np.ones(70), random.normal(size=(70, 2))])
    values = (
        regressors @ [1, 0.5, 0] + 0.2 * random.normal(size=70).cumsum() + random.normal(size=70)
    )
    values[[7, 8, 30, 59]] = np.nan
    (filtered,) = filter_columns(GRID, np.column_stack([regressors, values])[:60], [60])
    return regressors, values, np.array([0.01, 1.0, 4.0]), filtered


@pytest.mark.parametrize("point", [0, 18, 113, 187, 227])
def test_filter_agrees_with_the_dense_normal_distribution(problem, point):
    regressors, values, precision, filtered = problem
    seen = np.flatnonzero(~np.isnan(values[:60]))
    covariance = dense_covariance(GRID.points[point], regressors, precision)
    past = covariance[np.ix_(seen, seen)]
    squares = values[seen] @ np.linalg.solve(past, values[seen])
    evidence = -0.5 * np.linalg.slogdet(past)[1] - 0.5 * (len(seen) - 1) * np.log(squares)
    points = np.array([point])
    assert condition(filtered, points, precision).log_evidence == pytest.approx(evidence)

    weights = np.array([np.ones(10), np.arange(10) % 2, np.arange(10) == 0])
    across = covariance[60:, seen]
    mean = across @ np.linalg.solve(past, values[seen])
    spread = covariance[60:, 60:] - across @ np.linalg.solve(past, across.T)
    found = predict_sums(GRID.points, filtered, points, precision, regressors[60:], weights)
    np.testing.assert_allclose(found[0], weights @ mean, rtol=1e-6)
    expected = np.diag(weights @ spread @ weights.T) * squares / (len(seen) - 3)
    np.testing.assert_allclose(found[1], expected, rtol=1e-6)


def test_paths_have_the_moments_of_the_exact_posterior(problem):
    regressors, _, precision, filtered = problem
    random = np.random.default_rng(1)
    draws, _ = draw_posterior(GRID, filtered, Priors(precision[None], np.zeros(1)), 60_000, random)
    sums = simulate(draws, regressors[60:], random).sum(axis=1)
    evidence = condition(filtered, slice(None), precision).log_evidence + GRID.log_prior
    points = random.choice(len(evidence), 20_000, p=np.exp(evidence) / np.exp(evidence).sum())
    mean, variance = predict_sums(
        GRID.points, filtered, points, precision, regressors[60:], np.ones((1, 10))
    )
    assert sums.mean() == pytest.approx(mean[0], abs=0.05)
    assert sums.var() == pytest.approx(variance[0], rel=0.03)


def test_a_fixed_level_gives_the_textbook_t_interval():
    values = np.random.default_rng(2).normal(100, 5, 12)
    options = {"level": "fixed", "seasons": "none", "noise": "independent", "scale": "absolute"}
    forecast = Bsts(**options, draws=100_000).fit(Panel.of(values), 1).predict()
    expected = stats.t.interval(0.95, 11, values.mean(), values.std(ddof=1) * np.sqrt(1 + 1 / 12))
    assert (forecast.lower[0, 0], forecast.upper[0, 0]) == pytest.approx(expected, abs=0.15)


def test_intervals_cover_a_true_effect():
    values = counts(np.random.default_rng(3), 150, 120)
    values[:, 104:] *= 0.8
    found = effects(weekly(values), 104, draws=1000)
    assert 0.92 <= np.mean([each.lower <= -0.2 <= each.upper for each in found]) <= 0.98
    assert np.mean([each.effect for each in found]) == pytest.approx(-0.2, abs=0.01)


@pytest.mark.parametrize("mean", [0.3, 5.0])
def test_zero_counts_and_missing_weeks_leave_the_effect_unbiased(mean):
    random = np.random.default_rng(4)
    values = random.poisson(mean, (60, 208)).astype(float)
    values[:, 104:] /= 2
    values[:, [5, 6, 7, 50, 103, 120]] = np.nan
    found = effects(weekly(values), 104, draws=400, level="fixed")
    # Pooled, since a mean of ratios of small counts is biased whatever the model.
    pooled = sum(each.observed for each in found) / sum(each.counterfactual for each in found)
    ratio = np.nanmean(values[:, 104:]) / np.nanmean(values[:, :104])
    assert pooled == pytest.approx(ratio, abs=0.01)
    assert sum(each.lower <= -0.5 <= each.upper for each in found) >= 54


def test_seasons_keep_to_the_calendar_through_years_of_53_weeks():
    weeks = pd.date_range("2004-01-04", "2021-12-26", freq="7D")
    assert (weeks.year.value_counts() == 53).sum() == 3
    truth = 1000 * np.exp(0.3 * np.cos(2 * np.pi * weeks.day_of_year.to_numpy() / 365.25))
    values = truth * np.exp(np.random.default_rng(5).normal(0, 0.01, len(weeks)))
    forecast = Bsts().fit(weekly(values[:-52], "2004-01-04"), 52).predict()
    np.testing.assert_allclose(forecast.forecast[0], truth[-52:], rtol=0.01)


@pytest.mark.parametrize(
    "params",
    [{}, {"level": "fixed", "seasons": "stepwise", "noise": "independent", "scale": "absolute"}],
)
def test_a_single_year_is_enough(params):
    values = counts(np.random.default_rng(6), 8, 104, level_step=0)
    values[:, 52:] *= 0.7
    found = effects(weekly(values), 52, **params)
    assert all(each.upper < 0 for each in found)
    assert np.mean([each.effect for each in found]) == pytest.approx(-0.3, abs=0.02)


@pytest.mark.parametrize("days_before", [0, 6])
def test_holidays_are_learnt_however_weeks_are_dated(days_before):
    ends = pd.date_range("2016-01-05", periods=260, freq="7D")
    easters = pd.to_datetime(["2016-03-27", "2017-04-16", "2018-04-01", "2019-04-21", "2020-04-12"])
    truth = np.full(260, 1000.0)
    truth[ends.searchsorted(easters)] = 600
    values = truth * np.exp(np.random.default_rng(7).normal(0, 0.01, 260))
    panel = weekly(values[:208], str((ends[0] - pd.Timedelta(days=days_before)).date()))
    for days in (["easter"], [str(day.date()) for day in easters]):
        forecast = Bsts(holidays={"spring": days}).fit(panel, 52).predict()
        np.testing.assert_allclose(forecast.forecast[0], truth[208:], rtol=0.025)


@pytest.mark.parametrize("role", ["divisor", "regressor"])
def test_more_contracts_are_not_more_usage(role, tmp_path):
    random = np.random.default_rng(8)
    contracts = 1e4 * np.exp(random.normal(0, 0.02, 140).cumsum() + 0.3 * (np.arange(140) >= 110))
    panel = weekly(random.poisson(0.5 * contracts), contracts=contracts)
    assert abs(effects(panel, 110, contracts=role)[0].effect) < 0.025

    model = Bsts(contracts=role).fit(panel.until(110), 30)
    model.save(tmp_path)
    loaded = Bsts.load(tmp_path)
    np.testing.assert_array_equal(*(m.paths(0, 30, panel.covariates) for m in (model, loaded)))
    with pytest.raises(InputError, match="fitted with 'contracts'"):
        loaded.predict()


def test_a_control_takes_out_what_both_series_share():
    random = np.random.default_rng(9)
    common = np.exp(random.normal(0, 0.04, 140).cumsum())
    values, control = random.poisson(20_000 * common, (2, 140)).astype(float)
    values[110:] *= 0.95
    (alone,), (helped,) = effects(weekly(values), 110), effects(weekly(values, other=control), 110)
    assert helped.effect == pytest.approx(-0.05, abs=0.01)
    assert helped.upper - helped.lower < (alone.upper - alone.lower) / 5


def test_placebos_widen_the_intervals_of_a_wrong_model():
    panel = weekly(counts(np.random.default_rng(10), 40, 221, level_step=0))
    missed = {}
    for calibrate in (False, True):
        found = effects(panel, 208, level="fixed", noise="independent", calibrate=calibrate)
        missed[calibrate] = sum(each.lower > 0 or each.upper < 0 for each in found)
    assert missed[True] <= 4 < missed[False]


def test_calibration_follows_the_errors_and_judges_each_window_by_earlier_ones():
    origins, lengths = 13 * np.arange(24), np.array([4, 13, 26, 52])
    assert (widening(Placebos(np.full((3, 24, 4), 0.5), origins, lengths)) == 1).all()
    assert (widening(Placebos(np.full((3, 24, 4), np.nan), origins, lengths)) == 1).all()
    factors, missed = assess(Placebos(np.full((3, 24, 4), 2.5), origins, lengths), True)
    np.testing.assert_allclose(factors, 2.5, rtol=0.05)
    assert missed.tolist() == [1, 1, 1]


def test_a_longer_horizon_keeps_the_earlier_paths():
    model = Bsts().fit(weekly(counts(np.random.default_rng(11), 1, 110)), 30)
    np.testing.assert_allclose(model.paths(0, 30, {})[:, :5], model.paths(0, 5, {}), rtol=1e-12)


@pytest.mark.parametrize("params", [{"level": "wandering"}, {"harmonics": 0}, {"draws": 5}])
def test_a_bad_parameter_is_named(params):
    with pytest.raises(InputError, match=f"params.{next(iter(params))} "):
        Bsts(**params).fit(Panel.of(np.arange(1.0, 30)), 2)
