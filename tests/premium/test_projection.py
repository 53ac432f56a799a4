"""Factors taken from forecasts, on series that a naive or a drifting forecast continues exactly."""

import numpy as np
import pandas as pd
import pytest
import yaml

from mlpricing.errors import InputError

MONTHS = pd.period_range("2019-01", "2023-12", freq="M")
DIP = np.where((MONTHS.year == 2023) & (MONTHS.month <= 6), 0.6, 1.0)


@pytest.fixture
def linked(tmp_path):
    def make(series, by="age", estimator="naive", **keys):
        table = pd.concat(
            pd.DataFrame({by: name, "month": MONTHS, "value": values})
            for name, values in series.items()
        )
        table.to_csv(tmp_path / "series.csv", index=False)
        data = {"path": "series.csv", "series": by, "time": "month", "value": "value"}
        models = [{"estimator": estimator, "tune": False}]
        forecast = {"name": "usage", "task": "forecast", "data": data, "models": models}
        forecast |= {"horizon": 12, "backtest": {"origins": 1}}
        (tmp_path / "usage.yaml").write_text(yaml.safe_dump(forecast))
        link = {"forecast": str(tmp_path / "usage.yaml")} | keys
        return {"target_period": 2024, "frequency_factors": {"usage": link}}

    return make


def line(level, growth):
    """Its mean is `level` in 2023, and 1 + `growth` times that in 2024."""
    return level * (1 + growth * (np.arange(len(MONTHS)) - 53.5) / 12)


@pytest.mark.parametrize(
    ("values", "estimator", "factor", "warns"),
    [
        (2.5 * DIP, "naive", 0.0, True),
        (2.5 * np.where(MONTHS.year == 2023, 0.8, 1), "naive", 0.0, False),
        (line(2.5, 0.05), "drift", 0.05, False),
    ],
    ids=["recovers", "stays low", "untouched"],
)
def test_the_recovery_from_a_shock_counts_once(
    plan, price, linked, values, estimator, factor, warns
):
    rows = plan([2022, 2023], level=lambda rows: np.where(rows["period"] == 2023, 0.8, 1))
    premium = linked({"all": values}, "group", estimator)
    found = price(rows, premium=premium, shock={"effects": {2023: -0.2}})
    assert found.assumptions.projection == pytest.approx(1 + factor, abs=1e-6)
    assert any("recovery" in said for said in found.said) == warns


def test_averages_of_the_portfolios_cells_grow_by_their_share_of_the_cost(plan, price, linked):
    rows = plan([2023]).query("age < 50 or id % 20 == 1")
    premium = linked({"0-49": line(4.1, 0.0), "50+": line(8.2, 0.2)}, estimator="drift")
    found = price(rows, premium=premium)
    old = rows.query("age > 50")["paid"].sum() / rows["paid"].sum()
    assert found.assumptions.projection == pytest.approx(1 + 0.2 * old)


def test_series_that_nothing_weights_are_refused_unless_they_are_totals(plan, price, linked):
    rows, series = plan([2023], 300), {"a": line(10.1, 0.0), "b": line(30.3, 0.1)}
    with pytest.raises(InputError, match=r"averages cannot be added up.*data\.weight"):
        price(rows, premium=linked(series, "clinic", "drift"))
    found = price(rows, premium=linked(series, "clinic", "drift", totals=True))
    assert found.assumptions.projection == pytest.approx(1.075)
    counts = {name: (1000 * values).round() for name, values in series.items()}
    assert "added up as counts" in price(rows, premium=linked(counts, "clinic", "drift")).said[-1]


def test_monthly_periods_grow_from_their_last_year(plan, price, linked):
    rows = plan(MONTHS[-12:].astype(str), 200, 1 / 12)
    found = price(rows, premium=linked({"all": line(2.5, 0.06)}, "group", "drift"))
    assert found.assumptions.projection == pytest.approx(1.06)
