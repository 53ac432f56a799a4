"""The examples of the guides to plans and to a rate review, run as their pages say."""

import runpy

import numpy as np
import pandas as pd
import pytest
import yaml

import mlpricing


def example(root, name, **keys):
    return yaml.safe_load((root / "experiments" / name).read_text()) | {"report": False} | keys


def test_the_rand_plans_take_their_usage_from_the_randomised_coinsurance(root, tmp_path):
    rows = runpy.run_path(str(root / "experiments" / "randhie.py"))["readable_table"]()
    usage = example(root, "plans_usage.yaml")
    plans = example(root, "plans.yaml", models=[{"estimator": "glm", "tune": False}])
    usage["data"]["path"] = plans["data"]["path"] = rows
    mlpricing.run(usage, tmp_path / "usage", workers=1)
    table = pd.read_csv(tmp_path / "usage/models/glm/relativities.csv", dtype={"level": str})
    measured = table.query("factor == 'coinsurance'").set_index("level")["relativity"]
    terms = plans["premium"]["plans"]
    assert terms["quarter"]["usage"] == round(measured["25"], 2)
    assert terms["deductible"]["usage"] == round(measured["100"], 2)

    mlpricing.run(plans, tmp_path / "plans", workers=1)
    values = pd.read_csv(tmp_path / "plans/models/glm/plans.csv", index_col="plan")
    scores = pd.read_csv(tmp_path / "plans/leaderboard.csv", index_col="model").loc["glm"]
    # Under a hundred test years pass the deductible, so their payments vary by about a sixth.
    assert scores["test_actual_over_expected_deductible"] == pytest.approx(1, abs=0.4)
    assert scores["test_coverage_0.9"] == pytest.approx(0.9, abs=0.02)
    assert values["actuarial_value"]["quarter"] == pytest.approx(0.75, abs=0.005)


def test_the_rate_review_renews_every_member_within_its_limits(root, tmp_path):
    book = tmp_path / "book"
    mlpricing.simulate(book, members=5000, years=4, trend=0.06, delay=2, in_force=True)
    review = example(root, "rate_review.yaml", tuning={"trials": 1})
    review["data"]["path"] = str(book / "members.parquet")
    review["data"]["claims_file"]["path"] = str(book / "claims.parquet")
    mlpricing.run(review, tmp_path / "review", workers=1)

    members = pd.read_parquet(book / "members.parquet").query("year == 2023")
    filed, teacher = (
        mlpricing.quote(tmp_path / "review" / "models" / label, members)
        for label in ("filed", "gbm")
    )
    by_region = filed.groupby("region")["commercial_premium"]
    assert (by_region.max() <= 3.000001 * by_region.min()).all()
    assert (filed["renewal_premium"] <= 1.4 * filed["premium_now"]).all()
    totals = members["exposure"] @ filed[["renewal_premium", "commercial_premium"]]
    np.testing.assert_allclose(totals, totals.iloc[0])
    needed = members["exposure"] @ teacher["projected_premium"]
    assert members["exposure"] @ filed["projected_premium"] == pytest.approx(needed, rel=0.001)
