"""The tables here are simulated, except those of the `shared` fixture."""

import numpy as np
import pandas as pd
import pytest
import yaml

from mlpricing.config.loading import load_experiment
from mlpricing.config.reading import ReadOptions
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.database import connect
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import InputError
from mlpricing.tasks.init import write_starter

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
    assert data["exposure"] == {"start": "CoverStart", "end": "CoverEnd", "inclusive": False}
    assert data["factors"] == {"age": {"born": "DOB"}} | dict.fromkeys(odd, "categorical")
    assert data["count"] == "users"
    assert summary["exposure"] == pytest.approx(600 * 365 / 365.25)


def test_a_claims_file_is_joined(init, members, portfolio):
    experiment, summary = init(members.drop(columns=["claims", "cost"]), portfolio.claims)
    expected = {"path": "../claims.csv", "cost": "cost", "date": "date"}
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
        ({"exposure_months": 12}, "exposure: FILL_IN"),
        ({"start": "2020-01-01", "end": "9999-12-31"}, "until: FILL_IN"),
    ],
)
def test_exposure_that_cannot_be_guessed_is_left_to_the_user(tmp_path, members, cover, line):
    members.drop(columns="exposure").assign(**cover).to_parquet(tmp_path / "members.parquet")
    (to_do,) = write_starter(str(tmp_path / "members.parquet"), tmp_path / "experiment.yaml")
    assert "Replace FILL_IN" in to_do
    assert line in (tmp_path / "experiment.yaml").read_text()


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
