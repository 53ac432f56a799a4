"""The regression terms: intercept, drift, seasons, holidays and control series."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np
from dateutil.easter import easter

from mlpricing.data.series.timeline import Timeline
from mlpricing.errors import InputError
from mlpricing.models.forecasters.bsts.filtering import Floats
from mlpricing.models.forecasters.bsts.posterior import Regressors

# Prior standard deviations, as multiples of the noise's.
_INTERCEPT_SPREAD = 1e4
_EFFECT_SPREAD = 10.0


def steps_per_year(timeline: Timeline) -> float:
    """Numbered steps have no calendar, and are taken for months."""
    return {"days": 365.25, "months": 12.0}.get(timeline.unit, 12.0 * timeline.stride) / (
        timeline.stride
    )


def smooth_seasons(timeline: Timeline, steps: Floats, harmonics: int) -> tuple[Floats, Floats]:
    """Sines and cosines, and their priors. A cycle of 52.18 weeks keeps step with the calendar."""
    orders = np.arange(1, min(harmonics, int(timeline.period / 2)) + 1)
    angles = 2 * np.pi * np.outer(steps, orders) / timeline.period
    return np.hstack([np.sin(angles), np.cos(angles)]), np.tile(1 / orders**2, 2)


def stepwise_seasons(timeline: Timeline, steps: Floats) -> tuple[Floats, Floats]:
    """One term for each step of the cycle. Week 53 shares the term of week 52."""
    places = steps % timeline.season
    if timeline.unit == "days" and timeline.stride > 1:
        days = np.array([_date(timeline, step).timetuple().tm_yday - 1 for step in steps])
        places = np.minimum(days // timeline.stride, timeline.season - 1)
    terms = np.arange(timeline.season if timeline.season > 1 else 0)
    return (places[:, None] == terms).astype(float), np.ones(len(terms))


def holiday_columns(
    timeline: Timeline, steps: Floats, holidays: Mapping[str, Sequence[object]]
) -> list[Floats]:
    """For each holiday, how many of its days fall in each step.

    A week may be dated by its first day or by its last. So a holiday gets a column for each
    reading, and the data tells which is right.
    """
    if not holidays:
        return []
    dates = [_date(timeline, step) for step in steps]
    years = range(dates[0].year - 1, dates[-1].year + 2)
    columns = []
    for name, given in holidays.items():
        days = {day for text in given for day in _days(name, str(text), years)}
        if timeline.unit == "days":
            counts = np.array([day.toordinal() for day in days])
        else:
            counts = np.array([12 * day.year + day.month - 1 for day in days])
        shifts = {0, timeline.stride - 1} if timeline.unit == "days" else {0}
        for shift in sorted(shifts):
            places = (counts + shift - timeline.first) // timeline.stride
            columns.append((steps[:, None] == places).sum(axis=1).astype(float))
    return columns


def assemble(
    years: Floats, drift: bool, seasons: tuple[Floats, Floats], effects: Sequence[Floats]
) -> Regressors:
    """`effects` are the holidays and the standardised controls."""
    trend = [np.ones(len(years)), *([years] if drift else [])]
    columns = np.column_stack([*trend, seasons[0], *effects])
    spread = [_INTERCEPT_SPREAD, *[1.0] * drift, *seasons[1], *[_EFFECT_SPREAD] * len(effects)]
    place = np.arange(len(spread))
    return Regressors(
        columns=columns,
        spread=np.array(spread),
        seasonal=(place >= len(trend)) & (place < len(spread) - len(effects)),
        drifting=(place == 1) & drift,
    )


def _date(timeline: Timeline, step: float) -> datetime.date:
    if (date := timeline.date(int(step))) is None:
        raise InputError("bsts: `holidays` need series whose times are dates, not numbers.")
    return date


def _days(name: str, text: str, years: range) -> list[datetime.date]:
    if text == "easter":
        return [easter(year) for year in years]
    try:
        if len(text) > len("12-25"):
            return [datetime.date.fromisoformat(text)]
        day = datetime.date.fromisoformat(f"2000-{text}")
    except ValueError:
        raise InputError(
            f"holidays.{name}: {text!r} is not a date, a day of every year (12-25) or `easter`."
        ) from None
    # Counting from the first of the month takes 02-29 to 1 March in a common year.
    return [datetime.date(year, day.month, 1) + datetime.timedelta(day.day - 1) for year in years]
