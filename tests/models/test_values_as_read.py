"""A score that the rows hold, and regressors with an `input`. All data is simulated."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression

import mlpricing
from mlpricing import InputError

pytestmark = pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")

ORDINARY = [{"estimator": "glm", "tune": False}, {"estimator": "cart", "factors": ["age"]}]
OLD = {"estimator": "column", "label": "old", "params": {"name": "score"}}


class Grouper(RegressorMixin, BaseEstimator):
    """Prices by a code's first letter, which pooling would hide."""

    def fit(self, X, y, sample_weight):
        self.columns_ = list(X)
        self.linear_ = LinearRegression().fit(self.table(X), y, sample_weight)
        return self

    def predict(self, X):
        return self.linear_.predict(self.table(X))

    def table(self, X):
        return np.column_stack([X["code"].str.startswith("E", na=False), X["age"]])


@pytest.fixture(scope="module")
def members(simulated_members):
    rows = simulated_members(1500, years=1)
    chance = np.random.default_rng(1)
    letters = chance.choice(["E", "J"], len(rows))
    rows["code"] = [f"{letter}{chance.integers(900)}" for letter in letters]
    rows.loc[:20, "code"] = None
    rows["paid"] *= np.where(letters == "E", 2, 1)
    return rows.assign(score=rows["truth"] * chance.lognormal(0, 0.2, len(rows)))


@pytest.fixture(scope="module")
def run(members, small_experiment, tmp_path_factory):
    def run(*models):
        factors = {"sex": "categorical", "code": "categorical", "age": "numeric"}
        experiment = small_experiment(models=list(models), data={"factors": factors}, report=False)
        out = tmp_path_factory.mktemp("as_read") / "out"
        return mlpricing.run(experiment, out, data=members, workers=1)

    return run


@pytest.fixture(scope="module")
def result(run):
    raw = {"estimator": Grouper(), "label": "raw", "input": "raw", "factors": ["code", "age"]}
    numbers = {"estimator": LinearRegression(), "label": "numbers", "input": "numbers"}
    tariff = {"estimator": "tariff", "params": {"teacher": "glm"}}
    return run(*ORDINARY, OLD, raw, numbers | {"factors": ["age"]}, tariff, "blend")


def balanced(prices, train, rows):
    return prices(rows) * train["paid"].sum() / (prices(train) @ train["years"])


def test_a_score_is_only_brought_to_the_total_cost(result, members):
    train = members.query("set == 'train'")
    new = pd.DataFrame({"score": [*members["score"][:300], 1e5]})
    wanted = balanced(lambda rows: rows["score"], train, new)
    np.testing.assert_allclose(result.model("old").predict(new)["pure_premium"], wanted)


def test_a_regressor_gets_text_and_numbers_as_read_also_where_training_saw_none(result, members):
    train = members.query("set == 'train'")
    own = Grouper().fit(train, train["paid"] / train["years"], train["years"])
    new = pd.DataFrame({"code": ["E9999", "J9999", None], "age": [41.2345, 90.5, 50.0]})
    model = result.model("raw")
    np.testing.assert_allclose(
        model.predict(new)["pure_premium"], balanced(own.predict, train, new)
    )
    assert model.estimators["total"].inner.inner.columns_ == ["code", "age"]


def test_the_test_rows_prices_can_be_had_again(result, members):
    tested = members["set"] == "test"
    for label in ("raw", "old", "glm"):
        wanted = result.model(label).predict(members[tested])["pure_premium"]
        np.testing.assert_allclose(result.predictions(label)["pure_premium"][tested], wanted)


def test_numbers_are_not_binned(result, members):
    train = members.query("set == 'train'")
    own = LinearRegression().fit(train[["age"]], train["paid"] / train["years"], train["years"])
    wanted = balanced(lambda rows: own.predict(rows[["age"]]), train, members)
    np.testing.assert_allclose(result.model("numbers").predict(members)["pure_premium"], wanted)


def test_the_other_models_are_as_if_swept_alone(result, run, members):
    alone = run(*ORDINARY)
    boards = [each.leaderboard.set_index("model") for each in (result, alone)]
    for label in ("flat", "glm", "cart"):
        for figure in ("cv_premium_deviance", "test_premium_deviance"):
            assert boards[0][figure][label] == pytest.approx(boards[1][figure][label], rel=1e-9)
        rows = members.drop(columns="score")
        pd.testing.assert_frame_equal(*(own.model(label).predict(rows) for own in (result, alone)))
        saved = json.loads((result.folder / "models" / label / "model.json").read_text())
        assert saved["format"] == 2


def test_no_model_builds_on_the_score_unasked_and_none_saves_an_unnamed_code(result, members):
    assert "score" not in {*result.model("blend").inputs, *result.model("tariff").inputs}
    [factor] = [each for each in result.model("glm").factors if each.name == "code"]
    rare = set(members["code"].dropna()) - {*factor.labels, *factor.pooled}
    assert len(rare) > 100
    for file in (result.folder / "models").rglob("*.json"):
        text = file.read_text()
        assert not [code for code in rare if f'"{code}"' in text], file


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"estimator": "column"}, "params.name: give the column"),
        (OLD | {"params": {"name": "scor"}}, "scor"),
        (OLD | {"params": {"name": "sex"}}, "'sex' must be one of its numeric factors"),
        ({"estimator": "glm", "input": "raw"}, "only a regressor of another library"),
        ({"estimator": LinearRegression(), "input": "raw"}, "got the columns sex, code, age"),
    ],
)
def test_what_cannot_work_is_refused(run, model, message):
    with pytest.raises(InputError, match=message):
        run(model)
