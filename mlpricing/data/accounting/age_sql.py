"""Age in completed years. Someone born on 29 February gains a year on 1 March."""

import datetime

import pandas as pd


def age_sql(born: str, day: str, end: str) -> str:
    """SQL for the age on `day`: 0 for a birth between `day` and `end`, NULL for a later one."""
    # In dates written as yyyymmdd, the ten-thousands of a difference are the completed years.
    stamp = "(year({0}) * 10000 + month({0}) * 100 + day({0}))"
    return (
        f"CASE WHEN {born} <= {day} THEN ({stamp.format(day)} - {stamp.format(born)}) // 10000 "
        f"WHEN {born} < {end} THEN 0 END::DOUBLE"
    )


def ages_on(born: pd.Series, day: datetime.date) -> pd.Series:
    """The ages on `day`; NaN for an unknown birth date and for one after `day`."""
    dates = pd.to_datetime(born).dt
    stamps = (dates.year * 10000 + dates.month * 100 + dates.day).astype(float)
    ages = (day.year * 10000 + day.month * 100 + day.day - stamps) // 10000
    return ages.where(ages >= 0)
