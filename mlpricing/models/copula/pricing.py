"""From a sample to a fitted candidate that can price."""

from functools import partial

import numpy as np

from mlpricing.errors import InputError
from mlpricing.models.copula.dual import Array
from mlpricing.models.copula.expectation import dependence_factors, shrinking_tail_means, tail_means
from mlpricing.models.copula.fitting import TrainingRows
from mlpricing.models.copula.likelihood import (
    OWN_DISPERSION,
    count_at,
    dependence_at,
    dispersion_at,
    severity_at,
)
from mlpricing.models.copula.newton import FitError
from mlpricing.models.copula.severities import SEVERITIES
from mlpricing.models.design import learn_design, penalty, weak_prior
from mlpricing.models.sample import Sample
from mlpricing.scoring.distinct import distinct_rows
from mlpricing.scoring.forms.copula import Candidate, Curve, JointFit, JointModel
from mlpricing.scoring.forms.design import Design

# The precision of a normal prior on each log relativity. It hardly moves an estimate that the
# data hold, and keeps finite those that they do not, as where a level's claimants all claim once.
_RIDGE = 0.1
_CURVE_STEP = 0.25
# Beyond these log means of the count, the dependence factor no longer changes.
_CURVE_LIMITS = (-18.0, 24.0)
_NO_DEPENDENCE = Curve(0.0, 1.0, np.ones(6))


def fit_model(sample: Sample, severity: str, count: str, family: str) -> JointModel:
    """One candidate, fitted to the sample."""

    def fitted() -> JointModel:
        design, experience = experience_of(sample)
        return _model(sample, design, experience.fit(severity, count, family))

    return sample.cached(("copula", severity, count, family), fitted)


def fit_from(whole: Sample, fold: Sample, severity: str, count: str, family: str) -> JointModel:
    """Fit a candidate to a fold in a few steps, from its fit to the whole sample.

    The fold takes over the knots and the rotation, so this may rank candidates but not score one.
    """
    start = fit_model(whole, severity, count, family)
    design = start.design
    rows = fold.cached(("copula", design), lambda: _training_rows(fold, design))
    return _model(fold, design, rows.fit_near(experience_of(whole)[1], start.fit))


def _model(sample: Sample, design: Design, fit: JointFit) -> JointModel:
    exposure = _mean_exposure(sample)
    return JointModel(design, fit, exposure, _dependence_curve(design, fit, exposure))


def independent_model(sample: Sample, candidate: Candidate) -> JointModel:
    """The candidate's margins, each fitted alone, with no copula between them."""
    design, experience = experience_of(sample)
    fit = JointFit(candidate, experience.independent(candidate), np.nan, not sample.cell_rows)
    return JointModel(design, fit, _mean_exposure(sample), _NO_DEPENDENCE)


def experience_of(sample: Sample) -> tuple[Design, TrainingRows]:
    """The sample's design and rows, which all candidates share."""

    def prepared() -> tuple[Design, TrainingRows]:
        design = learn_design(sample)
        return design, _training_rows(sample, design)

    return sample.cached("copula", prepared)


def _training_rows(sample: Sample, design: Design) -> TrainingRows:
    rows = sample["rows"]
    first, cell = distinct_rows(sample.codes)
    of, claims, share = whole_claims(sample)
    # A row that is split between two counts keeps its average cost.
    average = sample["cost"] / np.where(sample["claims"] > 0, sample["claims"], np.inf)
    return TrainingRows(
        design=design.dense(sample.codes[first]),
        prior=_prior(design, sample),
        cell=cell[of],
        exposure=(sample["exposure"] / rows)[of],
        claims=claims,
        cost=average[of] * claims,
        weight=rows[of] * share,
        cell_rows=sample.cell_rows,
    )


def whole_claims(sample: Sample) -> tuple[Array, Array, Array]:
    """Whole counts, as the count distributions need: each one's row, itself, and its share of it.

    Completion for unpaid claims leaves fractions. Such a row is shared between the two nearest
    counts, so that its mean stays.
    """
    claims = sample["claims"] / sample["rows"]
    broken = np.abs(claims - np.round(claims)) > 1e-6
    if broken.any() and not sample.cells.completed:
        raise InputError(
            f"data.claims: the copula needs whole numbers of claims, but "
            f"{sample['rows'][broken].sum():.0f} training rows hold fractions, such as "
            f"{claims[broken][0]:.10g}. Round them, or use glm."
        )
    lower = np.where(broken, np.floor(claims), np.round(claims))
    upper_share, split = np.where(broken, claims - lower, 0), np.flatnonzero(broken)
    return (
        np.append(np.arange(len(claims)), split),
        np.append(lower, lower[split] + 1),
        np.append(1 - upper_share, upper_share[split]),
    )


def _mean_exposure(sample: Sample) -> float:
    return float(sample["exposure"].sum() / sample["rows"].sum())


def _prior(design: Design, sample: Sample) -> Array:
    sizes = [1, *(len(term.labels) - 1 for term in design.terms)]
    # A spline's outer columns may rest on a claimant or two, so its curve is kept from swinging.
    splines = np.repeat([False, *(bool(term.knots) for term in design.terms)], sizes)
    ridge = np.diag(_RIDGE * (np.arange(design.size) > 0))
    roughness = penalty(design) * np.outer(splines, splines)
    return ridge + roughness + weak_prior(design, sample.codes, sample["paid_claims"])


def _dependence_curve(design: Design, fit: JointFit, exposure: float) -> Curve:
    """The dependence factor over every count mean that a combination of factors can reach."""
    candidate, shapes, coefficients = fit.candidate, fit.shapes, fit.values["frequency"]
    reach = sum(np.array([own.min(), own.max()]) for own in design.by_term(coefficients))
    low, high = np.clip(reach + np.full(2, coefficients[0] + np.log(exposure)), *_CURVE_LIMITS)
    log_means = low + _CURVE_STEP * np.arange(max(int((high - low) / _CURVE_STEP) + 2, 6))
    with np.errstate(all="ignore"):
        dependence = dependence_at(candidate, shapes)
        if OWN_DISPERSION in shapes:
            severity, dispersion = SEVERITIES[candidate.severity], partial(dispersion_at, shapes)
            tail_mean = shrinking_tail_means(severity, dispersion, dependence)
        else:
            tail_mean = tail_means(severity_at(candidate, shapes), dependence)
        factors = dependence_factors(
            tail_mean, lambda at: count_at(candidate, shapes, at, fit.truncated), log_means
        )
    if not (np.isfinite(factors) & (factors > 0)).all():
        raise FitError("the expected cost is not positive and finite for every mix of factors")
    return Curve(float(low), _CURVE_STEP, factors)
