"""Plans and the distribution of cost, against closed forms and simulated truth."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

import mlpricing
from mlpricing.config.premium import CostSharing
from mlpricing.errors import InputError
from mlpricing.premium.plans.scenarios import MemberYears, learn_distribution
from mlpricing.scoring.plans import Plan, PlanPrices, cost_columns

AGES = pd.DataFrame({"age": [30, 60]})
SILVER = {"deductible": 500, "coinsurance": 0.2, "out_of_pocket": 800}


def years_of(premium, cost):
    ones = np.ones(len(cost))
    member = np.arange(len(cost))
    return MemberYears(member=member, premium=premium * ones, cost=cost, claims=ones, weight=ones)


def prices_of(years, **plans):
    distributions = {None: learn_distribution(years, 5)}
    return PlanPrices(distributions=distributions, plans=plans, loadings=dict.fromkeys(plans, 1.0))


def true_shares(plan, terms, trend=1.0, **keys):
    """By age, from 100,000 further whole years of the simulation."""
    rows = plan([2023], 100_000, seed=9, **keys)
    paid = Plan(**terms).pays(trend * rows["paid"], rows["visits"])
    return paid.groupby(rows["age"]).sum() / (trend * rows.groupby("age")["paid"].sum())


def test_a_member_worked_by_hand():
    terms = Plan(deductible=2000, coinsurance=0.2, out_of_pocket=6000, per_claim=30, limit=50_000)
    cost = np.array([100, 2000, 10_000, 40_000, 90_000])
    # Of 10,000 in 5 claims, the member pays 150, then 2,000, then a fifth of 7,850.
    np.testing.assert_allclose(terms.pays(cost, np.full(5, 5)), [0, 0, 6280, 34_000, 50_000])


def test_members_who_all_cost_the_same_get_the_share_worked_by_hand(plan, price):
    rows = plan([2023], 400).assign(paid=8000.0, visits=4)
    terms = {"deductible": 2000, "coinsurance": 0.2, "per_claim": 30, "usage": 0.5}
    premium = {"plans": {"one": terms}, "trend": 0.25, "margin": 0.1, "expenses": 0.2}
    quoted = price(rows, premium=premium).model.predict(AGES)
    # The year costs 8,000 × 1.25 × 0.5 in two claims: the plan pays 0.8 × (5,000 - 60 - 2,000).
    np.testing.assert_allclose(quoted["share_one"], 2352 / 5000)
    np.testing.assert_allclose(quoted["premium_one"], 2352 * 1.1 / 0.8)


def test_shares_quantiles_and_chances_follow_a_shape_that_changes_with_the_premium():
    random = np.random.default_rng(0)
    premium = np.exp(random.uniform(5, 8, 100_000))
    prices = prices_of(
        years_of(premium, random.gamma(premium / 1000, 1000)), high=Plan(deductible=1500)
    )
    probes = np.array([300.0, 1000, 2200])
    truth = gamma(probes / 1000, scale=1000)
    share = gamma(probes / 1000 + 1, scale=1000).sf(1500) - 1500 * truth.sf(1500) / probes
    np.testing.assert_allclose(prices.prices({"total": probes})["share_high"], share, rtol=0.1)
    columns = cost_columns(prices, probes, "0.9,0.99", 2000)
    np.testing.assert_allclose(truth.cdf(columns["quantile_0.9"]), 0.9, atol=0.015)
    np.testing.assert_allclose(truth.cdf(columns["quantile_0.99"]), 0.99, atol=0.005)
    np.testing.assert_allclose(columns["above_2000"], truth.sf(2000), rtol=0.1)


def test_the_identities_of_a_share():
    random = np.random.default_rng(1)
    premium = random.lognormal(7, 1, 5000)
    years = years_of(
        premium, premium * random.lognormal(-1, 1.4, 5000) * (random.random(5000) < 0.7)
    )
    layers = {f"d{at}": Plan(deductible=at) for at in (0, 10, 500, 501, 20_000, 10**7)}
    prices = prices_of(years, member=Plan(limit=500), **layers)
    probes = np.geomspace(0.01, 1e8, 300)
    distribution = prices.distributions[None]
    np.testing.assert_allclose(distribution.scenarios(probes)[0] @ distribution.chances, probes)
    shares = pd.DataFrame(prices.prices({"total": probes})).filter(like="share")
    np.testing.assert_allclose(shares["share_d0"], 1)
    assert (shares.filter(like="_d").diff(axis=1).iloc[:, 1:] <= 1e-15).all(axis=None)
    np.testing.assert_allclose(shares["share_member"] + shares["share_d500"], 1)
    again = PlanPrices.from_json(json.loads(json.dumps(prices.as_json())))
    assert (again.prices({"total": probes})["share_d500"] == shares["share_d500"]).all()


def test_a_pareto_tail_prices_layers_beyond_the_dearest_member():
    premiums = []
    for seed in range(12):
        cost = 1500 * np.random.default_rng(seed).pareto(2.5, 50_000)
        prices = prices_of(
            years_of(1000.0, cost), ten=Plan(deductible=10_000), far=Plan(deductible=cost.max())
        )
        found = prices.prices({"total": np.array([1000.0])})
        premiums.append(found["premium_ten"][0])
        assert found["premium_far"] > 0
    assert np.mean(premiums) == pytest.approx(1000 * (1 + 10 / 1.5) ** -1.5, rel=0.1)


def test_no_scenario_is_one_members_cost():
    cost = np.append(np.zeros(57), [111.0, 5555.0, 77_777.0])
    ratios = learn_distribution(years_of(cost.mean(), cost), 5).ratios
    assert ratios.max() * cost.mean() == pytest.approx(cost.sum() / 5, rel=0.05)


def test_a_run_prices_trended_years_and_scores_them_on_the_test_rows(plan, price):
    rows = plan([2023], 12_000, frailty=1.0)
    plans = {"silver": SILVER, "visits": {"per_claim": 15}, "full": None}
    premium = {"plans": plans, "trend": 0.2, "margin": {"confidence": 0.95}, "commission": 0.1}
    found = price(rows, premium=premium, split={"fraction": 0.3})
    quoted = found.model.predict(rows)
    for name in ("silver", "visits"):
        truth = true_shares(plan, plans[name], 1.2, frailty=1.0)
        np.testing.assert_allclose(quoted[f"share_{name}"][:2], truth, rtol=0.05)
        assert found.metrics[f"test_actual_over_expected_{name}"] == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(quoted["premium_full"], quoted["commercial_premium"])
    table = found.tables["plans.csv"].set_index("plan")
    assert table["commercial_premium"]["silver"] == pytest.approx(quoted["premium_silver"].mean())
    value = np.average(quoted["share_silver"], weights=quoted["projected_premium"])
    assert table["actuarial_value"]["silver"] == pytest.approx(value)
    assert found.metrics["test_coverage_0.9"] == pytest.approx(0.9, abs=0.02)
    assert found.said == []


def test_a_plans_margin_is_that_of_a_run_on_its_payments(plan, price):
    rows = plan([2023], 4000)
    margin = {"margin": {"confidence": 0.95}}
    found = price(rows, premium=margin | {"plans": {"high": {"deductible": 1000}}})
    alone = price(rows.assign(paid=(rows["paid"] - 1000).clip(0)), premium=margin)
    assert found.tables["plans.csv"]["margin"][0] == pytest.approx(alone.risk["margin"], rel=0.2)


def test_monthly_rows_part_years_weights_and_a_cap_give_the_shares_of_whole_years(plan, price):
    months = [f"2023-{month:02}" for month in range(1, 13)]
    rows = plan(months, 9000, years=1 / 12, frailty=1.0)
    leaves = (rows["id"] % 3 == 0) & (rows["period"] > "2023-02")
    rows = rows[~leaves].assign(w=lambda rows: 1 + rows["id"] % 5)
    found = price(rows, {"weight": "w", "cap": 300}, premium={"plans": {"silver": SILVER}})
    truth = true_shares(plan, SILVER, frailty=1.0)
    np.testing.assert_allclose(found.model.predict(AGES)["share_silver"], truth, rtol=0.07)


def test_years_at_other_price_levels_do_not_widen_the_distribution(plan, price):
    rows = plan([2021, 2022, 2023], 4000)
    rows["paid"] *= 2.0 ** (rows["period"] - 2023)
    terms = SILVER | {"per_claim": 10}
    found = price(rows, {"controls": "period"}, premium={"plans": {"silver": terms}})
    shares = found.model.predict(AGES)["share_silver"]
    np.testing.assert_allclose(shares, true_shares(plan, terms), rtol=0.1)


def test_one_member_with_more_months_does_not_part_the_years_of_the_others(plan, price):
    rows = plan(range(12), 3000, years=1 / 12, frailty=1.0)
    rows = pd.concat([rows, rows.head(3).assign(period=[12, 13, 14])])
    found = price(rows, {"period": None}, premium={"plans": {"s": SILVER}})
    years = rows[rows["id"] > 0].groupby("id")["paid"].sum()
    truth = Plan(**SILVER).pays(years, 0).sum() / years.sum()
    assert found.tables["plans.csv"]["actuarial_value"][0] == pytest.approx(truth, rel=0.03)
    assert not [said for said in found.said if "premium.plans" in said]


def test_rows_of_several_years_do_not_narrow_the_distribution(plan, price):
    years = plan([2021, 2022, 2023], 9000, frailty=1e6)
    kept = years[(years["id"] % 9 < 4) | (years["period"] == 2023)]
    rows = kept.groupby(["id", "age"], as_index=False)[["years", "visits", "paid"]].sum()
    found = price(rows, {"period": None}, premium={"plans": {"high": {"deductible": 800}}})
    truth = (years["paid"] - 800).clip(0).mean()
    assert found.tables["plans.csv"]["expected_cost"][0] == pytest.approx(truth, rel=0.06)


def test_long_rows_are_warned_of_though_part_years_outnumber_them(plan, price):
    rows = plan([2023], 900, years=np.resize([0.3, 0.5, 2.0], 900))
    found = price(rows, {"period": None}, premium={"plans": {"s": SILVER}})
    assert any("cover more than a year" in said for said in found.said)


def test_the_year_before_any_history_does_not_widen_the_distribution(plan, price):
    rows = plan([2022, 2023], 8000, frailty=1.0)
    model = {"estimator": "gbm", "label": "glm", "tune": False}
    premium = {"plans": {"high": {"deductible": 1500}}}
    found = price(rows, {"history": True}, models=[model], premium=premium)
    last = rows["paid"][rows["period"] == 2023]
    truth = (last - 1500).clip(0).sum() / last.sum()
    assert found.tables["plans.csv"]["actuarial_value"][0] == pytest.approx(truth, rel=0.05)


def test_too_few_years_with_a_history_are_warned_of(plan, price):
    rows = plan([2022, 2023], 1000)
    rows = rows[(rows["period"] == 2022) | (rows["id"] < 200)]
    found = price(rows, {"history": True}, premium={"plans": {"s": SILVER}})
    assert any("too few settled years have a history" in said for said in found.said)


def test_a_tariff_within_limits_charges_in_all_what_the_plan_pays(plan, price):
    rows = plan([2023], 8000).assign(teeth=lambda rows: 300.0 * (rows["id"] % 3 == 0))
    benefits = {"care": {"cost": "paid"}, "dental": {"cost": "teeth"}}
    data = {"claims": None, "cost": None, "benefits": benefits}
    tariff = {"estimator": "tariff", "label": "glm"}
    tariff["params"] = {"teacher": "free", "max_ratio": {"age": 1.3}}
    models = [{"estimator": "glm", "label": "free", "tune": False}, tariff]
    plans = {"all": {"deductible": 1000}, "care": {"deductible": 1000, "benefits": "care"}}
    found = price(rows, data, models=models, premium={"plans": plans})
    quoted = found.model.predict(rows)
    scores = found.fitted.result("glm").with_loadings.plan_checks.scores
    for name, cost in {"all": rows["paid"] + rows["teeth"], "care": rows["paid"]}.items():
        truth = (cost - 1000).clip(0).mean()
        assert quoted[f"share_{name}"].nunique() == 1
        assert quoted[f"premium_{name}"].mean() == pytest.approx(truth, rel=0.04)
        ratio = truth / quoted[f"premium_{name}"].mean()
        assert scores[f"actual_over_expected_{name}"] == pytest.approx(ratio, rel=0.005)


def test_a_cap_that_draws_premiums_together_is_warned_of_for_the_plan(plan, price):
    rows = plan([2023], 8000)
    premium = {"plans": {"high": {"deductible": 1000}, "full": {}}}
    found = price(rows, {"cap": 500}, premium=premium)
    ratio = (rows["paid"] - 1000).clip(0).mean() / found.tables["plans.csv"]["expected_cost"][0]
    [said] = [said for said in found.said if said.startswith("premium.plans")]
    stated = re.search(r"what glm expects are (\d+)% for high\.", said)
    assert int(stated[1]) == pytest.approx(100 * ratio, rel=0.03)


def test_part_years_alone_are_joined_with_a_warning(plan, price):
    found = price(plan([2023], 12_000, years=0.25, frailty=1e6), premium={"plans": {"s": SILVER}})
    truth = true_shares(plan, SILVER, frailty=1e6)
    np.testing.assert_allclose(found.model.predict(AGES)["share_s"], truth, rtol=0.15)
    assert "only 0 members' years are whole" in found.said[0]


def test_a_year_with_unpaid_claims_gives_way_to_settled_ones(plan, price):
    rows = plan([2022, 2023], 3000, frailty=1.0)
    random = np.random.default_rng(0)
    lines = rows.loc[rows.index.repeat(rows["visits"]), ["id", "period"]].reset_index(drop=True)
    day = pd.to_datetime(lines["period"].astype(str))
    day += pd.to_timedelta(random.integers(365, size=len(lines)), "D")
    large = random.random(len(lines)) < 0.03
    wait = pd.to_timedelta(random.integers(np.where(large, 300, 20)), "D")
    lines = lines.assign(day=day, settled=day + wait, amount=np.where(large, 3000, 40.0))
    shares = []
    for known in (lines, lines[lines["settled"] < "2024"]):
        file = {"path": known, "cost": "amount", "date": "day", "paid": "settled"}
        data = {"claims": None, "cost": None, "claims_file": file}
        found = price(rows, data, premium={"plans": {"high": {"deductible": 1000}}})
        shares.append(found.tables["plans.csv"]["actuarial_value"][0])
    assert shares[1] == pytest.approx(shares[0], rel=0.04)


def test_a_plan_of_some_benefits_is_saved_quoted_and_drawn(plan, price, tmp_path):
    rows = plan([2023], 3000).assign(teeth=lambda rows: 600.0 * (rows["id"] % 6 < 2))
    benefits = {"care": {"cost": "paid"}, "dental": {"cost": "teeth"}}
    plans = {"dental": {"benefits": "dental", "deductible": 150}, "stop": {"deductible": 3000}}
    data = {"claims": None, "cost": None, "benefits": benefits}
    found = price(
        rows, data, write=True, premium={"plans": plans}, refit=True, split={"fraction": 0.2}
    )
    quoted = mlpricing.quote(tmp_path / "models" / "glm", AGES, quantiles=[0.5], above=1e9)
    np.testing.assert_allclose(quoted["premium_dental"], 150, rtol=0.03)
    np.testing.assert_allclose(
        quoted["share_dental"] * quoted["pure_premium"], quoted["premium_dental"]
    )
    medians = (rows["paid"] + rows["teeth"]).groupby(rows["age"]).median()
    np.testing.assert_allclose(quoted["quantile_0.5"], medians, rtol=0.08)
    assert (quoted["above_1000000000"] == 0).all()
    reached = (rows["paid"] + rows["teeth"] > 3000).sum()
    [said] = found.said
    assert f"premium.plans.stop: only {reached} of 3,000 members reached" in said
    assert "Plans" in [chapter.title for chapter in found.findings.page().sections]


@pytest.mark.parametrize(
    ("premium", "data", "message"),
    [
        ({"plans": {"a": {"deductible": 900, "out_of_pocket": 500}}}, {}, "below the deductible"),
        ({"plans": {"a": {"coinsurance": 1}}}, {}, "pays nothing"),
        ({"plans": {"a": {}}, "cost_sharing": 0.9}, {}, "beside `cost_sharing`"),
        ({"plans": {"a": {}}}, {"cells": True, "member": None}, "`cells: true`"),
        ({"plans": {"a": {"per_claim": 5}}}, {"claims": None}, "number of claims"),
        ({"plans": {"a": {"benefits": ["eyes"]}}}, {}, "no 'eyes'"),
        ({"plans": {"a": {"limit": True}}}, {}, "give a number"),
        ({"plans": {"a": {}, "A": {}}}, {}, "same columns"),
        ({"plans": {"deductible": 5}}, {}, "name each plan"),
    ],
)
def test_plans_that_cannot_be_priced_are_refused(plan, price, premium, data, message):
    with pytest.raises(InputError, match=message):
        price(plan([2023], 50), data, premium=premium)


@pytest.mark.parametrize(
    "asked", [{"quantiles": 95}, {"above": -1}, {"above": "50,000"}, {"above": "12,050"}]
)
def test_a_quantile_or_amount_that_is_none_is_refused(asked):
    with pytest.raises(InputError, match="such as"):
        cost_columns(None, np.ones(1), **asked)


def test_cost_sharing_takes_coinsurance_for_copay():
    assert CostSharing.model_validate({"coinsurance": 0.2}) == CostSharing(copay=0.2)
    with pytest.raises(ValueError, match="give one"):
        CostSharing.model_validate({"coinsurance": 0.2, "copay": 0.1})
