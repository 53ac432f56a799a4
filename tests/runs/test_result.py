import shutil

import numpy as np
import optuna
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.ensemble import RandomForestRegressor

import mlpricing
from mlpricing.progress import silenced

UNTUNED = {"estimator": "glm", "tune": False}


@pytest.fixture(scope="module")
def members(simulated_members):
    """Shuffled, under an index of text, with rows that are filtered, unusable and blank."""
    rows = simulated_members(500).sample(frac=1, random_state=0)
    rows["insured"] = np.where(rows["id"] % 3, 1.0, 2.5)
    rows.iloc[3, rows.columns.get_loc("years")] = 0.0
    rows.iloc[5, rows.columns.get_loc("age")] = np.nan
    rows.index = [f"row {number}" for number in rows.index]
    return rows.reindex([*rows.index[:9], "blank", *rows.index[9:]])


@pytest.fixture(scope="module")
def result(tmp_path_factory, members, small_experiment):
    forest = {"estimator": RandomForestRegressor(5, min_samples_leaf=30), "label": "forest"}
    data = {"cap": 400, "insured_value": "insured", "where": {"region": ["north", "south"]}}
    experiment = small_experiment(
        name="result", data=data, models=["glm", forest], tuning={"trials": 6}, refit=True
    )
    with silenced():
        return mlpricing.run(experiment, tmp_path_factory.mktemp("run"), data=members, workers=1)


def scores(rows):
    actual, weight = rows["paid"] / rows["years"], rows["years"]
    given = {"y_true": actual, "y_pred": rows["pure_premium"], "sample_weight": weight}
    return pd.Series(
        {
            "premium_deviance": metrics.mean_tweedie_deviance(**given, power=1.5),
            "rmse": metrics.root_mean_squared_error(**given),
            "r2": metrics.r2_score(**given),
            "mae": metrics.mean_absolute_error(**given),
        }
    )


@pytest.mark.parametrize("label", ["glm", "forest", "flat"])
def test_predictions_give_the_leaderboard_again_through_scikit_learn(result, members, label):
    rows = members.drop(columns="set").join(result.predictions(label))
    line = result.leaderboard.set_index("model").loc[label]
    folds = rows[rows["set"] == "train"].groupby("fold").apply(scores)
    assert len(folds) == 3
    for prefix, found in (("cv", folds.mean()), ("test", scores(rows[rows["set"] == "test"]))):
        expected = {name: line[f"{prefix}_{name}"] for name in found.index}
        assert found.to_dict() == pytest.approx(expected, rel=1e-9)


def test_predictions_keep_the_index_and_mark_the_rows_that_were_not_used(result, members):
    found = result.predictions("forest")
    assert found.index.equals(members.index)
    unused = ~(members["years"] > 0) | (members["region"] == "east")
    assert found["set"].tolist() == members["set"].mask(unused, "set_aside").tolist()
    assert found["pure_premium"].isna().equals(unused)
    assert found["fold"].notna().equals(found["set"] == "train")
    assert found[["frequency", "severity"]].isna().all(axis=None)
    assert (found.groupby(members["id"])["fold"].nunique() <= 1).all()


def test_a_run_opens_again_from_a_folder_that_has_moved(result, members, tmp_path):
    again = mlpricing.open_run(shutil.copytree(result.folder, tmp_path / "moved"), data=members)
    pd.testing.assert_frame_equal(again.leaderboard, result.leaderboard)
    pd.testing.assert_frame_equal(again.trials, result.trials)
    pd.testing.assert_frame_equal(again.predictions("glm"), result.predictions("glm"))
    assert (again.run_id, again.warnings) == (result.run_id, result.warnings)
    rows = members.dropna().query("region == 'north' and 20 < age < 75")
    pd.testing.assert_frame_equal(
        again.model("glm").predict(rows),
        mlpricing.load_model(result.folder / "models/glm").predict(rows),
    )


def test_predictions_refuse_other_data_and_ask_for_a_frame(result, members):
    with pytest.raises(mlpricing.InputError, match="the data has changed"):
        mlpricing.open_run(
            result.folder, data=members.assign(paid=members["paid"] * 2)
        ).predictions()
    with pytest.raises(mlpricing.InputError, match="as `data`"):
        mlpricing.open_run(result.folder).predictions()
    with pytest.raises(mlpricing.InputError, match="no finished run"):
        mlpricing.open_run(result.folder / "models")
    with pytest.raises(mlpricing.InputError, match="Did you mean 'glm'"):
        result.model("glmm")
    with pytest.raises(mlpricing.InputError, match="not tuned"):
        result.study("flat")


def test_the_study_and_the_table_hold_the_same_trials(result):
    study, trials = result.study("glm"), result.trials.query("model == 'glm'")
    assert isinstance(study, optuna.Study)
    assert trials["number"].tolist() == list(range(6))
    assert trials["state"].tolist() == [trial.state.name.lower() for trial in study.trials]
    assert study.best_value == trials["premium_deviance"].min()
    assert trials[list(study.best_params)].to_dict("records") == [t.params for t in study.trials]


def test_the_notebook_view_has_the_leaderboard_and_its_chart(result):
    view = result._repr_html_()
    assert "<td>forest</td>" in view and "data:image/png" in view


def test_a_row_whose_cover_spans_years_gets_the_mean_of_their_prices(tmp_path):
    chance, count = np.random.default_rng(0), 400
    members = pd.DataFrame({"id": range(count), "plan": ["basic", "full"] * (count // 2)})
    members["start"], members["end"] = "2021-01-01", "2022-12-31"
    members.loc[0, "start"], members.loc[2, "end"] = "2022-01-01", "2021-12-31"
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(chance.integers(0, 730, 2000), "D")
    claims = pd.DataFrame({"id": chance.integers(4, count, 2000), "day": days})
    claims["paid"] = chance.gamma(2, 50, 2000) * (days.year - 2020)
    data = {
        "member": "id",
        "period": "year",
        "exposure": {"start": "start", "end": "end", "inclusive": True, "cut": "year"},
        "claims_file": {"path": claims, "cost": "paid", "date": "day"},
        "factors": {"year": "categorical"},
    }
    experiment = {"name": "result", "data": data, "models": [UNTUNED], "cv": {"folds": 2}}
    members["set"] = np.where(members["id"] < 100, "test", "train")
    with silenced():
        given = experiment | {"split": {"column": "set"}}
        result = mlpricing.run(given, tmp_path / "out", data=members, workers=1)
    later, earlier, both = result.predictions("glm")["pure_premium"][[0, 2, 4]]
    assert later > 1.5 * earlier
    assert both == pytest.approx((earlier + later) / 2)


def test_rolling_folds_after_the_frame_was_edited(simulated_members, small_experiment, tmp_path):
    rows = simulated_members(300, years=4).drop(columns="set")
    keys = {"split": {"from_period": 2023}, "cv": {"folds": 2, "rolling": True}}
    experiment = small_experiment(name="result", models=[UNTUNED], **keys)
    with silenced():
        result = mlpricing.run(experiment, tmp_path / "out", data=rows, workers=1)
    given = rows.copy()
    rows["paid"] = 0.0
    found = given.join(result.predictions("glm"))
    assert found.groupby("year")["fold"].max().tolist() == [pd.NA, 0, 1, pd.NA]
    assert found.loc[found["year"] == 2020, "pure_premium"].isna().all()
    expected = result.leaderboard.set_index("model")["cv_rmse"]["glm"]
    assert found.groupby("fold").apply(scores)["rmse"].mean() == pytest.approx(expected)
