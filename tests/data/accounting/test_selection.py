"""`data.where`."""

import pytest

from mlpricing.data.accounting.portfolio import refuse_excess
from mlpricing.errors import InputError, UnusableRows

# Each row's cost is a power of two, so a sum tells which rows are in it.
MEMBERS = """id,x,site,size,joined,born,m,paid A,a,1,17.5,2020-01-31,2002-06-01,2020-11,1
    B,a,2.0,18,2020-02-29,2002-01-01,2020-12,2 C,o'b,3,65,2020-03-01,1950-01-01,2021-01,4
    D,b,,,,,2021-04,8"""
KEYS = {
    "exposure": 1 / 12,
    "member": "id",
    "cost": "paid",
    "period": "m",
    "factors": {"x": "categorical", "age": {"born": "born"}},
}


@pytest.mark.parametrize(
    ("where", "cost"),
    [
        ({"site": [1, 2]}, 3),
        ({"Site": 3}, 4),
        ({"site": [None, 1]}, 9),
        ({"x": "o'b"}, 4),
        ({"size": {"from": 18, "below": 65}}, 2),
        ({"size": {"to": 65}, "x": "a"}, 3),
        ({"joined": {"from": "2020-02-01", "to": "2020-02"}}, 2),
        ({"age": {"from": 19}}, 4),
        ({"age": [18]}, 3),
        ({"m": [2021]}, 12),
        ({"m": {"from": "2020-12", "to": "2021-Q1"}}, 6),
        ({"m": {"below": 2021}}, 3),
    ],
)
def test_the_other_rows_are_set_aside_without_a_word(load, where, cost):
    loaded = load(MEMBERS, where=where, **KEYS)
    assert (loaded.summary["cost"], loaded.aside("cost")) == (cost, {"where": 15 - cost})
    assert loaded.summary["rows"] == 4 - loaded.aside("rows")["where"] == cost.bit_count()
    assert (loaded.summary["share_set_aside"], loaded.warned) == (0, {})
    assert loaded.table("all_rows").cost_0.sum() == 15


def test_a_value_is_never_sql(load):
    loaded = load(MEMBERS, where={"x": ["a') OR ('1' = '1"]}, **KEYS)
    with pytest.raises(UnusableRows, match=r"data.where: it keeps no row.*No row has"):
        refuse_excess(loaded.portfolio.summary, loaded.data)
    with pytest.raises(InputError, match=r"data.where.size: '0 OR true'"):
        load(MEMBERS, where={"size": {"from": "0 OR true"}}, **KEYS)
    with pytest.raises(InputError, match="no column 'sight'"):
        load(MEMBERS, where={"sight": 1}, **KEYS)


def test_a_value_that_no_row_has_is_a_warning(load):
    loaded = load(MEMBERS, where={"x": ["a", "B"]}, **KEYS)
    assert "No row has 'B' in 'x'" in loaded.warned["where_value_absent"]


def test_another_spelling_of_a_kept_value_is_a_warning(load):
    members = "id,x,m,paid A,Paid,2020-11,1 B,PAID,2020-11,2 C,paid.,2020-11,4 D,Void,2020-11,8"
    keys = KEYS | {"factors": {"x": "categorical"}}
    loaded = load(members, where={"x": ["Paid"]}, **keys)
    assert loaded.summary["cost"] == 1
    assert "'x' also has 'PAID', 'paid.'." in loaded.warned["where_value_alike"]
    listed = load(members, where={"x": ["Paid", "PAID", "paid."]}, **keys)
    assert "where_value_alike" not in listed.warned


def test_faults_of_other_rows_and_their_claims_are_not_losses(load):
    loaded = load(
        "id,y,x,e 1,2020,a,1 1,2021,a,1 2,2021,b,0 3,2021,b,1 4,2021,a,0",
        """id,day,paid 1,2021-01-01,100 1,2020-01-01,1 2,2021-01-01,2 3,2021-01-01,300
        1,2019-01-01,4 9,2020-01-01,8 9,2021-01-01,40 4,2021-01-01,5""",
        exposure="e",
        period="y",
        where={"x": "a", "y": 2021},
        lines={"date": "day"},
    )
    assert loaded.aside("cost") == {"zero_exposure": 5, "where": 315, "claim_without_member": 40}
    # A quarter of 2021's cost is kept, so a quarter of the claims without a member is missed.
    assert loaded.summary["share_set_aside"] == pytest.approx(15 / 115)
    assert list(loaded.table("claims").cost) == [100]
    assert sorted(loaded.table("lines").query("not selected").cost) == [1, 300]


def test_periods_that_are_cut_can_be_chosen(load):
    loaded = load(
        "id,x,from,to 1,a,2019-12-01,2020-02-01 2,a,2019-01-01,2019-02-01",
        "id,day,paid 1,2019-12-05,1 1,2020-01-05,2 1,2019-06-01,4",
        exposure={"start": "from", "end": "to", "cut": "year"},
        period="y",
        where={"y": 2020},
        lines={"date": "day"},
    )
    assert (loaded.summary["rows"], loaded.summary["cost"]) == (1, 2)
    assert (loaded.aside("rows"), loaded.aside("cost")) == ({"where": 1}, {"where": 5})
    assert (loaded.portfolio.periods, loaded.portfolio.all_periods) == (["2020"], ["2019", "2020"])


def test_a_benefit_of_other_rows_alone_is_not_priced(load):
    claims = "id,care,paid 1,eyes,1 2,dental,2 1,visit,4"
    loaded = load("id,x 1,a 2,b", claims, where={"x": "a"}, lines={"benefit": "care"})
    assert loaded.portfolio.benefits == ["eyes", "visit"]
    assert list(loaded.rows.filter(like="cost_").iloc[0]) == [1, 4]
    assert loaded.aside("cost") == {"where": 2}
