"""Members' raw columns as a model's inputs, with ages taken from birth dates."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .ages import ages_on
from .factors import describe_surprises, numbers_of, warn
from .headers import Column, Kind
from .model import PricingModel, Surprises

_ROWS_TO_POOL = 500


def parse_day(day: datetime.date | str | None, key: str) -> datetime.date | None:
    if not day:
        return None
    try:
        return day if isinstance(day, datetime.date) else datetime.date.fromisoformat(day)
    except ValueError:
        raise InputError(f"{key} {day}: expected a day, as in 2025-01-01") from None


@dataclass(frozen=True)
class Inputs:
    """Encodes one source, batch by batch, and counts its surprises over all the batches."""

    model: PricingModel
    # For each of the model's inputs, the column that gives it.
    columns: Mapping[str, Column]
    # The day on which each age is taken, where its column holds birth dates.
    days: Mapping[str, datetime.date]
    surprises: Surprises = field(default_factory=Surprises)

    @classmethod
    def of(
        cls, model: PricingModel, has: Callable[[str], bool], on: datetime.date | None, key: str
    ) -> "Inputs":
        """`has` tells whether the source has a column, and `key` is the option that gives `on`."""
        columns, days = {}, {}
        for name, is_number in model.inputs.items():
            kind: Kind = "number" if is_number else "text"
            columns[name] = Column(name, kind)
            if name not in model.births:
                continue
            born = str(model.births[name]["column"])
            day = on or parse_day(model.births[name]["at"], key)
            has_age = name != born and has(name)
            if has(born) and day:
                columns[name], days[name] = Column(born, "date"), day
            elif has(born) and not has_age:
                raise InputError(f"{key}: give the day on which to take {name!r} from {born!r}")
            elif not has_age:
                raise InputError(f"the column {born!r} is missing, and so is {name!r}. Give one.")
        if on and not days:
            warn(f"{key} changes nothing: no age is taken from a birth date.")
        return cls(model, columns, days)

    def encode(
        self, values: Mapping[str, Any], rows_before: int = 0
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """The codes and insured values of `values`, which are keyed like `columns`."""
        given = dict(values)
        for name, day in self.days.items():
            born = _dates(self.columns[name].name, values[name])
            given[name] = ages_on(born, day).to_numpy()
            if unborn := int((born.notna() & np.isnan(given[name])).sum()):
                self.surprises[name, "unborn"] += unborn
        if insured := self.model.insured_value:
            for row in np.flatnonzero(~(numbers_of(insured, given[insured]) > 0))[:1]:
                raise InputError(
                    f"column {insured!r}, data row {rows_before + row + 1}: the premium is "
                    "proportional to this value, so it must be above 0"
                )
        codes, insured_value, surprises = self.model.encode(given)
        self.surprises.update(surprises)
        return codes, insured_value

    def warn_of_surprises(self) -> None:
        known = {key: count for key, count in self.surprises.items() if key[1] != "unborn"}
        for sentence in describe_surprises(self.model.factors, dict(sorted(known.items()))):
            warn(sentence)
        for name, day in self.days.items():
            if count := self.surprises[name, "unborn"]:
                warn(f"{name}: {count} of the missing values come from a birth after {day}.")


def by_cell(
    figures: Callable[[np.ndarray, np.ndarray | float], dict[str, np.ndarray]],
    codes: np.ndarray,
    insured_value: np.ndarray | float,
) -> dict[str, np.ndarray]:
    """`figures(codes, insured_value)`, worked out once for rows that are alike.

    The cells come sorted, which also speeds up trees: neighbours take the same branches.
    """
    if len(codes) < _ROWS_TO_POOL:
        return figures(codes, insured_value)
    insured = np.broadcast_to(insured_value, len(codes))
    key, size = np.zeros(len(codes), np.int64), 1
    for column in [*codes.T, *([insured] if np.ndim(insured_value) else [])]:
        place, values = pd.factorize(column, use_na_sentinel=False)
        if size * len(values) >= 2**62:
            key, size = pd.factorize(key, sort=True)[0], len(codes)
        key, size = key * len(values) + place, size * len(values)
    cell, cells = pd.factorize(key, sort=True)
    row = np.empty(len(cells), np.intp)
    row[cell] = np.arange(len(codes))
    found = figures(codes.T[:, row].T, insured[row])
    return {name: values[cell] for name, values in found.items()}


def _dates(column: str, values: Any) -> pd.Series:
    """Text must be ISO dates, since 03/04/2020 could be either of two days."""
    given = pd.Series(values)
    if given.dtype.kind == "M":
        return given
    texts = given.astype("string").str.strip().replace("", None)
    days = texts.str.extract(r"^(\d{4}-\d\d-\d\d)(?:[T ]|$)", expand=False)
    dates = pd.to_datetime(days, format="%Y-%m-%d", errors="coerce")
    for row in np.flatnonzero(dates.isna() & texts.notna())[:1]:
        raise InputError(
            f"column {column!r}, row {row + 1}: {texts.iloc[row]!r} is not a date like 1980-03-15"
        )
    return dates
