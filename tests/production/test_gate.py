"""Which rows the gate uses, and what it makes of them. All the data is simulated."""

import dataclasses
import re

import duckdb
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_tweedie_deviance

from mlpricing.data.database import connect
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import PricingWarning
from mlpricing.evaluation.production.actual_expected import PairedLoss
from mlpricing.production import observed_rows
from mlpricing.production.gate import judge
from mlpricing.production.new_rows import NewRows
from mlpricing.production.observed_rows import ObservedRows
from mlpricing.production.untrained_rows import UntrainedRowFinder
from mlpricing.scoring.model import Loading

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")

SPLIT = {"split": {"column": "set"}}
NO_IDS = {"member": None, "period": None}


@pytest.fixture(scope="module")
def rows(simulate):
    """Each row's exposure is its own, so that a sum of exposure tells which rows were used."""
    rows = simulate(6000, years=3)
    rows["exposure"] *= 1 + np.random.default_rng(0).random(len(rows)) / 100
    return rows.assign(set=np.where(rows["member"] % 4, "train", "test"))


@pytest.fixture
def file(tmp_path):
    def write(frame, name="members"):
        frame.to_parquet(tmp_path / f"{name}.parquet")
        return str(tmp_path / f"{name}.parquet")

    return write


def used(*models, data=None):
    """The exposure of the rows that none of the models was fitted on."""
    with connect(threads=1) as connection:
        read = ObservedRows.read(connection, models, NewRows(data))
        found = [
            UntrainedRowFinder(read).unfitted(*pair)
            for pair in zip(models, read.views, strict=True)
        ]
        batches = read.batches(" AND ".join(own.sql for own in found))
        return sum(batch.exposure[batch.chosen].sum() for batch in batches)


def exposure(rows):
    return pytest.approx(rows["exposure"].sum(), rel=1e-12)


def checks(candidate, production=None, data=None, test_balance=None):
    return {c.name: c for c in judge(candidate, production, NewRows(data), test_balance).checks}


def scaled(fitted, by):
    return dataclasses.replace(
        fitted, model=dataclasses.replace(fitted.model, excess={"total": by})
    )


@pytest.mark.parametrize("keys", [{}, NO_IDS])
def test_two_splits_share_only_the_rows_that_both_held_out(fit, rows, file, keys):
    rows = rows.assign(other=np.where(rows["member"] % 3, "train", "test"))
    path = file(rows)
    one = fit(path, "flat", keys, **SPLIT)
    factors = {"factors": {"age": "categorical"}, "rare_level": 0}
    two = fit(path, "flat", keys | factors, split={"column": "other"})
    assert used(one, two) == used(two, one) == exposure(rows[rows["member"] % 12 == 0])


def test_the_figures_equal_those_from_the_rows(fit, rows, file, monkeypatch):
    monkeypatch.setattr(observed_rows, "BATCH_ROWS", 1000)
    path = file(rows)
    flat, glm = (fit(path, name, **SPLIT) for name in ("flat", "glm"))
    verdict = judge(flat, glm, NewRows(), None)
    priced = rows.assign(
        after=flat.model.predict(rows)["pure_premium"],
        before=glm.model.predict(rows)["pure_premium"],
    )
    test = priced[priced["set"] == "test"]
    losses = [
        mean_tweedie_deviance(
            test["cost"] / test["exposure"], test[name], sample_weight=test["exposure"], power=1.5
        )
        for name in ("after", "before")
    ]
    _, balance, accuracy, _ = verdict.checks
    assert not accuracy.passed and f"is {losses[0] - losses[1]:.4g} above" in accuracy.detail
    assert balance.passed
    assert (
        f"{test['after'] @ test['exposure'] / test['cost'].sum():.3f} of actual" in balance.detail
    )

    totals = priced[["before", "after"]].mul(priced["exposure"], axis=0)
    assert verdict.impact.totals == pytest.approx(tuple(totals.sum()), rel=1e-12)
    changes = priced["after"] / priced["before"] - 1
    median = np.quantile(changes, 0.5, weights=priced["exposure"], method="inverted_cdf")
    spread = verdict.impact.spread
    assert [spread["least"], spread["50%"], spread["most"]] == pytest.approx(
        [changes.min(), float(median), changes.max()], abs=1e-4
    )
    cell = verdict.impact.cells.iloc[0]
    low, high = map(float, cell["age"].strip("[)").split(","))
    inside = totals[(rows["region"] == cell["region"]) & rows["age"].between(low, high, "left")]
    assert cell["change"] == pytest.approx(inside["after"].sum() / inside["before"].sum() - 1)
    assert checks(glm, flat)["accuracy"].passed and checks(glm, glm)["accuracy"].passed


@pytest.mark.parametrize(("by", "passes"), [(0.7, False), (1.02, True), (1.4, False)])
def test_balance_allows_for_noise_and_no_more(fit, rows, file, by, passes):
    assert checks(scaled(fit(file(rows), "flat", **SPLIT), by))["balance"].passed is passes


def test_the_allowance_for_a_refit_is_the_deviance_of_so_large_an_error():
    price = np.array([100.0, 400.0, 2500.0])
    exposure = np.array([1.0, 0.5, 2.0])
    loss = PairedLoss()
    loss.add(np.arange(3), exposure, price * exposure, 1.03 * price * exposure, price * exposure)
    wanted = mean_tweedie_deviance(price, 1.03 * price, sample_weight=exposure, power=1.5)
    assert loss.gap == pytest.approx(wanted)
    assert loss.gap_of_error(0.03) == pytest.approx(wanted, rel=0.05)


def test_a_mistyped_loading_is_stopped_by_the_premium_that_is_charged(fit, rows, file):
    plain = fit(file(rows), "flat", **SPLIT)
    right, mistyped = (
        dataclasses.replace(plain, model=dataclasses.replace(plain.model, loadings=(step,)))
        for step in (Loading("cost_sharing", "risk_premium", share) for share in (0.93, 0.093))
    )
    found = checks(mistyped, right)
    assert found["balance"].passed and found["accuracy"].passed
    assert not found["change"].passed and "-90.0%" in found["change"].detail
    assert checks(right, plain)["change"].passed
    assert judge(mistyped, right, NewRows(), None, 0.95).checks[-1].passed
    assert not judge(right, plain, NewRows(), None, 0.05).checks[-1].passed


def test_prices_in_different_units_of_exposure_are_not_compared(fit, rows, file):
    path = file(rows.assign(months=12 * rows["exposure"], again=rows["exposure"]))
    yearly, monthly = fit(path, **SPLIT), fit(path, "flat", {"exposure": "months"}, **SPLIT)
    found = checks(monthly, yearly)
    assert list(found) == ["exposure"] and found["exposure"].passed is False
    assert "12 times" in found["exposure"].detail
    assert "exposure" not in checks(fit(path, "flat", {"exposure": "again"}, **SPLIT), yearly)

    # The column keeps its name, and changes its unit.
    rescaled = fit(file(rows.assign(exposure=12 * rows["exposure"]), "other"), "flat", **SPLIT)
    assert checks(rescaled, yearly)["change"].passed is False


def test_a_refitted_model_has_no_test_rows(fit, rows, file):
    old, new = rows[rows["year"] < 2022], rows[rows["year"] == 2022]
    path = file(old)
    refitted, plain = fit(path, "flat", refit=True, **SPLIT), fit(path, "flat", **SPLIT)
    for pair in ((refitted, plain), (plain, refitted)):
        refusal = checks(*pair)["rows"]
        assert not refusal.passed and "refit: true" in refusal.detail and "--data" in refusal.detail
    assert checks(refitted)["balance"].passed is None
    assert not checks(refitted, plain, data=file(old, "copy"))["rows"].passed
    assert used(refitted, plain, data=file(rows, "longer")) == exposure(new)


@pytest.mark.parametrize("keys", [{"period": None}, NO_IDS])
def test_without_periods_repeated_rows_are_known_by_their_values(fit, rows, file, keys):
    old, new = rows[rows["year"] == 2020], rows[rows["year"] == 2021]
    model = fit(file(old), "flat", keys, **SPLIT)
    assert used(model, data=file(new, "new")) == exposure(new)
    part = old.head(2000)
    assert used(model, data=file(part, "part")) == exposure(part[part["set"] == "test"])


def test_a_file_that_grew_in_place_adds_the_new_period(fit, rows, file):
    path = file(rows[rows["year"] < 2022])
    production = fit(path, "flat")
    before = used(fit(path, "flat", **SPLIT), production)
    candidate = fit(file(rows), "flat", **SPLIT)
    added = used(candidate, production) - before
    assert added == exposure(rows.query("year == 2022 and set == 'test'"))


@pytest.mark.parametrize("keys", [{}, {"period": None}])
def test_after_a_file_is_overwritten_the_seed_tells_who_was_held_out(fit, rows, file, keys):
    old = rows[rows["year"] == 2020]
    path = file(old)
    model = fit(path, "flat", keys, seed=7)
    before = used(model)
    assert before == pytest.approx(model.record.test["exposure"])
    file(old.assign(cost=old["cost"] * 1.01).sample(frac=1, random_state=0))
    assert used(model) == pytest.approx(before)
    on_frame = fit(old, "flat", keys, seed=7)
    assert used(on_frame, data=old.assign(cost=old["cost"] + old["claims"])) == pytest.approx(
        before
    )
    refitted = fit(path, "flat", keys, seed=7, refit=True)
    file(old)
    assert used(refitted) == 0


def test_the_seed_holds_out_whole_groups_of_a_changed_file_too(fit, rows, file):
    rows = rows.assign(employer=rows["member"] % 200)
    model = fit(file(rows), "flat", cv={"group": "employer"})
    file(rows.assign(cost=rows["cost"] * 1.01))
    assert used(model) == pytest.approx(model.record.test["exposure"])


def test_a_month_whose_claims_are_missing_is_refused(fit, rows, file):
    production = fit(file(rows[rows["year"] < 2022]), "flat")
    assert "extract" not in checks(fit(file(rows), "flat"), production)
    late = (rows["year"] == 2022) & (rows["member"] % 10 > 2)
    cut = rows.assign(claims=rows["claims"].mask(late, 0), cost=rows["cost"].mask(late, 0))
    found = checks(fit(file(cut), "flat"), production)
    assert [name for name, check in found.items() if not check.passed] == ["extract"]
    assert "% in 2022" in found["extract"].detail


def test_prices_of_another_cost_are_not_compared(fit, rows, file):
    path = file(rows.assign(net=0.85 * rows["cost"], again=rows["cost"]))
    whole = fit(path, "flat")
    net = fit(path, "flat", {"cost": "net"})
    refusal = checks(net, whole)["cost"]
    assert refusal.passed is False and "data.cost" in refusal.detail and "0.850" in refusal.detail
    assert checks(whole, net)["cost"].passed is False
    assert "cost" not in checks(fit(path, "flat", {"cost": "again"}), whole)


def test_a_candidate_that_forgets_unpaid_claims_is_refused(fit, file):
    portfolio = simulate_portfolio(Simulation(members=4000, years=2, trend=0.0, delay=3.0))
    path = file(portfolio.members.drop(columns=["claims", "cost"]))
    claims = portfolio.claims
    paid = claims[claims["paid"].dt.year <= 2021]

    def model(name, **keys):
        lines = {"path": file(paid, name), "cost": "cost", "date": "date", **keys}
        return fit(path, "flat", {"claims": None, "cost": None, "claims_file": lines})

    completed = model("first", paid="paid")
    forgetful = model("second")
    refusal = checks(forgetful, completed)["cost"]
    share = float(re.search(r"have (\S+) times", refusal.detail)[1])
    assert refusal.passed is False and "claims_file.paid" in refusal.detail
    assert share == pytest.approx(paid["cost"].sum() / claims["cost"].sum(), abs=0.03)
    assert checks(completed, forgetful)["cost"].passed is None
    assert "cost" not in checks(model("third", paid="paid"), completed)


def test_a_changed_file_is_not_trusted(fit, rows, file):
    model = fit(file(rows), "flat", **SPLIT)
    file(rows.assign(set=np.where(rows["member"] % 5, "train", "test")))
    refusal = checks(model, model)["rows"]
    assert not refusal.passed and "has changed" in refusal.detail


def test_a_models_own_file_is_never_taken_on_trust(fit, rows, file):
    old = rows[rows["year"] == 2020]
    model = fit(file(old), "flat", {"period": None}, **SPLIT)
    assert used(model, data=file(old.iloc[1:])) == 0


@pytest.mark.parametrize("keys", [{}, NO_IDS])
def test_the_fitted_rows_are_found_after_duckdb_changes_its_hash(
    fit, rows, file, monkeypatch, keys
):
    path = file(rows)
    model = fit(path, "flat", keys)
    before, open_database = used(model, data=path), duckdb.connect

    def with_another_hash(*given, **named):
        connection = open_database(*given, **named)
        lists = (", ".join(f"v{i}" for i in range(count)) for count in range(1, 16))
        forms = ", ".join(f"({each}) AS system.main.hash({each}, 7)" for each in lists)
        connection.execute(f"CREATE MACRO hash{forms}")
        return connection

    monkeypatch.setattr(duckdb, "connect", with_another_hash)
    assert used(model, data=path) == pytest.approx(before)
    assert before == pytest.approx(model.record.test["exposure"])


def test_a_run_on_a_dataframe(fit, rows, file):
    old, new = rows[rows["year"] == 2020], rows[rows["year"] == 2021]
    model = fit(old, "flat", NO_IDS, **SPLIT)
    assert "DataFrame" in checks(model, model)["rows"].detail
    assert checks(model, test_balance=1.03)["balance"].passed
    assert checks(model, test_balance=1.6)["balance"].passed is False
    assert used(model, data=old.sample(frac=1, random_state=0)) == exposure(
        old.query("set=='test'")
    )
    assert used(model, data=file(old.query("set == 'train'"))) == 0
    with pytest.warns(PricingWarning, match="taken on trust"):
        assert "taken on trust" in checks(model, model, data=new)["rows"].detail


def test_controls_an_index_and_a_shock_are_undone(fit, simulate, file):
    rows = simulate(8000, years=2, trend=1.0, shock={2021: 0.8})
    path, effects = file(rows), pd.DataFrame({"period": ["2021"], "level": None, "effect": 0.8})
    controlled = fit(path, data={"controls": ["year"]})
    restated = fit(
        path,
        data={"index": {2020: 100, 2021: 200}},
        effects=effects,
        shock={"effects": {2021: 0.8}},
    )
    # As quoted, these two are 1.6 and 0.9 times the rows' cost.
    for model in (controlled, restated):
        assert checks(model)["balance"].passed
    assert checks(restated, controlled)["accuracy"].passed
    assert not checks(fit(path), restated)["accuracy"].passed


def test_test_rows_a_year_on_take_a_year_of_the_stated_trend(fit, simulate, file):
    """Costs double every year, so the factor from 2021 to 2023 is 4, and 2022 takes 2."""
    path = file(simulate(8000, years=3, trend=1.0))
    keys = {"data": {"controls": ["year"]}, "split": {"from_period": 2022}}
    silent = checks(fit(path, **keys))["balance"]
    assert not silent.passed and "may be trend" in silent.detail

    stated = fit(path, **keys, premium={"target_period": 2023})
    for factor, passes in ((4.0, True), (2.0, False)):
        steps = (Loading("severity_inflation", "projected_premium", factor),)
        model = dataclasses.replace(stated.model, loadings=steps)
        balance = checks(dataclasses.replace(stated, model=model))["balance"]
        assert balance.passed is passes and "may be trend" not in balance.detail
