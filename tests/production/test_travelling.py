"""A saved model answers where only its own requirements are installed. The data is simulated."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import mlpricing
from mlpricing.scoring.model import PricingModel
from mlpricing.tracking.flavor import write_flavor

# Another machine: only the given top-level modules can be found among the installed ones.
ELSEWHERE = """
import json, sys
from importlib.machinery import PathFinder

folder, body, absent = sys.argv[1], sys.argv[2], set(sys.argv[3:])


class Installed(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        if name in absent:
            path = [entry for entry in sys.path if "code.zip" in entry]
        return super().find_spec(name, path, target)


sys.meta_path[:] = [*sys.meta_path[: sys.meta_path.index(PathFinder)], Installed]
import mlflow.pyfunc
from mlflow.pyfunc import scoring_server

model = mlflow.pyfunc.load_model(folder)
schema = model.metadata.get_input_schema()
print(scoring_server.invocations(body, "text/csv", model, schema).response)
"""

PLUGIN = """
import numpy as np
from mlpricing import PricingEstimator

from travelling_rules import doubled


class Rising(PricingEstimator):
    def learn(self, sample):
        self.step_ = 0.25

    def estimate(self, codes):
        return doubled(1 + self.step_ * codes.sum(axis=1)), np.ones(len(codes))
"""


def installed_with(requirements):
    """The packages that installing these would bring."""
    found, waiting = set(), [Requirement(line) for line in requirements]
    while waiting:
        wanted = waiting.pop()
        name = canonicalize_name(wanted.name)
        if name not in found and (not wanted.marker or wanted.marker.evaluate({"extra": ""})):
            found.add(name)
            waiting += map(Requirement, metadata.requires(name) or ())
    return found


@pytest.fixture(scope="module")
def answer_elsewhere(tmp_path_factory):
    owners = metadata.packages_distributions()

    def answer(folder, rows, allowed=frozenset()):
        requirements = (folder / "requirements.txt").read_text().split()
        assert all(re.fullmatch(r"[\w-]+==[\d.]+(\.post\d+)?", line) for line in requirements)
        conda = yaml.safe_load((folder / "conda.yaml").read_text())
        assert conda["dependencies"][-1] == {"pip": requirements}
        present = installed_with(requirements)
        assert not present & {"mlpricing", "glum", "matplotlib"} - allowed
        absent = [
            top for top, own in owners.items() if not present & {*map(canonicalize_name, own)}
        ]
        machine = tmp_path_factory.mktemp("elsewhere")
        shutil.copytree(folder, machine / "model")
        done = subprocess.run(
            [
                sys.executable,
                "-I",
                "-c",
                ELSEWHERE,
                "model",
                rows.to_csv(index=False),
                "mlpricing",
                *absent,
            ],
            cwd=machine,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return pd.DataFrame(
            json.loads(done.stdout, parse_constant=pytest.fail)["predictions"]
        ), present

    return answer


@pytest.fixture
def saved(members, tmp_path):
    def save(estimator):
        rows = members.head(2000)
        estimator.fit(rows[["age", "region"]], rows[["claims", "cost"]], rows["exposure"])
        PricingModel(estimator.factors_, {"total": estimator}, {"total": 1.0}).save(tmp_path / "m")
        write_flavor(tmp_path / "m")
        rows = rows[["age", "region"]].head(50)
        return tmp_path / "m", rows, mlpricing.load_model(tmp_path / "m").predict(rows)

    return save


def test_boosting_needs_only_the_core(saved, answer_elsewhere):
    folder, rows, wanted = saved(mlpricing.Gbm(rounds=5))
    found, present = answer_elsewhere(folder, rows)
    np.testing.assert_allclose(found[list(wanted)], wanted, rtol=1e-9)
    assert not present & {"duckdb", "scikit-learn", "pyarrow", "optuna", "torch"}


def test_an_outside_regressor_names_its_library(saved, answer_elsewhere):
    from xgboost import XGBRegressor

    from mlpricing.models.outside.estimator import Outside

    folder, rows, wanted = saved(Outside(XGBRegressor(n_estimators=3, n_jobs=1)))
    found, _ = answer_elsewhere(folder, rows)
    np.testing.assert_allclose(found["pure_premium"], wanted["pure_premium"], rtol=1e-9)
    assert found["frequency"].tolist() == [None] * len(rows)


def test_a_plug_in_brings_its_source_and_no_data(saved, answer_elsewhere, tmp_path, monkeypatch):
    (tmp_path / "travelling_rules").mkdir()
    (tmp_path / "travelling_rules" / "__init__.py").write_text("doubled = lambda rate: 2 * rate")
    (tmp_path / "travelling_rules" / "members.csv").write_text("a member's row")
    (tmp_path / "travelling_plugin.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(tmp_path)
    folder, rows, wanted = saved(__import__("travelling_plugin").Rising())
    np.testing.assert_allclose(answer_elsewhere(folder, rows)[0][list(wanted)], wanted, rtol=1e-9)
    with zipfile.ZipFile(folder / "code.zip") as archive:
        assert all(name.endswith((".py", "/")) for name in archive.namelist())


@pytest.mark.parametrize("name", ["mlp", "arima"])
def test_a_forecaster_needs_pytorch_only_for_a_network(root, tmp_path, answer_elsewhere, name):
    fixtures = root / "tests" / "fixtures" / "format_1"
    write_flavor(folder := shutil.copytree(fixtures / name, tmp_path / name))
    found, present = answer_elsewhere(folder, pd.DataFrame({"Horizon": [3]}))
    assert ("torch" in present) == (name == "mlp")
    wanted = pd.read_csv(fixtures / f"{name}.csv")
    np.testing.assert_allclose(found["forecast"], wanted["forecast"], rtol=1e-9)


def test_mlpricing_itself_runs_none_of_a_model_s_code(saved):
    folder, rows, wanted = saved(mlpricing.Glm())
    (folder / "code.zip").write_text("not an archive")
    pd.testing.assert_frame_equal(mlpricing.load_model(folder).predict(rows), wanted)
    assert not [entry for entry in sys.path if entry.startswith(str(folder))]


HURDLE = """
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import GammaRegressor, LogisticRegression


class Hurdle(RegressorMixin, BaseEstimator):
    def __init__(self, alpha=1.0):
        self.alpha = alpha

    def fit(self, X, y, sample_weight):
        paid = y > 0
        self.use_ = LogisticRegression(solver="newton-cholesky").fit(X, paid, sample_weight)
        self.amount_ = GammaRegressor(alpha=self.alpha, solver="newton-cholesky")
        self.amount_.fit(X[paid], y[paid], sample_weight[paid])
        return self

    def predict(self, X):
        return self.use_.predict_proba(X)[:, 1] * self.amount_.predict(X)
"""

EQUALS = {
    "catboost": {
        "estimator": "catboost:CatBoostRegressor",
        "input": "raw",
        "params": {"iterations": 30, "learning_rate": 0.1},
        "search": {"depth": [2, 3]},
    },
    "torch": {"estimator": "network:Network", "input": "numbers", "search": {"width": [4, 8]}},
    "scikit-learn": {"estimator": "travelling_hurdle:Hurdle", "search": {"alpha": [0.01, 0.1]}},
}


@pytest.fixture(scope="module")
def equals(root, simulated_members, small_experiment, tmp_path_factory):
    folder = tmp_path_factory.mktemp("equals")
    shutil.copy(root / "experiments/network.py", folder)
    (folder / "travelling_hurdle.py").write_text(HURDLE)
    simulated_members(3000).to_csv(folder / "members.csv", index=False)
    models = [model | {"label": package} for package, model in EQUALS.items()]
    experiment = small_experiment(folder / "members.csv", name="equals", models=models)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("MLPRICING_TRUST", "network.*,travelling_hurdle.*")
        yield mlpricing.run(experiment | {"report": False}, folder / "out", workers=1)


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
@pytest.mark.parametrize("package", EQUALS)
def test_an_outside_model_is_tuned_promoted_and_served_from_its_own_requirements(
    package, equals, simulated_members, answer_elsewhere, tracking_uri, tmp_path
):
    import mlflow

    losses = equals.leaderboard.set_index("model")["cv_premium_deviance"]
    assert losses[package] < losses["flat"]
    assert (pd.read_csv(equals.folder / "trials.csv")["model"] == package).sum() == 2
    # Each replaces another of the same run, which need not be worse.
    mlpricing.promote("equals", package, force=package != next(iter(EQUALS)))
    live = mlflow.artifacts.download_artifacts(
        "models:/equals@production", dst_path=str(tmp_path), tracking_uri=tracking_uri
    )
    rows = simulated_members(20, years=1, seed=1)[["age", "region", "sex"]]
    found, present = answer_elsewhere(Path(live), rows, allowed={"matplotlib"})
    wanted = equals.model(package).predict(rows)["pure_premium"]
    np.testing.assert_allclose(found["pure_premium"], wanted, rtol=1e-9)
    assert present & {"catboost", "torch"} == {package} - {"scikit-learn"}
