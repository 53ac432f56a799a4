import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import f_oneway

import mlpricing
from mlpricing.config.loading import load_experiment
from mlpricing.data.database import connect
from mlpricing.data.training.loading import load_prepared, read_portfolio
from mlpricing.errors import InputError, PricingWarning
from mlpricing.models.base import Peer
from mlpricing.models.experience.credibility import buhlmann_straub
from mlpricing.models.experience.estimator import Experience
from mlpricing.models.flat import Flat
from mlpricing.models.sample import Sample
from mlpricing.tasks.pricing.reading import training_on

DATA = {"member": "id", "period": "year", "cost": "cost", "factors": {"sex": "categorical"}}


def whole_sample(rows, data=None, **keys):
    models = [{"estimator": "experience", "params": {"group": "firm"}}]
    document = {"name": "groups", "data": DATA | {"path": rows} | (data or {}), "models": models}
    settings = load_experiment(document | {"split": {"fraction": 0}, "cv": {"folds": 2}} | keys)
    with connect(threads=1) as connection, warnings.catch_warnings(action="ignore"):
        portfolio = read_portfolio(connection, settings.data, None, settings.carried_columns)
        prepared = load_prepared(connection, settings, portfolio)
        cells = training_on(prepared.training, prepared, settings, [], None).folding.cells
    return Sample(cells, "total")


def fitted(sample, **params):
    peers = {"flat": Peer(Flat().fit_sample(sample), [])}
    return Experience("firm", "flat", **params).fit_sample(sample, peers)


def groups_of(sample, **params):
    return fitted(sample, **params).tables(sample, [])["groups.csv"].set_index("group")


def test_hachemeister_s_published_figures(shared):
    rows = pd.read_csv(shared / "data/hachemeister.csv")
    variances = buhlmann_straub(rows["state"], rows["average"], rows["claims"])
    assert variances.within == pytest.approx(139_120_026, abs=1)
    assert variances.between == pytest.approx(89_638.73, abs=0.01)
    rows = rows.assign(firm=rows["state"], year=2000 + rows["quarter"], sex="all")
    rows["cost"] = rows["average"] * rows["claims"]
    rows["cover"] = rows["claims"]
    data = {"member": None, "cells": True, "exposure": "cover", "claims": "claims"}
    table = groups_of(whole_sample(rows, data), credibility="buhlmann_straub")
    premiums = table["manual_premium"] * table["modification"]
    np.testing.assert_allclose(
        premiums, [2055.165, 1523.706, 1793.444, 1442.967, 1603.285], atol=1e-3
    )


def test_with_equal_weights_the_formula_is_the_analysis_of_variance():
    costs = np.random.default_rng(0).gamma(4, [[50], [70], [100], [60]], (4, 30))
    rows = pd.DataFrame({"firm": np.repeat([*"abcd"], 30), "cost": costs.ravel(), "sex": "F"})
    sample = whole_sample(rows.assign(id=range(120), year=2020))
    table = groups_of(sample, credibility="buhlmann_straub", pooling=False)
    np.testing.assert_allclose(table["credibility"], 1 - 1 / f_oneway(*costs).statistic)


def test_a_hand_worked_renewal_pools_a_member_s_months_together():
    """Firm a costs 100 a member, but for one of 6,000 in two halves of a year. Firm b costs 200."""
    rows = pd.DataFrame({"id": [*range(40), 0], "firm": [*"a" * 10, *"b" * 30, "a"]})
    rows["cost"] = np.where(rows["id"] == 0, 3000, np.where(rows["firm"] == "a", 100, 200))
    rows = rows.assign(
        cover=np.where(rows["id"] == 0, 0.5, 1), year=2020, sex=np.resize([*"FM"], 41)
    )
    rows.loc[40, "sex"] = "M"
    table = groups_of(whole_sample(rows, {"exposure": "cover"}), pooling=500, credibility=10)
    manual = (6900 + 6000) / 40
    pooled, credibility = np.array([140, 200]), np.array([0.5, 0.75])
    # The charge is the one share of pooled cost with which both firms' prices add up to the total.
    experience = pooled * manual * (5 + 22.5) / (5 * 140 + 22.5 * 200)
    np.testing.assert_allclose(table["manual_premium"], manual)
    np.testing.assert_allclose(table["credibility"], credibility)
    np.testing.assert_allclose(table["experience_premium"], experience)
    np.testing.assert_allclose(table["pooling_charge"], experience - pooled)
    np.testing.assert_allclose(table["modification"], 1 + credibility * (experience / manual - 1))
    assert table["modification"] @ table["exposure"] == pytest.approx(40)


def two_firms(largest):
    """Firm a costs 100 a member, but for one who costs `largest`. Firm b costs 200."""
    rows = pd.DataFrame({"id": range(40), "firm": [*"a" * 10, *"b" * 30], "year": 2020, "sex": "F"})
    return rows.assign(cost=[largest, *[100] * 9, *[200] * 30])


@pytest.mark.parametrize("largest", [1000, 100_000])
@pytest.mark.parametrize(("pooling", "counted"), [(500, 500), (2000, 1000)])
def test_a_costly_member_counts_up_to_the_cap_or_the_pooling_point(largest, pooling, counted):
    sample = whole_sample(two_firms(largest), {"cap": 1000})
    table = groups_of(sample, pooling=pooling, credibility=10)
    np.testing.assert_allclose(table["pooled_cost"], [(counted + 900) / 10, 200])


def test_the_table_s_premiums_hold_the_cost_above_the_cap():
    table = groups_of(whole_sample(two_firms(9000), {"cap": 1000}), pooling=500, credibility=10)
    manual = (9000 + 900 + 6000) / 40
    np.testing.assert_allclose(table["manual_premium"], manual)
    experience = table["pooled_cost"] + table["pooling_charge"]
    np.testing.assert_allclose(table["experience_premium"], experience)
    moved = 1 + table["credibility"] * (experience / manual - 1)
    np.testing.assert_allclose(table["modification"], moved)


@pytest.mark.parametrize("periods", [["2020", "2021", "2022"], ["2020-01", "2020-02", "2020-03"]])
def test_without_ids_a_small_group_s_periods_do_not_count_as_members(periods):
    members = pd.DataFrame({"firm": [*"aa", *"b" * 40], "sex": "F", "cost": range(100, 142)})
    rows = pd.concat([members.assign(year=period) for period in periods], ignore_index=True)
    exposure = 1 / 12 if "-" in periods[0] else 1.0
    table = groups_of(whole_sample(rows, {"member": None, "exposure": exposure}), credibility=10)
    assert list(table.index) == ["b"]


def employers(seed, spread=0.3, firms=120, years=2):
    random = np.random.default_rng(seed)
    firm = np.repeat(np.arange(firms), np.exp(random.uniform(0, np.log(300), firms)).astype(int))
    effect = np.exp(random.normal(-(spread**2) / 2, spread, firms))
    members = pd.DataFrame({"id": range(len(firm)), "firm": firm, "effect": effect[firm]})
    members["sex"] = random.choice([*"FM"], len(firm))
    members["frailty"] = random.gamma(3, 1 / 3, len(firm))
    rows = pd.concat([members.assign(year=2020 + year) for year in range(years)], ignore_index=True)
    claims = random.poisson(2 * rows["effect"] * rows["frailty"])
    return rows.assign(cost=claims * 100 * random.pareto(2.2, len(rows)))


def test_no_row_is_priced_from_its_own_member_s_cost():
    rows = employers(0)
    largest = rows["firm"] == rows["firm"].mode()[0]
    dearer = rows.assign(cost=rows["cost"].mask(rows["id"] == rows["id"][largest].iloc[0], 1e5))
    prices = []
    for sample in (whole_sample(rows), whole_sample(dearer)):
        folds = [sample.split(1, fold) for fold in range(2)]
        prices.append(
            [(held["cost"].sum(), fitted(train).price(held.codes).premium) for train, held in folds]
        )
    for (cost, before), (other_cost, after) in zip(*prices, strict=True):
        holds_the_member = cost != other_cost
        assert np.array_equal(before, after) == holds_the_member


def test_groups_that_do_not_differ_keep_near_the_manual_rate():
    table = groups_of(whole_sample(employers(1, spread=0.0)))
    # A variance of 0.002 in the price would cost about 0.1% of this deviance.
    assert np.average((table["modification"] - 1) ** 2, weights=table["exposure"]) < 0.002


def test_modifications_follow_the_true_effects_in_any_money_and_order():
    rows = employers(2)
    table = groups_of(whole_sample(rows))
    effect = rows.groupby(rows["firm"].astype(str))["effect"].first()[table.index]
    effect /= np.average(effect, weights=table["exposure"])

    def error(found):
        return np.average(np.log(found / effect) ** 2, weights=table["exposure"])

    assert error(table["modification"]) < 0.25 * error(1.0)
    other = rows.sample(frac=1, random_state=0).assign(cost=lambda own: own["cost"] * 7)
    np.testing.assert_allclose(
        groups_of(whole_sample(other))["modification"], table["modification"]
    )
    sizes = rows.groupby(rows["firm"].astype(str))["id"].nunique()
    assert table["members"].to_dict() == sizes[sizes >= 5].to_dict() != sizes.to_dict()


def test_the_user_is_told_when_most_groups_are_too_small_to_rate():
    sample = whole_sample(employers(3, firms=20).assign(firm=lambda rows: rows["id"] // 3))
    with pytest.warns(PricingWarning, match="100% of the exposure .* Lower min_members"):
        assert groups_of(sample).empty


@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({}, "params.group must name"),
        ({"group": "frim"}, "Did you mean 'firm'"),
        ({"group": "sex"}, "is a factor"),
        ({"group": "cost"}, "is an outcome"),
        ({"group": "id"}, "is the member's id"),
        ({"group": "firm", "teacher": "gml"}, "no other model is labelled 'gml'"),
        ({"group": "firm", "pooling": -1}, "params.pooling"),
        ({"group": "firm", "credibility": "full"}, "params.credibility"),
    ],
)
def test_bad_parameters_are_refused(params, cause, tmp_path):
    models = [{"estimator": "experience", "params": params}]
    document = {"name": "bad", "data": DATA | {"path": employers(0, firms=20)}, "models": models}
    with pytest.raises(InputError, match=cause):
        mlpricing.run(document, tmp_path / "out", workers=1)


@pytest.fixture(scope="module")
def example(root, tmp_path_factory):
    """The guide's example, with the census of its last year."""
    folder = tmp_path_factory.mktemp("renewal")
    data = folder / "data" / "employers"
    mlpricing.simulate(data, members=20_000, years=3, employers=True, claims_file=False)
    file = shutil.copy(root / "experiments" / "group_renewal.yaml", folder)
    result = mlpricing.run(file, folder / "out", workers=1)
    census = pd.read_parquet(data / "members.parquet").query("year == 2022")
    return result, census


def test_the_example_beats_its_teacher_and_leaves_it_as_it_was(example):
    result, _ = example
    assert list(result.leaderboard["model"]) == ["renewal", "glm", "flat"]
    assert "Credibility is the share" in (result.folder / "report.html").read_text("utf-8")
    teacher = result.folder / "models" / "glm"
    assert json.loads((teacher / "model.json").read_text())["format"] == 2
    assert "employer" not in mlpricing.load_model(teacher).inputs


def test_a_quote_is_the_teacher_s_times_the_table_s_modification(example):
    result, census = example
    models = result.folder / "models"
    table = pd.read_csv(models / "renewal" / "groups.csv").set_index("group")
    census = census.assign(employer=census["employer"].mask(census.index % 100 == 0, -1))
    wanted = census["employer"].map(table["modification"]).fillna(1.0)
    with pytest.warns(PricingWarning, match=r"employer: \d+ rows .* at the manual rate"):
        quoted = mlpricing.quote(models / "renewal", census, explain=True)
    manual = mlpricing.quote(models / "glm", census)["commercial_premium"]
    np.testing.assert_allclose(quoted["factor_employer"], wanted, rtol=1e-9)
    pure = mlpricing.quote(models / "glm", census)["pure_premium"]
    np.testing.assert_allclose(quoted["pure_premium"], pure * wanted, rtol=1e-9)
    assert quoted["commercial_premium"].sum() == pytest.approx(manual.sum(), rel=0.01)


def test_monitor_expects_what_is_quoted(example, tmp_path):
    result, census = example
    folder = result.folder / "models" / "renewal"
    rated = pd.read_csv(folder / "groups.csv").nlargest(20, "modification")["group"]
    rows = census[census["employer"].isin(rated)]
    rows.to_csv(tmp_path / "new.csv", index=False)
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        mlpricing.monitor(folder, tmp_path / "new.csv", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out" / "actual_expected.csv")
    expected = table.query("factor == '(all)' and measure == 'cost'")["expected"].item()
    assert expected == pytest.approx(
        mlpricing.quote(folder, rows)["pure_premium"] @ rows["exposure"]
    )


def test_teachers_limits_groups_and_benefits_work_together(tmp_path):
    rows = employers(4, firms=40)
    random = np.random.default_rng(0)
    rows["age"] = 20 + rows["id"] % 50
    rows["drugs"] = random.gamma(2, (rows["age"] / 10) ** 2 * rows["effect"])
    data = {"path": rows, "member": "id", "period": "year", "cap": 5000}
    data["benefits"] = {"care": {"cost": "cost"}, "drugs": {"cost": "drugs"}}
    data["factors"] = {"sex": "categorical", "age": {"bands": [0, 10, 20, 30, 40, 50, 60]}}
    data["derive"] = {"team": "firm // 2"}
    limits = {"teacher": "blend", "max_ratio": {"age": 1.2}, "fixed": {"sex": {"F": 1, "M": 1.1}}}
    models = [
        {"estimator": "experience", "params": {"teacher": "filed", "group": "team"}},
        {"estimator": "tariff", "label": "filed", "params": limits},
        {"estimator": "tariff", "factors": ["age"], "params": {"teacher": "experience"}},
        {"estimator": "glm", "tune": False},
        "blend",
    ]
    document = {"name": "all", "data": data, "models": models, "report": False}
    document["cv"] = {"folds": 2, "repeats": 2}
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        result = mlpricing.run(document | {"split": {"fraction": 0}}, tmp_path, workers=1)
        prices = {
            label: mlpricing.quote(result.model(label), rows)["pure_premium"]
            for label in result.leaderboard["model"]
        }
    np.testing.assert_allclose([own.sum() for own in prices.values()], prices["blend"].sum())
    filed = prices["filed"].groupby([rows["age"], rows["sex"]]).first().unstack()
    np.testing.assert_allclose((filed["M"] / filed["F"]).dropna(), 1.1)
    assert filed["F"].max() / filed["F"].min() <= 1.2
    # Each benefit has a table of its own, and only that of drugs reaches the limit.
    drugs = result.model("filed").predict(rows[rows["sex"] == "F"])["drugs_pure_premium"]
    assert drugs.max() / drugs.min() == pytest.approx(1.2)
    assert list(result.model("tariff").inputs) == ["age"]
    assert set(result.model("experience").inputs) == {"age", "sex", "firm"}
    assert result.leaderboard["model"][0] == "experience"
    held_out = result.predictions("experience")["pure_premium"]
    assert np.corrcoef(held_out, prices["experience"])[0, 1] > 0.8


def test_a_plan_s_premiums_keep_the_limits_of_the_teacher(tmp_path):
    rows = employers(5, firms=30)
    rows["cost"] *= np.where(rows["sex"] == "F", 3, 1)
    limits = {"teacher": "glm", "max_ratio": {"sex": 1.5}}
    models = [
        {"estimator": "glm", "tune": False},
        {"estimator": "tariff", "params": limits},
        {"estimator": "experience", "params": {"teacher": "tariff", "group": "firm"}},
    ]
    document = {"name": "plans", "data": DATA, "models": models, "cv": {"folds": 2}}
    document |= {"premium": {"plans": {"high": {"deductible": 300}}}, "report": False}
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        result = mlpricing.run(document, tmp_path / "out", data=rows, workers=1)
    pair = pd.DataFrame({"sex": [*"FM"], "firm": rows["firm"].mode()[0]})
    women, men = result.model("experience").predict(pair)["premium_high"]
    assert women / men == pytest.approx(1.5)


def test_a_new_group_pays_the_tariff_that_follows_an_uncharged_mix(tmp_path):
    rows = employers(6, firms=30)
    last = rows["year"] == rows["year"].max()
    rows = rows[~(last & (rows["sex"] == "M") & (np.arange(len(rows)) % 3 > 0))]
    rows = rows.assign(cost=rows["cost"] * np.where(rows["sex"] == "F", 3, 1))
    models = [
        {"estimator": "glm", "tune": False},
        {"estimator": "tariff", "params": {"teacher": "glm", "max_ratio": {"sex": 1.1}}},
        {"estimator": "experience", "params": {"teacher": "tariff", "group": "firm"}},
    ]
    document = {"name": "mix", "data": DATA, "models": models, "cv": {"folds": 2}}
    document |= {"premium": {"margin": 0.02}, "report": False}
    with warnings.catch_warnings(action="ignore", category=PricingWarning):
        result = mlpricing.run(document, tmp_path / "out", data=rows, workers=1)
        new = pd.DataFrame({"sex": [*"FM"], "firm": "a new one"})
        filed, renewed = (result.model(label).predict(new) for label in ("tariff", "experience"))
    assert (filed["projected_premium"] > 1.05 * filed["pure_premium"]).all()
    np.testing.assert_allclose(renewed["commercial_premium"], filed["commercial_premium"])
