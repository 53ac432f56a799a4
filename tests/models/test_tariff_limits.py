import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import mlpricing
from mlpricing.errors import InputError, PricingWarning
from mlpricing.models.base import Peer
from mlpricing.models.flat import Flat
from mlpricing.models.sample import sample_of
from mlpricing.models.tariff.estimator import Tariff
from mlpricing.scoring.forms import load_form

AGES = [10, 25, 35, 50, 70]
AREAS = list("abcd")
BY_AGE = np.array([1.0, 0.6, 1.4, 1.2, 6.0])
BY_AREA = np.array([1.0, 1.6, 0.7, 1.2])


class Truth(Flat):
    """Rates that fall and rise with age, and dearer women of 25 and 35."""

    def estimate(self, codes):
        age, area, ill, sex = codes.T
        frequency = BY_AGE[np.searchsorted(AGES, np.nan_to_num(age))] * BY_AREA[area.astype(int)]
        return frequency * np.where((sex == 0) & (abs(age - 30) < 9), 1.8, 1), 100 + 300 * ill


def taught_by_truth(ages):
    X = pd.DataFrame(
        itertools.product(ages, AREAS, (0, 1), "FM"), columns=["age", "area", "ill", "sex"]
    )
    # The old are more often ill, and live in area b.
    exposure = np.random.default_rng(0).uniform(1, 2, len(X))
    exposure *= np.where(X["age"] > 40, 1 + 2 * X["ill"] + 3 * (X["area"] == "b"), 1)
    y = pd.DataFrame({"claims": np.full(len(X), 2), "cost": 100.0})
    sample = sample_of(X, y, exposure, False)
    peers = {"truth": Peer(Truth().fit_sample(sample), [])}

    def fitted(**params):
        return Tariff(teacher="truth", **{"least_gain": 1e-6} | params).fit_sample(sample, peers)

    fitted.sample = sample
    fitted.teacher = peers["truth"].estimator.price(sample.codes).premium
    return fitted


@pytest.fixture(scope="module")
def taught():
    return taught_by_truth(AGES)


def pairs(places):
    return list(itertools.permutations(places, 2))


def gap(low, high, most=0.0, kind="ineq"):
    return {"type": kind, "fun": lambda x: most - x[low] + x[high]}


AGE_RATIO = [gap(i, j, np.log(3)) for i, j in pairs(range(5))]
AGE_RISES = [gap(i, i + 1) for i in range(4)]


@pytest.mark.parametrize(
    ("params", "constraints"),
    [
        ({}, []),
        ({"max_ratio": {"age": 3}}, AGE_RATIO),
        ({"monotone": {"age": "decreasing"}}, [gap(i + 1, i) for i in range(4)]),
        (
            {"max_ratio": {"age": 3, "area": 1.5}, "monotone": {"age": "increasing"}},
            [*AGE_RATIO, *AGE_RISES, *(gap(i, j, np.log(1.5)) for i, j in pairs(range(5, 9)))],
        ),
        (
            {"fixed": {"age": {0: 0.7, 21: 1, 45: 2}}},
            [gap(at, 1, np.log(to), "eq") for at, to in ((0, 0.7), (2, 1), (3, 2), (4, 2))],
        ),
        (
            {
                "fixed": {"area": {"a": 1, "d": 1.1}},
                "max_ratio": {"area": 1.3},
                "monotone": {"area": ["a", "c", "d"]},
            },
            [
                *(gap(i, j, np.log(1.3)) for i, j in pairs(range(5, 9))),
                *(gap(8, 5, np.log(1.1), "eq"), gap(5, 7), gap(7, 8)),
            ],
        ),
    ],
)
def test_the_table_is_a_general_optimiser_s(taught, params, constraints):
    codes, exposure = taught.sample.codes, taught.sample["exposure"]
    age, area = np.searchsorted(AGES, codes[:, 0]), 5 + codes[:, 1].astype(int)
    share, target = exposure / exposure.sum(), taught.teacher / taught.teacher.mean()

    def deviance(x):
        root = np.exp((x[age] + x[area]) / 2)
        return share @ (target / root + root)

    best = minimize(deviance, np.zeros(9), constraints=constraints, method="SLSQP", tol=1e-14).x
    wanted = np.exp(best[age] + best[area])
    wanted *= exposure @ taught.teacher / (exposure @ wanted)
    tariff = taught(factors=["age", "area"], interactions=0, **params)
    np.testing.assert_allclose(tariff.price(codes).premium, wanted, rtol=2e-4)
    moved = exposure @ np.abs(wanted - taught.teacher) / 2 / (exposure @ wanted)
    assert tariff.metrics()["subsidy_share"] == pytest.approx(moved, rel=1e-3)


@pytest.mark.parametrize("ratio", [1, 3, 7, 9.9])
def test_no_two_members_break_a_limit_whatever_the_interactions(ratio, tmp_path):
    taught = taught_by_truth([*AGES, np.nan])
    assert any(len(term.groupings) == 2 for term in taught().terms_)
    taught(max_ratio={"age": ratio}, monotone={"age": "increasing"}).save(tmp_path)
    ages = [*range(10, 71), np.nan]
    codes = np.array(list(itertools.product(ages, range(4), (0, 1), (0, 1))), float)
    rates = load_form(tmp_path).price(codes).premium.reshape(len(ages), -1)
    assert (rates.max(axis=0) / rates.min(axis=0)).max() <= ratio * (1 + 1e-12)
    assert (rates[1:-1] >= rates[:-2] * (1 - 1e-12)).all()


def test_a_ratio_that_only_an_interaction_breaks_is_kept(taught):
    rates = taught(max_ratio={"sex": 1.5}).price(taught.sample.codes).premium.reshape(-1, 2)
    assert (rates.max(axis=1) / rates.min(axis=1)).max() <= 1.5


def test_limits_that_do_not_bind_change_nothing(taught):
    loose = taught(
        max_ratio={"age": 10.1, "sex": 1.9}, monotone={"ill": "increasing", "area": ["c", "b"]}
    )
    np.testing.assert_array_equal(loose.fitted_, taught().fitted_)


def test_fixed_multipliers_stand_in_the_table_as_they_were_given(taught):
    tariff = taught(factors=["age", "sex"], fixed={"sex": {"F": 1.05, "M": 0.95}})
    table = tariff.tables(taught.sample, [])["rating_table.csv"]
    assert list(table[table["table"] == "sex"]["pure_premium"]) == [1.05, 0.95]
    assert tariff.used_factors == ("age", "sex")


def test_only_a_tariff_with_limits_needs_the_third_format(taught):
    assert [taught().saved_format, taught(max_ratio={"age": 3}).saved_format] == [2, 3]
    assert "max_ratio" not in taught()._saved_params()


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"fixed": {"age": {0: 1, 50: 4}}, "max_ratio": {"age": 3}}, "fixed.age .*max_ratio.age"),
        (
            {"fixed": {"age": {0: 1, 30: 0.9}}, "monotone": {"age": "increasing"}},
            r"fixed.age .*monotone.age: \[10, 30\)",
        ),
        ({"fixed": {"sex": {"F": 1}}, "factors": ["age"]}, "fixed.sex clashes with `factors`"),
        ({"max_ratio": {"aeg": 3}}, "Did you mean 'age'"),
        ({"max_ratio": 3}, "must name each factor"),
        ({"max_ratio": {"age": 0.5}}, "at least 1"),
        ({"monotone": {"area": "increasing"}}, "have no order"),
        ({"monotone": {"age": "up"}}, "increasing, decreasing"),
        ({"fixed": {"area": {"e": 1}}}, "no training row has the level 'e'"),
        ({"fixed": {"area": {"a": -1}}}, "above 0"),
    ],
)
def test_limits_that_cannot_hold_are_refused(taught, params, cause):
    with pytest.raises(InputError, match=cause):
        Tariff(**params).check_params(taught.sample.factors)


def test_the_table_gives_the_quote_s_prices_under_a_cap(tmp_path):
    rows = pd.DataFrame({"area": [*"ab"] * 50, "claims": 1, "cost": [100.0, 200.0] * 50})
    rows.loc[:9, "cost"] = 2000.0
    data = {"claims": "claims", "cost": "cost", "cap": 500, "factors": {"area": "categorical"}}
    params = {"teacher": "glm", "fixed": {"area": {"a": 1, "b": 1.5}}}
    models = [{"estimator": "glm", "tune": False}, {"estimator": "tariff", "params": params}]
    document = {"name": "capped", "data": data, "models": models, "report": False}
    document |= {"split": {"fraction": 0}, "cv": {"folds": 2}}
    result = mlpricing.run(document, tmp_path / "out", data=rows, workers=1)
    table = pd.read_csv(result.folder / "models" / "tariff" / "rating_table.csv")
    base = table["pure_premium"][0]
    assert base == pytest.approx(rows["cost"].mean() / 1.25)
    quoted = result.model("tariff").predict(rows[:2])["pure_premium"]
    np.testing.assert_allclose(quoted, [base, 1.5 * base])


def test_fixed_bands_that_no_quote_can_reach_get_a_warning(taught):
    tariff = taught(fixed={"age": {0: 0.5, 5: 0.7, 21: 1, 70: 2, 75: 2, 80: 3}})
    with pytest.warns(PricingWarning, match="fixed.age: .* start at 0, 80, .* `bands`"):
        tariff.tables(taught.sample, [])
    taught(fixed={"age": {0: 0.7, 21: 1, 70: 2, 75: 2}}).tables(taught.sample, [])
