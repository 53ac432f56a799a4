"""Poisson or negative binomial frequency times gamma severity, both with log links."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from mlpricing.models.base import Evaluation, PricingEstimator
from mlpricing.models.design import balance_rows, coefficient_rows, learn_design
from mlpricing.models.glm.regression import Regression
from mlpricing.models.params import require_choice, require_number
from mlpricing.models.parts import FREQUENCY, SEVERITY
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.progress import warn
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.glm import GlmForm


class Glm(GlmForm, PricingEstimator):
    """A multiplicative model, with splines for numeric factors.

    `alpha` penalises the spread of a factor's levels and the roughness of its curve, like a prior
    of that precision; 0 gives the textbook fit. Severity's is `severity_shrinkage` times it.
    """

    _quick = False

    def __init__(
        self,
        count: str = "poisson",
        alpha: float = 1.0,
        severity_shrinkage: float = 1.0,
        knots: int = 6,
    ) -> None:
        self.count = count
        self.alpha = alpha
        self.severity_shrinkage = severity_shrinkage
        self.knots = knots

    @property
    def needs_rows(self) -> bool:
        return self.count == "negative_binomial"

    def check_params(self, factors: Sequence[Factor]) -> None:
        require_choice("count", self.count, ("poisson", "negative_binomial"))
        require_number("alpha", self.alpha, 0)
        require_number("severity_shrinkage", self.severity_shrinkage, 0)
        require_number("knots", self.knots, 2, 50, whole=True)

    def search_space(self, sample: Sample) -> dict[str, Any]:
        from optuna.distributions import FloatDistribution, IntDistribution

        space: dict[str, Any] = {
            "alpha": FloatDistribution(0.01, 1e4, log=True),
            "severity_shrinkage": FloatDistribution(0.01, 1e4, log=True),
        }
        if any(term.knots for term in learn_design(sample).terms):
            space["knots"] = IntDistribution(3, 20, log=True)
        return space

    def first_trials(self, sample: Sample) -> list[dict[str, Any]]:
        # A prior of the same width on both parts, against likelihoods as noisy as the data's.
        noise = [
            float(np.clip(part.dispersion(sample), 0.1, 300)) for part in (FREQUENCY, SEVERITY)
        ]
        return [
            {
                "alpha": precision * noise[0],
                "severity_shrinkage": more * noise[1] / noise[0],
                "knots": knots,
            }
            for precision, more, knots in ((10, 3, 10), (1, 1, 6), (30, 3, 6), (1, 3, 16))
        ]

    def learn(self, sample: Sample) -> None:
        self.design_ = learn_design(sample, int(self.knots))
        counts, costs = self._regressions(sample)
        tolerance = 1e-6 if self.alpha else 1e-9
        self.size_ = np.inf
        if self.needs_rows:
            self.frequency_, self.size_ = counts.solve_negative_binomial(tolerance)
        else:
            self.frequency_ = counts.approach() if self._quick else counts.solve(tolerance)
        self.severity_ = costs.approach() if self._quick else costs.solve(tolerance)

    def fit_quickly(self, sample: Sample) -> "Glm":
        """A fitted copy that skips glum's pass, for coefficients that nobody will read."""
        copy = clone(self)
        copy._quick = True
        return copy.fit_sample(sample)

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        return Evaluation(*self.fit_quickly(train).price(held.codes))

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        counts, costs = self._regressions(sample)
        mean = self.estimate(sample.codes)[1]
        pearson = (sample["paid_squares"] / mean - 2 * sample["paid_cost"]) / mean + sample[
            "paid_claims"
        ]
        freedom = sample["paid_rows"].sum() - (~costs.aliased).sum()
        dispersion = max(pearson.sum(), 0.0) / freedom if freedom > 0 else np.nan
        errors = (
            counts.standard_errors(self.frequency_, size=self.size_),
            costs.standard_errors(self.severity_, dispersion),
        )
        table = pd.concat(
            [
                coefficient_rows(
                    self.design_, self.factors_, "frequency", self.frequency_, errors[0]
                ),
                coefficient_rows(
                    self.design_, self.factors_, "severity", self.severity_, errors[1]
                ),
            ]
        )
        if (counts.aliased | costs.aliased).any():
            names = ", ".join(table[table["std_error"].isna()]["factor"].unique())
            warn(
                f"glm: other factors determine some levels of {names}. Their coefficients are set "
                "to 0, with no standard error."
            )
        fit = {"gamma_dispersion": dispersion if freedom > 0 else None}
        return {
            "coefficients.csv": pd.concat([table, balance_rows(self.balance_)], ignore_index=True),
            "fit.json": fit | ({"size": self.size_} if self.needs_rows else {}),
        }

    def _regressions(self, sample: Sample) -> tuple[Regression, Regression]:
        return (
            Regression.of(sample, FREQUENCY, self.design_, self.alpha),
            Regression.of(sample, SEVERITY, self.design_, self.alpha * self.severity_shrinkage),
        )
