"""Seeded, messy, simulated portfolios against identities and a computation in plain pandas."""

import numpy as np
import pandas as pd
import pytest

from mlpricing.config.data import DataSection
from mlpricing.data.accounting.portfolio import load_portfolio
from mlpricing.data.database import connect

START = pd.Timestamp("2019-06-01")
DATES = {"start": "from", "end": "to"}
LINES = {"cost": "paid", "date": "day"}
SHAPES = {
    "own columns": {"exposure": "years", "period": "year", "claims": "n", "cost": "own"},
    "by member": {"exposure": "years", "claims_file": {"cost": "paid"}},
    "by period": {"exposure": "years", "period": "year", "claims_file": LINES | {"id": "ref"}},
    "by cover": {"exposure": DATES, "claims_file": LINES | {"id": "ref", "benefit": "care"}},
    "cut": {
        "exposure": DATES | {"cut": "quarter", "since": "2019-09-15", "until": "2021-02-10"},
        "period": "quarter",
        "claims_file": LINES | {"id": "ref"},
    },
    "snapshots": {
        "exposure": {"month": "from", "cut": "year"},
        "period": "year",
        "count": "users",
        "claims_file": LINES,
    },
}


def messy(seed, size=300):
    random = np.random.default_rng(seed)

    def days(most, count, origin=START):
        return origin + pd.to_timedelta(random.integers(-10, most, count), "D")

    def gaps(values):
        return pd.Series(values).mask(random.random(len(values)) < 0.04)

    start = days(600, size)
    members = pd.DataFrame(
        {
            "id": gaps([f"M{each}" for each in random.integers(0, size // 2, size)]),
            "year": gaps(random.choice(["2019", "2020", "2021"], size)),
            "x": gaps(random.choice(["a", "b", "B"], size)),
            "years": gaps(random.integers(-1, 20, size) / 16),
            "from": gaps(start),
            "to": gaps(days(500, size, start)),
            "n": gaps(random.integers(-1, 4, size)),
            "own": gaps(random.integers(-3000, 20000, size) / 100),
        }
    )
    count = 4 * size
    claims = pd.DataFrame(
        {
            "id": gaps([f"M{each}" for each in random.integers(0, size // 2 + 10, count)]),
            "day": gaps(days(900, count)),
            "ref": gaps([f"C{each}" for each in random.integers(0, 12, count)]),
            "care": gaps(random.choice(["dental", "visit"], count)),
            "paid": gaps(random.integers(-5000, 20000, count) / 100),
        }
    )
    return members, pd.concat([claims, claims.head(30)], ignore_index=True)


def load(folder, members, claims, shape, files=1):
    folder.mkdir(exist_ok=True)
    for name, table in (("members", members), ("claims", claims)):
        for part in range(files):
            table.iloc[part::files].to_csv(folder / f"{name}{part}.csv", index=False)
    keys = {
        "path": folder / "members*.csv",
        "member": "id",
        "factors": {"x": "categorical"},
        **shape,
    }
    if "claims_file" in shape:
        keys["claims_file"] = {"path": folder / "claims*.csv", **shape["claims_file"]}
    connection = connect(threads=1)
    portfolio = load_portfolio(connection, DataSection(**keys))
    rows = connection.sql(
        f"SELECT * EXCLUDE (row_id, piece) FROM {portfolio.rows} ORDER BY ALL"
    ).df()
    return portfolio.summary.as_dict(), rows


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)))
def test_all_is_accounted_for_in_any_order_and_any_files(tmp_path, shape, seed):
    members, claims = messy(seed)
    summary, rows = load(tmp_path / "one", members, claims, SHAPES[shape])

    def whole(total):
        return summary[total] + sum(aside[total] for aside in summary["set_aside"].values())

    cost = members.own.sum() if shape == "own columns" else claims.paid.sum()
    assert whole("rows") == summary["read"]["rows"] == len(members)
    assert round(whole("cost"), 2) == summary["read"]["cost"] == round(cost, 2)
    if shape in ("own columns", "by member"):
        assert whole("exposure") == members.years.sum()
        assert whole("claims") == (
            members.n.sum() if shape == "own columns" else (claims.paid > 0).sum()
        )
    if shape == "by cover":
        days = (members["to"] - members["from"]).dt.days.sum()
        assert whole("exposure") == pytest.approx(days / 365.25)
    for total in ("exposure", "claims", "cost"):
        values = rows.filter(regex=f"^{total}").to_numpy()
        assert values.sum() == pytest.approx(summary[total])
        assert values.min() > 0 if total == "exposure" else values.min() >= 0

    shuffled = (table.sample(frac=1, random_state=seed) for table in (members, claims))
    other_summary, other_rows = load(tmp_path / "three", *shuffled, SHAPES[shape], files=3)
    for problem in summary["problems"] + other_summary["problems"]:
        assert problem.pop("examples")
    assert other_summary == summary
    pd.testing.assert_frame_equal(other_rows, rows, check_exact=True)


@pytest.mark.parametrize(("cut", "code"), [("year", "Y"), ("quarter", "Q"), ("month", "M")])
@pytest.mark.parametrize("inclusive", [False, True])
def test_cut_cover_equals_a_count_of_its_days(tmp_path, cut, code, inclusive):
    members, claims = messy(7, size=60)
    members = members.assign(id=[f"M{each}" for each in range(60)]).dropna(subset=["from", "to"])
    members.loc[60] = members.iloc[0]
    members.loc[60, ["id", "from", "to"]] = (
        "leap",
        pd.Timestamp("2020-02-29"),
        pd.Timestamp("2024-03-01"),
    )
    exposure = DATES | {"cut": cut, "inclusive": inclusive}
    _, rows = load(
        tmp_path, members, claims, {"exposure": exposure, "period": "p", "claims_file": LINES}
    )

    days = pd.concat(
        pd.DataFrame(
            {"member": member, "day": pd.date_range(start, end)[: None if inclusive else -1]}
        )
        for member, start, end in members[["id", "from", "to"]].itertuples(index=False)
    )
    days["period"] = days.day.dt.to_period(code).astype(str).str.replace("Q", "-Q")
    daily = claims.groupby(["id", "day"]).paid.sum().rename_axis(["member", "day"])
    by_period = days.join(daily, on=["member", "day"]).groupby(["member", "period"])
    rows = rows.set_index(["member", "period"]).sort_index()
    assert list(rows.index) == list(by_period.size().index)
    np.testing.assert_allclose(rows.exposure, by_period.size() / 365.25, rtol=1e-14)
    np.testing.assert_allclose(rows.cost_0, by_period.paid.sum().clip(lower=0), atol=1e-9)
    assert rows.exposure["leap"].sum() * 365.25 == pytest.approx(1462 + inclusive)


@pytest.mark.parametrize("seed", range(3))
def test_the_join_equals_one_in_pandas(tmp_path, seed):
    members, claims = messy(seed)
    members = members.drop_duplicates(["id", "year"])
    claims = claims.dropna()
    _, rows = load(tmp_path, members, claims, SHAPES["by period"])

    claims = claims.drop_duplicates(["id", "ref", "day", "paid"])
    claims = claims.assign(year=claims.day.dt.year.astype(str))
    parts = claims.groupby(["id", "ref", "year"], as_index=False).paid.sum().round(2)
    # Members share these ids, so only a year's net refund goes back to the id's earlier year.
    starts = (parts.paid >= 0) | ~parts.duplicated(["id", "ref"])
    by_id = parts.groupby(["id", parts.year.where(starts).ffill(), "ref"]).paid.sum()
    sums = pd.DataFrame({"count": by_id > 1e-9, "net": by_id}).groupby(["id", "year"]).sum()
    expected = (
        members[members.years > 0].dropna(subset=["id", "year"]).join(sums, on=["id", "year"])
    )
    expected = expected.sort_values(["id", "year"]).fillna({"count": 0, "net": 0})
    rows = rows.sort_values(["member", "period"])
    assert list(rows.member) == list(expected.id)
    assert list(rows.claims_0) == list(expected["count"])
    np.testing.assert_allclose(rows.cost_0, expected.net.clip(lower=0), atol=1e-9)
