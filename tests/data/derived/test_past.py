"""History is the same on every route, and is adjusted as outcomes are. All data is simulated."""

import numpy as np
import pandas as pd
import pytest

from mlpricing.data.database import connect
from mlpricing.data.derived.past import PastFiles
from mlpricing.data.derived.reach import shortfall
from mlpricing.data.training.history import QuotedHistory
from mlpricing.data.training.loading import read_portfolio
from mlpricing.data.training.prepare import corrected
from mlpricing.data.training.rows import Rows
from mlpricing.errors import PricingWarning
from mlpricing.tasks.pricing.shock import given_effects

OWN = {"claims": "claims", "cost": "cost"}
DAYS = {"date": "date", "paid": "paid"}
END = "2024-12-31"


@pytest.fixture(scope="module")
def book(plan):
    return plan(members=600)


def sums(lines, members):
    return lines.groupby("member")["cost"].sum().reindex(members, fill_value=0).to_numpy()


def of_year(members, year=2024):
    return members[members["year"] == year]


def test_a_line_is_history_only_once_it_is_paid(book, prepared, settings, claims_file, quoted):
    members, lines = book
    pending = claims_file(lines.assign(paid=lines["paid"].mask(lines["paid"] > END)), **DAYS)
    keys = {"claims_file": pending, "history": True}
    ids = of_year(members)["member"]
    found = quoted(prepared(members, **keys), settings(members, **keys), ids)
    np.testing.assert_allclose(found["prior_cost"], sums(of_year(lines).query("paid <= @END"), ids))


def test_a_quote_takes_the_models_own_settings_and_target(book, prepared, settings, quoted):
    members = book[0].assign(other=7.0)
    top = {"premium": {"target_period": 2026}}
    index = {2022: 50, 2023: 80, 2024: 100}
    ready = prepared(members, top, history={"lag": 1}, index=index, **OWN)
    edited = {"claims": "claims", "cost": ["cost", "other"], "index": index | {2023: 99}}
    experiment = settings(members, history=True, **edited)
    for year, period, factor in ((2024, None, 1), (2023, "2025", 1.25)):
        own = of_year(members, year)
        found = quoted(ready, experiment, own["member"], period)
        np.testing.assert_allclose(found["prior_cost"], factor * own["cost"], atol=1e-6)


def test_a_target_that_the_files_do_not_reach_is_named(book, prepared, settings, quoted):
    members, own = book[0], of_year(book[0])
    ready = prepared(members, {"premium": {"target_period": 2026}}, history=True, **OWN)
    with pytest.warns(PricingWarning, match="prices are for 2026, but .* before 2025"):
        found = quoted(ready, settings(members, history=True, **OWN), own["member"])
    np.testing.assert_allclose(found["prior_cost"], own["cost"], atol=1e-6)


@pytest.mark.parametrize(
    ("kept", "keys", "said"),
    [
        ("paid <= '2024-08-31'", DAYS, "known up to 2024-08-31"),
        ("paid <= '2024-08-31' or index == 9000", DAYS, "known up to 2024-08-31"),
        ("date <= '2024-08-31'", DAYS, "known up to 2024-08-31"),
        ("date <= '2024-10-31'", {"date": "date"}, "known up to 2024-10-31"),
        ("date <= '2024-03-31'", {}, "2024 has only 2.% of the claims"),
        ("paid <= '2024-12-23'", DAYS, None),
        ("date <= '2024-05-31' and member % 40 == 0", {"date": "date"}, "known up to 2024-05"),
        ("cost > 0", {}, None),
    ],
)
def test_files_that_end_too_early_are_named(
    book, prepared, settings, claims_file, kept, keys, said
):
    members, lines = book
    ready = prepared(members, claims_file=claims_file(lines, **keys), history=True)
    enrolled = pd.concat([members, of_year(members).assign(year=2025)])
    data = settings(enrolled, claims_file=claims_file(lines.query(kept), **keys), history=True).data
    connection = connect(threads=1)
    files = PastFiles(data, read_portfolio(connection, data))
    doubt = shortfall(ready.applied.past(connection, [files], ["2025"]), "2025")
    assert pd.Series([doubt]).str.contains(said).item() if said else doubt is None


@pytest.mark.parametrize("with_lines", [False, True])
def test_added_rows_replace_only_what_they_hold(
    book, prepared, settings, claims_file, factors_of, with_lines
):
    members, lines = book

    def keys(own):
        return {"history": True} | (
            {"claims_file": claims_file(own, **DAYS)} if with_lines else OWN
        )

    ready = prepared(members, **keys(lines))
    # The new files repeat a few members' last year, and hold only this year's payments.
    new = settings(
        members.query("year == 2024 or (year == 2023 and member < 50)"),
        **keys(lines.query("paid >= '2024'")),
    )
    old = settings(members.query("year < 2024"), **keys(lines.query("paid < '2024'")))
    connection = connect(threads=1)
    files = [PastFiles(each.data, read_portfolio(connection, each.data)) for each in (new, old)]
    past = ready.applied.past(connection, files, ["2024"])
    rows = Rows(connection, files[0].portfolio.rows, {}, ())
    found, expected = (
        factors_of(each).xs("2024", level="period")[
            ["prior_exposure", "prior_claims", "prior_cost"]
        ]
        for each in (ready.applied.apply(rows, new.data, ["2024"], past).rows, ready.rows)
    )
    pd.testing.assert_frame_equal(found, expected)


def test_a_column_of_a_row_is_known_only_when_the_row_has_ended(prepared, claims_file, factors_of):
    members = pd.DataFrame(
        [
            ("long", "2020-01-01", "2022-01-01", "yes", 731.0),
            ("long", "2022-01-01", None, "no", 5.0),
            ("yearly", "2020-01-01", "2021-01-01", "no", 10.0),
            ("yearly", "2021-01-01", "2024-01-01", "yes", 20.0),
        ],
        columns=["member", "start", "end", "ill", "drugs"],
    ).assign(sex="F")
    lines = pd.DataFrame({"member": ["long"], "date": "2020-05-01", "cost": 1.0})
    ready = prepared(
        members,
        exposure={"start": "start", "end": "end", "cut": "year", "until": "2023-12-31"},
        claims_file=claims_file(lines, date="date"),
        history={"columns": {"ill": "categorical", "drugs": "amount"}},
    )
    found = factors_of(ready.rows).fillna({"prior_ill": "", "prior_drugs": -1})
    assert found.loc["long", "prior_ill"].tolist() == ["", "", "yes", "yes"]
    assert found.loc["long", "prior_drugs"].tolist() == [-1, -1, 365, -1]
    assert found.loc["yearly", "prior_ill"].tolist() == ["", "no", "no", "no"]


@pytest.mark.parametrize("with_lines", [False, True])
@pytest.mark.parametrize("key", ["weight", "insured_value", "exposure"])
def test_a_row_that_cannot_be_priced_is_still_history(
    book, prepared, claims_file, factors_of, with_lines, key
):
    members, lines = book
    members = members.assign(size=np.where(members["year"] == 2023, members["member"] % 2, 1))
    keys = {"claims_file": claims_file(lines)} if with_lines else OWN
    ready = prepared(members, history=True, where={"year": [2024]}, **keys, **{key: "size"})
    found = factors_of(ready.rows).xs("2024", level="period")["prior_cost"].dropna()
    assert len(found) == of_year(members)["member"].isin(of_year(members, 2023)["member"]).sum()
    np.testing.assert_allclose(found, sums(of_year(lines, 2023), found.index.astype(int)))


@pytest.mark.parametrize("with_lines", [False, True])
def test_history_is_net_of_the_shock_of_its_own_period_and_level(
    book, prepared, settings, claims_file, quoted, with_lines
):
    members, lines = book
    keys = OWN | {"history": {"columns": ["cost"]}}
    if with_lines:
        keys = {"claims_file": claims_file(lines), "history": True}
    keys["where"] = {"year": [2024]}
    top = {"shock": {"by": "sex", "effects": {2023: {"F": -0.5, "M": 0.25}, 2024: -0.2}}}
    experiment, ready = settings(members, top, **keys), prepared(members, top, **keys)
    effects = given_effects(experiment.shock, ready.portfolio.periods, ready.history_periods)
    ready = corrected(ready, effects, experiment)
    # The experiment that names the files need not know of the shock.
    files = settings(members, **keys | {"factors": {"risk": "numeric"}})
    for year, usage in ((2023, {"F": 0.5, "M": 1.25}), (2024, {"F": 0.8, "M": 0.8})):
        own = of_year(members, year)
        found = quoted(ready, files, own["member"], str(year + 1))
        for name in found.filter(regex="^prior_(claims|cost)"):
            usual = own[name.split("_")[1]] / own["sex"].map(usage)
            np.testing.assert_allclose(found[name], usual, atol=1e-5)


def test_a_shock_that_came_after_training_is_taken_from_the_experiment(
    book, prepared, settings, quoted
):
    members = book[0]
    ready = prepared(members.query("year < 2024"), history=True, **OWN)
    experiment = settings(
        members, {"shock": {"effects": {2023: 0.5, 2024: -0.2}}}, history=True, **OWN
    )
    for year, usage in ((2023, 1), (2024, 0.8)):
        own = of_year(members, year)
        found = quoted(ready, experiment, own["member"], str(year + 1))
        np.testing.assert_allclose(found["prior_cost"], own["cost"] / usage, atol=1e-5)


@pytest.mark.parametrize(
    ("trend", "top", "keys", "risen"),
    [
        (0.2, None, {"controls": ["year"]}, 1.2),
        (0.2, {"premium": {"severity_factors": {"trend": 0.2}}}, {"where": {"year": [2024]}}, 1.2),
        (0.2, None, {}, 1),
        (0.2, None, {"controls": ["year"], "index": {2022: 1, 2023: 1.2, 2024: 1.44}}, 1),
        (0.0, None, {"controls": ["year"]}, 1),
    ],
)
def test_a_trend_that_is_added_later_is_taken_out_of_history(
    plan, prepared, settings, quoted, trend, top, keys, risen
):
    members = plan(members=3000, trend=trend)[0]
    keys = OWN | keys | {"history": True}
    own = of_year(members).query("cost > 0")
    found = quoted(prepared(members, top, **keys), settings(members, **keys), own["member"])
    tolerance = 1e-6 if risen == 1 else 0.04
    np.testing.assert_allclose(own["cost"] / found["prior_cost"].to_numpy(), risen, rtol=tolerance)
    np.testing.assert_allclose(found["prior_claims"], own["claims"])


def test_a_model_of_the_last_release_keeps_the_history_that_it_learned(settings, claims_file):
    members = pd.DataFrame({"member": ["a"], "year": 2020, "sex": "F"})
    lines = pd.DataFrame({"date": "2020-12-30", "paid": ["2020-12-31", None], "cost": [1.0, 2.0]})
    file = claims_file(lines.assign(member="a", code="401.0"), **DAYS)
    data = settings(members, claims_file=file, history={"codes": "code"}).data
    history = QuotedHistory(connect(threads=1), data, ["prior_cost", "prior_code_401"], {})
    found = history.factors(dict(zip(history.columns, (["a"], [None]), strict=True)))
    assert [own[0] for own in found.values()] == [3, 1]
