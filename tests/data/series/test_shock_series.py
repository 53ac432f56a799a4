import numpy as np
import pandas as pd
import pytest

from mlpricing.config.loading import load_experiment
from mlpricing.config.pricing import ShockCorrection
from mlpricing.data.series.shock_series import load_usage
from mlpricing.errors import InputError, PricingWarning

WEEKS = pd.date_range("2020-01-05", periods=12, freq="7D")
TABLE = pd.DataFrame({"plan": np.repeat(["a", "b"], 12), "week": np.tile(WEEKS, 2), "n": 10.0})
SERIES = {"path": TABLE, "series": "plan", "time": "week", "value": "n"}


def load(data, **keys):
    document = {"name": "t", "task": "shock", "data": data, "baseline": {"until": "2020-02-02"}}
    return load_usage(
        load_experiment(document | {"windows": {"w": ["2020-02-03", "2020-02-16"]}} | keys)
    )


def test_the_baseline_and_the_windows_include_their_ends():
    usage = load(SERIES, windows={2020: ["2020-02-09", "2020-03-22"]})
    assert usage.baseline == 5
    assert usage.windows["2020"].tolist() == list(range(5, 12))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"windows": {"w": ["2020-02-02", "2020-03-01"]}}, "windows.w.*overlaps the baseline"),
        ({"windows": {"w": ["2020-03-01", "2020-02-20"]}}, "windows.w.*before it starts"),
        ({"windows": {"w": ["2021-01-01", "2021-02-01"]}}, "windows.w.*outside the data"),
        ({"windows": {"w": ["2020-03-01", "2020-03-29"]}}, "outside the data.*2020-03-22"),
        ({"windows": {"w": ["2020-03-02", "2020-03-04"]}}, "no weekly value is dated"),
        ({"windows": {"w": [2020, 2021]}}, "'2020' is not a date"),
        ({"windows": {"w": "2020-03-01"}}, "the first and the last day"),
        ({"baseline": {"until": "2019-01-01"}}, "leaves no baseline"),
        ({"holidays": {"x": "25-12"}}, "holidays.x.*25-12"),
        ({"controls": "aa"}, "no series 'aa'. Did you mean 'a'"),
        ({"controls": ["a", "b"]}, "none is left"),
    ],
)
def test_bad_keys_are_explained(keys, message):
    with pytest.raises(InputError, match=message):
        load(SERIES, **keys)


def test_negative_usage_is_refused():
    with pytest.raises(InputError, match="'b' is negative at 2020-01-12"):
        load(SERIES | {"path": TABLE.assign(n=np.where(TABLE.index == 13, -1, 10))})


def test_a_control_leaves_the_total():
    usage = load(SERIES, controls="b")
    assert usage.names == ("a", "total")
    assert (usage.observed(1) == 10).all()
    assert list(usage.panel.covariates) == ["control b"]


def test_a_month_cut_by_the_baseline_is_not_in_it():
    months = pd.DataFrame({"month": ["2020-01", "2020-02", "2020-03", "2020-04"], "n": 5})
    data, windows = (
        {"path": months, "time": "month", "value": "n"},
        {"w": ["2020-04-01", "2020-04-30"]},
    )
    lengths = [
        load(data, baseline={"until": day}, windows=windows).baseline
        for day in ("2020-03-01", "2020-03-08", "2020-03-31")
    ]
    assert lengths == [3, 2, 3]


def test_daily_values_are_summed_over_whole_weeks():
    days = pd.DataFrame({"day": pd.date_range("2020-01-01", "2020-02-20"), "n": range(51)})
    panel = load({"path": days, "time": "day", "value": "n"}).panel
    assert (panel.times[0], panel.times[-1]) == ("2020-01-12", "2020-02-16")
    assert panel.values[0, 0] == sum(range(5, 12))


def test_monthly_contracts_are_interpolated_between_the_middles_of_months():
    monthly = pd.DataFrame({"month": ["2020-01", "2020-02", "2020-03"], "c": [100, 130, 130]})
    table = {"path": monthly, "time": "month", "value": "c"}
    contracts = load(SERIES | {"contracts": table}).panel.covariates["contracts"]
    # The middles are 16 January and 15 February, 30 days apart.
    assert contracts[1, :7].tolist() == [100, 100, 103, 110, 117, 124, 130]
    with pytest.raises(InputError, match="cover the whole series"):
        load(SERIES | {"contracts": table | {"path": monthly.head(2)}})
    with pytest.raises(InputError, match="two counts"):
        load(SERIES | {"contracts": table | {"path": pd.concat([monthly, monthly])}})
    with pytest.raises(InputError, match="no count for series 'b'"):
        load(SERIES | {"contracts": table | {"path": monthly.assign(p="a"), "series": "p"}})


def test_gaps_in_a_column_of_contracts_are_interpolated():
    table = TABLE.assign(c=np.tile([100, *[np.nan] * 10, 210], 2))
    contracts = load(SERIES | {"path": table, "contracts": "c"}).panel.covariates["contracts"]
    np.testing.assert_allclose(contracts[0], 100 + 10 * np.arange(12))


@pytest.fixture
def claims():
    random = np.random.default_rng(0)
    days = pd.Timestamp("2019-12-04") + pd.to_timedelta(random.integers(0, 100, 3000), unit="D")
    return pd.DataFrame({"who": random.integers(0, 40, 3000), "day": days, "paid": 10.0})


def by_week(claims, by):
    weeks = claims["day"].dt.to_period("W-SUN").dt.end_time.dt.normalize()
    return pd.crosstab(claims[by], weeks).iloc[:, 1:-1]


def test_claims_are_counted_by_whole_week_and_by_the_members_level_in_each_period(claims):
    members = pd.DataFrame({"id": np.tile(range(40), 2), "year": np.repeat([2019, 2020], 40)})
    members["region"] = np.where(
        members["id"] + 10 * (members["year"] - 2019) < 20, "north", "south"
    )
    data = {
        "claims_file": {"path": claims, "date": "day", "member": "who"},
        "members": {"path": members, "member": "id", "period": "year"},
        "series": "region",
    }
    panel = load(data).panel
    joined = claims.assign(year=claims["day"].dt.year, id=claims["who"]).merge(members)
    expected = by_week(joined, "region")
    np.testing.assert_array_equal(panel.values, expected)
    assert panel.times == [str(day.date()) for day in expected.columns]
    assert panel.levels == {"region": ("north", "south")}

    with pytest.raises(InputError, match="member 10 has two levels of region"):
        load(data | {"members": {"path": members, "member": "id"}})
    with pytest.warns(PricingWarning, match="belong to no member"):
        load(data | {"members": data["members"] | {"path": members[members["id"] > 0]}})
    with pytest.raises(InputError, match="could pass for a shock"):
        load(data | {"members": data["members"] | {"path": members[members["id"] > 9]}})


def test_lines_join_into_claims_and_refunds_cancel_them(claims):
    claims["ref"] = range(len(claims))
    second = claims[100:200].assign(day=claims["day"].max())
    lines = pd.concat([claims, claims[:100].assign(paid=-10.0), second])
    data = {"claims_file": {"path": lines, "date": "day", "cost": "paid", "id": "ref"}}
    np.testing.assert_array_equal(load(data).panel.values, by_week(claims[100:], "paid"))


def test_a_week_without_claims_is_a_zero_and_a_stray_date_an_error(claims):
    claims["kind"] = np.where(
        claims.index == claims["day"].eq("2020-02-05").idxmax(), "rare", "usual"
    )
    data = {"claims_file": {"path": claims, "date": "day"}, "series": "kind"}
    np.testing.assert_array_equal(load(data).panel.values, by_week(claims, "kind"))
    claims.loc[5, "day"] = pd.Timestamp("2002-01-01")
    with pytest.raises(InputError, match="no claim between 2002-01-01 and 2019-12-04"):
        load(data)


def test_days_that_are_often_missing_are_named():
    days = pd.date_range("2019-11-04", "2020-02-23")
    days = days[(days.day_of_week != 5) | (days.isocalendar().week % 2 == 0)]
    with pytest.warns(PricingWarning, match="50% of the weeks.*mostly Saturday"):
        load({"path": pd.DataFrame({"day": days, "n": 5}), "time": "day", "value": "n"})


@pytest.mark.parametrize(("keys", "mean"), [({}, 50), ({"id": "claim"}, 90)])
def test_the_mean_claim_after_the_baseline_is_the_unit_cost(keys, mean):
    days = pd.date_range("2020-01-01", "2020-02-29").repeat(3)
    amounts = np.tile([60, 40, -10], 60) * np.where(days > "2020-01-26", 1, 0.5)
    lines = pd.DataFrame({"day": days, "claim": np.arange(180) // 3, "paid": amounts})
    source = {"claims_file": {"path": lines, "date": "day", "cost": "paid", **keys}}
    usage = load(source, baseline={"until": "2020-01-26"})
    assert usage.unit_costs.tolist() == pytest.approx([mean])


def test_given_effects_by_several_factors_are_named_as_series_are():
    given = ShockCorrection(effects={2020: {"north": {60: -0.1}, "south / 60": 0.2}}, by=["r", "a"])
    assert given.effects == {"2020": {"north / 60": -0.1, "south / 60": 0.2}}
