"""docs/estimators.md is run as it is written."""

import re
import runpy
import subprocess
import sys
import warnings

import pandas as pd
import pytest

import mlpricing
from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator
from mlpricing.models.flat import Flat
from mlpricing.models.registry import build_estimator, estimator_name


@pytest.fixture
def page(root, tmp_path):
    """A folder with the page's files, each named on its first line."""
    text = (root / "docs/estimators.md").read_text()
    for block, name in re.findall(r"```\w+\n(# ([\w.]+)\n.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(block)
    return tmp_path


def test_the_pages_estimator_passes_the_contract(page):
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "test_credibility.py"],
        cwd=page,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


def test_the_pages_experiment_runs_and_quotes(page, command, simulated_members):
    simulated_members().to_csv(page / "members.csv", index=False)
    done = command("run", "credibility.yaml", "--out", "out", "--set", "tuning.trials=3", cwd=page)
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(page / "out/leaderboard.csv")["model"].tolist() == ["Credibility", "flat"]
    done = command(
        "quote", "out/models/Credibility", "members.csv", "--out", "prices.csv", cwd=page
    )
    assert done.returncode == 0, done.stderr
    assert pd.read_csv(page / "prices.csv")["pure_premium"].nunique() == 3


def test_the_pages_other_two_ways_run(page, simulated_members, monkeypatch):
    simulated_members().to_csv(page / "members.csv", index=False)
    monkeypatch.chdir(page)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mlpricing.PricingWarning)
        found = runpy.run_path("with_scikit_learn.py")
    assert found["model"].predict(found["X"]).shape == (3000,)
    result = mlpricing.run("outside.yaml", "out", {"tuning.trials": 2, "cv.folds": 2}, workers=1)
    assert "HistGradientBoostingRegressor" in result.leaderboard["model"][:2].tolist()


def test_an_entry_point_names_an_estimator(page, monkeypatch):
    package = page / "plug-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: plug\nVersion: 1.0\n")
    (package / "entry_points.txt").write_text(
        "[mlpricing.estimators]\ncredible = credibility:Credibility\n"
    )
    monkeypatch.syspath_prepend(page)
    estimator = build_estimator("credible", {"claims": 7}, PricingEstimator)
    assert (estimator.claims, estimator_name(estimator)) == (7, "credible")
    monkeypatch.delitem(sys.modules, "credibility")


@pytest.mark.parametrize(
    ("name", "params", "message"),
    [
        ("gmb", {}, "unknown estimator 'gmb'"),
        ("glm", {"alfa": 1}, "no parameter 'alfa'. Did you mean 'alpha'"),
        ("nowhere:Thing", {}, "No module named 'nowhere'"),
        ("pathlib:Path", {}, "does not suit this task"),
        ("drift", {}, "does not suit this task"),
    ],
)
def test_a_wrong_name_is_explained(name, params, message):
    with pytest.raises(InputError, match=message):
        build_estimator(name, params, PricingEstimator)


def test_loading_runs_no_code_from_the_models_folder(tmp_path, monkeypatch):
    rows = pd.DataFrame({"sex": ["F", "M"] * 5, "claims": 1, "cost": 2.0})
    Flat().fit(rows[["sex"]], rows, [1] * 10).save(tmp_path)
    saved = tmp_path / "estimator.json"
    saved.write_text(saved.read_text().replace('"flat"', '"stowaway:Flat"'))
    (tmp_path / "stowaway.py").write_text("open('ran', 'w')")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="code in its own folder"):
        PricingEstimator.load(tmp_path)
    assert not (tmp_path / "ran").exists()
