"""What was written against a release, or by one, still works."""

import runpy

import pandas as pd
import pytest

import mlpricing


@pytest.mark.parametrize("release", ["release_1", "release_2"])
def test_every_name_argument_flag_and_key_is_still_there(root, release):
    today = runpy.run_path(root / "tests/fixtures/write_interface.py")["interface"]()
    released = (root / "tests/fixtures" / release / "interface.txt").read_text().splitlines()
    assert sorted(set(released) - set(today)) == []


def test_a_plug_ins_model_gives_the_same_prices(released_project):
    wanted = pd.read_csv("prices_ByLevel.csv")
    found = mlpricing.quote("out/models/ByLevel", "members.csv")
    columns = ["frequency", "severity", "pure_premium"]
    pd.testing.assert_frame_equal(found[columns], wanted[columns], rtol=1e-12)


def test_the_same_experiment_gives_every_file_and_column_and_the_same_figures(released_project):
    result = mlpricing.run("plan.yaml", "again", workers=1)
    for path in (released_project / "out").rglob("*.*"):
        again = result.folder / path.relative_to(released_project / "out")
        assert again.exists()
        if path.suffix == ".csv":
            assert set(pd.read_csv(path)) <= set(pd.read_csv(again))
    # The release took `gap_std_error` from the folds' means, which covered too seldom.
    differing = ["run_id", "fit_seconds", "gap_std_error"]
    released = pd.read_csv("out/leaderboard.csv").drop(columns=differing)
    pd.testing.assert_frame_equal(result.leaderboard[list(released)], released, rtol=1e-5)


@pytest.mark.parametrize(("version", "label"), [(1, "outside"), (2, "glm")])
def test_a_promoted_history_model_gives_the_same_prices(second_project, version, label):
    wanted = pd.read_csv(f"prices_{label}.csv")
    found = mlpricing.quote(f"models:/plan/{version}", "new.csv", history="plan.yaml")
    columns = ["prior_cost", "prior_mean_claims", "pure_premium"]
    pd.testing.assert_frame_equal(found[columns], wanted[columns], rtol=1e-12)


def test_the_second_releases_store_and_folders_open(second_project):
    assert mlpricing.history("plan")["model"].tolist() == ["outside", "glm"]
    assert set(mlpricing.compare("plan")["model"]) == {"glm", "outside", "flat"}
    for folder in ("out", "grid"):
        written = pd.read_csv(f"{folder}/leaderboard.csv")["cv_premium_deviance"]
        opened = mlpricing.open_run(folder).leaderboard["cv_premium_deviance"]
        pd.testing.assert_series_equal(opened, written)
    mlpricing.rollback("plan")
    found = mlpricing.quote("models:/plan@production", "new.csv", history="plan.yaml")
    wanted = pd.read_csv("prices_outside.csv")
    pd.testing.assert_series_equal(found["pure_premium"], wanted["pure_premium"], rtol=1e-12)
