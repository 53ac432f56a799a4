from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from mlpricing.models.copula.counts import COUNTS
from mlpricing.models.copula.dual import Dual
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.copula.fitting import TrainingRows
from mlpricing.models.copula.likelihood import RowLikelihood, dependence_at
from mlpricing.models.copula.severities import SEVERITIES
from mlpricing.scoring.forms.copula import Candidate

# Between them, every severity, count, family and rotation.
CASES = [
    (Candidate("gamma", "poisson", "gaussian"), -0.4),
    (Candidate("lognormal", "negative_binomial", "t"), 0.4),
    (Candidate("weibull", "negative_binomial", "clayton", 90), 1.2),
    (Candidate("inverse_gamma", "poisson", "gumbel", 270), 1.5),
    (Candidate("inverse_gaussian", "negative_binomial", "frank"), -3.0),
    (Candidate("normal", "poisson", "joe"), 1.8),
]
IDS = [candidate.family for candidate, _ in CASES]


def point(candidate, frequency=0.9):
    at = {"severity": 0.1, "log_dispersion": -3.5, "frequency": frequency, "dependence": -0.4}
    at |= {"log_size": 0.5} if candidate.count == "negative_binomial" else {}
    return at | ({"log_freedom": 1.3} if candidate.family == "t" else {})


def joint(candidate, at, average, claims, cell_rows=False):
    ones = np.ones(len(claims))
    cell = np.zeros(len(claims), int)
    rows = TrainingRows(
        np.ones((1, 1)), np.zeros((1, 1)), cell, ones, claims, claims * average, ones, cell_rows
    )
    at = at | {name: at[name] + 0 * ones for name in ("severity", "frequency")}
    return RowLikelihood(rows.outcomes, candidate).joint(at)


@pytest.mark.parametrize("cell_rows", [False, True])
@pytest.mark.parametrize("candidate", [case for case, _ in CASES], ids=IDS)
def test_joint_density_integrates_to_one(candidate, cell_rows):
    t, step = np.linspace(-5, 2, 500, retstep=True)
    average, claims = (grid.ravel() for grid in np.meshgrid(np.exp(t), np.arange(1.0, 60)))
    at = point(candidate)
    total = step * average @ np.exp(joint(candidate, at, average, claims, cell_rows))
    if cell_rows:
        total += np.exp(joint(candidate, at, np.ones(2), np.array([0.0, 1]), cell_rows)[0])
    assert total == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("candidate", [case for case, _ in CASES], ids=IDS)
def test_automatic_gradient_matches_differences_in_the_tails_too(candidate):
    average = np.array([1.0, 0.9, 1.4, 0.2, 6.0, 6.0, 0.3, 1.0])
    claims = np.array([1.0, 2, 7, 1, 1, 3, 300, 900])
    at = point(candidate)
    rows = joint(candidate, {name: Dual(at[name], {name: 1.0}) for name in at}, average, claims)
    assert np.isfinite(rows.value).all()
    for name in at:
        high, low = (
            joint(candidate, at | {name: at[name] + step}, average, claims)
            for step in (1e-5, -1e-5)
        )
        assert_allclose(rows.slopes[name], (high - low) / 2e-5, rtol=2e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(("candidate", "theta"), CASES, ids=IDS)
def test_fit_recovers_the_truth_within_its_standard_errors(known, candidate, theta):
    names = candidate.severity, candidate.count, candidate.family
    rows = known.experience(known.members(*names, theta, candidate.rotation, size=8000))
    fit = rows.fit(*names)
    errors, link = rows.std_errors(fit), FAMILIES[candidate.family].link
    assert fit.candidate == candidate
    truth = known.coefficients | {
        "log_dispersion": np.log(0.04 if candidate.severity == "normal" else known.dispersion),
        "log_size": np.log(known.size),
        "log_freedom": np.log(4),
    }
    for name in fit.values.keys() - {"dependence"}:
        assert (np.abs(fit.values[name] - truth[name]) < 3.5 * errors[name]).all(), name
        assert (errors[name] < 0.2).all(), name
    low, high = link(fit.values["dependence"] + np.array([-3.5, 3.5]) * errors["dependence"])
    assert low < theta < high < low + 0.5 * abs(theta)


def test_standard_errors_match_the_spread_over_samples(known):
    names, scores = ("gamma", "poisson", "gaussian"), []
    for seed in range(60):
        rows = known.experience(known.members(*names, 0.5, size=800, seed=seed))
        fit = rows.fit(*names)
        errors = rows.std_errors(fit)
        truth = known.coefficients | {"dependence": np.arctanh(0.5)}
        scores.append(np.concatenate([(fit.values[n] - truth[n]) / errors[n] for n in truth]))
    assert_allclose(np.std(scores, axis=0), 1, atol=0.3)
    assert np.std(scores) == pytest.approx(1, abs=0.1)


def test_chance_of_a_claim_matches_statsmodels(known):
    members = known.members("gamma", "poisson", "frank", 2.0)
    rows = known.experience(members)
    fit = rows.fit("gamma", "poisson", "frank")
    family = sm.families.Binomial(sm.families.links.CLogLog())
    peer = sm.GLM(rows.claims > 0, rows.design[rows.cell], family, offset=np.log(rows.exposure))
    peer = peer.fit(method="newton")
    assert_allclose(fit.values["any_claim"], peer.params, atol=1e-4)
    assert_allclose(rows.std_errors(fit)["any_claim"], peer.bse, rtol=1e-3)


def test_a_weight_equals_repeated_rows(known):
    members = known.members("gamma", "negative_binomial", "clayton", 1.0, size=500)
    members["rows"] = 1 + np.arange(500) % 3
    repeated = members.loc[members.index.repeat(members.rows)].drop(columns="rows")
    pooled, spelled = (
        known.experience(rows).fit("gamma", "negative_binomial", "clayton")
        for rows in (members, repeated)
    )
    assert pooled.loglik == pytest.approx(spelled.loglik, abs=1e-5)


def test_claims_without_cost_add_their_count_alone(known):
    members = known.members("gamma", "poisson", "gaussian", 0.4, size=1000)
    members.loc[members.index[members.claims > 0][:30], "cost"] = 0.0
    rows = known.experience(members)
    fit = rows.fit("gamma", "poisson", "gaussian")
    each = RowLikelihood(rows.outcomes, fit.candidate).joint(rows.coordinates(fit.values))
    free = (rows.claims > 0) & (rows.cost == 0)
    mean = np.exp(rows.design @ fit.values["frequency"])[rows.cell] * rows.exposure
    law = known.count("poisson", mean[free])
    assert_allclose(each[:30], law.logpmf(rows.claims[free]) - law.logsf(0))
    assert fit.loglik == pytest.approx(each.sum())


def test_all_72_converge_on_cells_with_millions_of_users(known):
    cells = known.cells()
    assert cells.claims.max() > 2e6
    rows = known.experience(cells, cell_rows=True)
    fits = {names: rows.fit(*names) for names in product(SEVERITIES, COUNTS, FAMILIES)}
    best = max(fits.values(), key=lambda fit: fit.loglik)
    assert best.candidate.count == "negative_binomial"
    assert dependence_at(best.candidate, best.shapes).tau() > 0.15


@pytest.mark.parametrize("family", ["gaussian", "frank"])
def test_fit_matches_r(shared, known, family):
    claimants = pd.read_csv(shared / "reference/copula_claimants.csv")
    table = pd.read_csv(shared / "reference/copula_regression.csv")
    reference = table[table.family == family].set_index("quantity").value
    fit = known.experience(claimants).fit("gamma", "poisson", family)
    assert "any_claim" not in fit.values
    assert fit.loglik == pytest.approx(reference["loglik"], abs=0.01)
    assert_allclose(fit.values["severity"], reference.filter(like="severity:"), atol=0.002)
    assert_allclose(fit.values["frequency"], reference.filter(like="count:"), atol=0.002)
    theta = dependence_at(fit.candidate, fit.shapes).family.theta
    if family == "gaussian":
        assert theta == pytest.approx(reference["theta"], abs=0.002)
    else:
        # R's optimiser stops at θ = 2.1447, short of the maximum of its own likelihood.
        loglik, start = frank_loglik(known.experience(claimants)), reference.to_numpy()[1:]
        assert loglik(start) == pytest.approx(reference["loglik"], abs=1e-6)
        scale = np.append(0.1, np.full(13, 0.02))
        peak = optimize.minimize(lambda step: -loglik(start + step * scale), np.zeros(14), tol=1e-3)
        assert fit.loglik > reference["loglik"]
        assert theta == pytest.approx(start[0] + peak.x[0] * scale[0], abs=2e-4)


def frank_loglik(rows):
    """The gamma, Poisson and Frank log-likelihood, straight from the textbook."""
    design, average = rows.design[rows.cell], rows.cost / rows.claims

    def loglik(values):
        theta, dispersion = values[:2]
        cost = stats.gamma(1 / dispersion, scale=dispersion * np.exp(design @ values[2:8]))
        count = stats.poisson(rows.exposure * np.exp(design @ values[8:]))
        a = np.expm1(-theta * cost.cdf(average))
        b = np.expm1(-theta * (1 - count.sf([rows.claims, rows.claims - 1]) / count.sf(0)))
        after, before = (1 + a) * b / (np.expm1(-theta) + a * b)
        return np.sum(cost.logpdf(average) + np.log(after - before))

    return loglik
