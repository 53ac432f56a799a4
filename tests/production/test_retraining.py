"""A year of monthly retraining, in which each extract overwrites the last. Data is simulated."""

import re

import numpy as np
import pandas as pd
import pytest

import mlpricing

MONTHS = pd.period_range("2024-01", periods=17, freq="M").astype(str)
MEMBERS = 3000
FAULTY = 4
WORSE = 8


def book():
    """Members who each claim at a rate of their own. Some join every month, and some leave."""
    draw = np.random.default_rng(0)
    count = MEMBERS + 40 * len(MONTHS)
    people = pd.DataFrame({"id": [f"M{number:05}" for number in range(count)]})
    people["plan"] = draw.choice(["basic", "plus", "full"], count)
    rate = people["plan"].map({"basic": 0.3, "plus": 0.6, "full": 1.2}) * draw.gamma(
        8, 1 / 8, count
    )
    months = []
    for place, month in enumerate(MONTHS):
        rows = people.assign(month=month, visits=draw.poisson(rate))[40 * place :][:MEMBERS]
        months.append(rows.assign(paid=draw.gamma(4 * rows["visits"], 20).round(2)))
    return pd.concat(months, ignore_index=True)


@pytest.mark.filterwarnings("ignore:.*may be trend")
def test_twelve_extracts_need_no_force(team_server, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", team_server[0])
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    everything = book()
    file = tmp_path / "extract.csv"
    data = {
        "path": str(file),
        "member": "id",
        "period": "month",
        "claims": "visits",
        "cost": "paid",
    }
    document = {
        "name": "monthly",
        "data": data | {"exposure": 1 / 12, "factors": {"plan": "categorical"}},
    }
    document |= {
        "cv": {"folds": 2},
        "models": [{"estimator": "glm", "tune": False}],
        "report": False,
    }
    refused = {}
    served_was_fitted_on = set()
    for number in range(12):
        extract = everything[everything["month"].isin(MONTHS[number : number + 6])].copy()
        if number == FAULTY:
            extract["paid"] *= 0.82
        extract.to_csv(file, index=False)
        if number:
            newest = {"data.where": {"month": [MONTHS[number + 5]]}}
            watched = mlpricing.monitor(
                "models:/monthly@production", file, tmp_path / "watch", newest, false_alarms=0.002
            )
            assert bool(watched.breaches) is (number == FAULTY)

        # Another seed holds out other members, so that the two splits only overlap.
        changes = {"seed": int(number == 10)}
        if number == WORSE:
            changes["models"] = ["flat"]
        result = mlpricing.run(document, tmp_path / "out", changes, workers=1)
        rows = list(zip(extract["id"], extract["month"], strict=True))
        sides = result.predictions("flat")["set"]
        fitted_on = {row for row, side in zip(rows, sides, strict=True) if side != "test"}
        seen = []
        try:
            mlpricing.promote("monthly", review=seen.append)
        except mlpricing.RunError:
            refused[number] = [check.name for check in seen[0].checks if not check.passed]
        (used,) = (check.detail for check in seen[0].checks if check.name == "rows")
        exposure = int(re.match(r"[\d,]+", used)[0].replace(",", ""))
        assert exposure == pytest.approx(
            len(set(rows) - fitted_on - served_was_fitted_on) / 12, abs=0.5
        )
        if number not in refused:
            served_was_fitted_on = fitted_on

    assert refused == {FAULTY: ["extract"], WORSE: ["accuracy"]}
    assert mlpricing.history("monthly")["gate"].tolist() == ["passed"] * 10
