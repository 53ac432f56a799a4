"""What a fitted GLM tells of itself: coefficients and relativities, with their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mlpricing.models.design import coefficient_rows
from mlpricing.models.glm.regression import Regression
from mlpricing.models.relativities import probes
from mlpricing.models.sample import Sample
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.base import standing_in
from mlpricing.scoring.forms.design import Design


@dataclass(frozen=True)
class Inference:
    """One part's coefficients, and how sure they are."""

    part: str
    coefficients: np.ndarray
    covariance: np.ndarray
    aliased: np.ndarray
    # Pearson's, of the rows about their fitted means. A count's does not enter the covariance.
    dispersion: float | None
    # Of Student's t, which allows for an estimated dispersion.
    freedom: float

    @classmethod
    def of(cls, regression: Regression, coefficients: np.ndarray, sample: Sample) -> "Inference":
        part = regression.part
        mean = np.exp(regression.matrix.times(coefficients))
        squares = sample[part.squares][sample[part.weight] > 0] * part.scale
        gaps = squares / mean - 2 * regression.total + regression.weight * mean
        freedom = sample[part.rows].sum() - (~regression.aliased).sum()
        pearson = max(float(part.claims_seen(gaps, mean).sum()), 0.0)
        dispersion = pearson / freedom if freedom > 0 else None
        covariance = regression.covariance(coefficients)
        if part.family == "poisson":
            freedom = np.inf
        else:
            covariance *= np.nan if dispersion is None else dispersion
        return cls(part.name, coefficients, covariance, regression.aliased, dispersion, freedom)

    def coefficient_table(self, design: Design, factors: Sequence[Factor]) -> pd.DataFrame:
        errors = np.where(self.aliased, np.nan, np.sqrt(np.diag(self.covariance)))
        table = coefficient_rows(design, factors, self.part, self.coefficients, errors)
        return table.assign(**self._tests(*table[["coefficient", "std_error"]].to_numpy().T))

    def relativity_table(
        self, design: Design, factors: Sequence[Factor], stand_ins: dict[int, list[int]]
    ) -> pd.DataFrame:
        """Each level or value against the base member, whose other factors stay as they are."""
        table, codes = probes(factors)
        rows = design.dense(standing_in(codes, stand_ins))
        gaps = rows[1:] - rows[0]
        errors = np.sqrt(np.maximum((gaps @ self.covariance * gaps).sum(axis=1), 0))
        errors[gaps[:, self.aliased].any(axis=1)] = np.nan
        logs = gaps @ self.coefficients
        table.insert(0, "part", self.part)
        return table.assign(relativity=np.exp(logs), **self._tests(logs, errors))

    def _tests(self, logs: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        """Wald's 95% interval of each relativity, and the p-value of its being 1."""
        errors = np.where(errors > 0, errors, np.nan)
        freedom = min(self.freedom, 1e12)
        reach = special.stdtrit(freedom, 0.975) * errors
        with np.errstate(over="ignore"):
            low, high = np.exp(logs - reach), np.exp(logs + reach)
        p_value = 2 * special.stdtr(freedom, -np.abs(logs) / errors)
        return {"relativity_low": low, "relativity_high": high, "p_value": p_value}
