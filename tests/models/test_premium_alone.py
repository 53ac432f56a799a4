"""Trees, blends and tariffs of the premium alone, and the pruning options. Data is simulated."""

import numpy as np
import pytest
from sklearn.base import clone

from mlpricing import Cart, Flat, Gbm, Glm, InputError, Tariff
from mlpricing.models.base import Peer
from mlpricing.models.blend import Blend
from mlpricing.models.cart.pruning import PENALTIES, chosen_penalty
from mlpricing.models.sample import sample_of
from mlpricing.models.trial import Trial
from mlpricing.scoring.forms import load_form

FACTORS = ["age", "region", "sex"]


@pytest.fixture(scope="module")
def rows(simulated_members):
    return simulated_members(5000).rename(columns={"visits": "claims", "paid": "cost"})


@pytest.fixture(scope="module")
def sample(rows):
    return sample_of(rows[FACTORS], rows[["claims", "cost"]], rows["years"], False)


def error(estimator, rows):
    return np.abs(np.log(estimator.predict(rows)["pure_premium"] / rows["truth"])).mean()


def peer(estimator, sample):
    folds = [(b, clone(estimator).fit_sample(a).price(b.codes)) for a, b in sample.folds()]
    return Peer(estimator.fit_sample(sample), folds)


@pytest.mark.parametrize(
    "estimator",
    [
        Gbm(parts="premium"),
        Gbm(parts="premium", start="flat"),
        Gbm(parts="premium", monotone={"age": "increasing"}, rounds=60),
        Cart(parts="premium"),
    ],
)
def test_the_premium_alone_nears_the_truth_and_saves(estimator, rows, sample, tmp_path):
    assert estimator.premium_only
    fitted = clone(estimator).fit_sample(sample)
    prices = fitted.predict(rows)
    assert error(fitted, rows) < (0.75 if getattr(estimator, "monotone", 0) else 0.4) * error(
        Flat().fit_sample(sample), rows
    )
    assert prices[["frequency", "severity"]].isna().all(axis=None)
    assert prices["pure_premium"] @ rows["years"] == pytest.approx(rows["cost"].sum())
    fitted.save(tmp_path)
    form = load_form(tmp_path)
    assert form.premium_only
    np.testing.assert_allclose(form.price(sample.codes), fitted.fitted_, rtol=1e-9)
    parts = form.contributions(sample.codes[:50])
    np.testing.assert_allclose(np.exp(parts.sum(axis=1)), np.multiply(*fitted.fitted_)[:50])


@pytest.mark.parametrize("estimator", [Glm(), Cart(), Gbm(rounds=30)])
def test_the_unit_of_money_only_scales_the_premium(estimator, rows):
    rate = rows["cost"] / rows["years"]
    one, other = (
        clone(estimator).fit(rows[FACTORS], rate * unit, sample_weight=rows["years"])
        for unit in (1, 1024)
    )
    assert one.premium_only
    # The folds of rows without a member follow their contents, and so may the pruning.
    gaps = np.abs(np.log(other.predict(rows[FACTORS]) / one.predict(rows[FACTORS]) / 1024))
    assert gaps.mean() < (0.08 if isinstance(estimator, Cart) else 1e-4)


@pytest.mark.parametrize("estimator", [Gbm(parts="premium"), Cart(parts="premium")])
def test_a_search_of_the_premium_alone_settles_on_that_part(estimator, rows, sample):
    notes = [clone(estimator).evaluate(*fold).notes for fold in sample.folds()]
    settled = estimator.settle([Trial(0, {}, value=1.0, fold_notes=notes)])
    assert [name.split("_")[0] for name in settled] == ["premium"]
    assert error(clone(estimator).set_params(**settled).fit_sample(sample), rows) < 0.2


def test_parameters_of_a_part_that_is_not_fitted_are_refused(sample):
    with pytest.raises(InputError, match=r"params\.premium"):
        Gbm(parts="premium", frequency={"l2": 1}).fit_sample(sample)
    with pytest.raises(InputError, match="premium_penalty"):
        Cart(parts="premium", severity_penalty=0).fit_sample(sample)


def test_a_model_of_the_premium_alone_has_no_say_in_a_blends_frequency(sample, rows):
    crossed = Glm(parts="premium", interactions=[["age", "sex"]], knots=12)
    peers = {"flat": Flat(), "glm": Glm(), "crossed": crossed}
    peers = {label: peer(estimator, sample) for label, estimator in peers.items()}
    blend = Blend().fit_sample(sample, peers)
    weights = blend.tables(sample, [])["weights.csv"].set_index("model")
    assert weights.loc["crossed", "frequency"] == 0
    assert weights.loc["crossed", "premium"] > 0.8
    assert not blend.premium_only
    np.testing.assert_allclose(blend.fitted_[0], peers["glm"].estimator.fitted_[0], rtol=0.05)

    del peers["glm"]
    blend = Blend().fit_sample(sample, peers)
    assert blend.premium_only
    assert error(blend, rows) < 1.1 * error(crossed, rows)


def test_a_tariff_makes_up_no_frequency_that_its_teacher_lacks(sample, rows, tmp_path):
    teacher = Peer(Glm(parts="premium").fit_sample(sample), [])
    tariff = Tariff(teacher="glm").fit_sample(sample, {"glm": teacher})
    assert tariff.tables(sample, [])["rating_table.csv"]["frequency"].isna().all()
    assert error(tariff, rows) < 1.1 * error(teacher.estimator, rows)
    tariff.save(tmp_path)
    assert load_form(tmp_path).premium_only


@pytest.mark.parametrize("most", [1, 2, 3, 6])
def test_a_tree_is_pruned_to_a_number_of_leaves(sample, most):
    cart = Cart(max_leaves=most).fit_sample(sample)
    assert most - 1 <= len(cart.trees_[0].leaves) <= most
    assert len(cart.trees_[1].leaves) == min(most, 2)
    curve = cart.tables(sample, [])["pruning.csv"]
    assert curve["leaves"].max() <= most
    assert curve.groupby("part")["chosen"].any().all()


def test_the_one_standard_error_rule_takes_the_smallest_tree_that_the_best_does_not_beat(sample):
    paths = np.full((4, len(PENALTIES)), 9.0)
    # Gaps to the best of 1 ± 0.58 at the second penalty, and of 0.5 ± 0.87 at the third.
    paths[:, 1], paths[:, 2], paths[:, 3] = [2, 0, 2, 0], [2, -1, 2, -1], 0
    assert chosen_penalty(list(paths), "best") == PENALTIES[3]
    assert chosen_penalty(list(paths), "one_standard_error") == PENALTIES[2]
    best, small = (Cart(prune=rule).fit_sample(sample) for rule in ("best", "one_standard_error"))
    assert 2 < len(small.trees_[0].leaves) < len(best.trees_[0].leaves)


def test_the_nodes_add_up_to_their_parents_and_end_in_the_rules(sample):
    tables = Cart().fit_sample(sample).tables(sample, [])
    nodes = tables["nodes.csv"].query("part == 'frequency'").set_index("node")
    below = nodes.groupby("parent")["exposure_share"].sum().drop(0)
    np.testing.assert_allclose(below, nodes.loc[below.index, "exposure_share"])
    leaves, rules = nodes[nodes["leaf"] != ""], tables["rules.csv"].query("part == 'frequency'")
    assert leaves[["leaf", "value"]].values.tolist() == rules[["leaf", "value"]].values.tolist()
