import numpy as np
import pytest

from mlpricing.models.blend import Blend
from mlpricing.models.cart.estimator import Cart
from mlpricing.models.flat import Flat
from mlpricing.models.gbm.estimator import Gbm
from mlpricing.models.glm.estimator import Glm
from mlpricing.testing.pricing import PricingContract


class TestFlat(PricingContract):
    def estimator(self):
        return Flat()


class TestGlm(PricingContract):
    def estimator(self):
        return Glm()


class TestTextbookGlm(PricingContract):
    def estimator(self):
        return Glm(alpha=0)


class TestNegativeBinomialGlm(PricingContract):
    def estimator(self):
        return Glm(count="negative_binomial")


class TestCart(PricingContract):
    def estimator(self):
        return Cart()


class TestGbm(PricingContract):
    def estimator(self):
        return Gbm()


class TestAveragedGbm(PricingContract):
    def estimator(self):
        return Gbm(rounds=40, frequency=[{"start": "glm"}, {"start": "flat", "extra_trees": True}])


class TestBlend(PricingContract):
    def estimator(self):
        return Blend()


def test_the_contract_catches_an_estimator_that_ignores_exposure():
    class PerRow(Flat):
        def learn(self, sample):
            region = sample.codes[:, 1].astype(int)
            self.rates_ = np.bincount(region, sample["claims"]) / np.bincount(
                region, sample["rows"]
            )

        def estimate(self, codes):
            return self.rates_[codes[:, 1].astype(int)], 1.0

    class Contract(PricingContract):
        def estimator(self):
            return PerRow()

    with pytest.raises(AssertionError):
        Contract().test_frequency_is_per_unit_of_exposure()
