"""The copula estimator: count and average cost in one joint model."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.data.training.cells import distinct_rows
from mlpricing.errors import InputError, RunError
from mlpricing.models.base import Evaluation, PricingEstimator, balance, checked
from mlpricing.models.copula import diagnostics
from mlpricing.models.copula.counts import COUNTS
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.copula.newton import FitError
from mlpricing.models.copula.pricing import (
    experience_of,
    fit_model,
    independent_model,
    whole_claims,
)
from mlpricing.models.copula.ranking import CHOICES, cell_errors, ranking
from mlpricing.models.copula.severities import SEVERITIES
from mlpricing.models.copula.tables import cell_names, coefficient_table, fit_summary
from mlpricing.models.params import require_choice, require_number
from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial
from mlpricing.progress import warn
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.copula import CopulaForm

Choice = str | Sequence[str] | None


class Copula(CopulaForm, PricingEstimator):
    """Log-link margins for the average cost and the count, joined by a copula.

    `severity`, `count` and `family` each take a name, a list of names, or None for all. Where they
    leave more than one candidate, the Borda rule picks among them.
    """

    # The candidates that `learn` ranked itself. A loaded model has none.
    _trials: Sequence[Trial] = ()

    def __init__(
        self,
        severity: Choice = None,
        count: Choice = None,
        family: Choice = None,
        random_state: int = 0,
    ) -> None:
        self.severity = severity
        self.count = count
        self.family = family
        self.random_state = random_state

    @property
    def needs_rows(self) -> bool:
        return True

    def check_params(self, factors: Sequence[Factor]) -> None:
        require_number("random_state", self.random_state, 0, whole=True)
        self.candidates()

    def learn(self, sample: Sample) -> None:
        if whole_claims(sample).max() == 1 and not sample.cell_rows:
            warn(
                "copula: no member has more than one claim, so the data say nothing of dependence. "
                "The prices stand, but theta means nothing."
            )
        candidates = self.candidates()
        self._trials = [self._try(sample, each) for each in candidates if len(candidates) > 1]
        chosen = self.settle(self._trials) if self._trials else candidates[0]
        try:
            self.model_ = fit_model(sample, **chosen)
        except FitError as error:
            raise RunError(f"copula: {_named(chosen)} cannot be fitted: {error}") from error
        # `tables` and `cell_columns` fill it.
        self.findings_ = {}

    def search_space(self, sample: Sample) -> dict[str, Any]:
        # Bad counts are the input's fault, and must not pass for 72 failed trials.
        whole_claims(sample)
        return {}

    def candidates(self) -> list[dict[str, Any]]:
        options = []
        for name, known in zip(CHOICES, ([*SEVERITIES], [*COUNTS], [*FAMILIES]), strict=True):
            given = getattr(self, name)
            listed = given if isinstance(given, list | tuple) else [given]
            if given is not None:
                if not listed:
                    raise InputError(f"params.{name} is empty. List some of {', '.join(known)}.")
                for each in listed:
                    require_choice(name, each, known)
            options.append([each for each in known if given is None or each in listed])
        return [dict(zip(CHOICES, each, strict=True)) for each in itertools.product(*options)]

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        return Evaluation(*self._with({}).fit_sample(train).price(held.codes))

    def assess(self, sample: Sample) -> dict[str, Any]:
        (params,) = self.candidates()
        fit, seed = fit_model(sample, **params).fit, self.random_state
        return sample.cached(
            (fit.candidate, seed),
            lambda: diagnostics.assessment(experience_of(sample)[1], fit, seed),
        )

    def settle(self, trials: Sequence[Trial]) -> dict[str, Any]:
        winner = ranking(trials).iloc[0]
        if not winner["converged"]:
            raise RunError(f"copula: every candidate failed. The first: {winner['reason']}")
        return {name: str(winner[name]) for name in CHOICES}

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        fit, experience = self.model_.fit, experience_of(sample)[1]
        chosen = {name: getattr(fit.candidate, name) for name in CHOICES}
        errors = experience.std_errors(fit)
        summary = fit_summary(self.model_, errors) | self._with(chosen).assess(sample)
        candidates = ranking(trials or self._trials or [self._try(sample, chosen)])
        self.findings_ |= {
            "fit": summary,
            "candidates": candidates.astype(object).where(candidates.notna(), None).to_dict("list"),
            "points": diagnostics.plot_points(experience, fit, self.random_state),
        }
        return {
            "coefficients.csv": coefficient_table(
                self.model_, errors, self.factors_, self.balance_
            ),
            "fit.json": summary,
            "candidates.csv": candidates,
        }

    def metrics(self) -> dict[str, float]:
        return {"xvcic": self.findings_["fit"]["xvcic"]} if "fit" in self.findings_ else {}

    def cell_columns(self, sample: Sample, groups: np.ndarray) -> dict[str, np.ndarray]:
        exposure = sample["exposure"]

        def by_cell(premium: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return np.bincount(groups, premium * exposure) / np.bincount(groups, exposure)

        premium = by_cell(np.multiply(*self.price(sample.codes)))
        spread = diagnostics.relative_percentiles(self.model_, sample, groups, self.random_state)
        rates = independent_model(sample, self.model_.fit.candidate).rates(sample.codes)
        rebalancing = np.prod(balance(sample, checked(rates, len(sample))))
        independent = by_cell(np.multiply(*rates) * rebalancing)
        present = np.unique(groups)
        self.findings_["cells"] = {
            "cell": cell_names(sample, groups),
            "exposure": np.bincount(groups, exposure)[present].tolist(),
            "pure_premium": premium[present].tolist(),
            "independent_premium": independent[present].tolist(),
        }
        percentiles = dict(zip(diagnostics.PERCENTILES, spread * premium, strict=True))
        return percentiles | {"independent_premium": independent}

    def _with(self, params: Mapping[str, Any]) -> "Copula":
        return type(self)(**{**self.get_params(), **params})

    def _try(self, sample: Sample, params: dict[str, Any]) -> Trial:
        """A candidate's criteria where no tuner gives them, on the sample's own folds."""
        candidate = self._with(params)
        try:
            metrics = candidate.assess(sample)
            errors = []
            for train, held, groups in sample.cached("copula folds", lambda: _folds(sample)):
                found = candidate.evaluate(train, held)
                premium = found.frequency * found.severity
                errors.append(cell_errors(groups, held["exposure"], held["cost"], premium))
        except (FitError, RunError, FloatingPointError, np.linalg.LinAlgError) as error:
            return Trial(0, params, "failed", reason=str(error))
        return Trial(0, params, metrics=metrics | pd.DataFrame(errors).mean().to_dict())


def _folds(sample: Sample) -> list[tuple[Sample, Sample, np.ndarray]]:
    """Folds, with the held-out rows' cells in the default pricing matrix: the first two factors."""
    folds = []
    for train, held in sample.folds():
        levels = [factor.positions(held.codes[:, at]) for at, factor in enumerate(held.factors[:2])]
        folds.append((train, held, distinct_rows(np.column_stack(levels))[1]))
    return folds


def _named(params: Mapping[str, Any]) -> str:
    return " × ".join(params[name] for name in CHOICES)
