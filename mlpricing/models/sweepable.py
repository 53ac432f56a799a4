"""What the sweep asks of an estimator. A plug-in may leave out all of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from mlpricing.models.sample import Sample
from mlpricing.models.trial import Trial, best_trial
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rates import Rates, checked

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution


@dataclass(frozen=True)
class Evaluation:
    """Prices of held-out cells, and notes (as JSON) that reach `settle` in `Trial.fold_notes`."""

    frequency: np.ndarray
    severity: np.ndarray
    notes: dict[str, Any] = field(default_factory=dict)

    def rates(self, count: int) -> Rates:
        """Give the prices of the `count` cells, and refuse any that is not positive and finite."""
        return checked((self.frequency, self.severity), count)


@dataclass(frozen=True)
class Traits:
    """What the sweep and the report may assume of an estimator."""

    # Whether its fits can share a process: they free Python's lock, and change nothing global.
    suits_threads: bool = False
    # Whether it picks among its `candidates` even untuned, so that the sweep may as well do it.
    always_ranks: bool = False
    # Whether it `builds_on` other models of the sweep.
    uses_peers: bool = False
    # Whether it prices by an employer or other group, which other models do not see.
    uses_groups: bool = False
    # Whether it is only there to be compared with, so that no model builds on it unasked.
    stands_apart: bool = False
    # Whether its rating table is the model itself, so that tariff.xlsx prefers it.
    is_tariff: bool = False
    # The built-in estimator whose view shows its `tables`. Without one they are plain tables.
    report_kind: str | None = None
    # A key that is equal for estimators that can use what each other's trials cached.
    cache_owner: object = None


class _Trait:
    """One of an estimator's `traits`, as an attribute of its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        traits = owner.traits if instance is None else instance.traits
        return getattr(traits, self.name) if isinstance(traits, Traits) else self


class Sweepable:
    """The steps of a sweep, each with the plain way of doing it. A `Wrapper` forwards them all."""

    traits = Traits()
    # Each trait is read by its own name, since a plug-in may also set it so.
    suits_threads: Any = _Trait()
    always_ranks: Any = _Trait()
    uses_peers: Any = _Trait()
    is_tariff: Any = _Trait()
    report_kind: Any = _Trait()

    @property
    def cache_owner(self) -> object:
        return self.traits.cache_owner or type(self)

    @property
    def needs_rows(self) -> bool:
        """Whether the sums of a cell are not enough, so that only identical rows may be pooled."""
        return False

    def builds_on(self, others: Mapping[str, "Sweepable"]) -> list[str]:
        """Name those of the sweep's `others`, by label, that `learn_from_peers` is to get."""
        if not self.uses_peers:
            return []
        alone = {label: other for label, other in others.items() if not other.uses_peers}
        return [label for label, other in alone.items() if not other.traits.stands_apart]

    def check_params(self, factors: Sequence[Factor]) -> None:
        """Raise `InputError` for a parameter that cannot work. It is called before any fit."""

    def rehearse(self, factors: Sequence[Factor], changes: Sequence[Mapping[str, Any]]) -> None:
        """Once, before the sweep: raise `InputError` for what `check_params` is too quick to see.

        `changes` are the extreme parameters of the user's `search`.
        """

    def try_on(self, sample: Sample, changes: Sequence[Mapping[str, Any]]) -> None:
        """`rehearse`, for an estimator that needs the real rows to do so."""
        self.rehearse(sample.factors, changes)

    def learns_uplift(self) -> bool:
        """Tell whether its severity learns from `severity_cost`, or it has none to learn."""
        return False

    def used_params(self) -> dict[str, Any]:
        """Give the parameters that shaped the fit, for the report and for MLflow."""
        return self.get_params()  # type: ignore[attr-defined]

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
        return best_trial(trials).params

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
