"""The report shows what an estimator says it offers, and guesses nothing from a file's name."""

import pandas as pd
import pytest

import mlpricing
from mlpricing.report.tree_charts import opened_forks

NAMES = ["rules.csv", "coefficients.csv", "candidates.csv", "pruning.csv", "relativities.csv"]


class WithOurNames(mlpricing.Flat):
    def tables(self, sample, trials):
        return {name: pd.DataFrame({"note": [f"own text of {name}"]}) for name in NAMES}


class TreeWithOtherTables(mlpricing.Cart):
    def tables(self, sample, trials):
        return {"rules.csv": pd.DataFrame({"note": ["a subclass's own rules"]})}


@pytest.fixture(scope="module")
def folder(tmp_path_factory, simulated_members, small_experiment):
    home = tmp_path_factory.mktemp("tables")
    simulated_members(1200).to_csv(home / "members.csv", index=False)
    alone = {"parts": "premium"}
    models = [
        {"estimator": f"{__name__}:WithOurNames", "label": "own"},
        {"estimator": f"{__name__}:TreeWithOtherTables", "label": "subclass"},
        {"estimator": "cart", "params": alone | {"max_leaves": 4}},
        {"estimator": "glm", "params": alone | {"interactions": "auto"}, "factors": ["age", "sex"]},
    ]
    experiment = small_experiment(
        home / "members.csv",
        models=[model | {"tune": False} for model in models],
        cv={"folds": 2},
        data={"cap": 800},
    )
    return mlpricing.run(experiment, home / "out", workers=1).folder


def test_a_plug_ins_tables_are_saved_and_shown_plain_whatever_their_names(folder):
    report = (folder / "report.html").read_text()
    for name in NAMES:
        assert f"own text of {name}" in report
        table = pd.read_csv(folder / "models/own" / name)
        assert table.to_dict("list") == {"note": [f"own text of {name}"]}
    assert "own rules" in report


def test_trees_and_relativities_are_drawn(folder):
    drawn = {path.stem for path in (folder / "plots").iterdir()}
    assert {"tree_premium_cart", "pruning_cart", "relativities_glm"} <= drawn
    assert "Interactions: age × sex" in (folder / "report.html").read_text()
    assert set(pd.read_csv(folder / "models/glm/coefficients.csv")["part"]) == {"premium"}


def test_a_large_tree_opens_where_the_exposure_is():
    number = pd.RangeIndex(1, 256)
    share = [0.5 ** (n.bit_length() - 1) * (1 if n & (n - 1) else 2.5) for n in number]
    opened = opened_forks(pd.DataFrame({"parent": number // 2, "exposure_share": share}, number))
    assert len(opened) == 15
    assert opened[16] == [32, 33]
    assert 15 not in opened
