"""What a fitted candidate makes of its training rows: transforms, criteria and cell spreads."""

from typing import Any

import numpy as np
from scipy import special

from mlpricing.models.copula import special as f
from mlpricing.models.copula.criteria import copula_criteria, rank
from mlpricing.models.copula.dual import Array
from mlpricing.models.copula.fitting import TrainingRows
from mlpricing.models.copula.likelihood import RowLikelihood, dependence_at
from mlpricing.models.copula.simulation import JointDraws
from mlpricing.models.sample import Sample
from mlpricing.scoring.forms.copula import JointFit, JointModel

_MOST_CLAIMANTS = 100_000
_SHOWN_CLAIMANTS = 2500
_SHOWN_QUANTILES = 200
PERCENTILES = {"median_premium": 50.0, "lower_premium": 2.5, "upper_premium": 97.5}


def transforms(experience: TrainingRows, fit: JointFit, random: np.random.Generator) -> Array:
    """The logits of F(x), and of G(y) randomised within its jump, for each costed row.

    Every candidate gets the same rows and the same random numbers from the same seed.
    """
    outcomes, at = experience.outcomes, experience.coordinates(fit.values)
    likelihood = RowLikelihood(outcomes, fit.candidate)
    a, jump = likelihood.severity_terms(at)[1], likelihood.count_terms(at)[1]
    before = np.full(len(a), -np.inf)
    before[jump.later] = jump.before
    ends = np.ceil(np.cumsum(outcomes.weight[outcomes.costed]) - 1e-6).astype(int)
    chosen = random.choice(ends[-1], min(ends[-1], _MOST_CLAIMANTS), replace=False)
    rows = np.searchsorted(ends, chosen, side="right")
    share = random.logistic(size=len(rows))
    below = np.logaddexp(-f.softplus(-before[rows]), jump.log_mass[rows] - f.softplus(-share))
    above = np.logaddexp(-f.softplus(jump.after[rows]), jump.log_mass[rows] - f.softplus(share))
    return np.array([a[rows], below - above])


def assessment(experience: TrainingRows, fit: JointFit, seed: int) -> dict[str, float]:
    """The figures of a row of candidates.csv that need no folds."""
    random, dependence = np.random.default_rng(seed), dependence_at(fit.candidate, fit.shapes)
    ranks = rank(transforms(experience, fit, random), random)
    criteria = copula_criteria(ranks, dependence, seed)
    return {
        "rotation": fit.candidate.rotation,
        "theta": float(dependence.family.theta),
        "tau": dependence.tau(),
        "loglik": fit.loglik,
        "rsce": criteria.rsce,
        "xvcic": criteria.xvcic,
        "rn": criteria.rn,
        "rn_pvalue": criteria.rn_pvalue,
    }


def plot_points(experience: TrainingRows, fit: JointFit, seed: int) -> dict[str, Any]:
    """Unlabelled pseudo-observations, and quantiles of the margins' normal scores."""
    random = np.random.default_rng(seed)
    logits = transforms(experience, fit, random)
    size = logits.shape[1]
    reach = special.ndtri(0.5 / size)
    expected = np.linspace(reach, -reach, min(size, _SHOWN_QUANTILES))
    scores = np.quantile(f.normal_score(logits), special.ndtr(expected), axis=1, method="hazen")
    shown = rank(logits, random)[:, :_SHOWN_CLAIMANTS] / (size + 1)
    return {
        "claimants": size,
        "pseudo_observations": shown.round(4).tolist(),
        "expected_scores": expected.round(3).tolist(),
        "scores": scores.T.round(3).tolist(),
    }


def relative_percentiles(model: JointModel, sample: Sample, groups: Array, seed: int) -> Array:
    """The `PERCENTILES` of each group's simulated cost, as multiples of its expectation."""
    simulation = JointDraws(model.fit, np.random.default_rng(seed))
    copies = sample["rows"]
    mean_cost, log_mean, chance = model.margins(sample.codes, sample["exposure"] / copies)
    found = np.full((groups.max() + 1, len(PERCENTILES)), np.nan)
    order = np.argsort(groups, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        if sample.cell_rows:
            totals = simulation.cells(mean_cost[rows], log_mean[rows], copies[rows])
        else:
            totals = simulation.members(mean_cost[rows], log_mean[rows], chance[rows], copies[rows])
        found[groups[rows[0]]] = np.percentile(totals, list(PERCENTILES.values()))
    return found.T
