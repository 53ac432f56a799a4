"""The yearly trend, against simulated books whose trend is known."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress, norm, t

from mlpricing.errors import InputError
from mlpricing.premium.period import PricePeriod
from mlpricing.premium.trend import YearLevels

YEARS = list(range(2019, 2025))
ESTIMATE = {"trend": "estimate", "margin": {"confidence": 0.95}}


def rising(rows, rate=0.07):
    return rows.assign(paid=rows["paid"] * (1 + rate) ** (rows["period"] - 2024))


def projected(found):
    return found.model.predict(pd.DataFrame({"age": [30]}))["projected_premium"].iloc[0]


def test_a_stated_rate_runs_from_middle_to_middle(plan, price):
    found = price(plan([2023], 300), premium={"trend": 0.07, "target_period": 2025})
    assert found.assumptions.projection == pytest.approx(1.07**2)
    assert (found.risk["trend"], found.risk["trend_std_dev"], found.said) == (0.07, 0, [])

    months = [str(month) for month in pd.period_range("2022-07", "2023-06", freq="M")]
    stated = {"trend": {"rate": 0.07, "std_error": 0.02}, "target_period": 2024}
    found = price(plan(months, 300, years=1 / 12), premium=stated)
    assert found.assumptions.projection == pytest.approx(1.07**1.5)
    assert found.risk["trend_std_dev"] == pytest.approx(0.03 * found.risk["expected_cost"])


@pytest.mark.parametrize(
    "data", [{}, {"controls": "period"}, {"index": {at: 1.03**at for at in YEARS}}]
)
def test_an_estimate_prices_the_target_however_the_level_is_set(plan, price, data):
    found = price(rising(plan(YEARS, 4000)), data, premium=ESTIMATE | {"target_period": 2026})
    assert found.risk["trend"] == pytest.approx(0.07, abs=0.006)
    assert projected(found) == pytest.approx(400 * 1.07**2, rel=0.04)
    assert found.said == []


def test_a_stated_rate_starts_from_the_base_periods_level(plan, price):
    rows = plan(YEARS, 3000)
    found = price(rising(rows), premium={"trend": 0.05})
    assert projected(found) == pytest.approx(400 * 1.05, rel=0.04)
    assert found.said == []
    assert price(rows, premium={"trend": 0.05}).assumptions.projection == pytest.approx(1.05)


def test_a_small_book_that_bears_out_the_stated_rate_starts_from_the_base(plan, price):
    rows = plan([2022], 150)
    rows = rising(pd.concat([rows.assign(period=year) for year in (2022, 2023, 2024)]), 0.08)
    found = price(rows, premium={"trend": 0.08})
    last = rows.query("period == 2024 and age == 30")
    assert projected(found) == pytest.approx(1.08 * last["paid"].mean(), rel=0.002)


def test_neither_a_change_of_mix_nor_a_shock_is_trend(plan, price):
    rows = plan(YEARS, 6000, level=lambda rows: np.where(rows["period"] == 2024, 0.7, 1))
    leaving = (rows["age"] < 50) & (rows["id"] % 7 < rows["period"] - 2019)
    found = price(rows[~leaving], premium=ESTIMATE, shock={"effects": {2024: -0.3}})
    assert found.risk["trend"] == pytest.approx(0, abs=0.006)


def test_every_model_starts_from_the_base_periods_cost_whatever_it_knows_of_the_mix(plan, price):
    rows = plan(YEARS, 3000)
    rows = rows[(rows["age"] > 50) | (rows["id"] % 7 >= rows["period"] - 2019)]
    found = price(rows, premium=ESTIMATE)
    flat = found.fitted.result("flat").with_loadings.risk
    assert flat.expected_cost == pytest.approx(found.risk["expected_cost"])
    assert flat.expected_cost == pytest.approx(rows.query("period == 2024")["paid"].sum(), 0.03)


def test_a_season_is_no_trend_in_part_of_a_year(plan, price):
    months = pd.period_range("2021-10", "2024-06", freq="M")
    level = {str(at): (1.5 if at.month < 4 else 1) * 1.1 ** (n / 12) for n, at in enumerate(months)}
    rows = plan(list(level), 4000, years=1 / 12, level=lambda rows: rows["period"].map(level))
    assert price(rows, premium=ESTIMATE).risk["trend"] == pytest.approx(0.1, abs=0.02)


def test_without_chance_the_error_is_the_textbook_prediction_interval():
    times = np.arange(-5.0, 1)
    logs = np.array([0.01, 0.05, 0.16, 0.19, 0.31, 0.33])
    levels = YearLevels(times, logs, np.zeros((6, 6)), np.full(6, 1 / 6))
    line = linregress(times, logs)
    spread = np.hypot.reduce(logs - line.intercept - line.slope * times) / 2
    reach = t.ppf(0.95, 4) * spread * np.sqrt(1 + 1 / 6 + 4.5**2 / 17.5)
    error = levels.error(2, levels.line_weights(2), levels.sizes, 0.95, None)
    assert levels.slope == pytest.approx(line.slope)
    assert norm.ppf(0.95) * error == pytest.approx(reach)


def test_a_run_has_the_margin_that_the_coverage_study_measures(price, root):
    study = runpy.run_path(str(root / "benchmarks" / "trend.py"))
    member, costs = (own[:6] for own in study["simulate"](2000, np.random.default_rng(0)))
    costs = costs * np.array([1, 1.14, 1.1, 1.3, 1.28, 1.45])[:, None]
    columns = {"id": member.ravel(), "period": np.repeat(YEARS, 2000), "paid": costs.ravel()}
    rows = pd.DataFrame(columns).assign(age=30, years=1, visits=1)
    found = price(rows, {"claims": None}, premium=ESTIMATE, write=True)
    alone, levels = study["forecast"](member, costs)
    error = study["trend_error"](levels)
    assert found.risk["expected_cost"] == pytest.approx(alone.expected)
    assert found.risk["trend_std_dev"] == pytest.approx(error * alone.expected, rel=1e-3)
    variance = alone.total_cost().std_dev ** 2 + (error * alone.expected) ** 2
    assert found.risk["std_dev"] == pytest.approx(variance**0.5, rel=0.01)
    assert "Trend" in [chapter.title for chapter in found.findings.page().sections]


def test_a_year_on_the_way_takes_its_share_from_the_fitted_years_middle():
    fitted = ("2022", "2023", "2024")
    period = PricePeriod("2024", "2026", ("2024",), fitted, trend_lag=12)
    assert period.progress("2025") == pytest.approx(2 / 3)
    assert PricePeriod("2024", None, ("2024",), fitted, trend_lag=0).progress("2025") == 1


def test_an_index_that_reaches_the_target_projects_to_it(plan, price):
    index = {"index": {2023: 100, 2024: 108, 2026: 135}}
    found = price(plan([2023, 2024], 300), index, premium={"target_period": 2026})
    assert found.assumptions.projection == pytest.approx(135 / 108)
    premium = {"target_period": 2026, "severity_factors": {"drugs": 0.01}}
    said = price(plan([2023, 2024], 300), index, premium=premium).said
    assert any("rises by 25.0%" in each for each in said)


def test_a_target_that_nothing_projects_to_is_doubted_unless_the_years_are_level(plan, price):
    rows = plan(YEARS[3:], 3000)
    premium = {"target_period": 2026}
    assert price(rows, premium=premium).said == []
    [said] = price(rising(rows), {"controls": "period"}, premium=premium).said
    assert "projects 2024 to 2026, but costs have moved by +" in said
    [said] = price(rows.query("period == 2024"), premium=premium).said
    assert "premium.trend" in said


@pytest.mark.parametrize(
    ("premium", "message"),
    [
        ({"trend": "estimate"}, r"needs 3 periods.*gives 2 \(2023, 2024\)"),
        ({"trend": 7}, "0.07 for 7%"),
        ({"trend": "guess"}, "`estimate`"),
        ({"trend": 0.05, "severity_factors": {"trend": 0.1}}, "count twice"),
    ],
)
def test_a_trend_that_cannot_be_had_is_refused(plan, price, premium, message):
    with pytest.raises(InputError, match=message):
        price(plan([2023, 2024], 50), premium=premium)
