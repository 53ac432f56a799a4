"""Gaps, folds, the incumbent, the user's metric, segments and checks, on simulated members."""

import json
import re
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from mlpricing.config.loading import load_experiment
from mlpricing.data.small_cells import SmallCells
from mlpricing.errors import InputError, PricingWarning
from mlpricing.evaluation.gaps import Gap, PairedLosses, fold_gap, pooled_gap
from mlpricing.evaluation.pricing import held_out_rows
from mlpricing.evaluation.production.segments import Segment, SegmentSums
from mlpricing.evaluation.workers.executor import LocalExecutor
from mlpricing.report.answer import answer_section
from mlpricing.tasks import pricing
from mlpricing.tasks.base import Workspace
from mlpricing.tasks.pricing.chapters import EXHIBITS

# Each prices a level at its mean, so the tests can refit it with pandas.
MODELS = [
    {"estimator": "glm", "label": name, "factors": [name], "tune": False, "params": {"alpha": 0}}
    for name in ("region", "sex")
]
FACTORS = {"factors": {"region": "categorical", "sex": "categorical"}}


@pytest.fixture(scope="module")
def members(simulated_members):
    rows = simulated_members(members=1200, years=3)
    own_risk = np.random.default_rng(1).gamma(2, 0.5, 1200)
    rows["paid"] = rows["paid"] * own_risk[rows["id"]] + 0.01 * rows["visits"]
    rows["part"] = np.array(["k2", "k10", "k1"])[rows["id"] % 3]
    return rows.assign(employer=rows["id"] // 20, weight=1.0 + rows["id"] % 4)


@pytest.fixture(scope="module")
def fit(members, small_experiment, tmp_path_factory):
    def fit(rows=members, data=None, **keys):
        document = small_experiment(data=FACTORS | (data or {}), **{"models": MODELS} | keys)
        workspace = Workspace(tmp_path_factory.mktemp("proof"), LocalExecutor(1))
        with closing(workspace.portfolios), warnings.catch_warnings():
            warnings.simplefilter("ignore", PricingWarning)
            inputs = pricing.read(load_experiment(document, {}, rows), workspace)
            fitted = pricing.fit(inputs, workspace)
            tables = {name: t for own in EXHIBITS for name, t in own(fitted).tables.items()}
            prepared = inputs.prepared.rows
            draws = ", ".join(inputs.training.folding.cells.folds.sql)
            query = f"SELECT member::INTEGER, is_test, {draws} FROM {prepared.source}"
            sides = prepared.connection.execute(query).df()
            tables["sides"] = sides.set_axis(["id", "is_test", "tuning", "scoring"], axis=1)
        assert not any(workspace.folder.iterdir())
        return fitted, tables

    return fit


def by_hand(rows, factor, weight):
    """Price each training row at its level's mean in the other folds, and a test row in all."""
    train = rows["set"] == "train"
    prices = pd.Series(np.nan, rows.index)
    sums = rows[["paid", "years"]].mul(weight, axis=0)
    for part in [None, *rows["part"].unique()]:
        held = ~train if part is None else train & (rows["part"] == part)
        means = sums[train & ~held].groupby(rows[factor]).sum()
        prices[held] = rows[factor].map(means["paid"] / means["years"])
    return prices


def capped_error(actual, predicted, exposure):
    return np.average(np.minimum(np.abs(actual - predicted), 300), weights=exposure)


def gini(actual, predicted, exposure):
    amounts = pd.DataFrame({"x": exposure, "y": actual * exposure}).groupby(predicted).sum()
    x, y = (np.r_[0, own.cumsum() / own.sum()] for _, own in amounts.items())
    return 1 - 2 * np.trapezoid(y, x)


def rmse(actual, predicted, exposure):
    return metrics.root_mean_squared_error(actual, predicted, sample_weight=exposure)


LOSSES = {
    "premium_deviance": lambda a, p, e: metrics.mean_tweedie_deviance(
        a, p, sample_weight=e, power=1.5
    ),
    "rmse": rmse,
    "relative_rmse": lambda a, p, e: rmse(a, p, e) / np.average(a, weights=e),
    "mae": lambda a, p, e: metrics.mean_absolute_error(a, p, sample_weight=e),
    "r2": lambda a, p, e: -metrics.r2_score(a, p, sample_weight=e),
    "gini": lambda a, p, e: -gini(a, p, e),
    "capped_error": capped_error,
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_gap_and_its_error_are_those_of_resampled_members(name, fit, members):
    metric = {"function": capped_error} if name == "capped_error" else name
    keys = {"metric": metric, "cv": {"column": "part"}, "incumbent": "sex"}
    fitted, tables = fit(data={"weight": "weight"}, **keys)
    train = (members["set"] == "train").to_numpy()
    prices = [by_hand(members, own, members["weight"]).to_numpy() for own in ("sex", "region")]
    actual = (members["paid"] / members["years"]).to_numpy()
    exposure = (members["years"] * members["weight"]).to_numpy()
    folds = [train & (members["part"] == part).to_numpy() for part in ("k1", "k2", "k10")]

    def losses(price, times):
        kept = [fold & (times > 0) for fold in folds]
        return [LOSSES[name](actual[at], price[at], (exposure * times)[at]) for at in kept]

    def gain(times):
        return np.mean(np.subtract(*(losses(price, times) for price in prices)))

    chance = np.random.default_rng(0)
    resampled = [gain(chance.poisson(1, 1200)[members["id"]]) for _ in range(150)]
    found = fitted.result("region").metrics
    assert found["gain"] == pytest.approx(gain(np.ones(len(members))), rel=1e-4)
    width = found["gain_upper"] - found["gain_lower"]
    assert width == pytest.approx(2 * 1.96 * np.std(resampled), rel=0.2)
    listed = tables["folds.csv"].query("model == 'sex'")[name]
    np.testing.assert_allclose(listed.abs(), np.abs(losses(prices[0], np.ones(len(train)))), 1e-4)
    tested = LOSSES[name](actual[~train], prices[1][~train], exposure[~train])
    assert abs(found[f"test_{name}"]) == pytest.approx(abs(tested), rel=1e-4)


def test_copies_of_a_members_row_add_no_certainty(fit, members, monkeypatch):
    once = members[members["year"] == 2020]
    copies = pd.concat([once.assign(year=year) for year in range(2020, 2024)])
    keys = {"cv": {"column": "part"}, "metric": "severity_deviance"}
    alone = fit(once, **keys)[0].result("region").metrics
    # Members then straddle batches.
    monkeypatch.setattr(held_out_rows, "_BATCH_ROWS", 101)
    copied = fit(copies, **keys)[0].result("region").metrics
    assert alone["gain_lower"] < alone["gain"] < alone["gain_upper"]
    for name in ("gain", "gain_lower", "gain_upper"):
        assert copied[name] == pytest.approx(alone[name], rel=1e-4)


def test_many_rows_need_no_order_for_the_same_interval(fit, members, monkeypatch):
    in_order = fit()[0].result("region").metrics
    monkeypatch.setattr("mlpricing.evaluation.pricing.member_losses._MOST_ROWS_SORTED", 0)
    monkeypatch.setattr(held_out_rows, "_BATCH_ROWS", 101)
    found = [fit(rows)[0].result("region").metrics for rows in (members, members[::-1])]
    assert found[0]["gain_lower"] == found[1]["gain_lower"]
    widths = [own["gain_upper"] - own["gain_lower"] for own in (in_order, found[0])]
    assert widths[1] == pytest.approx(widths[0], rel=0.02)


def test_repeats_add_folds_but_no_members(fit):
    models = [*MODELS, "blend"]
    once, first = fit(models=models)
    thrice, tables = fit(models=models, cv={"folds": 3, "repeats": 3})
    folds = tables["folds.csv"].query("model == 'region'").set_index(["repeat", "fold"])
    before = first["folds.csv"].query("model == 'region'")
    assert folds["rmse"][0].tolist() == before["rmse"].tolist() and folds["rmse"].nunique() == 9
    found = thrice.result("region").metrics
    assert found["cv_premium_deviance"] == pytest.approx(folds["premium_deviance"].mean())
    errors = [own.result("flat").metrics["gap_std_error"] for own in (once, thrice)]
    assert errors[1] == pytest.approx(errors[0], rel=0.2)
    pd.testing.assert_frame_equal(once.result("blend").matrix, thrice.result("blend").matrix)


def test_a_group_and_a_member_who_moves_each_stay_whole(fit, members):
    rows = members.copy()
    rows.loc[(rows["id"] == 3) & (rows["year"] == 2022), "employer"] = 40
    rows["employer"] = rows["employer"].where(rows["id"] < 1150)
    fitted, tables = fit(rows, cv={"folds": 4, "group": "employer"}, split={"fraction": 0.3})
    sides = tables["sides"].drop_duplicates().merge(rows[["id", "employer"]])
    for whole in ("id", "employer"):
        assert (sides.groupby(whole)[["is_test", "tuning", "scoring"]].nunique() == 1).all(
            axis=None
        )
    assert sides[sides["employer"].isna()]["scoring"].nunique() == 4
    sizes = sides[~sides["is_test"]]["scoring"].value_counts()
    assert len(sizes) == 4 and sizes.max() < 1.3 * sizes.min() and sides["is_test"].any()
    assert fitted.results[0].losses.sizes.max() >= 20


def test_members_who_link_all_groups_are_kept_whole_with_a_warning(members, small_experiment):
    rows = members.assign(employer=(members["id"] // 20 + members["year"] // 2022) % 60)
    document = small_experiment(cv={"folds": 3, "group": "employer"}, split={}, models=[])
    workspace = Workspace(None, LocalExecutor(1))
    with closing(workspace.portfolios), pytest.warns(PricingWarning, match="1,200 moves"):
        assert pricing.read(load_experiment(document, {}, rows), workspace).training.folding.count


def test_the_users_metric_tunes_in_its_own_direction(fit):
    def closeness(actual, predicted, exposure):
        return -capped_error(actual, predicted, exposure)

    metric = {"function": closeness, "better": "higher"}
    fitted, _ = fit(metric=metric, models=["glm"], tuning={"trials": 3})
    figures = [result.metrics["cv_closeness"] for result in fitted.results]
    assert figures == sorted(figures, reverse=True)
    for trial in fitted.result("glm").swept.trials["total"]:
        assert trial.value == -trial.metrics["closeness"] > 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"metric": {"function": lambda a, p, e: np.log(a).mean() * 0}}, "returned NaN"),
        ({"metric": {"function": lambda a, p: 1}}, "failed with TypeError"),
        ({"metric": {"function": lambda a, p, e: a - p}}, "one number"),
        ({"metric": {"function": "nowhere:error"}}, "cannot load 'nowhere:error'"),
        ({"metric": "my:error"}, "function: my:error"),
        ({"incumbent": "regoin"}, "no model has the label 'regoin'.*'region'"),
        ({"cv": {"column": "prt"}}, "prt"),
        ({"cv": {"group": "employr"}}, "employr"),
        ({"data": {"segments": ["insurer"]}}, "insurer"),
        ({"cv": {"column": "year"}}, "960 members have rows in several folds"),
        ({"cv": {"column": "employer"}}, "60 values.*cv.group"),
        ({"cv": {"group": "sex"}}, "2 groups, too few for 5 folds"),
        ({"cv": {"column": "part", "repeats": 2}}, "`column` fixes them"),
    ],
)
def test_a_wrong_choice_is_refused_before_any_search(keys, message, fit, monkeypatch):
    monkeypatch.setattr("mlpricing.tasks.pricing.fitting.sweep", None)
    with pytest.raises(InputError, match=message):
        fit(**keys)


def test_segments_hold_every_row_at_a_price_fitted_without_it(fit, members):
    insurer = np.where(members["id"] < 3, "it's small", np.where(members["id"] % 2, "A", "B"))
    rows = members.assign(insurer=pd.Series(insurer).where(members["id"] < 1100))
    keys = {"cv": {"column": "part"}, "incumbent": "sex"}
    fitted, tables = fit(rows, {"segments": ["insurer", "age", "id"], "weight": "weight"}, **keys)
    table = tables["segments.csv"].query("model == 'region'").set_index(["column", "level"])
    expected = {
        label: by_hand(rows, label, rows["weight"]) * rows["years"] * rows["weight"]
        for label in ("region", "sex")
    }
    sums = pd.DataFrame({"actual": rows["paid"] * rows["weight"], "expected": expected["region"]})
    sums["gain"] = expected["region"] - expected["sex"]
    sums = sums.groupby(rows["insurer"].fillna("(missing)")).sum()
    sums.loc["it's small", "actual"] = np.nan
    found = table.loc["insurer"].loc[sums.index]
    np.testing.assert_allclose(found[list(sums)], sums, rtol=2e-3)
    assert found.loc["it's small", ["ratio", "lower", "upper", "surplus"]].isna().all()
    assert (found["lower"] < found["ratio"]).sum() == (found["ratio"] < found["upper"]).sum() == 3
    ages = table.loc["age"]
    assert 5 <= len(ages) <= 10 and ages["expected"].sum() == pytest.approx(found["expected"].sum())
    assert ages.index[0].startswith("[18, ")
    plain, _ = fit(rows, {"weight": "weight"}, **keys)
    assert plain.result("region").metrics == fitted.result("region").metrics


def test_a_segment_that_is_priced_wrongly_is_a_doubt(fit, simulated_members):
    rows = simulated_members(members=6000, years=2)
    fitted, _ = fit(rows.assign(coin=rows["id"] % 2), {"segments": ["age", "coin"]})
    [doubt] = fitted.doubts
    assert re.search(r"where age is \d+ (to under \d+|and over)", doubt) and "coin" not in doubt


@pytest.mark.parametrize(("members", "in_a_unit"), [(12, 12), (200, 1), (200, 100)])
def test_a_segments_interval_holds_the_truth(members, in_a_unit):
    chance = np.random.default_rng(0)
    member = np.repeat(np.arange(1500 * members), 2)
    cost = chance.gamma(2, 0.5, member.max() + 1)[member] * chance.gamma(0.7, 1 / 0.7, len(member))
    ones = np.ones(len(member))
    sums = SegmentSums(Segment("level", list(map(str, range(1500))), ""), ["right"])
    sums.add(member, member // members, ones, cost, {"right": ones}, member // in_a_unit)
    table = sums.table(SmallCells())
    assert 0.93 < ((table["lower"] < 1) & (table["upper"] > 1)).mean() < 0.995


def answer(fitted):
    leads = answer_section(fitted.results, "flat", fitted.checks).blocks
    return {lead.title: lead.text for lead in leads}


def test_a_miss_on_the_test_rows_is_a_doubt_and_sound_data_has_none(fit, simulated_members):
    rows = simulated_members(members=6000, years=2)
    keys = {"split": {"from_period": 2021}, "models": MODELS[:1]}
    sound, _ = fit(rows, **keys)
    assert not sound.doubts
    assert "On the test rows, none of 3 levels" in answer(sound)["What was checked"]
    dearer = (rows["region"] == "east") & (rows["year"] == 2021)
    fitted, _ = fit(rows.assign(paid=rows["paid"] * (1 + dearer)), **keys)
    [share] = re.findall(r"(\d+)% where region is east", answer(fitted)["What went wrong"])
    assert int(share) == pytest.approx(200, rel=0.15)
    assert any("where region is east" in doubt for doubt in fitted.doubts)


@pytest.mark.parametrize("rise", [1.0, 1.4])
def test_the_test_rows_are_set_against_the_projected_prices(rise, fit, simulated_members):
    rows = simulated_members(members=6000, years=2)
    rows["paid"] *= np.where(rows["year"] == 2021, rise, 1)
    premium = {"target_period": 2021, "severity_factors": {"inflation": 0.4}, "margin": 0.1}
    premium |= {"expenses": 0.2, "cost_sharing": 0.9}
    fitted, _ = fit(rows, split={"from_period": 2021}, models=MODELS[:1], premium=premium)
    balance = fitted.results[0].metrics["test_projected_balance"]
    assert balance == pytest.approx(1.4 / rise, rel=0.07)
    assert any("too high" in doubt for doubt in fitted.doubts) == (rise == 1)
    [mean] = re.findall(r"mean commercial premium ([\d.]+)", answer(fitted)["What it charges"])
    base = rows[rows["year"] == 2020]
    quoted = fitted.results[0].model.predict(base)["commercial_premium"]
    assert float(mean) == pytest.approx(np.average(quoted, weights=base["years"]), abs=0.006)
    assert "the margin" in answer(fitted)["What was not checked"]


def test_stored_losses_hold_no_member_and_give_nearly_the_same_interval():
    chance = np.random.default_rng(0)
    sizes = np.r_[1, 40, np.ones(30_001, int)]
    own, other = (PairedLosses(mean, chance.normal(0, 1, len(sizes)), sizes) for mean in (9, 2))
    stored = [PairedLosses.from_json(json.loads(json.dumps(x.as_json()))) for x in (own, other)]
    assert stored[0].sizes.min() >= 5 and len(stored[0].sizes) <= 2000
    assert stored[0].sizes.sum() == sizes.sum() and stored[0].pairs_with(other)
    assert stored[0].gap_to(stored[1]).std_error == pytest.approx((2 * len(sizes)) ** 0.5, rel=0.06)
    assert own.gap_to(stored[1]).std_error == pytest.approx(stored[0].gap_to(stored[1]).std_error)


def test_gaps_of_folds_and_of_seeds():
    losses = np.array([13.1, 12.9, 13.6])
    assert not fold_gap(np.nextafter(losses, 20), losses).gap
    # Student's t with two degrees of freedom is 4.303 at 97.5%.
    found = fold_gap(np.add(losses, [0.1, 0.3, 0.2]), losses)
    assert found.upper == pytest.approx(0.2 + 4.303 * 0.1 / 3**0.5, rel=1e-3)
    assert not found.is_clear
    pooled = pooled_gap([Gap(1.0, 0.3, 500), Gap(1.8, 0.3, 500)])
    assert (pooled.gap, pooled.std_error) == pytest.approx((1.4, 0.5))
