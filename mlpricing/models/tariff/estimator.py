"""A small multiplicative table that follows a stronger model's prices."""

import dataclasses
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
from mlpricing.models.tariff.structure import Pieces, choose_structure
from mlpricing.models.trial import Trial
from mlpricing.scoring.factors import Factor
from mlpricing.scoring.forms.rating_table import RatingTable, term_name
from mlpricing.scoring.forms.tariff import TariffForm

_MOST_SWEEPS = 60
# Holds at 1 a multiplier that no member has, as a share of the total weight.
_PRIOR = 1e-7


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

    uses_peers = True
    is_tariff = True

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
        frequency, severity = teacher.price(sample.codes)
        premium, exposure = frequency * severity, sample["exposure"]
        structure = choose_structure(
            [Pieces.of(at, factor, sample.codes) for at, factor in enumerate(sample.factors)],
            np.log(premium),
            # The curvature of the premium deviance in the log premium.
            exposure * np.sqrt(premium),
            int(self.bands),
            int(self.interactions),
            int(self.interaction_bands),
            self.least_gain,
        )
        terms = []
        for axes in structure:
            groupings = tuple(own.grouping(at, self.stand_ins_.get(own.column)) for own, at in axes)
            ones = np.ones([grouping.size for grouping in groupings])
            terms.append(RatingTable(groupings, ones, ones))
        (base_frequency, frequencies), (base_premium, premiums) = (
            _multipliers(terms, sample, target, power)
            for target, power in ((frequency, 1.0), (premium, 1.5))
        )
        self.base_ = (base_frequency, base_premium)
        self.terms_ = [
            dataclasses.replace(term, frequency=own_frequency, premium=own_premium)
            for term, own_frequency, own_premium in zip(terms, frequencies, premiums, strict=True)
        ]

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


def _multipliers(
    terms: Sequence[RatingTable], sample: Sample, target: np.ndarray, power: float
) -> tuple[float, list[np.ndarray]]:
    """The base and each term's multipliers with the least Tweedie deviance from `target`.

    Each term in turn takes its exact optimum. A one-way term is 1 in its most exposed group.
    """
    exposure = sample["exposure"] / sample["exposure"].sum()
    base = float((exposure * target).sum())
    places = [term.places(sample.codes) for term in terms]
    multipliers = [np.ones(term.premium.size) for term in terms]
    observed, fitted = exposure * target / base, np.ones(len(target))
    for sweep in range(_MOST_SWEEPS):
        moved = 0.0
        for term, at, own in zip(terms, places, multipliers, strict=True):
            # One-way terms settle first, so that an interaction holds only what they cannot.
            if len(term.groupings) == 1 or sweep >= 10:
                weight = 1.0 if power == 1 else fitted ** (1 - power)
                step = (np.bincount(at, observed * weight, len(own)) + _PRIOR / own) / (
                    np.bincount(at, exposure * fitted * weight, len(own)) + _PRIOR
                )
                own *= step
                fitted *= step[at]
                moved = max(moved, float(np.abs(step - 1).max()))
        if sweep >= 10 and moved < 1e-5:
            break
    for term, at, own in zip(terms, places, multipliers, strict=True):
        if len(term.groupings) == 1:
            reference = own[np.bincount(at, exposure).argmax()]
            own /= reference
            base *= float(reference)
    return base, [own.reshape(t.premium.shape) for t, own in zip(terms, multipliers, strict=True)]
