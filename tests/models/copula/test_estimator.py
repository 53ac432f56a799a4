import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mlpricing.errors import InputError, PricingWarning, RunError
from mlpricing.models.base import PricingEstimator
from mlpricing.models.copula import families
from mlpricing.models.copula.estimator import Copula
from mlpricing.models.copula.likelihood import RowLikelihood, dependence_at
from mlpricing.models.copula.pricing import experience_of
from mlpricing.models.copula.tables import ranking
from mlpricing.models.glm.estimator import Glm
from mlpricing.models.metrics import premium_deviances
from mlpricing.models.sample import Sample, sample_of
from mlpricing.models.trial import Trial
from mlpricing.report.copula import blocks
from mlpricing.report.page import Chart, Table
from mlpricing.testing.pricing import PricingContract


class TestOneCandidate(PricingContract):
    def estimator(self):
        return Copula("gamma", "negative_binomial", "t")


class TestOpenChoices(PricingContract):
    def estimator(self):
        return Copula("lognormal", "poisson", ["frank", "clayton"])


def sample(rows):
    factors = rows.drop(columns=["exposure", "claims", "cost"])
    return sample_of(factors, rows, rows.exposure, keep_rows=True)


def trial(family, mse, mape, rsce, xvcic, rn_pvalue, loglik=0.0):
    metrics = {"mse": mse, "mape": mape, "rsce": rsce, "xvcic": xvcic, "rn_pvalue": rn_pvalue}
    params = {"severity": "gamma", "count": "poisson", "family": family}
    return Trial(0, params, metrics=metrics | {"loglik": loglik})


def test_parameters_narrow_the_72_candidates():
    assert len({tuple(each.values()) for each in Copula().candidates()}) == 72
    assert len(Copula(severity="gamma", family=["joe", "t"]).candidates()) == 4
    assert len(Copula("gamma", "poisson", "t").candidates()) == 1


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"family": "gausian"}, "params.family cannot be 'gausian'. Did you mean 'gaussian'"),
        ({"severity": ["gamma", 3]}, "params.severity cannot be 3"),
        ({"count": []}, "params.count is empty"),
    ],
)
def test_a_bad_choice_is_named(params, message):
    with pytest.raises(InputError, match=message):
        Copula(**params).check_params([])


def test_borda_sums_four_ranks_and_the_rejection():
    failed = Trial(0, trial("joe", *[0] * 5).params, "failed", reason="no maximum")
    trials = [
        failed,
        trial("gaussian", 1.0, 3.0, 0.2, 9.0, 0.01),  # 1 + 3 + 2 + 1, and rejected
        trial("t", 2.0, 1.0, 0.1, 5.0, 0.5),  # 2 + 1 + 1 + 3
        trial("frank", 3.0, 2.0, 0.3, 7.0, 0.5),  # 3 + 2 + 3 + 2
    ]
    table = ranking(trials)
    assert table.family.tolist() == ["t", "gaussian", "frank", "joe"]
    assert table.borda[:3].tolist() == [7, 8, 10]
    assert (table.converged[3], table.reason[3]) == (False, "no maximum")
    assert Copula().settle(trials)["family"] == "t"
    with pytest.raises(RunError, match="no maximum"):
        Copula().settle([failed])


def test_a_plain_fit_finds_the_true_family_and_lists_the_one_that_fails(known, monkeypatch):
    class Broken(families.Frank):
        def conditional(self, a, b):
            return super().conditional(a, b) * np.nan

    monkeypatch.setitem(families.FAMILIES, "broken", Broken)
    rows = sample(known.members("gamma", "poisson", "clayton", 2.0, 270, size=2000))
    fitted = Copula("gamma", "poisson", ["broken", "frank", "clayton"]).fit_sample(rows)
    table = fitted.tables(rows, [])["candidates.csv"]
    assert table.family.tolist() == ["clayton", "frank", "broken"]
    assert table.converged.tolist() == [True, True, False]
    assert table.rotation[0] == 270
    assert table.tau[0] == pytest.approx(-0.5, abs=0.04)
    assert "likelihood is zero" in table.reason[2]
    shown = [block.frame for block in blocks(fitted) if isinstance(block, Table)]
    assert shown[-1].family.tolist() == ["broken"]


def test_prices_are_the_expectations_of_the_true_model(known):
    names = "gamma", "negative_binomial", "gaussian"
    members = known.members(*names, -0.6, size=150_000)
    fitted = Copula(*names).fit_sample(sample(members[:12_000]))
    # The reference exposure is the mean one, 0.75.
    truth = members[members.exposure == 0.75].groupby("region")[["claims", "cost"]].mean() / 0.75
    prices = fitted.predict(truth.reset_index())
    assert_allclose(prices.frequency, truth.claims, rtol=0.06)
    assert_allclose(prices.pure_premium, truth.cost, rtol=0.06)
    # Ignoring this dependence would overprice by a quarter, and rebalancing would have to undo it.
    assert_allclose(fitted.balance_, 1, atol=0.025)


@pytest.mark.parametrize("size", [300, 6000])
def test_percentiles_match_the_spread_of_whole_simulated_portfolios(known, size):
    names = "lognormal", "negative_binomial", "gaussian"
    members = known.members(*names, 0.5, size=size * (300_000 // size))
    sums = members.groupby(members.index // size)[["cost", "exposure"]].sum()
    premiums = sums.cost / sums.exposure
    fitted = Copula(*names).fit_sample(sample(members[:6000]))
    rows = sample(members[:size])
    columns = fitted.cell_columns(rows, np.zeros(len(rows), int))
    premium = np.average(np.multiply(*fitted.price(rows.codes)), weights=rows["exposure"])
    low, median, high = (columns[f"{name}_premium"][0] for name in ("lower", "median", "upper"))
    assert low < median < high
    assert median == pytest.approx(premium, rel=0.02)
    spread = premiums.std() / premiums.mean()
    assert (high - low) / premium == pytest.approx(3.92 * spread, rel=0.1 if size == 300 else 0.3)


def test_files_and_report_hold_the_fit_and_survive_saving(known, tmp_path):
    rows = sample(known.members("gamma", "negative_binomial", "t", 0.4))
    fitted = Copula("gamma", "negative_binomial", "t").fit_sample(rows)
    tables = fitted.tables(rows, [])
    fitted.cell_columns(rows, rows.codes[:, 0].astype(int))
    fit = json.loads(json.dumps(tables["fit.json"], allow_nan=False))
    assert abs(fit["theta"] - 0.4) < 3 * fit["theta_std_error"] < 0.1
    assert abs(fit["size"] - known.size) < 3 * fit["size_std_error"]
    assert fit["tau"] == pytest.approx(2 / np.pi * np.arcsin(fit["theta"]))
    assert fitted.metrics() == {"xvcic": tables["candidates.csv"].xvcic[0]}
    coefficients = tables["coefficients.csv"].set_index(["part", "factor", "level"]).coefficient
    for part, truth in known.coefficients.items():
        own = coefficients[part]["region"]
        assert_allclose(own[["b", "c"]] - own["a"], truth[1:], atol=0.2)

    fitted.save(tmp_path)
    charts = [each for each in blocks(PricingEstimator.load(tmp_path)) if isinstance(each, Chart)]
    assert len(charts) == 3
    assert fitted.findings_["cells"]["cell"] == ["a", "b", "c"]
    # Under the true model both margins' Q-Q plots lie on the line.
    points = pd.DataFrame(fitted.findings_["points"]["scores"]).T
    points.index = fitted.findings_["points"]["expected_scores"]
    assert points[-2.0:2.0].sub(points[-2.0:2.0].index, axis=0).abs().max().max() < 0.2


def test_fractions_of_claims_are_refused(known):
    members = known.members("gamma", "poisson", "frank", 1.0, size=200)
    members.loc[:1, "claims"] = 1.5
    with pytest.raises(InputError, match=r"2 training rows hold fractions, such as 1\.5"):
        Copula().fit_sample(sample(members))


def test_completed_claims_are_shared_between_whole_counts(known):
    members = known.members("gamma", "poisson", "frank", -3.0, size=4000)
    late = np.where(members.index % 4 == 0, 1.2, 1.0)
    cells = sample(members.assign(claims=members.claims * late, cost=members.cost * late)).cells
    rows = Sample(replace(cells, completed=True), "total")
    split = experience_of(rows)[1]
    assert (split.claims % 1 == 0).all()
    assert_allclose(
        split.weight @ np.c_[split.claims, split.cost], late @ members[["claims", "cost"]]
    )
    plain, completed = (
        Copula("gamma", "poisson", "frank").fit_sample(s) for s in (sample(members), rows)
    )
    regions = pd.DataFrame({"region": ["a", "b", "c"]})
    assert_allclose(completed.predict(regions), plain.predict(regions) * [1.05, 1, 1.05], rtol=0.01)


def test_whole_weights_price_as_repeated_rows(known):
    members = known.members("gamma", "poisson", "frank", 2.0)
    weight = 1 + members.index % 3
    repeated = members.loc[members.index.repeat(weight)]
    weighted, spelled = (
        Copula("gamma", "poisson", ["frank", "joe"]).fit(
            rows[["region"]], rows[["claims", "cost"]], rows.exposure, sample_weight=w
        )
        for rows, w in ((members, weight), (repeated, None))
    )
    assert_allclose(weighted.predict(members[:9]), spelled.predict(members[:9]), rtol=1e-3)


def test_a_premium_alone_is_refused(known):
    members = known.members("gamma", "poisson", "frank", 1.0, size=200)
    with pytest.raises(InputError, match="needs the number of claims"):
        Copula().fit(members[["region"]], members.cost)


@pytest.mark.parametrize("rho", [0.0, -0.5])
def test_cells_of_very_unequal_size_price_as_the_glm_does_and_give_tau(known, rho):
    random, size = np.random.default_rng(0), 1500
    level, exposure = random.integers(20, size=size), np.exp(random.uniform(-1, 8, size))
    frequency, severity = np.exp(random.normal(0, 0.3, (2, 20)))[:, level]
    u, v = known.pairs("gaussian", rho, 0, size, random)
    claims = known.count("poisson", exposure * frequency).ppf(v)
    cost = claims * severity * known.severity("gamma", 2 / np.maximum(claims, 1)).ppf(u)
    columns = {"level": level.astype(str), "exposure": exposure, "claims": claims, "cost": cost}
    rows = Sample(replace(sample(pd.DataFrame(columns)).cells, cell_rows=True), "total")
    fitted = Copula("gamma", "poisson", "gaussian").fit_sample(rows)
    copula, glm = (
        premium_deviances(rows, np.multiply(*each.fitted_)).sum()
        for each in (fitted, Glm(alpha=0).fit_sample(rows))
    )
    assert copula < 1.002 * glm
    fit = fitted.tables(rows, [])["fit.json"]
    assert abs(fit["theta"] - rho) < 3 * fit["theta_std_error"] < 0.1
    assert abs(fit["claim_dispersion"] - 2) < 3 * fit["claim_dispersion_std_error"] < 0.3


def test_single_claims_are_priced_with_a_warning(known):
    members = known.members("gamma", "poisson", "frank", 1.0)
    members["claims"], members["exposure"] = members.claims.clip(upper=1), 1.0
    with pytest.warns(PricingWarning, match="no member has more than one claim"):
        fitted = Copula("gamma", "negative_binomial", "gumbel").fit_sample(sample(members))
    actual = members.groupby("region").cost.mean()
    assert_allclose(fitted.predict(actual.reset_index()).pure_premium, actual, rtol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "t", "clayton"])
def test_the_benefit_on_which_r_underflows_fits(shared, family):
    fund = pd.read_csv(shared / "data/euhealth.csv.gz").query("group != 'test'")
    y = pd.DataFrame({"claims": fund.num_analysis, "cost": fund.amt_analysis})
    rows = sample_of(fund[["gender"]], y, fund.policy_years, keep_rows=True)
    fitted = Copula("gamma", "poisson", family).fit_sample(rows)
    fit, experience = fitted.model_.fit, experience_of(rows)[1]
    assert dependence_at(fit.candidate, fit.shapes).tau() < -0.05
    # At a true maximum the likelihood falls either way in every coordinate.
    likelihood, at = RowLikelihood(experience.outcomes, fit.candidate), fit.values
    for name in ("severity", "frequency", "log_dispersion", "dependence"):
        for step in (-0.005, 0.005):
            moved = likelihood.joint(experience.coordinates(at | {name: at[name] + step}))
            assert -np.inf < experience.outcomes.weight @ moved < fit.loglik
