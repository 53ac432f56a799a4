import numpy as np
import pandas as pd
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.errors import InputError, PricingWarning
from mlpricing.evaluation.shock.effects import effect_draws, measure_effect
from mlpricing.models.forecasters.bsts.estimator import Bsts
from mlpricing.progress import collecting
from mlpricing.report.page import charts_of, write_page
from mlpricing.tasks import shock
from mlpricing.tasks.base import Workspace

WEEKS = pd.date_range("2017-01-01", "2020-12-27", freq="7D")


def simulated(plans=("a", "<script>$x$")):
    """Usage falls by 30% for the 13 weeks from 2020-03-15."""
    random = np.random.default_rng(0)
    mean = 3000 * (1 + 0.1 * np.sin(2 * np.pi * np.arange(len(WEEKS)) / 52.18))
    mean *= np.where((WEEKS >= "2020-03-15") & (WEEKS <= "2020-06-07"), 0.7, 1)
    tables = [pd.DataFrame({"plan": p, "week": WEEKS, "n": random.poisson(mean)}) for p in plans]
    return pd.concat(tables, ignore_index=True)


def run(folder, frame, **keys):
    document = {
        "name": "t",
        "task": "shock",
        "data": {"path": frame, "series": "plan", "time": "week", "value": "n"},
        "baseline": {"until": "2020-03-08"},
        "windows": {"fall": ["2020-03-15", "2020-06-07"], "after": ["2020-07-01", "2020-12-31"]},
    }
    return measure(load_experiment(document | keys), folder)


def measure(experiment, folder):
    workspace = Workspace(folder)
    return shock.write(shock.fit(shock.read(experiment, workspace), workspace), workspace)


def test_a_run_measures_the_shock_and_dates_the_recovery(tmp_path):
    frame = simulated()
    findings = run(tmp_path, frame)
    effects = pd.read_csv(tmp_path / "effects.csv")
    assert list(effects.columns[:6]) == ["series", "window", "effect", "lower", "upper", "p_value"]
    assert effects["series"].unique().tolist() == ["<script>$x$", "a", "total"]
    truth = effects["window"].map({"fall": -0.3, "after": 0})
    np.testing.assert_allclose(effects["effect"], truth, atol=0.015)
    assert set(pd.read_csv(tmp_path / "recovery.csv")["normal_from"]) == {"2020-06-14"}
    pointwise = pd.read_csv(tmp_path / "pointwise.csv").set_index(["series", "time"])
    fall = effects.iloc[4]
    lost = pointwise["cumulative"]["total", "2020-06-07"]
    assert lost == pytest.approx(fall["observed"] - fall["counterfactual"], rel=1e-3)

    held = pd.read_csv(tmp_path / "holdout.csv").query("series != 'total'")
    assert (held["time"].min(), held["time"].max()) == ("2019-09-15", "2020-03-08")
    mape = (100 * (held["forecast"] / held["actual"] - 1).abs()).groupby(held["model"]).mean()
    assert {m.label: m.metrics["mape"] for m in findings.models} == pytest.approx(dict(mape))
    assert [m.label for m in findings.models] == list(mape.sort_values().index)

    paths = Bsts.load(tmp_path / "models" / "bsts").paths(2, 13, {})
    observed = frame.groupby("week")["n"].sum()["2020-03-15":"2020-06-07"].to_numpy(float)
    assert measure_effect(observed, paths, np.arange(13)).lower == pytest.approx(fall["lower"])

    write_page(findings.page(), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script>$x$" not in page
    assert "back to normal, within 5% of the counterfactual, in the quarter from 2020-06-14" in page


def test_years_hold_rate_ratios_and_the_excess_in_money(tmp_path):
    frame = simulated(["a", "b"])
    calm = np.random.default_rng(1).poisson(3000, len(WEEKS))
    frame.loc[frame["plan"] == "b", "n"] = calm
    findings = run(tmp_path, frame, models=["bsts"], unit_cost={"a": 50, "b": 10})
    years = pd.read_csv(tmp_path / "years.csv").set_index("series")
    assert years["year"].tolist() == [2020] * 3
    shocked = (WEEKS >= "2020-03-15") & (WEEKS <= "2020-06-07")
    lost = 0.3 * 3000 * (1 + 0.1 * np.sin(2 * np.pi * np.flatnonzero(shocked) / 52.18)).sum()
    observed = frame[frame["week"].dt.year == 2020].groupby("plan")["n"].sum()
    assert years["observed"].tolist() == [*observed, observed.sum()]
    truth = observed["a"] / (observed["a"] + lost)
    assert years["lower"]["a"] < truth < years["upper"]["a"] < 0.95
    for name, cost in {"a": -50 * lost, "b": 0, "total": -50 * lost}.items():
        assert years["excess_cost_lower"][name] < cost < years["excess_cost_upper"][name]
    assert years["excess_cost"]["total"] == pytest.approx(-50 * lost, rel=0.1)
    assert {"years", "series", "series_2"} <= {each.name for each in charts_of(findings.page())}
    with pytest.raises(InputError, match="unit_cost: there is none for series 'b'"):
        run(tmp_path, frame, unit_cost={"a": 50})


def test_effects_by_several_factors_or_by_some_of_them(tmp_path):
    frame = simulated(["n old", "n young", "s old"])
    frame[["region", "age"]] = frame["plan"].str.split(expand=True)
    frame.loc[(frame["plan"] == "n young") & (frame["week"] > "2020-03-08"), "n"] *= 2
    data = {"path": frame, "series": ["region", "age"], "time": "week", "value": "n"}
    measurement = run(tmp_path, frame, data=data, models=["bsts"]).measurement
    assert measurement.groups(["Age", "region"]) == {
        "old / n": [0],
        "old / s": [2],
        "young / n": [1],
    }
    assert measurement.groups([]) == {"total": [3]}
    north = measurement.of(measurement.groups(["region"])["n"])
    draws = effect_draws(*north, measurement.usage.windows["after"])
    assert np.median(draws) == pytest.approx(0.5, abs=0.02)
    with pytest.raises(InputError, match=r"data\.series: \[region, age, sex\]"):
        measurement.groups(["region", "age", "sex"])


@pytest.mark.parametrize("open_days", [5, 6])
def test_days_without_usage_need_no_rows(tmp_path, open_days):
    days = pd.date_range("2017-01-02", "2020-05-31")
    days = days[days.day_of_week < open_days]
    visits = np.random.default_rng(0).poisson(np.where(days > "2020-03-08", 140, 200))
    frame = pd.DataFrame({"plan": "a", "week": days, "n": visits})
    run(tmp_path, frame, models=["bsts"], windows={"drop": ["2020-03-09", "2020-05-31"]})
    effect = pd.read_csv(tmp_path / "effects.csv").iloc[0]
    assert effect["observed"] == visits[days > "2020-03-08"].sum()
    assert effect["effect"] == pytest.approx(-0.3, abs=0.02)


def test_values_after_the_baseline_move_no_counterfactual(tmp_path):
    frame = simulated(["a"])
    changed = frame.assign(n=np.where(frame["week"] > "2020-03-08", 0, frame["n"]))
    for name, each in (("first", frame), ("second", changed)):
        run(tmp_path / name, each, models=["bsts"])
    first, second = (pd.read_csv(tmp_path / name / "effects.csv") for name in ("first", "second"))
    assert first["counterfactual"].equals(second["counterfactual"])
    assert (second["effect"] == -1).all()


def test_one_year_of_baseline_works_with_a_warning_and_less_does_not(tmp_path):
    frame = simulated(["a"])
    with pytest.warns(PricingWarning, match="fewer than 4 placebo windows"):
        run(tmp_path, frame[frame["week"] >= "2019-03-17"], models=["bsts"])
    assert pd.read_csv(tmp_path / "effects.csv")["effect"][0] == pytest.approx(-0.3, abs=0.03)
    with pytest.raises(InputError, match=r"too short for the seasons of series 'a', with 51 .* 52"):
        run(tmp_path, frame[frame["week"] >= "2019-03-24"])


def test_poor_checks_warn_and_show_in_the_report(tmp_path):
    frame = simulated(["a"])
    frame["n"] *= np.exp(np.maximum(np.arange(len(frame)) - 60, 0) ** 2 / 15_000)
    params = {"level": "fixed", "noise": "independent", "calibrate": False, "draws": 100}
    with pytest.warns(PricingWarning) as caught, collecting():
        findings = run(tmp_path, frame, models=[{"estimator": "bsts", "params": params}, "drift"])
        page = findings.page()
    texts = [str(each.message) for each in caught]
    for expected in ("has a MAPE of", "cover only", "placebo windows in the baseline", "few draws"):
        assert any(expected in text for text in texts), expected
    assert [block.text for block in page.sections[1].blocks] == texts


def test_gaps_and_empty_series_are_reported(tmp_path):
    frame = simulated(["a", "b"])
    frame.loc[frame["plan"] == "b", "n"] = 0
    with pytest.warns(PricingWarning) as caught:
        run(tmp_path, frame[frame["week"] != "2020-04-05"], models=["bsts"])
    texts = " ".join(str(each.message) for each in caught)
    assert "'fall' has no effect for series 'b'" in texts
    assert "'fall' has gaps in series 'a', 'total'" in texts
    assert pd.read_csv(tmp_path / "effects.csv")["effect"][0] == pytest.approx(-0.3, abs=0.015)


def test_a_model_with_paths_is_needed(tmp_path):
    with pytest.raises(InputError, match="Add `bsts`"):
        run(tmp_path, simulated(), models=["arima"])


def test_the_lockdown_in_scotland(shared, tmp_path):
    measure(load_experiment(shared / "experiments" / "scotland.yaml"), tmp_path)
    lockdown = pd.read_csv(tmp_path / "effects.csv").query("window == 'lockdown'")
    assert -0.42 <= lockdown.set_index("series")["effect"]["total"] <= -0.36
    assert len(lockdown) == 15
    assert (lockdown["upper"] < 0).all()


def test_quiet_windows_in_scotland_show_no_effect_unless_one_is_put_there(shared):
    panel = shock.load_usage(load_experiment(shared / "experiments" / "scotland.yaml")).panel
    false = found = 0
    for day in ("2018-03-18", "2018-09-02", "2019-03-17", "2019-09-01"):
        start = panel.times.index(day)
        model = Bsts().fit(panel.until(start), 16)
        for row, observed in enumerate(panel.values[:, start : start + 16]):
            paths = model.paths(row, 16, {})
            quiet, dropped = (measure_effect(observed * k, paths, np.arange(16)) for k in (1, 0.9))
            false += quiet.lower > 0 or quiet.upper < 0
            found += dropped.upper < 0
    # These windows shaped the priors, so the limits guard against change, and prove nothing.
    assert false <= 6
    assert found >= 40
