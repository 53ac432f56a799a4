import json
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import yaml

import mlpricing
from mlpricing.config.loading import load_experiment
from mlpricing.config.pricing import ShockCorrection
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import InputError, PricingWarning
from mlpricing.tasks import pricing as pricing
from mlpricing.tasks import shock
from mlpricing.tasks.base import Linked, Workspace
from mlpricing.tasks.pricing.shock import shock_effects

GLM = {"estimator": "glm", "params": {"alpha": 0}, "tune": False}


@pytest.fixture(scope="module")
def portfolio():
    return simulate_portfolio(Simulation(3000, years=5, first_year=2017, trend=0, seed=1))


def matrix(folder, members, label="glm", **keys):
    data = {"path": members, "member": "member", "period": "year", "exposure": "exposure"}
    data |= {"claims": "claims", "cost": "cost"}
    data |= {"factors": {"region": "categorical", "sex": "categorical"}}
    document = {"name": "t", "data": data, "models": [GLM], "cv": {"folds": 2}} | keys
    folder.mkdir(exist_ok=True)
    experiment = load_experiment(document | {"split": {"fraction": 0}})
    workspace = workspace_in(folder, experiment.links)
    with closing(workspace.portfolios):
        pricing.write(pricing.fit(pricing.read(experiment, workspace), workspace), workspace)
    return pd.read_csv(folder / "models" / label / "pricing_matrix.csv")


def workspace_in(folder, paths):
    links, inner = {}, Workspace(folder / "s")
    for path in paths:
        experiment = load_experiment(path)
        inner.folder.mkdir(exist_ok=True)
        findings = shock.write(shock.fit(shock.read(experiment, inner), inner), inner)
        links[path] = Linked(experiment, findings, inner.folder)
    return Workspace(folder, links=links)


def test_a_fifth_less_usage_raises_frequency_by_exactly_a_quarter(portfolio, tmp_path):
    members = portfolio.members
    plain = matrix(tmp_path / "a", members)
    effects = dict.fromkeys(range(2017, 2022), -0.2)
    corrected = matrix(tmp_path / "b", members, shock={"effects": effects})
    np.testing.assert_allclose(corrected["frequency"], 1.25 * plain["frequency"], rtol=1e-9)
    np.testing.assert_allclose(corrected["severity"], plain["severity"], rtol=1e-9)

    levels = {"city": -0.2, "town": 0, "rural": 0, "remote": 0.25}
    given = {"by": "region", "effects": dict.fromkeys(range(2017, 2022), levels)}
    grouped = matrix(tmp_path / "c", members, shock=given)
    expected = plain["frequency"] / (1 + plain["region"].map(levels))
    np.testing.assert_allclose(grouped["frequency"], expected, rtol=1e-6)


def test_a_correction_by_two_factors_gives_each_cell_its_own(portfolio, tmp_path):
    members, flat = portfolio.members, {"models": ["flat"]}
    effects = {"city": -0.2, "town": 0, "rural": 0.1, "remote": 0.25}
    levels = {region: {"F": f, "M": -f} for region, f in effects.items()}
    given = {"by": ["region", "sex"], "effects": dict.fromkeys(range(2017, 2022), levels)}
    found = matrix(tmp_path, members, "flat", shock=given, **flat).set_index(["region", "sex"])
    for (region, sex), exposure in members.groupby(["region", "sex"])["exposure"].sum().items():
        assert found["exposure"][region, sex] == pytest.approx(exposure * (1 + levels[region][sex]))


def test_prices_corrected_from_the_claims_file_recover_the_true_frequency(tmp_path):
    # Members who join late crowd claims into December, so the seasons are strong.
    simulation = Simulation(
        40_000, years=5, first_year=2017, trend=0, shock={2020: -0.3, 2021: -0.1}
    )
    portfolio = simulate_portfolio(simulation)
    portfolio.claims.to_parquet(tmp_path / "claims.parquet")
    document = {
        "name": "s",
        "task": "shock",
        "data": {"claims_file": {"path": "claims.parquet", "date": "date", "cost": "cost"}},
        "baseline": {"until": "2019-12-31"},
        "windows": {"2020": ["2020-01-01", "2020-12-31"]},
        "models": ["bsts"],
    }
    (tmp_path / "shock.yaml").write_text(yaml.safe_dump(document))
    members = portfolio.members.query("year >= 2019")
    # The members age by a year each year, and age is no factor here.
    ageing = pytest.warns(PricingWarning, match="Costs differ between the periods")
    with ageing, pytest.warns(PricingWarning, match="no `data.contracts`"):
        corrected = matrix(
            tmp_path / "a",
            members,
            "flat",
            shock={"experiment": tmp_path / "shock.yaml"},
            premium={},
        )
    truth = np.average(members["true_frequency"], weights=members["exposure"])
    assert members["claims"].sum() / members["exposure"].sum() < 0.88 * truth
    assert corrected["frequency"][0] == pytest.approx(truth, rel=0.025)

    used = pd.read_csv(tmp_path / "a" / "shock_effects.csv")
    risk = json.loads((tmp_path / "a" / "models" / "flat" / "risk.json").read_text())
    errors = ((used["upper"] - used["lower"]) / 3.92 / (1 + used["effect"])).fillna(0).to_numpy()
    errors = errors * members.groupby("year")["cost"].sum().to_numpy() / members["cost"].sum()
    # Between the errors of independent years, and of years that err together.
    share = risk["shock_std_dev"] / risk["expected_cost"]
    assert 0.9 * np.hypot.reduce(errors) < share < 1.1 * errors.sum()
    assert risk["std_dev"] > risk["shock_std_dev"]
    assert used["effect"][0] == 0
    assert (used["lower"][1:] < [-0.3, -0.1]).all()
    assert (used["upper"][1:] > [-0.3, -0.1]).all()
    window = pd.read_csv(tmp_path / "a" / "s" / "effects.csv").iloc[-1]
    assert used["effect"][1] == pytest.approx(window["effect"])


def test_the_example_corrects_each_region_and_links_the_runs(root, tmp_path):
    from mlflow import MlflowClient

    result = mlpricing.run(root / "experiments" / "shock_pricing.yaml", tmp_path / "out", workers=1)
    found = pd.read_csv(result.best / "pricing_matrix.csv")
    truth = found["age"].map({"0-17": 3, "18-59": 4, "60+": 8})
    truth *= found["region"].map({"capital": 1.2, "coast": 1, "hills": 0.8})
    np.testing.assert_allclose(found["frequency"], truth, rtol=0.015)

    client = MlflowClient(result.tracking_uri)
    linked = client.get_run(client.get_run(result.run_id).data.tags["shock_run_id"])
    assert linked.data.tags["pricing_run_id"] == result.run_id
    assert linked.data.metrics["effect_lockdown"] == pytest.approx(-0.385, abs=0.015)
    page = (result.folder / "report.html").read_text()
    assert "Without the correction, the mean pure premium of glm" in page


def test_periods_take_their_share_of_the_shock_and_must_be_covered(root, tmp_path):
    correction = ShockCorrection(experiment=root / "experiments" / "shock.yaml", by="region")
    workspace = workspace_in(tmp_path, [correction.experiment])
    effects = shock_effects(correction, ["2019-Q4", "2020-Q1", "2020-Q2"], workspace).effects
    assert effects.iloc[0].tolist()[:3] == ["2019-Q4", None, 0]
    # Three of the first quarter's thirteen weeks are in the lockdown.
    capital = effects.loc[effects["level"] == "capital", "effect"]
    assert capital.tolist() == pytest.approx([-0.45 * 3 / 13, -0.45], abs=0.015)
    with pytest.raises(InputError, match="cannot measure the period 2023"):
        shock_effects(correction, ["2022", "2023"], workspace)
    with pytest.raises(InputError, match="must be years, quarters or months"):
        shock_effects(correction, ["1", "2"], workspace)


def test_given_effects_are_checked_against_the_periods(tmp_path):
    workspace, periods = Workspace(tmp_path), ["2019", "2020"]
    with pytest.warns(PricingWarning, match="no period 2021"):
        found = shock_effects(ShockCorrection(effects={2020: -0.1, 2021: 0.2}), periods, workspace)
    assert found.effects["effect"].tolist() == [0, -0.1]
    with pytest.raises(InputError, match="no period 2002"):
        shock_effects(ShockCorrection(effects={2002: -0.1}), periods, workspace)


def test_a_shock_needs_periods(portfolio, tmp_path):
    data = {"path": portfolio.members[:500], "exposure": "exposure", "claims": "claims"}
    data |= {"cost": "cost", "factors": {"sex": "categorical"}}
    with pytest.raises(InputError, match=r"needs data\.period"):
        matrix(tmp_path, None, data=data, shock={"effects": {2020: -0.1}})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"effects": {2020: -12}}, r"write -0\.12 for -12%"),
        ({"effects": {2020: {"north": -0.1}}}, "name their factor in `by`"),
        ({"effects": {2020: -0.1}, "by": "region"}, "give effects by level"),
        ({"effects": {2020: -0.1}, "experiment": "s.yaml"}, "either `experiment` or `effects`"),
    ],
)
def test_a_bad_correction_is_explained(keys, message):
    with pytest.raises(ValueError, match=message):
        ShockCorrection(**keys)
