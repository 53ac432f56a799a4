"""The tables of a run: what they show of few members, and of a model of the premium alone."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mlpricing.data.small_cells import SmallCells

MONTHS = pd.period_range("2022-01", "2023-12", freq="M").astype(str)


def test_one_members_many_rows_are_still_one_member(plan, price, tmp_path):
    rows = plan(MONTHS, 300, 1 / 12)
    rows.loc[rows["id"] == 0, ["age", "visits", "paid"]] = 101, 1, 987.65
    bands = {"factors": {"age": {"bands": [0, 50, 100]}}}
    price(rows, bands, write=True, premium={})
    matrix = pd.read_csv(tmp_path / "models" / "flat" / "pricing_matrix.csv")
    assert matrix["actual_premium"].isna().tolist() == [False, False, True]

    table = pd.read_csv(tmp_path / "experience.csv")
    sums = rows.groupby(["age", rows["period"].str[:4]])[["years", "visits", "paid"]].sum()[:4]
    np.testing.assert_allclose(table["frequency"][:4], sums["visits"] / sums["years"])
    np.testing.assert_allclose(table["severity"][:4], sums["paid"] / sums["visits"])
    assert table["period"][1] == "2023-01 to 2023-12"
    assert table[["frequency", "severity", "pure_premium"]][4:].isna().all(axis=None)


def test_a_row_of_many_members_is_judged_by_its_exposure():
    assert SmallCells(5, 1, cell_rows=True).hidden([1, 1], [4.0, 900.0]).tolist() == [True, False]
    assert SmallCells(5, 3).hidden([12, 13], [12.0, 1.0]).tolist() == [True, False]
    assert not SmallCells(1).hidden([1], [0.1]).any()


def test_a_model_of_the_premium_alone_is_loaded_like_any(plan, price, tmp_path):
    rows = plan([2023], level=lambda rows: 1 + (rows["channel"] == "broker")).assign(sum=5000)
    models = [{"estimator": "glm", "tune": False, "params": {"parts": "premium"}}]
    premium = {"frequency_factors": {"usage": 0.1}, "margin": {"confidence": 0.9}, "expenses": 0.2}
    data = {"controls": "channel", "insured_value": "sum"}
    found = price(rows, data, write=True, models=models, premium=premium)
    assert found.risk["expected_cost"] == pytest.approx(1.1 * rows["paid"].sum())
    matrix = pd.read_csv(tmp_path / "models" / "glm" / "pricing_matrix.csv")
    assert matrix[["frequency", "severity"]].isna().all(axis=None)
    loading = 1.1 * (1 + found.risk["margin"]) / 0.8
    np.testing.assert_allclose(matrix["commercial_premium"], matrix["pure_premium"] * loading)

    sheet = openpyxl.load_workbook(tmp_path / "tariff.xlsx", data_only=True)["Calculator"]
    heads, *cells = sheet.iter_rows(min_row=4, values_only=True)
    typed = pd.DataFrame(cells, columns=heads)
    quoted = found.model.predict(typed.iloc[:, :2])["commercial_premium"]
    np.testing.assert_allclose(typed["commercial_premium"], quoted)
