"""The gate and `monitor` with history, unpaid claims, weights and `where`. Data is simulated."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import mlpricing
from mlpricing.data.simulation import Simulation, simulate_portfolio
from mlpricing.errors import InputError
from mlpricing.production.gate import judge
from mlpricing.production.new_rows import NewRows
from mlpricing.tracking.store import open_client

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the training range")


@pytest.fixture(scope="module", autouse=True)
def store(tracking_uri):
    """MLflow's first import warns of its own dependencies, which no test should catch."""
    open_client(tracking_uri)


@pytest.fixture(scope="module")
def rows(simulate):
    return simulate(6000, years=4)


@pytest.fixture
def file(tmp_path):
    def write(frame, name):
        frame.to_parquet(tmp_path / f"{name}.parquet")
        return str(tmp_path / f"{name}.parquet")

    return write


@pytest.fixture
def watch(saved, tmp_path):
    """The whole portfolio's row of cost, and all that `monitor` gave."""

    def call(stored, data, overrides=()):
        folder = tmp_path / f"model{id(stored)}"
        if not folder.exists():
            saved(stored, folder)
        result = mlpricing.monitor(folder, data, tmp_path / "out", overrides)
        return result.actual_expected.query("measure == 'cost'").iloc[0], result

    return call


def checks(candidate, production=None, data=None):
    return {check.name: check for check in judge(candidate, production, NewRows(data), None).checks}


def with_past(rows, year):
    """The rows of `year` with the factors from history, built by hand."""
    past = rows[rows["year"] < year]
    last = past[past["year"] == year - 1].set_index("member")[["exposure", "claims", "cost"]]
    whole = past.groupby("member")[["exposure", "claims", "cost"]].sum()
    means = whole[["claims", "cost"]].div(whole["exposure"], axis=0).add_prefix("mean_")
    known = pd.concat([last, means, whole[["exposure"]].add_prefix("total_")], axis=1)
    return rows[rows["year"] == year].join(known.round(6).add_prefix("prior_"), on="member")


def test_a_new_year_takes_its_history_from_the_files_that_were_fitted(fit, rows, file, watch):
    model = fit(file(rows[rows["year"] < 2023], "old"), data={"history": True})
    by_hand = with_past(rows, 2023)
    wanted = model.model.price_raw(by_hand)["pure_premium"] @ by_hand["exposure"]
    cost, result = watch(model, file(rows[rows["year"] == 2023], "new"))
    assert cost["expected"] == pytest.approx(wanted, rel=1e-5)
    assert not result.drift["breach"].any()


def test_the_gate_gives_each_model_its_own_history(fit, rows, file):
    path, newer = file(rows[rows["year"] < 2023], "old"), file(rows[rows["year"] == 2023], "new")
    plain, informed = fit(path), fit(path, data={"history": True})
    for data in (None, newer):
        assert all(check.passed for check in checks(informed, plain, data).values())
    assert checks(plain, informed, newer)["accuracy"].passed is False


def test_a_where_on_the_period_lets_later_periods_in_and_keeps_the_rest(fit, rows, file, watch):
    where = {"year": [2021, 2022], "age": {"from": 18}}
    model = fit(file(rows[rows["year"] < 2023], "old"), data={"where": where})
    with pytest.warns(mlpricing.PricingWarning, match="fitted on rows of 2021, 2022"):
        cost, _ = watch(model, rows)
    assert cost["actual"] == pytest.approx(rows.query("year > 2020 and age >= 18")["cost"].sum())


def test_a_candidate_for_fewer_members_is_pointed_out(fit, rows, file):
    path = file(rows, "all")
    everyone, adults = fit(path, "flat"), fit(path, "flat", {"where": {"age": {"from": 18}}})
    assert checks(adults, everyone)["scope"].passed is None
    assert "scope" not in checks(everyone, adults) | checks(adults, adults)


def test_a_file_for_each_period_is_followed_by_one_more(fit, rows, file, watch):
    years = {
        year: file(own.drop(columns="year"), f"members_{year}")
        for year, own in rows.groupby("year")
    }
    model = fit({year: years[year] for year in (2020, 2021, 2022)}, "flat")
    last = rows[rows["year"] == 2023]
    unnamed = file(last.drop(columns="year"), "latest")
    for data in (years[2023], [f"2023={unnamed}"], {2023: unnamed}):
        assert watch(model, data)[0]["actual"] == pytest.approx(last["cost"].sum())
    with pytest.raises(InputError, match="Give its period"):
        watch(model, unnamed)


def test_weights_scale_the_totals_and_add_no_information(fit, rows, file, watch):
    old, new = rows[rows["year"] == 2020], rows[rows["year"] == 2021]
    plain = fit(file(old, "old"), "flat")
    weighted = fit(file(old.assign(w=50), "weighted"), "flat", {"weight": "w"})
    one, fifty = watch(plain, new)[0], watch(weighted, new.assign(w=50))[0]
    assert fifty["actual"] == pytest.approx(50 * one["actual"])
    bounds = ["ratio", "lower", "upper"]
    assert fifty[bounds].tolist() == pytest.approx(one[bounds].tolist(), rel=1e-6)

    uneven = new.assign(w=np.where(new["sex"] == "F", 90, 10))
    assert watch(weighted, uneven)[0]["actual"] == pytest.approx(uneven["w"] @ uneven["cost"])
    verdict = judge(weighted, weighted, NewRows(uneven), None)
    premium = weighted.model.predict(new.head(1))["pure_premium"].item()
    assert verdict.impact.totals[0] == pytest.approx(premium * (uneven["w"] @ uneven["exposure"]))


def test_claims_that_are_not_paid_yet_are_no_breach(fit, file, watch):
    portfolio = simulate_portfolio(Simulation(members=12_000, years=3, trend=0.0, delay=3.0))
    members, claims = portfolio.members.drop(columns=["claims", "cost"]), portfolio.claims

    def extract(year):
        return file(claims[claims["paid"].dt.year <= year], f"claims{year}")

    lines = {"path": extract(2021), "cost": "cost", "date": "date"}
    lines |= {"paid": "paid", "as_of": "2021-12-31"}
    keys = {"claims": None, "cost": None, "claims_file": lines, "where": {"year": [2020, 2021]}}
    model = fit(file(members[members["year"] < 2022], "old"), "glm", keys)
    newer = {"data.claims_file.path": extract(2022), "data.where": {"year": [2022]}}
    cost, result = watch(model, members, newer)
    of_2022 = claims[claims["date"].dt.year == 2022]
    assert of_2022[of_2022["paid"].dt.year == 2022]["cost"].sum() < 0.8 * of_2022["cost"].sum()
    assert cost["actual"] == pytest.approx(of_2022["cost"].sum(), rel=0.05)
    assert result.breaches == [] and (result.folder / "completion.csv").exists()


def test_a_model_of_the_premium_alone_is_watched_on_cost(fit, rows, file, watch):
    model = fit(file(rows[rows["year"] == 2020], "old"), params={"parts": "premium"})
    new = rows[rows["year"] == 2021]
    cost, result = watch(model, new)
    assert set(result.actual_expected["measure"]) == {"cost"}
    wanted = model.model.price_raw(new)["pure_premium"] @ new["exposure"]
    assert cost["expected"] == pytest.approx(wanted)
    assert all(check.passed for check in checks(model, dataclasses.replace(model)).values())
