"""What a run leaves in MLflow. The data is simulated."""

import json
import subprocess
from contextlib import closing

import mlflow
import pandas as pd
import pytest
import yaml
from mlflow import MlflowClient
from pydantic import TypeAdapter

import mlpricing
from mlpricing.config.tags import Tags
from mlpricing.evaluation.comparable import Ranking
from mlpricing.evaluation.search.journal import Journal
from mlpricing.models.trial import Trial
from mlpricing.progress import collecting, warn
from mlpricing.tracking.lineage import source_tags
from mlpricing.tracking.logged_runs import find_run
from mlpricing.tracking.recorder import Recorder, without_autologging
from mlpricing.tracking.records import ModelRecord
from mlpricing.tracking.view import description, factors_in


def git(folder, *words):
    who = ["-c", "user.name=Ana", "-c", "user.email=ana@example.org", "-c", "commit.gpgsign=false"]
    return subprocess.check_output(["git", *who, *words], cwd=folder, text=True).strip()


@pytest.fixture(scope="module")
def project(simulated_members, small_experiment, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    simulated_members().to_csv(folder / "members.csv", index=False)
    (folder / "plan.yaml").write_text(yaml.safe_dump(small_experiment(name="recorded")))
    git(folder, "init", "-q")
    git(folder, "remote", "add", "origin", "https://a-token@git.example.org/plans.git")
    git(folder, "add", "plan.yaml")
    git(folder, "commit", "-qm", "Add the plan")
    return folder


@pytest.fixture(scope="module")
def result(project):
    return mlpricing.run(project / "plan.yaml", project / "out", workers=1)


@pytest.fixture
def client(tracking_uri):
    return MlflowClient(tracking_uri)


def refuse(*given):
    raise ConnectionError("the server is down")


def children(client, run_id):
    place = client.get_run(run_id).info.experiment_id
    return client.search_runs([place], f"tags.mlflow.parentRunId = '{run_id}'")


def test_the_parent_run_carries_the_winner(result, client):
    parent, best = client.get_run(result.run_id), result.leaderboard.iloc[0]
    assert parent.info.run_name.startswith("glm wins") and parent.data.tags["best_model"] == "glm"
    assert parent.data.metrics["test_rmse"] == best["test_rmse"]
    note = parent.data.tags["mlflow.note.content"]
    assert f"| 1 | glm | {best['cv_premium_deviance']:.6g} |" in note and "| 2 | flat |" in note


def test_every_run_names_its_commit_and_its_data(result, client, project):
    parent, model = map(client.get_run, (result.run_id, result.leaderboard["run_id"][0]))
    for run in (parent, model):
        assert run.data.tags["mlflow.source.git.commit"] == git(project, "rev-parse", "HEAD")
        assert run.data.tags["mlflow.source.git.dirty"] == "false"
        assert "a-token" not in str(run.data.tags)
    (whole,) = (each.dataset for each in parent.inputs.dataset_inputs)
    assert (whole.name, whole.digest) == ("members.csv", parent.data.tags["data_fingerprint"])
    assert json.loads(whole.source) == {"uri": str(project / "members.csv")}
    assert json.loads(whole.profile)["num_rows"] == 3000
    assert {each.tags[0].value: each.dataset.digest for each in model.inputs.dataset_inputs} == {
        "training": model.data.tags["folds_fingerprint"],
        "test": model.data.tags["test_fingerprint"],
    }


def test_a_file_that_is_not_as_committed_is_marked(project, tmp_path):
    (project / "draft.yaml").write_text("name: draft")
    assert source_tags(project / "draft.yaml")["mlflow.source.git.dirty"] == "true"
    assert source_tags(project / "draft.yaml")["uncommitted"] == "draft.yaml"
    assert "uncommitted" not in source_tags(project / "plan.yaml")
    assert "mlflow.source.git.commit" not in source_tags(tmp_path / "plan.yaml")


def test_each_model_is_a_logged_model_with_its_figures(result, client):
    logged = client.search_logged_models([client.get_run(result.run_id).info.experiment_id])
    assert [model.name for model in logged] == result.leaderboard["model"].tolist()
    for model, row in zip(logged, result.leaderboard.itertuples(), strict=True):
        assert (model.source_run_id, str(model.status)) == (row.run_id, "READY")
        (rmse,) = (metric for metric in model.metrics if metric.key == "test_rmse")
        assert (rmse.value, rmse.dataset_name) == (row.test_rmse, "members.csv (test)")


def test_a_pricing_matrix_is_a_table(result, client):
    run = client.get_run(result.leaderboard["run_id"][0])
    table = client.load_table(run.info.experiment_id, "pricing_matrix.json", [run.info.run_id])
    matrix = pd.read_csv(result.best / "pricing_matrix.csv")
    assert table["pure_premium"].tolist() == pytest.approx(matrix["pure_premium"].tolist())
    assert table["cell"].is_unique


def test_trials_appear_while_the_sweep_runs_and_only_once(tracking_uri, client, tmp_path):
    trials = [Trial(n, {"alpha": n}, value=loss) for n, loss in enumerate([5.0, 7.0, 3.0])]
    trials += [Trial(3, {}, "pruned", 1.0), Trial(4, {}, value=2.0)]
    (tmp_path / "leaderboard.csv").write_text("model,rank\nglm,1\n")
    with closing(Recorder(tracking_uri, apart=False)) as recorder:
        recording = recorder.begin({"name": "live", "task": "pricing"}, Journal())
        recording.trials("glm", trials[:4])
        (model,) = children(client, recording.run_id)
        assert model.info.status == "RUNNING" and len(children(client, model.info.run_id)) == 4
        ids = recording.models([ModelRecord("glm", "glm", {}, {}, 0.0, trials)], {})
        recording.finish(tmp_path, {})
    assert ids == [model.info.run_id] and len(children(client, model.info.run_id)) == 5
    (pruned,) = (run for run in children(client, ids[0]) if run.data.tags["state"] == "pruned")
    assert (pruned.info.status, pruned.info.run_name) == ("FINISHED", "glm trial 3 (pruned)")
    curve = sorted((p.step, p.value) for p in client.get_metric_history(ids[0], "best_so_far"))
    assert curve == [(1, 5), (2, 5), (3, 3), (4, 3), (5, 2)]


def test_an_outage_during_the_sweep_loses_no_trial(tracking_uri, client, tmp_path, monkeypatch):
    trials = [Trial(number, {}, value=1.0) for number in range(3)]
    (tmp_path / "leaderboard.csv").write_text("model,rank\nglm,1\n")
    with closing(Recorder(tracking_uri, apart=False)) as recorder:
        recording = recorder.begin({"name": "live", "task": "pricing"}, Journal())
        with monkeypatch.context() as patch:
            patch.setattr(MlflowClient, "set_terminated", refuse)
            recording.trials("glm", trials)
        (run_id,) = recording.models([ModelRecord("glm", "glm", {}, {}, 0.0, trials)], {})
        recording.finish(tmp_path, {})
    assert recording.unlogged is None
    assert [run.info.status for run in children(client, run_id)] == ["FINISHED"] * 3


def test_a_models_row_says_what_it_is(result, client):
    best = result.leaderboard.iloc[0]
    run = client.get_run(best["run_id"])
    assert run.info.run_name.startswith(f"glm {best['cv_premium_deviance']:.6g} · ")
    settings = yaml.safe_load((result.folder / "experiment.yaml").read_text())
    assert set(factors_in(run.data.tags["factors"])) == set(settings["data"]["factors"])
    assert run.data.tags["run"] == result.run_id[:8]
    assert run.data.params["experiment.cv.folds"] == str(settings["cv"]["folds"])
    header = list(pd.read_csv(result.best / "pricing_matrix.csv"))
    assert run.data.tags["mape_over"].split(" × ") == header[: header.index("exposure")]


def test_tags_warnings_and_ratios_reach_the_runs(tracking_uri, client, tmp_path):
    (tmp_path / "leaderboard.csv").write_text("model,rank\nglm,1\n")
    (tmp_path / "backtest.csv").write_text(
        "model,origin,period,ratio,lower,upper\n"
        "glm,2021,2022,1.1,1.0,1.2\nflat,2021,2022,2,1,3\nglm,2022,2023,0.9,0.8,1.0\n"
    )
    (tmp_path / "segments.csv").write_text(
        "model,column,level,ratio\nglm,insurer,01,1.3\nglm,insurer,NA,0.7\nglm,insurer,x,\n"
    )
    settings = {"name": "labelled", "task": "pricing", "tags": {"ticket": "PR-12"}}
    with closing(Recorder(tracking_uri)) as recorder, pytest.warns(UserWarning), collecting():
        recording = recorder.begin(settings, Journal())
        warn("the claims end early")
        (run_id,) = recording.models([ModelRecord("glm", "glm", {}, {}, 0.0)], {})
        recording.finish(tmp_path, {})
    parent, model = map(client.get_run, (recording.run_id, run_id))
    assert parent.data.tags["ticket"] == model.data.tags["ticket"] == "PR-12"
    assert "the claims end early" in parent.data.tags["mlflow.note.content"]
    assert find_run(f"runs:/{run_id}").warnings == ["the claims end early"]
    backtest = client.load_table(model.info.experiment_id, "backtest.json", [run_id])
    assert backtest["ratio"].tolist() == [1.1, 0.9]
    assert model.data.metrics["highest_segment_ratio"] == 1.3
    table = client.load_table(model.info.experiment_id, "segments.json", [run_id])
    assert table["level"].tolist() == ["insurer 01", "insurer NA", "insurer x"]


@pytest.mark.parametrize(
    "tags", [["a"], {"model": "x"}, {"mlflow.user": "x"}, {"a/../b": 1}, {"a": [1]}, {"a": None}]
)
def test_a_tag_that_mlflow_would_refuse_or_misread_is_refused(tags):
    with pytest.raises(ValueError, match="tag"):
        TypeAdapter(Tags).validate_python(tags)


def test_a_runs_folder_comes_back_from_mlflow_alone(result, tmp_path):
    run = find_run(f"runs:/{result.leaderboard['run_id'][1]}/model")
    assert run.run_id == result.run_id and run.experiment()["name"] == "recorded"
    run.download(tmp_path)

    def visible(folder):
        return {path.relative_to(folder) for path in folder.rglob("[!.]*")}

    assert visible(tmp_path) == visible(result.folder)
    with pytest.raises(mlpricing.InputError, match="has no run"):
        find_run("runs:/0123")


def test_autologging_is_off_while_a_run_fits_and_on_again_after(tracking_uri, client):
    from sklearn.linear_model import Ridge

    place = client.create_experiment("notebook")
    mlflow.sklearn.autolog(log_models=False, silent=True)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MLFLOW_EXPERIMENT_ID", place)
            with closing(Recorder(tracking_uri)):
                with without_autologging():
                    pass
                Ridge().fit([[0], [1]], [0, 1])
            assert not client.search_runs([place])
            Ridge().fit([[0], [1]], [0, 1])
            assert len(client.search_runs([place])) == 1
    finally:
        mlflow.sklearn.autolog(disable=True)


def test_a_variants_name_stays_text_in_the_description(tmp_path):
    (tmp_path / "board.csv").write_text("variant,model,rank,cv_rmse\n![a](b) | <i>,glm,1,2.5\n")
    ranking = Ranking(("cv_rmse",), False, (), "rows")
    row = description(tmp_path / "board.csv", ranking).splitlines()[-1]
    assert row.count("|") == 5 and not {*"[<("} & {*row}
