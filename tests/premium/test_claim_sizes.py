"""Cost sharing, against the deductible applied to each real claim in pandas."""

import numpy as np
import pandas as pd
import pytest

FILE = {"cost": "amount", "date": "day"}


def lines_of(rows, mean, seed=0):
    lines = rows.loc[rows.index.repeat(rows["visits"])].reset_index(drop=True)
    amount = np.random.default_rng(seed).gamma(2.0, mean(lines) / 2, len(lines)).round(2)
    day = pd.to_datetime(lines["period"].astype(str)) + pd.to_timedelta(lines.index % 365, "D")
    return lines.assign(amount=amount + 0.01, day=day)


def run(price, rows, lines, deductible, data=None, **file):
    source = {"claims": None, "cost": None, "claims_file": FILE | {"path": lines} | file}
    return price(rows, source | (data or {}), premium={"cost_sharing": {"deductible": deductible}})


def above(lines, deductible):
    return (lines["amount"] - deductible).clip(0)


def charged(found, rows):
    return found.model.predict(rows)["commercial_premium"]


def test_with_a_control_the_deductible_meets_the_base_periods_claims(plan, price):
    rows = plan([2021, 2022, 2023], 600)
    lines = lines_of(rows, lambda lines: 60 * 1.15 ** (lines["period"] - 2021))
    found = run(price, rows, lines, 60, {"controls": "period"})
    paid = above(lines.query("period == 2023"), 60).sum()
    assert charged(found, rows.query("period == 2023")).sum() == pytest.approx(paid, rel=0.005)
    assert found.said == []


def test_a_claim_that_is_reversed_and_paid_again_meets_the_deductible_once(plan, price):
    rows = plan([2023], 600)
    real = lines_of(rows, lambda lines: np.where(lines.index % 10, 50, 2000))
    again = real[real.index % 20 == 0]
    lines = pd.concat([real, again.assign(amount=-again["amount"]), again])
    found = run(price, rows, lines, 200)
    assert charged(found, rows).sum() == pytest.approx(above(real, 200).sum())


def test_a_part_refund_lowers_the_claim_before_the_deductible(plan, price):
    rows = plan([2023], 400).assign(visits=1)
    billed = lines_of(rows, lambda lines: 300)
    refunds = billed.assign(amount=-(billed["amount"] / 4).round(2))
    real = billed.assign(amount=billed["amount"] + refunds["amount"])
    found = run(price, rows, pd.concat([billed, refunds]), 200)
    assert charged(found, rows).sum() == pytest.approx(above(real, 200).sum())


def test_each_benefit_has_its_own_share_and_without_benefits_it_warns(plan, price):
    rows = plan([2023], 2000)

    def is_stay(lines):
        return lines.index % np.where(lines["age"] < 50, 50, 5) == 0

    lines = lines_of(rows, lambda lines: np.where(is_stay(lines), 1000, 40))
    lines["kind"] = np.where(is_stay(lines), "stay", "visit")
    found, paid = run(price, rows, lines, 100, benefit="kind"), above(lines, 100)
    by_age = charged(found, rows).groupby(rows["age"]).sum()
    np.testing.assert_allclose(by_age, paid.groupby(lines["age"]).sum(), rtol=0.03)
    assert found.said == []

    pooled = run(price, rows, lines, 100)
    young = paid[lines["age"] < 50].sum() / charged(pooled, rows.query("age < 50")).sum()
    [said] = pooled.said
    assert f"age = [0, 50), the plan pays {1 - young:.0%} less" in said
    assert "uneven_cost_sharing" in pooled.problems


def test_claims_count_by_their_members_weight(plan, price):
    rows = plan([2023], 400).assign(weight=lambda rows: 1 + 9 * (rows["id"] % 3 == 0))
    lines = lines_of(rows, lambda lines: 30 + 20 * lines["weight"])
    found = run(price, rows, lines, 100, {"weight": "weight"})
    paid = above(lines, 100) @ lines["weight"]
    assert charged(found, rows) @ rows["weight"] == pytest.approx(paid)


def test_an_ibnr_factor_on_top_of_completion_is_warned_of(plan, price):
    rows = plan([2023], 300)
    lines = lines_of(rows, lambda lines: 50)
    file = FILE | {"path": lines.assign(settled=lines["day"]), "paid": "settled"}
    data = {"claims": None, "cost": None, "claims_file": file}
    found = price(rows, data, premium={"severity_factors": {"IBNR": 0.03, "inflation": 0.05}})
    [said] = found.said
    assert said.startswith("premium.severity_factors.IBNR: data.claims_file.paid already")


def test_the_margin_is_that_of_what_the_plan_pays(plan, price):
    rows = plan([2023], 2000)
    lines = lines_of(rows, lambda lines: 100)
    data = {"claims": None, "cost": None, "claims_file": FILE | {"path": lines}}
    margin = {"margin": {"confidence": 0.95}}
    found = price(rows, data, premium=margin | {"cost_sharing": {"deductible": 250}})
    paid = above(lines, 250).groupby(lines["id"]).sum().reindex(rows["id"], fill_value=0)
    alone = price(rows.assign(paid=paid.to_numpy()), premium=margin)
    assert found.risk["margin"] == pytest.approx(alone.risk["margin"], rel=0.03)
    assert found.risk["margin"] > 3 * price(rows, data, premium=margin).risk["margin"]
    payments = found.risk["expected_cost"] * found.risk["cost_sharing"]
    assert payments == pytest.approx(paid.sum())
    classic = np.hypot.reduce(above(lines, 250).to_numpy()) / paid.sum()
    assert found.risk["classic"]["poisson_paid"]["margin"] == pytest.approx(1.645 * classic, 1e-3)


def test_the_share_allows_for_large_claims_that_are_paid_late(plan, price):
    rows = plan([2022, 2023], 4000)
    lines = lines_of(rows, lambda lines: np.where(lines.index % 23, 100, 1500))
    wait = np.random.default_rng(1).exponential(np.where(lines.index % 23, 20, 150))
    lines["settled"] = lines["day"] + pd.to_timedelta(wait.astype(int), "D")
    known = lines[lines["settled"] < "2024"]
    found = run(price, rows, known, 200, {"controls": "period"}, paid="settled")
    true, seen = (own.query("period == 2023") for own in (lines, known))
    share = above(true, 200).sum() / true["amount"].sum()
    assert above(seen, 200).sum() / seen["amount"].sum() < 0.85 * share
    assert found.assumptions.cost_sharing == pytest.approx(share, rel=0.05)
