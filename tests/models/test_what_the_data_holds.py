"""Unmatched cost, users and weights must not bend a fit. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from mlpricing import Cart, Gbm, Glm, PricingEstimator
from mlpricing.models.sample import sample_of

ESTIMATORS = [Glm(), Cart(), Gbm(rounds=40)]
COUNT = 8000


def visits(seed, lean_visits=0.5):
    """Members of two plans, whose visits cost 100 each."""
    chance = np.random.default_rng(seed)
    X = pd.DataFrame({"plan": chance.choice(["full", "lean"], COUNT)})
    X["zone"] = chance.choice(list("abcd"), COUNT)
    claims = chance.poisson(np.where(X["plan"] == "full", 3.0, lean_visits))
    return X, pd.DataFrame({"claims": claims, "cost": chance.gamma(3 * claims, 100 / 3)}), chance


def charged_over_cost(estimator, X, y):
    premium = estimator.fit(X, y).predict(X)["pure_premium"]
    return premium.groupby(X["plan"]).sum() / y["cost"].groupby(X["plan"]).sum()


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_drugs_that_count_no_visit_are_charged_to_the_plan_that_has_them(estimator):
    X, y, chance = visits(0)
    y["cost"] += chance.gamma(1, 120, COUNT)
    np.testing.assert_allclose(charged_over_cost(estimator, X, y), 1, atol=0.04)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_visits_below_a_deductible_are_not_charged(estimator):
    X, y, _ = visits(1, lean_visits=2.0)
    lean = X["plan"] == "lean"
    y.loc[lean, "cost"] = (y["cost"][lean] - 200).clip(lower=0)
    np.testing.assert_allclose(charged_over_cost(estimator, X, y), 1, atol=0.04)


@pytest.mark.parametrize("seed", range(4))
def test_even_or_stray_unmatched_cost_moves_no_relativity(seed):
    X, y, chance = visits(seed, lean_visits=3.0)
    y["cost"] += chance.gamma(0.3, 400, COUNT)
    y.loc[(y["claims"] == 0).idxmax(), "cost"] = 300_000 * (seed % 2)
    assert sample_of(X, y, None, False).uplift == {}


def test_held_out_cells_take_their_uplift_from_the_cells_to_fit_on():
    X, y, chance = visits(0)
    y["cost"] += chance.gamma(1, 120, COUNT)
    sample = sample_of(X, y, None, False)
    train, held = next(sample.folds())
    np.testing.assert_array_equal(held.uplift["plan"], train.uplift["plan"])
    assert not np.array_equal(held.uplift["plan"], sample.uplift["plan"])


@pytest.fixture(scope="module")
def users():
    chance = np.random.default_rng(2)
    ill = chance.random((COUNT, 5)) < 0.4
    use = expit(-2 + 1.5 * ill.sum(axis=1))
    claims = (chance.random(COUNT) < use).astype(int)
    y = pd.DataFrame({"claims": claims, "cost": claims * chance.gamma(5, 100, COUNT)})
    return pd.DataFrame(ill, columns=list("abcde")), y, use


@pytest.mark.parametrize("estimator", [Glm(alpha=0), Gbm(rounds=40, start="flat")], ids=repr)
def test_no_member_is_more_than_one_user_also_once_saved(estimator, users, tmp_path):
    X, y, _ = users
    estimator.fit(X, y).save(tmp_path)
    prices = PricingEstimator.load(tmp_path).predict(X)
    assert prices["frequency"].max() <= 1 + 1e-9
    np.testing.assert_allclose(prices[["frequency", "pure_premium"]].sum(), y.sum())


def test_the_glm_finds_the_true_chance_of_use(users):
    X, y, use = users
    prices = Glm().fit(X, y).predict(X)
    assert np.abs(prices["frequency"] - use).max() < 0.05
    assert prices["pure_premium"][use > 0.95].mean() == pytest.approx(500 * 0.985, rel=0.04)


def test_short_cover_may_give_more_than_one_user_a_year(users):
    X, y, use = users
    years = np.where(X["a"], 0.25, 1.0)
    frequency = Glm().fit(X, y, years).predict(X)["frequency"]
    assert frequency[X["a"]].mean() == pytest.approx(4 * use[X["a"]].mean(), rel=0.03)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_the_unit_of_the_weights_moves_no_price(estimator, simulated_members):
    rows = simulated_members(800, years=1)
    X = rows[["age", "region"]]
    months = np.ceil(12 * rows["years"])
    prices = [
        estimator.fit(X, rows["paid"] / months, sample_weight=months * unit).predict(X)
        for unit in (1, 1 / 12, 1 / months.sum())
    ]
    np.testing.assert_allclose(prices[1:], [prices[0]] * 2, rtol=1e-5)
