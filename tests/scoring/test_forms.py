"""The arithmetic that prices a few rows without LightGBM or SciPy, against those two."""

import subprocess
import sys

import lightgbm
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import mlpricing
from mlpricing.scoring.forms.design import Term
from mlpricing.scoring.forms.trees import Nodes
from mlpricing.scoring.model import PricingModel


def features(count, random, share_missing):
    """Two numbers, a factor of 3 levels and one of 90, whose bits take three words."""
    numbers = random.normal(size=(count, 2)).round(1)
    numbers[random.random((count, 2)) < share_missing] = np.nan
    return np.column_stack([numbers, random.integers(0, [3, 90], (count, 2))])


@pytest.mark.parametrize(
    "settings",
    [
        {"max_cat_to_onehot": 10_000},
        {"min_data_per_group": 5, "num_leaves": 60},
        {"num_leaves": 2},
        {"extra_trees": True, "feature_fraction": 0.3, "min_gain_to_split": 40},
        {"min_data_in_leaf": 2000, "feature_pre_filter": False},
    ],
)
def test_trees_score_to_the_bit_as_lightgbm_does(settings):
    random = np.random.default_rng(0)
    known = features(3000, random, share_missing=[0.1, 0])
    target = np.nan_to_num(known[:, 0], nan=3) + known[:, 1] + known[:, 2] + known[:, 3] % 4
    rows = lightgbm.Dataset(known, target, categorical_feature=[2, 3])
    booster = lightgbm.train(settings | {"verbose": -1, "num_threads": 1}, rows, 40)
    new = features(2000, random, share_missing=0.1)
    new[:20, 3] = 200
    found = Nodes.of(booster.model_to_string()).score(new)
    np.testing.assert_array_equal(found, booster.predict(new, raw_score=True))


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
@pytest.mark.parametrize("inner", [(), (1.0, 2.5, 7.0)])
def test_splines_are_scipys(degree, inner):
    knots = (0.0,) * (degree + 1) + inner + (10.0,) * (degree + 1)
    count = len(knots) - degree - 1
    term = Term(tuple(map(str, range(count))), 0, True, knots, degree)
    values = np.append(np.linspace(-1, 11, 97), knots)
    wanted = BSpline(knots, np.eye(count), degree)(values.clip(0, 10))
    np.testing.assert_allclose(term.basis(values), wanted, rtol=1e-14, atol=0)
    coefficients = np.sin(np.arange(count) + 1)
    np.testing.assert_allclose(term.effect(values, coefficients), wanted @ coefficients, atol=1e-14)


def test_a_short_quote_of_a_gbm_imports_neither_and_gives_the_same_prices(tmp_path):
    random = np.random.default_rng(0)
    members = pd.DataFrame({"age": random.integers(18, 80, 900), "plan": ["a", "b", "c"] * 300})
    cost = random.gamma(2, members["age"] * np.where(members["plan"] == "b", 2, 1))
    gbm = mlpricing.Gbm(rounds=20).fit(members, cost)
    PricingModel(gbm.factors_, {"total": gbm}, {"total": 1.0}).save(tmp_path / "model")
    members.head(50).to_csv(tmp_path / "members.csv", index=False)
    program = (
        "import sys, mlpricing; mlpricing.quote('model', 'members.csv', 'prices.parquet');"
        "print({'lightgbm', 'scipy', 'sklearn'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True)
    assert done.stdout.strip() == b"set()", done.stderr
    prices = pd.read_parquet(tmp_path / "prices.parquet")["pure_premium"]
    np.testing.assert_array_equal(prices, gbm.predict(members.head(50)))
