"""What one claim is, and what one user is."""

import numpy as np
import pandas as pd
import pytest

YEARS = "id,y,x 1,2022,a 1,2023,a 2,2022,a 2,2023,a"
BY_ID = {"id": "ref", "date": "day"}


@pytest.mark.parametrize(
    ("later", "claims", "cost"),
    [("-100", 0, 0), ("-30", 1, 70), ("-100 1,A,2023-01-21,90", 1, 90), ("20", 1, 120)],
)
def test_later_lines_count_in_the_period_of_the_first(load, later, claims, cost):
    lines = f"id,ref,day,paid 1,B,2023-05-01,7 1,A,2022-12-20,100 1,A,2023-01-20,{later}"
    loaded = load(YEARS, lines, period="y", lines=BY_ID)
    assert list(loaded.rows.claims_0) == [claims, 1, 0, 0]
    assert list(loaded.rows.cost_0) == [cost, 7, 0, 0]
    assert loaded.summary["set_aside"] == {}
    moved = loaded.table("lines").query("id == 'A'")
    assert (set(moved.period), set(moved.own_period)) == ({"2022"}, {"2022", "2023"})


def test_a_reversal_follows_its_claim_into_and_out_of_the_study(load):
    loaded = load(
        "id,x,from,to 1,a,2021-01-01,2024-06-01 2,a,2022-01-01,2022-07-01",
        """id,ref,day,paid 1,A,2021-12-20,100 1,A,2022-01-20,-100 1,B,2022-12-20,50
        1,B,2023-01-20,-20 2,C,2022-06-20,9 2,C,2022-08-01,-8""",
        exposure={"start": "from", "end": "to", "since": "2022-01-01", "until": "2022-12-31"},
        lines=BY_ID,
    )
    assert list(loaded.rows.cost_0) == [30, 1]
    assert loaded.summary["share_set_aside"] == 0


@pytest.mark.parametrize("own_prefix", [False, True])
def test_ids_that_start_again_each_year_stay_apart(load, own_prefix):
    members = pd.DataFrame({"id": range(30), "x": "a"}).merge(
        pd.DataFrame({"y": [2022, 2023]}), how="cross"
    )
    claims = members.assign(ref=members.id if own_prefix else 1, paid=members.y)
    loaded = load(members, claims, period="y", lines={"id": "ref"})
    assert list(loaded.rows.cost_0) == list(members.y)


def test_an_id_of_several_columns(load):
    claims = "id,a,b,paid 1,1,11,5 1,11,1,5 1,1,11,2"
    loaded = load("id,x 1,a", claims, lines={"id": ["a", "b"]})
    assert sorted(loaded.table("claims").cost) == [5, 7]


def test_a_total_on_every_line_is_found_and_counts_once(load):
    random = np.random.default_rng(0)
    claims = pd.DataFrame({"ref": range(200), "id": random.integers(0, 100, 200)})
    claims["paid"] = random.gamma(1, 500, 200).round(2)
    lines = claims.loc[claims.index.repeat(random.integers(1, 6, 200))]
    members = pd.DataFrame({"id": range(100), "x": "a"})
    share = 1 - claims.paid.sum() / lines.paid.sum()
    assert f"{share:.0%} of the cost" in load(members, lines).warned["repeated_amounts"]
    assert load(members, lines, lines={"keep_duplicates": True}).warned == {}
    assert load(members, lines.assign(paid=lines.ref % 3 * 20 + 20)).warned == {}

    lines = lines.assign(day=pd.date_range("2020-01-01", periods=len(lines), freq="12h").date)
    loaded = load(members, lines, lines={**BY_ID, "totals": True})
    assert loaded.summary["cost"] == pytest.approx(claims.paid.sum())
    assert (loaded.summary["claims"], loaded.summary["share_set_aside"]) == (200, 0)


def test_equal_instalments_are_no_duplicates(load):
    claims = "id,ref,day,on,paid 1,A,2020-01-01,2020-02-01,5 1,A,2020-01-01,2020-03-01,5"
    assert load("id,x 1,a", claims, lines={**BY_ID, "paid": "on"}).summary["cost"] == 10


@pytest.mark.parametrize(("rows", "exposure"), [(12, 1 / 12), (24, 1 / 12), (3, 1), (2, 0.999)])
def test_a_member_is_one_user_a_year_however_the_rows_are_cut(load, rows, exposure):
    random = np.random.default_rng(rows)
    members = pd.DataFrame({"id": np.repeat(range(50), rows), "x": "a"})
    members["paid"] = 10 * random.poisson(exposure, len(members))
    years = members.paid.groupby(members.index // round(1 / exposure)).sum()
    loaded = load(members, member="id", exposure=exposure, cost="paid")
    assert loaded.summary["claims"] == pytest.approx((years > 0).sum())
    assert "cost_without_claims" not in loaded.problems
    assert loaded.warned == {}


def test_short_rows_without_an_id_are_a_warning(load):
    members = "id,x,paid 1,a,5 1,a,0"
    assert (
        "3.5 times"
        in load(members, exposure=1 / 12, cost="paid").warned["short_rows_without_member"]
    )
    assert load(members, exposure=0.5, cost="paid").warned == {}
