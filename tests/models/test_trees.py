import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

from mlpricing.data.small_cells import SmallCells
from mlpricing.errors import InputError
from mlpricing.models.cart.estimator import Cart
from mlpricing.models.cart.pruning import pruned
from mlpricing.models.cart.tree import grow
from mlpricing.models.gbm.boosting import thinned
from mlpricing.models.gbm.estimator import Gbm
from mlpricing.models.glm.estimator import Glm
from mlpricing.models.parts import FREQUENCY
from mlpricing.models.sample import Sample, sample_of
from mlpricing.models.trial import Trial

FACTORS = ["age", "region", "sex"]


def arguments(rows, factors=FACTORS):
    return (
        rows[factors],
        rows[["visits", "paid"]].set_axis(["claims", "cost"], axis=1),
        rows["years"],
    )


@pytest.fixture(scope="module")
def rows(simulated_members):
    return simulated_members(8000)


@pytest.mark.parametrize("penalty", [1e-2, 1e-3, 1e-4])
def test_pruning_cells_is_scikit_learns_pruning_of_rows(rows, penalty):
    rows = rows.assign(age=rows["age"].round(), woman=(rows["sex"] == "F") * 1)
    sample = sample_of(*arguments(rows, ["age", "woman"]), keep_rows=False)
    tree = pruned(grow(sample, FREQUENCY, 30), FREQUENCY, penalty)
    mean = FREQUENCY.mean(sample)
    # scikit-learn's impurity is half the deviance, per unit of exposure.
    theirs = DecisionTreeRegressor(
        criterion="poisson",
        min_weight_fraction_leaf=30 / rows["visits"].sum(),
        ccp_alpha=penalty * mean / 2,
    ).fit(rows[["age", "woman"]].to_numpy(), rows["visits"] / rows["years"], rows["years"])
    assert len(tree.leaves) == theirs.get_n_leaves() > 1
    np.testing.assert_allclose(tree.value[tree.leaf_of(sample.codes)], theirs.predict(sample.codes))


def test_the_rules_select_the_rows_that_get_their_value(rows):
    rows = rows.assign(age=rows["age"].mask(rows["id"] % 17 == 0))
    sample = sample_of(*arguments(rows), keep_rows=False)
    cart = Cart(frequency_penalty=2e-4).fit_sample(sample)
    tables = cart.tables(sample, [])
    with pytest.warns(UserWarning, match="missing"):
        prices = cart.predict(rows)
    rules, covered = tables["rules.csv"], 0
    for leaf in rules[rules["part"] == "frequency"].itertuples():
        query = re.sub(r"\{(.*?)\}", lambda found: repr(found[1].split(", ")), leaf.rule)
        query = re.sub(r" = (\w+)", r" == '\1'", query).replace("is given", "== age")
        chosen = rows.query(
            query.replace("or missing", "or age != age").replace("is missing", "!= age")
        )
        covered += len(chosen)
        np.testing.assert_allclose(prices.loc[chosen.index, "frequency"], leaf.value)
        assert chosen["years"].sum() == pytest.approx(leaf.exposure)
    assert covered == len(rows)
    matrix = tables["leaf_matrix.csv"].drop(columns="frequency_leaf").to_numpy().ravel()
    assert all(np.isclose(matrix, price).any() for price in prices["pure_premium"].unique())


def test_cross_validation_keeps_no_split_of_pure_noise(rows):
    noise = rows.assign(
        **{name: rows[name].sample(frac=1, random_state=1).array for name in FACTORS}
    )
    prices = Cart().fit(*arguments(noise)).predict(noise)["pure_premium"]
    assert prices.std() / prices.mean() < 0.05


def test_boosting_finds_the_interaction_that_the_glm_lacks(rows):
    errors = [
        np.abs(
            np.log(model.fit(*arguments(rows)).predict(rows)["pure_premium"] / rows["truth"])
        ).mean()
        for model in (Glm(), Gbm())
    ]
    assert errors[1] < 0.5 * errors[0]


def test_early_stopping_weighs_by_exposure(rows):
    """Slivers of cover with a claim have wild rates, and would stop an unweighted search early."""
    slivers = rows[:60].assign(years=1e-4, visits=1, paid=100.0)
    both = pd.concat([rows, slivers], ignore_index=True)
    prices = Gbm(start="flat").fit(*arguments(both)).predict(rows)["pure_premium"]
    assert np.abs(np.log(prices / rows["truth"])).mean() < 0.1


def test_leaf_sizes_count_claims_and_not_cells(rows):
    """Six cells hold thousands of claims, so a leaf of 30 claims can be a single cell."""
    prices = Gbm(start="flat", rounds=600).fit(*arguments(rows, ["region", "sex"])).predict(rows)
    sums = rows.groupby(["region", "sex"])[["visits", "years"]].transform("sum")
    np.testing.assert_allclose(prices["frequency"], sums["visits"] / sums["years"], rtol=0.01)


@pytest.mark.parametrize(("cells", "frequency"), [(100, [2, 3, 4, 6]), (100_000, [2, 6])])
def test_each_part_averages_its_own_best_trials(cells, frequency):
    starts_and_gains = {
        2: ("glm", 10, 1),
        3: ("glm", 9, 1),
        4: ("glm", 8, 1),
        5: ("glm", 7, 6),
        6: ("flat", 6, 8),
        7: ("flat", 4, 7),
    }
    trials = [
        Trial(
            leaves,
            {"num_leaves": leaves, "start": start},
            fold_notes=[{"cells": cells, "frequency": [0, -first], "severity": [0, -second]}],
        )
        for leaves, (start, first, second) in starts_and_gains.items()
    ]
    chosen = Gbm().settle(trials)
    assert [params["num_leaves"] for params in chosen["frequency"]] == frequency
    assert [params["num_leaves"] for params in chosen["severity"]] == [6, 7, 5]


def test_a_monotone_factor_never_lowers_the_premium(rows):
    ages = pd.DataFrame({"age": np.linspace(19, 79, 200), "region": "north", "sex": "F"})
    steps = [
        np.diff(Gbm(monotone=monotone).fit(*arguments(rows)).predict(ages)["pure_premium"])
        for monotone in (None, {"age": "increasing"})
    ]
    assert steps[0].min() < 0 <= steps[1].min()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"monotone": {"region": "increasing"}}, "'region' is not a numeric or banded factor"),
        ({"num_leaves": 1}, "num_leaves must be a whole number from 2"),
        ({"severity": {"leaves": 3}}, "Did you mean 'num_leaves'"),
    ],
)
def test_bad_parameters_are_named(rows, params, message):
    with pytest.raises(InputError, match=message):
        Gbm(**params).fit(*arguments(rows[:200]))


def test_a_mean_of_boosters_keeps_the_searchs_steps_and_a_lone_one_takes_finer_ones():
    def settled(*gains):
        notes = [{"cells": 100, "premium": [0, -1, -gain]} for gain in gains]
        trials = [Trial(n, {"l2": n}, fold_notes=[own]) for n, own in enumerate(notes)]
        return Gbm(parts="premium").settle(trials)["premium"]

    assert settled(9, 8) == [{"l2": n, "rounds": 8, "learning_rate": 0.1} for n in (0, 1)]
    assert settled(9, 2) == [{"l2": 0, "rounds": 24}]


def test_thinning_keeps_every_claim_and_the_expected_claims_of_any_group():
    chance = np.random.default_rng(0)
    expected = chance.gamma(2, 0.02, 200_000)
    claims = chance.poisson(expected)
    stands_for = thinned(claims, expected)
    assert (stands_for[claims > 0] == 1).all()
    assert np.count_nonzero(stands_for) < 0.15 * len(claims)
    for groups, within in ((np.arange(200_000) // 20_000, 1e-3), (np.arange(200_000) % 4, 0.04)):
        kept, whole = (np.bincount(groups, own) for own in (expected * stands_for, expected))
        np.testing.assert_allclose(kept, whole, rtol=within)
    assert (thinned(claims[:20_000], expected[:20_000]) == 1).all()


def test_a_search_on_thinned_cells_prices_held_out_ones_as_well_as_one_on_all(monkeypatch):
    chance, count = np.random.default_rng(1), 60_000
    X = pd.DataFrame(chance.integers(0, 100, (count, 3)), columns=[*"abc"])
    claims = chance.poisson(0.03 * (1 + 2 * (X["a"] > 60) * (X["b"] > 40)))
    sample = sample_of(X, pd.DataFrame({"claims": claims, "cost": claims}), np.ones(count), False)

    def gain():
        return -Gbm(start="flat").evaluate(*next(sample.folds())).notes["frequency"].min()

    thin = gain()
    monkeypatch.setattr("mlpricing.models.gbm.boosting._LEAST_THINNED", count)
    assert thin != gain()
    assert thin == pytest.approx(gain(), rel=0.05)


def test_no_leaf_sets_a_few_members_apart():
    X = pd.DataFrame({"age": [30] * 200 + [101] * 2})
    y = pd.DataFrame({"claims": [1] * 200 + [40] * 2, "cost": [100] * 200 + [900_000] * 2})
    cells = sample_of(X, y, np.ones(202), False).cells
    for members, leaves in ((1, 2), (5, 1)):
        sample = Sample(dataclasses.replace(cells, small=SmallCells(members)), "total")
        cart = Cart(severity_penalty=0).fit_sample(sample)
        assert len(cart.trees_[1].leaves) == leaves
