"""Models saved in format 2. Every later release must load them, with the same answers."""

from pathlib import Path

import pandas as pd
import pytest

import mlpricing

SAVED = Path(__file__).parents[1] / "fixtures" / "format_2"


@pytest.mark.filterwarnings("ignore::mlpricing.errors.PricingWarning")
@pytest.mark.parametrize("name", sorted(path.parent.name for path in SAVED.glob("*/model.json")))
def test_a_model_gives_the_same_answers(name):
    model, wanted = mlpricing.load_model(SAVED / name), pd.read_csv(SAVED / f"{name}.csv")
    found = model.forecast() if "forecast" in wanted else mlpricing.quote(model, SAVED / "rows.csv")
    pd.testing.assert_frame_equal(found[list(wanted)], wanted, rtol=1e-9, atol=0)
