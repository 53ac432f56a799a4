"""A saved model is the model that was fitted, or it is refused. The members are simulated."""

import dataclasses
import shutil
import subprocess
import sys
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import mlpricing
from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator
from mlpricing.scoring.loadings import Loading
from mlpricing.scoring.model import PricingModel
from mlpricing.tracking.serving.archive import write_archive
from mlpricing.tracking.serving.needs import Needs

RATES = {"east": 1.0, "north": 2.0, "south": 5.0}
ROWS = pd.DataFrame({"region": list(RATES), "sex": ["F", "M", "F"]})


class ByLevel(PricingEstimator):
    def learn(self, sample):
        levels = sample.codes[:, 0].astype(int).tolist()
        self.rates_ = dict(zip(levels, sample["claims"] / sample["exposure"], strict=True))

    def estimate(self, codes):
        return np.array([self.rates_.get(int(at), 1.0) for at in codes[:, 0]]), np.ones(len(codes))


class LosingKeys(ByLevel):
    def save_state(self, folder):
        return {"rates_": self.rates_}


class LosingDefault(ByLevel):
    def learn(self, sample):
        self.rates_ = defaultdict(lambda: 1.0, {2: 5.0})

    def estimate(self, codes):
        rates = self.rates_.copy()
        return np.array([rates[int(at)] for at in codes[:, 0]]), np.ones(len(codes))


class Unsaved(PricingEstimator):
    def learn(self, sample):
        self.rate = 2.0

    def estimate(self, codes):
        return self.rate, 1.0


class PremiumOfRegion(ByLevel):
    premium_only = True
    used_factors = ("region",)


def model_of(kind):
    outcomes = pd.DataFrame({"claims": RATES.values(), "cost": [10 * n for n in RATES.values()]})
    estimator = kind().fit(ROWS, outcomes, np.ones(3))
    return PricingModel(estimator.factors_, {"total": estimator}, {"total": 1.0})


def test_a_dict_with_whole_numbers_as_keys_survives(tmp_path):
    model_of(ByLevel).save(tmp_path)
    assert mlpricing.quote(tmp_path, ROWS)["pure_premium"].tolist() == pytest.approx([10, 20, 50])


@pytest.mark.parametrize(
    ("kind", "name"), [(LosingKeys, "rates_"), (LosingDefault, "rates_"), (Unsaved, "rate")]
)
def test_state_that_saving_changes_is_named_and_no_model_is_left(tmp_path, kind, name):
    with pytest.raises(InputError, match=rf"{kind.__name__} is not the same.*leaves out {name}\."):
        model_of(kind).save(tmp_path)
    with pytest.raises(InputError, match="no saved model"):
        mlpricing.load_model(tmp_path)


def test_a_model_whose_code_has_changed_is_refused_on_load(tmp_path, monkeypatch):
    model_of(ByLevel).save(tmp_path)
    monkeypatch.setattr(ByLevel, "estimate", lambda self, codes: (1.0, 1.0))
    for load in (mlpricing.load_model, lambda folder: mlpricing.quote(folder, ROWS)):
        with pytest.raises(InputError, match=r"check prices.*up to 80% off"):
            load(tmp_path)


def test_a_model_of_the_premium_alone_makes_up_no_rates_and_needs_only_its_factors(tmp_path):
    model_of(PremiumOfRegion).save(tmp_path)
    quoted = mlpricing.quote(tmp_path, ROWS[["region"]])
    assert quoted["pure_premium"].tolist() == pytest.approx([10, 20, 50])
    assert quoted[["frequency", "severity"]].isna().all(axis=None)


def test_loadings_by_benefit_and_the_mix_of_controls_are_priced_saved_and_explained(tmp_path):
    model = model_of(ByLevel)
    model = dataclasses.replace(
        model,
        estimators=dict.fromkeys(("dental", "drugs"), model.estimators["total"]),
        excess={"dental": 1.0, "drugs": 2.0},
        held={"sex": 0.0},
        control_mix={"drugs": (1.5, 2.0)},
        loadings=(Loading("sharing", "risk_premium", 0.7, {"dental": 0.5, "drugs": 0.75}),),
    )
    model.save(tmp_path)
    quoted = mlpricing.quote(tmp_path, ROWS, explain=True)
    np.testing.assert_allclose(quoted["risk_premium"], np.array([10, 20, 50]) * (0.5 + 6 * 0.75))
    steps = quoted.filter(regex="^(base_rate|factor_|loading_)")
    np.testing.assert_allclose(steps.prod(axis=1), quoted["commercial_premium"])
    assert dataclasses.replace(model, held={}).predict(ROWS)["pure_premium"][0] == pytest.approx(30)


ALONE = """
import sys
from importlib import import_module
from pathlib import Path

package, fixtures = sys.argv[1], Path(sys.argv[2])
blocked = "mlpricing torch duckdb optuna glum matplotlib sklearn pyarrow pydantic mlflow"
sys.modules.update(dict.fromkeys(blocked.split()))
sys.path.insert(0, "code.zip")
import numpy as np
import pandas as pd

rows = pd.read_csv(fixtures / "rows.csv")
for name in "flat glm cart gbm blend tariff copula".split():
    model = import_module(f"{package}.scoring.model").PricingModel.load(fixtures / name)
    wanted = pd.read_csv(fixtures / f"{name}.csv")[model.outputs]
    np.testing.assert_allclose(model.predict(rows), wanted, rtol=1e-9)
    print(name)
"""


def test_a_copy_of_the_core_prices_the_first_release_s_models_alone(root, tmp_path):
    package = write_archive(tmp_path / "code.zip", Needs())
    fixtures = shutil.copytree(root / "tests" / "fixtures" / "format_1", tmp_path / "fixtures")
    done = subprocess.run(
        [sys.executable, "-c", ALONE, package, fixtures],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.stdout.split()[-1:] == ["copula"], done.stderr
