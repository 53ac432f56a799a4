"""Runs that release 0.1.0 left behind, finished or not."""

import hashlib
import json

import optuna
import pandas as pd
import pytest
from mlflow import MlflowClient

import mlpricing
from mlpricing.config.loading import load_experiment, resolved
from mlpricing.evaluation.search.journal import Journal
from mlpricing.runs.first_release import as_released


def as_if_begun_here(journal, experiment):
    """That release knew an experiment by a digest with its absolute paths, which were others."""

    def digest(overrides):
        document = as_released(resolved(load_experiment(experiment, overrides)), "pricing")
        return hashlib.sha256(json.dumps(document).encode()).hexdigest()

    written = digest({"data.path": "/srv/plan/members.csv"})
    assert written in journal.read_text()
    journal.write_text(journal.read_text().replace(written, digest({})))


def test_its_interrupted_run_resumes_without_repeating_a_trial(released_project):
    path = released_project / ".stopped.unfinished/.journal"
    as_if_begun_here(path, "sweep.yaml")
    journal = Journal.read(path)
    earlier = pd.DataFrame([*journal.recall("search/gbm/0"), *journal.recall("search/gbm/4")])
    for change in ({"seed": 1}, {"tuning.sampler": "random"}, {"tuning.trials": 12}):
        with pytest.raises(mlpricing.InputError, match="has changed"):
            mlpricing.run("sweep.yaml", "stopped", change, resume=True, workers=1)
    result = mlpricing.run("sweep.yaml", "stopped", resume=True, workers=1)
    columns = ["number", "state", "value", "seconds"]
    pd.testing.assert_frame_equal(result.trials[columns][:8], earlier[columns])
    assert len(result.trials) == 16
    assert result.run_id == journal.recall("run_id")
    assert MlflowClient(result.tracking_uri).get_run(result.run_id).info.status == "FINISHED"
    found, expected = (
        board.set_index("model")["cv_premium_deviance"]
        for board in (result.leaderboard, pd.read_csv("sweep_leaderboard.csv"))
    )
    assert found["flat"] == pytest.approx(expected["flat"], rel=1e-9)


def test_its_finished_run_opens_and_its_stored_study_continues(released_project):
    opened = mlpricing.open_run("out")
    prefix = Journal.read(released_project / "out/.journal").recall("study")

    def stored():
        study = optuna.load_study(study_name=f"{prefix}glm", storage="sqlite:///studies.db")
        return [(trial.params, trial.value) for trial in study.trials if trial.state.is_finished()]

    before = stored()
    assert [(trial.params, trial.value) for trial in opened.study("glm").trials] == before
    assert set(opened.leaderboard["model"]) == {"glm", "ByLevel", "flat"}
    assert "<td>glm</td>" in opened._repr_html_()
    assert opened.model("glm").predict(pd.read_csv("members.csv").query("20 < age < 70")).size
    with pytest.raises(mlpricing.InputError, match="Run it again with --resume"):
        opened.predictions("glm")

    as_if_begun_here(released_project / "out/.journal", "plan.yaml")
    mlpricing.run("plan.yaml", "out", {"tuning.trials": 4}, resume=True, workers=1)
    assert (stored()[:2], len(stored())) == (before, 4)
    with pytest.raises(mlpricing.InputError, match="holds a later run"):
        opened.model("glm")
