"""A blend's weights, on simulated members whose true premium is known."""

import numpy as np
import pandas as pd
import pytest

from mlpricing import Glm, InputError, PricingEstimator
from mlpricing.evaluation.pricing.entrants import fitting_order
from mlpricing.models.base import Peer
from mlpricing.models.blend import Blend
from mlpricing.models.restricted import Restricted
from mlpricing.models.sample import sample_of

COUNT = 20_000


class Slopes(PricingEstimator):
    """The true premium has the slopes (1, 1)."""

    def __init__(self, slopes=(1, 1)):
        self.slopes = slopes

    def learn(self, sample):
        pass

    def estimate(self, codes):
        return np.exp(codes @ self.slopes / 100), 1.0


def weights(seed, members, noise, freak=0.0):
    chance = np.random.default_rng(seed)
    X = pd.DataFrame(chance.integers(0, 100, (COUNT, 2)), columns=["a", "b"])
    cost = np.exp(X.sum(axis=1) / 100) * chance.lognormal(0, noise, COUNT)
    cost[X.sum(axis=1).idxmin()] += freak * cost.sum()
    sample = sample_of(X, pd.DataFrame({"claims": 1, "cost": cost}), np.ones(COUNT), False)
    peers = {}
    for label, slopes in members.items():
        fitted = Slopes(slopes).fit_sample(sample)
        peers[label] = Peer(fitted, [(b, fitted.price(b.codes)) for _, b in sample.folds()])
    blend = Blend().fit_sample(sample, peers)
    return dict(zip(blend.labels_, blend.weights_[1], strict=True))


def test_members_that_each_know_half_of_the_truth_share_the_weight():
    found = weights(0, {"a": (2, 0), "b": (0, 2), "flat": (0, 0)}, noise=0.5)
    assert [found["a"], found["b"]] == pytest.approx([0.5, 0.5], abs=0.04)


@pytest.mark.parametrize("seed", range(3))
def test_one_huge_claim_does_not_draw_weight_from_the_true_model(seed):
    members = {"flat": (0, 0), "true": (1, 1), "a": (1.3, 0)}
    assert weights(seed, members, noise=1.5, freak=0.03)["true"] == 1


def test_a_model_is_fitted_after_those_that_it_builds_on():
    peers = {"renewal": ["blend"], "blend": ["glm", "flat"], "glm": [], "flat": []}
    assert fitting_order(peers) == ["glm", "flat", "blend", "renewal"]
    with pytest.raises(InputError, match="a and b build on each other"):
        fitting_order({"a": ["b"], "b": ["a"], "glm": []})


def test_a_wrapper_has_the_traits_that_a_plug_in_sets_by_name():
    class Threaded(Glm):
        suits_threads = True

    wrapped = Restricted(Threaded(), ["age"])
    assert (wrapped.suits_threads, wrapped.report_kind, Glm.suits_threads) == (True, "glm", False)
