"""What was written against the first release, or by it, still works."""

import runpy

import pandas as pd

import mlpricing


def test_every_name_argument_flag_and_key_is_still_there(root):
    today = runpy.run_path(root / "tests/fixtures/write_interface.py")["interface"]()
    released = (root / "tests/fixtures/release_1/interface.txt").read_text().splitlines()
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
    released = pd.read_csv("out/leaderboard.csv").drop(columns=["run_id", "fit_seconds"])
    pd.testing.assert_frame_equal(result.leaderboard[list(released)], released, rtol=1e-5)
