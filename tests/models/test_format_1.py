"""Models that the first release saved. Every later one must load them, with the same answers."""

import json
import shutil
from pathlib import Path

import mlflow
import pandas as pd
import pytest

import mlpricing
from mlpricing.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*Any type hint is inferred")

SAVED = Path(__file__).parents[1] / "fixtures" / "format_1"
PRICING = ["flat", "glm", "cart", "gbm", "blend", "tariff", "copula"]
FORECASTERS = ["naive", "drift", "seasonal_naive", "ets", "arima", "mlp", "combination", "bsts"]


def assert_answers(found, name):
    wanted = pd.read_csv(SAVED / f"{name}.csv")
    pd.testing.assert_frame_equal(found[list(wanted)], wanted, rtol=1e-9, atol=0)


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
@pytest.mark.parametrize("name", PRICING)
def test_a_pricing_model_gives_the_same_prices(name):
    assert_answers(mlpricing.quote(SAVED / name, SAVED / "rows.csv"), name)
    served = mlflow.pyfunc.load_model(SAVED / name, suppress_warnings=True)
    assert_answers(served.predict(pd.read_csv(SAVED / "rows.csv")), name)


@pytest.mark.parametrize("name", FORECASTERS)
def test_a_forecaster_gives_the_same_forecasts(name):
    assert_answers(mlpricing.load_model(SAVED / name).forecast(), name)
    served = mlflow.pyfunc.load_model(SAVED / name, suppress_warnings=True)
    assert_answers(served.predict(pd.DataFrame({"horizon": [3]})), name)


@pytest.mark.parametrize("name", ["glm", "mlp"])
def test_a_newer_format_asks_for_an_upgrade(name, tmp_path):
    manifest = shutil.copytree(SAVED / name, tmp_path / name) / "model.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_bytes()) | {"format": 99}))
    with pytest.raises(InputError, match=r"format 99.*Upgrade mlpricing"):
        mlpricing.load_model(manifest.parent)


@pytest.mark.parametrize("name", ["gbm", "mlp"])
@pytest.mark.parametrize("damage", ["cut", "digit", "gone"])
def test_damage_to_any_file_is_noticed(name, damage, tmp_path):
    folder = shutil.copytree(SAVED / name, tmp_path / name)
    files = [*folder.glob("model.*"), *folder.glob("estimators/**/*.*")]
    assert len(files) > 1
    for file in files:
        whole = file.read_bytes()
        if damage == "gone":
            file.unlink()
        else:
            changed = b"4".join(whole.rsplit(b"3", 1))
            file.write_bytes(whole[: len(whole) // 2] if damage == "cut" else changed)
        with pytest.raises(InputError, match=r"damaged|no saved model"):
            mlpricing.load_model(folder)
        file.write_bytes(whole)
