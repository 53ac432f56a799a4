import itertools

import numpy as np
import pandas as pd
import pytest

from mlpricing.errors import InputError
from mlpricing.models.base import Peer
from mlpricing.models.cart.estimator import Cart
from mlpricing.models.flat import Flat
from mlpricing.models.glm.estimator import Glm
from mlpricing.models.sample import sample_of
from mlpricing.models.tariff.estimator import Tariff
from mlpricing.models.tariff.structure import best_groups
from mlpricing.testing.pricing import PricingContract


class TestTariff(PricingContract):
    def estimator(self):
        return Tariff()


class Truth(Flat):
    """Steps at the ages 18 and 60, two pairs of like regions, and dearer women from 25 to 39."""

    def estimate(self, codes):
        age, _, region, sex = codes.T
        frequency = np.select([np.isnan(age), age < 18, age < 60], [3.0, 0.7, 1.0], 2.0)
        frequency *= np.where((sex == 0) & (age >= 25) & (age < 40), 1.5, 1.0)
        return frequency, 100 * np.take([1.0, 1.4, 1.0, 1.4], region.astype(int))


@pytest.fixture(scope="module")
def sample():
    cells = itertools.product([*range(80), np.nan], "xy", "abcd", "FM")
    X = pd.DataFrame(cells, columns=["age", "plan", "region", "sex"])
    y = pd.DataFrame({"claims": np.ones(len(X)), "cost": 100.0})
    return sample_of(X, y, np.ones(len(X)), False)


def taught(sample, teacher, **params):
    peers = {"teacher": Peer(teacher.fit_sample(sample), [])}
    return Tariff(teacher="teacher", **params).fit_sample(sample, peers)


def test_finds_the_bands_the_merged_levels_and_the_interaction_of_a_known_tariff(sample):
    truth = Truth()
    tariff = taught(sample, truth)
    np.testing.assert_allclose(tariff.price(sample.codes), truth.price(sample.codes), rtol=2e-3)
    table = tariff.tables(sample, [])["rating_table.csv"]
    assert list(table["table"].unique()) == ["base rate", "age", "region", "sex", "age × sex"]
    region = table[table["table"] == "region"].set_index("level")["pure_premium"]
    assert region["b | d"] / region["a | c"] == pytest.approx(1.4, rel=1e-4)
    ages = set(table[table["table"] == "age"]["level"])
    assert {"[0, 18)", "[60, inf)", "(missing)"} <= ages
    assert "[25, 40)" in set(table[table["table"] == "age × sex"]["level"])


def test_keeps_within_its_limits(sample):
    tariff = taught(sample, Truth(), bands=2, interactions=0)
    assert [term.premium.shape for term in tariff.terms_] == [(3,), (2,), (2,)]


@pytest.mark.parametrize("teacher", [Flat(), Glm(), Cart()])
def test_a_teacher_that_sees_no_difference_gives_no_table(sample, teacher):
    assert taught(sample, teacher).terms_ == []


def test_bands_are_the_best_of_all_possible_ones():
    random = np.random.default_rng(0)
    weight = random.uniform(0.1, 2, (9, 2))
    total = weight * random.normal(size=(9, 2))

    def explained(groups):
        return sum(
            (total[groups == g].sum(0) ** 2 / weight[groups == g].sum(0)).sum() for g in set(groups)
        )

    every = [
        np.searchsorted(cuts, range(9), "right") for cuts in itertools.combinations(range(1, 9), 3)
    ]
    assert best_groups(total, weight, True, 4, 0.0).tolist() == max(every, key=explained).tolist()


def test_an_unknown_teacher_is_named(sample):
    peers = {"gbm": Peer(Flat().fit_sample(sample), [])}
    with pytest.raises(InputError, match="Did you mean 'gbm'"):
        Tariff(teacher="gmb").fit_sample(sample, peers)
