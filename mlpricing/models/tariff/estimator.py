"""A small multiplicative table that follows a stronger model's prices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.errors import InputError, nearest
from mlpricing.models.base import Peer, PricingEstimator
from mlpricing.models.params import require_number
from mlpricing.models.parts import PREMIUM
from mlpricing.models.rating import Rated, holding
from mlpricing.models.registry import build_estimator, estimator_name
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Sweepable, Traits
from mlpricing.models.tariff.fitting import PricedCells, fit_table
from mlpricing.models.tariff.limits import Limit, read_limits
from mlpricing.models.tariff.structure import TableShape
from mlpricing.models.trial import Trial
from mlpricing.progress import warn
from mlpricing.scoring import storage
from mlpricing.scoring.exact import coarse, codes_for
from mlpricing.scoring.factors import Factor, Group
from mlpricing.scoring.forms.rating_table import term_name
from mlpricing.scoring.forms.tariff import TariffForm

# The parameters that limit a table. A tariff without them is saved in the usual format.
_LIMITS = ("factors", "max_ratio", "monotone", "fixed")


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
    factors : list of str, optional
        The factors that it charges by. Its teacher learns from all.
    max_ratio : dict, optional
        By factor, the most that the rates of members who are otherwise alike may be apart, as in
        ``{"age": 3}``.
    monotone : dict, optional
        By factor, ``"increasing"`` or ``"decreasing"``, or its levels from the cheapest up.
    fixed : dict, optional
        By factor, the multiplier of some or all of its levels, or of the bands that start at these
        numbers, as in ``{"age": {0: 0.7, 21: 1.0, 60: 2.5}}``.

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
    _gaps: Mapping[str, float] = {}

    def __init__(
        self,
        teacher: str | None = None,
        bands: int = 12,
        interactions: int = 4,
        interaction_bands: int = 8,
        least_gain: float = 0.0002,
        random_state: int = 0,
        factors: Sequence[str] | None = None,
        max_ratio: Mapping[str, float] | None = None,
        monotone: Mapping[str, Any] | None = None,
        fixed: Mapping[str, Mapping[Any, float]] | None = None,
    ) -> None:
        self.teacher = teacher
        self.bands = bands
        self.interactions = interactions
        self.interaction_bands = interaction_bands
        self.least_gain = least_gain
        self.random_state = random_state
        self.factors = factors
        self.max_ratio = max_ratio
        self.monotone = monotone
        self.fixed = fixed

    @property
    def is_limited(self) -> bool:
        """Whether its rates must keep a ratio, an order or fixed multipliers."""
        return bool(self.max_ratio or self.monotone or self.fixed)

    @property
    def saved_format(self) -> int:
        return storage.FORMAT if self._has_limits else super().saved_format

    @property
    def _has_limits(self) -> bool:
        return self.is_limited or self.factors is not None

    def builds_on(self, others: Mapping[str, Sweepable]) -> list[str]:
        return [str(self.teacher)] if self.teacher in others else super().builds_on(others)

    def check_params(self, factors: Sequence[Factor]) -> None:
        if not isinstance(self.teacher, str | None):
            raise InputError(f"params.teacher must be a model's label, not {self.teacher!r}")
        require_number("bands", self.bands, 2, 100, whole=True)
        require_number("interactions", self.interactions, 0, 50, whole=True)
        require_number("interaction_bands", self.interaction_bands, 2, 30, whole=True)
        require_number("least_gain", self.least_gain, 0, 1)
        self._limits(factors)

    def _charged(self, factors: Sequence[Factor]) -> list[str]:
        names = [factor.name for factor in factors if not isinstance(factor, Group)]
        if self.factors is None:
            return names
        if isinstance(self.factors, str) or not self.factors:
            raise InputError("factors: list the factors that the tariff charges by")
        for name in self.factors:
            if name not in names:
                raise InputError(f"factors: {name!r} is no factor.{nearest(name, names)}")
        return list(self.factors)

    def _limits(self, factors: Sequence[Factor]) -> list[Limit]:
        return read_limits([*map(coarse, factors)], self._charged(factors), vars(self))

    def learn(self, sample: Sample) -> None:
        self.learn_from_peers(sample, {})

    def learn_from_peers(self, sample: Sample, peers: Mapping[str, Peer]) -> None:
        teacher = self._teacher(sample, peers)
        self.premium_only_ = teacher.premium_only or sample.premium_only
        shape = TableShape(
            int(self.bands), int(self.interactions), int(self.interaction_bands), self.least_gain
        )
        charged = self._charged(sample.factors)
        columns = [at for at, factor in enumerate(sample.factors) if factor.name in charged]
        limits = self._limits(sample.factors)
        prices = teacher.price(sample.codes)
        # The teacher may see values as they were read, which are too many for a table.
        factors = [*map(coarse, sample.factors)]
        codes = codes_for(factors, sample.factors, sample.codes)
        cells = PricedCells(factors, codes, sample["exposure"], prices)
        self.base_, self.terms_ = fit_table(cells, columns, shape, self.stand_ins_, limits)
        # The table itself now prices a level without exposure, and a limit may name that level.
        for limit in limits:
            self.stand_ins_.pop(limit.column, None)
        self._gaps = _gaps(cells, self.estimate(sample.codes).premium) if self._has_limits else {}

    def rating_table(self, held: Mapping[int, float]) -> Rated:
        return holding((self.base_rate, self.terms_), held)

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        for limit in self._limits(sample.factors):
            _doubt_bands(limit)
        # A quote adds the cost above `data.cap` as a loading, and a filed table must hold it too.
        fitted = (self.fitted_.premium * sample.insured_value) @ sample["exposure"]
        excess = sample["actual_cost"].sum() / fitted
        base = self.base_[0] * self.balance_[0], self.base_rate * excess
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
        return {"multipliers": float(sum(term.premium.size for term in self.terms_))} | dict(
            self._gaps
        )

    def _saved_params(self) -> dict[str, Any]:
        params = super()._saved_params()
        return {key: own for key, own in params.items() if self._has_limits or key not in _LIMITS}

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


def _doubt_bands(limit: Limit) -> None:
    if edges := limit.unreached():
        name = limit.factor.name
        warn(
            f"params.fixed.{name}: no training row is in the bands that start at "
            f"{', '.join(f'{edge:g}' for edge in edges)}, so a quote prices their members as the "
            f"nearest {name} that was seen, and not at the fixed multiplier. Give {name} the "
            "fixed edges as its `bands` in data.factors."
        )


def _gaps(cells: PricedCells, premium: np.ndarray) -> dict[str, float]:
    """Measure how far `premium` is from the teacher's prices, once both have the same total."""
    exposure = cells.exposure
    cost = exposure * cells.prices.premium
    premium = premium * cost.sum() / (exposure @ premium)
    excess = PREMIUM.loss(cost, exposure, premium) - PREMIUM.loss(cost, exposure, cost / exposure)
    return {
        "deviance_from_teacher": float(2 * excess.sum() / exposure.sum()),
        "subsidy_share": float(np.maximum(exposure * premium - cost, 0).sum() / cost.sum()),
    }
