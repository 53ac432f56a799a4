"""Premiums in force, limits on increases, subsidies and the rate development, against pandas."""

import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.optimize import brentq

import mlpricing
from mlpricing.errors import InputError
from mlpricing.premium.comparison import solve_uplift

LIMITED = {"current": {"column": "now", "max_increase": 0.15}, "trend": 0.05, "expenses": 0.2}


@pytest.fixture(scope="module")
def book(plan):
    rows = plan(
        [2022, 2023], 2000, level=lambda rows: np.where(rows["channel"] == "broker", 1.5, 1)
    )
    scatter = np.random.default_rng(0).lognormal(0, 0.15, len(rows))
    rows["now"] = (np.where(rows["age"] < 50, 650, 1150) * scatter).round(2)
    rows.loc[rows["id"] % 11 == 0, "now"] = np.nan
    return rows


def test_the_uplift_is_the_root_that_a_general_solver_finds():
    exposure, price, cap = (
        np.random.default_rng(0).uniform([0.1, 50, 60], [1, 150, 160], (500, 3)).T
    )
    root = brentq(lambda k: exposure @ (np.minimum(k * price, cap) - price), 1, 10, xtol=1e-14)
    assert solve_uplift(exposure, price, cap) == pytest.approx(root, rel=1e-10)
    assert solve_uplift(exposure, price, 2 * price) == 1


def test_limited_renewals_reach_the_needed_total(book, price):
    found = price(book, premium=LIMITED)
    quoted = mlpricing.quote(found.model, book.query("period == 2023"))
    new = quoted[quoted["now"].isna()]
    old = quoted.dropna(subset="now")
    assert (new["renewal_premium"] == new["commercial_premium"]).all()
    assert (old["renewal_premium"] <= 1.15 * old["now"]).all()
    total = found.risk["current"]
    for column in ("renewal_premium", "commercial_premium"):
        assert old[column].sum() == pytest.approx(total["needed_total"])
    assert (total["uplift"] > 1.01, total["shortfall"], found.said) == (True, 0, [])
    assert total["pay_more"] == pytest.approx((old["renewal_premium"] > old["now"]).mean())
    table = found.tables["comparison.csv"]
    for column, own in (("current_premium", "now"), ("renewal_premium", "renewal_premium")):
        np.testing.assert_allclose(table[column], old.groupby("age")[own].mean())


def test_a_shortfall_is_stated(book, price):
    rows = book.assign(now=0.7 * book["now"])
    found = price(rows, premium=LIMITED)
    old = mlpricing.quote(found.model, rows.query("period == 2023").dropna(subset="now"))
    np.testing.assert_allclose(old["renewal_premium"], 1.15 * old["now"])
    shortfall = (old["commercial_premium"] - old["renewal_premium"]).sum()
    assert found.risk["current"]["shortfall"] == pytest.approx(shortfall)
    assert f"shortfall of {shortfall:,.0f}" in found.said[0]


def test_loss_ratios_are_of_each_years_own_money_and_members(book, price):
    premium = {"current": {"column": "now"}, "cost_sharing": 0.9}
    found = price(book, {"index": {2022: 100, 2023: 101}}, premium=premium)
    sums = book.dropna(subset="now").groupby("period")[["paid", "now"]].sum()
    ratios = found.tables["loss_ratios.csv"]["loss_ratio"]
    np.testing.assert_allclose(ratios, 0.9 * sums["paid"] / sums["now"])


def test_a_table_may_charge_by_columns_that_are_no_longer_factors(book, price, tmp_path):
    cells = [("broker", "0-9", 900), ("broker", "10+", 800), ("direct", "0+", 700)]
    table = pd.DataFrame(cells, columns=["Channel", "tenure", "premium"]).assign(years=5)
    table.to_csv(tmp_path / "old.csv", index=False)
    rows = book.assign(tenure=book["id"] % 19)
    found = price(rows, premium={"current": {"path": str(tmp_path / "old.csv")}})
    last = rows.query("period == 2023")
    cell = np.where(last["channel"] == "direct", 2, last["tenure"] >= 10)
    assert found.tables["comparison.csv"]["exposure"].tolist() == np.bincount(cell).tolist()
    assert list(found.model.inputs) == ["age"]


@pytest.mark.parametrize("premium", [None, {"expenses": 0.2}])
def test_a_tariffs_subsidies_are_against_its_teachers_costs(book, price, premium):
    factors = {"age": {"bands": [0, 50]}, "channel": "categorical"}
    teacher = {"estimator": "glm", "tune": False, "params": {"alpha": 0}}
    filed = {"estimator": "tariff", "factors": ["age"], "params": {"teacher": "glm"}}
    found = price(book, {"factors": factors}, models=[teacher, filed], premium=premium)
    tariff = found.fitted.result("tariff")
    last = book.query("period == 2023")
    gap = tariff.model.predict(last)["pure_premium"] - found.model.predict(last)["pure_premium"]
    subsidy = tariff.files["comparison.csv"]["subsidy"]
    np.testing.assert_allclose(subsidy, gap.groupby([last["age"], last["channel"]]).mean(), 0.01)


def test_a_limited_tariff_keeps_its_ratio_in_plans_and_its_teachers_total(book, price):
    rows = book.query("period == 2022 or age > 50 or id % 4 == 0")
    teacher = {"estimator": "glm", "tune": False, "params": {"alpha": 0}}
    filed = {"estimator": "tariff", "params": {"teacher": "glm", "max_ratio": {"age": 1.2}}}
    found = price(rows, models=[teacher, filed], premium={"plans": {"high": {"deductible": 600}}})
    quoted = found.fitted.result("tariff").model.predict(rows.query("period == 2023"))
    assert quoted["projected_premium"].sum() == pytest.approx(found.risk["expected_cost"])
    assert quoted["premium_high"].max() / quoted["premium_high"].min() == pytest.approx(1.2, 1e-4)


@pytest.mark.parametrize(
    ("current", "message"),
    [
        ({"column": "nou"}, "nou"),
        ({"column": "refund"}, "holds -5"),
        ({"column": "now", "path": "old.csv"}, "either `path`"),
        ({"max_increase": 0.1}, "either `path`"),
    ],
)
def test_premiums_in_force_that_are_none_are_refused(book, price, current, message):
    with pytest.raises(InputError, match=message):
        price(book.assign(refund=-5), premium={"current": current})


def test_the_recalculated_workbook_develops_the_needed_total(book, price, tmp_path):
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    rows = book.assign(teeth=300.0 * (book["id"] % 6 < 2))
    benefits = {"care": {"cost": "paid"}, "dental": {"cost": "teeth"}}
    data = {"claims": None, "cost": None, "benefits": benefits, "cap": 1500}
    plans = {"silver": {"deductible": 400, "usage": 0.9}, "teeth": {"benefits": ["dental"]}}
    premium = LIMITED | {"plans": plans, "margin": {"confidence": 0.9}}
    found = price(rows.assign(now=1.2 * rows["now"]), data, write=True, premium=premium)

    workbook = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
    heads = [cell.value for cell in workbook["Calculator"][4]]
    for row, now in enumerate([400, 900, 2000], 5):
        workbook["Calculator"].cell(row, heads.index("now") + 1).value = now
    workbook.save(tmp_path / "typed.xlsx")
    profile = f"-env:UserInstallation={(tmp_path.parent / 'office').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "done"]
    subprocess.run([*command, "typed.xlsx"], cwd=tmp_path, check=True, capture_output=True)
    done = tmp_path / "done" / "typed.xlsx"

    sheet = pd.read_excel(done, "Calculator", header=3, engine="openpyxl")
    quoted = mlpricing.quote(found.model, sheet[["age", "now"]])
    columns = ["share_silver", "premium_silver", "premium_teeth", "renewal_premium"]
    np.testing.assert_allclose(sheet[columns], quoted[columns], rtol=1e-9)

    sheet = pd.read_excel(done, "Rate development", header=None, engine="openpyxl")
    lines = sheet.dropna(subset=[0]).set_index(0)[1]
    last = mlpricing.quote(found.model, rows.query("period == 2023"))
    assert lines["paid claims"] == pytest.approx((last["paid"] + last["teeth"]).sum())
    assert lines["cost above the pooling point"] == pytest.approx(
        (last["paid"] - 1500).clip(0).sum()
    )
    assert lines["needed premium"] == pytest.approx(last["commercial_premium"].sum())
    assert lines["silver: needed premium"] == pytest.approx(last["premium_silver"].sum())
    assert lines["needed change"] == pytest.approx(found.risk["current"]["change"])
    monthly = sheet.iloc[3:5, 7:9].astype(float)
    by_age = last.groupby("age")[["commercial_premium", "premium_silver"]].mean()
    np.testing.assert_allclose(monthly, by_age / 12)
