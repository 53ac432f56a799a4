"""The backtest of a pricing experiment, on simulated members."""

import numpy as np
import pandas as pd
import pytest
import yaml
from mlflow import MlflowClient
from sklearn.metrics import mean_tweedie_deviance

import mlpricing
from mlpricing.config.loading import load_experiment
from mlpricing.evaluation.pricing.tuning import Tuner
from mlpricing.progress import silenced
from mlpricing.tasks import backtest, pricing
from mlpricing.tasks.backtest import origins
from mlpricing.tasks.base import Workspace

YEARS = range(2019, 2025)
INDEX = {year: 1.06 ** (year - 2019) for year in YEARS}
GLM = {"estimator": "glm", "tune": False}


def simulated(count=700, seed=0):
    """Members with a lasting risk, and their claims, which grow by 6% a year and are paid late."""
    chance = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(count), "region": chance.choice(["north", "south"], count)})
    people["age"] = chance.integers(20, 70, count)
    people["insurer"] = chance.choice(["A", "B"], count)
    people.loc[:1, "insurer"] = "tiny"
    people["risk"] = chance.gamma(2, 1, count) * np.where(people["region"] == "south", 2, 1)
    members = people.merge(pd.DataFrame({"year": YEARS}), how="cross")
    members = members.sample(frac=0.85, random_state=seed).sort_index()
    members["years"] = chance.uniform(0.5, 1, len(members)).round(2)
    lines = members.loc[members.index.repeat(chance.poisson(members["risk"] * members["years"]))]
    start = pd.to_datetime(lines["year"].astype(str))
    lines["day"] = start + pd.to_timedelta(chance.integers(0, 365, len(lines)), "D")
    lines["paid"] = lines["day"] + pd.to_timedelta(chance.integers(0, 90, len(lines)), "D")
    lines["amount"] = (chance.gamma(2, 50, len(lines)) * lines["year"].map(INDEX)).round(2)
    return members.drop(columns="risk"), lines[["id", "day", "paid", "amount"]]


def plan(members, lines, **keys):
    claims = {"path": lines, "cost": "amount", "date": "day", "paid": "paid"}
    data = {"path": members, "member": "id", "period": "year", "exposure": "years"}
    data |= {"claims_file": claims, "factors": {"region": "categorical", "age": "numeric"}}
    return {
        "name": "backtest",
        "data": data | keys.pop("data", {}),
        "cv": {"folds": 2},
        "tuning": {"trials": 2},
        "models": [GLM],
        "backtest": {"origins": 2},
    } | keys


def table_of(document, folder):
    """The lines of backtest.csv, with nothing written."""
    workspace = Workspace(folder)
    with silenced():
        done = backtest.fit(backtest.read(load_experiment(document), workspace), workspace)
    return pd.DataFrame([line for period in done.periods for line in period.lines])


def test_its_prices_are_those_of_a_run_on_files_cut_off_at_the_origin_and_a_quote(tmp_path):
    members, lines = simulated()
    data = {
        "history": {"lag": 1},
        "index": INDEX,
        "cap": 900,
        "derive": {"dear": "(prior_cost > 300) + (age > 50)"},
        "factors": {"region": "categorical", "dear": "numeric"},
    }
    premium = {"trend": 0.06, "margin": {"confidence": 0.9}, "target_period": 2026}
    keys = {"data": data, "premium": premium, "refit": True}
    found = table_of(plan(members, lines, backtest={"origins": 1, "ahead": 2}, **keys), tmp_path)

    known = members.query("year <= 2022"), lines[lines["paid"] <= "2022-12-31"]
    cut = plan(*known, backtest=None, **keys | {"premium": premium | {"target_period": 2024}})
    later = members.query("year == 2024")
    workspace = Workspace(tmp_path)
    with silenced():
        fitted = pricing.fit(pricing.read(load_experiment(cut), workspace), workspace)
        quoted = mlpricing.quote(fitted.result("glm").model, later, history=cut)
    cost = lines[lines["day"].dt.year == 2024].groupby("id")["amount"].sum()
    cost = later["id"].map(cost).fillna(0)
    line = found.set_index("model").loc["glm"]
    assert (line["origin"], line["period"]) == ("2022", "2024")
    assert line["exposure"] == pytest.approx(later["years"].sum())
    assert line["expected"] == pytest.approx(quoted["projected_premium"] @ later["years"], 1e-9)
    with_margin = quoted["risk_premium"] @ later["years"]
    assert line["margin"] == pytest.approx(with_margin / line["expected"] - 1)
    # The lines are all paid, so completion adds next to nothing.
    assert line["actual"] == pytest.approx(cost.sum(), 1e-3)
    assert line["premium_deviance"] == pytest.approx(
        mean_tweedie_deviance(
            cost / later["years"],
            quoted["projected_premium"],
            sample_weight=later["years"],
            power=1.5,
        ),
        1e-3,
    )


def test_nothing_after_an_origin_changes_its_prices_even_through_tuning_or_a_forecast(tmp_path):
    members, lines = simulated(400)
    months = pd.period_range("2016-01", "2024-12", freq="M")
    series = pd.DataFrame({"month": months.astype(str), "level": 1.004 ** np.arange(len(months))})
    source = {"path": "series.csv", "time": "month", "value": "level"}
    linked = {"name": "f", "task": "forecast", "data": source, "models": ["drift"]}
    (tmp_path / "f.yaml").write_text(yaml.safe_dump(linked))
    factors = {"prices": {"forecast": str(tmp_path / "f.yaml")}}
    keys = {"models": ["glm"], "premium": {"target_period": 2025, "severity_factors": factors}}

    def expected(factor):
        later = np.where(lines["paid"] > "2022-12-31", factor, 1)
        level = series["level"] * np.where(months.year > 2022, factor, 1)
        series.assign(level=level).to_csv(tmp_path / "series.csv", index=False)
        given = plan(members, lines.assign(amount=lines["amount"] * later), report=False, **keys)
        with silenced():
            folder = mlpricing.run(given, tmp_path / "out", workers=1).folder
        return pd.read_csv(folder / "backtest.csv").set_index(["origin", "model"])["expected"]

    before, after = expected(1), expected(1.5)
    assert before[2022].to_dict() == after[2022].to_dict()
    assert after[2023, "glm"] > 1.05 * before[2023, "glm"]


@pytest.fixture(scope="module")
def overpriced(tmp_path_factory):
    """An experiment that projects by 32.5% where costs grow by 6%, and its run on two workers."""
    premium = {"severity_factors": {"prices": 0.325}, "margin": 0.02}
    data = {"index": INDEX, "segments": ["insurer"]}
    given = plan(*simulated(1500), data=data, premium=premium, models=["glm"], backtest=3)
    with silenced():
        return given, mlpricing.run(given, tmp_path_factory.mktemp("over") / "out", workers=2)


def test_prices_that_are_a_quarter_too_high_show_in_the_tables_the_report_and_mlflow(overpriced):
    result = overpriced[1]
    assert any("In the backtest, glm priced 3 periods" in text for text in result.warnings)
    table = pd.read_csv(result.folder / "backtest.csv").query("model == 'glm'")
    assert table["period"].tolist() == [2022, 2023, 2024]
    # Chance in a year's cost, and in that of the years behind its price, is about 0.035.
    assert table["ratio"].tolist() == pytest.approx([0.8] * 3, abs=0.1)
    assert (table["upper"] < 1).all() and table["covered"].all()
    best = result.leaderboard.iloc[0]
    assert best["backtest_ratio"] == pytest.approx(table["actual"].sum() / table["expected"].sum())
    segments = pd.read_csv(result.folder / "backtest_segments.csv").query("model == 'glm'")
    by_period = segments.groupby("period")["expected"].sum()
    assert by_period.tolist() == pytest.approx(table["expected"].tolist())
    assert segments.query("level == 'tiny'")["actual"].isna().all()
    page = (result.folder / "report.html").read_text()
    assert "margin would have been enough in 3 of 3 periods" in page
    history = MlflowClient(result.tracking_uri).get_metric_history
    logged = history(best["run_id"], "backtest_ratio_by_period")
    assert [point.value for point in logged] == pytest.approx(table["ratio"].tolist())
    assert len(history(best["run_id"], "backtest_ratio insurer A")) == 3


def test_it_searches_once_resumes_by_origin_and_is_the_same_on_one_worker(
    overpriced, tmp_path, monkeypatch
):
    given, on_two = overpriced
    fitted, batches, stop_at = [], [], ["2023"]
    fit_origin, run_batch = origins.fit_origin, Tuner._run

    def noting(origin, *arguments, **keys):
        if origin.name in stop_at:
            raise KeyboardInterrupt
        fitted.append(origin.name)
        return fit_origin(origin, *arguments, **keys)

    for module in (origins, backtest):
        monkeypatch.setattr(module, "fit_origin", noting)
    monkeypatch.setattr(Tuner, "_run", lambda *given: batches.append(1) or run_batch(*given))
    with silenced():
        with pytest.raises(KeyboardInterrupt):
            mlpricing.run(given | {"report": False}, tmp_path / "out", workers=1)
        stop_at.clear()
        result = mlpricing.run(given | {"report": False}, tmp_path / "out", workers=1, resume=True)
    assert fitted == ["2021", "2022", "2023"]
    # One batch of the run's own search, and one of the first origin's.
    assert len(batches) == 2
    for name in ("backtest.csv", "backtest_segments.csv"):
        assert (result.folder / name).read_text() == (on_two.folder / name).read_text()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"backtest": {"origins": 5, "ahead": 2}}, "need 7 periods, and the data has 6"),
        ({"backtest": 5, "cv": {"rolling": True}}, "at the end of 2019: cv.rolling"),
        ({"backtest": {"ahead": 0}}, "backtest.ahead"),
    ],
)
def test_too_few_periods_are_refused_before_any_search(tmp_path, monkeypatch, keys, cause):
    monkeypatch.setattr(Tuner, "tune", lambda *_: pytest.fail("a search began"))
    with pytest.raises(mlpricing.InputError, match=cause), silenced():
        mlpricing.run(plan(*simulated(100), models=["glm"], **keys), tmp_path / "out", workers=1)
