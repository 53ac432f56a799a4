"""A fitted candidate as prices per unit of exposure."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from mlpricing.data.training.cells import distinct_rows
from mlpricing.errors import InputError
from mlpricing.models.base import Rates
from mlpricing.models.copula.dual import Array
from mlpricing.models.copula.expectation import Curve, dependence_factors, tail_means
from mlpricing.models.copula.fitting import JointFit, TrainingRows
from mlpricing.models.copula.likelihood import Candidate
from mlpricing.models.copula.newton import FitError
from mlpricing.models.design import Design
from mlpricing.models.sample import Sample

# The precision of a normal prior on each log relativity. It hardly moves an estimate that the
# data hold, and keeps finite those that they do not, as where a level's claimants all claim once.
_RIDGE = 0.1
_CURVE_STEP = 0.25
# Beyond these log means of the count, the dependence factor no longer changes.
_CURVE_LIMITS = (-18.0, 24.0)
_NO_DEPENDENCE = Curve(0.0, 1.0, np.ones(6))


@dataclass(frozen=True)
class JointModel:
    """The premium is not linear in exposure, so it is taken at `reference_exposure`."""

    design: Design
    fit: JointFit
    reference_exposure: float
    dependence_factor: Curve

    def margins(self, codes: Array, exposure: Array | float) -> tuple[Array, Array, Array]:
        """The mean of the average cost, the count's log mean, and the chance that it applies."""
        values = self.fit.values
        chance = np.ones(len(codes))
        if "any_claim" in values:
            chance = -np.expm1(-exposure * np.exp(self.design.linear(codes, values["any_claim"])))
        log_mean = self.design.linear(codes, values["frequency"]) + np.log(exposure)
        return np.exp(self.design.linear(codes, values["severity"])), log_mean, chance

    def rates(self, codes: Array) -> Rates:
        """Frequency and severity, before rebalancing."""
        mean_cost, log_mean, chance = self.margins(codes, self.reference_exposure)
        count = self.fit.candidate.count_at(self.fit.shapes, log_mean, self.fit.truncated)
        frequency = chance * count.mean() / self.reference_exposure
        return frequency, mean_cost * self.dependence_factor(log_mean)

    def as_json(self) -> dict[str, Any]:
        """Everything that `from_json` needs."""
        return asdict(self) | {"design": self.design.as_json()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "JointModel":
        """The model that `as_json` described."""
        fit, curve = saved["fit"], saved["dependence_factor"]
        values = {name: np.array(value, float) for name, value in fit["values"].items()}
        return cls(
            Design.from_json(saved["design"]),
            JointFit(Candidate(**fit["candidate"]), values, fit["loglik"], fit["truncated"]),
            saved["reference_exposure"],
            Curve(curve["first"], curve["step"], np.array(curve["values"], float)),
        )


def fit_model(sample: Sample, severity: str, count: str, family: str) -> JointModel:
    """One candidate, fitted to the sample."""

    def fitted() -> JointModel:
        design, experience = experience_of(sample)
        fit, exposure = experience.fit(severity, count, family), _mean_exposure(sample)
        return JointModel(design, fit, exposure, _dependence_curve(design, fit, exposure))

    return sample.cached(("copula", severity, count, family), fitted)


def independent_model(sample: Sample, candidate: Candidate) -> JointModel:
    """The candidate's margins, each fitted alone, with no copula between them."""
    design, experience = experience_of(sample)
    fit = JointFit(candidate, experience.independent(candidate), np.nan, not sample.cell_rows)
    return JointModel(design, fit, _mean_exposure(sample), _NO_DEPENDENCE)


def experience_of(sample: Sample) -> tuple[Design, TrainingRows]:
    """The sample's design and rows, which all candidates share."""

    def prepared() -> tuple[Design, TrainingRows]:
        design, rows = Design.learn(sample), sample["rows"]
        first, cell = distinct_rows(sample.codes)
        experience = TrainingRows(
            design=design.dense(sample.codes[first]),
            prior=_prior(design, sample),
            cell=cell,
            exposure=sample["exposure"] / rows,
            claims=whole_claims(sample),
            cost=sample["cost"] / rows,
            weight=rows,
            cell_rows=sample.cell_rows,
        )
        return design, experience

    return sample.cached("copula", prepared)


def whole_claims(sample: Sample) -> Array:
    """Each distinct row's count of claims, which the count distributions need whole."""
    claims = sample["claims"] / sample["rows"]
    broken = np.abs(claims - np.round(claims)) > 1e-6
    if broken.any():
        raise InputError(
            f"data.claims: the copula needs whole numbers of claims, but "
            f"{sample['rows'][broken].sum():.0f} training rows hold fractions, such as "
            f"{claims[broken][0]:.10g}. Round them, or use glm."
        )
    return np.round(claims)


def _mean_exposure(sample: Sample) -> float:
    return float(sample["exposure"].sum() / sample["rows"].sum())


def _prior(design: Design, sample: Sample) -> Array:
    sizes = [1, *(len(term.labels) - 1 for term in design.terms)]
    # A spline's outer columns may rest on a claimant or two, so its curve is kept from swinging.
    splines = np.repeat([False, *(bool(term.knots) for term in design.terms)], sizes)
    ridge = np.diag(_RIDGE * (np.arange(design.size) > 0))
    roughness = design.penalty() * np.outer(splines, splines)
    return ridge + roughness + design.weak_prior(sample.codes, sample["paid_claims"])


def _dependence_curve(design: Design, fit: JointFit, exposure: float) -> Curve:
    """The dependence factor over every count mean that a combination of factors can reach."""
    candidate, shapes, coefficients = fit.candidate, fit.shapes, fit.values["frequency"]
    reach = sum(np.array([own.min(), own.max()]) for own in design.by_term(coefficients))
    low, high = np.clip(reach + np.full(2, coefficients[0] + np.log(exposure)), *_CURVE_LIMITS)
    log_means = low + _CURVE_STEP * np.arange(max(int((high - low) / _CURVE_STEP) + 2, 6))
    with np.errstate(all="ignore"):
        tail_mean = tail_means(candidate.severity_at(shapes), candidate.dependence_at(shapes))
        factors = dependence_factors(
            tail_mean, lambda at: candidate.count_at(shapes, at, fit.truncated), log_means
        )
    if not (np.isfinite(factors) & (factors > 0)).all():
        raise FitError("the expected cost is not positive and finite for every mix of factors")
    return Curve(float(low), _CURVE_STEP, factors)
