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

    undated = known.assign(paid=known["paid"].mask(known["claim"] % 10 == 0))
    assert doubts(ready(undated)) == ["claim_without_payment"]
    stray = known.assign(paid=known["paid"].mask(known["claim"] == 9, pd.Timestamp("2031-01-01")))
    assert doubts(ready(stray)) == ["payments_stop_early"]
    assert doubts(ready(known, as_of="2022-02-28")) == ["payments_stop_early"]
    assert doubts(ready(known.query("date < '2021-08-01'"))) == ["care_ends_early"]
    assert doubts(ready(lines)) == []
    assert doubts(ready(lines, as_of="2021-09-30")) == ["cover_after_as_of"]
    waiting = lines["paid"].between("2022-01-01", "2022-01-20")
    reported = ready(pd.concat([known, lines[waiting].assign(paid=pd.NaT)]))
    assert doubts(reported) == []
    assert totals(reported)["cost"].sum() == pytest.approx(
        totals(ready(known))["cost"].sum(), rel=1e-3
    )


END = "2024-12-31"


@pytest.fixture(scope="module")
def book(plan):
    return plan(members=1500)


@pytest.fixture
def completed(book, prepared, claims_file):
    """Gives 2024's completed cost over its true one, and the prepared rows."""

    def of(*files, true=None, top=None, **keys):
        entries = [
            claims_file(each, **DAYS) if hasattr(each, "columns") else each for each in files
        ]
        ready = prepared(book[0], top, claims_file=entries, **keys)
        true = book[1] if true is None else true
        return totals(ready)["cost"]["2024"] / true.query("year == 2024")["cost"].sum(), ready

    return of


@pytest.mark.parametrize("amount", [40_000, -40_000])
@pytest.mark.parametrize("care", ["2022-01-20", "2022-07-20", "2024-10-20"])
def test_one_large_payment_moves_the_rest_by_a_part_of_itself(book, completed, amount, care):
    known = book[1].query("paid <= @END")
    large = known[:1].assign(year=int(care[:4]), date=pd.Timestamp(care), cost=amount)
    large["paid"] = pd.Timestamp("2024-12-10")
    large["member"] = book[0].groupby("member").size().idxmax()
    usual = completed(known)[1].completion
    ready = completed(pd.concat([known, large]))[1]
    moved = ready.completion
    assert abs(moved.cost - usual.cost) < 0.2 * abs(amount)
    assert doubts(ready) == []


def test_where_completes_by_the_speed_of_the_members_that_it_keeps(book, completed):
    lines = book[1]
    wait = (lines["paid"] - lines["date"]) * np.where(lines["sex"] == "F", 2, 0.1)
    lines = lines.assign(paid=(lines["date"] + wait).dt.floor("D"))
    where = {"sex": ["F"], "year": [2024]}
    ratio, ready = completed(
        lines.query("paid <= @END"), true=lines.query("sex == 'F'"), where=where
    )
    assert ratio == pytest.approx(1, abs=0.04)
    assert doubts(ready) == []


@pytest.mark.parametrize("day", [1, 15])
def test_a_payment_that_is_dated_by_month_is_of_that_whole_month(book, completed, day):
    known = book[1].query("paid <= @END")
    by_day = completed(known)[1].completion
    month = known["paid"].dt.to_period("M").dt.start_time + pd.Timedelta(days=day - 1)
    by_month = completed(known.assign(paid=month))[1].completion
    assert by_month.as_of == by_day.as_of
    pd.testing.assert_frame_equal(by_month.table, by_day.table)


def test_a_large_payment_that_is_reversed_adds_neither_cost_nor_error(book, completed):
    known = book[1].query("paid <= @END")
    early = known.query("paid < '2022-02-01'")[:1].assign(cost=200_000)
    reversal = early.assign(cost=-200_000, paid=pd.Timestamp("2024-12-01"))
    usual, found = (
        completed(lines)[1].adjustments["completion"]
        for lines in (known, pd.concat([known, early, reversal]))
    )
    for name in ("cost", "std_error"):
        assert found[name] == pytest.approx(usual[name], rel=0.1)


def test_payments_that_are_dated_by_quarter_are_completed_as_well(book, completed):
    known = book[1].query("paid <= @END")
    ratio, ready = completed(known.assign(paid=known["paid"].dt.to_period("Q").dt.start_time))
    assert ratio == pytest.approx(1, abs=0.03)
    assert doubts(ready) == []


@pytest.mark.parametrize("mark", ["1900-01-01", "1970-01-01", "2050-12-31", "2100-01-01"])
def test_a_placeholder_for_unpaid_is_no_day_of_payment(book, completed, mark):
    lines = book[1].query("paid <= '2025-01-20'")
    ratio, ready = completed(lines.assign(paid=lines["paid"].mask(lines["paid"] > END, mark)))
    assert str(ready.completion.as_of) == END
    assert ratio == pytest.approx(completed(lines.query("paid <= @END"))[0], rel=0.003)


def test_each_file_is_completed_from_its_own_last_day(book, completed, claims_file):
    lines = book[1].query("paid <= @END")
    one, other = lines[::2], lines[1::2]
    ratio, ready = completed(one, other.query("paid <= '2024-09-30'"))
    assert ratio == pytest.approx(1, abs=0.04)
    assert doubts(ready) == ["file_ends_early"]
    stated = claims_file(one, as_of=END, **DAYS), claims_file(other, as_of="2024-09-30", **DAYS)
    assert completed(*stated)[0] == pytest.approx(ratio)


@pytest.mark.parametrize(("by", "slowness"), [("paid", 1), ("date", 1), ("date", 0.2)])
def test_files_that_follow_one_another_are_one_extract(book, completed, by, slowness):
    lines = book[1]
    wait = ((lines["paid"] - lines["date"]) * slowness).dt.floor("D")
    lines = lines.assign(paid=lines["date"] + wait).query("paid <= @END")
    ratio, ready = completed(*(own for _, own in lines.groupby(lines[by].dt.to_period("Q"))))
    assert ratio == pytest.approx(completed(lines)[0], rel=1e-9)
    assert doubts(ready) == []


def test_a_month_without_payments_is_named_unless_the_next_makes_up_for_it(book, completed):
    lines = book[1].query("paid <= @END")
    in_june = lines["paid"].between("2024-06-01", "2024-06-30")
    [problem] = [p for p in completed(lines[~in_june])[1].portfolio.summary.problems if p.warns]
    assert "2024-06" in problem.title
    assert problem.cost == pytest.approx(lines.loc[in_june, "cost"].sum(), rel=0.2)
    delayed = lines.assign(paid=lines["paid"].mask(in_june, "2024-07-01"))
    assert doubts(completed(delayed)[1]) == []


def test_neither_the_triangle_nor_the_cap_shows_one_members_claim(book, completed):
    known = book[1].query("paid <= @END")
    large = known.query("year == 2023")[:1].assign(cost=87_654.0, paid=pd.Timestamp("2024-12-01"))
    ready = completed(pd.concat([known, large]), cap=50_000)[1]
    assert ready.adjustments["cap"] == {"at": {"total": 50_000}, "rows": 1, "cost": None}
    assert "a few members" in ready.remarks()[-1]
    month = large["date"].iloc[0].strftime("%Y-%m")
    paid = ready.completion.table.set_index("month")["paid"][month]
    steps = np.diff([*ready.completion.triangle.loc[month].dropna(), paid])
    assert steps.max() > 87_654 + 200
    assert ready.completion.triangle[0].notna().all()
