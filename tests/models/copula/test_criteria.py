import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import logit

from mlpricing.models.copula import criteria
from mlpricing.models.copula.dependence import Dependence
from mlpricing.models.copula.families import FAMILIES

THETAS = {"gaussian": -0.5, "t": 0.4, "clayton": 1.5, "gumbel": 1.7, "frank": 4.0, "joe": 2.0}


def opening(family, rotation=0):
    return Dependence(FAMILIES[family](FAMILIES[family].link(0.0), 4.0), rotation)


def ranked(known, family, size, seed=0, rotation=0):
    random = np.random.default_rng(seed)
    pairs = known.pairs(family, THETAS[family], rotation, size, random)
    return criteria.rank(np.array(pairs), random)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("sample", ["frank56", "gumbel300"])
def test_criteria_match_r(shared, sample, family):
    points = pd.read_csv(shared / "reference/copula_samples.csv").set_index("sample").loc[sample]
    table = pd.read_csv(shared / "reference/copula_criteria.csv", index_col=["sample", "family"])
    reference, random = table.loc[sample, family], np.random.default_rng(0)
    ranks = criteria.rank(points.to_numpy().T, random)
    fitted = criteria.pseudo_fit(ranks, opening(family))
    found = criteria.copula_criteria(ranks, opening(family), 0)
    assert fitted.family.theta == pytest.approx(reference.theta, rel=1e-4)
    for name in ("rsce", "xvcic", "rn"):
        assert getattr(found, name) == pytest.approx(reference[name], rel=1e-4), name
    pvalue = reference.rn_pvalue
    error = np.sqrt(2 * (pvalue * (1 - pvalue) + 1e-4) / 10_000)
    assert criteria.rn_test(ranks, fitted, 10_000, random)[1] == pytest.approx(
        pvalue, abs=3.5 * error
    )


def test_rsce_and_xvcic_match_their_definitions_spelled_out(known):
    ranks = ranked(known, "clayton", 40, rotation=90)
    fitted = criteria.pseudo_fit(ranks, opening("clayton", 90))
    total = 0.0
    for row in range(40):
        others = np.delete(ranks, row, axis=1)
        points = logit((others.argsort().argsort() + 1) / 40)
        loss = lambda theta, points=points: -fitted.at(theta).log_density(*points).sum()  # noqa: E731
        theta = optimize.minimize_scalar(loss, bounds=(0.01, 20), options={"xatol": 1e-9}).x
        place = ((others <= ranks[:, [row]]).sum(axis=1) + 0.5) / 40
        total += fitted.at(theta).log_density(*logit(place))
    assert criteria.exact_xvcic(ranks, fitted) == pytest.approx(total, abs=1e-5)
    empirical = (ranks[:, None, :] <= ranks[:, :, None]).all(axis=0).mean(axis=1)
    gaps = empirical - fitted.cdf(*(ranks / 41))
    assert criteria.rsce(ranks, fitted) == pytest.approx(np.sqrt(np.sum(gaps**2)))


@pytest.mark.parametrize("family", FAMILIES)
def test_approximate_xvcic_is_close_where_it_takes_over(known, family):
    ranks = ranked(known, "gumbel", criteria.EXACT_XVCIC_ROWS + 1)
    fitted = criteria.pseudo_fit(ranks, opening(family))
    exact = criteria.exact_xvcic(ranks, fitted)
    assert criteria.approximate_xvcic(ranks, fitted) == pytest.approx(exact, abs=0.1)


def test_a_family_that_leans_the_wrong_way_scores_as_independence(known):
    found = criteria.copula_criteria(ranked(known, "gaussian", 200), opening("gumbel"), 0)
    assert found.xvcic == pytest.approx(0, abs=0.01)
    assert found.rn_pvalue < 0.05


def test_rn_test_keeps_the_true_family_and_rejects_a_false_one(known):
    def rejections(family):
        samples = [ranked(known, "gumbel", 150, seed) for seed in range(30)]
        fits = [(ranks, criteria.pseudo_fit(ranks, opening(family))) for ranks in samples]
        random = np.random.default_rng(0)
        return sum(criteria.rn_test(*fit, 300, random)[1] < 0.05 for fit in fits)

    assert rejections("gumbel") <= 4
    assert rejections("clayton") >= 24


def test_ties_are_broken_at_random_from_the_seed():
    first, again, other = (
        criteria.rank(np.zeros((2, 50)), np.random.default_rng(seed)) for seed in (0, 0, 1)
    )
    assert sorted(first[0]) == list(range(1, 51))
    assert (first == again).all()
    assert (first != other).any()
    assert (first[0] != first[1]).any()
