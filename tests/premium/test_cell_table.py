import math

import numpy as np
import pandas as pd
import pytest

from mlpricing.data.series.panel import Panel
from mlpricing.errors import InputError
from mlpricing.premium.cell_table import interval_of
from mlpricing.premium.linked_forecasts import continued, growth, steps_in


@pytest.mark.parametrize(
    ("label", "interval"),
    [
        ("[18, 40)", (18, 40)),
        ("[65, inf)", (65, math.inf)),
        ("[-2.5, -1)", (-2.5, -1)),
        ("18-39", (18, 40)),
        ("18 to 39", (18, 40)),
        ("65+", (65, math.inf)),
        ("<1", (-math.inf, 1)),
        ("7", (7, 8)),
        ("adult", None),
        ("40-18", None),
    ],
)
def test_labels_of_bands(label, interval):
    assert interval_of(label) == interval


def test_a_period_joins_the_history_and_the_forecast():
    panel = Panel.of([[10.0] * 18, [np.nan] * 12 + [5.0] * 6], first="2019-01")
    times = panel.timeline.labels(18, 36)
    forecast = pd.DataFrame(
        {"series": ["s0"] * 18 + ["s1"] * 18, "time": times * 2, "forecast": [20.0] * 18 + [5] * 18}
    )
    values = continued(panel, forecast, 18).sum(axis=0)
    year = {period: steps_in([period], panel, 18, "x") for period in ("2019", "2020", "2021")}
    assert growth(values, year["2019"], year["2020"], "x") == pytest.approx(20 / 10 - 1)
    assert growth(values, year["2020"], year["2021"], "x") == pytest.approx(25 / 20 - 1)
    assert steps_in(["2020-Q2"], panel, 18, "x").tolist() == [15, 16, 17]
    assert steps_in(["2019/20"], panel, 18, "x", year_starts=7).tolist() == list(range(6, 18))
    with pytest.raises(InputError, match="at or below -100%"):
        growth(values * (np.arange(36) < 24), year["2019"], year["2021"], "x")


@pytest.mark.parametrize("period", ["2019", "2021", "2030"])
def test_part_of_a_period_is_not_enough(period):
    with pytest.raises(InputError, match=f"2019-02 to 2021-11, which does not cover {period}"):
        steps_in([period], Panel.of(np.ones(23), first="2019-02"), 11, "x")
