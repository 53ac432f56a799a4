"""All the data is simulated."""

import dataclasses
import runpy
import socket

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

import mlpricing
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import PricingWarning
from mlpricing.scoring.model import Loading

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")


@pytest.fixture(scope="module")
def fitted(fit, simulate):
    return fit(simulate(150_000), name="watched", split={"fraction": 0})


@pytest.fixture(scope="module")
def folder(fitted, saved, tmp_path_factory):
    return saved(fitted, tmp_path_factory.mktemp("watched"))


@pytest.fixture(scope="module")
def newer(simulate):
    return simulate(100_000, seed=1, first_year=2021)


def test_a_tenth_more_claims_in_one_group_is_a_breach(folder, newer, tmp_path, command):
    newer.to_parquet(tmp_path / "same.parquet")
    risen = newer.assign(exposure=newer["exposure"] / np.where(newer["region"] == "town", 1.1, 1))
    risen.to_parquet(tmp_path / "risen.parquet")
    out = ["--out", tmp_path / "out"]
    status, output, _ = command(
        "monitor", folder, tmp_path / "same.parquet", *out, "--fail-on-breach"
    )
    assert status == 0 and "No breach" in output
    status, output, _ = command(
        "monitor", folder, tmp_path / "risen.parquet", *out, "--fail-on-breach"
    )
    assert status == 1 and "region town: actual claims are" in output
    table = pd.read_csv(tmp_path / "out" / "actual_expected.csv")
    assert set(table.query("breach and factor == 'region'")["level"]) == {"town"}
    town = table.query("level == 'town' and measure == 'claims'").iloc[0]
    assert 1 < town["lower"] < 1.1 < town["upper"]


def test_a_breach_fails_only_on_request_and_beyond_the_tolerance(folder, newer, tmp_path, command):
    newer.head(3000).assign(exposure=lambda rows: rows["exposure"] / 1.5).to_csv(
        tmp_path / "new.csv"
    )
    words = ["monitor", folder, tmp_path / "new.csv", "--out", tmp_path / "out"]
    status, output, _ = command(*words)
    assert status == 0 and "overall: actual claims are" in output
    assert command(*words, "--fail-on-breach", "--tolerance", 0.6)[0] == 0


def test_false_alarms_stay_near_their_stated_rate(root):
    alarms = runpy.run_path(root / "benchmarks" / "monitor_alarms.py")["alarms"]
    ours, _, poisson = np.mean([alarms(5000, seed, (0,))[0] for seed in range(120)], axis=0)
    # Of 120 repeats at 5%, between 1 and 12 raise an alarm 99 times in 100.
    assert 1 <= round(120 * ours) <= 12
    assert poisson > 0.9


def test_the_tables_and_the_run_hold_the_rows_own_sums(folder, newer, tmp_path, tracking_uri):
    rows = newer.head(8000).copy()
    rows.loc[rows["region"] == "city", "region"] = "moon"
    with pytest.warns(PricingWarning, match="an unseen level"):
        result = mlpricing.monitor(folder, rows, tmp_path / "out")
        priced = mlpricing.quote(folder, rows)
    priced["expected"] = priced["pure_premium"] * priced["exposure"]
    wanted = priced.groupby("region")[["cost", "expected"]].sum().rename({"moon": "(unseen)"})
    found = result.actual_expected.query("factor == 'region' and measure == 'cost'")
    np.testing.assert_allclose(found[["actual", "expected"]], wanted.loc[found["level"]], rtol=1e-9)
    assert set(result.drift.query("breach")["factor"]) == {"region"}

    client = MlflowClient(tracking_uri)
    run = client.get_run(result.run_id)
    assert client.get_experiment(run.info.experiment_id).name == "watched"
    assert run.data.metrics["cost_ratio"] == pytest.approx(
        rows["cost"].sum() / priced["expected"].sum()
    )
    assert "report.html" in [file.path for file in client.list_artifacts(result.run_id)]


@pytest.mark.filterwarnings("ignore:.*an unseen level")
def test_a_group_of_few_members_shows_no_actual_cost(folder, newer, tmp_path):
    rows = newer.head(3000).copy()
    rows.loc[rows.index[0], ["region", "claims", "cost"]] = "moon", 1, 98_765.0
    result = mlpricing.monitor(folder, rows, tmp_path / "out")
    alone = result.actual_expected.query("level == '(unseen)'")
    assert len(alone) == 2 and alone[["actual", "ratio", "lower", "upper"]].isna().all(axis=None)
    assert result.actual_expected["actual"].isna().sum() == 2
    assert "98,765" not in (tmp_path / "out" / "report.html").read_text()


def test_the_target_period_is_compared_with_the_projection(fitted, saved, newer, tmp_path):
    steps = (
        Loading("frequency_trend", "projected_premium", 1.25),
        Loading("severity_trend", "projected_premium", 1.5),
        Loading("expenses", "commercial_premium", 1.2),
    )
    loaded = dataclasses.replace(
        fitted,
        model=dataclasses.replace(fitted.model, loadings=steps),
        record=dataclasses.replace(fitted.record, period=fitted.record.period | {"target": "2021"}),
    )
    rows = newer.head(2000)
    plain, projected = (
        mlpricing.monitor(saved(own, tmp_path / name), rows, tmp_path / "out").actual_expected
        for name, own in (("plain", fitted), ("loaded", loaded))
    )
    assert (projected["expected"] / plain["expected"])[:2].tolist() == pytest.approx([1.25, 1.875])


def test_claims_from_a_file_of_their_own_and_a_period_without_an_index(fit, saved, tmp_path):
    portfolio = simulate_portfolio(Simulation(members=2000, years=2))
    members, claims = portfolio.members.drop(columns=["claims", "cost"]), portfolio.claims
    late = claims["date"].dt.year == 2021
    lines = {"path": claims[~late], "cost": "cost", "date": "date"}
    keys = {"claims": None, "cost": None, "claims_file": lines, "index": {2020: 100}}
    folder = saved(fit(members[members["year"] == 2020], "flat", keys), tmp_path / "model")
    given = folder, members[members["year"] == 2021], tmp_path / "out"
    with pytest.warns(PricingWarning, match="--set data.index.2021=VALUE"):
        first = mlpricing.monitor(*given, {"data.claims_file.path": claims[late]})
    second = mlpricing.monitor(
        *given, {"data.claims_file.path": claims[late], "data.index.2021": 105}
    )
    one, two = first.actual_expected.iloc[1], second.actual_expected.iloc[1]
    assert one["actual"] == pytest.approx(claims[late]["cost"].sum())
    assert two["expected"] == pytest.approx(1.05 * one["expected"])


def sick_and_well(share, seed, count=20_000):
    """The sick cost four times as much, whatever their age."""
    draw = np.random.default_rng(seed)
    rows = pd.DataFrame({"age": draw.choice(["young", "old"], count)})
    rows["chronic"] = np.where(draw.random(count) < share, "yes", "no")
    rows["claims"] = draw.poisson(np.where(rows["chronic"] == "yes", 4, 1))
    return rows.assign(cost=50.0 * rows["claims"])


def test_a_sicker_mix_than_the_prices_stand_for_is_a_breach(tmp_path):
    data = {"claims": "claims", "cost": "cost", "factors": {"age": "categorical"}}
    document = {"name": "sicker", "data": data | {"controls": ["chronic"]}, "cv": {"folds": 2}}
    document["models"] = [{"estimator": "glm", "tune": False}]
    run = mlpricing.run(document, tmp_path / "run", data=sick_and_well(0.1, 0), workers=1)
    model = run.folder / "models" / "glm"
    assert not mlpricing.monitor(model, sick_and_well(0.1, 1), tmp_path / "out").breaches

    sicker = sick_and_well(0.2, 2)
    result = mlpricing.monitor(model, sicker, tmp_path / "out")
    (breach,) = result.breaches
    assert "as charged" in breach and "chronic" in breach
    charged = result.actual_expected.query("factor == '(as charged)'").iloc[0]
    quotes = mlpricing.quote(model, sicker)["pure_premium"]
    assert charged["ratio"] == pytest.approx(sicker["cost"].sum() / quotes.sum())
    assert charged["lower"] < 1.6 / 1.3 < charged["upper"]
    assert result.drift.query("level == 'yes'")["share"].item() == pytest.approx(0.2, abs=0.01)
    with pytest.warns(PricingWarning, match="on trust"):
        assert not mlpricing.promote("sicker", "glm", data=sicker, dry_run=True).passed


def test_it_says_when_it_cannot_tell(folder, newer, tmp_path):
    first = newer["cost"].to_numpy().nonzero()[0][0]
    for count in (3, 25):
        with pytest.warns(PricingWarning, match="too few to tell"):
            result = mlpricing.monitor(folder, newer[first:][:count], tmp_path / "out")
        assert result.answer.startswith("Cannot tell")
        assert "No breach" not in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.filterwarnings("ignore:.*an unseen level", "ignore:.*may be trend")
def test_it_shows_segments_sizes_and_what_is_new(folder, newer, tmp_path, tracking_uri):
    rows = newer[newer["region"] != "remote"].head(20_000).reset_index(drop=True)
    rows["insurer"] = np.where(rows["member"] % 4, "large", "dear")
    rows["income"] = rows["member"] % 1000 * 100
    rows.loc[rows["insurer"] == "dear", "cost"] *= 2
    rows.loc[:299, "region"] = "moon"
    rows.loc[300, ["region", "insurer"]] = "one member's street", "tiny"
    rows.loc[:6, "age"] = 140
    rows.to_parquet(file := tmp_path / "january.parquet")
    segments = {"data.segments": {"insurer": "categorical", "income": {"bands": [0, 50_000]}}}
    result = mlpricing.monitor(folder, file, tmp_path / "out", segments)

    priced = mlpricing.quote(folder, rows)
    priced["expected"] = priced["pure_premium"] * priced["exposure"]
    table = pd.read_csv(tmp_path / "out" / "segments.csv").set_index("level")
    wanted = priced.groupby("insurer")[["cost", "expected"]].sum().drop("tiny")
    np.testing.assert_allclose(table.loc[wanted.index, ["actual", "expected"]], wanted)
    assert np.isnan(table.loc["tiny", "actual"])
    poorer = rows.query("income < 50_000")["cost"].sum()
    assert table.query("column == 'income'")["actual"].iloc[0] == pytest.approx(poorer)

    gaps = result.actual_expected.query("breach and measure == 'cost'")
    gaps = gaps.assign(gap=(gaps["actual"] - gaps["expected"]).abs()).nlargest(3, "gap")
    names = (gaps["factor"] + " " + gaps["level"]).replace("(all) (all)", "overall")
    assert [text.partition(":")[0] for text in result.breaches[:3]] == names.tolist()
    assert "insurer dear" in names.tolist()

    assert {tuple(row) for row in result.changes[["change", "value", "rows"]].to_numpy()} == {
        ("new", "moon", 300),
        ("new", "(1 small level)", 1),
        ("gone", "remote", 0),
        ("out of range", f"above {newer['age'].max()}", 7),
    }
    page = (tmp_path / "out" / "report.html").read_text()
    assert "january.parquet, 2021" in page and "street" not in page
    assert MlflowClient(tracking_uri).get_run(result.run_id).data.params["periods"] == "2021"
    with pytest.raises(mlpricing.InputError, match="broker"):
        mlpricing.monitor(folder, file, tmp_path / "out", {"data.segments": ["broker"]})


def test_a_rise_of_the_size_that_it_could_see_is_seen_about_as_often_as_stated(root):
    seen = runpy.run_path(root / "benchmarks" / "monitor_alarms.py")["stated_rise_is_seen"]
    # Of 100 repeats at 80%, between 69 and 90 succeed 99 times in 100.
    assert 69 <= sum(seen(10_000, seed) for seed in range(100)) <= 90


def test_the_report_survives_a_server_that_is_down(folder, newer, tmp_path, command):
    newer.head(500).to_csv(tmp_path / "new.csv", index=False)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        uri = f"postgresql://user:hunter2@127.0.0.1:{closed.getsockname()[1]}/mlflow"
        status, output, errors = command(
            "monitor",
            folder,
            tmp_path / "new.csv",
            "--out",
            tmp_path / "out",
            "--tracking-uri",
            uri,
        )
    assert status == 1 and "not in MLflow" in errors and "hunter2" not in output + errors
    assert (tmp_path / "out" / "report.html").exists()
