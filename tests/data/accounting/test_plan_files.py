"""Months, lists of columns, files by period, fiscal years, weights and days of payment."""

import datetime

import pandas as pd
import pytest

from mlpricing.config.data import DataSection
from mlpricing.config.loading import load_experiment
from mlpricing.data.accounting.one_way import one_way_tables
from mlpricing.errors import InputError
from mlpricing.scoring.values.headers import Column


def test_twelve_months_are_a_year(load):
    loaded = load("x,m,paid a,12,100 a,3,50 b,0,7", exposure={"months": "m"}, cost="paid")
    assert list(loaded.rows.exposure) == [1, 0.25]
    assert (loaded.aside("cost"), loaded.warned) == ({"zero_exposure": 7}, {})


@pytest.mark.parametrize(("exposure", "values"), [({"months": "e"}, (365, 90)), ("e", (12, 3))])
def test_exposure_in_a_smaller_unit_is_a_warning(load, exposure, values):
    members = "x,y,e,paid a,2020,{},100 a,2020,{},50".format(*values)
    loaded = load(members, exposure=exposure, cost="paid", period="y")
    assert list(loaded.warned) == ["exposure_beyond_period"]


def test_a_cost_column_is_enough(load):
    loaded = load("x,paid a,10 a,0 b,5", cost="paid")
    assert [loaded.summary[key] for key in ("exposure", "claims", "cost")] == [3, 2, 15]
    assert loaded.summary["problems"] == []
    assert "each row counts as 1" in loaded.portfolio.summary.lines()[-1]
    assert load("x,paid a,10", cost="paid", exposure=1).summary["assumptions"] == []
    monthly = load("id,m,x,paid 1,2020-01,a,10 1,2020-02,a,0", member="id", period="m", cost="paid")
    assert list(monthly.warned) == ["exposure_beyond_period"]


def test_lists_of_columns_add_up(load):
    members = "x,n1,n2,c1,c2,c3 a,1,2,10,5,1 a,,1,,4, a,,,,, b,0,0,0.1,0.2,-0.3"
    loaded = load(members, claims=["n1", "n2"], cost=["c1", "c2", "c3"])
    assert (list(loaded.rows.claims_0), list(loaded.rows.cost_0)) == ([3, 1, 0, 0], [16, 4, 0, 0])
    assert loaded.found("empty_cost") == (1, 0, [4])
    lines = load("id,x 1,a", "id,plan,own 1,8,2 1,,3", lines={"cost": ["plan", "own"]})
    assert (lines.summary["claims"], lines.summary["cost"]) == (2, 13)


def test_a_file_for_each_period(load):
    members = {2021: "id,x 1,a 2,b", 2020: "x,id a,1"}
    claims = {2020: "id,paid 1,5 2,9", 2021: "id,paid 2,7"}
    loaded = load(members, claims, period="year", controls=["year"])
    assert loaded.rows[["member", "year", "cost_0"]].to_numpy().tolist() == [
        ["1", "2021", 0],
        ["2", "2021", 7],
        ["1", "2020", 5],
    ]
    assert loaded.aside("cost") == {"claim_outside_cover": 9}
    with pytest.raises(InputError, match=r"row 3: column 'year' says 2019, but data.path gives"):
        load({2020: "x,year,paid a,2020,1 a,2019,1"}, period="year", cost="paid")


def test_names_give_the_periods_only_of_files_without_the_column(tmp_path, load_data):
    def periods(header, period="year"):
        for year in (2020, 2021):
            (tmp_path / f"m_{year}.csv").write_text(f"x,paid,{header}\na,1,1999\n")
        keys = {"cost": "paid", "period": period, "factors": {"x": "categorical"}}
        return load_data(DataSection(path=tmp_path / "m_*.csv", **keys)).portfolio.periods

    assert (periods("other"), periods("Year")) == (["2020", "2021"], ["1999"])
    with pytest.raises(InputError, match="Did you mean 'year'"):
        periods("year", "yeer")


@pytest.mark.parametrize("years", [("2019/20", "2020/21"), ("2008-09", "2009-10")])
@pytest.mark.parametrize("in_column", [True, False])
def test_fiscal_years_take_their_days_from_the_first_month(load, years, in_column):
    first = int(years[0][:4])
    members = f"id,y,x 1,{years[0]},a 1,{years[1]},a"
    members = members if in_column else dict.fromkeys(years, "id,x 1,a")
    claims = f"id,day,paid 1,{first}-03-31,1 1,{first + 1}-03-31,2 1,{first + 1}-04-01,4"
    loaded = load(members, claims, period="y", year_starts=4, lines={"date": "day"})
    assert loaded.portfolio.periods == [year.replace("-", "/") for year in years]
    assert list(loaded.rows.cost_0) == [2, 4]
    with pytest.raises(InputError, match="year_starts: 4"):
        load(members, claims, period="y", lines={"date": "day"})
    assert list(load(members, f"id,y,paid 1,{years[0]},3", period="y").rows.cost_0) == [3, 0]


def test_cover_is_cut_into_fiscal_years(load):
    loaded = load(
        "id,x,from,to 1,a,2020-06-01,2021-08-01",
        "id,day,paid 1,2020-06-30,1 1,2020-07-01,2 1,2021-07-01,4",
        exposure={"start": "from", "end": "to", "cut": "year"},
        period="y",
        year_starts=7,
        lines={"date": "day"},
    )
    assert list(loaded.rows.period) == ["2019/20", "2020/21", "2021/22"]
    assert list(loaded.rows.exposure * 365.25) == pytest.approx([30, 365, 31])
    assert list(loaded.rows.cost_0) == [1, 2, 4]
    assert loaded.portfolio.spans["2020/21"][0] == datetime.date(2020, 7, 1)


def test_only_some_claims_files_have_a_benefit(tmp_path, load):
    (tmp_path / "a.csv").write_text("id,care,paid\n1,eyes,1\n")
    (tmp_path / "b.csv").write_text("id,paid,due\n1,2,4\n")
    files = [
        {"path": tmp_path / "a.csv", "cost": "paid", "benefit": "care"},
        {"path": tmp_path / "b.csv", "cost": "paid", "benefit_name": "drug's"},
        {"path": tmp_path / "b.csv", "cost": "due"},
    ]
    loaded = load("id,x 1,a", member="id", claims_file=files)
    assert loaded.portfolio.benefits == ["drug's", "eyes", "unspecified"]
    assert list(loaded.rows.filter(like="cost_").iloc[0]) == [2, 1, 4]


def test_weights_stay_out_of_the_ledger_and_enter_the_one_way_tables(load):
    loaded = load("x,w,paid a,3,10 a,1,30 b,0,1 b,,2 b,2,4", cost="paid", weight="w")
    assert (loaded.summary["cost"], loaded.aside("cost")) == (44, {"no_weight": 3})
    table = one_way_tables(loaded.connection, loaded.data, loaded.portfolio)["x"]
    assert (list(table.exposure), list(table.pure_premium)) == ([4, 2], [15, 4])


def test_the_cost_of_a_few_members_is_not_shown(load):
    loaded = load("id,x,paid 1,a,1 2,a,2 3,a,3 4,,987", member="id", cost="paid")
    table = one_way_tables(loaded.connection, loaded.data, loaded.portfolio, 3)["x"]
    assert list(table.cost.fillna(-1)) == [6, -1]
    shared = loaded.portfolio.summary.shareable(3)
    assert "987" not in str(shared.as_dict()["problems"]) + "".join(shared.lines())


@pytest.mark.parametrize(("as_of", "last", "cost"), [(None, 20, 7), ("2020-03-10", 10, 3)])
def test_lines_paid_after_as_of_are_set_aside(load, as_of, last, cost):
    claims = """id,day,on,paid 1,2020-01-05,2020-03-10,1 1,2020-01-05,,2
        1,2020-01-05,2020-03-20,4 1,2020-01-05,9999-12-31,8"""
    loaded = load("id,x 1,a", claims, lines={"date": "day", "paid": "on", "as_of": as_of})
    assert loaded.portfolio.as_of == datetime.date(2020, 3, last)
    assert (loaded.summary["cost"], loaded.aside("cost")) == (cost, {"paid_later": 15 - cost})
    assert loaded.summary["share_set_aside"] == 0


def test_snapshots_carry_further_columns_lines_and_places(load):
    further = {
        "member_columns": {"flag": Column("f", "text"), "spent": Column("s", "number")},
        "summed": ["spent"],
        "line_columns": {"code": Column("c", "text")},
    }
    loaded = load(
        "id,x,m,f,s 1,a,2020-02,late,1 1,a,,none,9 1,a,2020-01,soon,2",
        "id,day,paid,c 1,2020-01-09,5,E11",
        exposure={"month": "m"},
        lines={"date": "day"},
        further=further,
    )
    ((piece, flag, spent),) = loaded.rows[["piece", "flag", "spent"]].to_numpy()
    assert (flag, spent) == ("late", 3)
    assert loaded.table("lines")[["piece", "code"]].to_numpy().tolist() == [[piece, "E11"]]
    assert list(loaded.table("places").piece.fillna(-1)) == [piece, -1, piece]


def test_medicare_equals_pandas(shared, load_data):
    loaded = load_data(load_experiment(shared / "experiments/medicare.yaml").data)
    members = pd.read_csv(shared / "data/medicare_2009.csv.gz").query("BENE_HI_CVRAGE_TOT_MONS > 0")
    cost = members.filter(like="MEDREIMB").sum(axis=1).clip(lower=0)
    assert loaded.summary["exposure"] == pytest.approx(members.BENE_HI_CVRAGE_TOT_MONS.sum() / 12)
    assert (loaded.summary["rows"], loaded.summary["cost"]) == (len(members), cost.sum())
