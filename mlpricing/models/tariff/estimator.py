"""A small multiplicative table that follows a stronger model's prices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.errors import InputError, nearest
from mlpricing.models.base import Peer, PricingEstimator
from mlpricing.models.params import require_number
from mlpricing.models.rating import Rated, holding
from mlpricing.models.registry import build_estimator, estimator_name
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Traits
from mlpricing.models.tariff.fitting import fit_table
from mlpricing.models.tariff.structure import TableShape
from mlpricing.models.trial import Trial
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rating_table import term_name
from mlpricing.scoring.forms.tariff import TariffForm


class Tariff(TariffForm, PricingEstimator):
    """A table that fits a page: a base rate times multipliers for factors and a few pairs.

    It is fitted to a teacher's prices, which have far less noise than the claims.

    Parameters
    ----------
    teacher : str, optional
        The label of the model to follow. By default it is the blend of the sweep's other models,
        or an untuned `gbm` when there is none among them.
    bands : int, default 12
        The most bands, or groups of levels, of a factor.
    interactions : int, default 4
        The most two-way tables.
    interaction_bands : int, default 8
        The most bands of a factor in a two-way table.
    least_gain : float, default 0.0002
        The share of the variance of the teacher's log premium that each multiplier must explain.
    random_state : int, default 0
        The seed of a teacher that the tariff fits itself.

    Examples
    --------
    >>> import pandas as pd
    >>> from mlpricing import Tariff
    >>> X = pd.DataFrame({"age": range(20, 80)})
    >>> y = pd.DataFrame({"claims": X["age"], "cost": 10 * X["age"]})
    >>> tariff = Tariff(teacher="glm", bands=3).fit(X, y)
    >>> tariff.predict(X)["pure_premium"].nunique()
    3
    """

    traits = Traits(uses_peers=True, is_tariff=True)

    def __init__(
        self,
        teacher: str | None = None,
        bands: int = 12,
        interactions: int = 4,
        interaction_bands: int = 8,
        least_gain: float = 0.0002,
        random_state: int = 0,
    ) -> None:
        self.teacher = teacher
        self.bands = bands
        self.interactions = interactions
        self.interaction_bands = interaction_bands
        self.least_gain = least_gain
        self.random_state = random_state

    def check_params(self, factors: Sequence[Factor]) -> None:
        if not isinstance(self.teacher, str | None):
            raise InputError(f"params.teacher must be a model's label, not {self.teacher!r}")
        require_number("bands", self.bands, 2, 100, whole=True)
        require_number("interactions", self.interactions, 0, 50, whole=True)
        require_number("interaction_bands", self.interaction_bands, 2, 30, whole=True)
        require_number("least_gain", self.least_gain, 0, 1)

    def learn(self, sample: Sample) -> None:
        self.learn_from_peers(sample, {})

    def learn_from_peers(self, sample: Sample, peers: Mapping[str, Peer]) -> None:
        teacher = self._teacher(sample, peers)
        self.premium_only_ = teacher.premium_only or sample.premium_only
        shape = TableShape(
            int(self.bands), int(self.interactions), int(self.interaction_bands), self.least_gain
        )
        prices = teacher.price(sample.codes)
        self.base_, self.terms_ = fit_table(sample, prices, shape, self.stand_ins_)

    def rating_table(self, held: Mapping[int, float]) -> Rated:
        return holding((self.base_rate, self.terms_), held)

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        base = self.base_[0] * self.balance_[0], self.base_rate
        weighted = sample["exposure"] * sample.unit_weight
        rows: list[tuple] = [("base rate", "", "", weighted.sum(), *base)]
        for term in self.terms_:
            labels = [each.labels(self.factors_[each.column]) for each in term.groupings]
            exposure = np.bincount(term.places(sample.codes), weighted, term.premium.size)
            for at, size in zip(np.ndindex(term.premium.shape), exposure, strict=True):
                levels = [*(own[place] for own, place in zip(labels, at, strict=True)), ""][:2]
                name = term_name(term, self.factors_)
                rows.append((name, *levels, size, term.frequency[at], term.premium[at]))
        columns = ["table", "level", "second_level", "exposure", "frequency", "pure_premium"]
        table = pd.DataFrame(rows, columns=columns)
        return {"rating_table.csv": table.assign(frequency=np.nan) if self.premium_only else table}

    def metrics(self) -> dict[str, float]:
        return {"multipliers": float(sum(term.premium.size for term in self.terms_))}

    def _teacher(self, sample: Sample, peers: Mapping[str, Peer]) -> PricingEstimator:
        if self.teacher is not None and self.teacher in peers:
            return peers[self.teacher].estimator
        if self.teacher is not None and peers:
            hint = nearest(self.teacher, peers) or f" Use one of {', '.join(peers)}."
            raise InputError(f"params.teacher: no other model is labelled {self.teacher!r}.{hint}")
        boosted = [peer for peer in peers.values() if estimator_name(peer.estimator) == "gbm"]
        if boosted and len(peers) == 1:
            return boosted[0].estimator
        name, given = ("blend", peers) if boosted else (self.teacher or "gbm", None)
        teacher = build_estimator(name, {}, PricingEstimator, self.random_state)
        return teacher.fit_sample(sample, given)
