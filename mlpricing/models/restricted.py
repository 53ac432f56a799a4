"""Any estimator on some of the experiment's factors, with the same rows and folds as the rest."""

from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlpricing.models.base import Peer
from mlpricing.models.rating import Rated
from mlpricing.models.sample import Sample, narrower
from mlpricing.models.sweepable import Evaluation
from mlpricing.models.wrapping import Wrapper
from mlpricing.scoring.exact import is_exact
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rates import Rates
from mlpricing.scoring.forms.restricted import RestrictedForm
from mlpricing.scoring.model import PricingModel


class Restricted(RestrictedForm, Wrapper):
    """`inner` sees only the factors in `names`, as if the experiment had no others.

    It sees those in `coarsen` without their exact values. A `shield` only hides what other models
    of the sweep asked for, and is not saved.
    """

    def __init__(
        self,
        inner: Any = None,
        names: Collection[str] = (),
        coarsen: Collection[str] = (),
        shield: bool = False,
    ) -> None:
        self.inner = inner
        self.names = names
        self.coarsen = coarsen
        self.shield = shield

    def learn(self, sample: Sample) -> Rates:
        return self.learn_from_peers(sample, {})

    def learn_from_peers(self, sample: Sample, peers: Mapping[str, Peer]) -> Rates:
        narrow, place = self._narrowed(sample)
        unshielded = {label: self._unshielded(peer) for label, peer in peers.items()}
        return self.inner.fit_sample(narrow, unshielded).fitted_.take(place)

    def evaluate(self, train: Sample, held: Sample) -> Evaluation:
        narrow, place = held.only(self.names, True, self.coarsen)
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
        return self.inner.cell_columns(sample.only(self.names, False, self.coarsen)[0], groups)

    def save_state(self, folder: Path) -> dict[str, Any]:
        return super().save_state(folder) | {"shield": self.shield}

    def load_state(self, state: Mapping[str, Any], folder: Path) -> None:
        super().load_state(state, folder)
        self.names = [factor.name for factor in self.inner.factors_]
        self.coarsen = [factor.name for factor in self.inner.factors_ if not is_exact(factor)]
        self.shield = state.get("shield", False)

    def _as_inner_sees(self, argument: Any) -> Any:
        if isinstance(argument, Sample):
            return self._narrowed(argument)[0]
        if isinstance(argument, list | tuple) and argument and isinstance(argument[0], Factor):
            return narrower(argument, self.names, self.coarsen)
        return argument

    def _narrowed(self, sample: Sample) -> tuple[Sample, np.ndarray]:
        return sample.only(self.names, not self.needs_rows, self.coarsen)

    def _unshielded(self, peer: Peer) -> Peer:
        """Take a peer out of a shield like this one."""
        out_of_fold = []
        for held, rates in peer.out_of_fold:
            narrow, place = held.only(self.names, True, self.coarsen)
            out_of_fold.append((narrow, rates.take(np.unique(place, return_index=True)[1])))
        assert isinstance(peer.estimator, Restricted)
        return Peer(peer.estimator.inner, out_of_fold)


def narrowed(model: PricingModel) -> PricingModel:
    """Take a model out of its shield, so that it is saved as if it had been swept alone."""
    shields = [
        each for each in model.estimators.values() if isinstance(each, Restricted) and each.shield
    ]
    if not shields:
        return model
    factors = shields[0].inner.factors_
    estimators = {}
    for benefit, estimator in model.estimators.items():
        if estimator in shields:
            estimators[benefit] = estimator.inner
        else:
            # A thin benefit, which is priced flat.
            estimators[benefit] = copy(estimator)
            vars(estimators[benefit]).update(factors_=factors, stand_ins_={})
    return replace(model, factors=factors, estimators=estimators)
