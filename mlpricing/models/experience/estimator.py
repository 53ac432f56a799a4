"""A group's own record, pooled and weighed by its credibility, on top of a teacher's prices."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mlpricing.data.training.group_rows import GroupRows
from mlpricing.errors import InputError, nearest
from mlpricing.models.base import Peer, PricingEstimator
from mlpricing.models.experience.credibility import (
    LEAST_MODIFICATION,
    POOLING_MULTIPLES,
    Record,
    buhlmann_straub,
    choose,
    credibility_of,
)
from mlpricing.models.parts import PREMIUM
from mlpricing.models.sample import Sample
from mlpricing.models.sweepable import Sweepable, Traits
from mlpricing.models.trial import Trial
from mlpricing.models.wrapping import innermost
from mlpricing.progress import warn
from mlpricing.scoring.distinct import distinct_values
from mlpricing.scoring.factors import Factor, Group, natural_order
from mlpricing.scoring.forms.experience import ExperienceForm
from mlpricing.scoring.forms.rates import Rates

FORMULA = "buhlmann_straub"
# With a larger share of the exposure in groups too small to be rated, the user is told.
_MUCH_UNRATED = 0.2
# A few members' cover may exceed their number by this much, in a leap year or from rounding.
_COVER_SLACK = 0.05


class Experience(ExperienceForm, PricingEstimator):
    """A teacher's price times the modification of the member's group, such as an employer.

    Parameters
    ----------
    group : str
        The column that names each member's group.
    teacher : str, optional
        The label of the model that gives the manual rate. By default, the best of the others.
    pooling : float or False, optional
        The amount at which a member's year is capped in the group's record, or False for none.
        By default it is chosen on held-out rows.
    credibility : float or "buhlmann_straub", optional
        The volume, in years of an average member, at which a group's record counts half; or that
        estimator of it. By default it is chosen on held-out rows.

    Examples
    --------
    It needs a teacher and the members' rows, so it is fitted in a run:

    >>> import mlpricing
    >>> import numpy as np
    >>> import pandas as pd
    >>> number = np.arange(2000)
    >>> members = pd.DataFrame({"firm": number % 20, "sex": np.where(number < 1000, "F", "M")})
    >>> usual = np.where(members["firm"] < 10, 100, 300)
    >>> members["cost"] = np.random.default_rng(0).gamma(4, usual / 4)
    >>> data = {"cost": "cost", "factors": {"sex": "categorical"}}
    >>> models = [{"estimator": "glm", "tune": False}, mlpricing.Experience("firm", "glm")]
    >>> experiment = {"name": "firms", "data": data, "models": models, "report": False}
    >>> result = mlpricing.run(experiment, "out/firms", data=members, workers=1)
    >>> firms = pd.DataFrame({"firm": [3, 14], "sex": "F"})
    >>> result.model("experience").predict(firms)["pure_premium"].round(-2).tolist()
    [100.0, 300.0]
    """

    traits = Traits(uses_peers=True, uses_groups=True, suits_threads=True, report_kind="experience")

    def __init__(
        self,
        group: str | None = None,
        teacher: str | None = None,
        pooling: float | None = None,
        credibility: float | str | None = None,
    ) -> None:
        self.group = group
        self.teacher = teacher
        self.pooling = pooling
        self.credibility = credibility

    @property
    def is_limited(self) -> bool:
        """Whether its teacher is a tariff with limits, which hold within each group too."""
        return bool(getattr(innermost(getattr(self, "teacher_", None)), "is_limited", False))

    def builds_on(self, others: Mapping[str, Sweepable]) -> list[str]:
        if self.teacher is None:
            return super().builds_on(others)
        if self.teacher not in others:
            hint = nearest(self.teacher, others) or " List it among the models."
            raise InputError(f"params.teacher: no other model is labelled {self.teacher!r}.{hint}")
        return [self.teacher]

    def check_params(self, factors: Sequence[Factor]) -> None:
        if not any(isinstance(own, Group) and own.name == self._name for own in factors):
            raise InputError("params.group must name the column of the groups, such as employer")
        if not isinstance(self.teacher, str | None):
            raise InputError(f"params.teacher must be a model's label, not {self.teacher!r}")
        if not (self.pooling is None or self.pooling is False or _is_positive(self.pooling)):
            raise InputError(
                f"params.pooling must be an amount above 0, or false, not {self.pooling!r}"
            )
        if self.credibility not in (None, FORMULA) and not _is_positive(self.credibility):
            raise InputError(
                "params.credibility must be the years of cover at which a record counts half, "
                f"or {FORMULA}, not {self.credibility!r}"
            )

    def learn(self, sample: Sample) -> None:
        raise InputError("it needs a teacher, so it runs only among an experiment's models")

    def learn_from_peers(self, sample: Sample, peers: Mapping[str, Peer]) -> Rates:
        teacher = peers[self.teacher] if self.teacher else min(peers.values(), key=_held_out_loss)
        self.teacher_ = teacher.estimator
        prices = self.teacher_.price(sample.codes)
        codes, of_cell = distinct_values(sample.codes[:, self._column])
        record, members = _record(sample, teacher, prices.premium, codes, of_cell)
        manual = np.bincount(of_cell, sample["exposure"] * prices.premium)
        figures = self._weighed(record, sample, manual)
        self.groups_ = codes[record.rated]
        self.modifications_ = figures["modification"][record.rated]
        self._figures = pd.DataFrame({"members": members} | figures, codes)
        return prices.times(1.0, figures["modification"][of_cell])

    def _weighed(self, record: Record, sample: Sample, manual: np.ndarray) -> dict[str, np.ndarray]:
        """Work out each group's figures, from `manual`, the teacher's total for it."""
        mean = np.average(record.year_cost, weights=record.exposure)
        points = [multiple * float(mean) for multiple in POOLING_MULTIPLES]
        if sample.cell_rows and self.pooling:
            raise InputError("params.pooling caps a member's cost, which `cells: true` lacks")
        if self.pooling is not None or sample.cell_rows:
            points = [float(self.pooling or math.inf)]
        by_formula = self.credibility == FORMULA
        constant = None if by_formula or self.credibility is None else float(self.credibility)
        # A constant that the user states is of plain years, as in a credibility table.
        persistence = 0.0
        if self.credibility is None and not sample.cell_rows:
            persistence = record.persistence(*record.pooled(points[len(points) // 2]))
        point = points[0]
        if len(points) > 1 or self.credibility is None:
            point, constant = choose(record, points, constant, persistence, _rows(sample).by_time)
        actual, expected = record.pooled(point)
        volume = record.volume(persistence)
        if by_formula or constant is None:
            # The formula takes the years as they are, each about the mean of them all.
            expected = record.manual * actual.sum() / record.manual.sum()
            constant = _by_formula(record, actual, expected, volume)
        self.pooling_point_ = point if point < math.inf else None
        self._chosen = {"pooling_point": point, "half_credibility": constant}
        credibility = credibility_of(record.by_group(volume), constant) * record.rated
        pooled = record.by_group(actual)
        ratio = pooled / np.maximum(record.by_group(expected), 1e-300)
        collective = 1.0
        if credibility @ ratio and by_formula:
            collective = np.average(ratio, weights=credibility)
        elif credibility @ ratio:
            # So that the modifications move no money in all, and a new group pays the manual rate.
            ratio /= np.average(ratio, weights=credibility * manual)
        modification = np.maximum(
            collective + credibility * (ratio - collective), LEAST_MODIFICATION
        )
        modification[~record.rated] = 1.0
        if record.rated.any():
            modification[record.rated] /= np.average(modification, weights=manual * record.rated)
        exposure = record.by_group(record.exposure)
        return {
            "exposure": exposure * sample.unit_weight,
            "manual_premium": manual / exposure,
            "pooled_cost": pooled / exposure,
            "experience_premium": manual * ratio / exposure,
            "credibility": credibility,
            "modification": modification,
        }

    def tables(self, sample: Sample, trials: Sequence[Trial]) -> dict[str, Any]:
        figures = self._figures
        table = figures.loc[self.groups_]
        # A quote adds the cost above `data.cap` as a loading, which is part of the pooling charge.
        fitted = (self.fitted_.premium * sample.insured_value) @ sample["exposure"]
        table[["manual_premium", "experience_premium"]] *= sample["actual_cost"].sum() / fitted
        table["pooling_charge"] = table["experience_premium"] - table["pooled_cost"]
        table.insert(0, "group", _rows(sample).names[self._name].reindex(self.groups_))
        table = table.sort_values("group", key=lambda names: names.map(natural_order))
        unrated = 1 - table["exposure"].sum() / figures["exposure"].sum()
        if unrated > _MUCH_UNRATED:
            warn(
                f"{unrated:.0%} of the exposure has no {self._name}, or one of fewer than "
                f"{sample.cells.small.min_members} training members, and so gets the manual rate. "
                "Lower min_members to rate such groups, whose prices then show what they cost."
            )
        return {"groups.csv": table[_COLUMNS].reset_index(drop=True)}

    def metrics(self) -> dict[str, float]:
        chosen = {name: own for name, own in self._chosen.items() if own < math.inf}
        return {"groups": float(len(self.groups_))} | chosen


_COLUMNS = [
    "group",
    "exposure",
    "manual_premium",
    "experience_premium",
    "pooling_charge",
    "credibility",
    "modification",
    "members",
    "pooled_cost",
]


def _is_positive(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value < math.inf


def _rows(sample: Sample) -> GroupRows:
    return sample.cells.group_rows


def _held_out_loss(peer: Peer) -> float:
    return sum(
        float(PREMIUM.loss(held["cost"], held["exposure"], rates.premium).sum())
        for held, rates in peer.out_of_fold
    )


def _record(
    sample: Sample, teacher: Peer, premium: np.ndarray, codes: np.ndarray, of_cell: np.ndarray
) -> tuple[Record, np.ndarray]:
    """Gather the sample's rows, and count each group's members. `of_cell` numbers its groups."""
    cells = sample.cells
    rows = _rows(sample)
    place = np.zeros(len(cells.codes), np.int32)
    place[sample.index] = np.arange(len(sample))
    of_part = premium[place[cells.cell_of_part]]
    # In a fold, the other folds' prices have seen the held-out members, so they cannot serve.
    if sample.parts.all():
        for held, rates in teacher.out_of_fold:
            if held.cells is cells:
                own = np.searchsorted(held.index, cells.cell_of_part[held.parts])
                of_part[held.parts] = rates.premium[own]
    kept = slice(None) if sample.parts.all() else sample.parts[rows.part]
    part = rows.part[kept]
    record = Record(
        group=of_cell.astype(np.int32)[place[cells.cell_of_part[part]]],
        member=rows.member[kept],
        year=rows.year[kept],
        exposure=rows.exposure[kept],
        cover=rows.cover[kept],
        cost=rows.cost[str(sample.benefit)][kept],
        manual=of_part[part] * rows.exposure[kept],
        year_cost=rows.year_cost[kept],
        rated=np.zeros(len(codes), bool),
    )
    members = np.rint(record.by_group(1 / np.bincount(record.stay)[record.stay])).astype(int)
    if sample.cell_rows or rows.unlinked:
        # A member may be in each year's rows, but each year of cover in one year takes a member.
        years = int(record.year.max()) + 1
        cover = np.bincount(record.group * years + record.year, record.cover, len(codes) * years)
        most = cover.reshape(-1, years).max(axis=1)
        members = np.ceil(most - _COVER_SLACK).clip(1).astype(int)
    # The code 0 is no group, and a small group's price would show what its members cost.
    record.rated[:] = (members >= cells.small.min_members) & (codes != 0)
    return record, members


def _by_formula(
    record: Record, actual: np.ndarray, expected: np.ndarray, volume: np.ndarray
) -> float:
    """Estimate k from the groups' yearly totals, or with one year from their members."""
    rated = record.rated[record.group]
    group = record.group[rated]
    within = record.year[rated] if np.ptp(record.year) else record.stay[rated]
    pairs = group.astype(np.int64) * (int(within.max(initial=0)) + 1) + within
    _, first, place = np.unique(pairs, return_index=True, return_inverse=True)
    ratio = np.bincount(place, actual[rated]) / np.bincount(place, expected[rated])
    return buhlmann_straub(group[first], ratio, np.bincount(place, volume[rated])).constant
