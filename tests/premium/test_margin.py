"""The margin with weights, with cells for rows, and with errors that all members share."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mlpricing
from mlpricing.premium.margin.outlook import CostOutlook, ResidualSums
from mlpricing.report.shock.correction import Correction

MARGIN = {"margin": {"confidence": 0.95}}
CELLS = {"member": None, "cells": True, "factors": {"age": "categorical", "area": "categorical"}}


def with_interaction(plan, periods):
    """No multiplicative model fits these 14 cells."""
    rows = plan(periods, 7000, level=lambda rows: 1 + (rows["id"] % 14 % 3) / 3)
    rows["area"] = rows["id"] % 7
    cells = rows.groupby(["age", "area", "period"])[["years", "visits", "paid"]].sum()
    return rows, cells.reset_index()


def test_cells_that_repeat_give_about_the_margin_of_their_members(plan, price):
    rows, cells = with_interaction(plan, [2020, 2021, 2022, 2023])
    of_members = price(rows, {"factors": CELLS["factors"]}, premium=MARGIN)
    found = price(cells, CELLS, premium=MARGIN)
    assert found.risk["margin"] == pytest.approx(of_members.risk["margin"], rel=0.35)
    assert found.said == []


def test_cells_of_one_period_say_how_small_the_margin_could_be(plan, price):
    rows, cells = with_interaction(plan, [2023])
    [said] = price(cells, CELLS, premium=MARGIN).said
    least = norm.ppf(0.95) * np.sqrt(2 / rows["visits"].sum())
    assert f"would need {least:.1%}" in said
    assert "premium.margin" in said


def test_a_weight_scales_the_totals_and_adds_no_information(plan, price):
    rows = plan([2022, 2023])
    plain = price(rows, premium=MARGIN).risk
    weighted = price(rows.assign(w=100), {"weight": "w"}, premium=MARGIN).risk
    ratios = {
        "exposure": 100,
        "expected_cost": 100,
        "estimation_std_dev": 100,
        "process_std_dev": 10,
    }
    for name, ratio in ratios.items():
        assert weighted[name] == pytest.approx(ratio * plain[name], rel=1e-5), name


def test_unequal_weights_leave_the_effective_number_of_members(plan, price):
    rows = plan([2023], 4000).assign(w=lambda rows: np.where(rows["id"] % 7 < 2, 10, 1))
    risk = price(rows, {"weight": "w"}, premium=MARGIN).risk
    sums = rows.assign(paid=rows["paid"] * rows["w"]).groupby("age")[["paid", "w"]].transform("sum")
    deviations = rows["paid"] - sums["paid"] / sums["w"]
    assert risk["expected_cost"] == pytest.approx(rows["paid"] @ rows["w"])
    assert risk["estimation_std_dev"] == pytest.approx(
        np.hypot.reduce(deviations * rows["w"]), 0.01
    )


def test_an_error_of_the_level_stays_however_large_the_portfolio():
    outturn = CostOutlook(ResidualSums(9e6, 0, 16e6, 0, 0), 1e5, 1, 1, 1, level_error=0.12)
    assert outturn.total_cost().std_dev == pytest.approx(13_000)
    large = outturn.grown(1e9, with_history=True)
    assert large.margin(0.95) == pytest.approx(norm.ppf(0.95) * 0.12)


def test_a_shocks_error_counts_by_its_periods_share_of_the_cost():
    noise = np.random.default_rng(0).normal(size=20_000)
    draws = {"2020": 0.8 * (1 + 0.04 * noise) - 1, "2021": 1.1 * (1 + 0.02 * noise) - 1}
    correction = Correction(pd.DataFrame(), [], draws=draws)
    error = correction.level_error({"2019": 50, "2020": 25, "2021": 25})
    assert error == pytest.approx(0.25 * 0.04 + 0.25 * 0.02, rel=0.02)
    assert correction.level_error({"2019": 50}) == 0


def test_a_cells_interval_is_that_of_its_members_mean(plan, price, tmp_path):
    rows = plan([2023], 4000).assign(visits=lambda rows: rows["visits"].clip(1))
    rows["paid"] = rows["age"] * np.random.default_rng(0).gamma(4, 2.5, len(rows))
    (tmp_path / "tariff.csv").write_text("age,premium\n0-49,300\n50+,500\n")
    found = price(rows, premium={"current": {"path": str(tmp_path / "tariff.csv")}})
    table = found.tables["comparison.csv"]
    width = table["expected_cost_upper"] - table["expected_cost_lower"]
    # Next year's mean and this year's estimate each have the variance of a mean of 2,000.
    errors = rows.groupby("age")["paid"].std() * np.sqrt(2 / 2000)
    np.testing.assert_allclose(width, 2 * 1.96 * errors, rtol=0.03)


def test_the_error_of_unpaid_claims_enters_the_margin(plan, price):
    rows, random = plan([2022, 2023]), np.random.default_rng(0)
    lines = rows.loc[rows.index.repeat(rows["visits"]), ["id", "period"]].reset_index(drop=True)
    day = pd.to_datetime(lines["period"].astype(str))
    day += pd.to_timedelta(random.integers(365, size=len(lines)), "D")
    settled = day + pd.to_timedelta(random.geometric(1 / 60, len(lines)), "D")
    lines = lines.assign(day=day, settled=settled, amount=random.gamma(2, 50, len(lines)).round(2))
    file = {"path": lines[settled < "2024"], "cost": "amount", "date": "day", "paid": "settled"}
    data = {"claims": None, "cost": None, "claims_file": file, "controls": "period"}
    risk = price(rows, data, premium=MARGIN).risk
    unpaid = lines[settled >= "2024"]["amount"]
    # At least the chance in the unpaid claims themselves, and not several times that.
    assert 0.7 < risk["completion_std_dev"] / np.hypot.reduce(unpaid.to_numpy()) < 3
    ultimate = lines.query("period == 2023")["amount"].sum()
    assert risk["expected_cost"] == pytest.approx(ultimate, abs=3 * risk["completion_std_dev"])


def test_cells_that_vary_alike_whatever_their_size(price, tmp_path):
    cells = pd.DataFrame({"area": range(40), "years": np.geomspace(1e3, 1e6, 40), "age": 30})
    cells = cells.merge(pd.DataFrame({"period": range(2014, 2024)}), how="cross")
    noise = np.random.default_rng(0).lognormal(0, 0.05, len(cells))
    cells = cells.assign(visits=(4 * cells["years"]).round(), paid=400 * cells["years"] * noise)
    cells[:400:10].assign(premium=400)[["area", "premium"]].to_csv(tmp_path / "t.csv", index=False)
    premium = {"current": {"path": str(tmp_path / "t.csv")}}
    found = price(cells, CELLS | {"rare_level": 0}, premium=premium)
    truth = 0.05 * np.hypot.reduce(400 * cells["years"].unique())
    assert found.risk["process_std_dev"] == pytest.approx(truth, rel=0.25)
    table = found.tables["comparison.csv"]
    width = (table["expected_cost_upper"] - table["expected_cost_lower"]) / table["expected_cost"]
    np.testing.assert_allclose(width, 2 * 1.96 * 0.05 * np.sqrt(1.1), rtol=0.3)


def test_a_cells_cost_is_at_its_own_mix_of_the_controls(plan, price, tmp_path):
    def chronic(rows):
        return rows["id"] // 2 % 10 < np.where(rows["age"] < 50, 1, 6)

    rows = plan([2023], 4000, level=lambda rows: 1 + 2 * chronic(rows))
    (tmp_path / "tariff.csv").write_text("age,premium\n0-49,600\n50+,1500\n")
    premium = {"current": {"path": str(tmp_path / "tariff.csv")}}
    found = price(rows.assign(ill=chronic(rows)), {"controls": "ill"}, premium=premium)
    table = found.tables["comparison.csv"]
    np.testing.assert_allclose(table["expected_cost"], rows.groupby("age")["paid"].mean(), 0.01)
    assert table["expected_cost"] @ table["exposure"] == pytest.approx(found.risk["expected_cost"])


def test_renewals_are_priced_from_the_years_that_have_a_history(plan, price):
    """One year of the same members sets their level, and errs as much as the next year will."""
    risk = price(plan([2022, 2023], frailty=1e6), {"history": True}, premium=MARGIN).risk
    assert risk["estimation_std_dev"] == pytest.approx(risk["process_std_dev"], rel=0.1)


def test_dates_of_cover_do_not_show_a_model_the_year_after_a_leap_year(plan, price, document):
    rows = plan([2020, 2021, 2022])
    rows["start"] = rows["period"].astype(str) + "-01-01"
    rows["end"] = rows["period"].astype(str) + "-12-31"
    data = {"history": True, "exposure": {"start": "start", "end": "end", "inclusive": True}}
    model = price(rows, data).model
    quoted = mlpricing.quote(model, rows[rows["period"] > 2020], history=document(rows, data))
    assert set(quoted["prior_exposure"]) == {1.0}
