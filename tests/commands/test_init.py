"""The tables here are simulated, except those of the `shared` fixture."""

import numpy as np
import pandas as pd
import pytest
import yaml

from mlpricing.commands.init import init as public_init
from mlpricing.commands.init import write_starter
from mlpricing.config.loading import load_experiment
from mlpricing.config.reading import ReadOptions
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.database import connect
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import InputError, PricingWarning

FACTORS = {"region": "categorical", "age": "numeric", "sex": "categorical"}


@pytest.fixture(scope="module")
def portfolio():
    return simulate_portfolio(Simulation(members=600, years=2))


@pytest.fixture
def members(portfolio):
    return portfolio.members.filter(regex="^(?!true_)")


@pytest.fixture
def init(tmp_path, monkeypatch):
    """Run `init` on a table, and return the experiment's content and its data's summary."""
    monkeypatch.chdir(tmp_path)

    def init(table, claims=None):
        table.to_csv("members.csv", index=False)
        if claims is not None:
            claims.to_csv("claims.csv", index=False)
        out = tmp_path / "plans" / "experiment.yaml"
        assert write_starter("members.csv", out, None if claims is None else "claims.csv") == []
        with connect() as connection:
            summary = load_portfolio(connection, load_experiment(out).data).summary.as_dict()
        return yaml.safe_load(out.read_text("utf-8")), summary

    return init


def test_a_plain_table_needs_no_edit(init, members):
    experiment, summary = init(members.assign(set=np.where(members["member"] % 5, "Train", "Test")))
    assert experiment["data"] == {
        "path": "../members.csv",
        "member": "member",
        "period": "year",
        "exposure": "exposure",
        "claims": "claims",
        "cost": "cost",
        "factors": FACTORS,
    }
    assert experiment["split"] == {"column": "set", "test": "Test"}
    assert summary["cost"] == pytest.approx(members["cost"].sum())


def test_outcomes_and_ids_are_never_factors_whatever_their_names(init, members):
    claimed = members["claims"] > 0
    experiment, _ = init(
        members.assign(
            x1=claimed.map({True: "yes", False: "no"}),
            x2=(members["cost"] / members["claims"]).round(2),
            x3=np.where(claimed & (members["member"] % 3 == 0), "surgery", ""),
            x4=members["claims"] // 2,
            x5=members["cost"] + 100,
            x6=members["member"] * 7 + 100_000,
            x7=[f"K{n:x}" for n in range(len(members))],
            FamilyID=members["member"] // 4,
            premium=members["age"] * 10,
            country="CO",
        )
    )
    assert experiment["data"]["factors"] == FACTORS


def test_pairs_of_counts_and_amounts_become_benefits(init, members):
    half = members["member"] % 2
    table = members.assign(
        DentalCount=members["claims"] * half,
        DentalPaid=members["cost"] * half,
        num_drugs=members["claims"] * (1 - half),
        amt_drugs=members["cost"] * (1 - half),
    ).rename(columns={"claims": "total_claims", "cost": "total_cost"})
    experiment, summary = init(table)
    assert experiment["data"]["benefits"] == {
        "dental": {"claims": "DentalCount", "cost": "DentalPaid"},
        "drugs": {"claims": "num_drugs", "cost": "amt_drugs"},
    }
    assert experiment["data"]["factors"] == FACTORS
    assert summary["cost"] == pytest.approx(members["cost"].sum())


def test_dates_give_exposure_and_age_and_odd_names_survive(init, members):
    table = members.query("year == 2020")
    odd = {"no": table["region"], "Zip: #1": "0" + (table["age"] % 9).astype(str)}
    born = pd.Timestamp("2019-06-15") - pd.to_timedelta(table["age"] * 365, "D")
    experiment, summary = init(
        table[["member", "cost"]].assign(
            CoverStart="01/01/2020", CoverEnd="31/12/2020", DOB=born.dt.strftime("%d/%m/%Y"), **odd
        )
    )
    data = experiment["data"]
    assert data["exposure"] == {"start": "CoverStart", "end": "CoverEnd", "inclusive": True}
    assert data["factors"] == {"age": {"born": "DOB"}} | dict.fromkeys(odd, "categorical")
    assert data["count"] == "users"
    assert summary["exposure"] == pytest.approx(600 * 366 / 365.25)


def test_a_claims_file_is_joined(init, members, portfolio):
    experiment, summary = init(members.drop(columns=["claims", "cost"]), portfolio.claims)
    expected = {"path": "../claims.csv", "cost": "cost", "date": "date", "id": "claim"}
    assert experiment["data"]["claims_file"] == expected
    assert summary["claims"] == len(portfolio.claims)


def test_what_stands_in_the_way_is_said(tmp_path):
    path = tmp_path / "members.csv"
    path.write_text("sex;exposure\nF;1.500\nM;1\n")
    ambiguity, placeholder = write_starter(str(path), tmp_path / "a.yaml")
    assert "data.format.decimal" in ambiguity
    assert "Replace FILL_IN" in placeholder
    assert len(write_starter(str(path), tmp_path / "b.yaml", options=ReadOptions(decimal="."))) == 1
    assert load_experiment(tmp_path / "b.yaml").data.format.decimal == "."


@pytest.mark.parametrize(
    ("cover", "line"),
    [
        ({"exposure_days": 365}, "exposure: FILL_IN"),
        ({"start": "2020-01-01", "end": "9999-12-31"}, "until: FILL_IN"),
    ],
)
def test_exposure_that_cannot_be_guessed_is_left_to_the_user(tmp_path, members, cover, line):
    table = members.query("year == 2020").drop(columns="exposure")
    table.assign(**cover).to_parquet(tmp_path / "members.parquet")
    (to_do,) = write_starter(str(tmp_path / "members.parquet"), tmp_path / "experiment.yaml")
    assert "Replace FILL_IN" in to_do
    assert line in (tmp_path / "experiment.yaml").read_text()


def test_cover_that_each_years_row_repeats_is_cut(init, members):
    table = members.drop(columns="exposure").assign(start="2019-07-01", end="9999-12-31")
    _, summary = init(table)
    assert summary["exposure"] == pytest.approx(600 * 731 / 365.25)


@pytest.mark.parametrize("column", ["months", "drug_cost"])
def test_a_cost_or_exposure_with_a_bad_cell_is_not_passed_over(tmp_path, members, column):
    table = members.head(20).drop(columns="exposure").assign(months="12", drug_cost="55.5")
    table.loc[table.index[3], column] = "#REF!"
    table.to_csv(tmp_path / "members.csv", index=False)
    (to_do,) = write_starter(str(tmp_path / "members.csv"), tmp_path / "experiment.yaml")
    assert f"row 5, column '{column}'" in to_do


def test_a_row_of_a_quarter_is_a_quarter_of_a_year(init, members):
    table = members.drop(columns=["exposure", "year"]).assign(
        quarter=members["year"].map({2020: "2020-Q4", 2021: "2021-Q1"})
    )
    assert init(table)[1]["exposure"] == len(members) / 4


def test_an_existing_file_is_never_overwritten(tmp_path, members):
    members.to_parquet(tmp_path / "members.parquet")
    (tmp_path / "experiment.yaml").write_text("mine")
    with pytest.raises(InputError, match="never overwritten"):
        write_starter(str(tmp_path / "members.parquet"), tmp_path / "experiment.yaml")
    assert (tmp_path / "experiment.yaml").read_text() == "mine"


def test_the_health_fund_gets_its_eight_benefits_and_three_factors(shared, tmp_path):
    write_starter(str(shared / "data/euhealth.csv.gz"), tmp_path / "experiment.yaml")
    guessed = load_experiment(tmp_path / "experiment.yaml")
    written = load_experiment(shared / "experiments/euhealth_benefits.yaml")
    for key in ("exposure", "benefits", "factors"):
        assert getattr(guessed.data, key) == getattr(written.data, key)
    assert guessed.split == written.split


@pytest.mark.parametrize("name", ["member_months", "COVERAGE_MONS", "MM", "Mths", "exposure"])
def test_months_of_cover_are_exposure(init, members, name):
    months = np.ceil(12 * members["exposure"]).astype(int)
    table = members.drop(columns="exposure").assign(
        **{name: months}, age_months=members["age"] * 12
    )
    experiment, summary = init(table)
    assert experiment["data"]["exposure"] == {"months": name}
    assert list(experiment["data"]["factors"]) == [*FACTORS, "age_months"]
    assert summary["exposure"] == pytest.approx(months.sum() / 12)


def test_the_plans_payments_add_up_and_other_shares_are_left_out(init, members):
    half, cost = members["member"] % 2, members["cost"]
    table = members.drop(columns=["claims", "cost"]).assign(
        REIMB_A=cost * half,
        REIMB_B=cost * (1 - half),
        OWN_A=cost * half / 4,
        copay_amount=cost / 5,
        billed_amount=cost * 2,
        high_cost=(cost > 500).astype(int),
        PERWT21F=1000 + members["member"] * 1.5,
        died=(members["member"] % 50 == 0).astype(int),
        weight=50 + members["member"] % 40,
        prior_cost=np.roll(cost, 7),
    )
    experiment, summary = init(table)
    assert experiment["data"]["cost"] == ["REIMB_A", "REIMB_B"]
    assert list(experiment["data"]["factors"]) == [*FACTORS, "weight", "prior_cost"]
    assert summary["cost"] == pytest.approx(cost.sum())


@pytest.mark.parametrize("names", [("HIGH_COST", "zq"), ("cost_2020", "cost_2021")])
def test_a_cost_that_is_in_doubt_is_asked_for(tmp_path, members, names):
    cost = members["cost"]
    first = (cost > 500).astype(int) if names[0] == "HIGH_COST" else np.roll(cost, 7)
    table = members.drop(columns=["claims", "cost"]).assign(**{names[0]: first, names[1]: cost})
    table.to_parquet(tmp_path / "members.parquet")
    with pytest.warns(PricingWarning, match="Replace FILL_IN"):
        out = public_init(tmp_path / "members.parquet", tmp_path / "experiment.yaml")
    data = yaml.safe_load(out.read_text())["data"]
    assert (data["cost"], data["factors"]) == ("FILL_IN", FACTORS)


@pytest.mark.parametrize("names", [("2020", "2021"), ("2020-21", "2021-22")])
def test_each_file_gets_the_period_in_its_name(tmp_path, members, names, monkeypatch):
    monkeypatch.setattr("mlpricing.data.guessing.sample._MOST_ROWS", 700)
    for name, (_, rows) in zip(names, members.groupby("year"), strict=True):
        rows.drop(columns="year").to_csv(tmp_path / f"m_{name}.csv", index=False)
    data = load_experiment(public_init(tmp_path / "m_*.csv", tmp_path / "plan.yaml")).data
    with connect() as connection:
        portfolio = load_portfolio(connection, data)
    assert portfolio.periods == [name.replace("-", "/") for name in names]
    assert (data.member, portfolio.summary.used.rows) == (("member",), len(members))


def simulated_lines(first, last):
    random = np.random.default_rng(0)
    lines = pd.DataFrame({"patient_id": random.integers(0, 600, 900), "claim_no": range(900)})
    lines["served"] = random.choice(pd.date_range(first, last), 900)
    return lines.assign(amount=random.gamma(2, 90, 900).round(2))


def test_the_study_is_the_time_of_the_claims(init, members):
    table = members.query("year == 2020")[["member", *FACTORS]]
    lines = simulated_lines("2023-01-02", "2023-09-29")
    lines.loc[0, "served"] = pd.Timestamp("2013-05-05")
    table = table.assign(joined="2021-01-01", left=np.where(table["member"] % 2, "2024-06-30", ""))
    claimed = table["member"].isin(lines["patient_id"])
    experiment, summary = init(table.assign(x=claimed & (table["member"] % 3 > 0)), lines)
    data = experiment["data"]
    assert [str(data["exposure"][key]) for key in ("since", "until")] == [
        "2023-01-01",
        "2023-09-30",
    ]
    assert (data["claims_file"]["member"], data["factors"]) == ("patient_id", FACTORS)
    assert summary["exposure"] == pytest.approx(600 * 273 / 365.25)


def test_fiscal_years_begin_with_their_claims(init, members):
    table = members.drop(columns=["claims", "cost"]).rename(columns={"year": "fiscal_year"})
    table["fiscal_year"] = table["fiscal_year"].map({2020: "2020/21", 2021: "2021/22"})
    experiment, _ = init(table, simulated_lines("2020-04-01", "2022-03-31"))
    assert (experiment["data"]["period"], experiment["data"]["year_starts"]) == ("fiscal_year", 4)


def test_a_total_on_every_line_and_an_id_of_two_columns(init, members):
    claims = simulated_lines("2020-01-01", "2020-12-31").assign(claim_office="A")
    claims = pd.concat([claims, claims.head(200).assign(claim_office="B")], ignore_index=True)
    lines = claims.loc[claims.index.repeat(1 + claims.index % 3)]
    table = members.query("year == 2020")[["member", *FACTORS]]
    experiment, summary = init(table, lines.assign(paid_on=lines["served"] + pd.Timedelta(days=9)))
    found = experiment["data"]["claims_file"]
    assert [found[key] for key in ("id", "date", "paid")] == [
        ["claim_no", "claim_office"],
        "served",
        "paid_on",
    ]
    assert summary["read"]["cost"] - summary["set_aside"]["repeated_total"][
        "cost"
    ] == pytest.approx(claims["amount"].sum())


def test_each_claims_table_has_its_own_columns(tmp_path, members):
    members.query("year == 2020")[["member", *FACTORS]].to_csv(tmp_path / "m.csv", index=False)
    lines = simulated_lines("2020-01-01", "2020-12-31").query("patient_id > 0")
    lines.assign(benefit=lines["claim_no"] % 2).to_csv(tmp_path / "a.csv", index=False)
    lines.set_axis(["member", "rx", "filled", "drug_cost"], axis=1).to_csv(
        tmp_path / "b.csv", index=False
    )
    out = public_init(
        tmp_path / "m.csv", tmp_path / "e.yaml", claims=[tmp_path / "a.csv", tmp_path / "b.csv"]
    )
    with connect() as connection:
        summary = load_portfolio(connection, load_experiment(out).data).summary
    assert float(summary.used.cost) == pytest.approx(2 * lines["amount"].sum())


def test_the_medicare_files_need_no_edit(shared, tmp_path):
    assert write_starter(str(shared / "data/medicare_20*.csv.gz"), tmp_path / "e.yaml") == []
    guessed = load_experiment(tmp_path / "e.yaml").data
    written = load_experiment(shared / "experiments/medicare.yaml").data
    for key in ("member", "period", "exposure", "cost"):
        assert getattr(guessed, key) == getattr(written, key)
    assert guessed.segments == ("BENE_RACE_CD",)
    assert list(guessed.path) == ["2008", "2009", "2010"]
    assert list(guessed.factors) == [
        *written.factors,
        "SP_STATE_CODE",
        "BENE_COUNTY_CD",
    ]
