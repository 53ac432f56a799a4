"""Runs that the second release left behind, finished or not."""

import optuna
import pandas as pd
import pytest

import mlpricing
from mlpricing.evaluation.search.journal import Journal


def test_its_interrupted_run_resumes_without_repeating_a_trial(second_project):
    journal = Journal.read(second_project / ".stopped.unfinished/.journal")
    earlier = pd.DataFrame([*journal.recall("search/gbm/0"), *journal.recall("search/gbm/4")])
    with pytest.raises(mlpricing.InputError, match="has changed"):
        mlpricing.run("sweep.yaml", "stopped", {"seed": 1}, resume=True, workers=1)
    result = mlpricing.run("sweep.yaml", "stopped", resume=True, workers=1)
    columns = ["number", "state", "value", "seconds"]
    pd.testing.assert_frame_equal(result.trials[columns][:8], earlier[columns])
    assert len(result.trials) == 16
    found, expected = (
        board.set_index("model")["cv_premium_deviance"]
        for board in (result.leaderboard, pd.read_csv("sweep_leaderboard.csv"))
    )
    assert found["flat"] == pytest.approx(expected["flat"], rel=1e-9)


def test_its_finished_run_opens_and_its_stored_study_continues(second_project):
    def stored():
        study = optuna.load_study(study_name="spring/glm", storage="sqlite:///studies.db")
        return [(trial.params, trial.value) for trial in study.trials]

    before, opened = stored(), mlpricing.open_run("out", data=pd.read_csv("members.csv"))
    assert [(trial.params, trial.value) for trial in opened.study("glm").trials] == before
    assert opened.predictions("glm")["pure_premium"].notna().sum() == 2400
    mlpricing.run("plan.yaml", "later", {"tuning.trials": 3}, workers=1)
    assert (stored()[:2], len(stored())) == (before, 3)


def test_its_grid_opens_and_resumes(second_project):
    before = mlpricing.open_run("grid")
    trials = before.trials
    after = mlpricing.run("grid.yaml", "grid", resume=True, workers=1)
    pd.testing.assert_frame_equal(after.trials, trials)
    assert after.leaderboard["group"].tolist() == [1] * 4
