"""Explanations of models fitted to simulated members, whose true premium is known."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

import mlpricing
from mlpricing import Gbm, Glm
from mlpricing.evaluation.pricing.held_out import HeldOut
from mlpricing.models.sample import sample_of

pytestmark = pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")

FLEXIBLE = ["gbm", "outside"]


def truth(rows):
    planted = (rows["smoker"] == "yes") & (rows["plan"] == "gold")
    valley = ((rows["age"] - 45) / 25) ** 2
    return 100 * np.exp(
        0.6 * valley + 0.3 * rows["size"] + 0.2 * (rows["plan"] == "gold") + 0.8 * planted
    )


@pytest.fixture(scope="module")
def members():
    chance, count = np.random.default_rng(3), 30_000
    rows = pd.DataFrame(
        {
            "age": chance.integers(18, 80, count),
            "size": chance.integers(0, 4, count),
            "noise": chance.integers(0, 10, count),
            "smoker": chance.choice(["yes", "no"], count, p=[0.4, 0.6]),
            "plan": chance.choice(["gold", "basic"], count),
        }
    )
    claims = chance.poisson(truth(rows) / 50)
    return rows.assign(claims=claims, cost=chance.gamma(4.0 * claims, 12.5))


@pytest.fixture(scope="module")
def result(members, tmp_path_factory):
    factors = dict.fromkeys(["age", "size", "noise"], "numeric")
    factors |= dict.fromkeys(["smoker", "plan"], "categorical")
    outside = HistGradientBoostingRegressor(loss="poisson", max_depth=3, min_samples_leaf=100)
    models = {"glm": Glm(), "gbm": Gbm(rounds=150, learning_rate=0.1), "outside": outside}
    experiment = {
        "name": "explained",
        "data": {"claims": "claims", "cost": "cost", "factors": factors},
        "cv": {"folds": 2},
        "models": [{"estimator": of, "label": name, "tune": False} for name, of in models.items()],
    }
    return mlpricing.run(experiment, tmp_path_factory.mktemp("x") / "out", data=members, workers=1)


def table(result, label, name):
    return pd.read_csv(result.folder / "models" / label / f"{name}.csv")


@pytest.mark.parametrize("label", FLEXIBLE)
def test_the_curves_recover_the_true_shapes(label, result, members):
    for point in table(result, label, "effect_curves").itertuples():
        value = point.level if np.isnan(point.value) else point.value
        wanted = truth(members.assign(**{point.factor: value})).mean()
        assert point.pure_premium == pytest.approx(wanted, rel=0.1), point


@pytest.mark.parametrize("label", ["glm", *FLEXIBLE])
def test_noise_ranks_last_and_importance_is_the_spread_of_the_true_effect(label, result, members):
    importance = table(result, label, "factor_importance").set_index("factor")["importance"]
    assert importance.index[-1] == "noise"
    assert importance["size"] == pytest.approx(0.3 * members["size"].std(), rel=0.1)


def test_the_planted_interaction_ranks_first_and_a_plain_glm_has_none(result):
    for label in FLEXIBLE:
        first = table(result, label, "factor_interactions").iloc[0]
        assert {first["factor"], first["other"]} == {"smoker", "plan"}
        # 0.8 times the standard deviations of the two indicators.
        assert first["strength"] == pytest.approx(0.8 * 0.49 * 0.5, rel=0.2)
    assert table(result, "glm", "factor_interactions").empty


def test_the_report_opens_with_the_answer(result, members):
    page = (result.folder / "report.html").read_text()
    best = result.leaderboard["model"][0]
    assert page.index(f"{best} ranks first of 4") < page.index("<table")
    mean = float(page.split("The mean pure premium is ")[1].split()[0])
    assert mean == pytest.approx(truth(members).mean(), rel=0.02)


def test_the_interval_of_the_actual_cost_holds_the_truth_95_times_in_100():
    chance, groups, size = np.random.default_rng(0), 600, 300
    exposure = chance.uniform(0.2, 1, groups * size)
    claims = chance.poisson(exposure)
    y = pd.DataFrame({"claims": claims, "cost": chance.gamma(claims, 100)})
    X = pd.DataFrame({"group": np.repeat(np.arange(groups), size).astype(str)})
    sample = sample_of(X, y, exposure, keep_rows=False)
    actual, _ = HeldOut.of([sample], {}).by_factor(0)
    assert 0.92 < ((actual["low"] < 100) & (actual["high"] > 100)).mean() < 0.98


def test_repeating_each_members_row_does_not_narrow_the_interval(members, tmp_path):
    rows = members[:3000].assign(id=range(3000))
    data = {"member": "id", "period": "year", "claims": "claims", "cost": "cost"}
    experiment = {
        "name": "again",
        "data": data | {"factors": {"plan": "categorical"}},
        "models": [],
    }
    intervals = []
    for years in (1, 4):
        repeated = rows.merge(pd.DataFrame({"year": 2020 + np.arange(years)}), how="cross")
        folder = mlpricing.run(experiment, tmp_path / "out", data=repeated, workers=1).folder
        intervals.append(re.search(r"95% interval [^)]+", (folder / "report.html").read_text())[0])
    assert intervals[0] == intervals[1]
