"""Each option of `data`, `split` and `cv` through a whole run, on simulated members."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_tweedie_deviance

import mlpricing

TEXTBOOK = {"estimator": "glm", "params": {"alpha": 0}, "tune": False}


def simulated(growth):
    random, size = np.random.default_rng(0), 3000
    table = pd.DataFrame(
        {
            "id": np.arange(size) // 4,
            "year": 2019 + np.arange(size) % 4,
            "plan": random.choice(["basic", "full"], size),
            "years": random.uniform(0.3, 1, size).round(3),
            "insured": random.choice([1000.0, 2000.0, 5000.0], size),
        }
    )
    rate = np.where(table.plan == "full", 2, 1) * growth ** (table.year - 2019)
    table["n"] = random.poisson(rate * table.years)
    table["paid"] = random.gamma(2 * table.n, 50).round(2)
    return table.assign(set=np.where(table.id % 5 == 0, "test", "train"))


@pytest.fixture(scope="module")
def members():
    return simulated(growth=1.0)


@pytest.fixture
def run(tmp_path):
    def run(table, data, name="out", **keys):
        own = {"member": "id", "period": "year", "exposure": "years", "claims": "n", "cost": "paid"}
        experiment = {
            "name": "data-options",
            "data": {"path": table, "factors": {"plan": "categorical"}, **own, **data},
            "split": {"column": "set"},
            "cv": {"folds": 2},
            "models": [TEXTBOOK],
            **keys,
        }
        return mlpricing.run(experiment, tmp_path / name, workers=1)

    return run


def quoted(result, table, model="glm"):
    return mlpricing.quote(result.folder / "models" / model, table.reset_index(drop=True))


def summary_of(result):
    return json.loads((result.folder / "data_summary.json").read_text())


def per_year(table, values):
    """A one-factor GLM's prices in closed form: each plan's total over its exposure."""
    rates = values.groupby(table.plan).sum() / table.groupby("plan").years.sum()
    return table.plan.map(rates)


def test_users_are_counted_without_a_claims_column(run, members):
    result = run(members, {"count": "users", "claims": None})
    train = members.query("set == 'train'")
    prices = quoted(result, train)
    np.testing.assert_allclose(prices.frequency, per_year(train, train.paid > 0), rtol=1e-5)
    np.testing.assert_allclose(prices.pure_premium, per_year(train, train.paid), rtol=1e-5)
    assert summary_of(result)["claims"] == (members.paid > 0).sum()


def test_premiums_are_in_proportion_to_the_insured_value(run, members):
    table = members.assign(paid=members.paid * members.insured / 1000)
    result = run(table, {"insured_value": "insured"})
    train = table.query("set == 'train'")
    rate = train.paid.sum() / (train.years * train.insured).sum()
    np.testing.assert_allclose(quoted(result, train, "flat").pure_premium, rate * train.insured)
    prices = quoted(result, train)
    assert (prices.pure_premium * prices.years).sum() == pytest.approx(train.paid.sum())
    assert (prices.pure_premium / prices.insured).round(9).nunique() == 2


def test_a_control_is_fitted_then_held_at_the_base_period(run):
    import statsmodels.formula.api as smf

    members = simulated(growth=1.2)
    result = run(members, {"controls": ["year"]}, premium={"base_period": 2020})
    train = members.query("set == 'train'")
    fit = smf.poisson("n ~ plan + C(year)", train, exposure=train.years).fit(disp=False)
    plans = pd.DataFrame({"plan": ["basic", "full"]})
    expected = fit.predict(plans.assign(year=2020))
    np.testing.assert_allclose(quoted(result, plans).frequency, expected, rtol=1e-4)


@pytest.mark.parametrize("as_table", [False, True])
def test_an_index_restates_costs_to_the_last_training_period(run, members, tmp_path, as_table):
    index = {2019: 100, 2020: 110, 2021: 125, 2022: 150}
    members = members.assign(paid=members.paid * members.year.map(index) / 100)
    pd.Series(index, name="cpi").rename_axis("year").to_csv(tmp_path / "index.csv")
    given = str(tmp_path / "index.csv") if as_table else index
    result = run(members, {"index": given}, split={"from_period": 2022})
    restated = members.paid * 125 / members.year.map(index)
    train = members.query("year < 2022")
    expected = per_year(train, restated[train.index])
    np.testing.assert_allclose(quoted(result, train).pure_premium, expected, rtol=1e-5)
    summary = summary_of(result)
    assert summary["cost"] == pytest.approx(members.paid.sum())
    assert summary["adjustments"]["index"]["cost"] == pytest.approx((restated - members.paid).sum())
    balance = result.leaderboard.set_index("model").test_balance["flat"]
    test = members.query("year == 2022")
    flat = restated[train.index].sum() / train.years.sum()
    assert balance == pytest.approx(flat * test.years.sum() / restated[test.index].sum())


@pytest.mark.parametrize("cap", [400, {"quantile": 0.9}])
def test_the_excess_over_a_cap_comes_back_as_a_flat_loading(run, members, cap):
    train = members.query("set == 'train'")
    capped = train.paid.clip(upper=400 if cap == 400 else train.paid[train.paid > 0].quantile(0.9))
    expected = per_year(train, capped) * train.paid.sum() / capped.sum()
    np.testing.assert_allclose(
        quoted(run(members, {"cap": cap}), train).pure_premium, expected, rtol=1e-5
    )


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_rare_levels_are_pooled_by_their_training_exposure_alone(run, members):
    table = members.copy()
    training = table.index[table.set == "train"]
    table.loc[training[:10], "plan"], table.loc[training[10:20], "plan"] = "gold", "silver"
    table.loc[table.set == "test", "plan"] = "gold"
    train = table.loc[training]
    pooled = train.assign(plan=train.plan.replace({"gold": "rare", "silver": "rare"}))
    result = run(table, {"rare_level": 0.005})
    unseen, mispriced = result.warnings
    assert "test rows, plan: 600 rows have an unseen" in unseen
    assert mispriced.startswith("The test rows cost")
    prices = quoted(result, train)
    np.testing.assert_allclose(prices.pure_premium, per_year(pooled, pooled.paid), rtol=1e-5)


def test_rolling_folds_score_each_period_by_a_fit_on_those_before(run, members):
    result = run(members, {}, split={"fraction": 0}, cv={"folds": 2, "rolling": True})
    deviances = []
    for year in (2021, 2022):
        earlier, held = members[members.year < year], members[members.year == year]
        flat = np.full(len(held), earlier.paid.sum() / earlier.years.sum())
        deviances.append(
            mean_tweedie_deviance(held.paid / held.years, flat, sample_weight=held.years, power=1.5)
        )
    scores = result.leaderboard.set_index("model").cv_premium_deviance
    assert scores["flat"] == pytest.approx(np.mean(deviances))


@pytest.mark.parametrize("member", ["id", None])
def test_the_order_of_rows_changes_no_figure(run, members, member):
    keys = {"split": {"fraction": 0.2}, "models": ["cart"], "tuning": {"trials": 2}}
    first, second = (
        run(table, {"member": member}, name, **keys).leaderboard.drop(
            columns=["run_id", "fit_seconds"]
        )
        for name, table in (("first", members), ("second", members.sample(frac=1, random_state=0)))
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_the_two_file_example_runs_and_quotes_from_birth_dates(root, tmp_path):
    result = mlpricing.run(
        root / "experiments/two_files.yaml", tmp_path / "out", {"tuning.trials": 1}, workers=1
    )
    # The example misspells a level for a few members, on purpose.
    (warning,) = result.warnings
    assert "sex has 1 level of fewer than 5 members" in warning
    members = pd.DataFrame(
        {"birth_date": ["2006-07-01", "2006-07-02"], "sex": "F", "region": "North"}
    )
    by_birth = mlpricing.quote(result.folder / "models/glm", members, on="2024-07-01")
    by_age = quoted(result, members.drop(columns="birth_date").assign(age=[18, 17]))
    assert list(by_birth.pure_premium) == list(by_age.pure_premium)
    assert by_age.pure_premium[0] > by_age.pure_premium[1]
    np.testing.assert_allclose(
        by_age.dental_pure_premium + by_age.visit_pure_premium, by_age.pure_premium
    )


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_premiums_add_up_to_the_cost_of_all_eight_benefits(shared, tmp_path):
    few = {"tuning.trials": 1, "cv.folds": 2}
    result = mlpricing.run(
        shared / "experiments/euhealth_benefits.yaml", tmp_path / "out", few, workers=1
    )
    train = pd.read_csv(shared / "data/euhealth.csv.gz").query("group != 'test'")
    costs = train.filter(like="amt_")
    assert costs.shape[1] == 8
    for model in ("flat", "glm", "cart", "gbm"):
        prices = quoted(result, train[["age_at_inception", "gender", "relation"]], model)
        total = prices.pure_premium.to_numpy() @ train.policy_years.to_numpy()
        print(model, total / costs.sum().sum() - 1)
        assert total == pytest.approx(costs.sum().sum(), rel=1e-3)
