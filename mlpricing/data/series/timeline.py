"""Evenly spaced times: infer them from a column, and continue them in the same spelling."""

import calendar
import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mlpricing.data.periods import DAYS_A_YEAR, period_span

# The allowed distances between times, widest first, for each unit in which times are counted.
FREQUENCIES = {
    "months": {12: "yearly", 6: "half-yearly", 3: "quarterly", 1: "monthly"},
    "days": {28: "four-weekly", 14: "fortnightly", 7: "weekly", 1: "daily"},
}
# A stray month among quarters makes one gap of a month, and a stray quarter among half years two.
_FEWEST_FINER_GAPS = 3
SPELLINGS = {
    "year": re.compile(r"[12]\d{3}"),
    "compact month": re.compile(r"[12]\d{3}(0[1-9]|1[0-2])"),
    "compact date": re.compile(r"[12]\d{3}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"),
    "number": re.compile(r"-?\d+"),
    "quarter": re.compile(r"\d{4}-Q[1-4]"),
    "month": re.compile(r"\d{4}-\d{2}"),
    "date": re.compile(r"\d{4}-\d{2}-\d{2}"),
}


class IrregularTimeError(ValueError):
    """The time at `position` of the inferred labels does not fit the others."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


@dataclass(frozen=True)
class Timeline:
    """Step i lies at `first + i * stride`, counted in `unit`: months, days or steps."""

    unit: str
    first: int
    stride: int
    spelling: str
    day: int = 1  # of the month, for months spelled as dates; 31 is the month's last day

    @classmethod
    def starting(cls, first: str, frequency: str) -> "Timeline":
        """For example `Timeline.starting("2020-01", "monthly")`."""
        spelling = _spelling([first])
        for unit, names in FREQUENCIES.items():
            for stride, name in names.items():
                if name == frequency:
                    date = _date(first)
                    return cls(unit, _count(date, unit), stride, spelling, date.day)
        raise ValueError(f"unknown frequency '{frequency}'")

    @property
    def frequency(self) -> str:
        return FREQUENCIES.get(self.unit, {}).get(self.stride, "numbered")

    @property
    def period(self) -> float:
        """Steps in a seasonal cycle: a year (52.18 weeks), or a week for daily data."""
        if self.unit == "days":
            return 7.0 if self.stride == 1 else DAYS_A_YEAR / self.stride
        return 12 / self.stride if self.unit == "months" else 1.0

    @property
    def season(self) -> int:
        """The cycle in whole steps; 1 where there is none."""
        return round(self.period)

    def date(self, step: int) -> datetime.date | None:
        """The date of a step: the first day of a month, quarter or year. None if numbered."""
        count = self.first + step * self.stride
        if self.unit == "days":
            return datetime.date.fromordinal(count)
        if self.unit == "months":
            year, month = count // 12, count % 12 + 1
            return datetime.date(year, month, min(self.day, calendar.monthrange(year, month)[1]))
        return None

    def label(self, step: int) -> str:
        """A step's time, spelled as in the data."""
        date = self.date(step)
        if date is None:
            return str(self.first + step * self.stride)
        if self.spelling == "quarter":
            return f"{date.year}-Q{(date.month + 2) // 3}"
        kept = {"year": 4, "month": 7, "compact month": 7}.get(self.spelling)
        text = date.isoformat()[:kept]
        return text.replace("-", "") if self.spelling.startswith("compact") else text

    def labels(self, start: int, stop: int) -> list[str]:
        return [self.label(step) for step in range(start, stop)]


def infer_timeline(
    labels: Sequence[str], weights: NDArray[np.int64]
) -> tuple[Timeline, NDArray[np.int64]]:
    """The timeline of distinct canonical `labels`, and the step of each.

    `weights` counts each label's rows, so that a stray time is blamed and not the regular ones.
    """
    spelling = _spelling(labels)
    day = 1
    if spelling == "number":
        unit, counts = "steps", np.array([int(label) for label in labels])
        stride = max(1, int(np.gcd.reduce(counts - counts.min())))
    else:
        dates = []
        for position, label in enumerate(labels):
            try:
                dates.append(_date(label))
            except ValueError:
                raise IrregularTimeError(position, "is not a date") from None
        unit = _unit(dates, weights, spelling)
        counts = np.array([_count(date, unit) for date in dates])
        usual = _usual_gap(counts, weights) or {"year": 12, "quarter": 3}.get(spelling, 1)
        usual = _finer_gap(counts, usual, unit)
        stride = next(stride for stride in FREQUENCIES[unit] if usual % stride == 0)
        if unit == "months":
            days = [31 if _ends_month(date) else date.day for date in dates]
            day = int(np.bincount(days, weights).argmax())
        elif stride == 1 and usual > 1:
            reason = f"and the other times are mostly {usual} days apart, which is no frequency"
            raise IrregularTimeError(0, reason)
    timeline = Timeline(unit, int(counts.min()), stride, spelling, day)
    phases = np.unique(counts % stride, return_inverse=True)[1]
    if (strays := phases != np.bincount(phases, weights).argmax()).any():
        reason = f"falls between the other, {timeline.frequency}, times"
        raise IrregularTimeError(int(strays.argmax()), reason)
    return timeline, (counts - timeline.first) // stride


def _spelling(labels: Sequence[str]) -> str:
    fits = {
        name: np.array([bool(pattern.fullmatch(label)) for label in labels])
        for name, pattern in SPELLINGS.items()
    }
    best = max(fits, key=lambda name: fits[name].sum())
    if not fits[best].all():
        example = labels[int(fits[best].argmax())]
        raise IrregularTimeError(int(fits[best].argmin()), f"is not a time like '{example}'")
    return best


def _date(label: str) -> datetime.date:
    if (span := period_span(label)) is None:
        raise ValueError(f"{label} is not a date")
    return span[0]


def _count(date: datetime.date, unit: str) -> int:
    return date.toordinal() if unit == "days" else 12 * date.year + date.month - 1


def _ends_month(date: datetime.date) -> bool:
    return date.day == calendar.monthrange(date.year, date.month)[1]


def _unit(dates: list[datetime.date], weights: NDArray[np.int64], spelling: str) -> str:
    if not spelling.endswith("date") or len(dates) == 1:
        return "months"
    days = np.array([date.toordinal() for date in dates])
    # Four-weekly dates put two times in one month every year; "the first Monday" never does.
    repeats_month = len({(date.year, date.month) for date in dates}) < len(dates)
    usual = _usual_gap(days, weights)
    four_weekly = usual == 28 and repeats_month and not (np.diff(days) % 28).any()
    return "days" if usual < 27 or four_weekly else "months"


def _usual_gap(counts: NDArray[np.int64], weights: NDArray[np.int64]) -> int:
    """The commonest distance between neighbouring times; 0 if there is only one time."""
    times, position = np.unique(counts, return_inverse=True)
    if len(times) < 2:
        return 0
    rows = np.bincount(position, weights)
    gaps, kind = np.unique(np.diff(times), return_inverse=True)
    return int(gaps[np.bincount(kind, np.minimum(rows[1:], rows[:-1])).argmax()])


def _finer_gap(counts: NDArray[np.int64], usual: int, unit: str) -> int:
    """Find a shorter distance that a part of the times keeps, as when quarters became months.

    One stray time makes no such part. Without one, the distance is `usual`.
    """
    gaps = np.diff(np.unique(counts))
    for stride in sorted(FREQUENCIES[unit]):
        kept = np.convolve(gaps == stride, np.ones(_FEWEST_FINER_GAPS)) if len(gaps) else gaps
        if usual % stride == 0 and (kept == _FEWEST_FINER_GAPS).any():
            return stride
    return usual
