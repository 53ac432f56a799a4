"""Generalised linear models of frequency and severity, or of the premium alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.errors import InputError
from mlpricing.models.base import PricingEstimator
from mlpricing.models.design import balance_rows, learn_design
from mlpricing.models.floor import FLOOR, warn_of_floor
from mlpricing.models.glm.interactions import Columns, choose_pairs, named_pairs
from mlpricing.models.glm.regression import AdditiveRegression, LogitRegression, Regression
from mlpricing.models.glm.tables import Inference
from mlpricing.models.params import require_choice, require_number
from mlpricing.models.parts import (
    FREQUENCY,
    PART_CHOICES,
    SEVERITY,
    TEXTBOOK_SEVERITY,
    Part,
    parts_of,
)
from mlpricing.models.rating import Rated, read_off
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Traits
from mlpricing.models.trial import Trial
from mlpricing.progress import warn
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.glm import GlmForm

# Fewer rows with a cost say too little about the top.
_LEAST_ROWS = 10
# The logit replaces the log link once this share of the exposure lies this far above its limit.
_SHARE_ABOVE = 0.005
_FAR_ABOVE = 1.02
_REGRESSIONS = {"log": Regression, "logit": LogitRegression, "identity": AdditiveRegression}


class Glm(GlmForm, PricingEstimator):
    """A generalised linear model: a base rate times one multiplier for each factor.

    Frequency is Poisson or negative binomial, and severity is gamma, both with log links. A
    numeric factor gets a cubic spline, over its logarithm if it has a long tail. A penalised model
    with such a factor also gets a ceiling on its premium, learned from the dearest members.

    Parameters
    ----------
    count : {"poisson", "negative_binomial"}, default "poisson"
        The distribution of the number of claims.
    alpha : float, default 1.0
        The penalty on the spread of a factor's levels and on the roughness of its curve: the
        precision of a prior. 0 gives the textbook fit.
    severity_shrinkage : float, default 1.0
        Severity's penalty, as a multiple of `alpha`.
    knots : int, default 6
        The most knots of a spline.
    interactions : list of pairs of factor names, or "auto", optional
        The pairs that get multipliers of their own. "auto" chooses them by cross-validation.
    interaction_shrinkage : float, default 1.0
        The interactions' penalty, as a multiple of the factors' own.
    parts : {"frequency_severity", "premium"}, default "frequency_severity"
        "premium" fits one Tweedie model (power 1.5) of the cost. So does a 1-D `y`.
    link : {"log", "identity"}, default "log"
        "identity" adds an amount for each factor, fitted to the cost by weighted least squares.
        Its coefficients are payment weights, and it models the premium alone.

    Attributes
    ----------
    interactions_ : list of pairs of str
        The interactions of the fitted model.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Glm
    >>> X = pd.DataFrame({"sex": ["F", "F", "M", "M"]})
    >>> y = pd.DataFrame({"claims": [4, 2, 1, 1], "cost": [500, 100, 70, 90]})
    >>> Glm(alpha=0).fit(X, y, exposure=[1, 1, 1, 1]).predict(X[1:3]).round(2)
       frequency  severity  pure_premium
    1        3.0     100.0         300.0
    2        1.0      80.0          80.0
    """

    traits = Traits(report_kind="glm")
    # For a subclass whose own constructor does not set it.
    link = "log"

    def __init__(
        self,
        count: str = "poisson",
        alpha: float = 1.0,
        severity_shrinkage: float = 1.0,
        knots: int = 6,
        interactions: Sequence[Sequence[str]] | str | None = None,
        interaction_shrinkage: float = 1.0,
        parts: str = "frequency_severity",
        link: str = "log",
    ) -> None:
        self.count = count
        self.alpha = alpha
        self.severity_shrinkage = severity_shrinkage
        self.knots = knots
        self.interactions = interactions
        self.interaction_shrinkage = interaction_shrinkage
        self.parts = parts
        self.link = link

    @property
    def needs_rows(self) -> bool:
        return self.count == "negative_binomial"

    @property
    def premium_only(self) -> bool:
        return super().premium_only if hasattr(self, "coefficients_") else self._choice == "premium"

    @property
    def _choice(self) -> str:
        return "premium" if self.link == "identity" else self.parts

    @property
    def interactions_(self) -> list[tuple[str, ...]]:
        return [tuple(self.factors_[at].name for at in pair.columns) for pair in self.design_.pairs]

    def check_params(self, factors: Sequence[Factor]) -> None:
        require_choice("count", self.count, ("poisson", "negative_binomial"))
        require_choice("parts", self.parts, PART_CHOICES)
        require_number("alpha", self.alpha, 0)
        require_number("severity_shrinkage", self.severity_shrinkage, 0)
        require_number("interaction_shrinkage", self.interaction_shrinkage, 0.001)
        require_number("knots", self.knots, 2, 50, whole=True)
        require_choice("link", self.link, ("log", "identity"))
        if self._choice == "premium" and self.needs_rows:
            key = "link: identity" if self.link == "identity" else "parts: premium"
            raise InputError(f"params.count: `{key}` fits no count of claims")
        if self.interactions not in (None, "auto"):
            named_pairs(self.interactions, factors)

    def search_space(self, sample: Sample) -> dict[str, Any]:
        from optuna.distributions import FloatDistribution, IntDistribution

        noise = self._noise(sample)
        # Folds cannot see a wild price for a combination that hardly any member has, so
        # interactions never get a prior much wider than the usual one.
        least = [0.3 * noise[0], noise[-1] / noise[0]] if self.interactions else [0.01, 0.01]
        space: dict[str, Any] = {"alpha": FloatDistribution(least[0], 1e4, log=True)}
        if len(noise) > 1:
            space["severity_shrinkage"] = FloatDistribution(least[1], 1e4, log=True)
        if any(term.knots for term in learn_design(sample).terms):
            space["knots"] = IntDistribution(3, 20, log=True)
        if self.interactions:
            space["interaction_shrinkage"] = FloatDistribution(0.5, 100, log=True)
        return space

    def first_trials(self, sample: Sample) -> list[dict[str, Any]]:
        # A prior of the same width on both parts, against likelihoods as noisy as the data's.
        noise = self._noise(sample)
        return [
            {"alpha": precision * noise[0], "knots": knots}
            | ({"severity_shrinkage": more * noise[1] / noise[0]} if len(noise) > 1 else {})
            | ({"interaction_shrinkage": 1.0} if self.interactions else {})
            for precision, more, knots in ((10, 3, 10), (1, 1, 6), (30, 3, 6), (1, 3, 16))
        ]

    def learns_uplift(self) -> bool:
        return self.alpha != 0

    def learn(self, sample: Sample) -> None:
        self.design_ = learn_design(sample, int(self.knots), self._pairs(sample))
        self.coefficients_ = {}
        self.links_ = {}
        self.size_ = np.inf
        self.ceiling_ = None
        parts = self._parts(sample)
        if self.link == "identity":
            unit = parts[0].mean(sample)
            self.links_ = {"premium": {"link": "identity", "unit": unit, "floor": FLOOR}}
        for part in parts:
            regression = self._regression(sample, part)
            if self.needs_rows and part.family == "poisson":
                self.coefficients_[part.name], self.size_ = regression.solve_negative_binomial()
            else:
                self.coefficients_[part.name] = regression.solve()
        if self.alpha and not self.needs_rows and FREQUENCY in parts and sample.most_frequency:
            self._try_logit(sample, sample.most_frequency)
        if self.alpha and self.link == "log" and any(term.scale for term in self.design_.terms):
            self.ceiling_ = ceiling(sample, self.estimate(sample.codes).premium)

    def _try_logit(self, sample: Sample, most: float) -> None:
        """Where multipliers compound to more than one user a member, let them multiply the odds."""
        claims = sample["claims"]
        exposure = sample["exposure"]
        frequency = self._mean("frequency", sample.codes)
        if np.average(frequency > _FAR_ABOVE * most, weights=exposure) < _SHARE_ABOVE:
            return
        logit = self._regression(sample, FREQUENCY, "logit")
        try:
            coefficients = logit.solve()
        except (ArithmeticError, np.linalg.LinAlgError):
            # All but every member is a user, and no odds are finite.
            return
        bounded = logit.mean(logit.matrix.times(coefficients))
        gain = FREQUENCY.loss(claims, exposure, frequency) - FREQUENCY.loss(
            claims, exposure, bounded
        )
        if gain.sum() > 0:
            self.coefficients_["frequency"] = coefficients
            self.links_ = {"frequency": {"link": "logit", "unit": most}}

    def rating_table(self, held: Mapping[int, float]) -> Rated | None:
        return read_off(self, held, [pair.columns for pair in self.design_.pairs])

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        found = []
        for part in self._parts(sample):
            regression = self._regression(sample, part)
            found.append(
                Inference.of(regression, self.design_, self.coefficients_[part.name], sample)
            )
        table = pd.concat(each.coefficient_table(self.factors_) for each in found)
        if any(each.regression.aliased.any() for each in found):
            names = ", ".join(table[table["std_error"].isna()]["factor"].unique())
            warn(
                f"glm: other factors determine some levels of {names}. Their coefficients are set "
                "to 0, with no standard error."
            )
        if self.link == "identity":
            floored = self.design_.linear(sample.codes, self.coefficients_["premium"]) < FLOOR
            warn_of_floor("glm: the weights add up to", floored, sample)
        balance = [self.balance_[0] * self.balance_[1]] if self.premium_only else self.balance_
        relativities = [each.relativity_table(self.factors_, self.stand_ins_) for each in found]
        return {
            "coefficients.csv": pd.concat(
                [table, balance_rows(balance, list(self.coefficients_))], ignore_index=True
            ),
            "relativities.csv": pd.concat(relativities, ignore_index=True),
            "fit.json": self._summary(found, sample),
        }

    def _summary(self, found: Sequence[Inference], sample: Sample) -> dict[str, Any]:
        fit: dict[str, Any] = {
            f"{each.regression.part.family}_dispersion": each.dispersion for each in found
        }
        if self.link == "identity":
            fit = {}
        if self.size_ < np.inf:
            fit = {"gamma_dispersion": fit["gamma_dispersion"], "size": self.size_}
        if self.links_:
            fit["links"] = {part: own["link"] for part, own in self.links_.items()}
        if self.interactions:
            fit["interactions"] = list(map(list, self.interactions_))
        if self.ceiling_ is not None:
            fit["ceiling"] = self.ceiling_ * self.balance_[0] * self.balance_[1]
        if SEVERITY in self._parts(sample) and sample.uplift:
            fit["uplift_by"] = list(sample.uplift)
        return fit

    def _saved_params(self) -> dict[str, Any]:
        params = super()._saved_params()
        # A reader of format 2 knows no such parameter.
        if self.link == "log":
            params.pop("link", None)
        return params

    def _parts(self, sample: Sample) -> list[Part]:
        parts = parts_of(sample, self._choice)
        if self.learns_uplift():
            return list(parts)
        return [TEXTBOOK_SEVERITY if part == SEVERITY else part for part in parts]

    def _noise(self, sample: Sample) -> list[float]:
        parts = parts_of(sample, self._choice)
        return [float(np.clip(part.dispersion(sample), 0.1, 300)) for part in parts]

    def _pairs(self, sample: Sample) -> list[Columns]:
        def chosen() -> list[Columns]:
            parts = parts_of(sample, self._choice)
            return choose_pairs(sample, parts, lambda train: smooth_glm(train, self._choice).price)

        if self.interactions == "auto":
            return sample.cached(("pairs", self._choice), chosen)
        return named_pairs(self.interactions or [], sample.factors)

    def _regression(self, sample: Sample, part: Part, link: str = "log") -> Regression:
        alpha = self.alpha * (self.severity_shrinkage if part == SEVERITY else 1)
        size = self.size_ if part.family == "poisson" else np.inf
        kind = _REGRESSIONS[self.links_[part.name]["link"] if part.name in self.links_ else link]
        return kind.of(sample, part, self.design_, alpha, self.interaction_shrinkage, size)


def smooth_glm(sample: Sample, parts: str) -> Glm:
    """An additive GLM with a penalty that suits the sample's noise, for others to build on."""
    glm = Glm(parts=parts)
    return glm.set_params(**glm.first_trials(sample)[0]).fit_sample(sample)


def ceiling(sample: Sample, premium: np.ndarray) -> float:
    """The one of the cells' prices at which cutting the others off fits their cost best.

    Multipliers compound, while the costs of a member's several ailments add up. So the few members
    who are high on every factor get prices far above their cost, and a gamma loss hardly objects.
    The loss here is Poisson's after rebalancing, under which the members who are cut off together
    pay about what they cost.
    """
    order = np.argsort(-premium, kind="stable")
    price, exposure, cost = premium[order], sample["exposure"][order], sample["cost"][order]

    def saved(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return np.cumsum(values * weight) - values * np.cumsum(weight)

    charged = 1 - saved(price, exposure) / (price @ exposure)
    loss = cost.sum() * np.log(charged) + saved(np.log(price), cost)
    loss[np.cumsum(sample["paid_rows"][order]) < _LEAST_ROWS] = 0.0
    return float(price[loss.argmin()])
