import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_absolute_percentage_error, root_mean_squared_error

from mlpricing import limits
from mlpricing.config.loading import load_experiment
from mlpricing.errors import InputError, PricingWarning
from mlpricing.evaluation.forecast import backtest as backtesting
from mlpricing.evaluation.forecast.tuning import chosen_params
from mlpricing.evaluation.search.journal import Journal
from mlpricing.evaluation.workers.executor import LocalExecutor
from mlpricing.models.forecasters.combination import Combination
from mlpricing.models.forecasters.saved import load_forecaster
from mlpricing.models.trial import Trial
from mlpricing.report.page import charts_of, write_page
from mlpricing.tasks import forecast
from mlpricing.tasks.base import Workspace

MODELS = ["mlp", "naive", "drift", "seasonal_naive", "ets", "arima", "combination"]
BOUNDS = ["forecast", "lower", "upper"]

PLUG_IN = """
import numpy as np

from mlpricing import Forecaster


class Mean(Forecaster):
    def learn(self, panel, horizon):
        return {"mean": np.nanmean(panel.values, axis=1)}

    def project(self, state, panel, horizon):
        return np.repeat(state["mean"][:, None], horizon, axis=1)
"""


def simulated(plans=("a", "b", "<script>$x$"), months=54):
    random, steps = np.random.default_rng(0), np.arange(months)
    times = pd.period_range("2019-01", periods=months, freq="M").astype(str)
    shape = 0.005 * steps + 0.1 * np.sin(steps * np.pi / 6)
    return pd.concat(
        pd.DataFrame({"plan": plan, "month": times, "members": random.poisson(900 * np.exp(shape))})
        for plan in plans
    ).reset_index(drop=True)


def run(folder, frame, workspace=None, **keys):
    data = {"path": frame, "series": "plan", "time": "month", "value": "members"}
    document = {"name": "t", "task": "forecast", "data": data, "horizon": 6, "models": MODELS}
    document |= {"backtest": {"origins": 2}, "tuning": {"trials": 3}, **keys}
    return fit(load_experiment(document), Workspace(folder, **(workspace or {})))


def fit(experiment, workspace):
    fitted = forecast.fit(forecast.read(experiment, workspace), workspace)
    return forecast.write(fitted, workspace)


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forecast")
    return folder, run(folder, simulated(), {"journal": Journal(folder / "journal")})


def test_the_leaderboard_follows_from_the_backtest_file(done):
    folder, findings = done
    backtest = read(folder, "backtest")
    assert backtest.origin.unique().tolist() == ["2022-06", "2022-12"]
    history = simulated().pivot(index="month", columns="plan", values="members")
    for record in findings.models:
        rows = backtest[(backtest.model == record.label) & (backtest.series != "total")]
        assert rows.actual.tolist() == [history.at[r.time, r.series] for r in rows.itertuples()]
        units = [history[r.series][: r.origin].diff(12).abs().mean() for r in rows.itertuples()]
        expected = {
            "mape": 100 * mean_absolute_percentage_error(rows.actual, rows.forecast),
            "rmse": root_mean_squared_error(rows.actual, rows.forecast),
            "coverage": rows.actual.between(rows.lower, rows.upper).mean(),
            "mase": ((rows.actual - rows.forecast).abs() / units).mean(),
        }
        assert {name: record.metrics[name] for name in expected} == pytest.approx(expected)
        assert np.mean(record.curves["mape_by_horizon"]) == pytest.approx(expected["mape"])
        assert len(record.trials) == (3 if record.label == "mlp" else 0)
    mapes = [record.metrics["mape"] for record in findings.models]
    assert mapes == sorted(mapes)


def test_the_total_is_the_sum_and_saved_models_give_the_forecast_file(done):
    folder, findings = done
    table = read(folder, "forecast")
    assert table.time.unique().tolist() == [f"2023-{month:02}" for month in range(7, 13)]
    for label, rows in table.groupby("model"):
        wide = rows.pivot(index="time", columns="series", values="forecast")
        np.testing.assert_allclose(wide.pop("total"), wide.sum(axis=1))
        saved = load_forecaster(folder / "models" / label).forecast(6)
        pd.testing.assert_frame_equal(saved, rows.reset_index(drop=True), check_exact=True)
    assert set(findings.forecast.model) == {findings.models[0].label}


def test_a_run_fits_what_the_estimator_alone_would(done):
    folder, findings = done
    alone = Combination().fit(findings.summary.panel, 6).predict().table()
    rows = read(folder, "forecast").query("model == 'combination'")
    np.testing.assert_allclose(rows[BOUNDS], alone[BOUNDS], rtol=1e-9)


def test_values_after_an_origin_change_nothing_made_at_it(done, tmp_path):
    frame = simulated().astype({"members": float})
    later = frame.month > "2022-06"
    frame.loc[later, "members"] *= np.random.default_rng(1).choice([-3, 0, 40], later.sum())
    newcomer = simulated(["new"]).query("month > '2022-06'")
    with pytest.warns(PricingWarning):
        run(tmp_path, pd.concat([frame, newcomer]), {"journal": Journal(tmp_path / "journal")})
    before, after = (
        read(folder, "backtest")
        .sort_values(["model", "series", "time"])
        .set_index("origin")[BOUNDS]
        for folder in (done[0], tmp_path)
    )
    np.testing.assert_array_equal(before.loc["2022-06"], after.loc["2022-06"])
    assert before.loc["2022-12"].forecast.sum() != after.loc["2022-12"].forecast.sum()
    searches = (
        Journal(folder / "journal").recall("search/mlp/2022-06/0") for folder in (done[0], tmp_path)
    )
    first, second = ([(trial["params"], trial["value"]) for trial in each] for each in searches)
    assert first == second


@pytest.mark.parametrize("share", [0.1, 0.8])
def test_a_resumed_run_gives_the_same_files(done, tmp_path, share):
    lines = (done[0] / "journal").read_text().splitlines(keepends=True)
    (tmp_path / "journal").write_text("".join(lines[: round(share * len(lines))]))
    run(tmp_path, simulated(), {"journal": Journal(tmp_path / "journal")})
    assert len((tmp_path / "journal").read_text().splitlines()) == len(lines)
    for name in ("forecast.csv", "backtest.csv"):
        assert (tmp_path / name).read_bytes() == (done[0] / name).read_bytes()


def test_series_shared_out_between_processes_give_the_same_forecast(done, tmp_path, monkeypatch):
    monkeypatch.setattr("mlpricing.evaluation.workers.executor._SECONDS_BEFORE_PROCESSES", 0)
    monkeypatch.setattr(backtesting, "_SERIES_IN_A_PIECE", 2)
    executor = LocalExecutor(2)
    try:
        run(tmp_path, simulated(), {"executor": executor}, models=["arima", "drift"])
    finally:
        executor.close()
    whole = read(done[0], "forecast").query("model in ('arima', 'drift')")
    np.testing.assert_allclose(read(tmp_path, "forecast")[BOUNDS], whole[BOUNDS], rtol=1e-5)


def test_the_report_keeps_names_as_text(done):
    write_page(done[1].page(), done[0] / "report.html")
    html = (done[0] / "report.html").read_text()
    assert "&lt;script&gt;$x$" in html
    assert "<script>" not in html
    assert len(charts_of(done[1].page())) == 8


def test_awkward_series_are_forecast_and_reported(tmp_path):
    frame = simulated(["gap", "late", "early", "zero", "whole"])
    frame.loc[frame.plan == "zero", "members"] = 0
    frame = frame.query("not (plan == 'gap' and month == '2023-02')")
    frame = frame.query("not (plan == 'late' and month < '2023-05')")
    frame = frame.query("not (plan == 'early' and month > '2023-04')")
    with pytest.warns(PricingWarning) as caught:
        findings = run(tmp_path, frame, models=["ets", "naive"])
    assert [str(each.message).split(")")[0].split("(")[1] for each in caught] == [
        "gap",
        "early",
        "late",
    ]
    table = read(tmp_path, "forecast")
    assert len(table) == 2 * 6 * 6
    assert (table[BOUNDS] >= 0).all(axis=None)
    assert np.isfinite(list(findings.models[0].metrics.values())).all()
    totals = read(tmp_path, "backtest").query("series == 'total' and model == 'ets'")
    assert totals.time[totals.actual.isna()].tolist() == ["2023-02", "2023-05", "2023-06"]
    assert read(tmp_path, "series").set_index("series").notes["zero"] == "zeros, constant"


def test_a_plug_in_runs_alone_and_in_a_combination(tmp_path, monkeypatch):
    (tmp_path / "own_forecasters.py").write_text(PLUG_IN)
    monkeypatch.syspath_prepend(tmp_path)
    mixed = {"estimator": "combination", "params": {"members": ["own_forecasters:Mean", "naive"]}}
    run(tmp_path, simulated(["a"]), models=["own_forecasters:Mean", mixed])
    mean = load_forecaster(tmp_path / "models" / "Mean").forecast(1).forecast[0]
    assert mean == pytest.approx(simulated(["a"]).members.mean())
    assert load_forecaster(tmp_path / "models" / "combination").horizon == 6


def test_a_history_shorter_than_the_horizon_is_tested_as_far_as_it_goes(tmp_path):
    with pytest.warns(PricingWarning, match="covers 13 of the 30 steps"):
        run(tmp_path, simulated(months=26), horizon=30, backtest={}, models=["combination"])
    assert len(read(tmp_path, "forecast")) == 4 * 30
    assert len(read(tmp_path, "backtest")) == 4 * 13


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"backtest": {"origins": 9}}, "backtest.origins: 9 blocks.*at most 8"),
        ({"horizon": limits.HORIZON + 1}, "horizon.*limit"),
        ({"models": ["flat"]}, "does not suit this task"),
        ({"models": [{"estimator": "mlp", "params": {"lag": 3}}]}, "Did you mean 'lags'"),
        ({"models": [{"estimator": "mlp", "search": {"lag": [3]}}]}, "Did you mean 'lags'"),
        (
            {"models": [{"estimator": "mlp", "search": {"networks": [0, 2]}}]},
            "mlp: search.networks",
        ),
    ],
)
def test_bad_experiments_are_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, simulated(), **keys)


def test_a_search_bounds_every_trial_and_the_model_that_is_kept(tmp_path):
    search = {"lags": {"low": 6, "high": 8}, "networks": [1, 2]}
    model = {"estimator": "mlp", "search": search, "params": {"width": 4}}
    (record,) = run(tmp_path, simulated(["a"]), models=[model], backtest={"origins": 1}).models
    assert len(record.trials) == 3
    for params in (record.params, *(trial.params for trial in record.trials)):
        assert params["lags"] in (6, 7, 8)
        assert params["networks"] in (1, 2)
        assert params.get("width", 4) == 4


def test_tuning_leaves_the_defaults_only_for_a_steady_gain():
    def trial(number, *folds):
        return Trial(number, {"lags": number}, value=np.mean(folds), fold_values=list(folds))

    start, lucky, steady = trial(0, 5, 5, 5), trial(1, 1, 5.1, 5), trial(2, 4.5, 4.4, 4.6)
    assert chosen_params([start, lucky]) == {}
    assert chosen_params([start, lucky, steady]) == {"lags": 2}


def test_the_example_runs(root, tmp_path):
    overrides = ["models=[drift, ets]", "backtest.origins=1"]
    experiment = load_experiment(root / "experiments" / "enrolment.yaml", overrides)
    findings = fit(experiment, Workspace(tmp_path))
    assert findings.models[0].metrics["mape"] < 5
    assert list(findings.summary.panel.levels) == ["region", "age"]


def test_medicaid(shared, tmp_path):
    experiment = load_experiment(shared / "experiments" / "medicaid.yaml", ["tuning.trials=1"])
    with pytest.warns(PricingWarning, match="RI"):
        findings = fit(experiment, Workspace(tmp_path))
    metrics = {record.label: record.metrics for record in findings.models}
    # statsforecast's figures for the same origins.
    assert metrics["naive"]["mape"] == pytest.approx(5.01, abs=0.005)
    assert metrics["drift"]["mape"] == pytest.approx(5.03, abs=0.005)
    # This backtest shaped the network, so the limit guards against change, and proves nothing.
    assert max(metrics["mlp"]["mape"], metrics["combination"]["mape"]) <= 4.2
    assert metrics["combination"]["coverage"] >= 0.8
