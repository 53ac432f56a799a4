import json

import pandas as pd
import pytest

import mlpricing
from mlpricing.commands.simulate import write_simulation
from mlpricing.config.loading import load_experiment
from mlpricing.data import simulation
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.database import connect
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import InputError


@pytest.mark.parametrize("csv", [False, True])
@pytest.mark.parametrize("claims_file", [False, True])
def test_every_form_is_the_same_portfolio_to_its_experiment(
    tmp_path, monkeypatch, csv, claims_file
):
    monkeypatch.setattr(simulation, "_CHUNK_MEMBERS", 400)
    settings = Simulation(members=1000, years=2, shock={2021: -0.1})
    write_simulation(settings, tmp_path / "out", csv=csv, claims_file=claims_file)

    experiment = load_experiment(tmp_path / "out/experiment.yaml")
    with connect() as connection:
        summary = load_portfolio(connection, experiment.data).summary.as_dict()
    members = simulate_portfolio(settings).members
    truth = json.loads((tmp_path / "out/truth.json").read_text())
    assert "Simulated" in truth["note"]
    assert summary["rows"] == truth["written"]["rows"] == 2000
    for name in ("exposure", "claims", "cost"):
        assert summary[name] == pytest.approx(members[name].sum(), abs=1e-4)
        assert truth["written"][name] == pytest.approx(summary[name], abs=1e-4)
    rates = members.merge(pd.read_csv(tmp_path / "out/truth.csv"), how="left")
    assert rates["pure_premium"].to_numpy() == pytest.approx(members["true_premium"].to_numpy())


def test_a_folder_of_the_users_is_not_overwritten(tmp_path):
    (tmp_path / "members.parquet").write_text("real")
    with pytest.raises(InputError, match="did not write"):
        write_simulation(Simulation(members=10), tmp_path)
    assert (tmp_path / "members.parquet").read_text() == "real"


def test_employers_have_their_true_effects_and_an_old_tariff_is_in_force(tmp_path):
    options = {"members": 60_000, "years": 2, "trend": 0, "claims_file": False}
    mlpricing.simulate(tmp_path / "plan", employers=True, in_force=True, **options)
    rows = pd.read_parquet(tmp_path / "plan/members.parquet").astype({"region": str, "sex": str})
    rows = rows.merge(pd.read_csv(tmp_path / "plan/truth.csv"))
    employers = pd.read_csv(tmp_path / "plan/employers.csv", index_col="employer")
    assert (
        rows.groupby("employer")["member"].nunique().equals(employers["members"].rename("member"))
    )
    assert employers["members"].iloc[:-1].between(5, 600).all()

    rows["manual"] = rows["frequency"] * rows["exposure"]
    rows["effect"] = rows["employer"].map(employers["effect"])
    rows["true"] = rows["manual"] * rows["effect"]
    sums = rows.groupby(pd.qcut(rows["effect"], 3))[["claims", "manual", "true"]].sum()
    assert (sums["claims"] / sums["true"]).tolist() == pytest.approx([1, 1, 1], abs=0.04)
    assert (sums["claims"] / sums["manual"]).diff().min() > 0.1
    loss_ratio = rows["cost"].sum() / (rows["premium_now"] @ rows["exposure"])
    assert loss_ratio == pytest.approx(0.85, abs=0.1)
