"""What a result rests on may change: between two runs, or during one."""

import sys
import types

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import mlpricing
from mlpricing.config.loading import load_experiment
from mlpricing.progress import silenced
from mlpricing.runs.fingerprint import Fingerprint
from mlpricing.tasks import pricing
from mlpricing.tasks.base import Portfolios

OWN = """
import numpy as np
import mlpricing

class Own(mlpricing.PricingEstimator):
    stop = False

    def __init__(self, slope=0.0):
        self.slope = slope

    def learn(self, sample):
        if self.stop:
            raise KeyboardInterrupt

    def estimate(self, codes):
        from own_parts import shape

        return shape(codes[:, 0], self.slope), np.ones(len(codes))
"""
PARTS = """
import numpy as np

def shape(age, slope):
    return np.exp(slope * np.nan_to_num(age) / 100)  # by age
"""
SEARCHED = {"estimator": "own:Own", "search": {"slope": {"low": 0.0, "high": 3.0}}}


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Writes a module of the user's, as if Python were then started again."""

    def write(name, text):
        (tmp_path / name).write_text(text)
        for module in ("own", "own_parts"):
            sys.modules.pop(module, None)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write("own.py", OWN)
    write("own_parts.py", PARTS)
    yield write
    write("own.py", "")


def code_of(small_experiment, *models):
    settings = load_experiment(small_experiment(models=list(models)))
    if "own:Own" in models:
        __import__("own")
    return Fingerprint.of(settings, "rows").code


def test_a_models_code_takes_in_its_imports_and_tables_but_not_comments(
    edit, small_experiment, tmp_path
):
    def code():
        found = code_of(small_experiment, "own:Own", "glm", "sklearn.linear_model:Ridge")
        assert found["glm"] == found["Ridge"] == ""
        return found["Own"]

    first = code()
    edit("own_parts.py", PARTS.replace("# by age", ""))
    assert code() == first
    edit("own_parts.py", PARTS.replace("100", "50") + "TABLE = 'rates.csv'")
    edit("rates.csv", "1")
    second = code()
    edit("rates.csv", "22")
    assert len({first, second, code()}) == 3


def test_the_order_of_the_factors_counts_for_an_outside_regressor_alone(small_experiment):
    def models(*names):
        data = {"factors": dict.fromkeys(names, "numeric")}
        given = small_experiment(data=data, matrix={"by": ["a"]}, models=["glm", Ridge()])
        return Fingerprint.of(load_experiment(given), "rows").models

    one, other = models("a", "b"), models("b", "a")
    assert one["glm"] == other["glm"] and one["Ridge"] != other["Ridge"]


def test_code_that_changed_since_its_import_is_warned_of(edit, small_experiment, tmp_path):
    first = code_of(small_experiment, "own:Own")
    (tmp_path / "own.py").write_text(OWN + "MORE = 1")
    with pytest.warns(mlpricing.PricingWarning, match=r"own\.py.*since Python imported it"):
        assert code_of(small_experiment, "own:Own") != first


def test_a_notebooks_function_counts_with_what_it_uses(small_experiment, monkeypatch):
    def code(cells):
        notebook = types.ModuleType("__main__")
        monkeypatch.setitem(sys.modules, "__main__", notebook)
        exec(cells, vars(notebook))
        model = make_pipeline(FunctionTransformer(notebook.features), Ridge())
        return code_of(small_experiment, model)["Pipeline"]

    cells = "POWER = 2\nother = 1\ndef raised(X): return X**POWER\nfeatures = lambda X: raised(X)"
    assert code(cells) == code(cells.replace("other = 1", "other = 5"))
    edits = (cells, cells.replace("= 2", "= 3"), cells.replace("X**", "X*"), f"{cells} + 1")
    assert len(set(map(code, edits))) == 4


def test_edited_code_ends_a_study_and_an_unfinished_run_and_is_refitted_after_a_finished_one(
    edit, tmp_path, simulated_members, small_experiment, outcome
):
    stored = {"tuning.storage": f"sqlite:///{tmp_path}/studies.db", "tuning.study": "mine"}

    def run(out, overrides=(), resume=False):
        given = small_experiment(models=[SEARCHED], report=False)
        keys = {"data": simulated_members(300), "workers": 1, "resume": resume}
        return mlpricing.run(given, tmp_path / out, overrides, **keys)

    before = run("out", stored).trials["value"]
    __import__("own").Own.stop = True
    with pytest.raises(KeyboardInterrupt):
        run("stopped")
    edit("own_parts.py", PARTS.replace("100", "50"))
    with pytest.raises(mlpricing.InputError, match="the code of Own has changed since the trials"):
        run("other", stored)
    with pytest.raises(mlpricing.InputError, match="the code of Own has changed since the run"):
        run("stopped", resume=True)
    with pytest.raises(mlpricing.InputError, match=r"has changed since the run began, in seed"):
        run("stopped", {"seed": 1}, resume=True)
    resumed = run("out", resume=True)
    assert not np.allclose(resumed.trials["value"], before)
    assert outcome(resumed.folder) == outcome(run("new").folder)


@pytest.fixture
def two_files(tmp_path, simulated_members, small_experiment):
    members = simulated_members(300)
    members.to_csv(tmp_path / "members.csv", index=False)
    lines = members.query("paid > 0")[["id", "year", "paid"]]
    lines.to_parquet(tmp_path / "claims.parquet")
    lines.assign(paid=lines["paid"] / 2).to_parquet(tmp_path / "next.parquet")
    claims = {"path": str(tmp_path / "claims.parquet"), "cost": "paid"}
    data = {"claims": None, "cost": None, "claims_file": claims}
    return small_experiment(tmp_path / "members.csv", data=data, models=[], report=False)


def after(monkeypatch, owner, name, change):
    original = getattr(owner, name)

    def then_change(*arguments, **keys):
        answer = original(*arguments, **keys)
        change()
        return answer

    monkeypatch.setattr(owner, name, then_change)


def replace_claims(folder):
    if (folder / "next.parquet").exists():
        (folder / "next.parquet").replace(folder / "claims.parquet")


def test_a_file_that_is_replaced_while_it_is_read_is_read_again(two_files, tmp_path, monkeypatch):
    after(monkeypatch, Portfolios, "load", lambda: replace_claims(tmp_path))
    with silenced():
        result = mlpricing.run(two_files, tmp_path / "out", workers=1)
    assert any("all were read again" in text for text in result.warnings)
    training = pd.read_csv(tmp_path / "members.csv").query("set != 'test'")
    price = result.model("flat").predict(training.query("20 < age < 70"))["pure_premium"]
    assert price.iloc[0] == pytest.approx(training["paid"].sum() / 2 / training["years"].sum())


def test_a_parquet_file_that_is_replaced_during_the_fits_is_refused(
    two_files, tmp_path, monkeypatch
):
    after(monkeypatch, pricing, "rank_models", lambda: replace_claims(tmp_path))
    with pytest.raises(mlpricing.InputError, match=r"claims\.parquet changed while the run"):
        mlpricing.run(two_files, tmp_path / "out", workers=1)
    assert not (tmp_path / "out").exists()


def test_a_text_file_that_is_replaced_once_it_is_read_costs_no_result(
    two_files, tmp_path, monkeypatch
):
    training = pd.read_csv(tmp_path / "members.csv").query("set != 'test'")
    after(monkeypatch, pricing, "rank_models", lambda: (tmp_path / "members.csv").write_text("x"))
    with silenced():
        result = mlpricing.run(two_files, tmp_path / "out", workers=1)
    assert any("results are of the earlier file" in text for text in result.warnings)
    price = result.model("flat").predict(training.query("20 < age < 70"))["pure_premium"]
    assert price.iloc[0] == pytest.approx(training["paid"].sum() / training["years"].sum())
