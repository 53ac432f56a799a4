"""`data.join`, `claims_file.where` and `data.known_until`, on tables small enough to add up."""

import numpy as np
import pandas as pd
import pytest

from mlpricing.data.accounting.carried import carried
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column

COVER = "id,year,years,paid 1,2020,1,10 1,2021,1,20 2,2021,0.5,40 3,2021,1,5"
OWN = {"member": "id", "period": "year", "exposure": "years", "cost": "paid"}
SPANS = "id,from,to 1,2020-07-01,2021-07-01 2,2021-01-01,2022-01-01"
CUT = {"exposure": {"start": "from", "end": "to", "cut": "year"}, "period": "year"}


@pytest.fixture
def table(tmp_path):
    def write(words, name="people.csv", **keys):
        (tmp_path / name).write_text("\n".join(words.split()) + "\n")
        return {"path": tmp_path / name, "key": "id", **keys}

    return write


def test_rows_without_a_match_are_set_aside_with_their_cost(load, table):
    people = table("person,x 2,b 1,a 9,c ,d ,e", key={"id": "person"})
    loaded = load(COVER, join=[people], **OWN)
    assert loaded.rows["x"].tolist() == ["a", "a", "b"]
    assert loaded.summary["set_aside"] == {
        "no_joined_row": {"rows": 1, "exposure": 1, "claims": 1, "cost": 5}
    }
    assert "people.csv" in loaded.problems["no_joined_row"].title
    assert loaded.summary["share_set_aside"] == pytest.approx(5 / 75)
    assert loaded.found("unused_joined_row") == (3, 0, [4, 5, 6])
    kept = load(COVER, join=[people | {"optional": True}], **OWN)
    assert (kept.summary["cost"], kept.found("missing_value")) == (75, (1, 5, [5]))


def test_a_row_without_a_match_takes_its_claims_along_and_is_not_hidden_by_where(load, table):
    keys = {"join": [table("id,x 1,a 2,b")], "where": {"x": "a"}}
    loaded = load("id,n 1,0 2,0 3,0", "id,paid 1,1 2,2 3,4", **keys)
    assert loaded.aside("cost") == {"no_joined_row": 4, "where": 2}


def test_a_key_may_come_from_an_earlier_join_and_carried_columns_from_any(load, table):
    joins = [table("id,plan 1,p 2,q 3,p"), table("plan,x,firm p,a,f q,b,g", "p.csv", key="plan")]
    firm = Column("firm", "text")
    loaded = load(COVER, join=joins, further={"carried": [firm]}, **OWN)
    assert loaded.rows["x"].tolist() == ["a", "a", "b", "a"]
    assert loaded.rows[carried(firm)].tolist() == ["f", "f", "g", "f"]


@pytest.mark.parametrize("key", ["id", ["id", "year"]])
def test_the_period_settles_a_key_that_repeats(load, table, key):
    people = table("id,year,x 1,2021,b 1,2020,a 2,2021,c 3,2020,d", key=key)
    loaded = load(COVER, join=[people], **OWN)
    assert loaded.rows["x"].tolist() == ["a", "b", "c"]
    assert loaded.aside("cost") == {"no_joined_row": 5}


def test_cover_that_is_cut_takes_each_periods_own_row(load, table):
    people = table("id,year,x 1,2020,a 1,2021,b 2,2020,c")
    keys = {"lines": {"date": "day"}, "join": [people], **CUT}
    loaded = load(SPANS, "id,day,paid 1,2021-02-01,7", **keys)
    assert loaded.rows["x"].fillna("").tolist() == ["a", "b", ""]
    assert loaded.rows["cost_0"].tolist() == [0, 7, 0]
    assert "period_without_joined_row" in loaded.warned
    with pytest.raises(InputError, match="'x' is needed before"):
        load(SPANS, "id,day,paid 1,2021-02-01,7", where={"x": "a"}, **keys)


def test_snapshots_take_the_row_of_their_year(load, table):
    keys = {**OWN, "exposure": {"month": "month", "cut": "year"}}
    people = table("id,year,x 1,2020,a 1,2021,b")
    loaded = load("id,month,paid 1,2020-12,1 1,2021-01,2", join=[people], **keys)
    assert loaded.rows["x"].tolist() == ["a", "b"]


def test_costs_of_a_joined_table_count_once_and_to_the_cent(load, table):
    keys = {"member": "id", "cost": "paid", "join": [table("id,paid 1,10.01 9,0.07")]}
    loaded = load("id,x 1,a 2,b", **keys)
    assert (loaded.summary["rows"], loaded.summary["cost"]) == (2, 10.01)
    assert loaded.aside("cost") == {"cost_without_member": 0.07}
    with pytest.raises(InputError, match="would count 2 times"):
        load("id,x 1,a 1,b", **keys)


@pytest.mark.parametrize(
    ("people", "key", "message"),
    [
        ("id,x 1,a 2,b 1,c", "id", "row 2 and people.csv, row 4 have the same 'id'"),
        ("id,year,x 1,2020,a 1,2020,b", "id", "the same 'id' and 'year'"),
        ("no,x 1,a", "id", "people.csv has no column 'id'"),
        ("no,x 1,a", "no", "members.csv has no column 'no'"),
        ("id,xx 1,a", "id", "joined to it, has no column 'x'. Did you mean 'xx'"),
    ],
)
def test_a_join_that_cannot_be_made_is_refused(load, table, people, key, message):
    with pytest.raises(InputError, match=message):
        load(COVER, join=[table(people, key=key)], **OWN)


LINES = "id,no,status,paid 1,A,Denied,30 1,A,Paid,30 2,B,Paid,50.5 9,C,Denied,8 2,D,Void,-0.5"


def test_lines_that_where_leaves_out_are_accounted_for_and_are_no_duplicates(load):
    where = {"status": ["Paid", "Void", "Payed"]}
    loaded = load("id,x 1,a 2,b", LINES, lines={"id": "no", "where": where})
    assert (loaded.summary["cost"], loaded.aside("cost")) == (80, {"claims_where": 38})
    assert (loaded.summary["read"]["claim_lines"], loaded.summary["share_set_aside"]) == (5, 0)
    assert list(loaded.warned) == ["where_value_absent"]


@pytest.mark.parametrize(
    ("header", "paid", "denied", "advice"),
    [
        ("claim_status", "Paid", "Denied", '{claim_status: ["Paid"]}'),
        ("result", "APPROVED", "REJECTED", '{result: ["APPROVED"]}'),
        ("is_denied", "N", "Y", '{is_denied: ["N"]}'),
        ("CLM_STAT_CD", "1", "4", "{CLM_STAT_CD: ["),
        ("status", "Closed", "Open", None),
        ("discharge_status", "1", "4", None),
    ],
)
def test_a_column_of_statuses_that_no_key_names_is_pointed_to(load, header, paid, denied, advice):
    lines = f"id,{header},paid 1,{paid},75 1,{denied},25"
    warned = load("id,x 1,a", lines).warned
    assert list(warned) == (["claim_status"] if advice else [])
    if advice:
        assert advice in warned["claim_status"]
        assert "25.0%" in warned["claim_status"]
        assert not load("id,x 1,a", lines, lines={"where": {header: [paid, denied]}}).warned


def test_pending_lines_are_no_doubt_where_they_are_completed(load):
    lines = "id,status,day,on,paid 1,Paid,2020-01-05,2020-02-01,75 1,Pending,2020-02-05,,25"
    assert "claim_status" in load("id,x 1,a", lines).warned
    assert "claim_status" not in load("id,x 1,a", lines, lines={"date": "day", "paid": "on"}).warned


def test_claims_that_are_set_aside_make_no_gap(load):
    random = np.random.default_rng(0)
    first = pd.Timestamp("2020-01-01")
    starts = first + pd.to_timedelta(random.integers(0, 365, 300), "D")
    members = pd.DataFrame({"id": range(300), "x": "a", "from": starts, "to": "2023-01-01"})
    days = first + pd.to_timedelta(random.integers(0, 1096, 9000), "D")
    lines = pd.DataFrame({"id": random.integers(0, 300, 9000), "day": days, "paid": 10})
    keys = {"lines": {"date": "day"}, "exposure": {"start": "from", "end": "to"}}
    assert "cover_without_claims" not in load(members, lines, **keys).warned
    early = lines[lines["day"] < "2022-07-01"]
    assert "until: 2022-06-30" in load(members, early, **keys).warned["cover_without_claims"]


def test_what_is_known_until_a_period_is_what_files_cut_off_then_hold(load):
    header = "id,no,day,on,paid"
    known = "1,A,2020-08-01,2020-09-01,10"
    later = "1,A,2020-08-01,2021-01-05,-10 1,B,2021-02-01,2021-03-01,7 2,C,2021-05-01,,3"
    keys = {"lines": {"id": "no", "date": "day", "paid": "on"}, "factors": {"id": "categorical"}}
    whole = load(SPANS, f"{header} {known} {later}", known_until=2020, **keys, **CUT)
    cut = load("id,from,to 1,2020-07-01,2021-01-01", f"{header} {known}", **keys, **CUT)
    pd.testing.assert_frame_equal(whole.rows, cut.rows)
    assert whole.portfolio.as_of == cut.portfolio.as_of
    assert whole.aside("cost") == {"outside_study": 10, "paid_later": -10, "trimmed_cover": 0}
