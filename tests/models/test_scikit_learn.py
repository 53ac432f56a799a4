"""The public estimators as scikit-learn regressors, on simulated members."""

import numpy as np
import pandas as pd
import pytest
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.metrics import mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from mlpricing import Cart, Flat, Gbm, Glm, InputError, PricingEstimator, PricingWarning

QUICK = [Glm(), Cart(), Gbm(rounds=30)]
FACTORS = ["sex", "age", "region"]


def expected_failures(estimator):
    if not isinstance(estimator, Gbm):
        return {}
    return {
        "check_sample_weight_equivalence_on_dense_data": "a weight is one member's exposure, so "
        "inner folds keep it whole where they would scatter repeated rows",
    }


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
@parametrize_with_checks(QUICK, expected_failed_checks=expected_failures)
def test_passes_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def members(simulated_members):
    rows = simulated_members(1500, years=1)
    rows["noise"] = np.random.default_rng(5).normal(size=len(rows)).round(1)
    return rows.assign(rate=rows["paid"] / rows["years"])


@pytest.mark.parametrize("estimator", QUICK, ids=repr)
def test_works_with_the_tools_of_scikit_learn(estimator, members):
    X, y, weight = members[[*FACTORS, "noise"]], members["rate"], members["years"]
    pipeline = make_pipeline(FunctionTransformer(), estimator)
    step = f"{pipeline.steps[-1][0]}__sample_weight"
    assert cross_val_score(pipeline, X, y, cv=2, params={step: weight}).min() > 0

    fitted = pipeline.fit(X, y, **{step: weight})[-1]
    assert fitted.predict(X) @ weight == pytest.approx(members["paid"].sum())
    assert fitted.feature_names_in_.tolist() == list(X)
    curve = partial_dependence(fitted, X[:200], ["age"], grid_resolution=4)["average"][0]
    assert curve[-1] > 1.2 * curve[0]
    losses = permutation_importance(fitted, X, y, n_repeats=2, random_state=0, sample_weight=weight)
    assert losses.importances_mean[1] > 3 * losses.importances_mean[3]


def test_a_grid_search_prefers_the_tree_that_can_split(members):
    search = GridSearchCV(Cart(), {"min_leaf_claims": [1e6, 30]}, cv=2)
    search.fit(members[FACTORS], members["rate"], sample_weight=members["years"])
    assert search.best_params_ == {"min_leaf_claims": 30}


def test_the_score_is_the_share_of_deviance_explained_in_either_form(members):
    X, weight = members[FACTORS], members["years"]
    y = members[["visits", "paid", "years"]].set_axis(["claims", "cost", "exposure"], axis=1)
    fitted = Glm().fit(X, y)
    flat = np.full(len(X), members["paid"].sum() / weight.sum())
    left, whole = (
        mean_tweedie_deviance(members["rate"], prices, sample_weight=weight, power=1.5)
        for prices in (fitted.predict(X)["pure_premium"], flat)
    )
    assert fitted.score(X, y) == pytest.approx(1 - left / whole)
    assert fitted.score(X, members["rate"], weight) == pytest.approx(1 - left / whole)
    assert cross_val_score(Flat(), X[["sex"]], y, cv=KFold(2)).max() <= 0
    with pytest.raises(InputError, match="the score needs one"):
        fitted.score(X, y[["claims", "cost"]])


def test_arrays_price_as_the_dataframe_does_and_the_form_survives_saving(members, tmp_path):
    X, y = members[FACTORS], members["rate"]
    named = Glm(alpha=0).fit(X, y)
    wanted = named.predict(X)
    np.testing.assert_allclose(named.predict(X.to_numpy()), wanted)
    bare = Glm(alpha=0).fit(X.to_numpy().tolist(), y.tolist())
    assert not hasattr(bare, "feature_names_in_")
    np.testing.assert_allclose(bare.predict(X), wanted, rtol=1e-5)
    named.save(tmp_path)
    np.testing.assert_allclose(PricingEstimator.load(tmp_path).predict(X.to_numpy()), wanted)
    with pytest.warns(PricingWarning, match="unseen level"):
        named.predict(X.assign(region="west"))


@pytest.mark.parametrize(
    ("y", "given", "message"),
    [
        ([1.0, 2.0], {"exposure": [1, 1]}, "give the exposure as sample_weight"),
        ([1.0, -2.0], {}, "y, row 2: it is negative"),
        ([1.0, np.nan], {}, "y, row 2: it is empty"),
        ([1.0], {}, "same number of rows"),
        (
            pd.DataFrame({"claims": [1, 1], "cost": 5}),
            {"sample_weight": [1, 2]},
            "not its exposure",
        ),
    ],
)
def test_a_call_that_could_mean_two_things_or_none_is_refused(y, given, message):
    with pytest.raises(InputError, match=message):
        Flat().fit(pd.DataFrame({"sex": ["F", "M"]}), y, **given)


def test_a_plug_in_may_still_set_the_names_itself(members):
    class Own(Flat):
        def learn(self, sample):
            self.n_features_in_ = 99
            super().learn(sample)

    assert Own().fit(members[FACTORS], members["rate"]).n_features_in_ == 99


def test_parameters_of_a_part_that_is_not_fitted_are_refused(members):
    y = members[["visits", "paid"]].set_axis(["claims", "cost"], axis=1)
    with pytest.raises(InputError, match="needs `parts: premium`"):
        Gbm(premium={"num_leaves": 2}).fit(members[FACTORS], y)
