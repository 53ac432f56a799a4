"""The portfolios here are made up or simulated."""

import numpy as np
import pandas as pd
import pytest

from mlpricing.data.database import connect
from mlpricing.data.derived.lookback import lookback
from mlpricing.data.derived.past import PastFiles
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.data.training.history import QuotedHistory
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError, PricingWarning

NAN = np.nan
OWN = {"exposure": "exposure", "claims": "claims", "cost": "cost"}
MEMBERS = pd.DataFrame(
    [
        ("stays", 2020, 1.0, 2, 100.0, "no", 3.0),
        ("stays", 2021, 0.5, 1, 50.0, None, 4.0),
        ("stays", 2022, 1.0, 9, 900.0, "yes", 5.0),
        ("gap", 2020, 0.25, 1, 30.0, "yes", 1.0),
        ("gap", 2022, 1.0, 0, 0.0, "no", 0.0),
        ("new", 2022, 1.0, 1, 70.0, "yes", 2.0),
        ("halves", 2021, 0.5, 1, 10.0, "no", 1.0),
        ("halves", 2021, 0.5, 2, 20.0, "yes", 2.0),
        ("halves", 2022, 1.0, 0, 0.0, "no", 0.0),
    ],
    columns=["member", "year", "exposure", "claims", "cost", "diabetes", "drugs"],
).assign(sex="F")


def test_each_factor_is_what_one_would_work_out_by_hand(prepared, factors_of):
    history = {"columns": {"diabetes": "auto", "drugs": "amount"}}
    found = factors_of(prepared(MEMBERS, history=history, **OWN).rows).xs("2022", level="period")
    expected = {
        "prior_exposure": [NAN, 1, NAN, 0.5],
        "prior_claims": [NAN, 3, NAN, 1],
        "prior_cost": [NAN, 30, NAN, 50],
        "prior_total_exposure": [0.25, 1, NAN, 1.5],
        "prior_mean_claims": [4, 3, NAN, 2],
        "prior_mean_cost": [120, 30, NAN, 100],
        "prior_drugs": [NAN, 3, NAN, 4],
    }
    assert list(found.index) == ["gap", "halves", "new", "stays"]
    assert found.pop("prior_diabetes").fillna("").tolist() == ["yes", "yes", "", "no"]
    np.testing.assert_equal(found.to_dict("list"), expected)


def test_a_row_without_exposure_is_still_history(prepared, factors_of):
    members = MEMBERS.assign(exposure=MEMBERS["exposure"].mask(MEMBERS["member"] == "halves", 0))
    members.loc[8, "exposure"] = 1
    found = factors_of(prepared(members, history=True, where={"year": [2022]}, **OWN).rows)
    own = found.loc[("halves", "2022"), ["prior_exposure", "prior_cost", "prior_mean_cost"]]
    np.testing.assert_equal(own.tolist(), [0, 30, NAN])


def test_rows_left_out_count_and_costs_are_restated_and_lagged(prepared, factors_of):
    keys = OWN | {"where": {"year": [2022]}, "index": {2020: 50, 2021: 80, 2022: 100}}
    found = factors_of(prepared(MEMBERS, history=True, **keys).rows)
    assert found.loc[("stays", "2022"), ["prior_cost", "prior_mean_cost"]].tolist() == [62.5, 175]
    lagged = factors_of(prepared(MEMBERS, history={"lag": 1}, **keys).rows)
    np.testing.assert_equal(lagged["prior_cost"].tolist(), [60, NAN, NAN, 200])


@pytest.mark.parametrize(
    ("known", "period", "last"),
    [
        (["9", "10", "11"], "11", "10"),
        (["2019/20", "2020/21"], "2021/22", "2020/21"),
        (["2020-Q3", "2020-Q4"], "2021-Q1", "2020-Q4"),
        (["202011", "202012"], "202101", "202012"),
        (["2020-12-31", "2021-12-31"], "2022-12-31", "2021-12-31"),
        (["2018", "2020"], "2020", None),
        (["1", "2"], "4", None),
    ],
)
def test_the_last_period_is_the_one_before_by_the_calendar(settings, known, period, last):
    assert lookback(period, known, settings(MEMBERS, history=True, **OWN).data).last == last


def test_a_claim_counts_from_the_day_when_it_was_known(prepared, claims_file, factors_of):
    members = pd.DataFrame({"member": "a", "year": [2020, 2021, 2022], "sex": "F"})
    lines = pd.DataFrame(
        [
            ("1", "ward", "2020-02-01", "2020-03-01", 1.0, "e11.9"),
            ("1", "ward", "2020-02-01", "2020-04-01", 2.0, None),
            ("2", "drug", "2020-11-01", "2020-11-02", 10.0, "I10"),
            ("3", "ward", "2020-12-20", "2021-01-15", 100.0, "J45"),
            ("2", "drug", "2021-02-01", "2021-02-01", -10.0, None),
            ("4", "ward", "2022-12-31", "2022-12-31", 1000.0, "Z00"),
        ],
        columns=["id", "kind", "date", "paid", "cost", "code"],
    ).assign(member="a")
    file = claims_file(lines, id="id", date="date", paid="paid", benefit="kind")

    def factors(**history):
        history["codes"] = {"column": "code", "length": 3}
        ready = prepared(members, {"min_members": 1}, claims_file=file, history=history)
        return factors_of(ready.rows).loc["a"]

    found = factors()
    names = ["prior_claims", "prior_cost", "prior_cost_ward", "prior_mean_cost"]
    assert found.loc["2021", names].tolist() == [2, 13, 3, 13]
    assert found.loc["2022", names].tolist() == [0, 0, 0, 103 / 2]
    codes = found.filter(like="code")
    assert list(codes) == ["prior_code_E11", "prior_code_I10", "prior_code_J45"]
    np.testing.assert_equal(codes.to_numpy(), [[NAN] * 3, [1, 1, 0], [1, 1, 1]])
    early = factors(lag={"months": 3}).loc["2021"]
    assert early[["prior_cost", "prior_exposure"]].tolist() == pytest.approx([3, 9 / 12])


@pytest.fixture(scope="module")
def simulated():
    return simulate_portfolio(Simulation(members=300, years=3, delay=2, diagnoses=True))


def shaped(members, exposure):
    """The member table for a kind of exposure, and the keys that read it."""
    if exposure == "years":
        return members, {"exposure": "exposure"}
    if exposure == "months":
        return members.assign(m=np.ceil(12 * members["exposure"])), {"exposure": {"months": "m"}}
    people = members.drop_duplicates("member")[["member", "sex"]]
    if exposure == "dates":
        cover = {"exposure": {"start": "start", "end": "end", "cut": "year"}}
        return people.assign(start="2020-01-01", end="2023-01-01"), cover
    months = pd.DataFrame({"month": pd.date_range("2020-01", periods=36, freq="MS")})
    return people.merge(months, how="cross"), {"exposure": {"month": "month", "cut": "year"}}


@pytest.mark.parametrize(
    ("exposure", "split", "keys"),
    [
        ("years", {"fraction": 0.3}, None),
        ("months", {"from_period": 2022}, None),
        ("years", {"from_period": 2022}, {"id": "claim"}),
        ("months", {"fraction": 0}, {"date": "date", "paid": "paid"}),
        ("dates", {"fraction": 0.3}, {"date": "date", "id": "claim", "paid": "paid"}),
        ("snapshots", {"from_period": 2022}, {"date": "date", "id": "claim"}),
    ],
)
@pytest.mark.parametrize("changed", [2021, 2022])
def test_a_periods_outcomes_change_no_factor_up_to_it(
    simulated, prepared, claims_file, exposure, split, keys, changed, factors_of
):
    lines = simulated.claims.assign(year=simulated.claims["date"].dt.year)
    day = pd.Timestamp(changed, 6, 1)
    reversals = lines[lines["year"] < changed][::4].assign(year=changed, date=day, paid=day)
    other_lines = pd.concat(
        [
            lines[lines["year"] != changed],
            lines[lines["year"] == changed][::2].eval("cost = 3 * cost"),
            reversals.eval("cost = -cost"),
        ]
    )
    other_members = simulated.members.copy()
    other_members.loc[other_members["year"] == changed, ["claims", "cost"]] += 1

    def factors(members, lines):
        members, data = shaped(members, exposure)
        if keys is None:
            data |= {"claims": "claims", "cost": "cost", "history": {"columns": ["cost"]}}
        else:
            data["claims_file"] = claims_file(lines, **keys)
            data["history"] = {"codes": {"column": "diagnosis", "top": 99}}
        return factors_of(prepared(members, {"split": split, "min_members": 1}, **data).rows)

    one, other = factors(simulated.members, lines), factors(other_members, other_lines)
    later, names = (
        one.index.get_level_values("period") > str(changed),
        one.columns.intersection(other.columns),
    )
    pd.testing.assert_frame_equal(one.loc[~later, names], other.loc[~later, names], rtol=0, atol=0)
    assert changed == 2022 or not one[later].equals(other[later])


def test_codes_are_chosen_on_training_rows_and_from_enough_members(prepared, claims_file):
    members = pd.DataFrame({"member": np.arange(30).repeat(2), "year": [2020, 2021] * 30})
    members = members.assign(sex="F", set=np.where(members["member"] < 12, "train", "test"))
    codes = ["A"] * 6 + ["B"] * 5 + ["rare"] + ["T"] * 18
    lines = pd.DataFrame({"member": range(30), "year": 2020, "cost": 1.0, "code": codes})

    def chosen(top):
        keys = {
            "claims_file": claims_file(lines),
            "history": {"codes": {"column": "code", "top": top}},
        }
        columns = prepared(members, {"split": {"column": "set"}}, **keys).rows.columns
        return [name for name in columns if "code" in name]

    assert (chosen(1), chosen(9)) == (["prior_code_A"], ["prior_code_A", "prior_code_B"])


def test_without_new_members_a_few_training_rows_stand_in_for_them(prepared, factors_of):
    members = simulate_portfolio(Simulation(members=2000, years=2)).members
    keys = OWN | {"history": True, "where": {"year": [2021]}}
    ready = prepared(members, {"split": {"fraction": 0.2}}, **keys)
    without = factors_of(ready.training).isna().all(axis=1)
    assert without.sum() == ready.adjustments["history"]["hidden_rows"] == pytest.approx(80, abs=30)
    assert factors_of(ready.test).notna().all(axis=None)


def test_a_column_without_earlier_values_is_left_out_aloud(prepared):
    with pytest.warns(PricingWarning, match="empty on every training row: prior_score"):
        ready = prepared(MEMBERS.assign(score=NAN), history={"columns": ["score"]}, **OWN)
    assert "prior_score" not in ready.rows.columns


def test_history_that_no_training_row_has_is_refused(prepared):
    with pytest.raises(InputError, match="no training row's member has an earlier period"):
        prepared(MEMBERS, {"split": {"from_period": 2021}}, history=True, **OWN)


def test_quotes_and_new_files_get_the_factors_of_training(
    simulated, settings, prepared, claims_file, factors_of
):
    members, lines = simulated.members, simulated.claims
    history = {"codes": "diagnosis", "columns": ["region"]}
    keys = {"exposure": "exposure", "history": history, "index": {2020: 90, 2021: 95, 2022: 100}}

    def data(years):
        own = claims_file(lines[lines["date"].dt.year.isin(years)], date="date")
        return settings(members[members["year"].isin(years)], claims_file=own, **keys).data

    ready = prepared(members, claims_file=claims_file(lines, date="date"), **keys)
    expected = factors_of(ready.rows).xs("2022", level="period")

    connection = connect(threads=1)
    earlier, new = (read_portfolio(connection, data(years)) for years in ([2020, 2021], [2022]))
    past = ready.applied.past(
        connection, [PastFiles(data([2022]), new), PastFiles(data([2020, 2021]), earlier)], ["2022"]
    )
    rows = Rows(connection, new.rows, {}, ())
    found = factors_of(ready.applied.apply(rows, data([2022]), ["2022"], past).rows)
    pd.testing.assert_frame_equal(found.xs("2022", level="period"), expected)

    names, saved = ready.applied.history, ready.history_settings
    quoted = QuotedHistory(connection, data([2020, 2021]), names, saved)
    ids, period = quoted.columns
    given = [*expected.index[::-1], "unknown"]
    found = pd.DataFrame(quoted.factors({ids: given, period: [None] * len(given)}), given)
    assert found.loc["unknown"].isna().all()
    pd.testing.assert_frame_equal(found.loc[expected.index], expected, check_names=False)
    with pytest.warns(PricingWarning, match="the data ends in 2021"):
        quoted.factors({ids: ["1"], period: ["2023"]})
    with pytest.raises(InputError, match="2022-03 is no period such as 2021"):
        quoted.factors({ids: ["1"], period: ["2022-03"]})
