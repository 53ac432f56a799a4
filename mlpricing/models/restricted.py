"""Any estimator on some of the experiment's factors, with the same rows and folds as the rest."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mlpricing.models.rating import Rated
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Evaluation
from mlpricing.models.wrapping import Wrapper
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.forms.restricted import RestrictedForm


class Restricted(RestrictedForm, Wrapper):
    """`inner` sees only the factors in `names`, as if the experiment had no others."""

    def __init__(self, inner: Any = None, names: Collection[str] = ()) -> None:
        self.inner = inner
        self.names = names

    def learn(self, sample: Sample) -> Rates:
        narrow, place = self._narrowed(sample)
        return self.inner.fit_sample(narrow).fitted_.take(place)

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        narrow, place = held.only(self.names)
        found = self.inner.evaluate(self._narrowed(train)[0], narrow)
        rates = found.rates(len(narrow)).take(place)
        return Evaluation(rates.frequency, rates.severity, found.notes)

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

    def _as_inner_sees(self, argument: Any) -> Any:
        if isinstance(argument, Sample):
            return self._narrowed(argument)[0]
        if isinstance(argument, list | tuple) and argument and isinstance(argument[0], Factor):
            return [factor for factor in argument if factor.name in self.names]
        return argument

    def _narrowed(self, sample: Sample) -> tuple[Sample, np.ndarray]:
        return sample.only(self.names, pool=not self.needs_rows)
