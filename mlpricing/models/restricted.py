"""Any estimator on some of the experiment's factors, with the same rows and folds as the rest."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlpricing.models.rating import Rated
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Evaluation
from mlpricing.models.trial import Trial
from mlpricing.models.wrapping import Wrapping
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.forms.restricted import RestrictedForm


class Restricted(RestrictedForm, Wrapping):
    """`inner` sees only the factors in `names`, as if the experiment had no others."""

    def __init__(self, inner: Any = None, names: Collection[str] = ()) -> None:
        self.inner = inner
        self.names = names

    @property
    def needs_rows(self) -> bool:
        return bool(self.inner.needs_rows)

    @property
    def report_kind(self) -> str | None:  # type: ignore[override]
        return self.inner.report_kind

    @property
    def is_tariff(self) -> bool:  # type: ignore[override]
        return bool(self.inner.is_tariff)

    @property
    def always_ranks(self) -> bool:  # type: ignore[override]
        return bool(self.inner.always_ranks)

    @property
    def suits_threads(self) -> bool:  # type: ignore[override]
        return bool(self.inner.suits_threads)

    def check_params(self, factors: Sequence[Factor]) -> None:
        self.inner.check_params([factor for factor in factors if factor.name in self.names])

    def rehearse(self, factors: Sequence[Factor], changes: Sequence[Mapping[str, Any]]) -> None:
        self.inner.rehearse([factor for factor in factors if factor.name in self.names], changes)

    def learn(self, sample: Sample) -> Rates:
        narrow, place = self._narrowed(sample)
        return self.inner.fit_sample(narrow).fitted_.take(place)

    def search_space(self, sample: Sample) -> dict[str, Any]:
        return self.inner.search_space(self._narrowed(sample)[0])

    def first_trials(self, sample: Sample) -> list[dict[str, Any]]:
        return self.inner.first_trials(self._narrowed(sample)[0])

    def candidates(self) -> list[dict[str, Any]]:
        return self.inner.candidates()

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        narrow, place = held.only(self.names)
        found = self.inner.evaluate(self._narrowed(train)[0], narrow)
        rates = found.rates(len(narrow)).take(place)
        return Evaluation(rates.frequency, rates.severity, found.notes)

    def assess(self, sample: Sample) -> dict[str, Any]:
        return self.inner.assess(self._narrowed(sample)[0])

    def settle(self, trials: Sequence[Trial]) -> dict[str, Any]:
        return self.inner.settle(trials)

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        return self.inner.tables(self._narrowed(sample)[0], trials)

    def metrics(self) -> dict[str, float]:
        return self.inner.metrics()

    def rating_table(self, held: Mapping[int, float]) -> Rated | None:
        columns = self.columns
        own = {columns.index(at): code for at, code in held.items() if at in columns}
        if (found := self.inner.rating_table(own)) is None:
            return None
        tables = [
            replace(
                table,
                groupings=tuple(replace(of, column=columns[of.column]) for of in table.groupings),
            )
            for table in found[1]
        ]
        return found[0] * float(np.prod(self.balance_)), tables

    def cell_columns(self, sample: Sample, groups: np.ndarray) -> dict[str, np.ndarray]:
        # Pooling could join cells of different rows of the matrix.
        return self.inner.cell_columns(sample.only(self.names, pool=False)[0], groups)

    def _narrowed(self, sample: Sample) -> tuple[Sample, np.ndarray]:
        return sample.only(self.names, pool=not self.needs_rows)
