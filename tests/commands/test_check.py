import json
import subprocess
import sys

import pandas as pd
import pytest

import mlpricing


def experiment(members, **keys):
    data = {"path": members, "exposure": "years", "claims": "n", "cost": "paid"}
    return {"name": "plan", "data": data | {"factors": {"x": "categorical"}} | keys}


@pytest.fixture
def members():
    return pd.DataFrame(
        {
            "id": [f"SECRET{number}" for number in range(40)],
            "x": ["<b>$1 to $2", "b"] * 20,
            "years": [0] + [1] * 39,
            "n": 1,
            "paid": [60] + [10] * 39,
        }
    )


def test_the_command_writes_both_files_without_the_libraries_that_fit(root, tmp_path):
    command = ["check", root / "experiments/two_files.yaml", "--out", tmp_path / "out"]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mlpricing", *command, "--set", "data.cap=900"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "duckdb" in imported
    assert not imported & {"mlflow", "torch", "lightgbm"}
    assert "- Duplicate claim lines: 12 claim lines" in done.stderr

    summary = json.loads((tmp_path / "out/data_summary.json").read_text())
    lines = pd.read_csv(root / "experiments/two_files/simulated_claims.csv")
    assert summary["read"]["cost"] == round(lines.amount.sum(), 2)
    assert summary["cost"] == round(lines[lines.card != "C9999"].drop_duplicates().amount.sum(), 2)
    assert summary["adjustments"]["cap"]["at"] == {"dental": 900, "visit": 900}
    page = (tmp_path / "out/data_check.html").read_text()
    assert all(words in page for words in ("Restating costs to 2022", "By region", "image/png"))


def test_data_that_a_run_refuses_still_get_their_page(tmp_path, members):
    plan = experiment(members, member="id")
    with pytest.warns(mlpricing.PricingWarning, match="13.33% of the cost"):
        summary = mlpricing.check(plan, tmp_path / "out")
    assert summary["set_aside"] == {
        "zero_exposure": {"rows": 1, "exposure": 0, "claims": 1, "cost": 60}
    }
    page = (tmp_path / "out/data_check.html").read_text()
    assert "A run would stop" in page
    assert "&lt;b&gt;$1 to $2" in page
    assert "SECRET" not in page + json.dumps(summary)
    with pytest.raises(mlpricing.InputError, match=r"raise data\.max_set_aside"):
        mlpricing.run(plan, tmp_path / "run", workers=1)
    assert not (tmp_path / "run").exists()


def test_a_table_without_a_usable_row_gets_its_page(tmp_path, members):
    with pytest.warns(mlpricing.PricingWarning, match="no row can be used"):
        summary = mlpricing.check(experiment(members.assign(years=0)), tmp_path / "out")
    assert (summary["rows"], summary["read"]["rows"]) == (0, 40)


def test_bad_input_leaves_earlier_output_as_it_was(tmp_path, members):
    out = tmp_path / "out"
    summary = mlpricing.check(experiment(members, max_set_aside=0.2), out)
    with pytest.raises(mlpricing.InputError, match="no column 'cost'"):
        mlpricing.check(experiment(members, cost="cost"), out)
    assert json.loads((out / "data_summary.json").read_text()) == summary
    (out / "leaderboard.csv").touch()
    with pytest.raises(mlpricing.InputError, match="would replace the run"):
        mlpricing.check(experiment(members), out)


@pytest.mark.parametrize(
    "keys",
    [
        {"task": "forecast", "horizon": 3},
        {
            "task": "shock",
            "baseline": {"until": "2020-06-30"},
            "windows": {"late": ["2020-07-01", "2020-12-31"]},
        },
    ],
)
def test_series_are_checked_too(tmp_path, keys):
    table = pd.DataFrame(
        {"month": pd.date_range("2017-01", periods=48, freq="MS"), "n": range(50, 98)}
    )
    plan = {"name": "series", "data": {"path": table, "time": "month", "value": "n"}, **keys}
    summary = mlpricing.check(plan, tmp_path / "out")
    assert json.loads((tmp_path / "out/data_summary.json").read_text()) == summary
    assert "2020-12" in (tmp_path / "out/data_check.html").read_text()


def test_check_refuses_a_premium_section_that_a_run_would(
    simulated_members, small_experiment, tmp_path
):
    experiment = small_experiment(premium={"target_period": 2015})
    with pytest.raises(mlpricing.InputError, match="2015 is before the base"):
        mlpricing.check(experiment, tmp_path / "out", data=simulated_members())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"models": ["gbmm"]}, "gbmm"),
        ({"cv": {"rolling": True}, "data": {"period": None}}, "cv.rolling"),
        ({"models": [{"estimator": "glm", "factors": ["height"]}]}, "height"),
        ({"tuning": {"pruner": "percentile"}}, "tuning.pruner"),
        ({"sweep": {"models.glm.params.alpha": [1, -1]}}, "alpha=-1"),
    ],
)
def test_check_warns_of_what_a_run_refuses(
    simulated_members, small_experiment, tmp_path, keys, cause
):
    experiment, members = small_experiment(**keys), simulated_members(300)
    with pytest.warns(mlpricing.PricingWarning, match=f"a run would stop: .*{cause}"):
        assert mlpricing.check(experiment, tmp_path / "out", data=members)["rows"] == 600
    with pytest.raises(mlpricing.InputError, match=cause):
        mlpricing.run(experiment, tmp_path / "run", data=members, workers=1)
