"""What only the sweep asks of an estimator. A plug-in seldom needs to write any of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial, best_trial
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rates import Rates, checked


@dataclass(frozen=True)
class Evaluation:
    """Prices of held-out cells, and notes (as JSON) that reach `settle` in `Trial.fold_notes`."""

    frequency: np.ndarray
    severity: np.ndarray
    notes: dict[str, Any] = field(default_factory=dict)

    def rates(self, count: int) -> Rates:
        """Give the prices of the `count` cells, and refuse any that is not positive and finite."""
        return checked((self.frequency, self.severity), count)


class Sweepable:
    """The steps of a search, each with the plain way of doing it."""

    # Whether it picks among its `candidates` even untuned, so that the sweep may as well do it.
    always_ranks = False
    # Whether its fits can share a process: they free Python's lock, and change nothing global.
    suits_threads = False

    @property
    def cache_owner(self) -> object:
        """A key that is equal for estimators that can use what each other's trials cached."""
        return type(self)

    def fit_sample(self, sample: Sample, peers: Mapping[str, Any] | None = None) -> Self:
        raise NotImplementedError

    def rehearse(self, factors: Sequence[Factor], changes: Sequence[Mapping[str, Any]]) -> None:
        """Once, before the sweep: raise `InputError` for what `check_params` is too quick to see.

        `changes` are the extreme parameters of the user's `search`.
        """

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
        return best_trial(trials).params

    def cell_columns(self, sample: Sample, groups: np.ndarray) -> dict[str, np.ndarray]:
        """Further pricing-matrix columns, in money per unit of exposure.

        `groups` gives the matrix row, from 0, of each of the sample's cells.
        """
        return {}
