"""The portfolios here are made up or simulated."""

import numpy as np
import pandas as pd
import pytest

from mlpricing.data.simulation import Simulation, simulate_portfolio

DAYS = {"date": "date", "paid": "paid"}


def totals(ready, by="period"):
    terms = {name: ready.rows.total(name) for name in ("claims", "cost")}
    return ready.rows.sums(terms, {"by": by}).set_index("by")


def doubts(ready):
    return [problem.name for problem in ready.portfolio.summary.problems if problem.warns]


def test_a_claims_file_gives_macks_figures(taylor_ashe, prepared, claims_file):
    ends = pd.date_range("2020-03", periods=10, freq="ME")
    lines = pd.DataFrame(
        [
            (1, ends[month].replace(day=9), ends[month + delay], cost)
            for month, row in enumerate(taylor_ashe)
            for delay, cost in enumerate(row)
        ],
        columns=["member", "date", "paid", "cost"],
    )
    members = pd.DataFrame([{"member": 1, "sex": "F", "start": "2020-03-01", "end": "2021-01-01"}])
    keys = {"period": None, "exposure": {"start": "start", "end": "end"}}
    ready = prepared(members, claims_file=claims_file(lines, **DAYS), **keys)
    figures, table = ready.adjustments["completion"], ready.completion.table
    assert figures["chain_ladder"] == pytest.approx(
        {"cost": 18_680_856, "std_error": 2_447_095}, abs=1
    )
    assert table["method"].tolist() == ["chain_ladder"] * 7 + ["expected"] * 3
    assert table["factor"][:3].tolist() == pytest.approx([1, 1.0177, 1.0956], abs=1e-4)
    assert totals(ready)["cost"].item() == pytest.approx(lines["cost"].sum() + figures["cost"])
    assert doubts(ready) == ["short_triangle"]


@pytest.fixture(scope="module")
def simulated():
    portfolio = simulate_portfolio(Simulation(members=20_000, years=2, delay=2))
    return portfolio.members, portfolio.claims.assign(kind=lambda x: x["claim"] % 2)


@pytest.mark.parametrize(
    ("as_of", "keys"),
    [
        ("2021-12-31", {}),
        ("2021-12-31", {"id": "claim", "benefit": "kind"}),
        ("2022-02-11", {}),
    ],
)
def test_the_last_year_comes_to_what_is_paid_in_the_end(
    simulated, prepared, claims_file, as_of, keys
):
    members, lines = simulated
    file = claims_file(lines, as_of=as_of, **DAYS, **keys)
    ready = prepared(members, exposure="exposure", claims_file=file)
    found, truth = totals(ready), members.groupby("year")[["claims", "cost"]].sum()
    error = ready.completion.relative_error(["2021"])
    assert 0.002 < error < 0.02
    assert lines.query("date >= '2021' and paid <= @as_of")["cost"].sum() < 0.95 * truth.cost[2021]
    np.testing.assert_allclose(found, truth, rtol=3 * error)
    assert found["cost"].sum() == pytest.approx(ready.completion.table["ultimate"].sum())
    assert doubts(ready) == []


def test_unpaid_claims_go_to_those_who_were_covered_then(simulated, prepared, claims_file):
    members, lines = simulated
    members = members.query("year == 2020")[["member"]]
    members["sex"] = np.array(["left", "joined", "stayed"])[members["member"] % 3]
    members["start"] = pd.to_datetime(np.where(members.sex == "joined", "2021-07-01", "2020-01-01"))
    members["end"] = pd.to_datetime(np.where(members.sex == "left", "2021-04-01", "2021-12-16"))
    lines = lines.merge(members).query("start <= date < end")
    file = claims_file(lines.drop(columns="sex"), as_of="2021-12-15", **DAYS)
    ready = prepared(
        members, exposure={"start": "start", "end": "end", "cut": "year"}, claims_file=file
    )
    found = totals(ready, ready.rows.columns["sex"])["claims"]
    truth = lines.groupby("sex").size()
    assert (lines.query("paid <= '2021-12-15'").groupby("sex").size() / truth)["joined"] < 0.7
    np.testing.assert_allclose(found, truth, rtol=0.04)
    assert found["left"] == pytest.approx(truth["left"], rel=0.002)


def test_a_year_that_where_keeps_is_completed_by_the_pattern_of_all(
    simulated, prepared, claims_file
):
    members, lines = simulated
    keys = {"exposure": "exposure", "claims_file": claims_file(lines, as_of="2021-12-31", **DAYS)}
    whole, kept = prepared(members, **keys), prepared(members, where={"year": [2021]}, **keys)
    assert kept.completion.table["month"].tolist()[::11] == ["2021-01", "2021-12"]
    pd.testing.assert_frame_equal(
        kept.completion.table[:8], whole.completion.table[12:20].reset_index(drop=True)
    )


def test_doubtful_days_of_payment_are_warned_of(simulated, prepared, claims_file):
    members, lines = simulated
    known = lines.query("paid <= '2021-12-31'")

    def ready(lines, **keys):
        return prepared(
            members, exposure="exposure", claims_file=claims_file(lines, **DAYS, **keys)
        )

    stray = known.assign(paid=known["paid"].mask(known["claim"] == 9, pd.Timestamp("2031-01-01")))
    assert doubts(ready(stray)) == ["payments_stop_early"]
    assert doubts(ready(known, as_of="2022-02-28")) == ["payments_stop_early"]
    assert doubts(ready(known.query("date < '2021-08-01'"))) == ["care_ends_early"]
    assert doubts(ready(lines)) == []
    assert doubts(ready(lines, as_of="2021-09-30")) == ["cover_after_as_of"]
    waiting = lines["paid"].between("2022-01-01", "2022-01-20")
    reported = ready(pd.concat([known, lines[waiting].assign(paid=pd.NaT)]))
    assert doubts(reported) == ["claim_without_payment"]
    assert totals(reported)["cost"].sum() == pytest.approx(
        totals(ready(known))["cost"].sum(), rel=1e-3
    )
