"""Users' own regressors: how they are tried, seeded and saved. All data is simulated."""

import dataclasses
import json
import pickle
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import skorch
import torch
from catboost import CatBoostRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor
from sklearn.impute import KNNImputer
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import TargetEncoder
from xgboost import XGBRegressor

from mlpricing import InputError, PricingEstimator, PricingWarning
from mlpricing.config.experiment import ModelSpec
from mlpricing.data.small_cells import SmallCells
from mlpricing.evaluation.pricing.entrants import entrants
from mlpricing.models import registry
from mlpricing.models.outside.calling import seeded
from mlpricing.models.outside.estimator import Outside
from mlpricing.models.outside.features import guessed_input
from mlpricing.models.sample import sample_of
from mlpricing.models.saved import warn_of_edited_code

pytestmark = pytest.mark.filterwarnings("ignore:.*(in another process|next to nothing)")


@pytest.fixture(scope="module")
def sample(simulated_members):
    rows = simulated_members(1300, years=1)
    rows.loc[5:9, "age"] = np.nan
    y = pd.DataFrame({"claims": rows["visits"], "cost": rows["paid"]})
    found = sample_of(rows[["age", "region", "sex"]], y, rows["years"], True)
    found.cells = dataclasses.replace(found.cells, small=SmallCells(11))
    return found


def fitted(regressor, sample, **settings):
    outside = Outside(seeded(regressor, 0), **settings)
    outside.try_on(sample, [])
    return outside.fit_sample(sample)


def tensor(values):
    return torch.tensor(np.array(values, "float32"))


class Layer(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight):
        self.layer_ = torch.nn.Sequential(torch.nn.BatchNorm1d(X.shape[1]), torch.nn.LazyLinear(1))
        self.steps_ = torch.optim.SGD(self.layer_.parameters(), 0.001)
        self.kind_ = torch.float32
        (tensor(sample_weight) * (self.layer_(tensor(X))[:, 0] - tensor(y)) ** 2).mean().backward()
        self.steps_.step()
        self.layer_.eval()
        return self

    def predict(self, X):
        return 100 + self.layer_(tensor(X).to(self.kind_)).detach().numpy()


class Skorched(skorch.NeuralNetRegressor):
    def fit(self, X, y, sample_weight):
        return super().fit(tensor(X) / 50, tensor(np.column_stack([y / 100, sample_weight])))

    def get_loss(self, y_pred, y_true, *_, **__):
        return (y_true[:, 1] * (y_pred[:, 0] - y_true[:, 0]) ** 2).mean()

    def predict(self, X):
        return 100 * super().predict(tensor(X) / 50)


class Chance(RegressorMixin, BaseEstimator):
    """The first part of a hurdle model, which cannot be fitted without rows that cost nothing."""

    def fit(self, X, y, sample_weight):
        self.use_ = LogisticRegression(max_iter=500).fit(X, y > 0, sample_weight)
        return self

    def predict(self, X):
        return 100 * self.use_.predict_proba(X)[:, 1]


class OwnFile(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight):
        self.keep(float(np.average(y, weights=sample_weight)))
        return self

    def keep(self, mean):
        self.price_ = lambda X: mean * X["age"] / 50

    def predict(self, X):
        return self.price_(X)

    def save_state(self, folder):
        (folder / "mean.txt").write_text(repr(self.price_({"age": 50})))

    def load_state(self, state, folder):
        self.keep(float((folder / "mean.txt").read_text()))


class Pickling(OwnFile):
    def save_state(self, folder):
        (folder / "weights").write_bytes(pickle.dumps([1.0]))


class Remembering(RegressorMixin, BaseEstimator):
    def fit(self, X, y, sample_weight):
        self.any_name = (y * sample_weight).tolist()
        return self

    def predict(self, X):
        return np.full(len(X), np.mean(self.any_name))


MAKERS = {
    "torch": Layer,
    "skorch": lambda: Skorched(
        torch.nn.Linear, module__in_features=7, module__out_features=1, max_epochs=2, verbose=0
    ),
    "hurdle": Chance,
    "own file": OwnFile,
    "own file in a pipeline": lambda: make_pipeline("passthrough", OwnFile()),
    "catboost": lambda: CatBoostRegressor(iterations=5, cat_features=["region", "sex"]),
    "target encoder": lambda: make_pipeline(
        make_column_transformer((TargetEncoder(), ["region"])), Ridge()
    ),
}


@pytest.mark.parametrize("name", MAKERS)
def test_it_gives_the_same_prices_in_every_fit_and_once_loaded(name, sample, tmp_path):
    first = fitted(MAKERS[name](), sample)
    first.save(tmp_path)
    loaded = PricingEstimator.load(tmp_path)
    again = loaded.__sklearn_clone__().fit_sample(sample)
    assert np.ptp(first.fitted_.premium) > 0
    for other in (loaded, again):
        np.testing.assert_allclose(other.price(sample.codes).premium, first.fitted_.premium, 1e-9)


@pytest.mark.parametrize(
    ("regressor", "message"),
    [
        (Pickling(), "it writes a pickle"),
        (Remembering(), "Remembering keeps training rows"),
        (
            make_pipeline(make_column_transformer((KNNImputer(), ["age"])), Ridge()),
            "KNNImputer keeps training rows",
        ),
    ],
)
def test_what_a_saved_model_may_not_hold_is_refused(regressor, message, sample):
    with pytest.raises(InputError, match=message):
        fitted(regressor, sample)


def test_figures_of_rows_that_no_price_needs_are_not_saved(sample):
    assert fitted(RidgeCV(store_cv_results=True), sample).inner.cv_results_ is None


@pytest.mark.parametrize(
    ("regressor", "gives_away"),
    [
        (ExtraTreesRegressor(3), True),
        (RandomForestRegressor(20), True),
        (XGBRegressor(n_estimators=100, max_depth=12, learning_rate=0.8, reg_lambda=0), True),
        (RandomForestRegressor(20, min_samples_leaf=11), False),
        (XGBRegressor(n_estimators=20, max_depth=3), False),
    ],
)
def test_a_model_that_gives_back_single_costs_is_warned_of(regressor, gives_away, sample):
    outside = Outside(seeded(regressor, 0)).fit_sample(sample)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        outside.tables(sample, [])
    assert any("own cost" in str(each.message) for each in said) == gives_away


def test_a_library_s_own_default_asks_for_no_categories():
    class OnByDefault(BaseEstimator):
        def __init__(self, enable_categorical=True):
            self.enable_categorical = enable_categorical

    assert guessed_input(OnByDefault()) == "numbers"
    spec = ModelSpec(estimator="xgboost:XGBRegressor", params={"enable_categorical": True})
    assert entrants([spec], 0, "rmse")[1][1].input == "categories"


@pytest.mark.parametrize("module", ["received.absent", "received.inner.code", "received"])
def test_no_package_in_a_model_s_folder_is_imported(module, tmp_path, monkeypatch):
    (tmp_path / "received/inner").mkdir(parents=True)
    (tmp_path / "received/model.json").write_text(json.dumps({"digest": ""}))
    (tmp_path / "received/__init__.py").write_text("open('marker', 'w').close()")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="names code in its own folder"):
        registry.saved_estimator(f"{module}:Flat", PricingEstimator, tmp_path / "received/inner")
    assert not (tmp_path / "marker").exists()
    monkeypatch.chdir(tmp_path / "received")
    registry.search_current_folder()
    assert str(tmp_path / "received") not in sys.path


def test_an_edit_to_the_user_s_module_is_warned_of_unless_it_only_adds(tmp_path, monkeypatch):
    source = "WEIGHTS = {'A': 1}\n"
    with zipfile.ZipFile(tmp_path / "code.zip", "w") as archive:
        archive.writestr("brought/edited_weights.py", source)
    file = tmp_path / "edited_weights.py"
    file.write_text(f"# Checked again.\n{source}\nclass Another: ...\n")
    monkeypatch.syspath_prepend(tmp_path)
    __import__("edited_weights")
    warn_of_edited_code(tmp_path)
    file.write_text(f"{source}WEIGHTS['B'] = 0\n")
    with pytest.warns(PricingWarning, match="edited_weights.py differs from the copy"):
        warn_of_edited_code(tmp_path)
