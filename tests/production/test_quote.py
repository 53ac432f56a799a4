import dataclasses
import datetime
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
import yaml

import mlpricing
from mlpricing.commands import quote as task
from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.loading import load_prepared
from mlpricing.errors import InputError, PricingWarning
from mlpricing.models.glm.estimator import Glm
from mlpricing.models.sample import Sample
from mlpricing.scoring.derivations import Age
from mlpricing.tasks.pricing.reading import training_on

PRICES = ["frequency", "severity", "pure_premium"]


@pytest.fixture(scope="module")
def model(fit, members):
    return fit(members).model


@pytest.fixture(scope="module")
def folder(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("model")
    model.save(path)
    return path


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(task, "BATCH_ROWS", 700)


def read_csv(path):
    text = {"region": str, "note": str}
    return pd.read_csv(path, dtype=text, keep_default_na=False)


@pytest.mark.parametrize("name", ["q.csv", "q.csv.gz", "q.parquet"])
def test_batches_keep_the_order_and_every_bit(
    model, folder, members, tmp_path, small_batches, name
):
    rows = members.sample(3000, random_state=0, ignore_index=True).assign(note='a "b",\nc')
    rows.to_parquet(tmp_path / "in.parquet", row_group_size=500)
    out = mlpricing.quote(folder, tmp_path / "in.parquet", tmp_path / name)
    found = pd.read_parquet(out) if name.endswith("parquet") else read_csv(out)
    assert list(found) == [*rows, *PRICES]
    pd.testing.assert_frame_equal(found[list(rows)], rows, check_dtype=False, check_exact=True)
    np.testing.assert_array_equal(found[PRICES], model.predict(rows))


def test_a_text_file_keeps_its_own_spelling(folder, tmp_path, command):
    (tmp_path / "in.csv").write_text("Id;AGE;Region ;sex\n007;40,50;01;F\n008;40,50;1;F\n")
    assert command("quote", folder, tmp_path / "in.csv", "--out", tmp_path / "q.csv.gz")[0] == 0
    header, town, city = gzip.decompress((tmp_path / "q.csv.gz").read_bytes()).decode().splitlines()
    assert header == "Id,AGE,Region ,sex,frequency,severity,pure_premium"
    assert town.startswith('007,"40,50",01,F,')
    assert float(city.split(",")[-1]) > 1.1 * float(town.split(",")[-1])


def test_each_surprise_is_counted_once_over_all_batches(folder, members, tmp_path, small_batches):
    rows = members.head(3000).astype({"age": float})
    rows.loc[::100, "region"], rows.loc[::500, "age"], rows.loc[1::1000, "age"] = "moon", 130, None
    rows.to_parquet(tmp_path / "in.parquet")
    with pytest.warns(PricingWarning) as caught:
        found = mlpricing.quote(folder, tmp_path / "in.parquet")
    assert [str(each.message).partition(",")[0] for each in caught] == [
        "age: 3 rows have a missing value",
        "age: 6 rows have a value outside the training range",
        "region: 30 rows have an unseen level",
    ]
    assert np.isfinite(found[PRICES]).all(axis=None)


def test_a_quote_of_a_quote_needs_a_prefix(folder, members, tmp_path, command):
    first = mlpricing.quote(folder, members.head(), tmp_path / "first.csv")
    status, _, errors = command("quote", folder, first, "--out", tmp_path / "second.csv")
    assert status == 2 and "'frequency'" in errors and "--prefix" in errors
    assert command("quote", folder, first, "--out", first, "--prefix", "new_")[0] == 0
    found = read_csv(first)
    assert found["new_pure_premium"].equals(found["pure_premium"])


def test_a_fault_in_a_late_batch_leaves_the_earlier_file(model, members, tmp_path, small_batches):
    rows = members.head(3000).assign(insured=1000.0)
    rows.loc[2500, "insured"] = 0
    (tmp_path / "q.csv").write_text("earlier")
    with pytest.raises(InputError, match="'insured', data row 2501"):
        task.quote(dataclasses.replace(model, insured_value="insured"), rows, tmp_path / "q.csv")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("q.csv", "earlier")]


def test_ages_come_from_birth_dates_on_the_stated_day(model, tmp_path):
    def born(at):
        return dataclasses.replace(model, derivations=(Age("age", "born", at),))

    rows = pd.DataFrame({"born": ["1990-06-01", "1990-06-02"], "region": "1", "sex": "F"})
    rows.assign(born=["01/06/1990", "02/06/1990"]).to_csv(tmp_path / "in.csv", index=False)
    wanted = model.predict(rows.assign(age=[35, 34]))
    for found in (
        task.quote(born(None), rows, on=datetime.date(2025, 6, 1)),
        task.quote(born("2025-06-01"), rows),
        task.quote(born(None), rows.assign(age=[35, 34])),
        task.quote(
            born("2020-01-01"), tmp_path / "in.csv", on="2025-06-01", format={"date_order": "dmy"}
        ),
    ):
        np.testing.assert_array_equal(found[PRICES], wanted)
    with pytest.raises(InputError, match="--on: give the day"):
        task.quote(born(None), tmp_path / "in.csv")
    with pytest.raises(InputError, match="'01/06/1990' can be read as more than one date"):
        task.quote(born("2025-06-01"), rows.assign(born="01/06/1990"))
    with pytest.warns(PricingWarning) as caught:
        task.quote(born("1990-06-01"), rows)
    assert "1 of the missing values come from a birth after 1990-06-01" in str(caught[-1].message)


def test_the_explanation_multiplies_to_the_price(folder, members, tmp_path, command):
    members.head(50).to_parquet(tmp_path / "in.parquet")
    command("quote", folder, tmp_path / "in.parquet", "--out", tmp_path / "q.csv", "--explain")
    found = read_csv(tmp_path / "q.csv")
    parts = found[["base_rate", "factor_age", "factor_region", "factor_sex"]]
    np.testing.assert_allclose(parts.prod(axis=1), found["pure_premium"], rtol=1e-12)


@pytest.mark.parametrize(
    ("content", "more", "message"),
    [
        ("age,sex\n40,F\n", [], "no column 'region'"),
        ("age,region,sex\n40,1,F\nold,1,F\n", [], "row 3"),
        ("age,region,sex\n", [], "is empty"),
        ("age,region,sex\n40,1,F\n", ["--out", "q.xlsx"], ".parquet"),
        ("age,region,sex\n40,1,F\n", ["--on", "June"], "--on June"),
        ("age,region,sex\n40,1,F\n", ["--format", "decimals=,"], "Did you mean 'decimal'"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(folder, tmp_path, command, content, more, message):
    (tmp_path / "in.csv").write_text(content)
    status, _, errors = command(
        "quote", folder, tmp_path / "in.csv", "--out", tmp_path / "new" / "q.csv", *more
    )
    assert status == 2 and message in errors
    assert not (tmp_path / "new").exists()


@pytest.fixture(scope="module")
def with_history(simulate, describe, tmp_path_factory):
    """A run on three years whose costs are indexed, its experiment, and its rows."""
    rows, folder = simulate(1500, years=3), tmp_path_factory.mktemp("history")
    years = sorted(rows["year"].unique().tolist())
    rows.to_parquet(folder / "members.parquet")
    data = {"history": True, "index": {year: 1.1**n for n, year in enumerate(years)}}
    keys = {"models": [{"estimator": "glm", "tune": False}], "cv": {"folds": 2}}
    document = describe(str(folder / "members.parquet"), data, name="history", **keys)
    (folder / "plan.yaml").write_text(yaml.safe_dump(document))
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        mlpricing.run(folder / "plan.yaml", folder / "out", workers=1)
    return folder / "out" / "models" / "glm", folder / "plan.yaml", rows


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_history_comes_from_the_experiment_s_files(with_history, tmp_path, small_batches, command):
    model, experiment, rows = with_history
    last = rows[rows["year"] == rows["year"].max()].set_index("member")
    asked = last[["region", "age", "sex"]].rename(index={last.index[0]: 10**6})
    quoted = mlpricing.quote(mlpricing.load_model(model), asked, history=experiment)
    np.testing.assert_allclose(quoted["prior_cost"], [np.nan, *last["cost"][1:]])
    given = quoted.drop(columns=PRICES)
    np.testing.assert_allclose(mlpricing.quote(model, given)[PRICES], quoted[PRICES], rtol=1e-12)

    asked.to_csv(tmp_path / "in.csv")
    words = ("quote", model, tmp_path / "in.csv", "--out", tmp_path / "q.parquet")
    status, _, errors = command(*words)
    assert status == 2 and "--history EXPERIMENT" in errors
    status, _, errors = command(*words, "--history", experiment)
    assert status == 0 and "1 are new" in errors and "missing value" not in errors
    streamed = pd.read_parquet(tmp_path / "q.parquet")
    np.testing.assert_allclose(streamed.iloc[:, 4:], quoted.iloc[:, 3:], rtol=1e-12)
    with pytest.raises(InputError, match="already have 'prior_"):
        mlpricing.quote(model, given, history=experiment)


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_a_stated_period_sees_only_the_years_before_it_in_the_model_s_money(with_history):
    model, experiment, rows = with_history
    year = rows["year"].max()
    quoted = mlpricing.quote(model, rows[rows["year"] == year], history=experiment)
    before = rows[rows["year"] == year - 1].set_index("member")["cost"]
    np.testing.assert_allclose(quoted["prior_cost"], 1.1 * quoted["member"].map(before))


def test_a_column_named_like_one_from_history_is_a_column_like_any_other():
    random = np.random.default_rng(1)
    score = np.where(random.random(900) < 0.1, np.nan, random.gamma(2, 987.654, 900))
    cost = random.gamma(2, 50 + np.nan_to_num(score) / 20)
    found = []
    for name in ("score", "prior_total_exposure"):
        members = pd.DataFrame({"id": range(900), name: score, "cost": cost})
        data = {"path": members, "member": "id", "cost": "cost", "factors": {name: "numeric"}}
        settings = load_experiment({"name": "own", "data": data, "models": ["glm"]})
        with connect(threads=1) as connection:
            prepared = load_prepared(connection, settings)
            training = training_on(prepared.training, prepared, settings, [], None)
        glm = Glm().fit_sample(Sample(training.folding.cells, "total"))
        model = dataclasses.replace(
            training.template, estimators={"total": glm}, excess={"total": 1.0}
        )
        with pytest.warns(PricingWarning) as said:
            prices = model.predict(pd.DataFrame({name: [np.nan, 1234.5, 1e6]}))
        assert len(said) == 2
        found.append(prices)
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize("by", ["team", ["region", "team"]])
def test_a_census_is_added_up_by_any_columns(model, members, tmp_path, small_batches, by):
    census = members.assign(team=np.resize(["t10", "t2", None, "t2", "=1+1"], len(members)))
    priced = mlpricing.quote(model, census).fillna({"team": "(missing)"})
    wanted = priced.groupby(by)["pure_premium"].agg(["size", "sum", "mean"])
    lines = mlpricing.quote(model, census, by=by)
    assert list(lines["team"][:4]) == ["=1+1", "t2", "t10", "(missing)"]
    columns = ["members", "total_pure_premium", "mean_pure_premium"]
    np.testing.assert_allclose(lines.set_index(by).loc[wanted.index, columns], wanted, rtol=1e-12)
    written = pd.read_csv(mlpricing.quote(model, census, tmp_path / "lines.csv", by=by))
    assert written["team"][0] == "'=1+1"
    np.testing.assert_allclose(written[columns], lines[columns])
    with pytest.raises(InputError, match=r"has no column 'taem'\. Did you mean 'team'"):
        mlpricing.quote(model, census, by="taem")
