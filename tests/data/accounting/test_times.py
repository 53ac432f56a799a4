"""Cover and claims that span different times. All tables are simulated."""

import re

import numpy as np
import pandas as pd
import pytest

from mlpricing.data.gaps import gap_at_end, gap_at_start, gaps_inside

DATES = {"start": "from", "end": "to", "inclusive": True}
DATED = {"date": "day"}
MEMBERS = pd.DataFrame({"id": range(300), "x": "a", "from": "2022-01-01", "to": "2023-12-31"})
YEARLY = pd.concat([MEMBERS.assign(y=2022), MEMBERS.assign(y=2023)])
MONTHLY = MEMBERS.merge(
    pd.DataFrame({"m": pd.date_range("2022-01", periods=24, freq="MS")}), how="cross"
)
SHAPES = {
    "dates": (MEMBERS, {"exposure": DATES}),
    "years": (YEARLY, {"period": "y"}),
    "snapshots": (MONTHLY, {"exposure": {"month": "m"}}),
    "a number": (MEMBERS, {"exposure": 2}),
}


def claims(first="2022-01-01", last="2023-12-31", a_day=3, seed=0):
    random = np.random.default_rng(seed)
    days = pd.date_range(first, last)
    days = days.repeat(random.poisson(a_day, len(days)))
    paid = random.gamma(2, 50, len(days)).round(2)
    return pd.DataFrame({"id": random.integers(0, 300, len(days)), "day": days, "paid": paid})


def per_cent(text):
    return float(re.search(r"([\d.]+)% too", text)[1])


@pytest.mark.parametrize("shape", SHAPES)
def test_claims_that_end_early_start_late_or_do_neither(load, shape):
    members, keys = SHAPES[shape]
    assert load(members, claims(), lines=DATED, **keys).summary["problems"] == []
    for lines, days in ((claims(last="2023-11-10"), 51), (claims("2022-03-01"), 59)):
        loaded = load(members, lines, lines=DATED, **keys)
        assert per_cent(loaded.warned["cover_without_claims"]) == pytest.approx(days / 7.3, abs=0.5)


def test_the_key_that_the_warning_names_mends_it(load):
    stray = pd.DataFrame({"id": [1], "day": [pd.Timestamp("2023-12-30")], "paid": 5})
    lines = pd.concat([claims(last="2023-10-05", a_day=9), stray])
    advice = load(MEMBERS, lines, lines=DATED, exposure=DATES).warned["cover_without_claims"]
    assert "`exposure.until: 2023-10-05`" in advice
    assert load(MEMBERS, lines, lines=DATED, exposure=DATES | {"until": "2023-10-05"}).warned == {}


def test_a_last_year_whose_exposure_ends_with_its_claims_is_sound(load):
    members = YEARLY.assign(e=np.where(YEARLY.y == 2023, 0.5, 1))
    loaded = load(members, claims(last="2023-06-30"), lines=DATED, period="y", exposure="e")
    assert loaded.warned == {}


def test_a_missing_month_and_a_table_that_ends_sooner(load):
    lines = claims()
    holed = load(
        MEMBERS, lines[lines.day.dt.to_period("M") != "2023-03"], lines=DATED, exposure=DATES
    )
    assert per_cent(holed.warned["cover_without_claims"]) == pytest.approx(31 / 7.3, abs=0.3)
    drugs = claims(last="2023-06-30", seed=1)
    sooner = load(MEMBERS, lines, drugs, lines=DATED, exposure=DATES)
    assert per_cent(sooner.warned["cover_without_claims"]) == pytest.approx(12.6, abs=1)
    successor = claims("2023-07-01", seed=2)
    assert load(MEMBERS, lines, drugs, successor, lines=DATED, exposure=DATES).warned == {}


@pytest.mark.parametrize("a_day", [0.05, 1, 300])
@pytest.mark.parametrize("pattern", ["even", "seasons", "weekdays", "monthly"])
def test_sound_claims_have_no_gap(a_day, pattern):
    days = pd.date_range("2022-01-01", "2023-12-31")
    shape = {
        "even": np.ones(len(days)),
        "seasons": 1 + 0.4 * np.cos((days.day_of_year - 180) / 58),
        "weekdays": (days.day_of_week < 5) & ~((days.month == 12) & (days.day > 23)),
        "monthly": 30 * (days.day == 1),
    }[pattern]
    random, exposure = np.random.default_rng(1), np.ones(len(days))
    draws = random.poisson(a_day * np.asarray(shape, float), (100, len(days))).astype(float)
    finders = (gap_at_end, gap_at_start, gaps_inside)
    assert sum(any(find(each, exposure) for find in finders) for each in draws) <= 3


def test_years_of_claims_on_one_of_exposure(load):
    advice = load(MEMBERS, claims(), lines=DATED).warned["claims_beyond_exposure"]
    assert "2.0 times" in advice
    mended = load(MEMBERS, claims(), lines={**DATED, "since": "2023-01-01"})
    assert mended.summary["cost"] == pytest.approx(claims().query("day >= '2023-01-01'").paid.sum())
    assert (mended.warned, mended.summary["share_set_aside"]) == ({}, 0)
    staggered = claims(last="2022-12-31")
    staggered["day"] += pd.to_timedelta(2 * staggered.id, "D")
    assert load(MEMBERS, staggered, lines=DATED).warned == {}


def test_cost_without_dates_on_trimmed_cover(load):
    members = MEMBERS.assign(n=4, paid=730)
    keys = {"claims": "n", "cost": "paid"}
    study = DATES | {"since": "2023-01-01"}
    assert per_cent(load(members, exposure=study, **keys).warned["cost_beyond_cover"]) == 100
    undated = load(MEMBERS, members[["id", "paid"]], exposure=study)
    assert per_cent(undated.warned["cost_beyond_cover"]) == 100
    shared = load(members, exposure=study | {"prorate": True}, **keys)
    assert [shared.summary[key] / 300 for key in ("claims", "cost")] == [2, 365]
    assert (shared.warned, shared.summary["share_set_aside"]) == ({}, 0)
    assert load(members, exposure=study | {"prorate": False}, **keys).warned == {}
    yearly = load(
        YEARLY.assign(n=2, paid=365), exposure=study | {"cut": "year"}, period="y", **keys
    )
    assert yearly.warned == {}


@pytest.mark.parametrize("shape", ["dates", "years", "snapshots"])
def test_repeated_rows_say_how_much_they_lower_prices_and_merge(load, shape):
    members, keys = SHAPES[shape]
    twice = pd.concat([members, members[members.id < 100]])
    (advice,) = load(twice, claims(), lines=DATED, **keys).warned.values()
    assert per_cent(advice) == 25
    merged = load(twice, claims(), lines=DATED, merge_overlaps=True, **keys)
    sound = load(members, claims(), lines=DATED, **keys)
    assert merged.warned == {}
    assert all(merged.summary[key] == sound.summary[key] for key in ("exposure", "claims", "cost"))


def test_merged_cover_is_the_set_of_its_days(load):
    random = np.random.default_rng(3)
    starts = pd.Timestamp("2022-01-01") + pd.to_timedelta(random.integers(0, 400, 900), "D")
    ends = starts + pd.to_timedelta(random.integers(0, 330, 900), "D")
    members = pd.DataFrame({"id": np.arange(900) % 300, "x": "a", "from": starts, "to": ends})
    days = {
        (member, day)
        for member, _, start, end in members.itertuples(index=False)
        for day in range(start.toordinal(), end.toordinal() + 1)
    }
    lines, keys = claims(), {"exposure": DATES | {"cut": "year"}, "period": "y", "lines": DATED}
    covered = [
        (member, day.toordinal()) in days for member, day in zip(lines.id, lines.day, strict=True)
    ]
    merged, plain = load(members, lines, merge_overlaps=True, **keys), load(members, lines, **keys)
    assert merged.summary["exposure"] == pytest.approx(len(days) / 365.25)
    assert merged.summary["cost"] == pytest.approx(lines.paid[covered].sum())
    lower = 100 - 100 * merged.summary["exposure"] / plain.summary["exposure"]
    assert per_cent(plain.warned["overlapping_cover"]) == pytest.approx(lower, abs=0.05)


def test_merging_keeps_a_family_and_the_parts_of_a_year(load):
    loaded = load(
        """id,y,born,e 1,2020,1980-01-01,1 1,2020,2010-01-01,1 2,2020,1980-01-01,0.5
        2,2020,1980-01-01,0.5 3,2020,1980-01-01,0.9 3,2020,1980-01-01,0.6""",
        "id,paid 1,5",
        exposure="e",
        period="y",
        factors={"age": {"born": "born"}},
        merge_overlaps=True,
    )
    assert list(loaded.rows.exposure) == pytest.approx([1, 1, 0.5, 0.5, 0.6, 0.4])


def test_policy_years_are_not_held_to_the_calendar(load):
    lines = claims(a_day=20)
    lines = lines.assign(y=lines.day.dt.year, day=lines.day + pd.to_timedelta(lines.id, "D"))
    assert load(YEARLY, lines, lines=DATED, period="y").warned == {}
