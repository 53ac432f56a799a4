"""Other libraries' regressors in a sweep, on simulated members."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import LinearRegression, PoissonRegressor, Ridge, TweedieRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

import mlpricing
from mlpricing import InputError, PricingEstimator
from mlpricing.models.outside import saving
from mlpricing.models.outside.estimator import Outside

pytestmark = pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")

MODELS = [
    {
        "estimator": "xgboost:XGBRegressor",
        "label": "xgb",
        "params": {"objective": "reg:tweedie", "n_estimators": 20, "tweedie_variance_power": 1.4},
        "search": {"max_depth": {"low": 2, "high": 3}},
    },
    {"estimator": RandomForestRegressor(10, min_samples_leaf=50), "label": "forest"},
    {
        "estimator": "sklearn.ensemble:HistGradientBoostingRegressor",
        "label": "hist",
        "params": {"loss": "poisson", "max_iter": 15},
        "factors": ["age", "sex"],
    },
    {
        "estimator": make_pipeline(
            make_column_transformer(
                (OneHotEncoder(), ["region", "sex"]), (StandardScaler(), ["age"])
            ),
            TweedieRegressor(power=1.5),
        ),
        "label": "piped",
        "search": {"tweedieregressor__alpha": {"low": 0, "high": 1}},
    },
    "blend",
]
LABELS = ["xgb", "forest", "hist", "piped"]


@pytest.fixture(scope="module")
def members(simulated_members):
    return simulated_members().assign(age=lambda rows: rows["age"].round())


@pytest.fixture(scope="module")
def result(members, small_experiment, tmp_path_factory):
    experiment = small_experiment(name="outside", models=MODELS, data={"cap": 900})
    return mlpricing.run(experiment, tmp_path_factory.mktemp("outside") / "out", data=members)


def test_each_beats_flat_is_balanced_and_makes_up_no_frequency(result, members):
    board, train = result.leaderboard.set_index("model"), members[members["set"] == "train"]
    for label in LABELS:
        assert board["cv_premium_deviance"][label] < board["cv_premium_deviance"]["flat"]
        assert board.loc[label, ["cv_frequency_deviance", "test_severity_rmse"]].isna().all()
        prices = mlpricing.quote(result.folder / "models" / label, train)
        assert prices["pure_premium"] @ train["years"] == pytest.approx(train["paid"].sum())
        assert prices[["frequency", "severity"]].isna().all(axis=None)


@pytest.mark.parametrize("label", ["xgb", "forest", "hist"])
def test_a_new_process_quotes_the_same_prices(label, result, members, command, tmp_path):
    members.to_csv(tmp_path / "members.csv", index=False)
    folder = result.folder / "models" / label
    done = command("quote", folder, "members.csv", "--out", "prices.csv", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    found = pd.read_csv(tmp_path / "prices.csv")["pure_premium"]
    np.testing.assert_allclose(found, mlpricing.quote(folder, members)["pure_premium"], 1e-12)
    assert not [path for path in folder.rglob("*") if path.suffix in (".pkl", ".pickle")]


@pytest.mark.parametrize(
    ("regressor", "gets_rows"),
    [
        (PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12), False),
        (LinearRegression(), False),
        (DecisionTreeRegressor(min_samples_leaf=200, random_state=0), True),
    ],
)
def test_prices_are_those_of_the_regressor_on_the_rows(regressor, gets_rows, members):
    # Whole years make many rows identical, which a count of rows must not take for one.
    X, weight = members[["age", "region"]], np.ceil(2 * members["years"])
    y = members["paid"] / weight
    table = pd.get_dummies(X, dtype=float)
    wanted = clone(regressor).fit(table, y, sample_weight=weight).predict(table)
    ours = Outside(clone(regressor))
    assert ours.needs_rows == gets_rows
    found = ours.fit(X, y, sample_weight=weight).predict(X)
    np.testing.assert_allclose(found, wanted * (y @ weight) / (wanted @ weight), 1e-6)


def test_a_price_below_nothing_is_raised_to_the_floor_with_a_warning(small_experiment, tmp_path):
    x = np.arange(400) % 20
    rows = pd.DataFrame({"x": x, "cost": np.where(x > 16, 1000.0, 1.0)})
    data = {"cost": "cost", "claims": "n", "factors": {"x": "numeric"}}
    experiment = {"name": "floor", "data": data, "models": [LinearRegression()]}
    result = mlpricing.run(experiment, tmp_path / "out", data=rows.assign(n=1), workers=1)
    assert any("priced at 1% of the mean" in text for text in result.warnings)
    assert mlpricing.quote(result.best, rows)["pure_premium"].min() > 0


class Unweighted(RegressorMixin, BaseEstimator):
    def fit(self, X, y, **ignored):
        self.mean_ = float(np.mean(y))
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (KNeighborsRegressor(), "takes no sample_weight"),
        (Unweighted(), "ignores sample_weight"),
        (SVR(), "SVR keeps training rows"),
        (make_pipeline(StandardScaler(), Nystroem(), Ridge()), "Nystroem keeps training rows"),
        (make_pipeline(FunctionTransformer(lambda X: X), LinearRegression()), "cannot be saved"),
        (RandomForestClassifier(), "is a classifier"),
        (StandardScaler(), "no scikit-learn regressor"),
        ({"estimator": "xgboost:XGBRegressor", "params": {"max_dept": 2}}, "mean 'max_depth'"),
        ({"estimator": "xgboost:XGBRegressor", "params": {"nonsense": 2}}, "nonsense"),
        (
            {"estimator": "xgboost:XGBRegressor", "search": {"subsample": [0.5, 7]}},
            "fails with {'subsample': 7}",
        ),
        (
            {"estimator": RandomForestRegressor(), "search": {"max_depth": {"low": 0, "high": 4}}},
            "search.max_depth: The 'max_depth' parameter",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_the_sweep(
    model, message, members, small_experiment, tmp_path
):
    with pytest.raises(InputError, match=message):
        mlpricing.run(small_experiment(models=["glm", model]), tmp_path / "out", data=members)
    assert not list(tmp_path.iterdir())


def test_a_type_is_loaded_only_when_the_user_trusts_it(members, tmp_path, monkeypatch):
    piped = make_pipeline(FunctionTransformer(np.nan_to_num), LinearRegression())
    fitted = Outside(piped).fit(members[["age"]], members["paid"])
    fitted.save(tmp_path)
    # As in a new process.
    monkeypatch.setattr(saving, "_saved_here", set())
    with pytest.raises(InputError, match=r"set MLPRICING_TRUST=numpy\.nan_to_num"):
        PricingEstimator.load(tmp_path)
    monkeypatch.setenv("MLPRICING_TRUST", "numpy.nan_to_num")
    np.testing.assert_array_equal(
        PricingEstimator.load(tmp_path).predict(members), fitted.predict(members)
    )
