"""The time that a price stands for, and the controls that set it, on simulated plans."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import mlpricing
from mlpricing.evaluation.training_record import TrainingRecord
from mlpricing.premium.period import PricePeriod

YEARS = [2021, 2022, 2023]
MONTHS = pd.period_range("2022-01", "2023-12", freq="M").astype(str)
MARGIN = {"margin": {"confidence": 0.95}}


def rising(rows):
    return rows.assign(paid=rows["paid"] * 1.1 ** (rows["period"] - 2021))


def mean_premium(found, rows):
    return np.average(found.model.predict(rows)["pure_premium"], weights=rows["years"])


def test_pooled_years_are_reported_by_run_and_by_check(plan, price, document, tmp_path):
    rows = rising(plan(YEARS))
    found, costs = price(rows), rows.groupby("period")["paid"].mean()
    [said] = found.said
    assert f"2023: {costs[2023] / costs.mean():.3f}" in said
    assert "data.index" in said
    assert "data.controls: [period]" in said
    assert "pooled_periods" in found.problems
    with pytest.warns(mlpricing.PricingWarning, match="Costs differ between the periods"):
        summary = mlpricing.check(document(rows), tmp_path / "check")
    assert "pooled_periods" in [problem["name"] for problem in summary["problems"]]


def test_an_ageing_plan_is_not_taken_for_a_trend(plan, price):
    rows = plan(YEARS, 3000)
    rows = rows[(rows["age"] > 50) | (rows["id"] % 3 >= rows["period"] - 2021)]
    costs = rows.groupby("period")["paid"].mean()
    assert costs[2023] > 1.1 * costs[2021]
    assert price(rows).said == []


def test_a_trend_shows_in_cells_that_no_model_fits(plan, price):
    rows = rising(plan(YEARS, 6000, level=lambda rows: 1 + rows["id"] % 7 / 3))
    cells = rows.groupby([rows["id"] % 7, "age", "period"])[["years", "visits", "paid"]].sum()
    factors = {"id": "categorical", "age": "categorical"}
    found = price(cells.reset_index(), {"member": None, "cells": True, "factors": factors})
    assert "pooled_periods" in found.problems


def test_test_rows_are_scored_at_their_own_level_of_a_control(plan, price):
    rows = rising(plan(YEARS)).assign(set=lambda rows: np.where(rows["id"] % 7, "train", "test"))
    found = price(rows, {"controls": "period"}, split={"column": "set"})
    test, free = rows[rows["set"] == "test"], dataclasses.replace(found.model, held={})
    expected = free.predict(test)["pure_premium"].sum()
    assert found.scores["balance"] == pytest.approx(expected / test["paid"].sum())
    assert mean_premium(found, test) > 1.07 * expected / len(test)


def test_test_rows_of_a_later_period_are_scored_at_the_base_period(plan, price):
    rows = rising(plan(YEARS))
    found = price(rows, {"controls": "period"}, split={"from_period": 2023})
    costs = rows.groupby("period")["paid"].sum()
    assert found.scores["balance"] == pytest.approx(costs[2022] / costs[2023], rel=0.005)


@pytest.mark.parametrize("period", ["period", None])
def test_a_control_that_is_not_time_is_averaged_over_the_members(plan, price, period):
    rows = plan([2023], level=lambda rows: np.where(rows["channel"] == "broker", 1.6, 1))
    found = price(rows, {"controls": "channel", "period": period}, premium=MARGIN)
    prices = found.model.predict(rows)
    assert found.risk["expected_cost"] == pytest.approx(rows["paid"].sum())
    assert prices["pure_premium"].sum() == pytest.approx(rows["paid"].sum())
    assert prices["frequency"].sum() == pytest.approx(rows["visits"].sum())
    assert found.said == []


def test_without_periods_a_control_of_years_still_sets_the_base(plan, price):
    rows = rising(plan(YEARS))
    found = price(rows, {"controls": "period", "period": None}, premium=MARGIN)
    assert found.risk["exposure"] == 1500
    last = rows.query("period == 2023")["paid"].sum()
    assert found.risk["expected_cost"] == pytest.approx(last, rel=0.005)


def test_monthly_periods_stand_for_a_year_and_not_for_december(plan, price):
    rows = plan(MONTHS, 600, 1 / 12, level=lambda rows: 1 + rows["period"].str.endswith("-12"))
    found = price(rows, {"controls": "period"}, premium=MARGIN)
    year = rows[rows["period"] >= "2023"]
    assert found.period.span == tuple(MONTHS[12:])
    assert found.risk["exposure"] == pytest.approx(600)
    assert found.risk["expected_cost"] == pytest.approx(year["paid"].sum(), rel=0.01)
    later = price(rows, {"controls": "period"}, split={"from_period": "2023-01"})
    balance = rows["paid"].sum() / year["paid"].sum() - 1
    assert later.scores["balance"] == pytest.approx(balance, rel=0.01)

    month = price(rows, {"controls": "period"}, premium={"target_period": "2024-01"})
    assert (month.period.span, month.risk["exposure"]) == (("2023-12",), pytest.approx(50))


@pytest.mark.parametrize("periods", [MONTHS[12:], MONTHS[18:], MONTHS[8:], range(1, 13)])
def test_a_members_months_vary_together(plan, price, periods):
    found = price(plan(periods, 3000, 1 / 12, frailty=1.0), premium=MARGIN)
    # Compound Poisson with gamma claims of mean 100 and shape 2, and a frailty of variance 1.
    variance = sum(1500 * (rate * 15_000 + (rate * 100) ** 2) for rate in (4, 8))
    assert found.risk["exposure"] == pytest.approx(3000)
    assert found.risk["process_std_dev"] == pytest.approx(variance**0.5, rel=0.08)


@pytest.mark.parametrize("dated", [False, True])
def test_an_incomplete_last_period_is_scaled_to_a_whole_one(plan, price, dated):
    whole = plan([2021, 2022])
    rows = pd.concat([whole, plan([2023], years=31 / 365.25)])
    start = pd.to_datetime(rows["period"].astype(str))
    rows = rows.assign(
        start=start, end=start + pd.to_timedelta((rows["years"] * 365.25).round(), "D")
    )
    data = {"exposure": {"start": "start", "end": "end", "inclusive": False}} if dated else {}
    found = price(rows, data, premium=MARGIN)
    assert found.risk["exposure"] == pytest.approx(1500, rel=0.002)
    assert found.risk["margin"] == pytest.approx(
        price(whole, premium=MARGIN).risk["margin"], rel=0.1
    )
    assert found.said == []
    [said] = price(rows, data | {"controls": "period"}).said
    assert "premium.base_period" in said


def test_a_refit_beyond_the_base_period_asks_which_is_meant(plan, price):
    rows, keys = rising(plan(YEARS)), {"split": {"from_period": 2023}, "refit": True}
    [said] = price(rows, {"controls": "period"}, **keys).said
    assert "prices stand for 2022" in said
    named = price(rows, {"controls": "period"}, premium={"base_period": 2023}, **keys)
    last = rows.query("period == 2023")
    assert mean_premium(named, last) == pytest.approx(last["paid"].mean(), rel=0.005)
    assert named.said == []


def test_the_share_of_the_trend_follows_the_calendar():
    yearly = PricePeriod("2022", "2024", ("2022",), ("2021", "2022"))
    assert [yearly.progress(str(year)) for year in range(2020, 2026)] == [0, 0, 0, 0.5, 1, 1]
    monthly = PricePeriod("2022-12", "2024", tuple(MONTHS[:12]), tuple(MONTHS[:12]), 1)
    assert monthly.progress("2023-01") == pytest.approx(6.5 / 24)
    assert PricePeriod("3", "7", ("3",), ("3",)).progress("4") == 0.25
    assert PricePeriod("2020/21", "2022/23", ("2020/21",)).progress("2021/22") == 0.5
    assert PricePeriod("2022", None, ("2022",)).progress("2023") == 0


def test_the_period_is_saved_and_an_older_record_still_gives_one(plan, price, tmp_path):
    keys = {"premium": {"target_period": 2024}, "split": {"from_period": 2023}}
    found = price(plan(YEARS, 300), write=True, **keys)
    folder = tmp_path / "models" / "glm"
    assert TrainingRecord.load(folder).test_trend(1.21) == pytest.approx(1.1)
    assert TrainingRecord.load(folder).price_period(None) == found.period
    saved = json.loads((folder / "basis.json").read_text())
    del saved["period"]
    (folder / "basis.json").write_text(json.dumps(saved))
    assert TrainingRecord.load(folder).price_period("2024") == found.period


def test_a_year_of_entry_is_not_time(plan, price):
    rows = plan([2022, 2023], level=lambda rows: 1 + (rows["id"] % 5 < 2))
    rows["joined"] = np.where(rows["id"] % 5 < 2, 2020, 2010)
    found = price(rows, {"controls": "joined"})
    assert mean_premium(found, rows) == pytest.approx(rows["paid"].mean())


def test_a_season_is_averaged_over_the_year(plan, price):
    rows = plan(MONTHS, 300, 1 / 12, level=lambda rows: 1 + rows["period"].str.endswith("-12"))
    found = price(rows.assign(month=rows["period"].str[-2:]), {"controls": "month"})
    assert mean_premium(found, rows) == pytest.approx(12 * rows["paid"].mean())
    assert found.said == []


def test_cells_of_part_of_a_year_are_warned_of(plan, price):
    rows = pd.concat([plan([2021, 2022]), plan([2023], years=0.25)])
    cells = rows.groupby([rows["id"] % 9, "age", "period"])[["years", "visits", "paid"]].sum()
    data = {"member": None, "cells": True}
    [said] = price(cells.reset_index(), data, premium={}).said
    assert said.startswith("2023 has only 25% of the exposure of 2022")
    assert price(cells.reset_index(), data, premium={"exposure": 1500}).said == []
