"""Age in completed years. Someone born on 29 February gains a year on 1 March."""

import datetime

import pandas as pd


def ages_on(born: pd.Series, day: datetime.date) -> pd.Series:
    """The ages on `day`; NaN for an unknown birth date and for one after `day`."""
    dates = pd.to_datetime(born).dt
    stamps = (dates.year * 10000 + dates.month * 100 + dates.day).astype(float)
    ages = (day.year * 10000 + day.month * 100 + day.day - stamps) // 10000
    return ages.where(ages >= 0)
