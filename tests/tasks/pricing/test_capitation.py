import runpy
import shutil

import pandas as pd
import pytest
import yaml

import mlpricing
from mlpricing.config.loading import load_experiment
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.database import connect
from mlpricing.data.training.prepare import prepare
from mlpricing.premium.terms import read_terms


def test_the_committed_data_is_what_its_script_writes(root, tmp_path):
    source = root / "experiments" / "capitation"
    for name in ("simulate.py", "published_premiums.csv"):
        shutil.copy(source / name, tmp_path)
    runpy.run_path(str(tmp_path / "simulate.py"), run_name="__main__")
    for path in source.glob("*.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / path.name), pd.read_csv(path))


def test_the_tariff_and_the_forecasts_cover_all_56_cells(root):
    experiment = load_experiment(root / "experiments" / "capitation.yaml")
    with connect() as connection:
        prepared = prepare(connection, experiment, load_portfolio(connection, experiment.data))
        basis = read_terms(experiment, prepared)
    published = pd.read_csv(root / "experiments" / "capitation" / "published_premiums.csv")
    assert len(published) == len(basis.exposure_series.table.row_of) == 56
    in_force = basis.in_force.table.premium * basis.in_force.section.scale
    assert in_force == pytest.approx(published["regulator_premium"].to_numpy(), abs=1)


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
def test_the_experiment_runs_end_to_end_on_a_small_budget(root, tmp_path):
    shutil.copytree(root / "experiments" / "capitation", tmp_path / "capitation")
    shutil.copy(root / "experiments" / "capitation.yaml", tmp_path)
    for name in ("enrolment", "diagnoses"):
        file = tmp_path / "capitation" / f"{name}.yaml"
        budget = {"models": ["ets"], "backtest": {"origins": 1}}
        file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | budget))
    narrow = {"severity": "gamma", "count": "negative_binomial", "family": ["gaussian", "frank"]}
    models = [{"estimator": "copula", "params": narrow}, "glm", "gbm", "tariff"]
    budget, out = {"tuning.trials": 1, "cv.folds": 3, "models": models}, tmp_path / "out"
    mlpricing.run(tmp_path / "capitation.yaml", out, budget, workers=1)

    # The simulated truth is the study's premium of 2021.
    truth = pd.read_csv(root / "experiments" / "capitation" / "published_premiums.csv")
    for label in ("copula", "glm"):
        cells = pd.read_csv(out / "models" / label / "pricing_matrix.csv").merge(truth)
        assert len(cells) == 56
        projected, true = cells.exposure @ cells[["projected_premium", "study_premium"]]
        assert projected == pytest.approx(true, rel=0.025)
    periods = pd.read_csv(out / "models" / "copula" / "periods.csv")
    assert periods.period.tolist() == [2015, 2016, 2017, 2018, 2019]
    assert periods.converged.all()
    assert periods.tau.mean() < 0
    excess = pd.read_csv(out / "shock_excess.csv", index_col="year")
    # The strike cut usage by about a third, for a little over a third of the year.
    share = excess.excess_cost / excess.expected_cost
    assert share[["2018", "2019"]].tolist() == pytest.approx([0, -0.117], abs=0.012)
    page = (out / "report.html").read_text()
    assert "The winning copula by period" in page
    assert "The shock year by year" in page
    tested = pd.read_csv(out / "backtest.csv").query("model == 'glm'")
    assert tested[["origin", "period"]].to_numpy().tolist() == [
        [y, y + 2] for y in (2015, 2016, 2017)
    ]
    cells = pd.read_csv(tmp_path / "capitation" / "simulated_cells.csv")
    assert tested["actual"].tolist() == pytest.approx(
        cells.groupby("year")["cost"].sum()[2:].tolist()
    )
