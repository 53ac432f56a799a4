"""The portfolios here are simulated."""

import numpy as np
import pandas as pd
import pytest

from mlpricing.data import simulation
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import InputError


@pytest.fixture(scope="module")
def portfolio():
    return simulate_portfolio(Simulation(members=300_000, years=2, shock={2021: -0.2}, seed=1))


def z_scores(members, actual, expected, by):
    """Members are independent, so each group's deviations are summed by member first."""
    deviation = (members[actual] - expected).groupby([by, members["member"]]).sum()
    groups = deviation.groupby(level=0)
    return groups.sum() / np.sqrt(groups.var() * groups.size())


@pytest.mark.parametrize(
    ("actual", "truth"), [("claims", "true_frequency"), ("cost", "true_premium")]
)
def test_outcomes_average_to_the_truth_in_every_group(portfolio, actual, truth):
    members = portfolio.members
    expected = members["exposure"] * members[truth] * np.where(members["year"] == 2021, 0.8, 1)
    for by in (members["year"], members["region"], members["sex"], members["age"] // 15):
        assert z_scores(members, actual, expected, by).abs().max() < 3.5
    assert z_scores(members, actual, 1.03 * expected, members["year"]).abs().min() > 3.5


def test_counts_are_negative_binomial_and_severity_falls_with_them(portfolio):
    members = portfolio.members.query("year == 2020")
    mean = members["exposure"] * members["true_frequency"]
    size = (mean**2).sum() / ((members["claims"] - mean) ** 2 - mean).sum()
    assert size == pytest.approx(simulation.FRAILTY_SHAPE, rel=0.05)
    relative = members["cost"] / members["claims"] / members["true_severity"]
    assert relative[members["claims"] >= 4].mean() < 0.9 * relative[members["claims"] == 1].mean()


def test_the_truth_has_the_trend(portfolio):
    cell = portfolio.members.query("region == 'town' and sex == 'M' and age == 40")
    first, second = cell.groupby("year")["true_severity"].first()
    assert second / first == pytest.approx(1.05)


def test_claim_lines_add_up_to_the_member_rows_and_lie_within_cover(portfolio):
    claims = portfolio.claims.assign(year=portfolio.claims["date"].dt.year)
    assert claims["claim"].is_unique
    sums = claims.groupby(["member", "year"]).agg(
        lines=("cost", "size"), paid=("cost", "sum"), first=("date", "min")
    )
    rows = portfolio.members.join(sums, on=["member", "year"])
    assert (rows["lines"].fillna(0) == rows["claims"]).all()
    np.testing.assert_allclose(rows["paid"].fillna(0), rows["cost"], atol=1e-6)
    length = np.where(rows["year"] == 2020, 366, 365)
    assert not (
        (length + 1 - rows["first"].dt.day_of_year) / length > rows["exposure"] + 1e-6
    ).any()


def test_the_seed_fixes_the_portfolio_and_a_shock_changes_only_its_year():
    def members(**settings):
        return simulate_portfolio(Simulation(members=500, years=2, **settings)).members

    pd.testing.assert_frame_equal(members(), members())
    assert not members().equals(members(seed=1))
    pd.testing.assert_frame_equal(members()[:500], members(shock={2021: 0.5})[:500])


@pytest.mark.parametrize(
    "settings",
    [{"members": 0}, {"trend": float("nan")}, {"shock": {1999: 0.1}}, {"shock": {2020: -1}}],
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match=f"--{next(iter(settings))}"):
        Simulation(**settings)


def test_delays_and_diagnoses_change_nothing_else():
    plain = simulate_portfolio(Simulation(members=20_000, years=2))
    full = simulate_portfolio(Simulation(members=20_000, years=2, delay=2, diagnoses=True))
    pd.testing.assert_frame_equal(plain.claims, full.claims[plain.claims.columns])
    days = (full.claims["paid"] - full.claims["date"]).dt.days
    assert (days.min(), days.mean()) == (0, pytest.approx(60.9, rel=0.02))

    earlier = full.claims[full.claims["date"].dt.year == 2020]
    later = full.members.query("year == 2021").set_index("member")["claims"]
    lasting, passing = (
        later[earlier.loc[earlier["diagnosis"] == code, "member"].unique()].mean()
        for code in ("E11.9", "J06.9")
    )
    assert lasting > 1.3 * passing
