"""The time that a price stands for. Fits, scores, loadings, the gate and `monitor` ask here."""

import dataclasses
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mlpricing.data.database import literal
from mlpricing.data.periods import DAYS_A_YEAR, period_span

_DAYS_A_MONTH = DAYS_A_YEAR / 12


@dataclass(frozen=True)
class PricePeriod:
    """Pure premiums stand for the periods `span`, and projected premiums for the `target`."""

    # The base period, in whose money an index states costs. None where the data has no periods.
    base: str | None = None
    target: str | None = None
    # The base period, or the months or quarters up to it that last as long as the target.
    span: tuple[str, ...] = ()
    # The periods that the saved models are fitted on.
    fitted: tuple[str, ...] = ()
    # The length of one of the data's periods, and of the target.
    period_months: int = 12
    target_months: int = 12
    # How many months of `span` the data covers. It is fewer where the data ends within it.
    covered_months: float = 12.0
    # The controls that count time, and so take the trend out of the prices.
    time_controls: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "PricePeriod":
        known = {f.name: saved[f.name] for f in dataclasses.fields(cls) if f.name in saved}
        lists = {name: tuple(value) for name, value in known.items() if isinstance(value, list)}
        fields: dict[str, Any] = known | lists
        return cls(**fields)

    @property
    def name(self) -> str | None:
        """`span` as people say it."""
        return (
            f"{self.span[0]} to {self.span[-1]}"
            if len(self.span) > 1 and self.base in self.span
            else self.base
        )

    @property
    def has_base_rows(self) -> bool:
        """Whether `span` is the base period, which an index may also put beyond the data."""
        if not self.span or self.base in self.span:
            return bool(self.span)
        outer, inner = (period_span(str(at), year_starts=1) for at in (self.base, self.span[-1]))
        return bool(outer and inner and outer[0] <= inner[0] < outer[1])

    @property
    def in_span(self) -> str:
        """SQL for whether a row lies in `span`. Without periods, all do."""
        return among(self.span) if self.span else "true"

    @property
    def exposure_scale(self) -> float:
        """The target's exposure over that of `span`, if the members stay the same."""
        return self.target_months / self.covered_months

    @property
    def incomplete(self) -> bool:
        return self.covered_months < len(self.span) * self.period_months

    def progress(self, period: str) -> float:
        """The share of the stated trend that a row of `period` has behind it.

        It is 0 for a fitted period and 1 for the target or any later one. In between it follows
        the calendar. A row's expected cost is the pure premium times the projection to this power.
        """
        if self.target is None or period in self.fitted:
            return 0.0
        if period == self.target:
            return 1.0
        ends = [*self.span[:1], *self.span[-1:]] if self.base in self.span else [self.base] * 2
        places = [middle_of(str(each), self.period_months) for each in (*ends, self.target, period)]
        if len(found := [place for place in places if place is not None]) < 4:
            return 0.0
        start, target, own = (found[0] + found[1]) / 2, found[2], found[3]
        if own > target + self.target_months / 2:
            return 1.0
        return max((own - start) / (target - start), 0.0) if target > start else 0.0

    def blocks(self, periods: Sequence[str]) -> dict[str, int]:
        """For `periods` in time order, which stretch as long as the target each lies in.

        The stretch that ends with `span` is 0, and earlier ones are negative.
        """
        middles = middles_of(periods, self.period_months)
        last = middles.get(self.span[-1], max(middles.values())) if self.span else 0.0
        length = max(self.target_months, self.period_months)
        return {at: -int((last - own + 0.25) // length) for at, own in middles.items()}

    def block_names(self, periods: Sequence[str]) -> dict[str, str]:
        """For each of `periods`, its block as people say it: 2023, or 2022-07 to 2023-06."""
        names: dict[str, str] = {}
        for _, grouped in itertools.groupby(periods, self.blocks(periods).get):
            first, *later = own = list(grouped)
            names |= dict.fromkeys(own, " to ".join([first, *later[-1:]]))
        return names


def among(periods: Sequence[str]) -> str:
    return f"period IN ({', '.join(map(literal, periods))})"


def months_in(period: str) -> int | None:
    """The length of a period whose name tells it."""
    span = period_span(period, year_starts=1)
    return (round((span[1] - span[0]).days / _DAYS_A_MONTH) or None) if span else None


def middle_of(period: str, months: int) -> float | None:
    """The period's middle, in months from a fixed day. `months` is its length if unnamed."""
    if span := period_span(period, year_starts=1):
        first = span[0]
        if own := months_in(period):
            return 12 * first.year + first.month + own / 2
        # A period that is stamped with its first or its last day.
        return 12 * first.year + first.month + (months / 2 if first.day == 1 else 1 - months / 2)
    return int(period) * months if re.fullmatch(r"-?\d+", period) else None


def middles_of(periods: Sequence[str], months: int) -> dict[str, float]:
    """The middles of `periods` in time order. Those without a calendar follow one another."""
    found = {at: own for at in periods if (own := middle_of(at, months)) is not None}
    if len(set(found.values())) == len(periods):
        return found
    return {period: float(place * months) for place, period in enumerate(periods)}
