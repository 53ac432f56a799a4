"""A finished run, changed and resumed; and a run from MLflow alone."""

import numpy as np
import pandas as pd
import pytest
import yaml
from sklearn.linear_model import PoissonRegressor

import mlpricing
from mlpricing.config.grid import grid_document, load_variants
from mlpricing.config.loading import resolved
from mlpricing.evaluation.pricing import tuning
from mlpricing.progress import silenced

MODELS = [
    "glm",
    "gbm",
    "cart",
    {"estimator": PoissonRegressor(), "label": "outside", "factors": ["sex", "age"]},
    "blend",
]


@pytest.fixture
def fitted(monkeypatch):
    """The class of each estimator that is fitted, or tried in a search."""
    names = []

    def noting(step, estimator_of):
        def call(*arguments):
            names.append(type(estimator_of(*arguments)).__name__)
            return step(*arguments)

        return call

    fit = noting(tuning.fit_everywhere, lambda *given: given[2])
    monkeypatch.setattr(tuning, "fit_everywhere", fit)
    monkeypatch.setattr(tuning, "_attempt", noting(tuning._attempt, lambda _, job: job[0]))
    return names


def same_output(one, other):
    """Every table of every model, and the leaderboard but for its seconds and ids."""
    files = sorted(path.relative_to(one.folder) for path in one.folder.glob("models/*/*.csv"))
    assert files == sorted(p.relative_to(other.folder) for p in other.folder.glob("models/*/*.csv"))
    for file in [*files, "leaderboard.csv"]:
        ours, theirs = (
            pd.read_csv(run.folder / file).filter(regex="^(?!run_id|.*seconds)")
            for run in (one, other)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, obj=str(file))


def test_a_changed_run_fits_only_what_changed_and_equals_a_new_one(
    tmp_path, simulated_members, small_experiment, fitted, capsys
):
    rows = simulated_members(500)

    def run(out="out", resume=True, data=rows, **keys):
        fitted.clear()
        given = small_experiment(**{"models": MODELS, "report": False} | keys)
        return mlpricing.run(given, tmp_path / out, data=data, workers=1, resume=resume)

    first = run(resume=False)
    assert not list(first.folder.rglob("*.html")) + list(first.folder.rglob("*.xlsx"))
    premium = {"margin": {"confidence": 0.9}, "expenses": 0.1}
    capsys.readouterr()
    loaded = run(premium=premium, report=True, tags={"ticket": "7"})
    assert fitted == [] and loaded.run_id != first.run_id
    assert capsys.readouterr().err.count("Kept ") == 6
    assert (loaded.folder / "report.html").exists()

    changed = [*MODELS[:2], {"estimator": "glm", "label": "young", "factors": ["age"]}, "blend"]
    resumed = run(premium=premium, models=changed)
    assert set(fitted) == {"Restricted", "Blend"}
    assert set(resumed.trials["model"]) == {"glm", "gbm", "young"}
    new = run("new", resume=False, premium=premium, models=changed)
    same_output(resumed, new)
    pd.testing.assert_frame_equal(resumed.predictions("gbm"), new.predictions("gbm"))

    dearer = run(models=["glm"], data=rows.assign(paid=2 * rows["paid"]))
    assert set(fitted) == {"Flat", "Glm"}
    members = rows.query("20 < age < 70")
    before, after = (run.model("flat").predict(members)["pure_premium"] for run in (new, dearer))
    assert np.allclose(after, 2 * before)


def test_a_run_opens_and_runs_again_from_mlflow_alone(project):
    keys = {"models": ["glm"], "tuning.trials": 2, "report": False}
    first = mlpricing.run(project / "small.yaml", project / "first", keys, workers=1)
    (project / "small.yaml").unlink()
    opened = mlpricing.open_run(first.leaderboard["run_id"][0])
    pd.testing.assert_frame_equal(opened.leaderboard, first.leaderboard)
    assert opened.trials["value"].tolist() == pytest.approx(first.trials["value"].tolist())
    members = pd.read_csv(project / "members.csv").query("20 < age < 70")
    pd.testing.assert_frame_equal(opened.model().predict(members), first.model().predict(members))
    with pytest.raises(mlpricing.InputError, match="neither a run's predictions"):
        opened.predictions()

    same_output(mlpricing.run(f"runs:/{first.run_id}", project / "again", workers=1), first)
    members.to_csv(project / "members.csv", index=False)
    with silenced():
        later = mlpricing.run(f"runs:/{first.run_id}", project / "later", workers=1)
    assert any("other rows than the one that it repeats" in text for text in later.warnings)
    with pytest.raises(mlpricing.InputError, match="has no run"):
        mlpricing.open_run("runs:/" + "0" * 32)


def test_a_grid_is_written_down_so_that_it_gives_the_same_variants_from_elsewhere(project):
    sweep = {
        "data.factors.region": [None, "categorical"],
        "data.path": ["members.csv"],
        "models.glm.params.alpha": [1, 2.5],
    }
    variants = load_variants(project / "small.yaml", [f"sweep={yaml.safe_dump(sweep)}"])
    again = load_variants(yaml.safe_load(yaml.safe_dump(grid_document(variants))))
    assert [repr(resolved(v.settings)) for v in again] == [
        repr(resolved(v.settings)) for v in variants
    ]
