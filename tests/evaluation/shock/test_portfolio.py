import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.api import families

from mlpricing.data.small_cells import SmallCells
from mlpricing.data.training.cells import learn_factor
from mlpricing.data.training.rows import Rows
from mlpricing.evaluation.shock.portfolio import BASE, shocked_portfolio
from mlpricing.report.shock.years import shock_years_section


@pytest.fixture(scope="module")
def members():
    """Simulated: in 2020 the old claim 40% less, and the young 10% less."""
    random, size = np.random.default_rng(0), 6000
    table = pd.DataFrame(
        {
            "period": random.choice(["2019", "2020"], size),
            "age": random.choice(["young", "old"], size, p=[0.6, 0.4]),
            "plan": ["rare"] * 3 + ["usual"] * (size - 3),
            "raw_exposure": random.choice([0.5, 1.0], size),
        }
    )
    effect = np.where(table.age == "old", -0.4, -0.1) * (table.period == "2020")
    table["exposure"] = table.raw_exposure * (1 + effect)
    table["claims_0"] = random.poisson(table.exposure * np.where(table.age == "old", 3, 1.5))
    table.loc[:2, "claims_0"] = 2
    return table.assign(cost_0=50.0 * table.claims_0)


def found_in(members, weighted=False):
    connection = duckdb.connect()
    connection.register("members", members)
    rows = Rows(connection, "members", {"age": "age", "plan": "plan"}, ("total",), weighted)
    factors = [learn_factor(rows, name, "categorical") for name in rows.columns]
    return shocked_portfolio(rows, factors, SmallCells(5))


@pytest.mark.parametrize("fitted_on", ["2020", "all", "all, corrected"])
def test_rate_ratios_match_statsmodels(members, fitted_on):
    rows = members.query("period == '2020'") if fitted_on == "2020" else members
    exposure = rows.exposure if "corrected" in fitted_on else rows.raw_exposure
    formula = "claims_0 ~ C(age, Treatment('young')) + C(plan, Treatment('usual'))"
    peer = smf.glm(formula, rows, family=families.Poisson(), exposure=exposure).fit(scale="X2")
    table = found_in(members).rate_ratios.query("fitted_on == @fitted_on")
    assert table.factor.tolist() == [BASE, "age", "plan"]
    assert_allclose(table.rate_ratio[:2], np.exp(peer.params[:2]), rtol=1e-5)
    assert_allclose(table[["lower", "upper"]][:2], np.exp(peer.conf_int()[:2]), rtol=1e-5)
    assert table.rate_ratio.isna().tolist() == [False, False, True]


def test_the_correction_gives_back_what_would_have_been(members):
    found = found_in(members)
    old = found.rate_ratios.query("level == 'old'").set_index("fitted_on")
    assert old.upper["all"] < old.lower["all, corrected"] < 2 < old.upper["all, corrected"]
    normal = members.raw_exposure * np.where(members.age == "old", 3, 1.5)
    excess = found.excess.set_index("year")
    assert excess.excess_cost["2019"] == pytest.approx(0, abs=1e-6)
    assert excess.expected_claims["all"] == pytest.approx(normal.sum(), rel=0.02)
    assert excess.excess_cost["all"] == pytest.approx(50 * excess.excess_claims["2020"])
    assert found.counts.observed.tolist() == np.bincount(members.claims_0.clip(upper=5)).tolist()
    truth = [stats.poisson.pmf(count, normal).sum() for count in range(5)]
    assert_allclose(found.counts.expected_without_shock[:5], truth, rtol=0.04)
    assert shock_years_section(found).blocks[3].frame.factor.tolist() == [BASE, "age", "plan"]


def test_a_weight_scales_the_money_and_no_interval(members):
    plain, weighted = found_in(members), found_in(members.assign(weight=1000.0), weighted=True)
    assert_allclose(weighted.excess.cost, 1000 * plain.excess.cost)
    assert_allclose(weighted.rate_ratios.upper, plain.rate_ratios.upper, rtol=1e-5)
