"""The user's own search, factors and metric, on simulated members."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_absolute_error, r2_score

import mlpricing
from mlpricing import Gbm, Glm, InputError, PricingWarning

pytestmark = pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")

SEARCH = {
    "num_leaves": {"low": 3, "high": 5},
    "l2": {"low": 1, "high": 2},
    "start": ["flat"],
    "learning_rate": {"low": 0.2, "high": 0.4, "step": 0.1},
}


@pytest.fixture(scope="module")
def members(simulated_members):
    rows = simulated_members()
    return rows.assign(weight=1.0 + rows["id"] % 3)


@pytest.fixture(scope="module")
def run(members, small_experiment, tmp_path_factory):
    def run(rows=members, **keys):
        out = tmp_path_factory.mktemp("choices") / "out"
        return mlpricing.run(small_experiment(name="choices", **keys), out, data=rows, workers=1)

    return run


def test_a_search_bounds_every_trial_and_the_model_that_is_kept(run):
    result = run(models=[{"estimator": Gbm(l2=50), "search": SEARCH}], tuning={"trials": 6})
    trials = [trial.params for trial in result.study("gbm").trials]
    kept = result.model("gbm").estimators["total"].get_params()
    assert len(trials) == 6
    for params in [*trials, kept | kept["frequency"][0], kept | kept["severity"][0]]:
        assert params["num_leaves"] in (3, 4, 5) and params["start"] == "flat"
        assert 1 <= params["l2"] <= 2 and round(params["learning_rate"], 9) in (0.2, 0.3, 0.4)
    assert any(params["l2"] % 1 for params in trials)


def test_a_model_with_fewer_factors_is_the_experiment_with_only_those(run, members):
    two = {"age": "numeric", "sex": "categorical", "year": "categorical"}
    models = [{"estimator": name, "factors": ["a*", "sex"]} for name in ("glm", "cart")]
    fewer = run(
        models=models, data={"factors": two | {"region": "categorical"}, "controls": ["year"]}
    )
    alone = run(models=["glm", "cart"], data={"factors": two, "controls": ["year"]})
    figures = ["cv_premium_deviance", "cv_mae", "test_rmse"]
    pd.testing.assert_frame_equal(fewer.leaderboard[figures], alone.leaderboard[figures], rtol=1e-6)
    prices = [mlpricing.quote(each.best, members[["age", "sex"]]) for each in (fewer, alone)]
    pd.testing.assert_frame_equal(*prices, rtol=1e-6)


@pytest.mark.parametrize(("metric", "sign"), [("mae", 1), ("gini", -1)])
def test_the_metric_tunes_and_ranks(metric, sign, run):
    result = run(metric=metric, models=["glm", "cart"], tuning={"trials": 4})
    figures = sign * result.leaderboard[f"cv_{metric}"]
    assert figures.is_monotonic_increasing
    np.testing.assert_allclose(result.leaderboard["gap_to_best"], figures - figures[0], atol=1e-9)
    trials = result.study("glm").trials
    best = min(trials, key=lambda trial: sign * trial.user_attrs[metric])
    assert best.params.items() <= result.model("glm").estimators["total"].get_params().items()


def test_r2_and_mae_are_those_of_the_rows_with_weights_and_a_cap(run, members):
    result = run(
        models=[{"estimator": "glm", "tune": False}], data={"weight": "weight", "cap": 500}
    )
    test = members[members["set"] == "test"]
    prices = mlpricing.quote(result.best, test)["pure_premium"]
    for name, metric in (("r2", r2_score), ("mae", mean_absolute_error)):
        wanted = metric(
            test["paid"] / test["years"], prices, sample_weight=test["years"] * test["weight"]
        )
        assert result.leaderboard[f"test_{name}"][0] == pytest.approx(wanted, rel=1e-9)


def test_a_whole_number_weight_in_fit_is_a_repeated_row(members):
    rows = members.rename(columns={"visits": "claims", "paid": "cost", "years": "exposure"})
    many, X = rows.loc[rows.index.repeat(rows["weight"])], ["region", "sex"]
    weighted = Glm(alpha=0).fit(rows[X], rows, sample_weight=rows["weight"]).predict(rows)
    np.testing.assert_allclose(weighted, Glm(alpha=0).fit(many[X], many).predict(rows), 1e-5)


@pytest.mark.parametrize("holder", ["train", "test"])
def test_a_benefit_with_one_claim_is_priced_flat(holder, run, members):
    row = members.index[members["set"] == holder][0]
    rows = members.assign(stays=(members.index == row) * 1, bills=(members.index == row) * 4000.0)
    benefits = {
        "visit": {"claims": "visits", "cost": "paid"},
        "stay": {"claims": "stays", "cost": "bills"},
    }
    with pytest.warns(PricingWarning, match="stay"):
        data = {"claims": None, "cost": None, "benefits": benefits}
        result = run(rows, models=["glm", "blend"], data=data)
    train = rows[rows["set"] == "train"]
    prices = mlpricing.quote(result.folder / "models/glm", train)
    wanted = train["bills"].sum() / train["years"].sum()
    np.testing.assert_allclose(prices["stay_pure_premium"], wanted, atol=1e-9)
    assert prices["visit_pure_premium"].nunique() > 10


def defined_in_a_function():
    class Local(Glm):
        pass

    return Local()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"metric": "balance"}, "'balance' cannot rank"),
        ({"metric": "test_rmse"}, "test rows must choose nothing"),
        ({"metric": "frequency_rmse", "models": [Glm(parts="premium")]}, "has no frequency_rmse"),
        ({"models": [{"estimator": "glm", "factors": ["aeg"]}]}, "'aeg' is not one of.*'age'"),
        ({"models": [{"estimator": "blend", "factors": ["age"]}]}, "models that it joins"),
        ({"models": [{"estimator": "gbm", "search": {"leaves": [2]}}]}, "no parameter 'leaves'"),
        ({"models": [{"estimator": "gbm", "search": {"l2": {"low": 2, "high": 1}}}]}, "above high"),
        ({"models": [{"estimator": "gbm", "search": {"l2": {"low": -1, "high": 1}}}]}, "search.l2"),
        ({"models": [{"estimator": "gbm", "search": {"l2": 3}}]}, "a list of choices"),
        ({"models": [{"estimator": "gbm", "search": {"start": ["tree"]}}]}, "search.start"),
        ({"models": [{"estimator": "gbm", "search": {"l2": [1]}, "tune": False}]}, "tune: true"),
        ({"models": [{"estimator": "gbm", "search": {"l2": [1]}, "params": {"l2": 1}}]}, "both"),
        ({"models": [{"estimator": "copula", "search": {"family": ["round"]}}]}, "none of"),
        ({"models": [defined_in_a_function()]}, "could not be loaded again"),
        ({"models": [{"estimator": 7}]}, "a name or a scikit-learn estimator"),
    ],
)
def test_a_wrong_choice_is_named(keys, message, run):
    with pytest.raises(InputError, match=message):
        run(**keys)
