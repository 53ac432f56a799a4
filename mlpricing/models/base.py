"""The interface of a pricing estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from mlpricing.errors import InputError
from mlpricing.models.registry import estimator_name, saved_estimator
from mlpricing.models.sample import Sample, sample_of
from mlpricing.models.trial import Trial
from mlpricing.progress import warn
from mlpricing.scoring import factors as encoding
from mlpricing.scoring import storage
from mlpricing.scoring.factors import Factor, Levels
from mlpricing.scoring.forms.base import STATE_FILE, Form, Rates, checked
from mlpricing.scoring.forms.base import standing_in as standing_in

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution


@dataclass(frozen=True)
class Evaluation:
    """Prices of held-out cells, and notes (as JSON) that reach `settle` in `Trial.fold_notes`."""

    frequency: np.ndarray
    severity: np.ndarray
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Peer:
    """Another model of the sweep, fitted on the same rows as the estimator that is given it."""

    estimator: "PricingEstimator"
    # Its prices for cells that it had not seen, and those cells: a pair for each fold.
    out_of_fold: Sequence[tuple[Sample, Rates]]


class PricingEstimator(Form, BaseEstimator):
    """A scikit-learn estimator of frequency and severity.

    A subclass writes `learn` and `estimate`, and usually `search_space`. This class encodes the
    factors, collapses the rows, rebalances, and saves every attribute whose name ends in `_`.
    """

    # Whether the estimator builds on the sweep's other models, and so is fitted after them.
    uses_peers = False

    @property
    def needs_rows(self) -> bool:
        """Whether the sums of a cell are not enough, so that only identical rows may be pooled."""
        return False

    def learn(self, sample: Sample) -> Rates | None:
        """Fit to the sample, which has at least one paid claim.

        It may return the `estimate` of the sample's cells, where fitting yields that anyway.
        """
        raise NotImplementedError

    def check_params(self, factors: Sequence[Factor]) -> None:
        """Raise `InputError` for a parameter that cannot work. It is called before any fit."""

    def fit(self, X: pd.DataFrame, y: pd.DataFrame, exposure: Any) -> Self:
        """Fit to raw factors `X`, the columns `claims` and `cost` of `y`, and the exposure."""
        return self.fit_sample(sample_of(X, y, exposure, self.needs_rows))

    def predict(self, X: pd.DataFrame) -> pd.DataFrame:
        """`frequency`, `severity` and `pure_premium` for each row, per unit of exposure."""
        check_is_fitted(self, "balance_")
        columns = {factor.name: encoding.column_of(X, factor.name) for factor in self.factors_}
        codes, surprises = encoding.encode(self.factors_, columns)
        for sentence in encoding.describe_surprises(self.factors_, surprises):
            warn(sentence)
        frequency, severity = self.price(codes)
        prices = {
            "frequency": frequency,
            "severity": severity,
            "pure_premium": frequency * severity,
        }
        return pd.DataFrame(prices, index=X.index)

    def fit_sample(self, sample: Sample, peers: Mapping[str, Peer] | None = None) -> Self:
        self.check_params(sample.factors)
        if not sample["paid_claims"].any():
            raise InputError("no training row has both claims and cost, so there is nothing to fit")
        self.factors_, self.stand_ins_ = sample.factors, stand_ins(sample)
        rates = self.learn_from_peers(sample, peers) if peers else self.learn(sample)
        frequency, severity = checked(rates or self.estimate(sample.codes), len(sample))
        self.balance_ = balance(sample, (frequency, severity))
        # The prices of the sample's cells, which a blend would otherwise compute again.
        self.fitted_ = frequency * self.balance_[0], severity * self.balance_[1]
        return self

    def learn_from_peers(self, sample: Sample, peers: Mapping[str, Peer]) -> Rates | None:
        """`learn`, for an estimator that `uses_peers`, when the sweep has other models."""
        return self.learn(sample)

    # Tuning

    def search_space(self, sample: Sample) -> "dict[str, BaseDistribution]":
        """The parameters that Optuna searches. Those that the user gave are left out."""
        return {}

    def first_trials(self, sample: Sample) -> list[dict[str, Any]]:
        """Promising parameters to try before any is drawn."""
        return []

    def candidates(self) -> list[dict[str, Any]]:
        """Parameter sets that are all tried, whatever the budget, in place of a search."""
        return []

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        """One fold of one trial."""
        return Evaluation(*clone(self).fit_sample(train).price(held.codes))

    def assess(self, sample: Sample) -> dict[str, Any]:
        """Notes on one of the `candidates` from all training rows. Numbers become its metrics."""
        return {}

    def settle(self, trials: Sequence[Trial]) -> dict[str, Any]:
        """The parameters to keep. At least one trial is complete."""
        complete = [trial for trial in trials if trial.state == "complete"]
        return min(complete, key=lambda trial: trial.metrics["premium_deviance"]).params

    # What a fitted estimator tells of itself. `sample` is the one it was fitted to.

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        """Files for the model's folder, by name: a DataFrame (.csv), a dict (.json) or text."""
        return {}

    def metrics(self) -> dict[str, float]:
        """Further columns for the leaderboard. It is called after `tables`."""
        return {}

    def cell_columns(self, sample: Sample, groups: np.ndarray) -> dict[str, np.ndarray]:
        """Further pricing-matrix columns, in money per unit of exposure.

        `groups` gives the matrix row, from 0, of each of the sample's cells.
        """
        return {}

    # Saving

    def save(self, folder: str | Path) -> None:
        check_is_fitted(self, "balance_")
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        saved = {
            "format": storage.FORMAT,
            "estimator": estimator_name(self),
            "params": self.get_params(deep=False),
            "factors": [encoding.factor_as_json(factor) for factor in self.factors_],
            "stand_ins": self.stand_ins_,
            "balance": self.balance_,
            "state": self.save_state(folder),
        }
        storage.write_json(folder / STATE_FILE, saved)

    @staticmethod
    def _unfitted(saved: Mapping[str, Any], folder: Path) -> "PricingEstimator":
        estimator = saved_estimator(saved["estimator"], PricingEstimator, folder)()
        return estimator.set_params(**saved["params"])


def balance(sample: Sample, rates: Rates) -> tuple[float, float]:
    """Multipliers of frequency and severity that bring claims and cost to the sample's totals."""
    claims = rates[0] * sample["exposure"]
    on_frequency = sample["claims"].sum() / claims.sum()
    on_premium = sample["cost"].sum() / (claims * rates[1]).sum()
    return float(on_frequency), float(on_premium / on_frequency)


def stand_ins(sample: Sample) -> dict[int, list[int]]:
    """For each column with levels that the sample lacks, the level that prices each level.

    It is the nearest one in an ordered factor, and otherwise the most exposed.
    """
    found = {}
    for column, factor in enumerate(sample.factors):
        if isinstance(factor, Levels):
            positions = factor.positions(sample.codes[:, column])
            exposure = np.bincount(positions, sample["exposure"], len(factor.labels))
            if not exposure.all():
                levels, present = np.arange(len(exposure)), np.flatnonzero(exposure)
                nearest = present[np.abs(levels[:, None] - present).argmin(axis=1)]
                absent = nearest if factor.ordered else exposure.argmax()
                found[column] = np.where(exposure > 0, levels, absent).tolist()
    return found
