"""Payment weights, and intervals that allow for a member's rows. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mlpricing
from mlpricing import Glm, InputError, PricingEstimator, PricingWarning
from mlpricing.models.sample import sample_of


@pytest.fixture(scope="module")
def rows():
    """Four years of members who each keep a level of use. Their plan makes no difference."""
    chance = np.random.default_rng(3)
    members = pd.DataFrame({"id": range(1200), "use": chance.gamma(0.6, 1 / 0.6, 1200)})
    members["plan"] = chance.choice(["A", "B"], 1200, p=[0.6, 0.4])
    members["ill"] = chance.choice(["no", "yes"], 1200, p=[0.8, 0.2])
    rows = members.merge(pd.DataFrame({"year": range(2020, 2024)}), how="cross")
    rows["years"] = chance.uniform(0.5, 1, len(rows)).round(2)
    rate = 4 * rows["use"] * np.where(rows["ill"] == "yes", 2, 1)
    rows["visits"] = chance.poisson(rate * rows["years"])
    rows["paid"] = chance.gamma(2.0 * rows["visits"], 50).round(2)
    return rows


@pytest.fixture(scope="module")
def result(rows, small_experiment, tmp_path_factory):
    models = [
        {"estimator": "glm", "params": {"alpha": 0}, "tune": False},
        {"estimator": "glm", "label": "adds", "params": {"alpha": 0, "link": "identity"}},
    ]
    factors = {"plan": "categorical", "ill": "categorical"}
    experiment = small_experiment(models=models, data={"factors": factors}, split={"fraction": 0})
    return mlpricing.run(experiment, tmp_path_factory.mktemp("glm") / "out", data=rows, workers=1)


def design(rows):
    return sm.add_constant(pd.get_dummies(rows[["ill", "plan"]], drop_first=True, dtype=float))


def by_member(rows):
    return {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"], "use_correction": False}}


def test_intervals_are_the_clustered_ones_of_statsmodels(result, rows):
    peer = sm.GLM(rows["visits"], design(rows), sm.families.Poisson(), exposure=rows["years"])
    clustered = peer.fit(**by_member(rows))
    table = pd.read_csv(result.folder / "models/glm/relativities.csv")
    ours = table.query("part == 'frequency' and level in ('yes', 'B')")
    wanted = np.exp(clustered.conf_int().iloc[1:])
    np.testing.assert_allclose(ours[["relativity_low", "relativity_high"]], wanted, rtol=1e-5)
    assert (clustered.bse > 3 * peer.fit().bse).all()


def test_payment_weights_are_those_of_weighted_least_squares(result, rows):
    peer = sm.WLS(rows["paid"] / rows["years"], design(rows), rows["years"])
    clustered = peer.fit(**by_member(rows))
    table = pd.read_csv(result.folder / "models/adds/coefficients.csv").query("std_error > 0")
    np.testing.assert_allclose(table["coefficient"], clustered.params, rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], peer.fit().bse, rtol=1e-6)
    np.testing.assert_allclose(table["robust_std_error"], clustered.bse, rtol=1e-6)
    prices = result.model("adds").predict(rows)
    np.testing.assert_allclose(prices["pure_premium"], clustered.fittedvalues, rtol=1e-6)
    assert prices["frequency"].isna().all()


def test_weights_that_add_up_to_less_than_nothing_stop_at_the_floor(tmp_path):
    X = pd.DataFrame({"a": ["no", "no", "yes", "yes"] * 50, "b": ["no", "yes"] * 100})
    y = pd.DataFrame({"claims": 1, "cost": [10.0, 10.0, 10.0, 1000.0] * 50})
    sample = sample_of(X, y, None, False)
    glm = Glm(link="identity").fit_sample(sample)
    with pytest.warns(PricingWarning, match="25% of the exposure, which is priced at 1%"):
        glm.tables(sample, [])
    glm.save(tmp_path)
    prices = PricingEstimator.load(tmp_path).predict(X)["pure_premium"]
    assert prices.min() > 0 and prices.sum() == pytest.approx(y["cost"].sum())


def test_an_additive_model_has_no_count():
    with pytest.raises(InputError, match="`link: identity` fits no count"):
        Glm(link="identity", count="negative_binomial").check_params([])
