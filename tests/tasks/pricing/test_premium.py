"""Whole runs with a `premium` section, against the same figures worked out in pandas."""

import json
import runpy
import shutil
import subprocess
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml
from scipy.stats import norm

import mlpricing
from mlpricing.config.loading import load_experiment
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import InputError, PricingWarning
from mlpricing.evaluation.workers.executor import LocalExecutor
from mlpricing.scoring.model import PricingModel
from mlpricing.scoring.trace import trace_columns
from mlpricing.tasks import pricing as pricing
from mlpricing.tasks.base import Workspace

LEVELS = {"city": "=1+1", "town": "t*", "rural": "T*", "remote": 'far "off"'}
PREMIUMS = ["pure_premium", "projected_premium", "risk_premium", "commercial_premium"]
BANDS = {"0-17": 150.0, "18-64": 300.0, "65+": 900.0}


def band_of(age):
    return pd.cut(age, [0, 18, 65, 200], right=False, labels=list(BANDS)).astype(str)


def risk_of(folder, label):
    return json.loads((folder / "models" / label / "risk.json").read_text())


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("premium")
    portfolio = simulate_portfolio(Simulation(members=3000, years=2))
    members = portfolio.members.assign(region=portfolio.members["region"].map(LEVELS))
    members["set"] = np.where(members["member"] % 5 == 0, "test", "train")
    members["sum_insured"] = 1000.0 * (1 + members["member"] % 3)
    members.to_csv(folder / "members.csv", index=False)
    claims = portfolio.claims.assign(
        service=np.where(portfolio.claims["claim"] % 3, "care", "drugs")
    )
    claims.to_csv(folder / "claims.csv", index=False)
    tariff = [(sex, age, premium) for sex in "FM" for age, premium in BANDS.items()]
    pd.DataFrame(tariff, columns=["sex", "Age", "premium"]).to_csv(
        folder / "tariff.csv", index=False
    )

    # Straight lines, which `drift` continues exactly.
    last = members[members["year"] == 2021].groupby("sex")["exposure"].sum()
    months, steps = pd.period_range("2018-01", "2021-12", freq="M"), np.arange(48) - 41.5
    series = pd.concat(
        pd.DataFrame({"sex": sex, "month": months, "members": last[sex] + slope * steps})
        for sex, slope in (("F", 10), ("M", 2))
    )
    series.to_csv(folder / "enrolment.csv", index=False)
    forecast = {
        "name": "enrolment",
        "task": "forecast",
        "data": {"path": "enrolment.csv", "series": "sex", "time": "month", "value": "members"},
        "horizon": 24,
        "backtest": {"origins": 1},
        "models": [{"estimator": "drift", "tune": False}],
    }
    (folder / "enrolment.yaml").write_text(yaml.safe_dump(forecast))
    return folder, members, claims


def experiment(folder, premium, models=(), **data):
    source = {
        "path": str(folder / "members.csv"),
        "member": "member",
        "period": "year",
        "exposure": "exposure",
        "factors": {"age": "numeric", "region": "categorical", "sex": "categorical"},
    }
    outcomes = {} if "claims_file" in data else {"claims": "claims", "cost": "cost"}
    return {
        "name": "premium",
        "data": source | outcomes | data,
        "split": {"column": "set"},
        "cv": {"folds": 3},
        "models": [{"tune": False} | model for model in models],
        "premium": premium,
    }


@pytest.fixture(scope="module")
def everything(files):
    """Two benefits, a control, a cap, forecasts, cost sharing and a tariff in force."""
    folder = files[0]
    linked = {"forecast": str(folder / "enrolment.yaml")}
    premium = {
        "target_period": 2023,
        "frequency_factors": {"burden": linked},
        "severity_factors": {"inflation": 0.1},
        "exposure": linked,
        "margin": {"confidence": 0.95},
        "commission": 0.08,
        "expenses": 0.12,
        "profit": 0.05,
        "cost_sharing": {"deductible": 100, "copay": 0.1, "limit": 900},
        "current": {"path": str(folder / "tariff.csv"), "scale": 0.9},
    }
    claims = {
        "path": str(folder / "claims.csv"),
        "cost": "cost",
        "date": "date",
        "benefit": "service",
    }
    models = [
        {"estimator": "gbm", "params": {"rounds": 30}},
        {"estimator": "tariff", "params": {"teacher": "gbm"}},
    ]
    settings = experiment(
        folder,
        premium,
        models,
        claims_file=claims,
        controls="year",
        cap=4000,
        index={2020: 100, 2021: 105},
    )
    return mlpricing.run(settings, folder / "everything", workers=1).folder


@pytest.fixture(scope="module")
def insured(files):
    """A banded GLM per insured value, fitted again on all rows."""
    folder = files[0]
    factors = {"age": {"bands": [0, 18, 40, 65]}, "region": "categorical"}
    settings = experiment(
        folder,
        {"margin": 0.05, "exposure": 10_000},
        [{"estimator": "glm"}],
        factors=factors,
        insured_value="sum_insured",
    )
    return mlpricing.run(settings | {"refit": True}, folder / "insured", workers=1).folder


@pytest.fixture(scope="module")
def plain(files):
    """A GLM with a spline, which is no table."""
    settings = experiment(files[0], {"expenses": 0.2}, [{"estimator": "glm"}])
    return mlpricing.run(settings, files[0] / "plain", workers=1).folder


def priced(folder, label, members):
    return PricingModel.load(folder / "models" / label).price_raw(members)


def training_claims(files):
    """Those of the base period, as the year is a control, in money of the target period."""
    _, _, claims = files
    return 1.1 * claims["cost"][(claims["member"] % 5 != 0) & (claims["date"].dt.year == 2021)]


def target_members(files):
    members = files[1].query("year == 2021")
    before = members.groupby("sex")["exposure"].transform("sum")
    growth = 1 + 24 * members["sex"].map({"F": 10, "M": 2}) / before
    return members.assign(exposure=members["exposure"] * growth)


def test_the_chain_from_pure_to_commercial_premium(files, everything):
    members, amounts = files[1].query("year == 2021"), training_claims(files)
    burden = 24 * 12 / members["exposure"].sum()
    service = files[2]["service"]
    paid = ((amounts - 100).clip(0) * 0.9).clip(upper=900)
    shares = paid.groupby(service).sum() / amounts.groupby(service).sum()
    for label in ("flat", "gbm", "tariff"):
        margin = risk_of(everything, label)["margin"]
        steps = np.cumprod([1, (1 + burden) * 1.1, 1 + margin])
        matrix = pd.read_csv(everything / "models" / label / "pricing_matrix.csv")
        for prices in (matrix, pd.DataFrame(priced(everything, label, members))):
            loaded = np.outer(prices["pure_premium"], steps)
            np.testing.assert_allclose(prices[PREMIUMS[:3]], loaded, 1e-6)
            plan = sum(prices[f"{name}_pure_premium"] * own for name, own in shares.items())
            np.testing.assert_allclose(prices[PREMIUMS[3]], plan * steps[2] / 0.75, 1e-6)


def test_totals_follow_the_forecast_of_each_cell(files, everything):
    members, risk = target_members(files), risk_of(everything, "gbm")
    assert risk["exposure"] == pytest.approx(members["exposure"].sum())
    expected = priced(everything, "gbm", members)["projected_premium"] @ members["exposure"]
    assert risk["expected_cost"] == pytest.approx(expected)
    assert risk["value_at_risk"] == pytest.approx(expected * (1 + risk["margin"]))
    amounts = training_claims(files)
    deviation = (expected / amounts.mean() * (amounts**2).mean()) ** 0.5
    classic = risk["classic"]["poisson"]
    assert classic["margin"] == pytest.approx(norm.ppf(0.95) * deviation / expected)
    assert classic["margin"] < risk["margin"]


def test_the_comparison_with_the_tariff_in_force(files, everything):
    members = target_members(files)
    prices, risk = priced(everything, "gbm", members), risk_of(everything, "gbm")
    current, price = band_of(members["age"]).map(BANDS), prices["commercial_premium"]
    amounts = pd.DataFrame({"current": current, "cost": price * 0.75 / (1 + risk["margin"])})
    amounts = amounts.mul(members["exposure"], axis=0)
    by_cell = amounts.groupby([members["sex"], band_of(members["age"])]).sum()
    table = pd.read_csv(everything / "models" / "gbm" / "comparison.csv", index_col=["sex", "age"])
    np.testing.assert_allclose(table["gap"], by_cell["cost"] / (0.9 * by_cell["current"]) - 1)
    total = risk["current"]
    assert total["loss_ratio"] == pytest.approx(amounts["cost"].sum() / amounts["current"].sum())
    assert total["pay_more"] == pytest.approx(
        np.average(price > current, weights=members["exposure"])
    )
    assert total["pay_more"] + total["pay_less"] == pytest.approx(1)


def test_the_margin_of_a_run_is_the_one_that_the_coverage_study_measures(files, plain, root):
    study = runpy.run_path(str(root / "benchmarks" / "margin.py"))
    members = files[1]
    training = members.query("set == 'train'")
    premium = training["cost"].sum() / training["exposure"].sum()
    deviation = (training["cost"] - premium * training["exposure"]).to_numpy().reshape(2, -1)
    sums = study["deviations_of"](training["member"].to_numpy().reshape(2, -1), deviation)
    share = members.query("year == 2021")["exposure"].sum() / training["exposure"].sum()
    outturn = study["CostOutlook"](sums, share * training["cost"].sum(), share, share, share)
    risk = risk_of(plain, "flat")
    assert risk["expected_cost"] == pytest.approx(outturn.expected)
    # The run takes its deviations from each fold's own mean.
    assert risk["minimum_margin"] == pytest.approx(outturn.margin(0.95), rel=0.02)
    assert outturn.covariance > 0.1 * outturn.estimation_variance
    assert (risk["margin"], risk["uniform_premium"]) == (0, pytest.approx(premium))


def test_with_a_period_as_control_only_the_base_period_tells_the_level(everything):
    risk = risk_of(everything, "gbm")
    # Its training rows are 4/5 of the base period, which the target exceeds by about a tenth.
    ratio = (risk["estimation_std_dev"] / risk["process_std_dev"]) ** 2
    assert ratio == pytest.approx(1.1 / 0.8, rel=0.2)


def test_the_rate_per_insured_value(files, insured):
    members, risk = files[1], risk_of(insured, "flat")
    rate = members["cost"].sum() / (members["exposure"] @ members["sum_insured"])
    assert risk["uniform_rate"] == pytest.approx(rate)
    last = members.query("year == 2021")
    value = np.average(last["sum_insured"], weights=last["exposure"])
    assert risk["expected_cost"] == pytest.approx(10_000 * rate * value)
    prices, scale = priced(insured, "flat", last), 10_000 / last["exposure"].sum()
    chance = last["exposure"] * prices["frequency"]
    variance = scale * (chance * (1 - chance)) @ prices["severity"] ** 2
    assert risk["classic"]["bernoulli"]["std_dev"] == pytest.approx(variance**0.5)
    assert (risk["margin"], risk["method"]) == (0.05, "given")


@pytest.mark.parametrize(
    ("run", "label"),
    [("everything", "gbm"), ("everything", "tariff"), ("everything", "flat"), ("insured", "glm")],
)
def test_a_trace_multiplies_out_to_its_quote(files, request, run, label):
    folder = request.getfixturevalue(run) / "models" / label
    quoted = mlpricing.quote(folder, files[1].head(200), explain=True)
    trace = quoted[trace_columns(PricingModel.load(folder))]
    np.testing.assert_allclose(trace.prod(axis=1), quoted["commercial_premium"], rtol=1e-10)
    assert trace["base_rate"].std() < 1e-9
    assert (trace["factor_age"].std() > 0.1) == (label != "flat")


def calculator(book):
    heads, *rows = book["Calculator"].iter_rows(min_row=4, values_only=True)
    return pd.DataFrame(rows, columns=heads, dtype=object)


def recalculated(path, members, folder, changes=None):
    """The calculator with these members typed in. Saving it drops every stored result."""
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    book = openpyxl.load_workbook(path)
    heads = list(calculator(book))
    for name in set(heads[: heads.index("pure_premium")]):
        for row, value in enumerate(members[name], 5):
            cell = book["Calculator"].cell(row, heads.index(name) + 1)
            cell.value = None if pd.isna(value) else value
            cell.data_type = "s" if isinstance(value, str) else cell.data_type
    for label, cell in book["Assumptions"].iter_rows(max_col=2):
        if label.value in (changes or {}):
            cell.value = changes[label.value]
    book.save(folder / "typed.xlsx")
    profile = f"-env:UserInstallation={(folder.parent / 'office').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "done"]
    subprocess.run(
        [*command, "typed.xlsx"], cwd=folder, check=True, capture_output=True, timeout=240
    )
    return calculator(openpyxl.load_workbook(folder / "done" / "typed.xlsx", data_only=True))


TYPED = pd.DataFrame(
    {
        "age": [0, 17, 17.99, 18, 30, 40, 64.5, 65, 120, None, 25, 33],
        "region": [*LEVELS.values(), *LEVELS.values(), "unheard of", "t*", None, "t?"],
        "sex": list("FM") * 6,
        "sum_insured": np.linspace(500, 9000, 12),
    }
)


@pytest.mark.parametrize(("run", "label"), [("everything", "tariff"), ("insured", "glm")])
def test_the_recalculated_workbook_gives_the_prices_of_quote(request, tmp_path, run, label):
    folder = request.getfixturevalue(run)
    sheet = recalculated(folder / "tariff.xlsx", TYPED, tmp_path).head(len(TYPED))
    with pytest.warns(PricingWarning):
        quoted = mlpricing.quote(folder / "models" / label, TYPED)
    np.testing.assert_allclose(sheet[PREMIUMS].astype(float), quoted[PREMIUMS], rtol=1e-12)
    assert sheet.index[sheet["check"] == "unseen region. "].tolist() == [8, 10, 11]


def test_without_a_table_the_workbook_looks_up_the_matrix(plain, tmp_path):
    members = pd.DataFrame({"age": [0, 120], "region": ["=1+1", "t*"]})
    sheet = recalculated(plain / "tariff.xlsx", members, tmp_path, {"expenses": 0.5})
    matrix = pd.read_csv(plain / "models" / "glm" / "pricing_matrix.csv").groupby("region")
    means = [matrix["pure_premium"].first()["'=1+1"], matrix["pure_premium"].last()["t*"]]
    np.testing.assert_allclose(sheet["commercial_premium"][:2].astype(float), np.divide(means, 0.5))
    assert "mean premium" in openpyxl.load_workbook(plain / "tariff.xlsx")["Calculator"]["A2"].value


def test_levels_stay_text_and_stored_results_are_the_prices(everything):
    book = openpyxl.load_workbook(everything / "tariff.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row if cell.value == "=1+1"]
    assert {cell.parent.title for cell in cells} >= {"Calculator", "Matrix", "Lookup"}
    assert {cell.data_type for cell in cells} == {"s"}
    sheet = calculator(openpyxl.load_workbook(everything / "tariff.xlsx", data_only=True))
    members = sheet.iloc[:, :3].astype({"age": float})
    prices = pd.DataFrame(priced(everything, "tariff", members))
    np.testing.assert_allclose(sheet[PREMIUMS].astype(float), prices[PREMIUMS])


def test_the_report_shows_the_trace_the_risk_and_the_comparison(everything):
    plots = {path.stem for path in (everything / "plots").iterdir()}
    assert {"waterfall", "risk", "tariff_in_force"} <= plots


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("sex,age,premium\nF,0+,1\nM,0-64,1\n", r"lacks the cell age = \[65, inf\), sex = M, with"),
        ("sex,premium\nF,1\nm,1\n", "lacks the cell sex = M.*Did you mean 'm'"),
        ("age,premium\n0-18,1\n18+,1\n", "row 3 covers the same cell as row 2"),
        ("gender,premium\nF,1\nM,1\n", r"named like a factor \(age, region, sex\)"),
        ("age,premium\nyoung,1\n", "row 2: age is a number, and 'young' is no band"),
        ("sex,premium\nF,1\nM,\n", "row 3: 'premium' must be a premium above 0"),
        ("sex,year,premium\nF,2010,1\nF,2011,1\n", "no row of 2021"),
    ],
)
def test_a_faulty_tariff_is_refused_before_any_fit(files, tmp_path, monkeypatch, table, message):
    monkeypatch.setattr("mlpricing.tasks.pricing.fitting.sweep", None)
    (tmp_path / "tariff.csv").write_text(table)
    settings = experiment(files[0], {"current": {"path": str(tmp_path / "tariff.csv")}})
    with pytest.raises(InputError, match=message):
        mlpricing.run(settings, tmp_path / "out")


@pytest.mark.parametrize(
    ("premium", "message"),
    [
        ({"cost_sharing": {"deductible": 5}}, "needs data.claims_file"),
        ({"margin": {"method": "poisson"}}, "needs the amounts"),
        ({"margin": {"method": "bernoulli"}}, "needs data.insured_value"),
        ({"target_period": 2019}, "2019 is before the base, 2021"),
        ({"target_period": 2024, "exposure": {"forecast": "enrolment.yaml"}}, "not cover 2024"),
        (
            {"target_period": 2023, "exposure": {"forecast": "none.yaml"}},
            "premium.exposure: .*none",
        ),
    ],
)
def test_what_the_data_cannot_give_is_refused_before_any_fit(
    files, tmp_path, monkeypatch, premium, message
):
    monkeypatch.setattr("mlpricing.tasks.pricing.fitting.sweep", None)
    monkeypatch.chdir(files[0])
    with pytest.raises(InputError, match=message):
        mlpricing.run(experiment(files[0], premium), tmp_path / "out")


def awkward_members():
    random, count = np.random.default_rng(0), 1500
    members = pd.DataFrame(
        {
            "exposure": random.choice(["a", "b", None], count),
            "income": np.where(random.random(count) < 0.1, np.nan, random.lognormal(9, 1, count)),
            "age": np.where(random.random(count) < 0.1, np.nan, random.integers(20, 60, count)),
            "smoker": random.random(count) < 0.3,
            "tier": 1,
            "town": random.choice(["1", "02", "big", "rare"], count, p=[0.4, 0.3, 0.29, 0.01]),
            "year": random.choice([2019, 2020, 2021], count),
            "n": random.poisson(1.0, count),
        }
    )
    dearer = (1 + members["smoker"]) * (1 + members["income"].fillna(9e4) / 2e4) ** 0.5
    return members.assign(c=random.gamma(5 * members["n"], 20 * dearer))


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        ({}, {"matrix": {"by": ["income", "exposure", "age", "tier"]}}),
        ({"period": "year"}, {"cv": {"rolling": True}, "split": {"fraction": 0}, "sample": 0.5}),
        (
            {"period": "year", "controls": "year"},
            {
                "split": {"from_period": 2021},
                "refit": True,
                "models": ["tariff", {"estimator": "glm", "tune": False}],
            },
        ),
    ],
)
def test_missing_values_pooled_levels_and_odd_folds(tmp_path, data, settings):
    members = awkward_members()
    factors = dict.fromkeys(["exposure", "smoker", "town"], "categorical")
    factors |= {"income": "numeric", "tier": "numeric", "age": {"bands": [0, 10, 30, 45]}}
    source = {"path": members, "exposure": 1, "claims": "n", "cost": "c", "rare_level": 0.02}
    given = {"name": "odd", "data": source | data | {"factors": factors}, "models": []}
    given |= {"premium": {"margin": {"confidence": 0.9}}} | settings
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PricingWarning)
        workspace = Workspace(tmp_path, LocalExecutor(1))
        fitted = pricing.fit(pricing.read(load_experiment(given), workspace), workspace)
        pricing.write(fitted, workspace)
        risk = risk_of(tmp_path, "flat")
        base = members.query("year == 2021") if data else members
        assert risk["exposure"] == pytest.approx(len(base), rel=0.1)
        assert risk["process_std_dev"] == pytest.approx(
            members["c"].std() * len(base) ** 0.5, rel=0.15
        )
        if "refit" in settings:
            sheet = recalculated(tmp_path / "tariff.xlsx", members[:20].astype(object), tmp_path)
            quoted = PricingModel.load(tmp_path / "models" / "tariff").predict(members[:20])
            np.testing.assert_allclose(sheet[PREMIUMS].astype(float), quoted[PREMIUMS], rtol=1e-12)
