"""History, unpaid claims and weights through a whole run. The portfolios are simulated."""

import json

import numpy as np
import pandas as pd
import pytest

import mlpricing
from mlpricing.data.simulation import Simulation, simulate_portfolio

GLM = {"estimator": "glm", "tune": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("history")
    mlpricing.simulate(folder / "plan", members=6000, years=3, delay=2, diagnoses=True)
    overrides = {"models": [GLM], "cv.folds": 2, "data.history.codes.top": 8}
    mlpricing.run(
        folder / "plan/experiment.yaml", out=folder / "out", overrides=overrides, workers=1
    )
    return folder


def test_the_run_completes_the_claims_and_reports_both(folder):
    truth = json.loads((folder / "plan/truth.json").read_text())
    added = json.loads((folder / "out/data_summary.json").read_text())["adjustments"]["completion"]
    assert added["cost"] == pytest.approx(truth["unpaid"]["cost"], abs=3 * added["std_error"])
    table = pd.read_csv(folder / "out/completion.csv")
    assert list(table)[:5] == ["month", "paid", "factor", "ultimate", "std_error"]
    assert table["paid"].sum() == pytest.approx(truth["written"]["cost"])
    assert table["ultimate"].sum() == pytest.approx(truth["written"]["cost"] + added["cost"])
    page = (folder / "out/report.html").read_text()
    for words in (
        "The triangle",
        "earlier periods lower the cross-validated",
        "tenth 10",
        "forbid",
    ):
        assert words in page


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_next_years_quotes_follow_history_and_keep_the_level(folder):
    members = pd.read_parquet(folder / "plan/members.parquet").query("year == 2022")
    members = members.drop(columns="year")
    quoted, as_new = (
        mlpricing.quote(folder / "out/models/glm", rows, history=folder / "plan/experiment.yaml")
        for rows in (members, members.assign(member=members["member"].mask(members.member > 1, 0)))
    )
    truth = members.merge(pd.read_csv(folder / "plan/truth.csv").query("year == 2022"))
    for prices in (quoted, as_new):
        assert prices["pure_premium"].mean() == pytest.approx(
            truth["pure_premium"].mean(), rel=0.08
        )
    relative = quoted["pure_premium"] / as_new["pure_premium"]
    assert (
        relative[quoted["prior_claims"] > 2].mean()
        > 2 * relative[quoted["prior_claims"] == 0].mean()
    )


def test_whole_weights_give_the_unpenalised_glm_the_prices_of_repeated_rows(
    simulated_members, small_experiment, tmp_path
):
    members = simulated_members(500).assign(w=lambda rows: 1 + rows["id"] % 4)

    def prices(rows, **data):
        experiment = small_experiment(data=data, models=[GLM | {"params": {"alpha": 0}}])
        result = mlpricing.run(experiment, out=tmp_path / str(len(rows)), data=rows, workers=1)
        tested = (
            result.leaderboard.set_index("model").loc["glm"].filter(regex="test_.*(dev|rmse|mae)")
        )
        return [*result.model("glm").predict(members[:50])["pure_premium"], *tested]

    repeated = members.loc[members.index.repeat(members["w"])]
    np.testing.assert_allclose(prices(members, weight="w"), prices(repeated), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_a_shocked_year_of_history_and_grouped_codes_keep_the_level_on_every_route(tmp_path):
    book = simulate_portfolio(Simulation(4000, 3, trend=0, shock={2020: -0.4}, diagnoses=True))
    members = book.members.drop(columns=["true_frequency", "true_severity", "true_premium"])
    members.query("year < 2022").to_csv(tmp_path / "members.csv", index=False)
    members.query("year == 2022").to_csv(tmp_path / "new.csv", index=False)
    book.claims.to_csv(tmp_path / "stays.csv", index=False)
    letters = sorted(book.claims["diagnosis"].str[0].unique())[:3]
    groups = {"path": pd.DataFrame({"code": letters, "group": letters})}
    codes = {"path": tmp_path / "stays.csv", "date": "date", "column": "diagnosis"}
    data = {"path": tmp_path / "members.csv", "member": "member", "period": "year"}
    data |= {"exposure": "exposure", "claims": "claims", "cost": "cost", "where": {"year": [2021]}}
    data["history"] = {"codes": codes | {"groups": groups}}
    data["derive"] = {"dearness": "log1p(prior_cost)"}
    data["factors"] = {"age": "numeric", "dearness": "numeric"}
    experiment = {"name": "shocked", "data": data, "models": [GLM], "cv": {"folds": 2}}
    experiment |= {"shock": {"effects": {2020: -0.4}}, "report": False}
    mlpricing.run(experiment, tmp_path / "out", workers=1)

    model, new = tmp_path / "out/models/glm", book.members.query("year == 2022")
    prices = mlpricing.quote(model, new[["member", "age"]], history=experiment)
    assert [f"prior_code_{letter}" for letter in letters] == list(prices.filter(like="code"))
    expected = prices["pure_premium"] @ new["exposure"]
    assert expected == pytest.approx(new["true_premium"] @ new["exposure"], rel=0.08)
    watched = mlpricing.monitor(model, tmp_path / "new.csv", tmp_path / "watch")
    overall = watched.actual_expected.query("measure == 'cost'").iloc[0]
    assert overall["expected"] == pytest.approx(expected)


@pytest.fixture
def run_of_two_years(tmp_path):
    """Run on two of three years. The model `ages` charges by age alone."""
    members = simulate_portfolio(Simulation(1500, 3, trend=0)).members
    members = members[["member", "year", "age", "exposure", "claims", "cost"]]
    data = {"member": "member", "period": "year", "exposure": "exposure", "history": True}
    data |= {"claims": "claims", "cost": "cost", "factors": {"age": "numeric"}}
    models = [GLM, GLM | {"label": "ages", "factors": ["age"]}]
    experiment = {"name": "later", "data": data, "models": models, "cv": {"folds": 2}}
    earlier = members.query("year < 2022")
    mlpricing.run(experiment | {"report": False}, tmp_path / "out", data=earlier, workers=1)
    return experiment | {"data": data | {"path": members}}, members.query("year == 2022")


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_a_quote_takes_a_later_shock_out_of_history(run_of_two_years, tmp_path):
    experiment, last = run_of_two_years
    shocked = experiment | {"shock": {"effects": {2022: -0.2}}}
    quoted = mlpricing.quote(tmp_path / "out/models/glm", last[["member", "age"]], history=shocked)
    whole = (last["exposure"] == 1).to_numpy()
    assert last["cost"][whole].any()
    np.testing.assert_allclose(quoted["prior_cost"][whole], last["cost"][whole] / 0.8, atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_history_may_be_given_to_a_model_that_charges_by_none(run_of_two_years, tmp_path):
    experiment, last = run_of_two_years
    model, rows = tmp_path / "out/models/ages", last[["member", "age"]]
    pd.testing.assert_frame_equal(
        mlpricing.quote(model, rows, history=experiment), mlpricing.quote(model, rows)
    )
