"""Models saved in format 3. Every later release must load them, with the same answers."""

import json
from pathlib import Path

import pandas as pd
import pytest

import mlpricing

SAVED = Path(__file__).parents[1] / "fixtures" / "format_3"


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
@pytest.mark.parametrize("name", ["glm", "tariff", "experience", "column"])
def test_a_model_gives_the_same_answers(name):
    assert json.loads((SAVED / name / "model.json").read_text())["format"] == 3
    wanted = pd.read_csv(SAVED / f"{name}.csv")
    assert {"premium_silver", "renewal_premium", "quantile_0.9"} <= set(wanted)
    for model in (SAVED / name, mlpricing.load_model(SAVED / name)):
        found = mlpricing.quote(model, SAVED / "rows.csv", quantiles=0.9, above=1000)
        pd.testing.assert_frame_equal(found[list(wanted)], wanted, rtol=1e-9, atol=0)
