"""Saved models through MLflow's own loader and REST application. The data is simulated."""

import dataclasses
import io
import json
import sys
import warnings

import mlflow
import numpy as np
import pandas as pd
import pytest
from mlflow.exceptions import MlflowException

import mlpricing
from mlpricing.errors import PricingWarning, RunError
from mlpricing.scoring.derivations import Age
from mlpricing.tracking.flavor import write_flavor
from mlpricing.tracking.serving.bodies import leave_reading_to_the_model

pytestmark = pytest.mark.filterwarnings("ignore:.*Any type hint is inferred")

ESTIMATORS = ["flat", "glm", "cart", "gbm", "blend", "tariff", "copula"]


def rest(model, body, kind="application/json"):
    """What `mlflow models serve` runs for POST /invocations."""
    from mlflow.pyfunc import scoring_server

    text = body if isinstance(body, str) else json.dumps(body)
    schema = model.metadata.get_input_schema()
    answer = scoring_server.invocations(text, kind, model, schema)
    return pd.DataFrame(json.loads(answer.response)["predictions"])


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.parametrize("label", ESTIMATORS)
def test_rest_pyfunc_quote_and_the_matrix_agree(sweep, members, label):
    folder = sweep.folder / "models" / label
    uri = f"runs:/{sweep.leaderboard.set_index('model')['run_id'][label]}/model"
    quoted = pd.read_parquet(
        mlpricing.quote(uri, sweep.folder.parent / "members.parquet", "q.parquet")
    )
    wanted = quoted.drop(columns=list(members))
    assert "commercial_premium" in wanted
    served = mlflow.pyfunc.load_model(uri)
    assert served.metadata.get_output_schema().input_names() == [*wanted, "surprises"]
    for found in (
        served.predict(members),
        mlflow.pyfunc.load_model(folder).predict(members),
        rest(served, {"dataframe_split": members.head(500).to_dict("split")}),
    ):
        assert not found.pop("surprises").any()
        pd.testing.assert_frame_equal(found, wanted.head(len(found)), rtol=1e-9, atol=0)

    matrix = pd.read_csv(
        folder / "pricing_matrix.csv", dtype={"region": str}, keep_default_na=False
    )
    names, by = ["frequency", "pure_premium", "commercial_premium"], ["region", "sex"]
    sums = (
        wanted[names]
        .assign(one=1)
        .mul(members["exposure"], axis=0)
        .groupby([members[n] for n in by])
    )
    means = sums.sum()[names].div(sums.sum()["one"], axis=0)
    np.testing.assert_allclose(matrix.set_index(by).loc[means.index, names], means, rtol=1e-9)

    assert len(rest(served, (folder / "serving_input_example.json").read_text())) == 3
    assert len(served.predict(served.input_example)) == 3
    kinds = {file.suffix for file in folder.rglob("*") if file.is_file()}
    assert not kinds & {".pkl", ".pickle", ".py", ".joblib"}


def test_whole_numbers_nulls_and_extra_columns_are_accepted(sweep):
    folder = sweep.folder / "models" / "glm"
    served = mlflow.pyfunc.load_model(folder)
    records = [
        {"age": 40, "region": 1, "sex": "F", "note": "extra"},
        {"age": None, "region": "01", "sex": None, "note": None},
        {"age": 40.5, "region": None, "sex": "M", "note": "extra"},
    ]
    rows = pd.DataFrame(
        {"age": [40, None, 40.5], "region": ["1", "01", None], "sex": ["F", None, "M"]}
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PricingWarning)
        wanted = mlpricing.load_model(folder).predict(rows)
        for key in ("dataframe_records", "instances", "inputs"):
            found = rest(served, {key: records})[list(wanted)]
            pd.testing.assert_frame_equal(found, wanted, rtol=1e-9)
            for record, (_, prices) in zip(records, wanted.iterrows(), strict=True):
                for spelt in (record, {name.upper(): value for name, value in record.items()}):
                    found = rest(served, {key: [spelt]})[list(wanted)]
                    np.testing.assert_allclose(found.iloc[0], prices, rtol=1e-9)
    with pytest.raises(MlflowException, match="missing inputs"):
        rest(served, {"dataframe_records": [{"age": 40, "sex": "F"}]})


def test_a_served_model_takes_birth_dates_or_ages(sweep, tmp_path):
    model = mlpricing.load_model(sweep.folder / "models" / "glm")
    dataclasses.replace(model, derivations=(Age("age", "born"),)).save(tmp_path / "m")
    write_flavor(tmp_path / "m")
    served, member = mlflow.pyfunc.load_model(tmp_path / "m"), {"region": 1, "sex": "F"}
    dated = {"dataframe_records": [member | {"born": "1990-06-02"}]}
    by_age = rest(served, {"dataframe_records": [member | {"age": 34}]})
    assert rest(served, dated | {"params": {"on": "2025-06-01"}}).equals(by_age)
    with pytest.raises(MlflowException, match=r"params\.on: give the day"):
        rest(served, dated)


def test_a_csv_body_keeps_its_levels_and_the_answer_names_each_row_s_surprises(sweep):
    folder = sweep.folder / "models" / "glm"
    served = mlflow.pyfunc.load_model(folder)
    body = "Age,REGION,sex\n40,01,F\n40,1,F\n40,NA,F\n,moon,F\n400,1,F\n"
    rows = pd.DataFrame({"age": [40, 40, 40, None, 400], "region": ["01", "1", "NA", "moon", "1"]})
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        found = rest(served, body, "text/csv")
        wanted = mlpricing.load_model(folder).predict(rows.assign(sex="F"))
    np.testing.assert_allclose(found[list(wanted)], wanted, rtol=1e-9)
    assert found["surprises"].tolist() == [
        "",
        "",
        "",
        "age: missing; region: unseen",
        "age: outside",
    ]
    with pytest.raises(MlflowException, match="row 2 has 2 fields"):
        rest(served, "age,region,sex\n40,1,F\n40,1\n", "text/csv")
    assert rest(served, "age;region;sex\n40,0;01;F\n", "text/csv").equals(found.head(1))
    with pytest.raises(MlflowException, match="decimal mark or a thousands mark"):
        rest(served, "age;region;sex\n1.000;01;F\n", "text/csv")
    unclear = {"dataframe_records": [{"age": "1,500", "region": "1", "sex": "F"}]}
    with pytest.raises(MlflowException, match=r"params\.decimal"):
        rest(served, unclear)
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        assert (
            rest(served, unclear | {"params": {"decimal": "."}})["surprises"][0] == "age: outside"
        )


def test_mlflow_s_predict_command_keeps_the_levels_of_a_csv_file(sweep, tmp_path):
    from mlflow.pyfunc import scoring_server

    folder = sweep.folder / "models" / "glm"
    (tmp_path / "in.csv").write_text("age,region,sex\n40,01,F\n40,1,F\n40,NA,F\n")
    scoring_server._predict(str(folder), "in.csv", "out.json", "csv")
    found = pd.DataFrame(json.loads((tmp_path / "out.json").read_text())["predictions"])
    np.testing.assert_allclose(found["frequency"], mlpricing.quote(folder, "in.csv")["frequency"])


def test_other_models_in_the_process_keep_their_schema(sweep):
    from mlflow.pyfunc import scoring_server
    from mlflow.types import ColSpec, Schema

    mlflow.pyfunc.load_model(sweep.folder / "models" / "glm")
    schema = Schema([ColSpec("double", "age")])
    assert scoring_server.parse_csv_input(io.StringIO("age\n1"), schema)["age"].dtype == float
    with pytest.raises(MlflowException, match="missing inputs"):
        mlflow.pyfunc._validate_prediction_input(
            pd.DataFrame({"Age": [1.0]}), None, schema, None, "mlflow.sklearn"
        )


def test_a_forecaster_is_served_and_gated(tmp_path):
    months = pd.period_range("2018-01", periods=60, freq="M").astype(str)
    noise = np.random.default_rng(0).normal(0, 1, (2, 60))
    series = pd.concat(
        pd.DataFrame({"plan": name, "month": months, "members": 500 + 10 * np.arange(60) + own})
        for name, own in zip(("gold", "7"), noise, strict=True)
    )
    data = {"path": series, "series": "plan", "time": "month", "value": "members"}
    document = {"name": "growth", "task": "forecast", "data": data, "horizon": 6}
    result = mlpricing.run(document | {"models": ["naive", "drift"]}, "out", workers=1)
    assert mlpricing.promote("growth").model == "drift"
    with pytest.raises(RunError, match="worse beyond sampling noise"):
        mlpricing.promote("growth", "naive")
    assert mlpricing.compare("growth")["model"].tolist() == ["drift", "naive"]

    served = mlflow.pyfunc.load_model("models:/growth@production")
    table = pd.read_csv(result.folder / "forecast.csv").query("model == 'drift'")
    found = rest(served, {"dataframe_records": [{"horizon": 6}]})
    pd.testing.assert_frame_equal(found, table, rtol=1e-9)
    found = rest(served, {"dataframe_records": [{"horizon": 2, "series": 7}]})
    assert found["forecast"].tolist() == pytest.approx(table.query("series == '7'")["forecast"][:2])
    with pytest.raises(MlflowException, match="from 1 to 6"):
        rest(served, {"dataframe_records": [{"horizon": 7}]})


def test_a_server_says_when_mlflow_lacks_the_function_that_it_wraps(monkeypatch):
    monkeypatch.delattr(mlflow.pyfunc, "_validate_prediction_input")
    with pytest.warns(PricingWarning, match=r"has no mlflow.pyfunc._validate_prediction_input"):
        leave_reading_to_the_model()


def test_members_who_leave_out_different_keys_are_not_mixed_up(sweep, members):
    served = mlflow.pyfunc.load_model(sweep.folder / "models" / "glm")
    rows = members[list(served.get_raw_model().inputs)].head(3).to_dict("records")
    for row, name in zip(rows[:2], list(rows[2]), strict=False):
        del row[name]
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        wanted = rest(served, {"dataframe_records": rows})
        for form in ("instances", "inputs"):
            pd.testing.assert_frame_equal(rest(served, {form: rows}), wanted)


@pytest.mark.parametrize("form", ["dataframe_records", "instances", "inputs"])
def test_true_is_no_age(sweep, members, form):
    served = mlflow.pyfunc.load_model(sweep.folder / "models" / "glm")
    rows = members.head(2).to_dict("records")
    rows[1]["age"] = True
    with pytest.raises(MlflowException, match="row 2, column 'age': 'true' is not a number"):
        rest(served, {form: rows})
