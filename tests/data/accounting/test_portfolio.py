import datetime
import io

import pandas as pd
import pytest

from mlpricing.config.data import DataSection
from mlpricing.config.loading import load_experiment
from mlpricing.data.accounting.one_way import one_way_tables
from mlpricing.data.accounting.portfolio import refuse_excess
from mlpricing.errors import InputError
from mlpricing.scoring.derivations import ages_on

OWN = {"exposure": "years", "claims": "n", "cost": "paid"}
DATES = {"start": "from", "end": "to"}


def test_rows_without_usable_exposure_are_set_aside_with_their_cost(load):
    loaded = load("x,years,n,paid a,1,2,10.10 a,0,1,5 b,-0.5,0,0 b,,3,7 b,0.5,,", **OWN)
    assert loaded.summary["read"] == {
        "rows": 5,
        "exposure": 1,
        "claims": 6,
        "cost": 22.1,
        "claim_lines": 0,
    }
    assert [loaded.summary[key] for key in ("rows", "exposure", "claims", "cost")] == [
        2,
        1.5,
        2,
        10.1,
    ]
    assert loaded.aside("cost") == {
        "zero_exposure": 5,
        "negative_exposure": 0,
        "missing_exposure": 7,
    }
    assert loaded.found("missing_exposure") == (1, 7, [5])
    assert loaded.found("empty_cost") == loaded.found("empty_claims") == (1, 0, [6])
    assert list(loaded.rows.cost_0) == [10.1, 0]


def test_odd_rows_stay_in_use_and_are_reported(load):
    loaded = load(
        "x,age,years,n,paid M,5,1,0,9 M,,1,2,0 m,30,1,1,4 ,30,1,1.5,3 01,30,1,0,0 1,30,1,0,0",
        factors={"x": "categorical", "age": {"bands": [18, 65]}},
        **OWN,
    )
    assert loaded.summary["set_aside"] == {}
    assert loaded.found("cost_without_claims") == loaded.found("below_first_band") == (1, 9, [2])
    assert loaded.found("claims_without_cost") == (1, 0, [3])
    assert loaded.found("fractional_claims") == (1, 3, [5])
    assert loaded.found("look_alike_levels") == (2, 4, [4, 7])
    assert "'m' beside 'M'" in loaded.problems["look_alike_levels"].title
    missing = [each for each in loaded.summary["problems"] if each["name"] == "missing_value"]
    assert [(each["factor"], each["cost"]) for each in missing] == [("x", 3), ("age", 0)]


def test_refunds_in_the_member_table_are_netted_per_member_and_period(load):
    loaded = load(
        "id,y,x,years,n,paid 1,1,a,.5,1,30 1,1,b,.2,1,10 1,1,c,.3,0,-20 "
        "1,2,a,1,-1,-7 ,1,a,1,1,5 ,1,a,1,0,-1",
        member="id",
        period="y",
        **OWN,
    )
    assert list(loaded.rows.cost_0) == [15, 5, 0, 0, 5, 0]
    assert loaded.aside("cost") == {"negative_net_cost": -8, "negative_claims": 0}
    assert loaded.aside("claims")["negative_claims"] == -1
    assert loaded.found("refund") == (3, -28, [4, 5, 7])
    assert loaded.found("repeated_member") == (3, 20, [2, 3, 4])


def test_benefits_and_users(load):
    members = "x,n1,c1,n2,c2 a,3,30,0,0 a,0,5,1,0 b,0,0,2,8"
    benefits = {"one": {"claims": "n1", "cost": "c1"}, "two": {"claims": "n2", "cost": "c2"}}
    loaded = load(members, exposure=1, benefits=benefits)
    assert loaded.portfolio.benefits == ["one", "two"]
    assert (loaded.summary["claims"], loaded.summary["cost"]) == (6, 43)
    assert loaded.found("cost_without_claims") == (1, 5, [3])
    users = load(members, exposure=1, benefits=benefits, count="users").rows
    assert (list(users.claims_0), list(users.claims_1)) == ([1, 1, 0], [0, 1, 1])
    assert list(load(members, exposure=1, cost="c2", count="users").rows.claims_0) == [0, 0, 1]
    cells = load(members, exposure=9, benefits=benefits, count="users", cells=True)
    assert list(cells.rows.claims_0) == [3, 0, 0]


def test_rows_without_a_period_or_an_insured_value(load):
    loaded = load(
        "y,x,v,years,n,paid 10,a,5,1,1,1 2,a,7,1,0,0 ,a,5,1,1,2 2,a,0,1,1,3 2,a,,1,1,4",
        period="y",
        insured_value="v",
        controls=["y"],
        **OWN,
    )
    assert loaded.aside("cost") == {"missing_period": 2, "no_insured_value": 7}
    assert loaded.portfolio.periods == ["2", "10"]
    assert (list(loaded.rows.insured_value), list(loaded.rows.y)) == ([5, 7], ["10", "2"])
    assert loaded.found("cover_without_claims") == (1, 0, [3])


def test_a_line_is_a_claim_when_its_amount_is_positive(load):
    loaded = load(
        "id,x 1,a 2,a 3,b 4,b ,b",
        "id,paid 1,0.1 1,0.2 1,-0.3 2,50 2,50 2,0 2, 3,10 3,-25 9,40 ,2",
    )
    assert (list(loaded.rows.claims_0), list(loaded.rows.cost_0)) == ([2, 2, 1, 0], [0, 100, 0, 0])
    assert loaded.aside("cost") == {
        "missing_member": 0,
        "claim_without_member": 42,
        "negative_net_cost": -15,
    }
    assert loaded.summary["read"] == {
        "rows": 5,
        "exposure": 5,
        "claims": 7,
        "cost": 127,
        "claim_lines": 11,
    }
    assert loaded.found("claim_without_member") == (2, 42, [11, 12])
    assert loaded.found("refund") == (2, -25.3, [4, 10])
    assert "duplicate_line" not in loaded.problems


def test_ids_join_lines_into_claims_and_reveal_duplicates(load):
    claims = (
        "id,ref,paid 1,A,10 1,A,5 1,A,5 2,A,10 2,B,7 2,B,-7 2,,3 2,,3 3,C,9 3,C,-9 3,C,9",
        "id,ref,paid 2,A,10 8,Z,1 8,Z,2",
    )
    loaded = load("id,x 1,a 2,a 3,b", *claims, lines={"id": "ref"})
    assert (list(loaded.rows.claims_0), list(loaded.rows.cost_0)) == ([1, 3, 1], [15, 16, 9])
    assert loaded.aside("cost") == {"claim_without_member": 3, "duplicate_line": 15}
    assert loaded.aside("claims") == {"claim_without_member": 1, "duplicate_line": 0}
    assert loaded.problems["duplicate_line"].examples == (
        "claims0.csv, row 4",
        "claims1.csv, row 2",
    )
    in_use = loaded.connection.sql(f"SELECT cost FROM {loaded.portfolio.claims} ORDER BY 1").df()
    assert list(in_use.cost) == [3, 3, 9, 10, 15]
    kept = load("id,x 1,a 2,a 3,b", *claims, lines={"id": "ref", "keep_duplicates": True})
    assert (list(kept.rows.claims_0), list(kept.rows.cost_0)) == ([1, 3, 1], [20, 26, 9])


def test_a_stray_id_is_one_claim_whatever_its_dates(load):
    claims = "id,ref,day,paid 8,Z,2020-01-20,1 8,Z,2020-01-21,2 1,A,2020-01-20,90"
    loaded = load("id,x 1,a", claims, lines={"id": "ref", "date": "day"})
    assert loaded.aside("claims") == {"claim_without_member": 1}
    assert loaded.found("claim_without_member") == (2, 3, [2])


def test_keys_of_several_columns_do_not_run_together(load):
    loaded = load(
        "a,b,x 1,11,p 11,1,q 1,,r",
        "c,d,paid 1,11,5 11,1,7 1,,9 ,1,2",
        member=["a", "b"],
        lines={"member": ["c", "d"]},
    )
    assert list(loaded.rows.cost_0) == [5, 7, 9]


def test_benefits_of_a_claims_file(load):
    loaded = load(
        "id,x 1,a 2,b",
        "id,care,paid 1,eye's,5 1,eye's,6 2,dental,7 2,,1 1,dental,-2 9,other,3",
        lines={"benefit": "care"},
    )
    assert loaded.portfolio.benefits == ["dental", "eye's", "unspecified"]
    assert loaded.rows[["cost_0", "cost_1", "cost_2"]].to_numpy().tolist() == [
        [0, 11, 0],
        [7, 0, 1],
    ]
    assert loaded.aside("cost")["negative_net_cost"] == -2


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2019", "2020"),
        ("2019-Q4", "2020-Q1"),
        ("2019-12", "2020-01"),
        ("2019-12-01", "2020-01-01"),
        ("2019-12-31", "2020-12-31"),
    ],
)
def test_a_claims_date_finds_its_period(load, first, second):
    loaded = load(
        f"id,y,x,e 1,{first},a,1 1,{second},a,1 2,{second},a,0",
        "id,day,paid 1,2019-12-31,1 1,2020-01-01,2 1,2021-01-01,4 1,,8 "
        "2,2020-01-05,16 2,2019-12-20,32",
        period="y",
        exposure="e",
        lines={"date": "day"},
    )
    assert list(loaded.rows.cost_0) == [1, 2]
    assert loaded.aside("cost") == {
        "zero_exposure": 16,
        "claim_outside_cover": 36,
        "claim_without_period": 8,
    }


def test_claims_must_say_which_of_several_periods_they_are_in(load):
    members = "id,y,x 1,1,a 1,2,a"
    assert list(load(members, "id,y,paid 1,2,5", period="y").rows.cost_0) == [0, 5]
    assert list(load("id,y,x 1,1,a", "id,paid 1,5", period="y").rows.cost_0) == [5]
    with pytest.raises(InputError, match="claims have no column 'y'"):
        load(members, "id,paid 1,5", period="y")
    with pytest.raises(InputError, match="a date does not tell a period such as '1'"):
        load(members, "id,day,paid 1,2020-01-31,5", period="y", lines={"date": "day"})


def test_claims_of_repeated_rows_count_once_and_follow_exposure(load):
    claims = "id,paid " + " ".join(f"1,{amount}" for amount in range(1, 2001))
    loaded = load("id,x,e 1,a,0.25 1,b,0.75 2,a,1", claims, exposure="e")
    assert (loaded.summary["claims"], loaded.summary["cost"]) == (2000, 2001000)
    # Binomial(2000, 1/4) has a standard deviation of 19.
    assert abs(loaded.rows.claims_0[0] - 500) < 60
    assert loaded.found("repeated_member") == (2, 2001000, [2, 3])


@pytest.mark.parametrize(("inclusive", "days", "cost"), [(False, 365, 3), (True, 366, 7)])
def test_the_end_day_counts_only_when_inclusive(load, inclusive, days, cost):
    loaded = load(
        "id,x,from,to 1,a,2020-01-01,2020-12-31",
        "id,day,paid 1,2020-01-01,1 1,2020-12-30,2 1,2020-12-31,4 1,2019-12-31,8",
        exposure={**DATES, "inclusive": inclusive},
        lines={"date": "day"},
    )
    assert loaded.summary["exposure"] == pytest.approx(days / 365.25)
    assert loaded.summary["cost"] == cost
    assert loaded.aside("cost") == {"claim_outside_cover": 15 - cost}


def test_cover_is_cut_into_the_periods_of_the_study(load):
    loaded = load(
        """id,x,born,from,to 1,a,1980-03-01,2018-07-01,2020-03-01 2,b,2020-06-10,2020-06-10,
        3,b,1990-01-01,2020-12-01,9999-12-31 4,b,1990-01-01,2015-01-01,2016-01-01""",
        "id,day,paid 1,2018-08-01,100 1,2019-01-01,1 1,2020-02-29,2 2,2020-12-31,4 "
        "2,2021-01-01,200",
        exposure={**DATES, "cut": "year", "since": "2019-01-01", "until": "2020-12-31"},
        period="year",
        controls=["year"],
        factors={"age": {"born": "born"}},
        lines={"date": "day"},
    )
    rows = loaded.rows
    assert list(rows.period) == list(rows.year) == ["2019", "2020", "2020", "2020"]
    assert list(rows.exposure * 365.25) == pytest.approx([365, 60, 205, 31])
    assert (list(rows.cost_0), list(rows.age)) == ([1, 2, 4, 0], [38, 39, 0, 30])
    assert (loaded.summary["rows"], loaded.aside("rows")["outside_study"]) == (3, 1)
    assert loaded.aside("exposure")["trimmed_cover"] == pytest.approx(184 / 365.25)
    assert loaded.aside("cost")["outside_study"] == 300
    refuse_excess(loaded.portfolio.summary, loaded.data)


def test_a_yearly_extract_keeps_each_years_own_cover(load):
    members = """x,year,from,to,n,paid a,2019,2019-12-01,2020-02-01,1,5
        a,2020,2019-12-01,2020-02-01,0,0
        b,2020,2020-12-30,,0,0 c,2021,2019-01-01,2019-02-01,1,9"""
    keys = {**OWN, "exposure": {**DATES, "cut": "year"}}
    loaded = load(members, period="year", **keys)
    assert list(loaded.rows.exposure * 365.25) == pytest.approx([31, 31, 2])
    assert loaded.aside("cost")["outside_period"] == 9
    with pytest.raises(InputError, match="cost cannot be placed in the periods"):
        load(members, period="other", **keys)


def test_faults_of_cover(load):
    loaded = load(
        """id,x,from,to 1,a,2020-01-01,2020-07-01 1,b,2020-06-01,2021-01-01
        2,a,2020-01-01,2020-06-01
        2,b,2020-06-01,2021-01-01 3,a,2020-01-01, 4,a,2020-02-01,2020-01-01 5,a,,2020-01-01
        6,a,2010-01-01,2021-01-01""",
        "id,day,paid 1,2020-06-15,1 2,2020-06-01,2 3,2020-01-20,4 1,2020-12-20,8 2,,16",
        exposure=DATES,
        lines={"date": "day"},
    )
    assert loaded.found("overlapping_cover") == (2, 9, [2, 3])
    assert loaded.aside("rows") == {"negative_exposure": 1, "missing_exposure": 1, "open_cover": 1}
    assert (loaded.aside("cost")["open_cover"], loaded.summary["cost"]) == (4, 27)
    # These rows have cover before the first claim, of 20 January.
    assert loaded.found("cover_without_claims") == (3, 1, [2, 4, 9])
    assert loaded.found("claim_without_date") == (1, 16, [6])


def test_monthly_snapshots_add_up_to_member_periods(load):
    months = ["2019-11", "2019-12", "2020-01", "2020-02"]
    members = "id,x,born,m " + " ".join(f"1,a,1980-01-15,{month}" for month in months)
    loaded = load(
        members + " 1,b,1980-01-15,2020-04 2,a,2020-02-10,2020-02 2,a,2020-02-10,2020-02",
        "id,day,paid 1,2019-11-30,1 1,2019-12-01,2 1,2020-02-29,4 1,2020-03-01,8 2,2020-02-11,16",
        exposure={"month": "m", "cut": "year"},
        period="year",
        count="users",
        factors={"x": "categorical", "age": {"born": "born"}},
        lines={"date": "day"},
    )
    assert loaded.rows[["period", "x", "age", "claims_0", "cost_0"]].to_numpy().tolist() == [
        ["2019", "a", 38, 1, 3],
        ["2020", "a", 39, 1, 4],
        ["2020", "b", 39, 0, 0],
        ["2020", "a", 0, 1, 16],
    ]
    assert list(loaded.rows.exposure * 12) == pytest.approx([2, 2, 1, 2])
    assert (loaded.summary["rows"], loaded.aside("cost")) == (7, {"claim_outside_cover": 8})
    assert loaded.found("repeated_member") == (2, 16, [7, 8])


@pytest.mark.parametrize(("day", "leapling"), [("2021-02-28", 20), ("2021-03-01", 21)])
def test_age_is_the_same_when_fitting_and_when_quoting(load, day, leapling):
    members = "born,years,n,paid 2000-02-29,1,0,0 1956-02-28,1,0,0 2022-01-01,1,0,0 ,1,0,0"
    ages = load(members, factors={"age": {"born": "born", "at": day}}, **OWN).rows.age
    born = pd.read_csv(io.StringIO(members.replace(" ", "\n"))).born
    assert list(ages.fillna(-1)) == [leapling, 65, -1, -1]
    assert list(ages_on(born, datetime.date.fromisoformat(day)).fillna(-1)) == list(ages.fillna(-1))


def test_repeats_are_found_when_the_ids_take_several_passes(load, monkeypatch):
    monkeypatch.setattr("mlpricing.data.accounting.tally._HASHES_A_PASS", 7)
    rows = " ".join(f"{i % 30},a,1,0,0" for i in range(50))
    loaded = load("id,x,years,n,paid " + rows, member="id", **OWN)
    assert loaded.problems["repeated_member"].count == 40


def test_too_much_set_aside_is_refused_unless_allowed(load):
    # The stray claim and the excess refund cancel, but both are missing from the prices.
    tables = "id,x 1,a 2,a", "id,paid 1,80 9,10 2,-10"
    loaded = load(*tables)
    with pytest.raises(InputError, match=r"(?s)20.00% of the cost.*claims0.csv, row 3"):
        refuse_excess(loaded.portfolio.summary, loaded.data)
    allowed = load(*tables, max_set_aside=0.2)
    refuse_excess(allowed.portfolio.summary, allowed.data)
    empty = load("x,years,n,paid a,0,1,1", max_set_aside=1, **OWN)
    with pytest.raises(InputError, match="no row can be used"):
        refuse_excess(empty.portfolio.summary, empty.data)


def test_an_absurd_amount_names_its_row(load):
    with pytest.raises(InputError, match=r"members.csv, row 3"):
        load("x,years,n,paid a,1,1,1 a,1,1,1e30", **OWN)
    with pytest.raises(InputError, match=r"claims0.csv, row 2"):
        load("id,x 1,a", "id,paid 1,1e13")


def test_one_way_tables_hold_all_exposure_and_cost(load):
    rows = " ".join(
        f"L{i % 40},{i * 1.37 if i % 9 else ''},{i % 3},{i},1,1,{i}" for i in range(200)
    )
    factors = {"x": "categorical", "fine": "numeric", "few": "numeric", "cut": {"bands": [5, 100]}}
    loaded = load("x,fine,few,cut,years,n,paid " + rows, factors=factors, **OWN)
    tables = one_way_tables(loaded.connection, loaded.data, loaded.portfolio)
    for table in tables.values():
        assert (table.exposure.sum(), table.cost.sum()) == (200, 19900)
    assert tables["x"].level.iloc[-1] == "(16 other levels)"
    assert (len(tables["fine"]), tables["fine"].level.iloc[-1]) == (11, "(missing)")
    assert list(tables["few"].level) == ["0", "1", "2"]
    assert list(tables["cut"].level) == ["below 5", "[5, 100)", "[100, inf)"]
    assert list(tables["cut"].pure_premium) == [2, 52, 149.5]


def test_pg17_reconciles_to_the_cent(shared, load_data):
    loaded = load_data(load_experiment(shared / "experiments/pg17.yaml").data)
    assert loaded.summary["rows"] + sum(loaded.aside("rows").values()) == 100_000
    assert round(loaded.summary["cost"] + sum(loaded.aside("cost").values()), 2) == 11_724_608.37
    assert loaded.summary["read"]["claim_lines"] == 14_243
    assert (loaded.problems["refund"].count, loaded.problems["zero_line"].count) == (1263, 589)
    lines = pd.read_csv(shared / "data/pg17_claims.csv.gz")
    net = lines.groupby(["id_client", "id_vehicle"]).claim_amount.sum()
    assert loaded.rows.cost_0.sum() == pytest.approx(net.clip(lower=0).sum(), abs=0.005)
    assert loaded.rows.claims_0.sum() == (lines.claim_amount > 0).sum()
    refuse_excess(loaded.portfolio.summary, loaded.data)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cost": ["paid_amount", "Paid Amount"]}, "would count twice"),
        ({"benefits": {"a": {"cost": "paid_amount"}, "b": {"cost": "paidAmount"}}}, "count twice"),
        ({"cost": "paid_amount", "claims": ["n_visits", "N Visits"]}, "would count twice"),
        ({"cost": "paid_amount", "factors": {"Paid Amount": "numeric"}}, "is an outcome"),
        ({"cost": "paid_amount", "weight": "paid.amount"}, "is the `weight`"),
    ],
)
def test_two_spellings_of_one_column_cannot_have_two_roles(load, keys, message):
    with pytest.raises(InputError, match=message):
        load("x,paid_amount,n_visits a,5,1 b,7,2", **keys)


def test_two_columns_that_are_spelt_alike_both_count(load):
    loaded = load("x,paid_a,paid-a a,5,1 b,7,2", cost=["paid_a", "paid-a"])
    assert loaded.summary["cost"] == 15


def test_the_amounts_of_a_claims_file_count_once_however_they_are_named(load, load_data, tmp_path):
    with pytest.raises(InputError, match="would count twice"):
        load("id,x 1,a", "id,net_paid 1,5", lines={"cost": ["net_paid", "Net Paid"]})
    files = [{"path": tmp_path / name, "cost": "net_paid"} for name in ("claims0.csv", "cl*.csv")]
    keys = {"path": tmp_path / "members.csv", "member": "id", "factors": {"x": "categorical"}}
    with pytest.raises(InputError, match="would count twice"):
        load_data(DataSection(claims_file=files, **keys))
