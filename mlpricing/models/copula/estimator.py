"""The copula estimator: count and average cost in one joint model."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from mlpricing.errors import InputError, RunError
from mlpricing.models.base import PricingEstimator, balance
from mlpricing.models.copula import diagnostics
from mlpricing.models.copula.counts import COUNTS
from mlpricing.models.copula.families import FAMILIES
from mlpricing.models.copula.newton import FitError
from mlpricing.models.copula.pricing import (
    experience_of,
    fit_from,
    fit_model,
    independent_model,
    whole_claims,
)
from mlpricing.models.copula.severities import SEVERITIES
from mlpricing.models.copula.tables import (
    CHOICES,
    cell_names,
    coefficient_table,
    fit_summary,
    ranking,
)
from mlpricing.models.metrics import cell_mse, score
from mlpricing.models.params import require_choice, require_number
from mlpricing.models.rating import Rated, read_off
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Evaluation, Traits
from mlpricing.models.trial import Trial
from mlpricing.progress import warn
from mlpricing.scoring.distinct import distinct_rows
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.copula import CopulaForm
from mlpricing.scoring.forms.rates import checked

Choice = str | Sequence[str] | None


class Copula(CopulaForm, PricingEstimator):
    """A joint model of the count and the average cost: log-link margins, joined by a copula.

    All parameters are fitted together by maximum likelihood. Where the choices leave more than one
    candidate, each is fitted and the Borda rule picks among them.

    Parameters
    ----------
    severity : str or list of str, optional
        The distribution of the average cost: "normal", "weibull", "lognormal", "gamma",
        "inverse_gamma" or "inverse_gaussian". By default all are tried.
    count : str or list of str, optional
        The distribution of the count: "poisson" or "negative_binomial". By default both.
    family : str or list of str, optional
        The copula: "gaussian", "t", "clayton", "gumbel", "frank" or "joe". By default all.
    random_state : int, default=0
        The seed of the criteria and of the simulated percentiles.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from mlpricing import Copula
    >>> random = np.random.default_rng(0)
    >>> X = pd.DataFrame({"age": ["young", "old"] * 2000})
    >>> claims = random.poisson(np.where(X.age == "old", 3, 1))
    >>> y = pd.DataFrame({"claims": claims, "cost": claims * random.gamma(4, 25, 4000)})
    >>> model = Copula("gamma", "poisson", "frank").fit(X, y)
    >>> model.predict(X[:2]).pure_premium.round(-2).tolist()
    [100.0, 300.0]
    """

    traits = Traits(always_ranks=True, report_kind="copula")
    # The candidates that `learn` ranked itself. A loaded model has none.
    _trials: Sequence[Trial] = ()
    # For a fit that only ranks a candidate on a fold, the sample whose fit it starts from.
    _whole: Sample | None = None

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
        if sample.premium_only:
            raise InputError(
                "the copula needs the number of claims. Give y the columns `claims` and `cost`."
            )
        if whole_claims(sample)[1].max() == 1 and not sample.cell_rows:
            warn(
                "copula: no member has more than one claim, so the data say nothing of dependence. "
                "The prices stand, but theta means nothing."
            )
        candidates = self.candidates()
        self._trials = [self._try(sample, each) for each in candidates if len(candidates) > 1]
        chosen = self.settle(self._trials) if self._trials else candidates[0]
        try:
            if self._whole is None:
                self.model_ = fit_model(sample, **chosen)
            else:
                self.model_ = fit_from(self._whole, sample, **chosen)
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
        candidate = clone(self)
        candidate._whole = train.whole
        return Evaluation(*candidate.fit_sample(train).price(held.codes))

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
        summary = fit_summary(self.model_, errors) | clone(self).set_params(**chosen).assess(sample)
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

    def rating_table(self, held: Mapping[int, float]) -> Rated | None:
        return read_off(self, held)

    def cell_columns(self, sample: Sample, groups: np.ndarray) -> dict[str, np.ndarray]:
        exposure = sample["exposure"]

        def by_cell(premium: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return np.bincount(groups, premium * exposure) / np.bincount(groups, exposure)

        premium = by_cell(self.price(sample.codes).premium)
        spread = diagnostics.relative_percentiles(self.model_, sample, groups, self.random_state)
        rates = independent_model(sample, self.model_.fit.candidate).rates(sample.codes)
        rebalancing = np.prod(balance(sample, checked(rates, len(sample))))
        independent = by_cell(rates.premium * rebalancing)
        present = np.unique(groups)
        self.findings_["cells"] = {
            "cell": cell_names(sample, groups),
            "exposure": np.bincount(groups, exposure)[present].tolist(),
            "pure_premium": premium[present].tolist(),
            "independent_premium": independent[present].tolist(),
        }
        percentiles = dict(zip(diagnostics.PERCENTILES, spread * premium, strict=True))
        return percentiles | {"independent_premium": independent}

    def _try(self, sample: Sample, params: dict[str, Any]) -> Trial:
        """A candidate's criteria where no tuner gives them, on the sample's own folds."""
        candidate = clone(self).set_params(**params)
        try:
            metrics = candidate.assess(sample)
            errors = []
            for train, held, groups in sample.cached("copula folds", lambda: _folds(sample)):
                rates = candidate.evaluate(train, held).rates(len(held))
                mse = cell_mse(held, rates.premium, groups)
                errors.append({"mse": mse, "mape": score(held, rates, groups)["mape"]})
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
