"""`data.known_until`: what files that were cut off on that day would not hold."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

from mlpricing.config.data import DataSection
from mlpricing.config.data_parts import CoverDates, Snapshots
from mlpricing.data.accounting.exposure import date_literal
from mlpricing.data.accounting.selection import one_of
from mlpricing.data.periods import canonical_period, in_time_order, period_span, period_spans
from mlpricing.errors import InputError

_KEY = "data.known_until"


@dataclass(frozen=True)
class Horizon:
    """The last day that is known, if periods have days, and the periods that begin after it."""

    day: datetime.date | None = None
    later_periods: Sequence[str] = ()

    @classmethod
    def of(cls, data: DataSection, periods: Sequence[str]) -> "Horizon":
        """Find the horizon among the `periods` that the member table names."""
        if data.known_until is None:
            return cls()
        last = canonical_period(str(data.known_until), _KEY, periods)
        spans = period_spans(periods, data.year_starts)
        if periods and not spans:
            if last not in periods:
                raise InputError(f"{_KEY}: name one of the data's periods, such as {periods[0]}.")
            ordered = in_time_order(periods)
            return cls(None, ordered[ordered.index(last) + 1 :])
        span = (spans or {}).get(last) or period_span(last, data.year_starts)
        if span is None or not (periods or data.has_cover):
            raise InputError(f"{_KEY}: {last} needs data.period, or dates of cover, with days.")
        after = span[1]
        for period, (first, end) in (spans or {}).items():
            if first < after < end and not (data.has_cover and _has_dated_claims(data)):
                raise InputError(
                    f"{_KEY}: {last} ends within the period {period}, whose rows cannot be "
                    "divided. Name a whole period, or give dates of cover and of claims."
                )
        if isinstance(data.exposure, Snapshots) and after.day != 1:
            raise InputError(f"{_KEY}: monthly snapshots are known by whole months, not to {last}.")
        later = [period for period, (first, _) in (spans or {}).items() if first >= after]
        return cls(after - datetime.timedelta(1), later)

    def trimming_cover(self, data: DataSection) -> DataSection:
        """End the study on the day. A row that holds its own cost stays whole."""
        cover = data.exposure
        if not (self.day and isinstance(cover, CoverDates) and _has_dated_claims(data)):
            return data
        until = min(self.day, cover.until or self.day)
        return data.model_copy(update={"exposure": cover.model_copy(update={"until": until})})

    def is_later(self, *days: str) -> str:
        """Give SQL for whether a row's `period`, or one of its columns `days`, is not known yet."""
        tests = [one_of("period", self.later_periods)]
        if self.day:
            tests += [f"{day} > {date_literal(self.day)}" for day in days]
        return f"coalesce({' OR '.join(tests)}, false)"


def _has_dated_claims(data: DataSection) -> bool:
    return bool(data.claims_files) and all(file.date for file in data.claims_files)
