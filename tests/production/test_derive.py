"""`data.derive` against the same columns made beforehand, on every route."""

import json
import warnings

import mlflow
import numpy as np
import pandas as pd
import pytest

import mlpricing
from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.loading import load_prepared
from mlpricing.data.training.wildcards import expanded
from mlpricing.errors import InputError, PricingWarning
from mlpricing.scoring.factors import Origin
from mlpricing.tasks.pricing.reading import training_on

GROUPS = {"E1": "gland", "E11": "diabetes", "I": "heart", "Z99": "heart"}
FACTORS = {"age": {"born": "born", "at": "2024-01-01"}, "chf": "categorical"}
FACTORS |= {
    "conditions": "numeric",
    "group": "categorical",
    "score": "numeric",
    "old": "categorical",
}
OWN = "def score(rows):\n    return rows['bmi'].round() + 5 * (rows['smoker'] == 'yes')\n"


def simulated(count, seed, codes=("E11.9", "E14", "I10", "K50")):
    random = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.arange(count) + 10_000 * seed})
    rows["born"] = (np.datetime64("1945-01-01") + random.integers(0, 20_000, count)).astype(str)
    rows["chf"] = random.integers(1, 3, count)
    rows["Copd flag"] = random.choice([1, 2, np.nan], count, p=[0.3, 0.65, 0.05])
    rows["code"] = random.choice(codes, count)
    rows["bmi"] = random.uniform(20, 35, count).round(1)
    rows["smoker"] = random.choice(["yes", "no"], count)
    made = beforehand(rows)
    mean = (1 + made["conditions"].fillna(0)) * np.where(made["group"] == "heart", 2, 1)
    return rows.assign(cost=(random.gamma(3, mean * made["score"])).round(2))


def beforehand(rows):
    born = pd.to_datetime(rows["born"])
    age = 2023 - born.dt.year + (born.dt.day_of_year == 1)
    groups = {"E11.9": "diabetes", "E14": "gland", "I10": "heart", "Z99.1": "heart", "K50": "none"}
    conditions = (rows["chf"] == 1) + rows["Copd flag"].map({1: 1, 2: 0})
    return rows.assign(
        conditions=conditions,
        group=rows["code"].map(groups),
        score=rows["bmi"].round() + 5 * (rows["smoker"] == "yes"),
        old=((age >= 65) & (conditions > 0)).astype(float).mask((age >= 65) & conditions.isna()),
    )


def experiment(path, name="derived", **data):
    data = {"path": path, "member": "id", "cost": "cost", "factors": FACTORS} | data
    glm = {"estimator": "glm", "tune": False}
    return {"name": name, "data": data, "cv": {"folds": 2}, "models": [glm], "report": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("derive")
    (folder / "derive_own.py").write_text(OWN)
    simulated(2500, 0).to_csv(folder / "raw.csv", index=False)
    beforehand(simulated(2500, 0)).to_csv(folder / "made.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield folder


@pytest.fixture(scope="module")
def runs(folder):
    pd.Series(GROUPS, name="group").rename_axis("icd").to_csv(folder / "groups.csv")
    lookup = {"lookup": folder / "groups.csv", "key": {"code": "icd"}, "value": "group"}
    derive = {
        "old": "age >= 65 and conditions > 0",
        "conditions": "(chf == 1) + (`Copd flag` == 1)",
        "group": lookup | {"match": "prefix", "default": "none"},
        "score": {"function": "derive_own:score", "columns": ["bmi", "smoker"]},
    }
    derived = mlpricing.run(experiment(folder / "raw.csv", derive=derive), folder / "a", workers=1)
    made = mlpricing.run(experiment(folder / "made.csv", "made"), folder / "b", workers=1)
    (folder / "groups.csv").unlink()
    return derived, made


@pytest.fixture
def new():
    """Members with a code that no training row has, but the table does."""
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        yield simulated(600, 1, ("E11.9", "Z99.1", "K50"))


def test_folds_and_test_rows_score_alike(runs):
    columns = ["cv_premium_deviance", "test_premium_deviance", "test_gini"]
    np.testing.assert_allclose(*(run.leaderboard[columns] for run in runs), rtol=1e-9)


def test_every_route_prices_raw_fields_alike_once_the_table_is_gone(
    runs, new, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    derived, made = (run.folder / "models" / "glm" for run in runs)
    wanted = mlpricing.quote(made, beforehand(new))["pure_premium"]
    model = mlpricing.load_model(derived)
    assert set(model.inputs) == {"age", "chf", "Copd flag", "code", "bmi", "smoker"}
    new.to_csv("new.csv", index=False, sep=";", decimal=",")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        served = mlflow.pyfunc.load_model(derived)

    def rest(body):
        schema = served.metadata.get_input_schema()
        answer = mlflow.pyfunc.scoring_server.invocations(body, "application/json", served, schema)
        return pd.DataFrame(json.loads(answer.response)["predictions"])

    for found in (
        model.predict(new),
        pd.concat([mlpricing.quote(model, new[row : row + 1]) for row in range(20)]),
        mlpricing.quote(derived, "new.csv"),
        rest(f'{{"dataframe_records": {new.to_json(orient="records")}}}'),
    ):
        np.testing.assert_allclose(found["pure_premium"], wanted[: len(found)], rtol=1e-9)
    assert len(rest((derived / "serving_input_example.json").read_text())) == 3
    assert [json.loads((own / "model.json").read_text())["format"] for own in (derived, made)] == [
        3,
        2,
    ]


def test_the_gate_and_monitor_derive_as_the_model_does(runs, new, tmp_path):
    tables = []
    for name, rows in zip(("derived", "made"), (new, beforehand(new)), strict=True):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
        mlpricing.promote(name)
        mlpricing.monitor(f"models:/{name}@production", tmp_path / f"{name}.csv", tmp_path / name)
        tables.append(pd.read_csv(tmp_path / name / "actual_expected.csv"))
    assert "heart" in set(tables[0]["level"])
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)


def prepared(rows, derive, kind="numeric", **data):
    data = {"derive": derive, "factors": {"x": kind}} | data
    settings = load_experiment(experiment(rows, **data))
    return load_prepared(connect(threads=1), settings), settings


def centred(rows):
    return rows["bmi"] - rows["bmi"].mean()


def filled(rows):
    return rows["bmi"].fillna(rows["bmi"].mean())


def short(rows):
    return rows["bmi"][1:]


def failing(rows):
    return rows["height"]


def own(name):
    return {"x": {"function": f"{__name__}:{name}", "columns": ["bmi"]}}


@pytest.mark.parametrize(
    ("derive", "cause"),
    [
        ({"x": "bim * 2"}, "derive.x: there is no column 'bim'. Did you mean 'bmi'"),
        ({"x": "y + 1", "y": "x + 1"}, "cycle: . reads . reads ."),
        ({"x": "bmi", "bmi": "min(bmi, 50)"}, "cycle: bmi reads bmi"),
        ({"x": "y", "y": "Cost > 0"}, "derive.y reads the outcome"),
        ({"x": {"function": "a:b", "columns": ["cost"]}}, "reads the outcome"),
        ({"x": "bmi + " * 900 + "bmi"}, "derive.x: .*5,000 characters"),
        ({"x": "lower(smoker)"}, "it gives text"),
        ({"x": "date(born)"}, "it gives a date"),
        ({"x": "smoker + 1"}, "'smoker'.* not a number"),
        ({"x": {"lookup": "twice.csv", "key": "code", "value": "v"}}, "repeats the key 'I10'"),
        ({"x": {"lookup": "twice.csv", "key": "id", "value": "v"}}, "with `join`"),
        ({"x": {"lookup": "twice.csv", "key": "code", "value": "w"}}, "no column 'w'"),
        (own("centred"), "another value among other rows"),
        (own("short"), "one value for each"),
        (own("failing"), "failed with KeyError: 'height'"),
        (own("absent"), "cannot load"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(derive, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "twice.csv").write_text("code,v\nI10,1\nE14,2\n I10,3\n")
    with pytest.raises(InputError, match=cause):
        prepared(simulated(200, 0), derive)


def test_a_function_that_fills_one_missing_value_from_the_others_is_refused():
    rows = simulated(3000, 0).assign(bmi=np.linspace(18, 40, 3000))
    rows.loc[rows.index[1], "bmi"] = np.nan
    with pytest.raises(InputError, match="another value among other rows"):
        prepared(rows, own("filled"))


def test_keys_that_a_table_lacks_are_counted(tmp_path):
    (tmp_path / "t.csv").write_text("code;chf;v\nI10;1;1,5\nI10;2;2,25\n")
    rows = simulated(300, 0)
    derive = {
        "v": {"lookup": tmp_path / "t.csv", "key": ["code", "chf"], "value": "v"},
        "x": "2 * v",
    }
    with pytest.warns(PricingWarning, match=f"lacks the key of {(rows['code'] != 'I10').sum()} of"):
        ready, _ = prepared(rows, derive)
    assert ready.rows.distinct(ready.rows.columns["x"]) == {3.0, 4.5, None}


def test_a_factor_from_history_may_be_derived_from():
    first, second = simulated(400, 0), simulated(400, 1)
    rows = pd.concat([first.assign(year=2020), second.assign(year=2021, id=first["id"])])
    keys = {"period": "year", "history": True}
    ready, settings = prepared(rows, {"x": "log1p(prior_cost) - bmi"}, **keys)
    query = (
        f"SELECT {ready.rows.columns['x']} FROM {ready.rows.source} ORDER BY period, member::INT"
    )
    found = ready.rows.connection.execute(query).df().iloc[:, 0]
    np.testing.assert_allclose(found, [*[np.nan] * 400, *np.log1p(first["cost"]) - second["bmi"]])
    template = training_on(ready.training, ready, settings, [], None).template
    assert template.factors[-1].origin is Origin.RECENT_PAST
    with pytest.raises(InputError, match="Did you mean 'prior_cost'"):
        prepared(rows, {"x": "prior_cots"}, **keys)


def test_a_wildcard_takes_the_columns_that_have_no_other_role():
    rows = simulated(50, 0).assign(**{"Cover?": 1, "covers": 2})
    factors = {"Cover?": "numeric", "C*": "categorical", "chf": "numeric", "b?i": "numeric"}
    data = {"factors": factors, "derive": {"chapter": "left(code, 1)"}, "exposure": "covers"}
    found = expanded(load_experiment(experiment(rows, **data))).data.factors
    assert {name: spec.kind[0] for name, spec in found.items()} == {
        "Cover?": "n",
        **dict.fromkeys(["chapter", "Copd flag", "code"], "c"),
        **dict.fromkeys(["chf", "bmi"], "n"),
    }
    with pytest.raises(InputError, match=r"'cos\*' matches no column"):
        expanded(load_experiment(experiment(rows, factors={"cos*": "numeric"})))
