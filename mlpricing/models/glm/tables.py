"""What a fitted GLM tells of itself: coefficients and relativities, with their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from mlpricing.models.design import coefficient_rows
from mlpricing.models.glm.binned import BinnedMatrix
from mlpricing.models.glm.regression import AdditiveRegression, Regression
from mlpricing.models.relativities import probes
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.base import standing_in
from mlpricing.scoring.forms.design import Design


@dataclass(frozen=True, kw_only=True)
class Inference:
    """One part's coefficients, and how sure they are."""

    regression: Regression
    design: Design
    coefficients: np.ndarray
    # The textbook's, which takes rows as independent and counts as no more spread than assumed.
    covariance: np.ndarray
    # An interval rests on whichever of these makes it widest.
    cautious: Sequence[np.ndarray]
    # Pearson's, of the rows about their fitted means.
    dispersion: float | None
    # Of Student's t, which allows for an estimated dispersion.
    freedom: float

    @classmethod
    def of(
        cls, regression: Regression, design: Design, coefficients: np.ndarray, sample: Sample
    ) -> "Inference":
        part = regression.part
        mean = regression.mean(regression.matrix.times(coefficients))
        squares = sample[part.squares][sample[part.weight] > 0] * part.scale
        freedom = sample[part.rows].sum() - (~regression.aliased).sum()
        pearson = max(regression.pearson(squares, mean), 0.0)
        dispersion = pearson / freedom if freedom > 0 else None
        inverse = regression.covariance(coefficients)
        scale = np.nan if dispersion is None else dispersion
        covariance = inverse * scale
        if part.family == "poisson":
            covariance = inverse
            freedom = np.inf
            scale = np.fmax(scale, 1.0) if regression.size == np.inf else 1.0
        cautious = [covariance]
        if members := sample.members():
            spread = _spread_of_members(regression, design, coefficients, sample, members)
            cautious = [inverse * scale, inverse @ (spread + scale * regression.penalty) @ inverse]
        return cls(
            regression=regression,
            design=design,
            coefficients=coefficients,
            covariance=covariance,
            cautious=cautious,
            dispersion=dispersion,
            freedom=freedom,
        )

    @property
    def is_additive(self) -> bool:
        return isinstance(self.regression, AdditiveRegression)

    def coefficient_table(self, factors: Sequence[Factor]) -> pd.DataFrame:
        unit = self.regression.unit if self.is_additive else 1.0

        def rows(variances: np.ndarray) -> pd.DataFrame:
            errors = np.where(self.regression.aliased, np.nan, np.sqrt(variances))
            part = self.regression.part.name
            with np.errstate(over="ignore"):
                return coefficient_rows(
                    self.design, factors, part, unit * self.coefficients, unit * errors
                )

        table = rows(np.diag(self.covariance))
        values = table["coefficient"].to_numpy()
        errors = rows(np.max([np.diag(each) for each in self.cautious], axis=0))["std_error"]
        if self.is_additive:
            tests = self._weights(values, errors.to_numpy()) | {
                "relativity": np.full(len(table), np.nan)
            }
        else:
            tests = self._relativities(values, errors.to_numpy())
        return table.assign(**tests, robust_std_error=errors)

    def relativity_table(
        self, factors: Sequence[Factor], stand_ins: dict[int, list[int]]
    ) -> pd.DataFrame:
        """Set each level or value against the base member, whose other factors stay as they are."""
        table, codes = probes(factors)
        table.insert(0, "part", self.regression.part.name)
        rows = self.design.dense(standing_in(codes, stand_ins))
        means = self.regression.mean(rows @ self.coefficients)
        priced = np.where(means > 0, means, np.nan)
        slopes = rows * self.regression.log_slope(priced)[:, None]
        logs = np.log(priced[1:] / priced[0])
        table = table.assign(**self._relativities(logs, self._errors(slopes[1:] - slopes[0])))
        if self.is_additive:
            errors = self.regression.unit * self._errors(rows[1:] - rows[0])
            return table.assign(**self._weights(means[1:] - means[0], errors))
        return table

    def _errors(self, gaps: np.ndarray) -> np.ndarray:
        """Give the standard error of each row of `gaps` times the coefficients."""
        variances = np.max([(gaps @ each * gaps).sum(axis=1) for each in self.cautious], axis=0)
        errors = np.sqrt(np.maximum(variances, 0))
        errors[gaps[:, self.regression.aliased].any(axis=1)] = np.nan
        return errors

    def _relativities(self, logs: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        low, high, p_value = self._wald(logs, errors)
        with np.errstate(over="ignore"):
            return {
                "relativity": np.exp(logs),
                "relativity_low": np.exp(low),
                "relativity_high": np.exp(high),
                "p_value": p_value,
            }

    def _weights(self, amounts: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        low, high, p_value = self._wald(amounts, errors)
        return {"weight": amounts, "weight_low": low, "weight_high": high, "p_value": p_value}

    def _wald(self, values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give the ends of each value's 95% interval, and the p-value of its being 0."""
        errors = np.where(errors > 0, errors, np.nan)
        freedom = min(self.freedom, 1e12)
        reach = special.stdtrit(freedom, 0.975) * errors
        return values - reach, values + reach, 2 * special.stdtr(freedom, -np.abs(values) / errors)


def _spread_of_members(
    regression: Regression,
    design: Design,
    coefficients: np.ndarray,
    sample: Sample,
    members: Sample,
) -> np.ndarray:
    """Sum the outer products of members' scores: the filling of Liang and Zeger's (1986) sandwich.

    `members` may be a draw, which is then scaled to the whole `sample`.
    """
    matrix = BinnedMatrix.of(design, members, np.ones(len(members), bool))
    scores = regression.scores(members, regression.mean(matrix.times(coefficients)))
    member = np.unique(members.insured_value, return_inverse=True)[1]
    by_member = matrix.sums_by(member, scores * members.unit_weight / sample.unit_weight)
    drawn = members["records"].sum() / sample["records"].sum()
    return sparse.csr_array(by_member.T @ by_member).toarray() / drawn
