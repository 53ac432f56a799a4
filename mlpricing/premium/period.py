"""The time that a price stands for, and how an experiment's keys and rows decide it."""

import dataclasses
import datetime
import itertools
import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlpricing.config.pricing import PricingExperiment
from mlpricing.data.accounting.portfolio import Portfolio
from mlpricing.data.database import literal
from mlpricing.data.periods import (
    DAYS_A_YEAR,
    canonical_period,
    in_time_order,
    middle_of,
    middles_of,
    months_in,
    period_span,
)
from mlpricing.data.training.prepare import PreparedRows
from mlpricing.data.training.rows import Rows
from mlpricing.errors import InputError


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
    # With `premium.trend`: by how many months the level of the pure premium precedes `span`.
    trend_lag: float | None = None

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "PricePeriod":
        known = {f.name: saved[f.name] for f in dataclasses.fields(cls) if f.name in saved}
        lists = {name: tuple(value) for name, value in known.items() if isinstance(value, list)}
        fields: dict[str, Any] = known | lists
        return cls(**fields)

    @property
    def name(self) -> str | None:
        """Name `span` as people say it."""
        if len(self.span) > 1 and self.base in self.span:
            return f"{self.span[0]} to {self.span[-1]}"
        return self.base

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
        """Give the share of the stated trend that a row of `period` has behind it.

        It is 0 for a fitted period and 1 for the target or any later one. In between it follows
        the calendar. A row's expected cost is the pure premium times the projection to this power.
        """
        if (self.target is None and self.trend_lag is None) or period in self.fitted:
            return 0.0
        if period == self.target:
            return 1.0
        start = self._start(indexed=False)
        target = self._target_middle()
        own = middle_of(period, self.period_months)
        if start is None or target is None or own is None:
            return 0.0
        if own > target + self.target_months / 2:
            return 1.0
        start -= self.trend_lag or 0.0
        return max((own - start) / (target - start), 0.0) if target > start else 0.0

    def _start(self, *, indexed: bool) -> float | None:
        """Give the middle of the base, in months. An index states costs in `base`'s money."""
        ends = [self.base, self.base]
        if self.base in self.span and not indexed:
            ends = [self.span[0], self.span[-1]]
        first, last = (middle_of(str(each), self.period_months) for each in ends)
        return None if first is None or last is None else (first + last) / 2

    def _target_middle(self) -> float | None:
        """Without a `target`, the next year is priced."""
        if self.target is not None:
            return middle_of(self.target, self.period_months)
        start = self._start(indexed=False)
        return None if start is None else start + self.target_months

    @property
    def _unseen_months(self) -> float:
        """Give how much earlier the middle of the data lies, where it ends within `span`."""
        return (len(self.span) * self.period_months - self.covered_months) / 2 if self.span else 0.0

    def years_ahead(self, *, indexed: bool) -> float:
        """Measure the time from the middle of the base period to the middle of the target."""
        start = self._start(indexed=indexed)
        target = self._target_middle()
        if start is not None and target is not None:
            return (target - start + self._unseen_months) / 12
        if self.target is None:
            return 1.0
        raise InputError(
            f"premium.trend: the time from the base period to {self.target} is unknown. "
            "Give data.period or premium.base_period."
        )

    def years(self, periods: Sequence[str]) -> dict[str, int]:
        """Give the year of each of `periods`, counted from the one that ends with `span`."""
        return dataclasses.replace(self, target_months=12).blocks(periods) if periods else {}

    def times_of(self, years: np.ndarray, *, indexed: bool) -> np.ndarray:
        """Place the middles of these `years`, in years from the middle of the base period."""
        start = self._start(indexed=indexed)
        last = middle_of(self.span[-1], self.period_months)
        if start is None or last is None:
            return years.astype(float)
        months = 12 * years + last + self.period_months / 2 - 6 - start + self._unseen_months
        if self.period_months == 12:
            months = months - np.where(years == 0, self._unseen_months, 0)
        return np.asarray(months / 12)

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


# So many rows are enough to tell how long a period's longest covers are.
_ROWS_FOR_COVER = 200_000
# Without dates, a period is incomplete if its longest covers are this short beside the others'.
_SHORT_COVER = 0.9
# With dates, a period may lack this many days and still be whole.
_DAYS_OF_SLACK = 3


def price_period(experiment: PricingExperiment, prepared: PreparedRows) -> PricePeriod:
    periods = prepared.portfolio.periods
    base = prepared.base_period
    target = _target(experiment, base, periods)
    controls = prepared.time_controls
    if not periods:
        return PricePeriod(base, target, time_controls=controls)
    longest = {} if experiment.data.cells else _longest_covers(prepared.rows)
    months = _period_months(prepared.portfolio, longest)
    # A target that is only numbered is one more period like the others.
    target_months = (months_in(target) or months) if target else 12
    span = _span(prepared, experiment.base_period is not None, months, target_months)
    covered = months * sum(_share_covered(prepared, at, months, longest) for at in span)
    fitted = tuple(periods) if experiment.refit else prepared.training_periods
    return PricePeriod(
        base=base,
        target=target,
        span=span,
        fitted=fitted,
        period_months=months,
        target_months=target_months,
        covered_months=covered,
        time_controls=controls,
        trend_lag=_trend_lag(experiment, controls, middles_of(fitted, months), span),
    )


def _trend_lag(
    experiment: PricingExperiment,
    controls: Sequence[str],
    middles: Mapping[str, float],
    span: Sequence[str],
) -> float | None:
    if experiment.premium is None or experiment.premium.trend is None:
        return None
    base = [middles[at] for at in span if at in middles]
    if controls or experiment.data.index is not None or not base:
        return 0.0
    return statistics.mean(base) - statistics.mean(middles.values())


def _target(experiment: PricingExperiment, base: str | None, periods: Sequence[str]) -> str | None:
    if not experiment.premium or experiment.premium.target_period is None:
        return None
    target = canonical_period(experiment.premium.target_period, "premium.target_period", periods)
    if base is None or target == base:
        return target
    spans = period_span(base, year_starts=1), period_span(target, year_starts=1)
    if spans[0] and spans[1]:
        early = spans[1][1] <= spans[0][0]
    else:
        early = in_time_order([base, target])[0] == target
    if early:
        raise InputError(f"premium.target_period: {target} is before the base, {base}")
    return target


def _longest_covers(rows: Rows) -> dict[str, float]:
    """Find, by period, the exposure of a member covered throughout, or as nearly as any is."""
    every = 1 + rows.one("count(*)")[0] // _ROWS_FOR_COVER
    members = f"""SELECT period, sum(raw_exposure) AS cover FROM {rows.source}
        WHERE key % {every} = 0 GROUP BY period, key"""
    tops = f"(SELECT period, quantile_disc(cover, 0.98) AS top FROM ({members}) GROUP BY period)"
    found = dataclasses.replace(rows, source=tops).one("list((period, round(top, 9)))")[0]
    return dict(found or ())


def _period_months(portfolio: Portfolio, longest: Mapping[str, float]) -> int:
    periods = portfolio.periods
    if named := months_in(periods[-1]):
        return named
    if spans := portfolio.spans:
        first, after = spans[periods[-1]]
        return round((after - first).days / DAYS_A_YEAR * 12)
    # Periods that are only numbered show their length in the exposure of a whole one.
    usual = 12 * statistics.median(longest.values()) if longest else 12
    numbered = len(periods) > 1 and all(re.fullmatch(r"-?\d+", period) for period in periods)
    return next((n for n in (1, 3) if numbered and abs(usual / n - 1) < 0.05), 12)


def _span(prepared: PreparedRows, named: bool, months: int, target_months: int) -> tuple[str, ...]:
    """List the periods that prices stand for. A `named` year stands for the months in it."""
    periods = prepared.portfolio.periods
    base = str(prepared.base_period)
    middles = middles_of(periods, months)
    if named:
        if base in periods:
            return (base,)
        middle = middle_of(base, months)
        length = months_in(base) or 0
        near = [at for at in periods if middle and abs(middles[at] - middle) < length / 2]
        if near and length > months:
            return tuple(near)
    last = middles[prepared.training_periods[-1]]
    reach = max(target_months, months) - 0.25
    return tuple(at for at in periods if 0 <= last - middles[at] < reach)


def _share_covered(
    prepared: PreparedRows, period: str, months: int, longest: Mapping[str, float]
) -> float:
    """Measure how much of a period the data covers. Only the first and last can fall short."""
    periods = prepared.portfolio.periods
    if period not in (periods[0], periods[-1]):
        return 1.0
    first, after = prepared.rows.where(among([period])).one("min(cover_start), max(cover_end)")
    if isinstance(first, datetime.date):
        days = (after - first).days
        whole = months * DAYS_A_YEAR / 12
        return 1.0 if days + _DAYS_OF_SLACK >= whole else days / whole
    others = [cover for at, cover in longest.items() if at != period]
    share = longest[period] / statistics.median(others) if others and period in longest else 1.0
    return share if share < _SHORT_COVER else 1.0
