"""The portfolios here are simulated."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.loading import load_prepared
from mlpricing.data.training.prepare import learn_factors
from mlpricing.scoring.factors import factor_as_json


def load(members, factors, top=None, **keys):
    data = {"member": "id", "exposure": "years", "count": "users", "factors": factors}
    data |= keys if "benefits" in keys else {"cost": "paid"} | keys
    experiment = {"name": "plan", "data": data, "split": {"fraction": 0}} | (top or {})
    settings = load_experiment(experiment, data=members)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepared = load_prepared(connect(threads=1), settings)
    found = [each for each in prepared.summary_dict()["problems"] if each["warns"]]
    assert len(found) == len(caught)
    return prepared, settings, {(each["name"], each["factor"]): each for each in found}


@pytest.fixture(scope="module")
def members():
    """Two years' costs of members whose lasting differences are large."""
    chance, size = np.random.default_rng(0), 4000
    frailty, years = chance.gamma(0.5, 2, size), chance.choice([0.5, 1], size)
    before, now = (chance.gamma(chance.poisson(3 * frailty * years), 100) for _ in range(2))
    table = {"id": range(size), "years": years, "paid": now, "last_year": before}
    return pd.DataFrame(table).assign(
        sex=chance.choice(["F", "M"], size),
        copay=(now * chance.uniform(0, 0.4, size)).round(),
        claimed=np.where(now > 0, "yes", "no"),
        high_cost=(now > 1000).astype(int),
        last_claim=np.where(now > 0, chance.uniform(0, 365, size), np.nan),
        fee=500.0,
    )


def test_outcomes_among_the_factors_are_found_and_last_years_cost_is_not(members):
    numeric = ["copay", "high_cost", "last_claim", "last_year"]
    factors = dict.fromkeys(numeric, "numeric") | dict.fromkeys(["sex", "claimed"], "categorical")
    leaks = {
        ("outcome_as_factor", name) for name in ("copay", "claimed", "high_cost", "last_claim")
    }
    assert set(load(members, factors)[2]) == leaks


def test_a_share_of_the_bill_is_found_where_everyone_has_a_cost(members):
    members = members.eval("paid = paid + 50 + id / 100").eval("copay = paid / 5")
    [(found, problem)] = load(members, {"copay": "numeric", "last_year": "numeric"})[2].items()
    assert (found, "rises with the cost" in problem["title"]) == (
        ("outcome_as_factor", "copay"),
        True,
    )


def test_a_share_of_one_benefit_is_found_and_a_thin_benefit_too(members):
    members = members.assign(rare=np.where(members["id"] < 2, 400.0, 0))
    benefits = {name: {"cost": name} for name in ("fee", "paid", "rare")}
    found = load(members, {"last_claim": "numeric"}, benefits=benefits)[2]
    assert "the cost of paid" in found["outcome_as_factor", "last_claim"]["title"]
    assert "'rare' has claims and cost on 2 of" in found["thin_benefit", None]["title"]


def test_pooling_much_exposure_is_reported(members):
    members = members.assign(years=1, area=np.where(members["id"] < 600, members["id"] // 3, -1))
    problem = load(members, {"area": "categorical"})[2]["pooled_levels", "area"]
    counts = "Of the 201 levels of area in the training rows, 200, with 15.0% of their exposure"
    assert problem["title"].startswith(counts)
    assert "data.rare_level" in problem["advice"]
    assert not load(members, {"area": "categorical"}, {"min_members": 3}, rare_level=0)[2]


def test_a_few_members_level_is_not_saved_by_name_and_their_band_is_reported(members):
    members = pd.concat([members.assign(year=year) for year in (2020, 2021, 2022)])
    members["employer"] = np.select([members["id"] < 2, members["id"] < 9], ["two", "seven"], "big")
    members["age"] = np.where(members["id"] < 2, 101, 40)
    factors = {"employer": "categorical", "age": {"bands": [0, 100]}}
    prepared, settings, found = load(members, factors, period="year", rare_level=0.01)
    assert list(found) == [("small_level", "age")]
    employer = learn_factors(prepared.training, settings, None)[0][1]
    assert "two" not in json.dumps(factor_as_json(employer))
    assert employer.encode(pd.array(["two", "seven", "big"]))[0].tolist() == [1, 1, 0]
