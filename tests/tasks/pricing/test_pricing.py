import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from sklearn.metrics import mean_tweedie_deviance, root_mean_squared_error

import mlpricing
from mlpricing.errors import RunError
from mlpricing.evaluation.workers import executor

MODELS = ["glm", "cart", "gbm", "blend"]
LABELS = ["flat", *MODELS]


@pytest.fixture(scope="module")
def rows(simulated_members):
    rows = simulated_members()
    rows.loc[rows.index[rows["visits"] == 0][:40], "paid"] = 55.0
    rows.loc[rows.index[rows["visits"] > 0][:40], "paid"] = 0.0
    return rows


@pytest.fixture(scope="module")
def sweep(small_experiment, rows, tmp_path_factory):
    def run(rows=rows, workers=1, **keys):
        experiment = small_experiment(**({"models": MODELS, "tuning": {"trials": 6}} | keys))
        return mlpricing.run(experiment, tmp_path_factory.mktemp("out"), data=rows, workers=workers)

    return run


@pytest.fixture(scope="module")
def result(sweep):
    return sweep()


def quoted(result, label, rows):
    return mlpricing.quote(result.folder / "models" / label, rows)


def prices(result, rows):
    inside = rows[rows["set"] == "train"]
    return pd.concat(
        {label: quoted(result, label, inside)["pure_premium"] for label in LABELS}, axis=1
    )


def figures(result):
    return result.leaderboard.drop(columns=["run_id", "fit_seconds"])


def matrix_cells(matrix, rows):
    edges = sorted({float(band[1:].split(",")[0]) for band in matrix["age"]})
    band = np.searchsorted(edges[1:], rows["age"], side="right")
    labels = sorted(set(matrix["age"]), key=lambda band: float(band[1:].split(",")[0]))
    return [rows["region"], pd.Series(np.take(labels, band), rows.index, name="age")]


@pytest.mark.filterwarnings("ignore:.*outside the training range")
@pytest.mark.parametrize("label", LABELS)
def test_the_test_figures_are_scikit_learns_on_quoted_rows(result, rows, label):
    test = quoted(result, label, rows[rows["set"] == "test"])
    e, n, c = test["years"], test["visits"], test["paid"]
    paid, expected_cost = test[(n > 0) & (c > 0)], test["pure_premium"] * e
    average = paid["paid"] / paid["visits"]
    matrix = pd.read_csv(result.folder / "models" / label / "pricing_matrix.csv")
    cells = (
        test.assign(expected=expected_cost)
        .groupby(matrix_cells(matrix, test))[["paid", "expected"]]
        .sum()
    )
    ranked = test.groupby("pure_premium")[["years", "paid"]].sum()
    share = ranked / ranked.sum()
    expected = {
        "premium_deviance": mean_tweedie_deviance(
            c / e, test["pure_premium"], sample_weight=e, power=1.5
        ),
        "frequency_deviance": mean_tweedie_deviance(
            n / e, test["frequency"], sample_weight=e, power=1
        ),
        "severity_deviance": mean_tweedie_deviance(
            average, paid["severity"], sample_weight=paid["visits"], power=2
        ),
        "rmse": root_mean_squared_error(c / e, test["pure_premium"], sample_weight=e),
        "frequency_rmse": root_mean_squared_error(n / e, test["frequency"], sample_weight=e),
        "severity_rmse": root_mean_squared_error(
            average, paid["severity"], sample_weight=paid["visits"]
        ),
        "mape": 100 * (cells["expected"] / cells["paid"] - 1)[cells["paid"] > 0].abs().mean(),
        "gini": 1 - share["years"] @ (2 * share["paid"].cumsum() - share["paid"]),
        "balance": expected_cost.sum() / c.sum(),
    }
    expected["relative_rmse"] = expected["rmse"] * e.sum() / c.sum()
    line = pd.read_csv(result.folder / "leaderboard.csv").set_index("model").loc[label]
    assert {name: line[f"test_{name}"] for name in expected} == pytest.approx(
        expected, rel=1e-9, abs=1e-12
    )


@pytest.mark.parametrize("label", LABELS)
def test_the_matrix_holds_the_means_of_the_quoted_training_rows(result, rows, label):
    train = quoted(result, label, rows[rows["set"] == "train"])
    matrix = pd.read_csv(result.folder / "models" / label / "pricing_matrix.csv")
    sums = train[["frequency", "pure_premium"]].mul(train["years"], axis=0)
    sums = sums.assign(actual_premium=train["paid"], exposure=train["years"])
    sums = sums.groupby(matrix_cells(matrix, train)).sum()
    matrix = matrix.set_index(["region", "age"]).loc[sums.index]
    for name in ("frequency", "pure_premium", "actual_premium"):
        np.testing.assert_allclose(matrix[name], sums[name] / sums["exposure"], rtol=1e-10)
    np.testing.assert_allclose(matrix["frequency"] * matrix["severity"], matrix["pure_premium"])
    assert sums["pure_premium"].sum() == pytest.approx(train["paid"].sum())
    assert sums["frequency"].sum() == pytest.approx(train["visits"].sum())


def test_the_ranking_is_by_cross_validation_with_paired_gaps(result, tracking_uri):
    board = result.leaderboard
    assert list(board)[:4] == ["model", "rank", "run_id", "fit_seconds"]
    assert board["cv_premium_deviance"].is_monotonic_increasing
    assert board["model"].iloc[-1] == "flat"
    history = MlflowClient(tracking_uri).get_metric_history
    folds = np.array(
        [[point.value for point in history(at, "fold_premium_deviance")] for at in board["run_id"]]
    )
    np.testing.assert_allclose(board["gap_to_best"], (folds - folds[0]).mean(axis=1), atol=1e-12)
    listed = pd.read_csv(result.folder / "folds.csv").set_index(["model", "fold"])
    np.testing.assert_allclose(listed["premium_deviance"].unstack().loc[board["model"]], folds)
    assert board["gap_lower"].iloc[-1] > 0 and board["gain"].iloc[-1] == 0


def test_mlflow_has_a_parent_its_models_and_their_trials(result, tracking_uri):
    client = MlflowClient(tracking_uri)
    parent = client.get_run(result.run_id)

    def children(run_id):
        return client.search_runs(
            [parent.info.experiment_id], f"tags.mlflow.parentRunId = '{run_id}'"
        )

    ranked = result.leaderboard["run_id"].tolist()
    models = sorted(children(result.run_id), key=lambda run: ranked.index(run.info.run_id))
    assert [run.data.tags["model"] for run in models] == result.leaderboard["model"].tolist()
    assert (parent.info.status, parent.data.params["tuning.trials"]) == ("FINISHED", "6")
    assert {"report.html", "leaderboard.csv", "plots"} <= {
        a.path for a in client.list_artifacts(result.run_id)
    }
    for run, (_, line) in zip(models, figures(result).iterrows(), strict=True):
        assert {name: run.data.metrics[name] for name in line.index[1:]} == line[1:].to_dict()
        assert run.data.tags["folds_fingerprint"] == parent.data.tags["folds_fingerprint"]
        assert "pricing_matrix.csv" in {a.path for a in client.list_artifacts(run.info.run_id)}
        trials = children(run.info.run_id)
        assert len(trials) == (0 if line["model"] in ("flat", "blend") else 6)
        assert all(parent.info.start_time <= trial.info.start_time for trial in trials)


def test_the_report_is_one_file_with_every_part(result):
    page = (result.folder / "report.html").read_text()
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    for part in (
        "Leaderboard",
        "Why this model",
        "Pricing matrices",
        "Lorenz",
        "Relativities",
        "The whole trees",
        "Tuning",
    ):
        assert part in page


def test_changing_only_test_rows_changes_no_price(result, sweep, rows):
    changed, test = rows.copy(), rows["set"] == "test"
    changed.loc[test, ["paid", "age", "years"]] *= [3, 0.77, 0.5]
    changed.loc[test & (rows["id"] < 100), "region"] = "abroad"
    with (
        pytest.warns(mlpricing.PricingWarning, match="40 rows have an unseen level"),
        pytest.warns(mlpricing.PricingWarning, match="The prices were too low"),
    ):
        other = sweep(changed[~test | (rows["id"] < 1400)])
    pd.testing.assert_frame_equal(prices(other, rows), prices(result, rows), check_exact=True)
    cv = figures(result).filter(regex="^(cv_|model)").columns
    pd.testing.assert_frame_equal(other.leaderboard[cv], result.leaderboard[cv], check_exact=True)


def test_the_same_seed_gives_the_same_result_in_worker_processes(result, sweep, rows, monkeypatch):
    monkeypatch.setattr(executor, "_SECONDS_BEFORE_PROCESSES", 0)
    monkeypatch.setattr(executor, "cores", lambda: 2)
    other = sweep(rows.sample(frac=1, random_state=1).iloc[:, ::-1], workers=2)
    pd.testing.assert_frame_equal(figures(other), figures(result), check_exact=True)
    pd.testing.assert_frame_equal(prices(other, rows), prices(result, rows), check_exact=True)


def test_another_seed_draws_other_folds(result, sweep):
    other = sweep(seed=1, models=[]).leaderboard["cv_premium_deviance"].item()
    assert other != result.leaderboard["cv_premium_deviance"].iloc[-1]


def test_a_new_process_loads_the_same_prices(result, rows, tmp_path):
    inside = rows[rows["set"] == "train"]
    inside.to_parquet(tmp_path / "rows.parquet")
    script = (
        "import json, sys, mlpricing, pandas; rows = pandas.read_parquet('rows.parquet');"
        "print(json.dumps([mlpricing.quote(m, rows).pure_premium.tolist() for m in sys.argv[1:]]))"
    )
    folders = [result.folder / "models" / label for label in LABELS]
    printed = subprocess.check_output([sys.executable, "-c", script, *folders], cwd=tmp_path)
    np.testing.assert_array_equal(np.array(json.loads(printed)).T, prices(result, rows))


def test_refit_prices_with_all_rows_and_keeps_the_first_fits_figures(result, sweep, rows):
    again = sweep(refit=True)
    pd.testing.assert_frame_equal(figures(again), figures(result))
    for label in LABELS:
        assert quoted(again, label, rows)["pure_premium"] @ rows["years"] == pytest.approx(
            rows["paid"].sum()
        )


def test_names_that_lightgbm_and_mlflow_refuse(sweep, rows):
    names = {"age": "âge [años] {x}", "region": 'ré"gion, 100% $a$b', "sex": "severity"}
    factors = {names["age"]: "numeric", names["region"]: "categorical", "severity": "categorical"}
    odd = rows.replace({"north": "<script>$\\frac$", "south": "_o'k"}).rename(columns=names)
    models = [
        "glm",
        "cart",
        {"estimator": "gbm", "params": {"monotone": {names["age"]: "increasing"}}},
    ]
    keys = {
        "models": models,
        "tuning": {"trials": 1},
        "matrix": {"by": ["severity", names["region"]]},
    }
    result = sweep(odd, data={"factors": factors}, **keys)
    assert "<script>" not in (result.folder / "report.html").read_text()
    matrix = pd.read_csv(result.best / "pricing_matrix.csv")
    assert list(matrix)[:3] == ["severity (factor)", names["region"], "exposure"]


def test_tuning_and_blending_on_noise_does_not_flatter_the_cv_figures(sweep, simulated_members):
    rows = simulated_members(seed=3)
    noise = rows.assign(
        **{
            name: rows[name].sample(frac=1, random_state=2).array
            for name in ("age", "region", "sex")
        }
    )
    board = sweep(noise, tuning={"trials": 12}).leaderboard.set_index("model")
    assert board.loc["flat", "gap_to_best"] < 0.002 * board.loc["flat", "cv_premium_deviance"]


FLAKY = """
from optuna.distributions import IntDistribution
from mlpricing.models.flat import Flat

class Flaky(Flat):
    def __init__(self, choice=0, always=False):
        self.choice, self.always = choice, always
    def search_space(self, sample):
        return {"choice": IntDistribution(0, 2)}
    def first_trials(self, sample):
        return [{"choice": choice} for choice in range(3)]
    def estimate(self, codes):
        if self.choice == 0 or self.always:
            raise RuntimeError("no luck")
        return (float("nan") if self.choice == 1 else 1.0), 1.0
"""


def test_failing_trials_do_not_end_the_sweep_unless_all_fail(sweep, tmp_path, monkeypatch):
    (tmp_path / "flaky.py").write_text(FLAKY)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(mlpricing.PricingWarning, match=r"2 of 3 trials failed.*no luck"):
        result = sweep(models=["flaky:Flaky"], tuning={"trials": 3})
    assert set(result.leaderboard["model"]) == {"Flaky", "flat"}
    with pytest.raises(RunError, match=r"Flaky: every trial failed.*no luck"):
        sweep(models=[{"estimator": "flaky:Flaky", "params": {"always": True}}])


def test_given_parameters_are_not_tuned_and_a_timeout_ends_the_search(sweep, tracking_uri):
    models = [{"estimator": "glm", "params": {"knots": 4}}]
    result = sweep(models=models, tuning={"trials": 5000, "timeout": 1e-3}, split={"fraction": 0})
    client, run_id = MlflowClient(tracking_uri), result.leaderboard["run_id"][0]
    run = client.get_run(run_id)
    trials = client.search_runs([run.info.experiment_id], f"tags.mlflow.parentRunId = '{run_id}'")
    assert (run.data.params["knots"], len(trials)) == ("4", 4)
    assert result.leaderboard["test_rmse"].isna().all()


def test_a_sample_keeps_that_share_of_members(sweep, rows):
    result = sweep(models=[], sample=0.5)
    exposure = pd.read_csv(result.best / "pricing_matrix.csv")["exposure"].sum()
    assert exposure / rows.loc[rows["set"] == "train", "years"].sum() == pytest.approx(
        0.5, abs=0.05
    )
